"""The command ``minlpext``."""
