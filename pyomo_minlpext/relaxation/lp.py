"""The LP relaxation: an engine, its rows, and answers that have been checked."""

import enum
import math
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import NamedTuple, TypeGuard

import numpy as np

from pyomo_minlpext import tolerances as tol
from pyomo_minlpext.compiled import Floats, Ints, frequent
from pyomo_minlpext.conflicts.proofs import Certificate
from pyomo_minlpext.control.budget import Status, Stop
from pyomo_minlpext.control.control import Control
from pyomo_minlpext.cuts.buffer import ORIGINS, Cuts
from pyomo_minlpext.cuts.pool import CutPool
from pyomo_minlpext.engines.protocols import EngineStatus, LpEngine
from pyomo_minlpext.problem.problem import Box
from pyomo_minlpext.problem.tape import Matrix
from pyomo_minlpext.propagation.safe_bounds import dual_weights, safe_bound

_MAX_IDLE_CUTS = 300
ANY_PIVOTS = 1 << 40
#: The search stops after this many LPs in a row that failed in every way.
_MAX_FAILURES = 300
_NO_BOUNDS = np.array([[-math.inf], [math.inf]])
#: A proof is *marginal* if it fails, or loses this share of its bound, once the model's rows are widened.
_MARGINAL_SHARE = 1e-2


class LpStatus(enum.Enum):
    """The result of an LP, as far as its multipliers prove it."""

    OPTIMAL = enum.auto()
    INFEASIBLE = enum.auto()
    #: Proved to hold no point better than the cutoff.
    CUTOFF = enum.auto()
    UNBOUNDED = enum.auto()
    #: Stopped early or failed. The bound is valid all the same.
    UNSOLVED = enum.auto()


