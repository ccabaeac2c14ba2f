"""Undercover (Berthold and Gleixner): fix as few variables as leave a MILP, and solve that."""

import math
from functools import cached_property

import numpy as np

from pyomo_minlpext import tolerances as tol
from pyomo_minlpext.compiled import Floats
from pyomo_minlpext.control.control import Control
from pyomo_minlpext.engines.protocols import EngineStatus, LinearEngines, Milp
from pyomo_minlpext.heuristics.fixed_nlp import FixedNlp
from pyomo_minlpext.heuristics.heuristic import HeuristicInput
from pyomo_minlpext.heuristics.milp_relaxation import heuristic_seconds
from pyomo_minlpext.presolve.formulation import Formulation
from pyomo_minlpext.problem.graph import Form
from pyomo_minlpext.problem.operators import MUL, SUM
from pyomo_minlpext.problem.problem import ALWAYS, Box, Problem, Row, literal_value
from pyomo_minlpext.problem.ranges import Ranges
from pyomo_minlpext.problem.tape import Matrix, ints
from pyomo_minlpext.problem.time_checks import checking_time_limit

_BACKTRACKS, _NODES = 6, 500
_MAX_EDGES = 20_000


def co_occurrence(problem: Problem) -> tuple[set[int], set[tuple[int, int]]]:
    """The variables with a loop, and the other edges: the pairs that share a second derivative."""
    graph, loops, edges = problem.graph, set[int](), set[tuple[int, int]]()
    terms = [ref for row in problem.rows for ref in row.terms] + list(problem.objective.terms)
    for ref in checking_time_limit(graph.below(terms)):
        op, args, _, _ = graph[ref]
        if op == MUL:
            left, right = (graph.variables([arg]) for arg in args)
            if len(edges) + len(left) * len(right) > _MAX_EDGES:
                loops.update(left if len(left) < len(right) else right)
            else:
                edges.update((min(i, j), max(i, j)) for i in left for j in right)
        elif op != SUM:
            loops.update(graph.variables(args))
    loops.update(i for i, j in edges if i == j)
    return loops, {(i, j) for i, j in edges if i not in loops and j not in loops}


def minimum_cover(problem: Problem, engines: LinearEngines, seconds: float, seed: int) -> list[int]:
    """A vertex cover of the co-occurrence graph: the least, unless the MILP stops early. Integers are preferred."""
    loops, edges = co_occurrence(problem)
    ends = sorted({j for edge in edges for j in edge})
    if not ends:
        return sorted(loops)
    place = {j: k for k, j in enumerate(ends)}
    rows = Matrix.of([Row({place[i]: 1.0, place[j]: 1.0}, lo=1.0) for i, j in sorted(edges)])
    cost = 1.0 - 0.5 / len(ends) * np.array([problem.integer[j] for j in ends])
    box = Box(np.zeros(len(ends)), np.ones(len(ends)))
    points = engines.milp(Milp(cost, 0.0, box, box.ub > 0, rows, 0.0, 0.4, seed), seconds, 50).points
    return sorted(loops.union(j for j in ends if not points or points[0][place[j]] > 0.5))


