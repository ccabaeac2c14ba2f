"""``minlpext.tighten_bounds``: tighten the bounds of the user's variables by propagation (FBBT) or by LPs (OBBT)."""

import math
from dataclasses import dataclass, field
from time import perf_counter
from typing import Any, NamedTuple

from pyomo.common.collections import ComponentMap
from pyomo.core import LogicalConstraint, Var
from pyomo.gdp import Disjunct

from pyomo_minlpext.core.compiled import load_kernels
from pyomo_minlpext.core.control.budget import Status
from pyomo_minlpext.core.control.settings import Settings
from pyomo_minlpext.core.problem.tape import ints
from pyomo_minlpext.engines.subsolvers import open_subsolvers
from pyomo_minlpext.interface.pyomo_internals import own_bounds
from pyomo_minlpext.interface.reading.model import Reading
from pyomo_minlpext.interface.reports.text import counted, section
from pyomo_minlpext.interface.transformations.blocks import add
from pyomo_minlpext.interface.transformations.data import contents_of, variables_in
from pyomo_minlpext.interface.transformations.following import cutoff_of, read_frozen
from pyomo_minlpext.interface.transformations.journal import LOWER, UPPER, Journal, Revertible
from pyomo_minlpext.interface.transformations.premises import PremiseCollector
from pyomo_minlpext.interface.transformations.targets import blocks_with_objectives, enclosing_disjunct, expand_targets
from pyomo_minlpext.stored import stored
from pyomo_minlpext.tools.reformulation.bounds import tightest_box

#: The report's note for each status that ends the work early.
_STOP_NOTES = {
    Status.INFEASIBLE: "No feasible point exists (within the cutoff, if one was given), so no bound was changed.",
    Status.TIME_LIMIT: "The time limit ended the work early.",
}


@stored
class Tightening(NamedTuple):
    """A variable's bounds (lower, upper) before and after the transformation."""

    before: tuple[float, float]
    after: tuple[float, float]


@stored
@dataclass(repr=False)
class TighteningReport(Revertible):
    """The report of ``minlpext.tighten_bounds``. If ``infeasible`` is true, no bound was changed."""

    method: str
    seconds: float
    infeasible: bool
    #: From each variable that changed to its ``Tightening``.
    changes: ComponentMap = field(default_factory=ComponentMap)
    notes: list[str] = field(default_factory=list)

    def __str__(self) -> str:
        lines = [
            "{}: [{:.6g}, {:.6g}] to [{:.6g}, {:.6g}]".format(variable.name, *change.before, *change.after)
            for variable, change in self.changes.items()
        ]
        title = f"Bound tightening ({self.method.upper()}): {counted(len(lines), 'variable')} in {self.seconds:.2f} s"
        return "\n".join((section(title, lines) or [title]) + self.notes)


def tighten_bounds(model: Any, config: Any, journal: Journal) -> TighteningReport:
    """Apply ``minlpext.tighten_bounds``. The model is changed only after all the bounds have been found."""
    reading = read_frozen(model).reading
    problem = reading.problem
    columns = reading.columns
    cutoff = cutoff_of(reading, config.objective_cutoff)
    chosen = {j: variable for j, variable in columns.components.items() if not variable.is_logical_type()}
    if config.targets is not None:
        wanted = _variables_of(model, config.targets)
        chosen = {j: variable for j, variable in chosen.items() if id(variable) in wanted}
    load_kernels()
    started = perf_counter()
    settings = Settings(time_limit=config.time_limit, threads=config.threads, executor=config.executor)
    with open_subsolvers(settings) as subsolvers:
        box, stopped = tightest_box(problem, ints(chosen), config.method == "obbt", cutoff, subsolvers)

    report = TighteningReport(config.method, perf_counter() - started, stopped == Status.INFEASIBLE)
    if stopped:
        report.notes.append(_STOP_NOTES[stopped])
    if report.infeasible:
        return report
    changed = []
    for j, variable in chosen.items():
        lo, hi = before = problem.lb[j], problem.ub[j]
        after = max(float(box.lb[j]), lo) + 0.0, min(float(box.ub[j]), hi) + 0.0
        if after != before:
            report.changes[variable] = Tightening(before, after)
            changed.append(j)
    if changed:
        collector = PremiseCollector(journal, model, reading)
        collector.add_linked_rows(changed, with_objective=cutoff < math.inf)
        inner = [_collector_of(block, report, reading, journal) for block in blocks_with_objectives(model)]
        _write(reading, report, journal, collector)
        for each in (collector, *inner):
            each.install()
    return report


def _collector_of(block: Any, report: TighteningReport, reading: Reading, journal: Journal) -> PremiseCollector:
    """The premises of a block that may be solved by itself, and then has the new bounds but not the model's check."""
    collector = PremiseCollector(journal, block, reading)
    rows = [row for row in expand_targets(block, None, also=(LogicalConstraint,)) if row.active]
    changed = [v for v in variables_in(part for row in rows for part in contents_of(row)) if v in report.changes]
    if changed:
        collector.add_implications(rows)
        collector.add_data(bound for variable in changed for bound in own_bounds(variable))
    return collector


def _write(reading: Reading, report: TighteningReport, journal: Journal, collector: PremiseCollector) -> None:
    """Set the new bounds. What follows from a disjunct's rows holds only within it, and so becomes rows there.

    So does a bound on a variable of another model, such as a clone of a block shares with its original.
    """
    model = reading.model
    block = journal.block_on(model)
    is_conditional = model.ctype is Disjunct or enclosing_disjunct(model) is not None
    for variable, (before, after) in report.changes.items():
        for side in (LOWER, UPPER):
            if after[side] == before[side]:
                continue
            if is_conditional or variable.model() is not model.model():
                add(block, variable >= after[side] if side == LOWER else variable <= after[side])
            else:
                # The new bound does not follow the data of the old one.
                collector.add_data([own_bounds(variable)[side]])
                journal.set_bound(variable, side, after[side])


def _variables_of(model: Any, targets: list[Any]) -> set[int]:
    """The ids of the variables that are targets, or appear in one."""
    expanded = expand_targets(model, targets, also=(Var,))
    return set(map(id, variables_in(target if target.ctype is Var else contents_of(target)[0] for target in expanded)))
