"""Rounds of strengthened cuts at the optimum of a continuous relaxation, in the problem's own variables."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, field
from itertools import chain
from typing import NamedTuple

import numpy as np

from pyomo_minlpext import tolerances as tol
from pyomo_minlpext.assembly.build import relax
from pyomo_minlpext.assembly.parts import Parts
from pyomo_minlpext.compiled import Floats
from pyomo_minlpext.control.budget import Status, Stop
from pyomo_minlpext.cuts.buffer import HULL, MT, PERSPECTIVE, ST, Cuts
from pyomo_minlpext.distributed.strengthening import build_strengthener
from pyomo_minlpext.engines.subsolvers import Subsolvers
from pyomo_minlpext.presolve.costs import costs_near_selections
from pyomo_minlpext.presolve.presolver import Unproved
from pyomo_minlpext.presolve.scaling import scale_problem
from pyomo_minlpext.presolve.selections import selections_by_binary
from pyomo_minlpext.problem.disjunctions import NONE
from pyomo_minlpext.problem.graph import Form
from pyomo_minlpext.problem.points import PointExtension
from pyomo_minlpext.problem.problem import ALWAYS, Problem, Row
from pyomo_minlpext.problem.tape import Matrix, floats
from pyomo_minlpext.relaxation.lp import LpSolution, LpStatus
from pyomo_minlpext.relaxation.unbounded import solve_despite_rays
from pyomo_minlpext.subproblems.disjunct_bounds import SubproblemMethod

#: LPs for finding impossible alternatives, and for the subproblems of one round.
_SCREENING_LPS, _ROUND_LPS = 1000, 400
#: Subproblems are given up after this many rounds of them that did not move the bound.
_IDLE_ROUNDS = 2

#: A valid inequality as its terms and its side, the selection to strengthen it over, and its source.
_Candidate = tuple[Form, float, int | None, object]


class Request(NamedTuple):
    """``columns`` may appear in cuts, and only the choices of ``binaries`` are used."""

    rounds: float
    cutoff: float
    columns: frozenset[int]
    binaries: frozenset[int]
    given: list[Row]


class Tightened(NamedTuple):
    """A given cut, and the bound on its terms under each binary of its selection, or under NONE of them."""

    row: Row
    disjunct_bounds: dict[int, float]
    implied: bool


@dataclass
class CutRoundResult:
    """It is valid whenever the work stops. The bounds are those of the continuous relaxation."""

    cuts: list[Row] = field(default_factory=list)
    given: list[Tightened] = field(default_factory=list)
    impossible: list[int] = field(default_factory=list)
    relaxed: list[Unproved] = field(default_factory=list)
    bounds: list[float] = field(default_factory=list)
    generated: int = 0
    rounds: int = 0
    stopped: Status | None = None


def run_cut_rounds(problem: Problem, request: Request, subsolvers: Subsolvers) -> CutRoundResult:
    """The cuts are found on the scaled problem, and given in the problem's own units."""
    units = scale_problem(problem, split_rows=False)
    given = [units.scaled_row(row) for row in request.given]
    factors = [2.0 ** -math.frexp(max(map(abs, row.terms.values())))[1] for row in given]
    given = [row.scaled(factor) for row, factor in zip(given, factors)]
    result = _run_scaled(
        units.scaled, request._replace(given=given, cutoff=request.cutoff * units.objective_factor), subsolvers
    )
    result.cuts = list(map(units.original_row, result.cuts))
    result.bounds = [bound / units.objective_factor for bound in result.bounds]
    for k, (tightened, own, factor) in enumerate(zip(result.given, given, factors)):
        disjunct_bounds = {
            y: units.original_row(Row(own.terms, hi=b).scaled(1 / factor)).hi
            for y, b in tightened.disjunct_bounds.items()
        }
        result.given[k] = Tightened(
            units.original_row(tightened.row.scaled(1 / factor)), disjunct_bounds, tightened.implied
        )
    return result


def _run_scaled(problem: Problem, request: Request, subsolvers: Subsolvers) -> CutRoundResult:
    result = CutRoundResult()
    try:
        rounds = _Rounds(problem, request, subsolvers, result)
        try:
            rounds.run()
        finally:
            rounds.collect()
    except Stop as stop:
        result.stopped = stop.status
    if result.stopped == Status.INFEASIBLE:
        result.cuts, result.given, result.impossible = [], [], []
    return result


