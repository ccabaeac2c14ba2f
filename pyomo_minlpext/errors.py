"""The errors that the package raises, and the logger of its warnings."""

import logging
import sys
from collections.abc import Iterator
from contextlib import contextmanager

#: It is no child of Pyomo's logger, which prints on the standard output, where the command's JSON goes.
logger = logging.getLogger("pyomo_minlpext")


class ModelError(ValueError):
    """The model holds something that the package cannot handle. The message names the component."""


class OptionError(ValueError):
    """An option is unknown or has a value that it cannot take."""


class SubsolverError(RuntimeError):
    """A subsolver that the user asked for is missing or refuses the problem."""


class DebugSolutionError(RuntimeError):
    """A step of the solver cut off the point given as ``debug_solution``."""


class FormatError(ModelError):
    """A model file is malformed, too large, or uses what is not supported.

    ``path`` is the file, ``line`` the number of the line or None, and ``cause`` says what is wrong.
    """

    def __init__(self, path: object, line: int | None, cause: str) -> None:
        super().__init__(path, line, cause)
        self.path = path
        self.line = line
        self.cause = cause

    def __str__(self) -> str:
        return f"{self.path}{'' if self.line is None else f', line {self.line}'}: {self.cause}"


@contextmanager
def refusing_deep_nesting() -> Iterator[None]:
    """A context that turns a ``RecursionError`` into a ``ModelError``. Pyomo walks blocks by recursion."""
    try:
        yield
    except RecursionError as error:
        raise ModelError(
            "The model's blocks, disjuncts or expressions are nested too deeply for Pyomo. Flatten them, or raise "
            f"Python's limit of {sys.getrecursionlimit()} with sys.setrecursionlimit()."
        ) from error
