"""Rounds of strengthened cuts at the optimum of a continuous relaxation, for ``minlpext.strengthen_cuts``.

Take a valid cut α·x <= β and a selection y, and let bᵢ bound α·x where yᵢ = 1. Multi tightening gives α·x <= Σ bᵢyᵢ,
and single tightening α·x <= max bᵢ (Kronqvist and Misener, "A disjunctive cut strengthening technique for convex
MINLP").

Each round solves the continuous relaxation with the cuts so far, and separates its optimum. Closed forms and hull cuts
come first. Subproblems are solved in the first round, and later only if there is no such cut. A cut is kept only if it
has no auxiliary variable, so that it can be written into the user's model.
"""

import math
from collections.abc import Container, Iterator
from contextlib import closing
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np

from pyomo_minlpext import tolerances as tol
from pyomo_minlpext.core.compiled import Flags, Floats
from pyomo_minlpext.core.control.budget import Status, Stop
from pyomo_minlpext.core.control.effort import EffortBudget
from pyomo_minlpext.core.problem.disjunctions import NONE
from pyomo_minlpext.core.problem.graph import Form
from pyomo_minlpext.core.problem.points import PointExtension
from pyomo_minlpext.core.problem.problem import ALWAYS, Problem, Row
from pyomo_minlpext.core.problem.tape import Matrix, floats, ints
from pyomo_minlpext.engines.subsolvers import Subsolvers
from pyomo_minlpext.presolve.costs import costs_near_selections
from pyomo_minlpext.presolve.presolver import Unproved
from pyomo_minlpext.presolve.scaling import scale_problem
from pyomo_minlpext.presolve.selections import selections_by_binary
from pyomo_minlpext.relaxation.cuts.buffer import HULL, MT, PERSPECTIVE, ST, Cuts
from pyomo_minlpext.relaxation.node.lp import LpStatus
from pyomo_minlpext.relaxation.node.unbounded import solve_despite_rays
from pyomo_minlpext.relaxation.subproblems.disjunct_bounds import SubproblemMethod
from pyomo_minlpext.relaxation.subproblems.strengthening import Strengthener
from pyomo_minlpext.search.assembly.build import relax
from pyomo_minlpext.search.assembly.parts import Parts
from pyomo_minlpext.search.parallel.strengthening import build_strengthener
from pyomo_minlpext.search.phases.planner import is_worth_its_size
from pyomo_minlpext.tools.reformulation.bounds import feasible_set
from pyomo_minlpext.tools.reformulation.box_cuts import box_cuts
from pyomo_minlpext.tools.reformulation.disjunctions import WIDE

#: The LPs for finding impossible alternatives: at first, and after each selection in which one is found.
_SCREENING_LPS = 40
_LPS_PER_FIND = 300
#: The most LPs for the subproblems of one round.
_ROUND_LPS = 400
#: The most candidates in a row that give no cut. After one that does, twice as many may follow.
_MAX_MISSES = 8
#: Subproblems are given up after this many rounds of them that did not move the bound.
_IDLE_ROUNDS = 2
#: All cuts are given up after this many. More would cost SCIP and Gurobi more than they give MindtPy and SHOT.
_STALLED_ROUNDS = 5
#: A cut has at most so many continuous variables, whose coefficients differ by at most this factor.
_MAX_CONTINUOUS = 20
_MAX_RATIO = 1e4

#: A valid inequality to strengthen: its terms, its right-hand side, the selection to use if any, and its source.
_Candidate = tuple[Form, float, int | None, object]


class CutRoundRequest(NamedTuple):
    """What the transformation asks for."""

    #: The most rounds of new cuts.
    rounds: float
    #: The cuts need to hold only for points whose objective is at most this.
    cutoff: float
    #: The variables that may appear in a cut.
    columns: frozenset[int]
    #: Only the disjunctions with one of these binaries are used.
    binaries: frozenset[int]
    #: The user's own cuts, which are to be strengthened.
    given: list[Row]
    #: Whether the cuts of ``box_cuts`` are added too, with multi tightening and unless there are no rounds.
    with_boxes: bool = True
    #: The ids of the sources whose rows may change. They shape the points to separate, and no cut rests on them.
    unreliable: Container[int] = ()


