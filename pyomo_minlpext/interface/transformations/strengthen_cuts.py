"""``minlpext.strengthen_cuts``: add cuts to a big-M model that are strengthened over its selections.

``run_cut_rounds`` finds the cuts, and describes them. This module translates between it and the user's model.
"""

import math
from dataclasses import dataclass, field, replace
from time import perf_counter
from typing import Any

from pyomo.common.collections import ComponentMap
from pyomo.core import Constraint, quicksum
from pyomo.core.expr.relational_expr import InequalityExpression
from pyomo.gdp import Disjunct

from pyomo_minlpext.core.compiled import load_kernels
from pyomo_minlpext.core.control.budget import Status
from pyomo_minlpext.core.control.settings import Settings
from pyomo_minlpext.core.problem.disjunctions import NONE
from pyomo_minlpext.core.problem.problem import ALWAYS, Row
from pyomo_minlpext.engines.subsolvers import open_subsolvers
from pyomo_minlpext.errors import OptionError
from pyomo_minlpext.interface.reading.expressions import Unreadable
from pyomo_minlpext.interface.reading.model import Reading
from pyomo_minlpext.interface.reading.origins import gdp_origins
from pyomo_minlpext.interface.reports.text import counted, format_number, listed, section
from pyomo_minlpext.interface.transformations.blocks import add, additions, exclude
from pyomo_minlpext.interface.transformations.data import variables_in
from pyomo_minlpext.interface.transformations.following import (
    OpenReading,
    cutoff_of,
    read_frozen,
    read_with_free_binaries,
)
from pyomo_minlpext.interface.transformations.gdp_bigm import apply_big_m, has_logical_parts
from pyomo_minlpext.interface.transformations.journal import Journal, Revertible
from pyomo_minlpext.interface.transformations.premises import PremiseCollector
from pyomo_minlpext.interface.transformations.targets import blocks_with_objectives, enclosing_disjunct, expand_targets
from pyomo_minlpext.stored import stored
from pyomo_minlpext.tools.reformulation.cut_rounds import CutRoundRequest, CutRoundResult, run_cut_rounds

#: The rounds of separation if the user gives neither ``rounds`` nor cuts.
_DEFAULT_ROUNDS = 20
#: The report's note for each status that ends the rounds early.
_STOP_NOTES = {
    Status.INFEASIBLE: "No feasible point exists (within the cutoff, if one was given), so nothing was added.",
    Status.UNBOUNDED: "The continuous relaxation is unbounded, so it has no optimum to separate.",
    Status.TIME_LIMIT: "The time limit ended the rounds early.",
}


@stored
@dataclass(repr=False)
class StrengtheningReport(Revertible):
    """The report of ``minlpext.strengthen_cuts``: the cuts that were added, and the bound that they gained."""

    strategy: str
    #: The block that holds the cuts, and the cuts of this use: first those that were given, in order.
    block: Any
    cuts: list[Any] = field(default_factory=list)
    #: For each given cut, the bound on its left side under each binary of its selection.
    sides: list[ComponentMap] = field(default_factory=list)
    #: The binaries that were fixed to zero.
    fixed: list[Any] = field(default_factory=list)
    #: The constraints with a term that was not proved convex, and was replaced by its bound.
    relaxed: list[Any] = field(default_factory=list)
    #: The bound of the continuous relaxation, in the model's own sense.
    bound_before: float | None = None
    bound_after: float | None = None
    rounds: int = 0
    seconds: float = 0.0
    notes: list[str] = field(default_factory=list)

    def __str__(self) -> str:
        lines = [
            f"Cut strengthening ({self.strategy.upper()}): {counted(len(self.cuts), 'cut')} on {self.block.name}, "
            f"after {counted(self.rounds, 'round')} and {self.seconds:.2f} s",
        ]
        if self.bound_before is not None:
            before, after = format_number(self.bound_before), format_number(self.bound_after)
            lines.append(f"Bound of the continuous relaxation: {before} before, {after} after")
        if self.fixed:
            lines.append(f"Impossible, and fixed to zero: {listed(self.fixed)}")
        lines += section("Nonconvex, so relaxed or left out of the subproblems", [c.name for c in self.relaxed])
        return "\n".join(lines + self.notes)


