"""The blocks that hold the constraints which a transformation adds, and record the source of each."""

from collections.abc import Iterator
from typing import Any

from pyomo.common.modeling import unique_component_name
from pyomo.core import Block, ConstraintList
from pyomo.gdp import Disjunct


def block_on(parent: Any, transformation: str) -> Any:
    """The transformation's block on ``parent``, made at its first use. It is cloned and pickled with the model."""
    for block in parent.component_data_objects(Block, active=True, descend_into=False):
        if getattr(block, "added_by", None) == transformation:
            return block
    return new_block(parent, transformation)


def new_block(parent: Any, transformation: str) -> Any:
    """Add an empty block for the transformation to ``parent``, under a name that is not taken, and return it."""
    block = Block(concrete=True)
    parent.add_component(unique_component_name(parent, "_" + transformation.replace(".", "_")), block)
    block.added_by, block.sources, block.constraints = transformation, [], ConstraintList()
    return block


def add(block: Any, expression: Any, source: Any) -> Any:
    """Add a constraint to the block and return it. ``source`` is the user's component that it came from, or None."""
    constraint = block.constraints.add(expression)
    block.sources.append((constraint, source))
    return constraint


def additions(model: Any, transformation: str) -> Iterator[tuple[Any, Any]]:
    """Yield a pair (constraint, source) for each constraint that the transformation has added to the model.

    A surrogate aggregation also comes once with each of the constraints that it sums up.
    """
    for block in model.block_data_objects(descend_into=(Block, Disjunct)):
        if getattr(block, "added_by", None) == transformation:
            yield from block.sources + getattr(block, "stands_for", [])
