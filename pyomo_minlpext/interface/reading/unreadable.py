"""The error that the parts of the reader raise."""


class Unreadable(Exception):
    """A component cannot be read. The message has no subject: the caller puts the component's name before it."""
