"""Traces the constraints that Pyomo's GDP transformations made back to the user's components."""

from contextlib import suppress
from typing import Any

from pyomo.core import Block, Constraint
from pyomo.gdp import Disjunct, Disjunction, GDP_Error
from pyomo.gdp.util import get_transformed_constraints


def gdp_origins(model: Any) -> dict[int, Any]:
    """Map the id of each transformed constraint to its origin: a constraint of a disjunct, or a disjunction."""
    origins = {}
    for disjunction in model.component_data_objects(Disjunction, descend_into=(Block, Disjunct)):
        if disjunction.algebraic_constraint is not None:
            origins[id(disjunction.algebraic_constraint)] = disjunction
    for disjunct in model.component_data_objects(Disjunct, descend_into=(Block, Disjunct)):
        if disjunct.transformation_block is None:
            continue
        for source in disjunct.component_data_objects(Constraint):
            with suppress(GDP_Error):  # it was inactive, and so was not transformed
                origins.update((id(transformed), source) for transformed in get_transformed_constraints(source))
    return origins