def strengthen_cuts(model: Any, config: Any, journal: Journal) -> StrengtheningReport:
    """Apply ``minlpext.strengthen_cuts``. A model with active disjuncts is first transformed by ``gdp.bigm``."""
    load_kernels()
    started = perf_counter()
    binaries = None if config.targets is None else _binaries_of(expand_targets(model, config.targets))
    given = [_inequality(cut) for cut in _expand_indexed(config.cuts or [])]
    report = StrengtheningReport(config.strategy, journal.block_on(model))
    settings = Settings(time_limit=config.time_limit, cut_strengthening=config.strategy, seed=config.seed)
    with open_subsolvers(replace(settings, threads=config.threads, executor=config.executor)) as subsolvers:
        if has_logical_parts(model):
            apply_big_m(model, journal, subsolvers)
            report.notes.append("gdp.bigm was applied first.")
        opened = read_frozen(model) if config.freeze_data else read_with_free_binaries(model, journal)
        reading = opened.reading
        rows = [_row_of(reading, *cut) for cut in given]
        unreliable = _unreliable(opened)
        request = _request(reading, config, rows, binaries)._replace(unreliable=unreliable)
        found = run_cut_rounds(reading.problem, request, subsolvers)

    cuts = [cut.row for cut in found.given] + found.cuts
    if columns := [j for row in cuts for j in row.terms] + found.impossible:
        collector = PremiseCollector(journal, model, reading, opened.freed)
        collector.add_linked_rows(columns, config.objective_cutoff is not None, unreliable)
        collector.add_data(side for left, right, _ in given for side in (left, right))
        collector.install()
    _write(reading, found, report, journal)
    report.seconds = perf_counter() - started
    return report


def _unreliable(opened: OpenReading) -> set[int]:
    """The ids of the sources that no cut is to rest on: the objective, and the rows with data but without a binary.

    The rows with binaries are what the cuts strengthen, so their data become premises.
    """
    problem = opened.reading.problem
    rows = [row for row in problem.rows if id(row.source) in opened.with_data]
    switched = [row for row in rows if len(row.terms) > 1 and any(j >= 0 and problem.is_binary(j) for j in row.terms)]
    unreliable = {id(row.source) for row in rows} - {id(row.source) for row in switched}
    return unreliable if problem.objective_source is None else unreliable | {id(problem.objective_source)}


def _binaries_of(targets: list[Any]) -> list[Any]:
    """The variables whose selections may be used: those of the targets' constraints, and disjuncts' indicators."""
    disjuncts = (target if target.ctype is Disjunct else enclosing_disjunct(target) for target in targets)
    indicators = [disjunct.binary_indicator_var for disjunct in disjuncts if disjunct is not None]
    return indicators + variables_in(target.expr for target in targets if target.ctype is Constraint)


def _expand_indexed(cuts: list[Any]) -> list[Any]:
    """The cuts, with each indexed constraint replaced by its members."""
    indexed = [getattr(cut, "ctype", None) is Constraint and cut.is_indexed() for cut in cuts]
    return [data for cut, is_indexed in zip(cuts, indexed) for data in (cut.values() if is_indexed else [cut])]


def _inequality(cut: Any) -> tuple[Any, Any, Any]:
    """Split a given cut ``left <= right`` into (left, right, source). The source is its constraint, or None."""
    source = cut if getattr(cut, "ctype", None) is Constraint else None
    expression = cut if source is None else cut.expr
    if source is not None and enclosing_disjunct(source) is not None:
        raise OptionError(f"Option 'cuts' holds '{cut}', which is inside a disjunct and so does not always hold.")
    if source is not None and (source.lb is None) != (source.ub is None):
        return (source.body, source.upper, source) if source.lb is None else (source.lower, source.body, source)
    if not isinstance(expression, InequalityExpression):
        raise OptionError(f"Option 'cuts' holds '{cut}', which is not an inequality with one side.")
    return expression.args[0], expression.args[1], source


