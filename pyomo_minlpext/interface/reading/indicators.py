"""Gives each disjunct the binary under which it is enforced, and adds the rows of the disjunctions.

A nested disjunct is enforced where its indicator is true and its parent is enforced. Elsewhere it is *idle*, and its
indicator is free. That takes an auxiliary binary for the conjunction, unless the indicator is *tied*: held false while
the disjunct is idle. A tie keeps an optimum if lowering the indicator harms neither the objective nor a row outside the
parent.
"""

import math
from collections.abc import Container
from typing import Any

from pyomo.core import Block
from pyomo.gdp import Disjunct

from pyomo_minlpext.core.problem.disjunctions import Disjunction
from pyomo_minlpext.core.problem.graph import Form
from pyomo_minlpext.core.problem.problem import ALWAYS, Problem, Row, literal
from pyomo_minlpext.errors import ModelError
from pyomo_minlpext.interface.reading.structure import Scope, Structure
from pyomo_minlpext.interface.reading.variables import Columns, is_zero_or_one, positive_part


class Indicators:
    """The binaries of one model's disjuncts. ``untied`` has the ids of the disjuncts whose indicators stay free."""

    def __init__(self, problem: Problem, columns: Columns, structure: Structure, untied: Container[int]) -> None:
        self._problem = problem
        self._columns = columns
        self._structure = structure
        self._untied = untied
        #: For each scope, the form that is 1 where it is enforced and else 0: a constant, or one binary.
        self.enforced: dict[Scope, Form] = {structure.root: Form(const=1.0)}
        #: The scope of each tied indicator, by its column.
        self.tied: dict[int, Scope] = {}
        #: The scope of each indicator that is free while its disjunct is idle, by its column.
        self.free: dict[int, Scope] = {}
        #: The ids of the rows that were added here.
        self._own_rows: set[int] = set()

    def literal_of(self, scope: Scope) -> int | None:
        """Return the literal under which a scope is enforced, or None if it never is."""
        form = self.enforced[scope]
        if form.terms:
            return literal(min(form.terms), 1)
        return ALWAYS if form.const else None

    def add_disjunction(self, disjunction: Any, parent: Scope) -> None:
        """Add the row that enforces exactly one disjunct, or at least one, where the parent is enforced.

        Elsewhere none is. An exclusive disjunction's equation implies that, and any other needs a row for each
        disjunct.
        """
        total = self.enforced[parent].scaled(-1.0)
        members = [self.add_disjunct(each, parent, not disjunction.xor) for each in disjunction.disjuncts]
        for member in members:
            total.add(member)
        if total.terms or self.literal_of(parent) is not None:
            self._add_row(total, 0.0 if disjunction.xor else math.inf, disjunction)
        if (outer := self.literal_of(parent)) is not None:
            self._problem.disjunctions += _disjunctions_of(disjunction, members, outer)

    def add_disjunct(self, disjunct: Any, parent: Scope, implies_parent: bool = True) -> Form:
        """Return the form that is 1 where a disjunct is enforced.

        With ``implies_parent``, a row says that it is enforced only where its parent is.
        """
        scope = self._structure.scopes[id(disjunct)]
        if scope not in self.enforced:
            self.enforced[scope] = self._conjunction(scope, parent)
            if not disjunct.active and disjunct.transformation_block is None:
                self._add_deactivated(scope)
        if implies_parent and self.enforced[parent].terms:
            self._add_row(self.enforced[parent].minus(self.enforced[scope]), math.inf, disjunct)
        return self.enforced[scope]

    def _conjunction(self, scope: Scope, parent: Scope) -> Form:
        """Return the form that is 1 where the scope's indicator is true and the parent is enforced."""
        problem, disjunct, outer = self._problem, scope.disjunct, self.enforced[parent]
        own = self._indicator(disjunct)
        if not own.terms:
            return outer if own.const else own
        if outer.const:
            return own
        is_tied = id(disjunct) not in self._untied
        (self.tied if is_tied else self.free)[min(own.terms)] = scope
        if not outer.terms:
            if is_tied:
                self._add_row(own, 0.0, disjunct)
            return Form()
        if is_tied:
            return own
        excess = Form(const=-1.0).add(own).add(outer)
        both = Form({problem.add_variable(0.0, 1.0, True, positive_part(problem, excess)): 1.0})
        self._add_row(own.minus(both), math.inf, disjunct)
        self._add_row(both.minus(excess), math.inf, disjunct)
        return both

    def _indicator(self, disjunct: Any) -> Form:
        """Return a disjunct's own binary. Raise ``ModelError`` if it can take a value other than 0 and 1."""
        form = self._columns.form(disjunct.binary_indicator_var)
        if not is_zero_or_one(self._problem, form):
            raise ModelError(
                f"The indicator of disjunct '{disjunct.name}' is not binary. A disjunction has no relaxation of its "
                "own: apply 'gdp.bigm' or 'gdp.hull' before you relax it."
            )
        return form

    def _add_deactivated(self, scope: Scope) -> None:
        """Check that a deactivated disjunct is never enforced, and add the disjuncts inside it, which are all idle."""
        disjunct = scope.disjunct
        if self.literal_of(scope) is not None:
            raise ModelError(f"Disjunct '{disjunct.name}' is deactivated, but its indicator_var is not fixed to False.")
        for inner in disjunct.component_data_objects(Disjunct, descend_into=(Block, Disjunct)):
            if id(inner) not in self._structure.scopes:
                self._conjunction(Scope(inner, scope), scope)

    def _add_row(self, form: Form, upper: float, source: Any) -> None:
        """Add the row ``0 <= form <= upper``."""
        row = Row.of(form.scaled(1.0), 0.0, upper, ALWAYS, source)
        self._problem.rows.append(row)
        self._own_rows.add(id(row))

    def other_rows(self) -> list[Row]:
        """Return the problem's rows that were not added here."""
        return [row for row in self._problem.rows if id(row) not in self._own_rows]

    def harmful_ties(self) -> set[int]:
        """Return the ids of the disjuncts whose ties may cut off every optimum. All rows must have been read."""
        problem, tied = self._problem, self.tied
        if not tied:
            return set()
        scopes = self._structure.scope_of_components()
        harmful = {j for j in tied if problem.lb[j] > 0}
        objective = Row(problem.objective.terms, hi=0.0)
        for row in [objective, *self.other_rows()]:
            scope = scopes.get(id(row.source), self._structure.root)
            harmful.update(j for j in self._held_up_by(row) if not scope.lies_in(tied[j].parent or scope))
        return {id(tied[j].disjunct) for j in harmful}

    def _held_up_by(self, row: Row) -> list[int]:
        """Return the tied indicators that may violate a row if they are set to zero."""
        tied = self.tied
        linear = [j for j, a in row.terms.items() if j in tied and (row.lo > -math.inf if a > 0 else row.hi < math.inf)]
        return linear + [j for j in self._problem.graph.variables(row.nonlinear()) if j in tied]


def _disjunctions_of(source: Any, members: list[Form], parent: int) -> list[Disjunction]:
    """Return the disjunction of an exclusive component, given the form that is 1 where each disjunct is enforced.

    Several disjuncts of another may hold at once, so each of those is a disjunction by itself: it holds, or not.
    """
    binaries = sorted(j for member in members for j in member.terms)
    if not source.xor:
        return [Disjunction((y,), False, source, parent) for y in sorted(set(binaries) - {parent >> 1})]
    # A disjunct that is fixed to true is enforced with its parent, and leaves nothing to decide.
    is_decided = parent >> 1 in binaries or any(member.const for member in members)
    if is_decided or len(set(binaries)) < len(binaries):
        return []
    return [Disjunction(tuple(binaries), True, source, parent)]
