"""The LP relaxation: an engine, its rows, and answers that have been checked."""

import enum
import math
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import NamedTuple, TypeGuard

import numpy as np

from pyomo_minlpext.compiled import Floats, Ints, frequent
from pyomo_minlpext.conflicts.proofs import Certificate
from pyomo_minlpext.control.budget import Status, Stop
from pyomo_minlpext.control.watch import Control
from pyomo_minlpext.cuts.batch import ORIGINS, Cuts
from pyomo_minlpext.cuts.pool import Pool
from pyomo_minlpext.engines.protocols import Ending, LpEngine
from pyomo_minlpext.problem.problem import Box
from pyomo_minlpext.problem.tape import Matrix
from pyomo_minlpext.propagation.duals import dual_weights, safe_bound

_MOST_IDLE_CUTS = 300
_ANY_PIVOTS = 1 << 40
#: The search stops after this many LPs in a row that failed in every way.
_MOST_FAILURES = 300
#: A bound above this mostly means "none", and a vertex on it has no digits left for the rest. So the engine is not
#: shown it until the LP proves to need it.
_HUGE_BOUND, _NO_BOUNDS = 1e10, np.array([[-math.inf], [math.inf]])
#: A model's data can make it infeasible by less than anyone means. A proof is *marginal* if it fails, or loses the
#: second share of its bound, once the model's rows are widened by the first number.
_WIDENING, _MARGINAL_SHARE = 2e-8, 1e-2


class Answer(enum.Enum):
    SOLVED = enum.auto()
    #: Proved to hold no point better than the cutoff.
    EMPTY = enum.auto()
    UNBOUNDED = enum.auto()
    #: Stopped early or failed. The bound is valid all the same.
    UNSOLVED = enum.auto()


class Solution(NamedTuple):
    """``bound`` and ``reduced`` are recomputed from the multipliers, and hold whatever the engine did."""

    answer: Answer
    bound: float
    x: Floats
    duals: Floats
    reduced: Floats

    @classmethod
    def empty(cls) -> "Solution":
        return cls(Answer.EMPTY, math.inf, np.empty(0), np.empty(0), np.empty(0))


