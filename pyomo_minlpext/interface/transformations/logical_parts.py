"""The disjunctions, disjuncts and logical constraints that ``minlpext.reformulate`` turns into algebra."""

from collections import defaultdict
from collections.abc import Container
from typing import Any

from pyomo.common.collections import ComponentMap, ComponentSet
from pyomo.core import Block, LogicalConstraint, Var
from pyomo.gdp import Disjunct, Disjunction

from pyomo_minlpext.interface.reading.structure import Scope, Structure
from pyomo_minlpext.interface.transformations.journal import EVERYWHERE, Journal


class LogicalParts:
    """The disjunctions, disjuncts and logical constraints among the ``wanted`` ids, with all that lies inside them.

    What lies in a disjunct stands for the whole outermost disjunction, but a logical constraint for itself alone. A
    disjunct outside every disjunction is taken only ``with_lone_disjuncts``.
    """

    def __init__(self, structure: Structure, wanted: Container[int], with_lone_disjuncts: bool) -> None:
        #: Each component by its id.
        self.components: dict[int, Any] = {}
        #: For the id of each, the block that its rows belong on: that of its outermost disjunction, as for Pyomo.
        self.homes: dict[int, Any] = {}
        outermost: dict[Scope, Scope] = {}
        for scope in structure.scopes.values():
            outermost[scope] = outermost.get(scope.parent or scope, scope)
        #: For each outermost scope, the disjunctions that it is in, or its own disjunct if there are none.
        owners: dict[Scope, list[Any]] = defaultdict(list)
        pending = [outermost[scope] for scope in outermost if id(scope.disjunct) in wanted]
        for ctype, scope, members in structure.groups:
            if scope is not structure.root:
                if ctype is not LogicalConstraint and any(id(member) in wanted for member in members):
                    pending.append(outermost[scope])
            elif ctype in (Disjunction, Disjunct):
                for member in members:
                    for own in _scopes_of(member, structure):
                        owners[own].append(member)
        chosen: set[Scope] = set()
        while pending:
            scope = pending.pop()
            if scope not in chosen and (with_lone_disjuncts or owners[scope][0].ctype is Disjunction):
                chosen.add(scope)
                for owner in owners[scope]:
                    if id(owner) not in self.components:
                        self._take(owner, owner.parent_block())
                        pending += _scopes_of(owner, structure)
        for scope, top in outermost.items():
            if top in chosen:
                self._take(scope.disjunct, owners[top][0].parent_block())
        for ctype, scope, members in structure.groups:
            outer = outermost.get(scope)
            for member in members:
                is_alone = ctype is LogicalConstraint or (ctype is Disjunction and not member.disjuncts and not outer)
                if outer in chosen or (is_alone and id(member) in wanted):
                    self._take(member, (member if outer is None else owners[outer][0]).parent_block())

    def _take(self, component: Any, home: Any) -> None:
        self.components[id(component)] = component
        self.homes[id(component)] = home

    def __contains__(self, component: object) -> bool:
        return id(component) in self.components

    def variables(self) -> ComponentMap:
        """For each block, the variables of the disjuncts whose rows belong on it, their indicators included."""
        found = ComponentMap()
        for key, disjunct in self.components.items():
            if disjunct.ctype is Disjunct:
                inside = disjunct.component_data_objects(Var, descend_into=Block if disjunct.active else EVERYWHERE)
                found.setdefault(self.homes[key], []).extend(inside)
        return found

    def set_aside(self, journal: Journal) -> None:
        """Deactivate them all. The disjuncts' indicator variables stay as they are."""
        for component in self.components.values():
            if component.active:
                journal.set_aside(component)
        # Some of Pyomo's transformations take every entry of an active container, whether or not that is active.
        logical = (data for data in self.components.values() if data.ctype is LogicalConstraint)
        for container in ComponentSet(data.parent_component() for data in logical):
            if container.active and not any(data.active for data in container.values()):
                journal.set_aside(container)


def _scopes_of(owner: Any, structure: Structure) -> list[Scope]:
    """The scopes of a disjunction's disjuncts, or that of a disjunct."""
    return [structure.scopes[id(d)] for d in (owner.disjuncts if owner.ctype is Disjunction else [owner])]