class StrengthenedCut(NamedTuple):
    """One of the user's cuts after strengthening. It is unchanged if no selection suits it."""

    row: Row
    #: The bound on the cut's terms under each binary of its selection, and under NONE if all of them may be zero.
    disjunct_bounds: dict[int, float]
    #: Whether the subproblems proved that the problem implies the cut as it was given.
    implied: bool


@dataclass
class CutRoundResult:
    """The cuts found so far, and the relaxation's bound before and after them. Valid after an interruption too."""

    #: The new cuts that are kept.
    cuts: list[Row] = field(default_factory=list)
    #: The user's cuts, in the order of the request.
    given: list[StrengthenedCut] = field(default_factory=list)
    #: The binaries that are proved to be zero.
    impossible: list[int] = field(default_factory=list)
    #: The terms that were not proved convex, and were replaced by their bounds.
    relaxed: list[Unproved] = field(default_factory=list)
    #: The bound of the continuous relaxation at first and after each addition of cuts. Nonconvex terms
    #: count by their envelopes.
    bounds: list[float] = field(default_factory=list)
    #: The number of rounds that found a cut.
    rounds: int = 0
    #: Why the work ended early, if it did.
    stopped: Status | None = None


def run_cut_rounds(problem: Problem, request: CutRoundRequest, subsolvers: Subsolvers) -> CutRoundResult:
    """Strengthen the request's cuts and run its rounds of new ones.

    The work is done on the scaled problem, and the result is in the problem's own units.
    """
    units = scale_problem(problem, split_rows=False)
    given = [units.scaled_row(row) for row in request.given]
    factors = [2.0 ** -math.frexp(max(map(abs, row.terms.values())))[1] for row in given]
    given = [row.scaled(factor) for row, factor in zip(given, factors)]
    request = request._replace(given=given, cutoff=request.cutoff * units.objective_factor)
    result = CutRoundResult()
    try:
        with closing(_Rounds(units.scaled, request, subsolvers, result)) as rounds:
            rounds.run()
    except Stop as stop:
        result.stopped = stop.status
    if result.stopped == Status.INFEASIBLE:
        result = replace(result, cuts=[], given=[], impossible=[])
    result.cuts = list(map(units.original_row, result.cuts))
    result.bounds = [bound / units.objective_factor for bound in result.bounds]
    for k, ((row, sides, implied), scaled, factor) in enumerate(zip(result.given, given, factors)):
        sides = {y: units.original_row(Row(scaled.terms, hi=side).scaled(1 / factor)).hi for y, side in sides.items()}
        result.given[k] = StrengthenedCut(units.original_row(row.scaled(1 / factor)), sides, implied)
    return result


