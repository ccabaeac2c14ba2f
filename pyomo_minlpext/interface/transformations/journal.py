"""The journal of what one use of a transformation changes, which undoes it after a failure or on request.

Each change is entered before it is made, and undoing one that was not made is harmless. So an exception may arrive
anywhere. What the user has changed since is left as it is.
"""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

from pyomo.common.collections import ComponentMap
from pyomo.common.modeling import unique_component_name
from pyomo.core import Block, BooleanVar, ConstraintList
from pyomo.core.base.component import ActiveComponent
from pyomo.gdp import Disjunct, Disjunction

from pyomo_minlpext.core.control.interrupts import deferred_interrupts
from pyomo_minlpext.errors import refusing_deep_nesting
from pyomo_minlpext.interface.pyomo_internals import (
    activate_alone,
    forget_transformation,
    is_set_aside,
    own_bounds,
    set_aside,
)
from pyomo_minlpext.interface.reading.model import check_is_model
from pyomo_minlpext.interface.reading.structure import ancestors
from pyomo_minlpext.interface.reports.text import Printable
from pyomo_minlpext.old_pickles import revert_old_report
from pyomo_minlpext.stored import stored

#: The sides of a variable's bounds.
LOWER, UPPER = 0, 1
EVERYWHERE = (Block, Disjunct)


@stored
class Journal:
    """Makes the changes of the transformation ``name``, and records them. It is cloned and pickled with the model."""

    def __init__(self, name: str) -> None:
        self.name = name
        #: It is higher than that of each earlier use on a block that overlaps this one's.
        self.rank = 0
        #: From each of the user's blocks to the block that was added to it.
        self.blocks = ComponentMap()
        #: What the result rests on, and the disjuncts that it leaves to a later transformation.
        self.premises: list[Any] = []
        self.disjuncts: list[Any] = []
        #: For each change, the key of ``_UNDO`` and that function's arguments.
        self._entries: list[tuple[Any, ...]] = []

    def block_on(self, parent: Any) -> Any:
        """Return the block for what is added to ``parent``. It is made at the first call."""
        if parent not in self.blocks:
            block = self.blocks[parent] = Block(concrete=True)
            block.added_by = self.name
            block.journal = self
            block.sources = []
            block.stands_for = []
            block.constraints = ConstraintList()
            with deferred_interrupts():
                self._entries.append(("added", block))
                parent.add_component(unique_component_name(parent, "_" + self.name.replace(".", "_")), block)
        return self.blocks[parent]

    def set_aside(self, component: Any) -> None:
        """Deactivate a component that has been replaced. A disjunct's indicator stays as it is."""
        self._entries.append(("set aside", component))
        set_aside(component)

    def activate(self, component: Any) -> None:
        """Activate a component."""
        self._entries.append(("activated", component))
        component.activate()

    def set_bound(self, variable: Any, side: int, bound: float | None) -> None:
        """Set a variable's LOWER or UPPER bound."""
        self._entries.append(("bound", variable, side, own_bounds(variable)[side], bound))
        _set_bound(variable, side, bound)

    def fix(self, variable: Any, value: int) -> None:
        """Fix a free variable."""
        self._entries.append(("fixed", variable, variable.value, value))
        variable.fix(value)

    def unfix(self, variable: Any) -> None:
        """Unfix a variable, and not the one that is linked to it."""
        self._entries.append(("unfixed", variable))
        variable.fixed = False

    def associate(self, boolean: Any, binary: Any) -> None:
        """Give a BooleanVar its binary."""
        self._entries.append(("transformed", boolean))
        boolean.associate_binary_var(binary)

    def replay(self, ranges: dict[int, list[Any]]) -> None:
        """Apply the new bounds and fixings to some variables' ranges, each a list of two ends by the variable's id."""
        for kind, variable, *change in self._entries:
            if kind == "bound" and id(variable) in ranges:
                ranges[id(variable)][change[0]] = change[-1]
            elif kind == "fixed" and id(variable) in ranges:
                ranges[id(variable)] = [change[-1], change[-1]]

    @contextmanager
    def recording(self, model: Any) -> Iterator[None]:
        """A context in which one of Pyomo's GDP transformations may change the model."""
        snapshot = _Snapshot(model)
        self._entries.append(("recorded", snapshot))
        with deferred_interrupts():
            yield
        self._entries[-1:] = snapshot.entries()

    @contextmanager
    def tentatively(self) -> Iterator[None]:
        """A context whose changes are undone at its end."""
        count = len(self._entries)
        try:
            yield
        finally:
            self.undo(count)

    def undo(self, kept: int = 0) -> None:
        """Undo all but the first ``kept`` changes, the latest first."""
        with deferred_interrupts():
            while len(self._entries) > kept:
                kind, *arguments = self._entries[-1]
                _UNDO[kind](*arguments)
                self._entries.pop()

    def revert(self, model: Any) -> None:
        """Undo this use on the model, and first the later ones, which may rest on it."""
        later = [journal for journal in journals_around(model) if journal.rank > self.rank] if self._entries else []
        with deferred_interrupts():
            for journal in [*sorted(later, key=lambda journal: -journal.rank), self]:
                journal._keep_checks_of_copies()
                journal.undo()

    def _keep_checks_of_copies(self) -> None:
        """Keep checking the data if one of Pyomo's GDP transformations has since copied new bounds or rows."""
        if not self._entries or all(disjunct.transformation_block is None for disjunct in self.disjuncts):
            return
        kept = {id(premises.block): premises for premises in self.premises if premises.has_data()}
        self._entries = [entry for entry in self._entries if id(entry[1]) not in kept]
        for premises in kept.values():
            premises.keep_only_check()


