"""The blocks that hold the constraints which a transformation adds, and record the source of each."""

from collections.abc import Iterator
from typing import Any

from pyomo.common.modeling import unique_component_name
from pyomo.core import Block, Var, quicksum
from pyomo.gdp import Disjunct


def add(block: Any, expression: Any, *sources: Any) -> Any:
    """Add a constraint to the block and return it. ``sources`` are the user's components that it came from."""
    components = list({id(source): source for source in sources if hasattr(source, "ctype")}.values())
    constraint = block.constraints.add(expression)
    block.sources.append((constraint, components[0] if components else None))
    block.stands_for += [(constraint, source) for source in components[1:]]
    return constraint


def add_named(block: Any, name: str, component: Any) -> Any:
    """Add a component to the block under a name, or one like it if that is taken, and return it."""
    block.add_component(unique_component_name(block, name), component)
    return component


def zero_on(block: Any) -> Any:
    """The block's variable that is bounded to zero. Pyomo's writers drop or refuse a row without a free variable."""
    if block.component("zero") is None:
        block.zero = Var(bounds=(0, 0), initialize=0)
    return block.zero


def exclude(block: Any, binaries: list[Any]) -> None:
    """Add the row that holds some binaries at zero. Unlike a fixing, it makes a model infeasible that forces one."""
    if binaries:
        add(block, quicksum(binaries) + zero_on(block) <= 0)


def additions(model: Any, transformation: str) -> Iterator[tuple[Any, Any]]:
    """Yield a pair (constraint, source) for each constraint that the transformation has added to the model.

    A constraint that stands for several components comes once with each.
    """
    for block in model.component_objects(Block, descend_into=(Block, Disjunct)):
        if vars(block).get("added_by") == transformation:
            yield from block.sources + getattr(block, "stands_for", [])
