"""``minlpext.surrogate``: write a surrogate relaxation into the model, in a way that can be undone."""

from dataclasses import dataclass, field
from typing import Any

from pyomo_minlpext.errors import OptionError
from pyomo_minlpext.problem.problem import Row
from pyomo_minlpext.reading.model import read
from pyomo_minlpext.reading.writing import Writer, variables_for
from pyomo_minlpext.reports.surrogate import SurrogateResult
from pyomo_minlpext.reports.text import counted
from pyomo_minlpext.transformations.blocks import add, new_block
from pyomo_minlpext.transformations.surrogate_dual import relax
from pyomo_minlpext.transformations.targets import fixed_indicators, warn_about_data


@dataclass(repr=False)
class SurrogateReport(SurrogateResult):
    """The report of ``minlpext.surrogate``: the result of the search, and what was changed in the model."""

    #: The block that holds everything that was added.
    block: Any = None
    #: The constraints that were deactivated, and the weighted sums that stand for them.
    replaced: list[Any] = field(default_factory=list)
    aggregations: list[Any] = field(default_factory=list)

    def revert(self) -> None:
        """Undo the transformation: remove its block, and activate the replaced constraints again."""
        _undo(self.block)

    def __str__(self) -> str:
        linear = len(self.block.constraints) - len(self.aggregations)
        return (
            f"{counted(len(self.replaced), 'constraint')} gave way to {counted(len(self.aggregations), 'aggregation')} "
            f"and {counted(linear, 'linear row')} on {self.block.name}\n{super().__str__()}"
        )


def surrogate(model: Any, config: Any, name: str) -> SurrogateReport:
    """Apply ``minlpext.surrogate``: deactivate the aggregated constraints, and add their relaxation on a new block.

    The block holds the aggregations, and the linear rows, auxiliary variables and tighter bounds of the refinement.
    """
    reading = read(model)
    relaxation = relax(reading, config)
    units, problem = relaxation.units, relaxation.units.scaled
    base, variables = (
        relaxation.base.problem,
        {j: v for j, v in reading.columns.components.items() if not v.is_logical_type()},
    )
    kept = set(map(id, problem.rows))
    linear = [row for row in base.rows if id(row) not in kept]
    tighter = [j for j in variables if base.lb[j] > problem.lb[j] or base.ub[j] < problem.ub[j]]
    linear += [Row({j: 1.0}, base.lb[j], base.ub[j]) for j in tighter]
    sources = [row.source for row in (problem.rows if linear else relaxation.replaced)]
    warn_about_data(name, sources + fixed_indicators(model), reading.columns.components.values())

    report = SurrogateReport(**vars(relaxation.result), block=(block := new_block(model, name)))
    block.lifted = variables_for(base, sorted({j for row in linear for j in row.terms}.difference(variables)))
    scaled = {j: _scaled(v, float(units.shift[j]), float(units.scale[j])) for j, v in variables.items()}
    writer = Writer(problem.graph, scaled | dict(block.lifted.items()))
    report.aggregations = [add(block, writer.constraint(row), None) for row, _ in relaxation.aggregations]
    for row in linear:
        add(block, writer.constraint(row), None)
    block.replaced = report.replaced = [row.source for row in relaxation.replaced]
    block.stands_for = [
        (aggregation, source)
        for aggregation, (_, weights) in zip(report.aggregations, relaxation.aggregations)
        for source in weights
    ]
    for constraint in report.replaced:
        constraint.deactivate()
    return report


def _scaled(variable: Any, shift: float, scale: float) -> Any:
    """The solver's scaled variable, (variable - shift) / scale, as a Pyomo expression."""
    difference = variable - shift if shift else variable
    return difference if scale == 1 else (1 / scale) * difference


def reverse(model: Any, token: Any, name: str) -> None:
    """Undo the use whose report is ``token``, or every use if it is True. The latter works on a clone too."""
    blocks = [block for block in model.component_map().values() if getattr(block, "added_by", None) == name]
    chosen = blocks if token is True else [block for block in blocks if block is getattr(token, "block", None)]
    if not chosen:
        raise OptionError(
            f"Option 'reverse' must be True or the report of a use of {name} that is still on this model."
        )
    for block in reversed(chosen):
        _undo(block)


def _undo(block: Any) -> None:
    """Activate the constraints that the block replaced, and delete it. A block that is already gone is ignored."""
    if block.parent_block() is not None:
        for constraint in block.replaced:
            constraint.activate()
        block.parent_block().del_component(block)
