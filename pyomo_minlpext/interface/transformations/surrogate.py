"""``minlpext.surrogate``: write a surrogate relaxation into the model, in a way that can be undone."""

import math
from dataclasses import dataclass, field
from typing import Any

from pyomo_minlpext.core.problem.problem import Row
from pyomo_minlpext.core.problem.ranges import Ranges
from pyomo_minlpext.errors import OptionError
from pyomo_minlpext.interface.reading.writing import Writer, variables_for
from pyomo_minlpext.interface.reports.surrogate import SurrogateResult
from pyomo_minlpext.interface.reports.text import counted
from pyomo_minlpext.interface.transformations.blocks import add
from pyomo_minlpext.interface.transformations.following import read_frozen
from pyomo_minlpext.interface.transformations.journal import Journal, Revertible
from pyomo_minlpext.interface.transformations.premises import PremiseCollector
from pyomo_minlpext.interface.transformations.surrogate_dual import relax
from pyomo_minlpext.old_pickles import remove_old_surrogate
from pyomo_minlpext.stored import stored


@stored
@dataclass(repr=False)
class SurrogateReport(SurrogateResult, Revertible):
    """The report of ``minlpext.surrogate``: the result of the search, and what was changed in the model."""

    #: The block that holds everything that was added.
    block: Any = None
    #: The constraints that were deactivated, and the weighted sums that stand for them.
    replaced: list[Any] = field(default_factory=list)
    aggregations: list[Any] = field(default_factory=list)

    def __str__(self) -> str:
        linear = len(self.block.constraints) - len(self.aggregations)
        return (
            f"{counted(len(self.replaced), 'constraint')} gave way to {counted(len(self.aggregations), 'aggregation')} "
            f"and {counted(linear, 'linear row')} on {self.block.name}\n{super().__str__()}"
        )


def surrogate(model: Any, config: Any, journal: Journal) -> SurrogateReport | None:
    """Apply ``minlpext.surrogate``: deactivate the aggregated constraints, and add their relaxation on a new block.

    The block holds the aggregations, and the linear rows, auxiliary variables and tighter bounds of the refinement.
    """
    if config.reverse:
        _reverse(model, config.reverse, journal.name)
        return None
    reading = read_frozen(model).reading
    relaxation = relax(reading, config)
    units = relaxation.units
    problem = relaxation.units.scaled
    base = relaxation.base.problem
    variables = {j: v for j, v in reading.columns.components.items() if not v.is_logical_type()}
    kept = set(map(id, problem.rows))
    linear = [row for row in base.rows if id(row) not in kept]
    tighter = [j for j in variables if base.lb[j] > problem.lb[j] or base.ub[j] < problem.ub[j]]
    linear += [Row({j: 1.0}, base.lb[j], base.ub[j]) for j in tighter]
    block = journal.block_on(model)
    report = SurrogateReport(**vars(relaxation.result), block=block)
    block.lifted = variables_for(base, sorted({j for row in linear for j in row.terms}.difference(variables)))
    scaled = {j: _scaled(v, float(units.shift[j]), float(units.scale[j])) for j, v in variables.items()}
    writer = Writer(problem.graph, scaled | dict(block.lifted.items()))
    report.aggregations = [add(block, writer.constraint(row), None) for row, _ in relaxation.aggregations]
    for row in linear:
        add(block, writer.constraint(row), None)
    report.replaced = [row.source for row in relaxation.replaced]
    block.stands_for = [
        (aggregation, source)
        for aggregation, (_, weights) in zip(report.aggregations, relaxation.aggregations)
        for source in weights
    ]
    for constraint in report.replaced:
        journal.set_aside(constraint)

    collector = PremiseCollector(journal, model, reading)
    collector.add_data(constraint.expr for constraint in report.replaced)
    # The refinement leaves out the points beyond the cutoff, and those at which the objective is undefined.
    given = reading.problem
    uses_objective = math.isfinite(report.cutoff) or not Ranges(given).is_defined(list(given.objective.terms))
    with_objective = bool(linear) and uses_objective and given.objective_source is not None
    collector.add_linked_rows(range(given.size) if linear else (), with_objective)
    collector.install()
    return report


def _scaled(variable: Any, shift: float, scale: float) -> Any:
    """The solver's scaled variable, (variable - shift) / scale, as a Pyomo expression."""
    difference = variable - shift if shift else variable
    return difference if scale == 1 else (1 / scale) * difference


def _reverse(model: Any, token: Any, name: str) -> None:
    """Undo the use whose report is ``token``, or every use if it is True. The latter works on a clone too."""
    blocks = [block for block in model.component_map().values() if getattr(block, "added_by", None) == name]
    chosen = blocks if token is True else [block for block in blocks if block is getattr(token, "block", None)]
    if not chosen:
        raise OptionError(f"Option 'reverse' must be True or the report of a use of {name} that is on this model.")
    for block in reversed(chosen):
        if hasattr(block, "journal"):
            block.journal.revert(model)
        else:
            remove_old_surrogate(block)
