"""``minlpext.tighten_bounds``: tighten the bounds of the user's variables by propagation (FBBT) or by LPs (OBBT)."""

import math
from dataclasses import dataclass, field
from time import perf_counter
from typing import Any, NamedTuple

from pyomo.common.collections import ComponentMap
from pyomo.core import Constraint, Var
from pyomo.core.expr.visitor import identify_variables

from pyomo_minlpext.compiled import load_kernels
from pyomo_minlpext.control.budget import Status
from pyomo_minlpext.control.settings import Settings
from pyomo_minlpext.engines.subsolvers import open_subsolvers
from pyomo_minlpext.errors import OptionError
from pyomo_minlpext.problem.tape import ints
from pyomo_minlpext.reading.model import read
from pyomo_minlpext.reformulation.bounds import tightest_box
from pyomo_minlpext.reports.text import Printable, counted, section
from pyomo_minlpext.transformations.targets import expand_targets, fixed_indicators, warn_about_data

#: The report's note for each status that ends the work early.
_STOP_NOTES = {
    Status.INFEASIBLE: "No feasible point exists (within the cutoff, if one was given), so no bound was changed.",
    Status.TIME_LIMIT: "The time limit ended the work early.",
}


class Tightening(NamedTuple):
    """A variable's bounds (lower, upper) before and after the transformation."""

    before: tuple[float, float]
    after: tuple[float, float]


@dataclass(repr=False)
class TighteningReport(Printable):
    """The report of ``minlpext.tighten_bounds``. If ``infeasible`` is true, no bound was changed."""

    method: str
    seconds: float
    infeasible: bool
    #: From each variable that changed to its ``Tightening``.
    changes: ComponentMap = field(default_factory=ComponentMap)
    notes: list[str] = field(default_factory=list)
    #: Each changed variable with its earlier lower and upper bound, as expressions, for ``revert``.
    _declared: list[tuple[Any, Any, Any]] = field(default_factory=list)

    def revert(self) -> None:
        """Give the variables their earlier bounds back, expressions in Params included."""
        for variable, lower, upper in self._declared:
            variable.lower, variable.upper = lower, upper

    def __str__(self) -> str:
        lines = [
            "{}: [{:.6g}, {:.6g}] to [{:.6g}, {:.6g}]".format(variable.name, *change.before, *change.after)
            for variable, change in self.changes.items()
        ]
        title = f"Bound tightening ({self.method.upper()}): {counted(len(lines), 'variable')} in {self.seconds:.2f} s"
        return "\n".join((section(title, lines) or [title]) + self.notes)


def tighten_bounds(model: Any, config: Any, name: str) -> TighteningReport:
    """Apply ``minlpext.tighten_bounds``. The model is changed only after all the bounds have been found."""
    reading = read(model)
    problem, columns = reading.problem, reading.columns
    if config.objective_cutoff is not None and problem.objective_source is None:
        raise OptionError("Option 'objective_cutoff' needs a model with an active objective.")
    chosen = {j: variable for j, variable in columns.components.items() if not variable.is_logical_type()}
    if config.targets is not None:
        wanted = _variables_of(model, config.targets)
        chosen = {j: variable for j, variable in chosen.items() if id(variable) in wanted}
    load_kernels()
    started = perf_counter()
    cutoff = math.inf if config.objective_cutoff is None else reading.sign * config.objective_cutoff
    with open_subsolvers(
        Settings(time_limit=config.time_limit, threads=config.threads, executor=config.executor)
    ) as subsolvers:
        box, stopped = tightest_box(problem, ints(chosen), config.method == "obbt", cutoff, subsolvers)

    report = TighteningReport(config.method, perf_counter() - started, stopped == Status.INFEASIBLE)
    report.notes += [_STOP_NOTES[stopped]] if stopped else []
    if report.infeasible:
        return report
    data = [row.source for row in problem.rows] + [problem.objective_source] * (cutoff < math.inf)
    warn_about_data(name, data + fixed_indicators(model), columns.components.values())
    for j, variable in chosen.items():
        lo, hi = before = problem.lb[j], problem.ub[j]
        after = max(float(box.lb[j]), lo) + 0.0, min(float(box.ub[j]), hi) + 0.0
        if after != before:
            report.changes[variable] = Tightening(before, after)
            report._declared.append((variable, variable.lower, variable.upper))
            if after[0] > lo:
                variable.setlb(after[0])
            if after[1] < hi:
                variable.setub(after[1])
    return report


def _variables_of(model: Any, targets: list[Any]) -> set[int]:
    """The ids of the variables that are targets, or appear in one."""
    found: set[int] = set()
    for target in expand_targets(model, targets, also=(Var,)):
        if target.ctype is Constraint:
            found.update(map(id, identify_variables(target.expr)))
        else:
            found.add(id(target if target.ctype is Var else target.binary_indicator_var))
    return found
