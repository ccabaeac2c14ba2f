"""The errors that the package raises."""


class ModelError(ValueError):
    """The model holds something that cannot be taken. The message names the component."""


class NotConvexError(ModelError):
    """A constraint or the objective, ``component``, was not proved convex because of ``term``."""

    def __init__(self, message: str, component: object = None, term: str = "") -> None:
        super().__init__(message)
        self.component, self.term = component, term

    def __reduce__(self) -> tuple[type, tuple[str, str, str]]:
        return type(self), (str(self), str(self.component), self.term)  # without the whole model


class OptionError(ValueError):
    """An option is unknown or has a value that it cannot take."""


class SubsolverError(RuntimeError):
    """A subsolver that the user asked for is missing or refuses the problem."""


class DebugSolutionError(RuntimeError):
    """A step of the solver cut off the point given as ``debug_solution``."""