def _row_of(reading: Reading, left: Any, right: Any, source: Any) -> Row:
    """The row of the given cut ``left <= right``, which must be linear in variables of this model."""
    shown = source if source is not None else f"{left} <= {right}"
    known = reading.problem.size
    try:
        form = reading.expressions.read(left).minus(reading.expressions.read(right))
    except Unreadable as error:
        raise OptionError(f"Option 'cuts' holds '{shown}', which {error}.") from None
    if not form.terms or not form.is_linear():
        raise OptionError(f"Option 'cuts' holds '{shown}', which is not linear in free variables.")
    for j in range(known, reading.problem.size):
        if j in reading.columns.components and reading.columns.components[j].model() is not reading.model.model():
            raise OptionError(f"Option 'cuts' holds '{shown}', whose '{reading.columns.name(j)}' is in another model.")
    return Row.of(form, -math.inf, 0.0, ALWAYS, source)


def _request(reading: Reading, config: Any, given: list[Row], binaries: list[Any] | None) -> CutRoundRequest:
    """The request for ``run_cut_rounds``. If ``binaries`` is None, the selections of all binaries may be used."""
    columns = frozenset(j for j, v in reading.columns.components.items() if not v.is_logical_type())
    wanted = columns if binaries is None else {reading.columns.by_id.get(id(binary)) for binary in binaries}
    default_rounds = 0 if given else _DEFAULT_ROUNDS
    return CutRoundRequest(
        default_rounds if config.rounds is None else config.rounds,
        cutoff_of(reading, config.objective_cutoff),
        columns,
        frozenset(j for j in columns if j in wanted and reading.problem.is_binary(j)),
        given,
    )


def _write(reading: Reading, found: CutRoundResult, report: StrengtheningReport, journal: Journal) -> None:
    """Add the cuts to the report's block, hold the impossible binaries at zero, and fill in the report."""
    origins = gdp_origins(reading.model) | {id(row): source for row, source in additions(reading.model, journal.name)}

    def user_component(component: Any) -> Any:
        """The user's component behind one of the big-M model, or None."""
        component = origins.get(id(component), component)
        return component if hasattr(component, "ctype") else None

    variables = reading.columns.components
    for row in [given.row for given in found.given] + found.cuts:
        body = quicksum(coef * variables[j] for j, coef in row.terms.items())
        cut = body <= row.hi if row.terms else Constraint.Feasible
        report.cuts.append(add(report.block, cut, user_component(row.source)))
    for cut, given in zip(report.cuts, found.given):
        report.sides.append(ComponentMap((variables[y], b) for y, b in given.disjunct_bounds.items() if y != NONE))
        if not given.disjunct_bounds:
            report.notes.append(f"{cut.name} is connected to no selection, and was added as it was given.")
        elif not given.implied:
            report.notes.append(f"{cut.name} rests on its given side, which the model was not shown to imply.")
    impossible = [variables[j] for j in found.impossible]
    exclude(report.block, impossible)
    report.fixed += [binary for binary in impossible if not hasattr(binary.parent_block(), "added_by")]
    # A fixing would outlast a block that is switched off, and would hold in one that is solved by itself.
    may_fix = not blocks_with_objectives(reading.model)
    for binary in impossible:
        if may_fix and binary.model() is reading.model and not binary.fixed:
            journal.fix(binary, 0)
    relaxed = (user_component(error.component) for error in found.relaxed)
    report.relaxed = list({id(component): component for component in relaxed if component is not None}.values())
    if found.bounds:
        report.bound_before = reading.sign * found.bounds[0]
        report.bound_after = reading.sign * max(found.bounds)
    report.rounds = found.rounds
    if found.stopped is not None:
        report.notes.append(_STOP_NOTES[found.stopped])
    elif not found.bounds:
        report.notes.append("The continuous relaxation gave no finite bound, so there was no point to separate.")
    elif not found.cuts and (found.rounds or not found.given):
        report.notes.append("No new cut was added, since none that was found raises the bound enough for its row.")