class _Rounds:
    """The loop of rounds, which works on two relaxations and writes into ``result``.

    The cuts come from ``_discrete``, which knows the integers and their selections. The points to separate come from
    the continuous relaxation, which does not.
    """

    def __init__(
        self, problem: Problem, request: CutRoundRequest, subsolvers: Subsolvers, result: CutRoundResult
    ) -> None:
        self._problem = problem
        self._request = request
        self._subsolvers = subsolvers
        self._result = result
        reliable = problem.with_rows([row for row in problem.rows if id(row.source) not in request.unreliable])
        feasible = feasible_set(reliable, request.cutoff)
        # Any rule but "auto" also separates the unlifted rows, which are in the problem's own variables.
        self._discrete, result.relaxed = relax(feasible, subsolvers, {"separation": "gauge"}, merge_rows=True)
        formulation = self._discrete.formulation
        settings = subsolvers.settings
        self._single = settings.cut_strengthening == "st"
        self._strengthener = build_strengthener(self._discrete, subsolvers, SubproblemMethod.CUTTING_PLANES)
        self._by_one_lp = build_strengthener(self._discrete, subsolvers, SubproblemMethod.ONE_LP)
        self._extend = PointExtension(formulation.lifted, problem.size)
        self._selections_of = selections_by_binary(formulation.selections)
        self._usable = {s for s in range(len(formulation.selections)) if self._is_usable(s)}
        #: Those that subproblems are solved for. Each alternative takes an LP as large as the problem.
        self._narrow = {s for s in self._usable if len(formulation.selections[s].binaries) <= WIDE}
        if not self._single:
            self._discrete.hulls.enable(ints(filter(self._is_usable, range(len(formulation.lifted.disjunctions)))))
            self._discrete.hulls.confine_to(request.columns)
        self._found: list[Row] = []
        self._idle_rounds = 0
        #: The latest optimum of the continuous relaxation, and how many of the cuts found were in its LP by then.
        self._point: Floats | None = None
        self._cuts_in_lp = 0
        #: The cuts that are kept whatever they gain, and how many of the result's bounds precede all other cuts.
        self._box_cuts: list[Row] = []
        self._bounds_without_found = 0

    def _is_usable(self, disjunction: int) -> bool:
        """Whether all the disjunction's binaries may appear in cuts, and one of them was requested."""
        binaries = set(self._discrete.formulation.disjunctions.binaries(disjunction).tolist()) - {NONE}
        return binaries <= self._request.columns and not binaries.isdisjoint(self._request.binaries)

    def run(self) -> None:
        """Strengthen the given cuts, find the impossible alternatives, and add cuts until none or no round is left."""
        result = self._result
        self._tighten_given()
        self._find_impossible()
        no_strengthening = {"cut_strengthening": "none"}
        continuous, _ = relax(self._problem.continuous(), self._subsolvers, no_strengthening, relax_unproved=False)
        stall = tol.COMPARISON_STALL if continuous.formulation.nonconvex else 0.0
        pending = [tightened.row for tightened in result.given] + [Row({j: 1.0}, hi=0.0) for j in self._impossible()]
        self._box_cuts = self._new_box_cuts()
        pending += self._box_cuts
        best = -math.inf
        last_gain = 0
        while True:
            cut_off_rays(continuous)
            solution = continuous.relaxation.cut_loop(continuous.domain.box, 200, stall)
            if not solution.is_optimal():
                return
            if solution.bound > -math.inf:
                result.bounds.append(solution.bound)
            if not self._found:
                self._bounds_without_found = len(result.bounds)
            self._point = solution.x[: self._problem.size]
            self._cuts_in_lp = len(self._found)
            if solution.bound > best + tol.STALL * abs(solution.bound) + tol.TIE:
                best = solution.bound
                last_gain = result.rounds
                self._idle_rounds = 0
            if not pending and result.rounds < min(self._request.rounds, last_gain + _STALLED_ROUNDS):
                pending = self._separate(self._extend(self._point))
                self._found += pending
                result.rounds += 1 if pending else 0
            if not pending:
                return
            continuous.relaxation.lp.add_checked(Matrix.of(pending))
            continuous.relaxation.lp.pool.pin(len(pending))
            pending = []

    def _separate(self, x: Floats) -> list[Row]:
        """Return the cuts of one round. After the first, subproblems are solved only if nothing else finds a cut."""
        cuts = [*self._in_closed_form(x), *self._from_hulls(x)]
        if not self._result.rounds:
            cuts += self._by_subproblems(self._by_one_lp, self._cost_candidates(), x)
        if not cuts and self._idle_rounds < _IDLE_ROUNDS:
            self._idle_rounds += 1
            cuts += self._by_subproblems(self._strengthener, self._binding_candidates(x), x)
            if self._result.rounds:
                cuts += self._by_subproblems(self._by_one_lp, self._cost_candidates(), x)
        return cuts

    def close(self) -> None:
        """Write the cuts and the impossible binaries into the result.

        Of the cuts that were in the last LP, only those that bind at its optimum are kept, since its bound rests on
        them alone. Cuts that were found later are all kept. None is kept if together they hardly move the bound.
        The box cuts are exempt from both rules.
        """
        result = self._result
        x = self._point
        result.impossible = self._impossible()
        for k, row in enumerate(self._found):
            activity = math.inf if x is None or k >= self._cuts_in_lp else sum(a * x[j] for j, a in row.terms.items())
            if activity >= row.hi - 10 * tol.EFFICACY_OF_COSTLY_CUTS:
                result.cuts.append(row)
        growth = len(result.cuts) / (self._problem.size + len(self._problem.rows))
        earlier = result.bounds[: self._bounds_without_found]
        if result.cuts and earlier:
            before, after = earlier[0], max(result.bounds)
            if not is_worth_its_size(after - before, growth, max(abs(before), abs(after), tol.SMALL_SCALE)):
                result.cuts = []
                result.bounds = earlier
        result.cuts[:0] = self._box_cuts

    def _new_box_cuts(self) -> list[Row]:
        """The box cuts, if they are asked for, but for those whose variables some row has already."""
        if not self._request.with_boxes or not self._request.rounds or self._single:
            return []
        # A row with a huge M was read in the complement of its binary, which is defined by that binary.
        read_for = {j: min(form.terms) for j, form in self._problem.definitions.items() if len(form.terms) == 1}
        known = {frozenset(read_for.get(j, j) for j in row.terms) for row in self._problem.rows if row.is_linear()}
        found = box_cuts(self._discrete.formulation, self._discrete.domain.box, self._usable)
        return [row for row in found if self._suits_model(row.terms) and frozenset(row.terms) not in known]

    def _impossible(self) -> list[int]:
        """The binaries that are fixed to zero by now, among the requested ones and those of usable selections."""
        problem = self._problem
        ub = self._discrete.domain.box.ub
        binaries = {j for s in self._usable for j in self._discrete.formulation.selections[s].binaries}
        return sorted(j for j in binaries | self._request.binaries if problem.is_binary(j) and ub[j] == 0)

    def _find_impossible(self) -> None:
        """Fix the binaries of impossible alternatives to zero, by subproblems without an objective.

        Raises ``Stop`` if a selection has no alternative left.
        """
        budget = self._subsolvers.budget
        patience = EffortBudget(_SCREENING_LPS, _LPS_PER_FIND)
        for s in patience.over(sorted(self._narrow)):
            first_lp = budget.lp_solves
            bounds = self._strengthener.disjunct_bounds(Form(), 0.0, s, self._discrete.domain.box.nearest_to_zero())
            if bounds.max() == -math.inf:
                raise Stop(Status.INFEASIBLE)
            patience.charge(budget.lp_solves - first_lp)
            patience.reward(bool(bounds.min() == -math.inf))

    def _tighten_given(self) -> None:
        """Strengthen each of the user's cuts by NLP subproblems, over the selection that the paper's Rule 1 picks."""
        if not self._request.given:
            return
        strengthener = build_strengthener(self._discrete, self._subsolvers, SubproblemMethod.NLP)
        for row in self._request.given:
            start = self._discrete.domain.box.nearest_to_zero()
            s = strengthener.connections.best(list(row.terms), self._usable)
            if s is None:
                self._result.given.append(StrengthenedCut(row, {}, False))
                continue
            maxima = strengthener.disjunct_bounds(Form(row.terms), math.inf, s, start)
            if maxima.max() == -math.inf:
                raise Stop(Status.INFEASIBLE)
            binaries = self._discrete.formulation.disjunctions.binaries(s).tolist()
            sides = dict(zip(binaries, np.minimum(maxima, row.hi).tolist()))
            implied = bool(maxima.max() <= row.hi + tol.ENGINE_AGREEMENT * max(1.0, abs(row.hi)))
            self._result.given.append(StrengthenedCut(_tightened_row(row, sides, self._single), sides, implied))

    def _in_closed_form(self, x: Floats) -> Iterator[Row]:
        """The hull, strengthened and perspective cuts that separate ``x`` and need no subproblem."""
        convex = self._discrete.convex
        selections = self._discrete.formulation.selections
        if (cuts := convex.separate(x, tol.EFFICACY_AT_ROOT)) is None:
            return
        for k, (origin, source) in enumerate(zip(cuts.origin.tolist(), cuts.source.tolist())):
            if origin == HULL and self._is_usable(source):
                yield from self._as_model_row(cuts, k, selections[source].source if source < len(selections) else None)
            elif origin in (ST, MT, PERSPECTIVE):
                row = convex.rows[source]
                has_perspective = not self._single and row.on_literal >> 1 in self._request.binaries
                if has_perspective if origin == PERSPECTIVE else row.selection in self._usable:
                    yield from self._as_model_row(cuts, k, row.row.source)

    def _from_hulls(self, x: Floats) -> Iterator[Row]:
        """The deepest cuts from the hulls of the disjunctions' own rows."""
        disjunctions = self._discrete.formulation.lifted.disjunctions
        if cuts := self._discrete.hulls.separate(x, tol.EFFICACY_OF_COSTLY_CUTS):
            for k, c in enumerate(cuts.source.tolist()):
                yield from self._as_model_row(cuts, k, disjunctions[c].source)

    def _by_subproblems(self, strengthener: Strengthener, candidates: Iterator[_Candidate], x: Floats) -> Iterator[Row]:
        """Strengthen the candidates within one round's budget, and yield the cuts that separate ``x``."""
        last_lp = self._subsolvers.budget.lp_solves + _ROUND_LPS
        misses = 0
        for direction, rhs, s, source in candidates:
            if self._subsolvers.budget.lp_solves >= last_lp or misses >= _MAX_MISSES:
                return
            if s in self._narrow and direction.terms.keys() <= self._request.columns:
                cuts = strengthener.strengthen(direction, rhs, s, x, tol.EFFICACY_OF_COSTLY_CUTS)
                misses += 1
                if cuts is not None:
                    misses = -_MAX_MISSES
                    yield from self._as_model_row(cuts, 0, source)

    def _cost_candidates(self) -> Iterator[_Candidate]:
        """For each variable with a cost near a selection, its bound in the direction that the objective favours."""
        discrete = self._discrete
        formulation = self._discrete.formulation
        cost = np.zeros(formulation.lifted.size)
        linear = self._problem.objective.linear_part().terms
        cost[list(linear)] = list(linear.values())
        for s, j in costs_near_selections(formulation, cost):
            sign, rhs = (-1.0, -discrete.domain.box.lb[j]) if cost[j] > 0 else (1.0, discrete.domain.box.ub[j])
            yield Form({j: sign}), float(rhs), s, formulation.selections[s].source

    def _binding_candidates(self, x: Floats) -> Iterator[_Candidate]:
        """The tangents and the linear big-M rows that bind at ``x``."""
        discrete = self._discrete
        connections = self._strengthener.connections
        if tangents := discrete.convex.tangents_at(x):
            for k, source in enumerate(tangents.source.tolist()):
                direction = tangents.rows.form(k)
                row = discrete.convex.rows[source].row
                selection = connections.best(self._problem.graph.variables(row.terms), self._usable)
                yield direction, float(tangents.rows.hi[k]), selection, row.source
        for row in self._problem.rows:
            indicators = [j for j in row.terms if j in self._selections_of]
            is_big_m = row.is_linear() and row.indicator == ALWAYS and len(indicators) == 1 < len(row.terms)
            if is_big_m and id(row.source) not in self._request.unreliable:
                for inequality in row.as_inequalities():
                    activity = inequality.const + floats(inequality.terms.values()) @ x[list(inequality.terms)]
                    if activity > -tol.EFFICACY_OF_COSTLY_CUTS:
                        selection = connections.best(indicators, self._usable)
                        yield Form(inequality.terms), -inequality.const, selection, row.source

    def _as_model_row(self, cuts: Cuts, k: int, source: object) -> Iterator[Row]:
        """Yield cut k as a row, if it may go into the user's model."""
        terms = cuts.rows.form(k).terms
        if self._suits_model(terms):
            yield Row(terms, hi=float(cuts.rows.hi[k]), source=source)

    def _suits_model(self, terms: dict[int, float]) -> bool:
        """Whether a cut is sparse and well scaled, and has only variables that may appear in one."""
        return is_well_behaved(terms, self._discrete.formulation.integer) and terms.keys() <= self._request.columns