class _Rounds:
    """Cuts come from ``strong``, which knows the integers. Points come from ``plain``, which does not."""

    def __init__(self, problem: Problem, request: Request, subsolvers: Subsolvers, result: CutRoundResult) -> None:
        self._problem, self._request, self._subsolvers, self._result = problem, request, subsolvers, result
        feasible = problem.without_objective()
        if request.cutoff < math.inf:
            feasible.rows.append(Row.of(problem.objective, -math.inf, request.cutoff, ALWAYS, problem.objective_source))
        # Any rule but "auto" also separates the unlifted rows, which are in the problem's own variables.
        self._strong, result.relaxed = relax(feasible, subsolvers, separation="gauge")
        formulation, settings = self._strong.formulation, subsolvers.settings
        self._single = settings.cut_strengthening == "st"
        self._strengthener = build_strengthener(self._strong, subsolvers, SubproblemMethod.CUTTING_PLANES)
        self._extend = PointExtension(formulation.lifted, problem.size)
        self._owners = selections_by_binary(formulation.selections)
        self._usable = {s for s in range(len(formulation.selections)) if self._is_usable(s)}
        self._found: list[Row] = []
        self._point: Floats | None = None
        self._settled = 0

    def _is_usable(self, choice: int) -> bool:
        binaries = set(self._strong.formulation.disjunctions.binaries(choice).tolist()) - {NONE}
        return binaries <= self._request.columns and not binaries.isdisjoint(self._request.binaries)

    def run(self) -> None:
        result = self._result
        self._tighten_given()
        self._screen()
        plain, relaxed = relax(self._problem.continuous(), self._subsolvers, cut_strengthening="none")
        exact = not any(error.component is self._problem.objective_source for error in relaxed)
        pending = [tightened.row for tightened in result.given] + [Row({j: 1.0}, hi=0.0) for j in self._impossible()]
        best, idle = -math.inf, 0
        while True:
            solution = self._optimum(plain)
            if not solution.is_optimal():
                return
            result.bounds += [solution.bound] * exact
            self._point, self._settled = solution.x[: self._problem.size], len(self._found)
            if solution.bound > best + tol.STALL * abs(solution.bound) + tol.TIE:
                best, idle = solution.bound, 0
            if not pending and result.rounds < self._request.rounds:
                x = self._extend(self._point)
                pending = list(self._in_closed_form(x))
                if not result.rounds:
                    pending += self._by_subproblems(self._costs(), x)
                if not pending and idle < _IDLE_ROUNDS:
                    pending, idle = list(self._by_subproblems(chain(self._binding(x), self._costs()), x)), idle + 1
                self._found += pending
                result.rounds += bool(pending)
            if not pending:
                return
            plain.relaxation.lp.add_checked(Matrix.of(pending))
            plain.relaxation.lp.pool.pin(len(pending))
            pending = []

    def collect(self) -> None:
        """Keep the cuts that bind at the last optimum, since its bound rests on those alone."""
        result, x = self._result, self._point
        result.impossible, result.generated = self._impossible(), len(self._found)
        for k, row in enumerate(self._found):
            level = math.inf if x is None or k >= self._settled else sum(a * x[j] for j, a in row.terms.items())
            if level >= row.hi - 10 * tol.EFFICACY_OF_DEAR_CUTS:
                result.cuts.append(row)

    def _optimum(self, plain: Parts) -> LpSolution:
        if plain.relaxation.solve(plain.domain.box).status == LpStatus.UNBOUNDED:
            solve_despite_rays(plain.formulation, plain.relaxation, plain.control, plain.domain.box)
        return plain.relaxation.cut_loop(plain.domain.box, rounds=200, stall=0.0)

    def _impossible(self) -> list[int]:
        problem, ub = self._problem, self._strong.domain.box.ub
        disjunctions = {j for s in self._usable for j in self._strong.formulation.selections[s].binaries}
        return sorted(j for j in disjunctions | self._request.binaries if problem.is_binary(j) and ub[j] == 0)

    def _screen(self) -> None:
        """A subproblem without an objective finds the alternatives that are impossible."""
        budget = self._subsolvers.budget
        last = budget.lp_solves + _SCREENING_LPS
        for s in sorted(self._usable):
            if (
                budget.lp_solves < last
                and self._strengthener.disjunct_bounds(Form(), 0.0, s, self._start()).max() == -math.inf
            ):
                raise Stop(Status.INFEASIBLE)

    def _start(self) -> Floats:
        return np.clip(0.0, *self._strong.domain.box)

    def _tighten_given(self) -> None:
        if not self._request.given:
            return
        exact = build_strengthener(self._strong, self._subsolvers, SubproblemMethod.NLP)
        for row in self._request.given:
            s = exact.connections.best(list(row.terms), self._usable)
            if s is None:
                self._result.given.append(Tightened(row, {}, False))
                continue
            most = exact.disjunct_bounds(Form(row.terms), math.inf, s, self._start())
            if most.max() == -math.inf:
                raise Stop(Status.INFEASIBLE)
            disjunct_bounds = dict(
                zip(self._strong.formulation.disjunctions.binaries(s).tolist(), np.minimum(most, row.hi).tolist())
            )
            implied = bool(most.max() <= row.hi + tol.ENGINE_AGREEMENT * max(1.0, abs(row.hi)))
            self._result.given.append(
                Tightened(_tightened_row(row, disjunct_bounds, self._single), disjunct_bounds, implied)
            )

    def _in_closed_form(self, x: Floats) -> Iterator[Row]:
        strong = self._strong
        cuts = strong.convex.separate(x, tol.EFFICACY_AT_ROOT)
        for k in range(0 if cuts is None else len(cuts.origin)):
            assert cuts is not None
            origin, source = cuts.origin[k], int(cuts.source[k])
            if origin == HULL and self._is_usable(source):
                selections = strong.formulation.selections
                yield from self._in_own_variables(
                    cuts, k, selections[source].source if source < len(selections) else None
                )
            elif origin in (ST, MT) or (origin == PERSPECTIVE and not self._single):
                convex = strong.convex.rows[source]
                if (
                    convex.on_literal >> 1 in self._request.binaries
                    if origin == PERSPECTIVE
                    else convex.selection in self._usable
                ):
                    yield from self._in_own_variables(cuts, k, convex.row.source)

    def _by_subproblems(self, candidates: Iterator[_Candidate], x: Floats) -> Iterator[Row]:
        last = self._subsolvers.budget.lp_solves + _ROUND_LPS
        for direction, side, s, source in candidates:
            if self._subsolvers.budget.lp_solves >= last:
                return
            if s in self._usable and direction.terms.keys() <= self._request.columns:
                cuts = self._strengthener.strengthen(direction, side, s, x, tol.EFFICACY_OF_DEAR_CUTS)
                yield from () if cuts is None else self._in_own_variables(cuts, 0, source)

    def _costs(self) -> Iterator[_Candidate]:
        strong, formulation = self._strong, self._strong.formulation
        cost = np.zeros(formulation.lifted.size)
        linear = self._problem.objective.linear_part().terms
        cost[list(linear)] = list(linear.values())
        for s, j in costs_near_selections(formulation, cost):
            sign, side = (-1.0, -strong.domain.box.lb[j]) if cost[j] > 0 else (1.0, strong.domain.box.ub[j])
            yield Form({j: sign}), float(side), s, formulation.selections[s].source

    def _binding(self, x: Floats) -> Iterator[_Candidate]:
        """The tangents and the linear big-M rows that bind at the point."""
        strong, rule_one = self._strong, self._strengthener.connections
        if tangents := strong.convex.tangents_at(x):
            for k, source in enumerate(tangents.source.tolist()):
                direction = tangents.rows.form(k)
                row = strong.convex.rows[source].row
                selection = rule_one.best(self._problem.graph.variables(row.terms), self._usable)
                yield direction, float(tangents.rows.hi[k]), selection, row.source
        for row in self._problem.rows:
            indicators = [j for j in row.terms if j in self._owners]
            if row.is_linear() and row.indicator == ALWAYS and len(indicators) == 1 < len(row.terms):
                for side_form in row.as_inequalities():
                    level = side_form.const + floats(side_form.terms.values()) @ x[list(side_form.terms)]
                    if level > -tol.EFFICACY_OF_DEAR_CUTS:
                        yield (
                            Form(side_form.terms),
                            -side_form.const,
                            rule_one.best(indicators, self._usable),
                            row.source,
                        )

    def _in_own_variables(self, cuts: Cuts, k: int, source: object) -> Iterator[Row]:
        terms = cuts.rows.form(k).terms
        if terms and terms.keys() <= self._request.columns:
            yield Row(terms, hi=float(cuts.rows.hi[k]), source=source)


def _tightened_row(row: Row, disjunct_bounds: dict[int, float], single: bool) -> Row:
    """The row with the largest side, or with each alternative's own."""
    possible = {y: side for y, side in disjunct_bounds.items() if side > -math.inf}
    if single:
        return Row(row.terms, hi=max(possible.values()), source=row.source)
    rest = possible.pop(NONE, 0.0)
    form = Form(dict(row.terms)).add(Form({y: side - rest for y, side in possible.items()}), -1.0)
    return Row(form.terms, hi=rest, source=row.source)