class _Snapshot:
    """What a GDP transformation can change of a model."""

    def __init__(self, model: Any) -> None:
        self._model = model
        self._components = {id(component): component for component in model.component_objects(descend_into=EVERYWHERE)}
        switches = [part for component in self._components.values() for part in _switches_of(component)]
        self._active = [part for part in switches if part.active]
        self._aside = list(filter(is_set_aside, switches))
        linked = model.component_data_objects((BooleanVar, Disjunct, Disjunction), descend_into=EVERYWHERE)
        self._untransformed = [data for data in linked if not _is_transformed(data)]

    def entries(self) -> list[tuple[Any, ...]]:
        """Return the journal's entries for what has changed since. What was deactivated is now set aside."""
        deactivated = [part for part in self._active if not part.active]
        for part in self._aside + deactivated:
            set_aside(part)
        entries = [("set aside", part) for part in deactivated]
        entries += [("transformed", data) for data in self._untransformed if _is_transformed(data)]
        for component in self._model.component_objects(descend_into=EVERYWHERE):
            parent = component.parent_block()
            is_on_old_block = parent is self._model or id(parent.parent_component()) in self._components
            if is_on_old_block and id(component) not in self._components:
                entries.append(("added", component))
        return entries

    def restore(self) -> None:
        """Undo what has changed since."""
        for kind, *arguments in reversed(self.entries()):
            _UNDO[kind](*arguments)


@refusing_deep_nesting()
def transaction(model: Any, name: str, transform: Callable[[Journal], "Revertible | None"]) -> Any:
    """Return the report of ``transform``, which gets a new journal. Any exception leaves the model as it was."""
    check_is_model(model)
    journal = Journal(name)
    journal.rank = 1 + max((earlier.rank for earlier in journals_around(model)), default=0)
    try:
        report = transform(journal)
        journal.disjuncts = list(model.component_data_objects(Disjunct, True))
        if report is not None:
            report.journal = journal
            report.keep_alive(model)
    except BaseException:
        journal.undo()
        raise
    return report


def journals_around(model: Any) -> list[Journal]:
    """Return the journals of the blocks that were added within a model or block, or to those that contain it."""
    blocks = list(model.component_objects(Block, descend_into=EVERYWHERE))
    blocks += [block for outer in ancestors(model) for block in outer.component_map(Block).values()]
    return list(dict.fromkeys(block.journal for block in blocks if isinstance(vars(block).get("journal"), Journal)))


class Revertible(Printable):
    """The base class of the transformations' reports."""

    #: It is None in a report from a pickle of format 1 or 2.
    journal: Journal | None = None

    def revert(self) -> None:
        """Undo the transformation, and any of this package's that were applied after it. A second call does nothing."""
        if self.journal is None:
            revert_old_report(self)
        else:
            self.journal.revert(self._model)


def _switches_of(component: Any) -> list[Any]:
    """The parts of a component that can be deactivated: itself, and its members."""
    if not isinstance(component, ActiveComponent):
        return []
    return [component, *component.values()] if component.is_indexed() else [component]


def _is_transformed(data: Any) -> bool:
    if data.ctype is BooleanVar:
        return data.get_associated_binary() is not None
    return (data.transformation_block if data.ctype is Disjunct else data.algebraic_constraint) is not None


def _set_bound(variable: Any, side: int, bound: Any) -> None:
    (variable.setlb if side == LOWER else variable.setub)(bound)


def _remove(component: Any) -> None:
    """Delete a component from its block, if it is on one."""
    if component.parent_block() is not None:
        component.parent_block().del_component(component)


def _bring_back(component: Any) -> None:
    if component.parent_component() is not None and is_set_aside(component):
        activate_alone(component)


def _restore_bound(variable: Any, side: int, old: Any, new: float | None) -> None:
    present = own_bounds(variable)[side]
    if isinstance(present, type(new)) and present == new:
        _set_bound(variable, side, old)


def _unfix(variable: Any, old: float | None, value: int) -> None:
    if variable.fixed and variable.value == value:
        variable.unfix()
        variable.set_value(old, skip_validation=True)


_UNDO: dict[str, Any] = {
    "added": _remove,
    "set aside": _bring_back,
    "activated": lambda component: component.deactivate(),
    "bound": _restore_bound,
    "fixed": _unfix,
    "unfixed": lambda variable: setattr(variable, "fixed", True),
    "transformed": forget_transformation,
    "recorded": _Snapshot.restore,
}