class Lp:
    def __init__(
        self,
        engine: Callable[[Floats, Box], LpEngine],
        cost: Floats,
        offset: float,
        rows: Matrix,
        box: Box,
        control: Control,
    ) -> None:
        self.cost, self.offset = cost, offset
        self.pool = Pool(rows, _MOST_IDLE_CUTS)
        self._budget, self._gate = control.budget, control.gate
        self.path, self._failures = [0], 0
        self._zeros = np.zeros(len(cost))
        self._make_engine, self._is_widened = engine, False
        self._hides_huge_bounds = bool(((np.abs(box) > _HUGE_BOUND) & np.isfinite(box)).any())
        self._engine = engine(cost, box)
        self._engine.add_rows(rows)

    def set_cost(self, cost: Floats) -> None:
        self.cost, self.offset = cost, 0.0
        self._engine.set_cost(cost)

    def add(self, cuts: Cuts, box: Box | None = None) -> None:
        """The one way into the LP. Cuts that hold only on a ``box`` belong to the last node of the path."""
        for origin in cuts.origin.tolist():
            self._budget.cuts[ORIGINS[origin]] += 1
        if self._gate.is_on() and (held := box is None or self._gate.holds(box)):
            for origin in np.unique(cuts.origin).tolist():
                own = cuts.rows.take(np.flatnonzero(cuts.origin == origin))
                self._gate.cuts(own, f"a cut of origin '{ORIGINS[origin]}'", held)
        self.pool.add(cuts.rows, cuts.origin, *(() if box is None else (len(self.path) - 1, self.path[-1])))
        self._engine.add_rows(cuts.rows)

    def add_checked(self, rows: Matrix) -> None:
        """Global rows that have passed the gate already."""
        self.pool.add(rows)
        self._engine.add_rows(rows)

    def follow(self, path: list[int]) -> None:
        """Move to the node at the end of a path of node numbers from the root, whose number is 0."""
        deeper, self.path = path[: len(self.path)] == self.path, path
        if not deeper:
            self._remove(self.pool.foreign(np.array(path)))

    @contextmanager
    def excursion(self) -> Iterator[None]:
        """A context whose local cuts are gone afterwards."""
        path = self.path
        self.follow([*path, -1])
        yield
        self.follow(path)

    def recall(self, x: Floats, least: float, most: int) -> int:
        """Bring back idle cuts that ``x`` violates, and count them."""
        found = self.pool.violated(x, least)[-most:]
        if len(found):
            self._engine.add_rows(self.pool.recalled(found))
        return len(found)

    def age(self, solution: Solution, limit: int, fewest: int) -> None:
        """After a solve and before any change: remove the long unused cuts, if there are enough to pay."""
        self._remove(self.pool.stale(solution.x, solution.duals, limit), fewest)

    def discard(self, origins: tuple[int, ...]) -> None:
        """Remove the cuts of some origins for good."""
        if len(places := self.pool.retire(origins)):
            self._engine.delete_rows(places)

    def _remove(self, places: Ints, fewest: int = 1) -> None:
        if len(places) >= fewest:
            self.pool.leave(places)
            self._engine.delete_rows(places)

    def solve(self, box: Box, cutoff: float = math.inf, pivots: int = _ANY_PIVOTS, careful: bool = False) -> Solution:
        budget = self._budget
        with budget.timing("lp"):
            budget.lp_solves += 1
            solution = self._attempt(box, cutoff, cutoff + 1e-7 * max(1.0, abs(cutoff)), pivots, careful)
            if solution.answer == Answer.UNSOLVED and pivots == _ANY_PIVOTS:
                solution = self._attempt(box, cutoff, math.inf, pivots, careful)
            if solution.answer == Answer.UNSOLVED and pivots == _ANY_PIVOTS and not careful:
                solution = self._attempt(box, cutoff, math.inf, pivots, careful=True)
            if pivots == _ANY_PIVOTS:
                self._failures = self._failures + 1 if solution.answer == Answer.UNSOLVED else 0
            if self._failures > _MOST_FAILURES:
                raise Stop(Status.SUBSOLVER_FAILURE)
            return solution

    def show_huge_bounds(self) -> bool:
        """Let the engine see every bound from now on. False if it did already."""
        hidden, self._hides_huge_bounds = self._hides_huge_bounds, False
        return hidden

    def weights(self, solution: Solution) -> Floats:
        """How much of the bound passes through each variable, before anything has changed since the solve."""
        return dual_weights(self.pool.store, self.pool.in_order, solution.duals, self.cost)

    def certificate(self, solution: Solution) -> Certificate:
        """Why the solution is empty, before anything has changed since the solve."""
        rows, exceeds = self.pool.in_order, solution.bound < math.inf
        cost, offset = (self.cost, self.offset) if exceeds else (self._zeros, 0.0)
        return Certificate(
            self.pool.store, rows, self.pool.depth[rows], solution.duals, cost, offset, solution.x, exceeds
        )

    def sides(self) -> Floats | None:
        return self._engine.sides()

    def ray(self) -> Floats | None:
        return self._engine.ray()

    def _fits(self, duals: Floats | None) -> TypeGuard[Floats]:
        return duals is not None and len(duals) == len(self.pool.in_order)

    def _attempt(self, box: Box, cutoff: float, stop_at: float, pivots: int, careful: bool) -> Solution:
        engine, pool, zeros = self._engine, self.pool, self._zeros
        shown = Box(*np.where(np.abs(box) > _HUGE_BOUND, _NO_BOUNDS, box)) if self._hides_huge_bounds else box
        ending = engine.solve(shown, self._budget.remaining(), stop_at - self.offset, pivots, careful)
        reduced, margin = np.zeros(len(zeros)), math.inf
        solution = Solution(Answer.UNSOLVED, -math.inf, zeros, zeros, zeros)
        if ending == Ending.INFEASIBLE:
            ray = engine.farkas()
            excess = safe_bound(pool.store, pool.in_order, ray, zeros, *box, zeros, reduced) if self._fits(ray) else 0
            if ray is not None and excess > 0:
                solution, margin = Solution(Answer.EMPTY, math.inf, zeros, ray, zeros), excess
            else:
                self._budget.events["blocked certificates"] += 1
        elif ending == Ending.UNBOUNDED:
            return Solution(Answer.UNBOUNDED, -math.inf, zeros, zeros, zeros)
        elif ending != Ending.FAILED:
            x, duals = engine.solution()
            if len(x) == len(zeros) and self._fits(duals) and math.isfinite(x.dot(x)):
                bound = self.offset + safe_bound(pool.store, pool.in_order, duals, self.cost, *box, x, reduced)
                solved = ending == Ending.OPTIMAL
                if solved and bound == -math.inf:
                    self._budget.events["blocked bounds"] += 1
                answer = Answer.EMPTY if bound >= cutoff else Answer.SOLVED if solved else Answer.UNSOLVED
                solution, margin = Solution(answer, bound, x, duals, reduced), _MARGINAL_SHARE * max(1.0, abs(bound))
        if not self._is_widened and margin < _WIDENING * _weight_of_first(solution.duals, pool.own):
            self._widen(box)
            return self._attempt(box, cutoff, stop_at, pivots, careful)
        return solution

    def _widen(self, box: Box) -> None:
        """From now on, prove things about the points that meet the model's rows nearly, and not only exactly."""
        self._budget.events["widened lps"] += 1
        self._is_widened = True
        self.pool.widen(_WIDENING)
        self._engine = self._make_engine(self.cost, box)
        self._engine.add_rows(self.pool.rows())


@frequent
def _weight_of_first(duals: Floats, count: int) -> float:
    total = 0.0
    for k in range(min(count, len(duals))):
        total += abs(duals[k])
    return total
