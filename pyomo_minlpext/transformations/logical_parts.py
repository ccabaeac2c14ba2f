"""The disjunctions, disjuncts and logical constraints that ``minlpext.reformulate`` turns into algebra."""

from typing import Any

from pyomo.common.collections import ComponentSet
from pyomo.core import Block, Constraint, LogicalConstraint, SOSConstraint
from pyomo.core.base.block import BlockData
from pyomo.gdp import Disjunct, Disjunction

from pyomo_minlpext.reading.structure import ancestors
from pyomo_minlpext.transformations.targets import expand_targets

_BLOCKS = (Block, Disjunct)


class LogicalParts:
    """The components in some targets that no algebraic solver takes, with all that lies inside them.

    A target that is a disjunct, or lies in one, stands for its whole disjunction. A logical constraint stands for
    itself alone.
    """

    def __init__(self, model: Any, targets: list[Any] | None) -> None:
        expanded = expand_targets(model, targets, also=(LogicalConstraint,))
        #: The constraints among the targets, by id.
        self.constraints = {id(target) for target in expanded if target.ctype is Constraint}
        disjunctions_of: dict[int, list[Any]] = {}
        for disjunction in model.component_data_objects(Disjunction, True, False, _BLOCKS):
            for disjunct in disjunction.disjuncts:
                disjunctions_of.setdefault(id(disjunct), []).append(disjunction)
        named = [model.find_component(target) if isinstance(target, str) else target for target in targets or ()]
        pending = [data for target in named for data in (target.values() if target.is_indexed() else [target])]
        pending += [
            next((b for b in ancestors(data) if b.ctype is Disjunct), data)
            for data in pending
            if data.ctype is not LogicalConstraint
        ]
        pending += [model] * (targets is None)
        #: The components by id. The constraints among them are those inside disjuncts.
        self.components: dict[int, Any] = {}
        seen: set[int] = set()
        while pending:
            if id(component := pending.pop()) in seen:
                continue
            seen.add(id(component))
            is_inside = any(block.ctype is Disjunct for block in ancestors(component))
            if component.ctype in (Disjunct, Disjunction, LogicalConstraint) or is_inside:
                self.components[id(component)] = component
            if component.ctype is Disjunction:
                pending += component.disjuncts
            elif isinstance(component, BlockData):
                pending += disjunctions_of.get(id(component), [])
                kinds = (*_BLOCKS, Disjunction, LogicalConstraint)
                kinds += (Constraint, SOSConstraint) * (is_inside or component.ctype is Disjunct)
                pending += component.component_data_objects(kinds, descend_into=False)

    def __contains__(self, component: object) -> bool:
        return id(component) in self.components

    def deactivate(self) -> None:
        """Deactivate them all. The disjuncts' indicator variables stay free."""
        for component in self.components.values():
            if component.ctype is Disjunct:
                BlockData.deactivate(component)
            elif component.ctype is not Block:
                component.deactivate()
        # Some of Pyomo's transformations take every entry of an active container, whether or not that is active.
        logical = (data for data in self.components.values() if data.ctype is LogicalConstraint)
        for container in ComponentSet(data.parent_component() for data in logical):
            if not any(data.active for data in container.values()):
                container.deactivate()
