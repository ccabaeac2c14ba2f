"""The LP: an engine with its rows and cuts, whose results are checked before they are used.

No bound or claim of infeasibility is taken from the engine. Each is recomputed from its multipliers by ``safe_bound``.
"""

import enum
import math
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import NamedTuple, TypeGuard

import numpy as np

from pyomo_minlpext import tolerances as tol
from pyomo_minlpext.core.compiled import Floats, Ints, new_records, view_of
from pyomo_minlpext.core.control import work
from pyomo_minlpext.core.control.budget import Status, Stop
from pyomo_minlpext.core.control.control import Control
from pyomo_minlpext.core.problem.problem import Box
from pyomo_minlpext.core.problem.tape import Matrix, grown, ints
from pyomo_minlpext.core.propagation.safe_bounds import safe_bound
from pyomo_minlpext.engines.protocols import EngineStatus, LpEngine
from pyomo_minlpext.engines.simplex.engine import empty_tableau
from pyomo_minlpext.engines.simplex.handle import SimplexHandle
from pyomo_minlpext.engines.simplex.vertex import Vertex
from pyomo_minlpext.relaxation.conflicts.proofs import Certificate
from pyomo_minlpext.relaxation.cuts.buffer import ORIGINS, Cuts
from pyomo_minlpext.relaxation.cuts.pool import OTHER, CutPool
from pyomo_minlpext.relaxation.node.lp_kernels import LpArrays, LpState, is_marginal
from pyomo_minlpext.relaxation.node.qp_engine import NO_QP
from pyomo_minlpext.relaxation.node.qp_kernels import QpArrays

