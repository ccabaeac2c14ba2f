"""The ``targets`` of a transformation."""

from typing import Any

from pyomo.core import Block, Constraint, Objective, Var
from pyomo.core.base.block import BlockData
from pyomo.core.base.matrix_constraint import MatrixConstraint
from pyomo.gdp import Disjunct, Disjunction

from pyomo_minlpext.errors import OptionError
from pyomo_minlpext.interface.reading.structure import ancestors


def named_targets(model: Any, targets: list[Any] | None, also: tuple[type, ...] = ()) -> list[Any]:
    """Return the members of the targets: blocks, disjuncts, disjunctions, constraints and the types in ``also``.

    A target is a component or its name, and None stands for the whole model.
    """
    found: list[Any] = []
    inside = {id(model)}
    for target in [model] if targets is None else targets:
        component = model.find_component(target) if isinstance(target, str) else target
        kind = getattr(component, "ctype", None)
        if not (kind in (Constraint, Disjunction, Block, Disjunct, *also) or isinstance(component, BlockData)):
            kinds = "block, disjunct, disjunction or constraint"
            raise OptionError(f"Target '{target}' is not a {'variable, ' if Var in also else ''}{kinds} of the model.")
        if component is not model and not any(id(block) in inside for block in ancestors(component)):
            raise OptionError(f"Target '{component.name}' is not part of model '{model.name}'.")
        inside.add(id(component if component is model else component.parent_block()))
        found += component.values() if component.is_indexed() else [component]
    return found


def expand_targets(model: Any, targets: list[Any] | None, also: tuple[type, ...] = ()) -> list[Any]:
    """Return the constraints and disjuncts in the targets, and the components of the types in ``also``.

    Each comes once, active or not.
    """
    kinds = (Constraint, Disjunct, *also)
    found: dict[int, Any] = {}
    pending = named_targets(model, targets, also)[::-1]
    while pending:
        component = pending.pop()
        if id(component) in found:
            continue
        found[id(component)] = component
        if component.ctype is Disjunction:
            pending += component.disjuncts[::-1]
        elif isinstance(component, BlockData):
            pending += members(component, (*kinds, Block, Disjunction), descend_into=False)[::-1]
    return [component for component in found.values() if component.ctype in kinds]


def members(block: Any, kinds: tuple[type, ...], **filters: Any) -> list[Any]:
    """Return the members of a block's components, with the filters of ``component_objects``.

    Pyomo fails to list the rows of a ``MatrixConstraint``. They are left to the reading, which refuses them by name.
    """
    components = block.component_objects(kinds, **filters)
    return [member for part in components if not isinstance(part, MatrixConstraint) for member in part.values()]


def blocks_with_objectives(model: Any) -> list[Any]:
    """Return the model's blocks that may be solved by themselves: those around an objective, active or not.

    None lies in a disjunct, and the inner come first.
    """
    blocks = list(model.component_data_objects(Block, active=True, descend_into=Block))[::-1]
    around: set[int] = set()
    for block in blocks:
        if id(block) in around or block.component_map(Objective):
            around.update((id(block), id(block.parent_block())))
    return [block for block in blocks if id(block) in around]


def enclosing_disjunct(component: Any) -> Any:
    """The innermost disjunct that contains the component, or None."""
    return next((block for block in ancestors(component) if block.ctype is Disjunct), None)


class Homes:
    """Finds the *home* of a component: the nearest block around it that lies in none of the model's disjuncts."""

    def __init__(self, model: Any) -> None:
        self._model = model
        #: The home of the contents of each block met, by the block's id.
        self._known = {id(model): model}

    def of(self, component: Any) -> Any:
        """Return a component's home. It is the model for a component outside it."""
        path = []
        home = self._model
        for block in ancestors(component):
            if id(block) in self._known:
                home = self._known[id(block)]
                break
            path.append(block)
        else:
            return home
        for block in reversed(path):
            if block.ctype is not Disjunct and block.parent_block() is home:
                home = block
            self._known[id(block)] = home
        return home

    def around(self, block: Any) -> Any:
        """Return the home of a block's contents."""
        if block is self._model:
            return block
        home = self.of(block)
        return block if block.ctype is not Disjunct and block.parent_block() is home else home

    def common(self, first: Any, second: Any) -> Any:
        """Return the innermost block that is or contains both of two blocks."""
        if first is second or first is self._model:
            return first
        around = {id(first), *map(id, ancestors(first))}
        return next(block for block in (second, *ancestors(second)) if id(block) in around)
