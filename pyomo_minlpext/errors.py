"""The errors that the package raises."""


class ModelError(ValueError):
    """The model holds something that cannot be taken. The message names the component."""


class OptionError(ValueError):
    """An option is unknown or has a value that it cannot take."""


class SubsolverError(RuntimeError):
    """A subsolver that the user asked for is missing or refuses the problem."""


class DebugSolutionError(RuntimeError):
    """A step of the solver cut off the point given as ``debug_solution``."""