#: The pool keeps about this many of the cuts that have left the LP.
_MAX_IDLE_CUTS = 300
#: The pivot limit that stands for no limit.
ANY_PIVOTS = 1 << 40
#: The pivots of a solve that starts from a nearby basis.
_USUAL_PIVOTS = 10
#: The search stops after this many LPs in a row that failed in every way.
_MAX_FAILURES = 300
#: Kernels are given room for at least so many more rows and terms. It is doubled whenever it runs out.
_SPARE_ROWS = 200
_SPARE_ENTRIES = 2000
#: What kernels get in the place of an engine that is not ours.
_NO_SIMPLEX = SimplexHandle.of(empty_tableau(0), 1.0)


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
    """The result of an LP.

    - ``bound``, ``reduced``: a lower bound on the objective, and the reduced costs. They are recomputed from the
      multipliers, and hold whatever the engine did.
    - ``x``: the engine's point, or zeros if it gave none.
    - ``duals``: the multipliers of the LP's rows, which are a Farkas proof if the LP is infeasible.
    """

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
    """The LP that minimises ``cost·x + offset`` over the model's ``rows``, the cuts, and the box given to ``solve``.

    ``pool`` holds all the rows, and the engine is kept in step with it. ``path`` has the numbers of the nodes from the
    root to the current one, and the LP holds local cuts only of those nodes.
    """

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
        self._budget = control.budget
        self._debug = control.debug
        self.path = [0]
        self._failures = 0
        #: For the kernels: their counts, their last solution, and the factor by which their room for rows has grown.
        self._kernel_records = new_records(LpState)
        self._kernel_state = view_of(self._kernel_records)
        self._arrays: LpArrays | None = None
        self._x, self._reduced = np.zeros((2, len(cost)))
        self._duals = np.zeros(0)
        self._spare = 1
        self._zeros = np.zeros(len(cost))
        self._entries = len(rows.idx)
        self._make_engine = engine
        self._is_widened = False
        self._hides_huge_bounds = bool(((np.abs(box) > tol.HIDDEN_BOUND) & np.isfinite(box)).any())
        self._engine = self._make_engine(cost, box)
        self._engine.add_rows(rows)

    def set_cost(self, cost: Floats) -> None:
        """Replace the objective by ``cost·x``, with no offset."""
        self.cost, self.offset = cost, 0.0
        self._engine.set_cost(cost)
        self._arrays = None

    def add(self, cuts: Cuts, box: Box | None = None) -> None:
        """Add new cuts, count them, and check them against the debug solution.

        With a ``box`` they are local: they hold only on it, and belong to the last node of the path.
        """
        for origin in cuts.origin.tolist():
            self._budget.cuts[ORIGINS[origin]] += 1
        if self._debug.is_active() and (held := box is None or self._debug.lies_in(box)):
            for origin in np.unique(cuts.origin).tolist():
                rows = cuts.rows.take(np.flatnonzero(cuts.origin == origin))
                self._debug.check_cuts(rows, f"a cut of origin '{ORIGINS[origin]}'", held)
        self.pool.add(cuts.rows, cuts.origin, *(() if box is None else (len(self.path) - 1, self.path[-1])))
        self.pool.source[self.pool.lp_rows[len(self.pool.lp_rows) - len(cuts.source) :]] = cuts.source
        self._engine.add_rows(cuts.rows)

    def add_checked(self, rows: Matrix) -> None:
        """Add global rows that have been checked against the debug solution already. They are not counted as cuts."""
        self.pool.add(rows)
        self._engine.add_rows(rows)

    def move_to(self, path: list[int]) -> None:
        """Move to the last node of a path, and remove the local cuts that do not hold there.

        The path lists node numbers from the root, whose number is 0.
        """
        self.path = path
        self._remove(self.pool.outside_path(np.array(path)))

    @contextmanager
    def probing_mode(self) -> Iterator[None]:
        """Work in a temporary child of the current node, numbered -1, whose local cuts are removed afterwards."""
        path = self.path
        self.move_to([*path, -1])
        yield
        self.move_to(path)

    def separate_pool(self, x: Floats, min_efficacy: float, max_cuts: int) -> int:
        """Bring back the pool's cuts that ``x`` violates by more than ``min_efficacy``, and return their number.

        If there are more than ``max_cuts``, the newest are taken.
        """
        found = self.pool.violated(x, min_efficacy)[-max_cuts:]
        if len(found):
            self._engine.add_rows(self.pool.reactivate(found))
        return len(found)

    def age_cuts(self, solution: LpSolution, limit: int, min_count: int) -> None:
        """Age the cuts, and remove those unused for over ``limit`` solutions if they number ``min_count`` or more.

        Call it after the solve that gave ``solution``, before any row is added or removed.
        """
        self._remove(self.pool.stale(solution.x, solution.duals, limit), min_count)

    def discard(self, cuts: Ints) -> None:
        """Remove for good the cuts with these indices in the pool's store."""
        if len(positions := self.pool.retire(cuts)):
            self._engine.delete_rows(positions)

    def _remove(self, positions: Ints, min_count: int = 1) -> None:
        """Remove the rows at these positions of the LP, if there are at least ``min_count`` of them."""
        if len(positions) >= min_count:
            self.pool.remove(positions)
            self._engine.delete_rows(positions)

    def solve(
        self, box: Box, cutoff: float = math.inf, pivots: int = ANY_PIVOTS, from_scratch: bool = False
    ) -> LpSolution:
        """Solve the LP on a box, in at most ``pivots`` pivots. The engine may stop once its bound passes the cutoff.

        Without a pivot limit, an LP that stays unsolved is tried again with no early stop, and then from scratch.
        ``Stop`` is raised if too many LPs in a row fail even so.
        """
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

    def usual_work(self) -> float:
        """The work of a solve that starts from a nearby basis."""
        return work.of_lp(len(self.cost), len(self.pool.lp_rows), self._entries, _USUAL_PIVOTS)

    def is_compiled(self) -> bool:
        """Whether its engine is ours, with which kernels can solve it."""
        return self._engine.handle(0, 0, 0) is not None

    def _qp(self) -> QpArrays:
        """The arrays of a quadratic objective. An LP has none."""
        return NO_QP

    def _last_offset(self) -> float:
        """The constant that goes with ``cost`` after the last solve."""
        return self.offset

    @contextmanager
    def in_kernel(self) -> Iterator[LpArrays]:
        """Lend the LP to a kernel. Afterwards its work is counted, and any other engine is given its changes."""
        state = self._kernel_state
        self._spare *= 2 if state.is_full else 1
        rows = self._spare * _SPARE_ROWS
        entries = self._spare * (_SPARE_ENTRIES + len(self.cost))
        simplex = self._engine.handle(rows, entries, state.solves) or _NO_SIMPLEX
        self.pool.reserve(rows, entries)
        state.solves = state.work = 0
        state.is_full = state.has_removed = False
        arrays = self._arrays
        if arrays is None or arrays.pool is not self.pool.arrays or arrays.simplex.tableau is not simplex.tableau:
            arrays = self._arrays = self._arrays_with(simplex)
        known = len(self.pool.lp_rows)
        yield arrays
        self._budget.lp_solves += state.solves
        self._budget.work += state.work
        for origin in arrays.cut_counts.nonzero()[0].tolist():
            self._budget.cuts[ORIGINS[origin]] += arrays.cut_counts.item(origin)
        arrays.cut_counts.fill(0)
        if not arrays.has_simplex:
            self._update_engine(known, arrays.engine_rows)

    def _arrays_with(self, simplex: SimplexHandle) -> LpArrays:
        """The LP's arrays for kernels, until the pool or the tableau grows."""
        capacity = len(self.pool.store.lo)
        self._duals = grown(self._duals, capacity)
        return LpArrays(
            self._kernel_records,
            simplex is not _NO_SIMPLEX,
            simplex,
            Vertex.empty(simplex.tableau),
            self._qp() is not NO_QP,
            self._qp(),
            self.pool.arrays,
            self.cost,
            float(self.offset),
            tol.HIDDEN_BOUND if self._hides_huge_bounds else math.inf,
            self._is_widened,
            self._x,
            self._reduced,
            self._zeros,
            self._duals,
            positions=np.empty(capacity, np.int64),
            engine_rows=np.arange(capacity),
            cut_counts=np.zeros(len(ORIGINS), np.int64),
        )

    def _update_engine(self, known: int, engine_rows: Ints) -> None:
        """Repeat in the engine, which has ``known`` rows, what a kernel has done to the pool's."""
        if self._kernel_state.has_removed:
            kept = engine_rows[(engine_rows >= 0) & (engine_rows < known)]
            self._engine.delete_rows(np.delete(np.arange(known), kept))
            engine_rows[:] = np.arange(len(engine_rows))
            known = len(kept)
        if len(new := self.pool.lp_rows[known:]):
            self._engine.add_rows(self.pool.store.take(new))

    def show_kernels(self, solution: LpSolution) -> None:
        """Make a solution the last one that the kernels see. The rows must not have changed since it was found."""
        self._kernel_state.bound = solution.bound
        if solution.is_optimal():
            self._x[:] = solution.x
            self._reduced[:] = solution.reduced
        if solution.is_optimal() and solution.bound > -math.inf:
            if len(self._duals) < len(solution.duals):  # the pool has grown, so the arrays are gathered again
                self._duals = grown(self._duals, len(solution.duals))
            self._duals[: len(solution.duals)] = solution.duals

    def check_new_cuts(self, since: int, was_inside: bool) -> None:
        """Check the cuts of a kernel against the debug solution, which ``was_inside`` its box or not."""
        for r in self.pool.newest(since):
            origin = self.pool.origin[r]
            step = "a cut that came back with a basis" if origin == OTHER else f"a cut of origin '{ORIGINS[origin]}'"
            self._debug.check_cuts(self.pool.store.take(ints([r])), step, was_inside if self.pool.depth[r] else True)

    def stop_hiding_huge_bounds(self) -> bool:
        """Stop showing huge bounds to the engine as infinite ones. Return whether that was done until now."""
        hidden, self._hides_huge_bounds = self._hides_huge_bounds, False
        self._arrays = None
        return hidden

    def certificate(self, solution: LpSolution) -> Certificate:
        """The multipliers that pruned a solution's box. The LP must not have changed since the solve."""
        rows = self.pool.lp_rows
        exceeds_cutoff = solution.status == LpStatus.CUTOFF
        cost, offset = (self.cost, self._last_offset()) if exceeds_cutoff else (self._zeros, 0.0)
        return Certificate(
            self.pool.store, rows, self.pool.depth[rows], solution.duals, cost, offset, solution.x, exceeds_cutoff
        )

    def basis_status(self) -> Floats | None:
        """The engine's basis, by variable and then by row, as ``LpEngine.basis_status`` encodes it."""
        return self._engine.basis_status()

    def ray(self) -> Floats | None:
        """A direction in which the last LP is unbounded, if the engine has one. It has not been checked."""
        return self._engine.ray()

    def _has_one_per_row(self, duals: Floats | None) -> TypeGuard[Floats]:
        """Whether the engine has returned a multiplier for each row of the LP."""
        return duals is not None and len(duals) == len(self.pool.lp_rows)

    def _attempt(self, box: Box, cutoff: float, stop_at: float, pivots: int, from_scratch: bool) -> LpSolution:
        """Call the engine, which may stop at the objective ``stop_at``, and return what its multipliers prove.

        The first time that a proof is marginal, the model's rows are widened and the LP is solved again.
        """
        engine = self._engine
        pool = self.pool
        zeros = self._zeros
        engine_box = _without_huge_bounds(box) if self._hides_huge_bounds else box
        status = engine.solve(engine_box, self._budget.remaining(), stop_at - self.offset, pivots, from_scratch)
        self._budget.work += work.of_lp(len(zeros), len(pool.lp_rows), self._entries, engine.pivots())
        reduced = np.zeros(len(zeros))
        proved = -math.inf
        solution = LpSolution(LpStatus.UNSOLVED, -math.inf, zeros, zeros, zeros)
        if status == EngineStatus.INFEASIBLE:
            ray = engine.farkas()
            excess = (
                safe_bound(pool.store, pool.lp_rows, ray, zeros, *box, zeros, reduced)
                if self._has_one_per_row(ray)
                else 0
            )
            if ray is not None and excess > 0:
                solution = LpSolution(LpStatus.INFEASIBLE, math.inf, zeros, ray, zeros)
                proved = excess
            else:
                self._budget.events["blocked certificates"] += 1
        elif status == EngineStatus.UNBOUNDED:
            return LpSolution(LpStatus.UNBOUNDED, -math.inf, zeros, zeros, zeros)
        elif status != EngineStatus.FAILED:
            x, duals = engine.solution()
            if len(x) == len(zeros) and self._has_one_per_row(duals) and math.isfinite(x.dot(x)):
                bound = self._last_offset() + safe_bound(pool.store, pool.lp_rows, duals, self.cost, *box, x, reduced)
                solved = status == EngineStatus.OPTIMAL
                if solved and bound == -math.inf:
                    self._budget.events["blocked bounds"] += 1
                proved_status = (
                    LpStatus.CUTOFF if bound >= cutoff else LpStatus.OPTIMAL if solved else LpStatus.UNSOLVED
                )
                solution = LpSolution(proved_status, bound, x, duals, reduced)
                proved = bound
        is_farkas = solution.status == LpStatus.INFEASIBLE
        if (
            not self._is_widened
            and proved > -math.inf
            and is_marginal(solution.duals, pool.model_row_count, proved, is_farkas)
        ):
            self._widen(box)
            return self._attempt(box, cutoff, stop_at, pivots, from_scratch)
        return solution

    def _widen(self, box: Box) -> None:
        """Move the sides of the model's rows apart by ``ROW_WIDENING`` for good, and load them into a new engine.

        Later proofs then cover the points that meet those rows nearly, as rounded data may require.
        """
        self._budget.events["widened lps"] += 1
        self._is_widened = True
        self.pool.widen(tol.ROW_WIDENING)
        self._engine = self._make_engine(self.cost, box)
        self._engine.add_rows(self.pool.rows())


def _without_huge_bounds(box: Box) -> Box:
    """The box without its huge negative lower bounds and its huge positive upper ones.

    A huge positive lower bound stays, since it always binds. Propagation derives such bounds from infeasible rows.
    """
    return Box(
        np.where(box.lb < -tol.HIDDEN_BOUND, -math.inf, box.lb), np.where(box.ub > tol.HIDDEN_BOUND, math.inf, box.ub)
    )
