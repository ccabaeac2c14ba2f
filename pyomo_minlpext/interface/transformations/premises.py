"""The premises of a transformation: the facts about the model that its result depends on, and a row that checks them.

The row is ``zero <= premises_hold``. Its side is a Param that is computed by the check, so each writer and solver
interface runs the check as it reads the model, and the persistent ones do as they update their Params.
"""

import math
from collections.abc import Container, Iterable, Iterator
from itertools import chain
from typing import Any

from pyomo.core import Block, Constraint, Expression, LogicalConstraint, Objective, SOSConstraint, Var
from pyomo.gdp import Disjunct, Disjunction
from pyomo.gdp.disjunct import AutoLinkedBinaryVar

from pyomo_minlpext import tolerances as tol
from pyomo_minlpext.core.problem.problem import Row
from pyomo_minlpext.errors import ModelError
from pyomo_minlpext.interface.pyomo_internals import (
    computed_param,
    has_relaxed_integers,
    is_set_aside,
    own_bounds,
    rule_of,
)
from pyomo_minlpext.interface.reading.model import Reading
from pyomo_minlpext.interface.reading.structure import ancestors
from pyomo_minlpext.interface.transformations.blocks import add_named, zero_on
from pyomo_minlpext.interface.transformations.data import Search, contents_of, is_datum, is_param, leaves
from pyomo_minlpext.interface.transformations.journal import EVERYWHERE, Journal, journals_around
from pyomo_minlpext.stored import stored
from pyomo_minlpext.tools.reformulation.linked_rows import LinkedRows

#: The types of component that restrict a model.
_RESTRICTIONS = (Constraint, LogicalConstraint, SOSConstraint, Disjunction)
#: The names of the blocks that MindtPy and GDPopt add. They deactivate and rewrite rows to make their subproblems.
_DECOMPOSITION_BLOCKS = ("MindtPy_utils", "GDPopt_utils")
#: Those of the blocks that Pyomo adds as it transforms logic.
_LOGIC_BLOCKS = ("_logical_to_disjunctive", "logic_to_linear")


