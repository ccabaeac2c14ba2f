"""Undercover (Berthold and Gleixner): fix as few variables as will leave a MILP, and solve that MILP.

The co-occurrence graph has an edge {i, j} if the second derivative by xᵢ and xⱼ of some row or of the objective may be
nonzero, and a loop if i = j. Fixing the variables of a vertex cover of this graph makes the problem linear. They are
fixed one by one near a reference point, with propagation and backtracking. An NLP then polishes the MILP's solution.
"""

import math
from functools import cached_property

import numpy as np

from pyomo_minlpext import tolerances as tol
from pyomo_minlpext.core.compiled import Floats
from pyomo_minlpext.core.control import work
from pyomo_minlpext.core.control.control import Control
from pyomo_minlpext.core.problem.graph import Form
from pyomo_minlpext.core.problem.operators import MUL, SUM
from pyomo_minlpext.core.problem.problem import ALWAYS, Box, Problem, Row, literal_value
from pyomo_minlpext.core.problem.ranges import Ranges
from pyomo_minlpext.core.problem.tape import Matrix, ints
from pyomo_minlpext.engines.protocols import EngineStatus, LinearEngines, Milp
from pyomo_minlpext.presolve.formulation import Formulation
from pyomo_minlpext.search.heuristics.fixed_nlp import FixedNlp
from pyomo_minlpext.search.heuristics.heuristic import HeuristicInput
from pyomo_minlpext.search.heuristics.milp_relaxation import heuristic_seconds

#: How many values may fail while the cover is fixed.
_BACKTRACKS = 6
#: The node limit of the MILP that is left, and its relative gap.
_NODES = 500
_GAP = 1e-2
#: The node limit of the MILP that finds the cover, and its absolute gap, which is below one variable.
_COVER_NODES = 50
_COVER_GAP = 0.4
#: A product that would take the graph beyond this many edges gets loops on its factor with fewer variables instead.
_MAX_EDGES = 20_000


def co_occurrence(problem: Problem) -> tuple[set[int], set[tuple[int, int]]]:
    """The co-occurrence graph: the variables that have a loop, and the edges between the other variables."""
    graph, loops, edges = problem.graph, set[int](), set[tuple[int, int]]()
    terms = [ref for row in problem.rows for ref in row.terms] + list(problem.objective.terms)
    for ref in graph.below(terms):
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
    """A vertex cover of the co-occurrence graph, minimum unless its MILP stops early. Integers are preferred."""
    loops, edges = co_occurrence(problem)
    vertices = sorted({j for edge in edges for j in edge})
    if not vertices:
        return sorted(loops)
    position = {j: k for k, j in enumerate(vertices)}
    rows = Matrix.of([Row({position[i]: 1.0, position[j]: 1.0}, lo=1.0) for i, j in sorted(edges)])
    cost = 1.0 - 0.5 / len(vertices) * np.array([problem.integer[j] for j in vertices])
    box = Box(np.zeros(len(vertices)), np.ones(len(vertices)))
    points = engines.milp(Milp(cost, 0.0, box, box.ub > 0, rows, 0.0, _COVER_GAP, seed), seconds, _COVER_NODES).points
    return sorted(loops.union(j for j in vertices if not points or points[0][position[j]] > 0.5))


