"""Plans the reformulation of a Pyomo model or block, without changing it. The ``Reformulator`` does the numerics.

No deduction rests on a row with data, so that the result holds for other values too. Only if that leaves some row
without an M are the data frozen: taken as constants, and so as premises.
"""

from collections.abc import Container, Mapping
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
from pyomo.core import BooleanVar, Constraint, LogicalConstraint, Objective, value
from pyomo.core.expr.logical_expr import AtLeastExpression, AtMostExpression, ExactlyExpression
from pyomo.core.expr.numeric_expr import ExternalFunctionExpression

from pyomo_minlpext.core.control import work
from pyomo_minlpext.core.control.budget import Stop
from pyomo_minlpext.core.problem.disjunctions import selections_among
from pyomo_minlpext.core.problem.graph import Form
from pyomo_minlpext.core.problem.operators import INF
from pyomo_minlpext.core.problem.problem import ALWAYS, Problem, Row
from pyomo_minlpext.engines.subsolvers import Subsolvers
from pyomo_minlpext.errors import ModelError
from pyomo_minlpext.interface.pyomo_internals import rule_of
from pyomo_minlpext.interface.reading.model import Reading
from pyomo_minlpext.interface.reports.text import listed
from pyomo_minlpext.interface.transformations.computed_m import (
    SymbolicRow,
    rows_with_computed_m,
    stated_m,
    symbolic_rows,
)
from pyomo_minlpext.interface.transformations.data import Search, contents_of, is_datum, is_param, leaves
from pyomo_minlpext.interface.transformations.following import OpenReading, read_frozen, read_open
from pyomo_minlpext.interface.transformations.journal import Journal
from pyomo_minlpext.interface.transformations.logical_parts import LogicalParts
from pyomo_minlpext.interface.transformations.targets import enclosing_disjunct, members
from pyomo_minlpext.presolve.recovery import all_disjunctions
from pyomo_minlpext.presolve.symmetry.breaking import break_symmetry
from pyomo_minlpext.tools.reformulation.builder import Builder
from pyomo_minlpext.tools.reformulation.cut_rounds import CutRoundRequest, run_cut_rounds
from pyomo_minlpext.tools.reformulation.disjunction_plan import AUTO
from pyomo_minlpext.tools.reformulation.reformulator import PRODUCTS, PlanRequest, Reformulation, Reformulator
from pyomo_minlpext.tools.reformulation.solver_traits import SolverTraits

#: For each kind of count, the sign of its limit in each of the rows ``form >= 0`` that it is read as.
_SIGNS_OF_LIMIT = {AtMostExpression: (1,), AtLeastExpression: (-1,), ExactlyExpression: (-1, 1)}
#: The rounds of strengthened cuts, which only a problem gets whose presolve takes at most these seconds of work.
_CUT_ROUNDS = 3
_MAX_SECONDS = 1.0


class Aims(NamedTuple):
    """What the transformation asks for."""

    #: The ids of the constraints of any kind, the disjunctions and the disjuncts among the targets.
    wanted: Container[int]
    traits: SolverTraits
    freezes_data: bool
    breaks_symmetry: bool = False
    #: Whether there are no targets but the model.
    is_whole: bool = False
    #: Whether the model is a block of the one that is being transformed.
    is_part: bool = False
    #: Whether a deduction may rest on the rows that stay.
    uses_other_rows: bool = True
    #: The formulation that the user has named for all disjunctions, and for single ones by their ids.
    formulation: str = AUTO
    formulations: Mapping[int, str] = {}


@dataclass
class Plan:
    """The new rows of a model, what they replace, and what they rest on."""

    reading: Reading
    #: The ids of the fixed variables that were read as free.
    freed: set[int]
    parts: LogicalParts
    reformulation: Reformulation
    #: The rows that are written as they were read.
    copied: list[Row]
    #: For the id of a copied row, what is to be added to its body as the data change.
    shifts: dict[int, Any]
    #: The rows that the new ones replace, and those that a deduction may have used.
    replaced: list[Row]
    reliable: list[Row]
    #: The ids of the sources whose data stay symbolic.
    followed: set[int]
    #: The values of BigM suffixes that were used.
    stated: list[Any]
    symbolic_rows: list[SymbolicRow] = field(default_factory=list)
    symmetry_rows: list[Row] = field(default_factory=list)
    is_infeasible: bool = False
    notes: list[str] = field(default_factory=list)

    def has_products(self) -> bool:
        """Whether a row that has no M is multiplied by its binary."""
        return any(PRODUCTS in decision.formulation for decision in self.reformulation.decisions)