@stored
class Premises:
    """The facts about a model that the additions to one block rest on. Calling it checks them."""

    def __init__(self, transformation: str) -> None:
        self._transformation = transformation
        #: The block that holds the check, and its row.
        self.block: Any = None
        self.check: Any = None
        #: Each Param or fixed variable with its value.
        self.values: list[tuple[Any, Any]] = []
        #: Each variable or constraint with the range that its bounds or sides must stay in, and their Params' values.
        self.ranges: list[tuple[Any, float, float, list[tuple[Any, Any]]]] = []
        #: The general integers. To relax a binary means to relax the formulation, and so is no change.
        self.integers: list[Any] = []
        #: Each named Expression, constraint or objective with its expression.
        self.expressions: list[tuple[Any, Any]] = []
        #: The components that must stay on the model and not be deactivated, each with its container and index.
        self.in_force: list[tuple[Any, Any, Any]] = []
        #: Each disjunction with whether it is exclusive.
        self.disjunctions: list[tuple[Any, bool]] = []
        #: Each objective with its sense.
        self.objectives: list[tuple[Any, Any]] = []
        #: The disjuncts that must gain no constraint.
        self.disjuncts: list[Any] = []
        #: Whether the block relies on rows outside its parent, which thus must not be solved by itself.
        self.needs_outside = False
        #: If nothing at all may be restricted further: each variable with the ends of its range, and its integrality.
        self.unrestricted: list[tuple[Any, Any, bool]] | None = None
        self.was_scaled = False
        self._remedy = "Call revert() on the transformation's report, and apply it again."

    def __bool__(self) -> bool:
        return any((self.values, self.ranges, self.integers, self.expressions, self.in_force, self.needs_outside))

    def __call__(self) -> float:
        """Return 1, or raise a ``ModelError`` that names what has changed."""
        for change in self._changes():
            name = self._transformation
            raise ModelError(f"{change} since {name} was applied, whose result rests on it. {self._remedy}")
        return 1.0

    def has_data(self) -> bool:
        """Whether a Param, a fixed variable or a named Expression is among them."""
        is_named = any(component.ctype is Expression for component, _ in self.expressions)
        return is_named or bool(self.values) or any(params for *_, params in self.ranges)

    def keep_only_check(self) -> None:
        """Remove the block's rows but keep its check, since a later GDP transformation has copied the result."""
        self.block.constraints.clear()
        self.block.sources = []
        self.block.stands_for = []
        self._remedy = "A GDP transformation has built on that result, so build the model again."

    def _changes(self) -> Iterator[str]:
        """Describe each premise that no longer holds."""
        factors = None if self.was_scaled else scaling_factors(self.block)
        for datum, value in self.values:
            yield from _change_of(datum, value if factors is None or datum not in factors else value * factors[datum])
        for component, lo, hi, params in self.ranges:
            factor = 1.0 if factors is None else factors.get(component, 1.0)
            lo, hi = sorted((lo * factor, hi * factor))
            yield from _widening_of(component, lo, hi, params)
        # A later GDP transformation moves the rows of a disjunct, and the check with them.
        if self.check.active or is_set_aside(self.check):
            yield from self._structural_changes(is_scaled=factors is not None)

    def _structural_changes(self, is_scaled: bool) -> Iterator[str]:
        lists = _lists_of_decomposition(self.block.model())
        for component, container, index in self.in_force:
            # The members of a container that has been cleared still point to it.
            if component.parent_block() is None or index not in container or container[index] is not component:
                yield f"'{container.name}', or a member of it, has been deleted"
            elif component.active is False and not _may_be_deactivated_by_pyomo(component, lists):
                yield f"'{component.name}' has been deactivated"
        for component, expression in self.expressions:
            may_be_rewritten = component.ctype is not Expression and (is_scaled or lists is not None)
            if not (may_be_rewritten or component.expr is expression or _is_same_number(component.expr, expression)):
                yield f"The expression of '{component.name}' has changed"
        if lists is not None:
            return
        for disjunction, is_exclusive in self.disjunctions:
            if disjunction.xor != is_exclusive:
                yield f"The xor of '{disjunction.name}' has changed"
        for variable in self.integers:
            if not variable.is_integer() and not any(map(has_relaxed_integers, ancestors(variable))):
                yield f"'{variable.name}' has been made continuous"
        for objective, sense in self.objectives:
            if objective.sense != sense:
                yield f"The sense of '{objective.name}' has changed"
        if self.needs_outside:
            parent = self.block.parent_block()
            for objective in parent.component_data_objects(Objective, True):
                yield f"'{parent.name}', which needs rows outside it, has got the objective '{objective.name}'"
        yield from self._new_restrictions(is_scaled)

    def _new_restrictions(self, is_scaled: bool) -> Iterator[str]:
        """Describe the rows that have been added where none may be."""
        found: list[Any] = []
        blocks = list(self.disjuncts)
        for block in blocks:
            for component in block.component_map((Block, *_RESTRICTIONS), active=True).values():
                active = [data for data in component.values() if data.active]
                if component.ctype is Block:
                    blocks += active
                else:
                    found += active
        if self.unrestricted is not None:
            model = self.block.parent_block()
            rows = model.component_data_objects((*_RESTRICTIONS, Objective), True, descend_into=EVERYWHERE)
            found += [row for row in rows if not hasattr(row.parent_block(), "added_by")]
            if not is_scaled:
                yield from _restricted_variables(model, self.unrestricted)
        known = {id(component) for component, *_ in self.in_force} if found else set()
        yield from (f"'{data.name}' has been added or activated" for data in found if id(data) not in known)


def _restricted_variables(model: Any, variables: list[tuple[Any, Any, bool]]) -> Iterator[str]:
    """Describe how the user has restricted some variables, each given with its range and whether it was discrete."""
    ranges = {id(variable): list(ends) for variable, ends, _ in variables}
    for journal in sorted(journals_around(model), key=lambda journal: journal.rank):
        journal.replay(ranges)
    for variable, _, was_discrete in variables:
        if list(_ends_of(variable)) != ranges[id(variable)]:
            yield f"'{variable.name}' has been fixed or has got other bounds"
        if _is_discrete(variable) and not was_discrete:
            yield f"'{variable.name}' has been made an integer"


def is_check(component: Any) -> bool:
    """Whether a component is the row that checks some premises."""
    is_added = component.ctype is Constraint and "journal" in vars(component.parent_block())
    return is_added and isinstance(rule_of(component.upper), Premises)