def cut_off_rays(parts: Parts) -> None:
    """Solve the LP of a relaxation, and if it is unbounded, add cuts against its rays."""
    if parts.relaxation.solve(parts.domain.box).status == LpStatus.UNBOUNDED:
        solve_despite_rays(parts.formulation, parts.relaxation, parts.control, parts.domain.box)


def is_well_behaved(terms: dict[int, float], integer: Flags) -> bool:
    """Whether a cut has terms, and is sparse and well scaled enough for any solver."""
    sizes = [abs(coef) for j, coef in terms.items() if not integer[j]] or [1.0]
    return bool(terms) and len(sizes) <= _MAX_CONTINUOUS and max(sizes) <= _MAX_RATIO * min(sizes)


def _tightened_row(row: Row, disjunct_bounds: dict[int, float], single: bool) -> Row:
    """The row with the right-hand side max bᵢ if ``single``, else Σ bᵢyᵢ. Impossible alternatives are left out."""
    possible = {y: bound for y, bound in disjunct_bounds.items() if bound > -math.inf}
    if single:
        return Row(row.terms, hi=max(possible.values()), source=row.source)
    bound_if_none = possible.pop(NONE, 0.0)
    form = Form(dict(row.terms)).add(Form({y: bound - bound_if_none for y, bound in possible.items()}), -1.0)
    return Row(form.terms, hi=bound_if_none, source=row.source)