class Undercover:
    """The Undercover heuristic. It remembers the fixings that failed, so that a later call tries others."""

    def __init__(
        self, formulation: Formulation, box: Box, nlp: FixedNlp, engines: LinearEngines, seed: int, control: Control
    ) -> None:
        """Set up the heuristic. ``box`` is the global box, which is read anew at each call."""
        self._problem, self._fbbt, self._box = formulation.nlp_problem, formulation.fbbt, box
        self._nlp, self._engines, self._seed = nlp, engines, seed
        self._budget, self._incumbent = control.budget, control.incumbent
        self._last_incumbent: Floats | None = None
        #: The fixings that failed, each as the values of the first variables of the cover. None is tried again.
        self._no_goods: set[tuple[float, ...]] = set()

    @cached_property
    def cover(self) -> list[int]:
        """The variables to fix, in the order of fixing: integers first."""
        cover = minimum_cover(self._problem, self._engines, heuristic_seconds(self._budget), self._seed)
        return sorted(cover, key=lambda j: not self._problem.integer[j])

    def __call__(self, at: HeuristicInput) -> None:
        """Run with the LP's point as the reference."""
        self.run(at.x)

    def from_incumbent(self, at: HeuristicInput) -> None:
        """Run with a new incumbent as the reference, which frees all its integers; or else with the LP's point."""
        reference, best = at.x.copy(), self._incumbent.point
        if best is not None and best is not self._last_incumbent:
            reference[: len(best)] = self._last_incumbent = best
        self.run(reference, attempts=1)

    def run(self, reference: Floats, attempts: int = 2) -> bool:
        """Fix the cover near the reference point, and say whether that gave a feasible point."""
        budget = self._budget
        budget.events["undercover runs"] += 1
        with budget.timing("undercover"):
            for _ in range(attempts):
                fixed = self._fix(reference)
                if fixed is None:
                    break
                point = self._solve_sub_milp(fixed)
                if point is not None and self._incumbent.try_solution(point, "undercover"):
                    budget.events["undercover points"] += 1
                    self._nlp.solve(point, "undercover")
                    return True
                self._no_goods.add(tuple(fixed.lb[self.cover].tolist()))
        return False

    def _fix(self, reference: Floats) -> Box | None:
        """Fix the cover's variables in turn, propagating after each. Return the box, or None if that fails."""
        box, backtracks = self._box.copy(), _BACKTRACKS
        values: list[float] = []
        for j in self.cover:
            self._budget.remaining()
            for value in self._candidate_values(j, box, reference[j]):
                self._budget.work += work.of_propagation(len(box.lb), self._fbbt.size, 1)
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

    def _candidate_values(self, j: int, box: Box, reference: float) -> list[float]:
        """The values to try for variable j, in order.

        They are the reference value projected onto the variable's current range, the bounds, and the midpoints between
        the two. An infinite bound is replaced by a finite step, and an integer's values are rounded.
        """
        lo, hi = box.lb[j], box.ub[j]
        reference, step = min(max(reference, lo), hi), max(1.0, abs(reference))
        low, high = (lo if lo > -math.inf else reference - step), (hi if hi < math.inf else reference + step)
        values = [reference, low, high, 0.5 * (low + reference), 0.5 * (high + reference)]
        if self._problem.integer[j]:
            values = [round(reference), math.floor(reference), math.ceil(reference), *map(round, values[1:])]
        return list(dict.fromkeys(map(float, values)))

    def _solve_sub_milp(self, box: Box) -> Floats | None:
        """Solve the MILP that is left in a box which fixes the cover. Return its best point, or None."""
        problem, size = self._problem.with_rows([]), self._problem.size
        problem.set_box(Box(box.lb[:size], box.ub[:size]))
        values, ranges = {j: Form(const=problem.lb[j]) for j in self.cover}, Ranges(problem)
        rows = []
        for row in self._problem.rows:
            form = problem.graph.substitute(Form(row.terms), values)
            if not form.is_linear():  # undefined at these values, so its indicator has to be off
                rows.append(Row.of(literal_value(row.indicator), 0.0, 0.0))
            elif row.indicator == ALWAYS:
                rows += [Row.of(form, row.lo, row.hi)] * bool(form.terms)
            else:
                for inequality in Row.of(form, row.lo, row.hi).as_inequalities():
                    big_m = min(ranges.of_form(inequality)[1], tol.LARGEST_M)  # a guessed M can only lose points
                    rows.append(Row.of(inequality.add(literal_value(row.indicator ^ 1), -big_m), -math.inf, 0.0))
        cost = np.zeros(size)
        objective = problem.graph.substitute(problem.objective, values).linear_part()
        cost[list(objective.terms)] = list(objective.terms.values())
        matrix = Matrix.of(rows)
        if max(np.abs(matrix.val).max(initial=0.0), np.abs(cost).max(initial=0.0)) > tol.LARGEST_MILP_COEFFICIENT:
            return None
        milp = Milp(
            cost, objective.const, problem.box(), problem.integer_mask(), matrix, _GAP, tol.DEFAULT_ABS_GAP, self._seed
        )
        result = self._engines.milp(milp, heuristic_seconds(self._budget), _NODES)
        if not result.points or result.status == EngineStatus.FAILED:
            return None
        return np.concatenate([result.points[0], np.clip(0.0, *box)[size:]])