def scaling_factors(component: Any) -> Any:
    """The factors by which ``core.scale_model`` has scaled the component's model, or None."""
    return getattr(component.model(), "component_scaling_factor_map", None)


def _may_be_deactivated_by_pyomo(component: Any, lists: set[int] | None) -> bool:
    """Whether MindtPy, GDPopt or Pyomo's transformation of logic may have deactivated a component."""
    if lists is not None and (not lists or id(component) in lists):
        return True
    blocks = component.model().component_objects(Block, descend_into=EVERYWHERE)
    return component.ctype is LogicalConstraint and any(block.local_name.startswith(_LOGIC_BLOCKS) for block in blocks)


def _is_same_number(present: Any, old: Any) -> bool:
    return isinstance(present, int | float) and isinstance(old, int | float) and present == old


def _ends_of(variable: Any) -> tuple[Any, Any]:
    """The least and the greatest value that a variable of any kind may take."""
    if variable.fixed:
        return variable.value, variable.value
    return (0, 1) if variable.is_logical_type() else variable.bounds


def _is_discrete(variable: Any) -> bool:
    return variable.is_logical_type() or variable.is_integer()


def _change_of(datum: Any, value: Any) -> Iterator[str]:
    """Describe the change of a Param or a fixed variable, if there is one."""
    if datum.is_variable_type() and not datum.fixed:
        yield f"'{datum.name}' has been unfixed"
    elif datum.value != value:
        yield f"'{datum.name}' has changed from {value} to {datum.value}"


def _widening_of(component: Any, lo: float, hi: float, params: list[tuple[Any, Any]]) -> Iterator[str]:
    """Describe how a variable or the body of a constraint may now leave a range, if it may."""
    is_fixed = component.ctype is Var and component.fixed and component.value is not None
    lower, upper = (component.value, component.value) if is_fixed else _range_of(component)
    margin = tol.DEFAULT_FEASIBILITY * max(1.0, abs(lower)) if is_fixed else 0.0
    if lower < lo - margin or upper > hi + margin:
        for param, value in params:
            yield from _change_of(param, value)
        yield f"The range of '{component.name}' has come to reach beyond [{lo:g}, {hi:g}]"


def _range_of(component: Any) -> tuple[float, float]:
    lower, upper = component.lb, component.ub
    return -math.inf if lower is None else lower, math.inf if upper is None else upper


def _lists_of_decomposition(model: Any) -> set[int] | None:
    """In a subproblem of MindtPy or GDPopt, the ids of what it lists as having been active. Elsewhere None."""
    for name, block in model.component_map(Block).items():
        if name.startswith(_DECOMPOSITION_BLOCKS):
            if not hasattr(block, "constraint_list"):
                return set()
            objectives = getattr(block, "objective_list", model.component_data_objects(Objective))
            return set(map(id, [*block.constraint_list, *objectives]))
    return None


