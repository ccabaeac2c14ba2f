"""Turns logical constraints into linear ones, before one of Pyomo's GDP transformations is applied.

Those would turn them into nested disjunctions of their own, which ``gdp.mbigm`` then refuses and reports would name.
"""

from typing import Any

from pyomo.core import Block, LogicalConstraint, TransformationFactory
from pyomo.gdp import Disjunct


def logic_as_algebra(model: Any) -> None:
    """Replace the model's active logical constraints, those inside disjuncts too."""
    if targets := list(model.component_data_objects(LogicalConstraint, True, False, (Block, Disjunct))):
        transformation = TransformationFactory("minlpext.reformulate")
        transformation.apply_to(model, targets=targets, solver="minlpext", freeze_data=True)