class LpSolution(NamedTuple):
    """The result of an LP. ``bound`` and ``reduced`` are recomputed from the multipliers, and hold whatever the engine did."""

    status: LpStatus
    bound: float
    x: Floats
    duals: Floats
    reduced: Floats

    @classmethod
    def infeasible(cls) -> "LpSolution":
        """The result for a box that was found empty without an LP."""
        return cls(LpStatus.INFEASIBLE, math.inf, np.empty(0), np.empty(0), np.empty(0))

    def is_optimal(self) -> bool:
        """Whether the LP was solved, with a bound below the cutoff."""
        return self.status is LpStatus.OPTIMAL

    def is_pruned(self) -> bool:
        """Whether the box is proved to hold no point better than the cutoff."""
        return self.status is LpStatus.CUTOFF or self.status is LpStatus.INFEASIBLE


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
        self.pool = CutPool(rows, _MAX_IDLE_CUTS)
        self._budget, self._debug = control.budget, control.debug
        self.path, self._failures = [0], 0
        self._zeros = np.zeros(len(cost))
        self._make_engine, self._is_widened = engine, False
        self._hides_huge_bounds = bool(((np.abs(box) > tol.HIDDEN_BOUND) & np.isfinite(box)).any())
        self._engine = engine(cost, box)
        self._engine.add_rows(rows)

    def set_cost(self, cost: Floats) -> None:
        self.cost, self.offset = cost, 0.0
        self._engine.set_cost(cost)

    def add(self, cuts: Cuts, box: Box | None = None) -> None:
        """The one way into the LP. Cuts that hold only on a ``box`` belong to the last node of the path."""
        for origin in cuts.origin.tolist():
            self._budget.cuts[ORIGINS[origin]] += 1
        if self._debug.is_active() and (held := box is None or self._debug.lies_in(box)):
            for origin in np.unique(cuts.origin).tolist():
                own = cuts.rows.take(np.flatnonzero(cuts.origin == origin))
                self._debug.check_cuts(own, f"a cut of origin '{ORIGINS[origin]}'", held)
        self.pool.add(cuts.rows, cuts.origin, *(() if box is None else (len(self.path) - 1, self.path[-1])))
        self._engine.add_rows(cuts.rows)

    def add_checked(self, rows: Matrix) -> None:
        """Global rows that have passed the gate already."""
        self.pool.add(rows)
        self._engine.add_rows(rows)

    def move_to(self, path: list[int]) -> None:
        """Move to the node at the end of a path of node numbers from the root, whose number is 0."""
        deeper, self.path = path[: len(self.path)] == self.path, path
        if not deeper:
            self._remove(self.pool.outside_path(np.array(path)))

    @contextmanager
    def probing_mode(self) -> Iterator[None]:
        """A context whose local cuts are gone afterwards."""
        path = self.path
        self.move_to([*path, -1])
        yield
        self.move_to(path)

    def separate_pool(self, x: Floats, least: float, most: int) -> int:
        """Bring back idle cuts that ``x`` violates, and count them."""
        found = self.pool.violated(x, least)[-most:]
        if len(found):
            self._engine.add_rows(self.pool.reactivate(found))
        return len(found)

    def age(self, solution: LpSolution, limit: int, fewest: int) -> None:
        """After a solve and before any change: remove the long unused cuts, if there are enough to pay."""
        self._remove(self.pool.stale(solution.x, solution.duals, limit), fewest)

    def discard(self, origins: tuple[int, ...]) -> None:
        """Remove the cuts of some origins for good."""
        if len(places := self.pool.remove_origins(origins)):
            self._engine.delete_rows(places)

    def _remove(self, places: Ints, fewest: int = 1) -> None:
        if len(places) >= fewest:
            self.pool.remove(places)
            self._engine.delete_rows(places)

    def solve(
        self, box: Box, cutoff: float = math.inf, pivots: int = ANY_PIVOTS, from_scratch: bool = False
    ) -> LpSolution:
        budget = self._budget
        with budget.timing("lp"):
            budget.lp_solves += 1
            solution = self._attempt(
                box, cutoff, cutoff + tol.BOUND_MARGIN * max(1.0, abs(cutoff)), pivots, from_scratch
            )
            if solution.status == LpStatus.UNSOLVED and pivots == ANY_PIVOTS:
                solution = self._attempt(box, cutoff, math.inf, pivots, from_scratch)
            if solution.status == LpStatus.UNSOLVED and pivots == ANY_PIVOTS and not from_scratch:
                solution = self._attempt(box, cutoff, math.inf, pivots, from_scratch=True)
            if pivots == ANY_PIVOTS:
                self._failures = self._failures + 1 if solution.status == LpStatus.UNSOLVED else 0
            if self._failures > _MAX_FAILURES:
                raise Stop(Status.SUBSOLVER_FAILURE)
            return solution

    def show_huge_bounds(self) -> bool:
        """Let the engine see every bound from now on. False if it did already."""
        hidden, self._hides_huge_bounds = self._hides_huge_bounds, False
        return hidden

    def weights(self, solution: LpSolution) -> Floats:
        """How much of the bound passes through each variable, before anything has changed since the solve."""
        return dual_weights(self.pool.store, self.pool.lp_rows, solution.duals, self.cost)

    def certificate(self, solution: LpSolution) -> Certificate:
        """Why the solution is empty, before anything has changed since the solve."""
        rows, exceeds = self.pool.lp_rows, solution.status == LpStatus.CUTOFF
        cost, offset = (self.cost, self.offset) if exceeds else (self._zeros, 0.0)
        return Certificate(
            self.pool.store, rows, self.pool.depth[rows], solution.duals, cost, offset, solution.x, exceeds
        )

    def basis_status(self) -> Floats | None:
        return self._engine.basis_status()

    def ray(self) -> Floats | None:
        return self._engine.ray()

    def _fits(self, duals: Floats | None) -> TypeGuard[Floats]:
        return duals is not None and len(duals) == len(self.pool.lp_rows)

    def _attempt(self, box: Box, cutoff: float, stop_at: float, pivots: int, from_scratch: bool) -> LpSolution:
        engine, pool, zeros = self._engine, self.pool, self._zeros
        shown = Box(*np.where(np.abs(box) > tol.HIDDEN_BOUND, _NO_BOUNDS, box)) if self._hides_huge_bounds else box
        status = engine.solve(shown, self._budget.remaining(), stop_at - self.offset, pivots, from_scratch)
        reduced, margin = np.zeros(len(zeros)), math.inf
        solution = LpSolution(LpStatus.UNSOLVED, -math.inf, zeros, zeros, zeros)
        if status == EngineStatus.INFEASIBLE:
            ray = engine.farkas()
            excess = safe_bound(pool.store, pool.lp_rows, ray, zeros, *box, zeros, reduced) if self._fits(ray) else 0
            if ray is not None and excess > 0:
                solution, margin = LpSolution(LpStatus.INFEASIBLE, math.inf, zeros, ray, zeros), excess
            else:
                self._budget.events["blocked certificates"] += 1
        elif status == EngineStatus.UNBOUNDED:
            return LpSolution(LpStatus.UNBOUNDED, -math.inf, zeros, zeros, zeros)
        elif status != EngineStatus.FAILED:
            x, duals = engine.solution()
            if len(x) == len(zeros) and self._fits(duals) and math.isfinite(x.dot(x)):
                bound = self.offset + safe_bound(pool.store, pool.lp_rows, duals, self.cost, *box, x, reduced)
                solved = status == EngineStatus.OPTIMAL
                if solved and bound == -math.inf:
                    self._budget.events["blocked bounds"] += 1
                answer = LpStatus.CUTOFF if bound >= cutoff else LpStatus.OPTIMAL if solved else LpStatus.UNSOLVED
                solution, margin = LpSolution(answer, bound, x, duals, reduced), _MARGINAL_SHARE * max(1.0, abs(bound))
        if not self._is_widened and margin < tol.ROW_WIDENING * _weight_of_first(solution.duals, pool.model_rows):
            self._widen(box)
            return self._attempt(box, cutoff, stop_at, pivots, from_scratch)
        return solution

    def _widen(self, box: Box) -> None:
        """From now on, prove things about the points that meet the model's rows nearly, and not only exactly."""
        self._budget.events["widened lps"] += 1
        self._is_widened = True
        self.pool.widen(tol.ROW_WIDENING)
        self._engine = self._make_engine(self.cost, box)
        self._engine.add_rows(self.pool.rows())


@frequent
def _weight_of_first(duals: Floats, count: int) -> float:
    total = 0.0
    for k in range(min(count, len(duals))):
        total += abs(duals[k])
    return total
