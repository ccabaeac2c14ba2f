"""What a transformation is to work on, and what it takes as data."""

import logging
from collections.abc import Iterable, Iterator
from typing import Any

from pyomo.core import Block, Constraint, Objective, Var
from pyomo.core.base.block import BlockData
from pyomo.core.expr.visitor import identify_mutable_parameters, identify_variables
from pyomo.gdp import Disjunct, Disjunction

from pyomo_minlpext.errors import OptionError
from pyomo_minlpext.reports.text import listed

_INSIDE = (Block, Disjunct)


def expand_targets(model: Any, targets: list[Any] | None, also: tuple[type, ...] = ()) -> list[Any]:
    """The constraints, the disjuncts and what else is asked for in the targets, each once, active or not."""
    found: dict[int, Any] = {}
    for target in [model] if targets is None else targets:
        component = model.find_component(target) if isinstance(target, str) else target
        kind = getattr(component, "ctype", None)
        if not (kind in (Constraint, Disjunction, *_INSIDE, *also) or isinstance(component, BlockData)):
            kinds = "variable, " * bool(also) + "block, disjunct, disjunction or constraint"
            raise OptionError(f"Target '{target}' is not a {kinds} of the model.")
        if not any(block is model for block in (component, *ancestors(component))):
            raise OptionError(f"Target '{component.name}' is not part of model '{model.name}'.")
        for data in component.values() if component.is_indexed() else [component]:
            for part in data.disjuncts if kind is Disjunction else [data]:
                found[id(part)] = part
                inside = (
                    ()
                    if kind in (Constraint, *also)
                    else part.component_data_objects((Constraint, Disjunct, *also), None, False, _INSIDE)
                )
                found.update((id(item), item) for item in inside)
    return [item for item in found.values() if item.ctype in (Constraint, Disjunct, *also)]


def ancestors(component: Any) -> Iterator[Any]:
    while (component := component.parent_block()) is not None:
        yield component


def enclosing_disjunct(component: Any) -> Any:
    return next((block for block in ancestors(component) if block.ctype is Disjunct), None)


def fixed_indicators(model: Any) -> list[Any]:
    disjuncts = model.component_data_objects(Disjunct, True, False, _INSIDE)
    return [d.binary_indicator_var for d in disjuncts if d.binary_indicator_var.fixed]


def warn_about_data(transformation: str, components: Iterable[Any], variables: Iterable[Any]) -> None:
    """Name the fixed variables and mutable Params in these components and in the bounds of these variables."""
    kinds = (Constraint, Objective, Var)
    expressions = [getattr(c, "expr", c) for c in components if getattr(c, "ctype", None) in kinds]
    expressions += [end for v in variables if not v.is_logical_type() for end in (v.lower, v.upper) if end is not None]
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