class PremiseCollector:
    """Collects the premises of the additions to one of the user's blocks, and installs their check.

    With a ``reading``, a variable has its column's bounds. ``freed`` has the ids of the fixed ones read as free.
    """

    def __init__(
        self, journal: Journal, parent: Any, reading: Reading | None = None, freed: Container[int] = ()
    ) -> None:
        self._journal = journal
        self._parent = parent
        self._reading = reading
        self._freed = freed
        self.premises = Premises(journal.name)
        self._seen: dict[int, Any] = {}
        self._in_force = {id(parent)}
        self._data = Search(is_datum)

    def add_data(self, expressions: Iterable[Any], with_bounds: bool = True) -> None:
        """Record the values of the data and named Expressions in some expressions, and their variables' bounds."""
        for leaf in leaves(expressions, self._seen):
            if leaf.is_named_expression_type():
                self.premises.expressions.append((leaf, leaf.expr))
            elif is_param(leaf) or (leaf.fixed and id(leaf) not in self._freed):
                self.premises.values.append((leaf, leaf.value))
            elif with_bounds and not leaf.is_logical_type():
                self.add_range(leaf, *self._bounds_as_read(leaf))
                if leaf.is_integer() and not leaf.is_binary():
                    self.premises.integers.append(leaf)

    def _bounds_as_read(self, variable: Any) -> tuple[float, float]:
        if self._reading is None or (j := self._reading.columns.by_id.get(id(variable))) is None:
            return _range_of(variable)
        return self._reading.problem.lb[j], self._reading.problem.ub[j]

    def add_range(self, component: Any, lo: float, hi: float) -> None:
        """Record that a variable, or the body of a constraint, must stay within a range."""
        is_free_indicator = isinstance(component, AutoLinkedBinaryVar) and (lo, hi) == (0, 1)
        if (lo, hi) != (-math.inf, math.inf) and not is_free_indicator:
            sides = own_bounds(component) if component.ctype is Var else (component.lower, component.upper)
            params = [(leaf, leaf.value) for leaf in leaves(sides) if is_datum(leaf)]
            self.premises.ranges.append((component, lo, hi, params))

    def add_implications(self, components: Iterable[Any]) -> None:
        """Record that what some components imply must go on holding. A constraint's sides may still be tightened."""
        for component in components:
            if getattr(component, "ctype", None) is Constraint:
                lower, body, upper = component.to_bounded_expression()
                self.add_data([body])
                if self._data.finds_in(lower, upper) and id(component) not in self._seen:
                    self._seen[id(component)] = component
                    self.add_range(component, *_range_of(component))
            elif getattr(component, "ctype", None) is Var:
                self.add_data([component])
            else:
                self.add_data(contents_of(component))

    def add_in_force(self, components: Iterable[Any]) -> None:
        """Record that some components must stay on the model, in force, and with the same expression."""
        for component in components:
            ctype = getattr(component, "ctype", None)
            if ctype not in (*_RESTRICTIONS, Objective) or id(component) in self._in_force:
                continue
            if ctype in (Constraint, LogicalConstraint, Objective):
                self.premises.expressions.append((component, component.expr))
            elif ctype is Disjunction:
                self.premises.disjunctions.append((component, component.xor))
            for part in chain([component], ancestors(component)):
                if id(part) in self._in_force:
                    break
                self._in_force.add(id(part))
                # To deactivate a disjunct fixes its indicator, which the result follows.
                if part.ctype is not Disjunct and part.active is not False and part.parent_block() is not None:
                    self.premises.in_force.append((part, part.parent_component(), part.index()))

    def needs_outside(self) -> None:
        """Record that the block needs rows outside it. If it gets an objective, it is to be solved without them."""
        self.premises.needs_outside = not any(True for _ in self._parent.component_objects(Objective))

    def add_objective(self, objective: Any) -> None:
        """Record that the objective, its sense and its data must stay as they are."""
        self.add_in_force([objective])
        self.add_data([objective.expr])
        self.premises.objectives.append((objective, objective.sense))

    def add_linked_rows(self, columns: Iterable[int], with_objective: bool, unreliable: Container[int] = ()) -> None:
        """Record all that a deduction about some columns can have used, but for the sources with ``unreliable`` ids.

        ``with_objective`` says that there was a cutoff.
        """
        reading = self._reading
        assert reading is not None
        problem = reading.problem
        columns = list(columns)
        rows = [row for row in problem.rows if id(row.source) not in unreliable]
        if with_objective:
            self.add_objective(problem.objective_source)
            rows.append(Row(problem.objective.terms))
        linked = LinkedRows(problem, rows)
        labels = dict.fromkeys(linked.labels[j] for j in columns)
        self.add_implications(row.source for label in labels for row in linked.rows[label])
        self.add_data(map(reading.columns.components.get, columns))
        # A row under a fixed indicator does not show that.
        self.add_data(scope.disjunct.binary_indicator_var for scope in reading.structure.scopes.values())

    def forbid_restrictions(self, variables: Iterable[Any]) -> None:
        """Record that no row may be added, and that these variables must keep their bounds and stay free."""
        self.premises.unrestricted = [(variable, _ends_of(variable), _is_discrete(variable)) for variable in variables]

    def install(self) -> None:
        """Add the row that checks the premises, if there are any."""
        if self.premises:
            block = self.premises.block = self._journal.block_on(self._parent)
            self.premises.was_scaled = scaling_factors(block) is not None
            param = add_named(block, "premises_hold", computed_param(self.premises, 1.0))
            self.premises.check = add_named(block, "check", Constraint(expr=zero_on(block) <= param))
            self._journal.premises.append(self.premises)
