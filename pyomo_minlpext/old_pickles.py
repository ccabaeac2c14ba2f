"""Opens the pickles of formats 1 and 2, which name classes by the modules that those were in at the time.

Pickle imports each such module and asks it for the class. An import hook lets that succeed, whether the module is gone
or has only lost the class.
"""

import sys
from functools import partial
from importlib.machinery import ModuleSpec
from types import ModuleType, SimpleNamespace
from typing import Any

from pyomo_minlpext.errors import ModelError
from pyomo_minlpext.stored import class_of


class _Record(tuple[Any, ...]):
    """Stands in for a named tuple."""

    def __new__(cls, *fields: Any) -> "_Record":
        return super().__new__(cls, fields)


#: For each old module, its classes with their kinds. This is history, and stays as it is when a class moves.
#: The parts of a gauge function have no kind. They are opened as stand-ins, which ``gauge_fields`` converts.
OLD_NAMES: dict[str, dict[str, str | type]] = {
    "solver.classic": {"_Results": "results"},
    "solver.progress": {"Progress": "progress"},
    "reports.analysis": {"Analysis": "analysis", "FoundSelection": "selection", "OnOffConstraint": "on/off constraint"},
    "presolve.convexify": {"Unproved": "unproved term"},
    "presolve.presolver": {"Unproved": "unproved term"},
    "reports.infeasibility": {"Explanation": "explanation", "Bound": "conflicting bound"},
    "reports.table": {"Comparison": "comparison", "FormulationRow": "comparison row"},
    "reports.surrogate": {"SurrogateResult": "surrogate result"},
    "surrogate.dual": {"Step": "surrogate step"},
    "transformations.plugins": {
        "Reformulate": "reformulate",
        "StrengthenCuts": "strengthen_cuts",
        "Gauge": "gauge",
        "TightenBounds": "tighten_bounds",
        "Surrogate": "surrogate",
    },
    "transformations.reformulate": {
        "ReformulationReport": "reformulate report",
        "ChosenFormulation": "chosen formulation",
    },
    "transformations.strengthen_cuts": {"StrengtheningReport": "strengthen_cuts report"},
    "transformations.gauge": {"GaugeReport": "gauge report", "GaugeFunction": "gauge function"},
    "transformations.tighten_bounds": {"TighteningReport": "tighten_bounds report", "Tightening": "tightening"},
    "transformations.surrogate": {"SurrogateReport": "surrogate report"},
    "cuts.gauge": {"ConvexSet": SimpleNamespace},
    "problem.graph": {"Graph": SimpleNamespace, "Form": SimpleNamespace, "Node": _Record, "NodeArrays": _Record},
    "problem.quadratic": {"Square": _Record},
    "problem.tape": {"Tape": _Record},
}
_OLD_MODULES = {f"{__package__}.{module}": classes for module, classes in OLD_NAMES.items()}
_OLD_FOLDERS = {module.rpartition(".")[0] for module in _OLD_MODULES}

#: The arrays of an old tape, in their order, and the operator that each of its codes stands for.
_TAPE_ARRAYS = ("var_ptr", "var", "node_ptr", "op", "param", "arg_ptr", "arg", "coef")
_OPERATORS = (
    "sum", "product", "max", "pow", "fabs", "exp", "log", "sin", "cos", "tan",
    "asin", "acos", "atan", "sinh", "cosh", "tanh", "asinh", "acosh", "atanh", "log mean",
)  # fmt: skip


def gauge_fields(old: dict[str, Any]) -> dict[str, Any]:
    """The fields of a gauge function, from those that it had in formats 1 and 2."""
    *arrays, width = vars(old["_shape"])["_tape"]
    tape = {name: array.tolist() for name, array in zip(_TAPE_ARRAYS, arrays)}
    tape["op"] = [_OPERATORS[code] for code in tape["op"]]
    tape["width"] = width
    return {"variables": old["variables"], "interior": old["_interior"].tolist(), "tape": tape}


def revert_old_report(report: Any) -> None:
    """Undo the transformation of a report from format 1 or 2. Only those of bounds and surrogates recorded enough."""
    if hasattr(report, "_declared"):
        for variable, lower, upper in report._declared:
            variable.bounds = lower, upper
    elif hasattr(report, "aggregations"):
        remove_old_surrogate(report.block)
    else:
        raise ModelError("This report is from release 0.1.0, and cannot be reverted. Build the model again.")


def remove_old_surrogate(block: Any) -> None:
    """Undo the use of ``minlpext.surrogate`` that added a block, unless that is gone already."""
    if block.parent_block() is not None:
        for constraint in block.replaced:
            constraint.activate()
        block.parent_block().del_component(block)


class _Finder:
    """Finds the old modules and their folders, and no others."""

    def find_spec(self, name: str, path: Any, target: Any = None) -> ModuleSpec | None:
        """Return the specification that the later finders give, or else that of an empty module, with our loader."""
        if name not in _OLD_MODULES and name not in _OLD_FOLDERS:
            return None
        later = sys.meta_path[sys.meta_path.index(self) + 1 :]
        specs = (finder.find_spec(name, path, target) for finder in later if hasattr(finder, "find_spec"))
        spec = next(filter(None, specs), None) or ModuleSpec(name, None)
        spec.loader = _Loader(spec.loader)  # type: ignore[assignment]
        return spec


class _Loader:
    """Runs the present module of an old name, if there is one, and adds to it what old pickles ask for."""

    def __init__(self, present: Any) -> None:
        self._present = present

    def create_module(self, spec: ModuleSpec) -> None:
        """Leave it to Python to create the module."""

    def exec_module(self, module: ModuleType) -> None:
        """Fill the module."""
        names = vars(module)
        if self._present is not None:
            # Tracebacks and ``inspect`` get a module's source from its loader.
            names["__loader__"] = names["__spec__"].loader = self._present
            self._present.exec_module(module)
        if module.__name__ in _OLD_FOLDERS:
            names.setdefault("__path__", [])
        else:
            names["__getattr__"] = partial(_old_class, module.__name__)


def _old_class(module: str, name: str) -> Any:
    """The class that opens what was pickled under an old name."""
    if name not in _OLD_MODULES[module]:
        raise AttributeError(f"module {module!r} has no attribute {name!r}")
    entry = _OLD_MODULES[module][name]
    return class_of(entry) if isinstance(entry, str) else entry


# The package imports this module first, since the hook misses a module that is loaded already.
sys.meta_path.insert(0, _Finder())