class Undercover:
    """The heuristic. It remembers the fixings that failed, so that another call tries others."""

    def __init__(
        self, formulation: Formulation, box: Box, nlp: FixedNlp, engines: LinearEngines, seed: int, control: Control
    ) -> None:
        """``box`` is the global one."""
        self._problem, self._fbbt, self._box = formulation.local, formulation.fbbt, box
        self._nlp, self._engines, self._seed = nlp, engines, seed
        self._budget, self._incumbent = control.budget, control.incumbent
        #: Fixings that led nowhere: the last value of each must not follow the ones before it again.
        self._no_goods: set[tuple[float, ...]] = set()

    @cached_property
    def cover(self) -> list[int]:
        cover = minimum_cover(self._problem, self._engines, heuristic_seconds(self._budget), self._seed)
        return sorted(cover, key=lambda j: not self._problem.integer[j])

    def __call__(self, at: HeuristicInput) -> None:
        """Run with the LP's point as the reference."""
        self.run(at.x)

    def run(self, reference: Floats, attempts: int = 2) -> bool:
        """Fix the cover near the reference point, and say whether that gave a feasible point."""
        budget = self._budget
        budget.events["undercover runs"] += 1
        with budget.timing("undercover"):
            for _ in range(attempts):
                fixed = self._fix(reference)
                if fixed is None:
                    break
                point = self._solve_rest(fixed)
                if point is not None and self._incumbent.try_solution(point, "undercover"):
                    budget.events["undercover points"] += 1
                    self._nlp.solve(point, "undercover")
                    return True
                self._no_goods.add(tuple(fixed.lb[self.cover].tolist()))
        return False

    def _fix(self, reference: Floats) -> Box | None:
        """Fix and propagate. Each value is projected onto what is left of its domain."""
        box, backtracks = self._box.copy(), _BACKTRACKS
        values: list[float] = []
        for j in self.cover:
            self._budget.remaining()
            for value in self._values(j, box, reference[j]):
                trial = box.copy()
                trial.lb[j] = trial.ub[j] = value
                if (*values, value) not in self._no_goods and self._fbbt.run(trial, ints([j])):
                    break
                self._no_goods.add((*values, value))
                if (backtracks := backtracks - 1) < 0:
                    return None
            else:
                self._no_goods.add(tuple(values))
                return None
            box = trial
            values.append(value)
        return box

    def _values(self, j: int, box: Box, wanted: float) -> list[float]:
        lo, hi = box.lb[j], box.ub[j]
        wanted, step = min(max(wanted, lo), hi), max(1.0, abs(wanted))
        low, high = (lo if lo > -math.inf else wanted - step), (hi if hi < math.inf else wanted + step)
        values = [wanted, low, high, 0.5 * (low + wanted), 0.5 * (high + wanted)]
        if self._problem.integer[j]:
            values = [round(wanted), math.floor(wanted), math.ceil(wanted), *map(round, values[1:])]
        return list(dict.fromkeys(map(float, values)))

    def _solve_rest(self, box: Box) -> Floats | None:
        problem, size = self._problem.with_rows([]), self._problem.size
        problem.set_box(Box(box.lb[:size], box.ub[:size]))
        values, ranges = {j: Form(const=problem.lb[j]) for j in self.cover}, Ranges(problem)
        rows = []
        for row in checking_time_limit(self._problem.rows):
            form = problem.graph.substitute(Form(row.terms), values)
            if not form.is_linear():  # undefined at these values, so it has to be switched off
                rows.append(Row.of(literal_value(row.indicator), 0.0, 0.0))
            elif row.indicator == ALWAYS:
                rows += [Row.of(form, row.lo, row.hi)] * bool(form.terms)
            else:
                for side in Row.of(form, row.lo, row.hi).as_inequalities():
                    most = min(ranges.of_form(side)[1], tol.LARGEST_M)  # a guessed M can only lose points
                    rows.append(Row.of(side.add(literal_value(row.indicator ^ 1), -most), -math.inf, 0.0))
        cost = np.zeros(size)
        objective = problem.graph.substitute(problem.objective, values).linear_part()
        cost[list(objective.terms)] = list(objective.terms.values())
        matrix = Matrix.of(rows)
        if max(np.abs(matrix.val).max(initial=0.0), np.abs(cost).max(initial=0.0)) > tol.LARGEST_MILP_COEFFICIENT:
            return None
        milp = Milp(
            cost, objective.const, problem.box(), problem.integer_mask(), matrix, 1e-2, tol.DEFAULT_ABS_GAP, self._seed
        )
        result = self._engines.milp(milp, heuristic_seconds(self._budget), _NODES)
        if not result.points or result.status == EngineStatus.FAILED:
            return None
        return np.concatenate([result.points[0], np.clip(0.0, *box)[size:]])