def plan(model: Any, aims: Aims, journal: Journal, subsolvers: Subsolvers) -> Plan:
    """Return the plan for a model. Raises ``ModelError`` if there is none."""
    with journal.tentatively():
        _choose_objective(model, aims, journal)
        if not aims.breaks_symmetry:
            _leave_out_unreadable(model, journal)
        if aims.freezes_data:
            return _Planning(read_frozen(model), aims, subsolvers).run()
        try:
            opened = read_open(model, journal)
            following = _Planning(opened, aims, subsolvers).run()
            if not (opened.is_open and following.has_products()):
                following.notes += _notes_on_data(opened)
                return following
        except ModelError:
            following = None
        frozen = _Planning(read_frozen(model), aims, subsolvers).run()
    if following is not None and frozen.has_products():
        return following
    frozen.notes.append("The data were frozen, since some row has no M that holds for all their values.")
    return frozen


def _choose_objective(model: Any, aims: Aims, journal: Journal) -> None:
    """Leave one objective active, by which the formulations are compared. The result holds for any."""
    active = list(model.component_data_objects(Objective, active=True))
    own = list(model.component_data_objects(Objective, descend_into=False))
    if aims.is_part and own and not active:
        journal.activate(own[0])
    if not aims.breaks_symmetry:
        for objective in active[1:]:
            journal.set_aside(objective)


def _leave_out_unreadable(model: Any, journal: Journal) -> None:
    """Set aside the objectives and ordinary rows that have an external function, or a datum without a value yet."""
    unreadable = Search(lambda node: isinstance(node, ExternalFunctionExpression) or _lacks_a_value(node))
    for component in members(model, (Constraint, Objective), active=True):
        if component.active and unreadable.finds_in(component.expr) and enclosing_disjunct(component) is None:
            journal.set_aside(component)


def _lacks_a_value(node: Any) -> bool:
    return is_datum(node) and node(exception=False) is None


def _notes_on_data(opened: OpenReading) -> list[str]:
    """The note that names the data in the rows, if there are any."""
    sources = (row.source for row in opened.reading.problem.rows if id(row.source) in opened.with_data)
    found = leaves(content for source in sources for content in contents_of(source))
    if data := [leaf for leaf in found if is_datum(leaf) and rule_of(leaf) is None]:
        return [f"The result follows changes of {listed(data)}. With freeze_data=True it may be stronger."]
    return []


