"""A solver for convex MINLP and GDP models in Pyomo. Importing it registers ``SolverFactory("minlpext")``."""

from pyomo_minlpext.errors import DebugSolutionError, ModelError, NotConvexError, OptionError, SubsolverError
from pyomo_minlpext.solver.plugin import register as _register
from pyomo_minlpext.solver.progress import Progress
from pyomo_minlpext.version import __version__

__all__ = [
    "DebugSolutionError",
    "ModelError",
    "NotConvexError",
    "OptionError",
    "Progress",
    "SubsolverError",
    "__version__",
]

_register()
