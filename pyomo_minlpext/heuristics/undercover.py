"""Undercover (Berthold and Gleixner): fix as few variables as leave a MILP, and solve that."""

import math
from functools import cached_property

import numpy as np

from pyomo_minlpext.compiled import Floats
from pyomo_minlpext.engines.protocols import Ending, LinearEngines, Milp
from pyomo_minlpext.heuristics.fixed_nlp import FixedNlp
from pyomo_minlpext.heuristics.multistart import heuristic_seconds
from pyomo_minlpext.problem.graph import Form
from pyomo_minlpext.problem.operators import MUL, SUM
from pyomo_minlpext.problem.pacing import paced
from pyomo_minlpext.problem.problem import ALWAYS, Box, Problem, Row, truth
from pyomo_minlpext.problem.ranges import Ranges
from pyomo_minlpext.problem.tape import Matrix, ints
from pyomo_minlpext.relaxation.outer import OuterApproximation

_BACKTRACKS, _NODES = 6, 500
_MOST_EDGES = 20_000


def co_occurrence(problem: Problem) -> tuple[set[int], set[tuple[int, int]]]:
    """The variables with a loop, and the other edges: the pairs that share a second derivative."""
    graph, loops, edges = problem.graph, set[int](), set[tuple[int, int]]()
    terms = [ref for row in problem.rows for ref in row.terms] + list(problem.objective.terms)
    for ref in paced(graph.below(terms)):
        op, args, _, _ = graph[ref]
        if op == MUL:
            left, right = (graph.variables([arg]) for arg in args)
            if len(edges) + len(left) * len(right) > _MOST_EDGES:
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
    def __init__(self, outer: OuterApproximation, nlp: FixedNlp, engines: LinearEngines, seed: int) -> None:
        self._outer, self._nlp, self._engines, self._seed = outer, nlp, engines, seed
        self._problem = outer.formulation.local
        #: Fixings that led nowhere: the last value of each must not follow the ones before it again.
        self._no_goods: set[tuple[float, ...]] = set()

    @cached_property
    def cover(self) -> list[int]:
        cover = minimum_cover(self._problem, self._engines, heuristic_seconds(self._outer), self._seed)
        return sorted(cover, key=lambda j: not self._problem.integer[j])

    def run(self, reference: Floats, attempts: int = 2) -> bool:
        """Fix the cover near the reference point, and say whether that gave a feasible point."""
        budget = self._outer.control.budget
        budget.events["undercover runs"] += 1
        with budget.timing("undercover"):
            for _ in range(attempts):
                fixed = self._fix(reference)
                if fixed is None:
                    break
                point = self._solve_rest(fixed)
                if point is not None and self._outer.control.incumbent.offer(point, "undercover"):
                    budget.events["undercover points"] += 1
                    self._nlp.solve(point, "undercover")
                    return True
                self._no_goods.add(tuple(fixed.lb[self.cover].tolist()))
        return False

    def _fix(self, reference: Floats) -> Box | None:
        """Fix and propagate. Each value is projected onto what is left of its domain."""
        outer, box, backtracks = self._outer, self._outer.box.copy(), _BACKTRACKS
        values: list[float] = []
        for j in self.cover:
            outer.control.budget.remaining()
            for value in self._values(j, box, reference[j]):
                trial = box.copy()
                trial.lb[j] = trial.ub[j] = value
                if (*values, value) not in self._no_goods and outer.formulation.propagator.run(trial, ints([j])):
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
        for row in paced(self._problem.rows):
            form = problem.graph.substitute(Form(row.terms), values)
            if not form.is_linear():  # undefined at these values, so it has to be switched off
                rows.append(Row.of(truth(row.switch), 0.0, 0.0))
            elif row.switch == ALWAYS:
                rows += [Row.of(form, row.lo, row.hi)] * bool(form.terms)
            else:
                for side in Row.of(form, row.lo, row.hi).sides():
                    most = min(ranges.of_form(side)[1], 1e6)  # a guessed M can only lose points
                    rows.append(Row.of(side.add(truth(row.switch ^ 1), -most), -math.inf, 0.0))
        cost = np.zeros(size)
        objective = problem.graph.substitute(problem.objective, values).linear_part()
        cost[list(objective.terms)] = list(objective.terms.values())
        matrix = Matrix.of(rows)
        if max(np.abs(matrix.val).max(initial=0.0), np.abs(cost).max(initial=0.0)) > 1e14:
            return None
        milp = Milp(cost, objective.const, problem.box(), problem.integer_mask(), matrix, 1e-2, 1e-6, self._seed)
        result = self._engines.milp(milp, heuristic_seconds(self._outer), _NODES)
        if not result.points or result.ending == Ending.FAILED:
            return None
        return np.concatenate([result.points[0], np.clip(0.0, *box)[size:]])
