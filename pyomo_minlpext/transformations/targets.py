"""The ``targets`` of a transformation, and the warning about values that it takes as constant data."""

import logging
from collections.abc import Iterable
from typing import Any

from pyomo.core import Block, Constraint, Objective, Var
from pyomo.core.base.block import BlockData
from pyomo.core.expr.visitor import identify_mutable_parameters, identify_variables
from pyomo.gdp import Disjunct, Disjunction

from pyomo_minlpext.errors import OptionError
from pyomo_minlpext.reading.structure import ancestors
from pyomo_minlpext.reports.text import listed

_BLOCK_TYPES = (Block, Disjunct)


def expand_targets(model: Any, targets: list[Any] | None, also: tuple[type, ...] = ()) -> list[Any]:
    """Return the constraints and disjuncts in the targets, and the components of the types in ``also``.

    Each comes once, active or not. A target is a component or its name, and None stands for the whole model.
    """
    found: dict[int, Any] = {}
    for target in [model] if targets is None else targets:
        component = model.find_component(target) if isinstance(target, str) else target
        kind = getattr(component, "ctype", None)
        if not (kind in (Constraint, Disjunction, *_BLOCK_TYPES, *also) or isinstance(component, BlockData)):
            kinds = "variable, " * (Var in also) + "block, disjunct, disjunction or constraint"
            raise OptionError(f"Target '{target}' is not a {kinds} of the model.")
        if not any(block is model for block in (component, *ancestors(component))):
            raise OptionError(f"Target '{component.name}' is not part of model '{model.name}'.")
        for data in component.values() if component.is_indexed() else [component]:
            for part in data.disjuncts if kind is Disjunction else [data]:
                found[id(part)] = part
                inside = (
                    ()
                    if kind in (Constraint, *also)
                    else part.component_data_objects((Constraint, Disjunct, *also), None, False, _BLOCK_TYPES)
                )
                found.update((id(item), item) for item in inside)
    return [item for item in found.values() if item.ctype in (Constraint, Disjunct, *also)]


def enclosing_disjunct(component: Any) -> Any:
    """The innermost disjunct that contains the component, or None."""
    return next((block for block in ancestors(component) if block.ctype is Disjunct), None)


def fixed_indicators(model: Any) -> list[Any]:
    """The binary indicator variables of the model's active disjuncts that are fixed."""
    disjuncts = model.component_data_objects(Disjunct, True, False, _BLOCK_TYPES)
    return [d.binary_indicator_var for d in disjuncts if d.binary_indicator_var.fixed]


def warn_about_data(transformation: str, components: Iterable[Any], variables: Iterable[Any]) -> None:
    """Log a warning that names any fixed variables and mutable Params in the components or the variables' bounds.

    The transformation uses their present values, so what it adds may be wrong once they change.
    """
    kinds = (Constraint, Objective, Var)
    expressions = [getattr(c, "expr", c) for c in components if getattr(c, "ctype", None) in kinds]
    expressions += [
        bound for v in variables if not v.is_logical_type() for bound in (v.lower, v.upper) if bound is not None
    ]
    fixed = {id(v): v for expression in expressions for v in identify_variables(expression) if v.fixed}
    params = {id(p): p for expression in expressions for p in identify_mutable_parameters(expression)}
    names = [item.name for item in (fixed | params).values() if item.is_component_type()]
    if names:
        logging.getLogger("pyomo.minlpext").warning(
            "%s takes these fixed variables and mutable Params as data: %s. What it adds may be wrong once "
            "they are changed or unfixed.",
            transformation,
            listed(names, 20),
        )