class _Planning:
    """Sorts the rows of a reading by what is to become of them, and runs the planner."""

    def __init__(self, opened: OpenReading, aims: Aims, subsolvers: Subsolvers) -> None:
        self._opened = opened
        self._reading = reading = opened.reading
        self._aims = aims
        self._subsolvers = subsolvers
        self._parts = LogicalParts(reading.structure, aims.wanted, with_lone_disjuncts=not aims.is_part)
        self._in_disjuncts = {
            id(member) for _, scope, members in reading.structure.groups if scope.parent for member in members
        }
        columns = reading.columns
        #: The columns that a Pyomo expression can have as they are.
        self._numeric = {j for j, variable in columns.components.items() if not variable.is_logical_type()}
        self._numeric.update(columns.complements.values())
        self._rows_of: dict[int, list[Row]] = {}
        for row in reading.problem.rows:
            self._rows_of.setdefault(id(row.source), []).append(row)
        with_logic = self._constraints_with_logic()
        #: The rows that no solver could take as they are, by their ids.
        self._rewritten = {
            id(row): row
            for row in reading.problem.rows
            if row.source in self._parts or id(row.source) in with_logic or self._is_fixed_boolean(row.source)
        }
        self._rows_with_data = rows_with_computed_m(list(filter(self._has_data, self._rewritten.values())))
        self._followed = {id(row.source) for row in self._rows_with_data}
        self._shifts: dict[int, Any] = {}
        for rows in self._rows_of.values():
            if id(rows[0]) in self._rewritten and id(rows[0].source) in opened.with_data:
                self._follow_count(rows)
        self._stated: list[Any] = []

    def _constraints_with_logic(self) -> set[int]:
        """The ids of the targeted constraints outside the disjuncts that have logic in them."""
        graph = self._reading.problem.graph
        rows = [
            row
            for row in self._reading.problem.rows
            if getattr(row.source, "ctype", None) is Constraint
            and id(row.source) in self._aims.wanted
            and id(row.source) not in self._in_disjuncts
        ]
        if self._numeric.issuperset(graph.variables(ref for row in rows for ref in row.terms)):
            return {id(row.source) for row in rows if row.indicator != ALWAYS}
        return {id(row.source) for row in rows if not self._numeric.issuperset(graph.variables(row.terms))}

    def _is_fixed_boolean(self, source: Any) -> bool:
        return self._aims.is_whole and getattr(source, "ctype", None) is BooleanVar

    def _has_data(self, row: Row) -> bool:
        """Whether a rewritten row is all of a disjunct's constraint, and has data."""
        source: Any = row.source
        if id(source) not in self._opened.with_data and id(source) not in self._opened.with_open_bounds:
            return False
        return source.ctype is Constraint and row.indicator != ALWAYS and len(self._rows_of[id(source)]) == 1

    def _follow_count(self, rows: list[Row]) -> None:
        """Keep the limit of an ``atmost``, ``atleast`` or ``exactly`` symbolic, if it is made of Params."""
        source: Any = rows[0].source
        signs = _SIGNS_OF_LIMIT.get(type(source.expr), ()) if source.ctype is LogicalConstraint else ()
        own = [row for row in rows if row.indicator == ALWAYS]
        if not signs or len(own) != len(signs) or id(source) in self._in_disjuncts:
            return
        limit = source.expr.args[0]
        if (data := list(leaves([limit]))) and all(map(is_param, data)):
            self._shifts.update((id(row), sign * (limit - value(limit))) for row, sign in zip(own, signs))
            self._followed.add(id(source))

    def _is_reliable(self, row: Row) -> bool:
        """Whether a deduction may rest on a row. It may not on what changes, or on what another step will transform."""
        source: Any = row.source
        if id(row) in self._rewritten:
            return id(row) not in self._shifts and not (id(source) in self._followed and source.ctype is Constraint)
        if source is None:
            return True
        is_algebraic = getattr(source, "ctype", None) is Constraint and id(source) not in self._in_disjuncts
        is_domain = getattr(source, "is_variable_type", bool)() and not source.is_logical_type()
        return self._aims.uses_other_rows and (is_algebraic or is_domain) and id(source) not in self._opened.with_data

    def _is_target(self, row: Row) -> bool:
        """Whether the ``Reformulator`` may replace a row."""
        if id(row) in self._rewritten:
            return self._is_reliable(row)
        key = id(row.source)
        is_wanted = key in self._aims.wanted and key not in self._opened.with_open_bounds
        return is_wanted and row.indicator == ALWAYS and len(self._rows_of[key]) == 1 and self._is_reliable(row)

    def _stated_m(self, row: Row, sign: float) -> float:
        found = stated_m(row.source, sign) if getattr(row.source, "ctype", None) is Constraint else None
        self._stated.append(found)
        return INF if found is None else float(value(found))

    def _wish_for(self, source: object) -> str:
        return self._aims.formulations.get(id(source), self._aims.formulation)

    def run(self) -> Plan:
        """Return the plan."""
        problem = self._reading.problem
        rewritten = list(self._rewritten.values())
        usable = self._numeric | set(problem.graph.variables(ref for row in rewritten for ref in row.terms))
        usable.update(row.indicator >> 1 for row in rewritten if row.indicator != ALWAYS)
        request = PlanRequest(
            self._is_target,
            self._is_reliable,
            self._rows_with_data,
            usable,
            self._aims.traits,
            self._stated_m,
            self._wish_for,
        )
        try:
            found = Reformulator(problem, request, self._subsolvers).run()
        except Stop:
            return self._infeasible()
        result = self._plan_of(found)
        for disjunction in found.disjunctions:
            if disjunction.rows_with_data and found.box is not None:
                implied = {j: (float(found.box.lb[j]), float(found.box.ub[j])) for j in disjunction.variables(problem)}
                result.symbolic_rows += symbolic_rows(self._reading, disjunction, disjunction.rows_with_data, implied)
        if self._aims.traits.gains_from_cuts and self._aims.formulation == AUTO:
            found.cuts += self._cuts(found, usable)
        if self._aims.breaks_symmetry:
            result.symmetry_rows = _symmetry_rows(problem, usable)
        return result

    def _plan_of(self, found: Reformulation) -> Plan:
        replaced = found.builder.replaced
        problem = self._reading.problem
        written = replaced | set(map(id, self._rows_with_data))
        copied = [row for key, row in self._rewritten.items() if key not in written]
        return Plan(
            self._reading,
            self._opened.freed,
            self._parts,
            found,
            copied + self._conjunctions(),
            self._shifts,
            [row for row in problem.rows if id(row) in replaced or id(row) in self._rewritten],
            list(filter(self._is_reliable, problem.rows)),
            self._followed,
            self._stated,
        )

    def _conjunctions(self) -> list[Row]:
        """The rows that define when a nested disjunct is enforced, if logic in one is rewritten without its parents."""
        reading = self._reading
        scopes = reading.structure.scope_of_components()
        alone = (scopes[key] for key in self._parts.components if key in scopes)
        if all(scope.disjunct in self._parts or scope.parent in (None, reading.structure.root) for scope in alone):
            return []
        others = set(map(id, reading.indicators.other_rows())) | self._rewritten.keys()
        return [row for row in reading.problem.rows if id(row) not in others]

    def _infeasible(self) -> Plan:
        """The plan for a problem without solutions."""
        builder = Builder(self._reading.problem)
        builder.replaced.update(self._rewritten)
        builder.add_for(Form(const=1.0), [None])
        result = self._plan_of(Reformulation(builder))
        result.is_infeasible = True
        result.notes.append("The model has no feasible point, so one row that cannot hold stands for its disjunctions.")
        return result

    def _cuts(self, found: Reformulation, usable: set[int]) -> list[Row]:
        """A few strengthened cuts for the new problem. With targets, they have only the new rows' binaries."""
        problem = found.builder.result()
        problem.rows = [row for row in problem.rows if row.indicator == ALWAYS] + found.cuts
        if work.of_presolve(problem) > _MAX_SECONDS * work.SECOND or not selections_among(all_disjunctions(problem)):
            return []
        in_new_rows = {j for row, _ in found.builder.added for j in row.terms}
        named = {y for each in found.disjunctions if self._wish_for(each.source) != AUTO for y in each.alternatives}
        usable = usable - named
        binaries = frozenset(j for j in usable if problem.is_binary(j) and (self._aims.is_whole or j in in_new_rows))
        unreliable = {id(row.source) for row in self._reading.problem.rows if not self._is_reliable(row)}
        request = CutRoundRequest(_CUT_ROUNDS, INF, frozenset(usable), binaries, [], False, unreliable)
        return run_cut_rounds(problem, request, self._subsolvers).cuts


def _symmetry_rows(problem: Problem, usable: set[int]) -> list[Row]:
    """Rows that keep one of each set of equivalent solutions, among those with usable variables only."""
    refs = [ref for row in problem.rows for ref in row.nonlinear()]
    nonlinear = problem.graph.variables([*refs, *problem.objective.nonlinear_terms()])
    compared = np.union1d(np.flatnonzero(problem.integer), nonlinear).astype(np.int64)
    return [row for row in break_symmetry(problem, problem.box(), compared).rows if usable.issuperset(row.terms)]
