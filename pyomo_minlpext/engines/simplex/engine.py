"""Our simplex method as an LP engine, with another engine to fall back on."""

from collections.abc import Callable
from time import perf_counter

import numpy as np

from pyomo_minlpext.core.compiled import Floats, Ints
from pyomo_minlpext.core.problem.problem import Box
from pyomo_minlpext.core.problem.tape import Matrix
from pyomo_minlpext.engines.protocols import LARGE_LP, EngineStatus, LpEngine
from pyomo_minlpext.engines.simplex.etas import Etas
from pyomo_minlpext.engines.simplex.handle import SimplexHandle
from pyomo_minlpext.engines.simplex.kernels import append_rows, optimise, remove_rows
from pyomo_minlpext.engines.simplex.scaling import load_cost, scale_columns
from pyomo_minlpext.engines.simplex.tableau import FACTORS_ARE_STALE, INACTIVE, PIVOTS, ROWS, Tableau

#: The engine's status for each status of the kernel.
_STATUSES = EngineStatus.OPTIMAL, EngineStatus.INFEASIBLE, EngineStatus.CUTOFF, EngineStatus.LIMIT, EngineStatus.FAILED
#: The number of pivots between two checks of the time limit.
_PIVOTS_PER_SLICE = 1000
#: The fallback engine takes over for good once it has been needed more than
#: ``_MAX_FALLBACKS + solves // _SOLVES_PER_FALLBACK`` times. An unbounded LP counts as this share of one time.
_MAX_FALLBACKS, _SOLVES_PER_FALLBACK, _UNBOUNDED_SHARE = 10, 15, 0.25


class SimplexLp:
    """An ``LpEngine`` on our simplex method.

    An LP that the method fails on, that is to be solved from scratch, or that is large and the first, goes to a new
    engine from ``make_fallback``. If that happens too often, that engine gets all further calls.
    """

    def __init__(self, make_fallback: Callable[[Floats, Box], LpEngine], cost: Floats, box: Box) -> None:
        self._make_fallback = make_fallback
        self._size = len(cost)
        self._tableau = empty_tableau(len(cost))
        #: The fallback engine, if it solved the last LP and so holds the solution.
        self._fallback: LpEngine | None = None
        self._solves = self._earlier_pivots = 0
        self._fallback_count = 0.0
        self._handle: SimplexHandle | None = None
        self._is_scaled = False
        self.set_cost(cost)
        self._cost_changed = False

    def _has_given_up(self) -> bool:
        """Whether the fallback engine has taken over for good."""
        allowed = _MAX_FALLBACKS + self._solves // _SOLVES_PER_FALLBACK
        return self._fallback is not None and self._fallback_count > allowed

    def add_rows(self, rows: Matrix) -> None:
        """Append rows to the LP. The first rows that are added fix the scales of the columns."""
        if self._fallback is not None and self._has_given_up():
            return self._fallback.add_rows(rows)
        if not self._is_scaled:
            self._is_scaled = True
            scale_columns(rows, self._tableau.scale[: self._size], *np.zeros((2, self._size)))
            self._scale_cost()
        self._reserve(len(rows.lo), len(rows.idx))
        return append_rows(self._tableau, rows)

    @property
    def _rows(self) -> int:
        return int(self._tableau.counts[ROWS])

    def _reserve(self, rows: int, entries: int) -> None:
        """Make room for this many more rows, with so many terms in all."""
        t = self._tableau
        if self._rows + rows >= len(t.ptr) or t.ptr[self._rows] + entries > len(t.idx):
            self._tableau = _grown(t, rows, entries)
            self._handle = None

    def handle(self, rows: int, entries: int, solves: int) -> SimplexHandle | None:
        """Return the LP for kernels, as ``LpEngine.handle`` describes."""
        if self._has_given_up() or self._cost_changed or not self._is_scaled:
            return None
        self._solves += solves
        self._reserve(rows, entries)
        self._fallback = None
        self._handle = self._handle or SimplexHandle.of(self._tableau, self._cost_unit)
        return self._handle

    def delete_rows(self, rows: Ints) -> None:
        """Delete the rows with these numbers, given in ascending order."""
        if self._fallback is not None and self._has_given_up():
            self._fallback.delete_rows(rows)
        else:
            remove_rows(self._tableau, rows)

    def set_cost(self, cost: Floats) -> None:
        """Replace the objective's coefficients."""
        self._cost = cost
        self._cost_changed = True
        self._scale_cost()
        if self._fallback is not None:
            self._fallback.set_cost(cost)

    def _scale_cost(self) -> None:
        """Load the cost into the tableau, which holds it in units of ``_cost_unit``."""
        self._cost_unit = load_cost(self._tableau, self._cost)
        self._handle = None

    def solve(self, box: Box, seconds: float, cutoff: float, pivots: int, from_scratch: bool) -> EngineStatus:
        """Solve the LP as ``LpEngine.solve`` describes.

        The method counts as having failed if it uses up a number of slices of pivots that grows with the LP's size.
        """
        if self._fallback is not None and self._has_given_up():
            return self._fallback.solve(box, seconds, cutoff, pivots, from_scratch)
        self._solves += 1
        self._earlier_pivots = int(self._tableau.counts[PIVOTS])
        self._fallback = None
        self._x = np.empty(self._size)
        self._y = np.empty(self._rows)
        flip = not self._cost_changed
        self._cost_changed = False
        is_cold = from_scratch or (self._solves == 1 and pivots >= self._size + self._rows >= LARGE_LP)
        status = EngineStatus.FAILED if is_cold else self._pivot(box, cutoff, min(pivots, _PIVOTS_PER_SLICE), flip)
        if status == EngineStatus.LIMIT and pivots > _PIVOTS_PER_SLICE:
            deadline = perf_counter() + seconds
            for _ in range(2 + (self._size + self._rows) // 200):
                if status == EngineStatus.LIMIT and perf_counter() < deadline:
                    status = self._pivot(box, cutoff, _PIVOTS_PER_SLICE, False)
            seconds = max(deadline - perf_counter(), 0.0)
            status = EngineStatus.FAILED if status == EngineStatus.LIMIT and seconds > 0 else status
        if status == EngineStatus.FAILED:
            return self._solve_by_fallback(box, seconds, cutoff, pivots, from_scratch)
        return status

    def _pivot(self, box: Box, cutoff: float, pivots: int, flip: bool) -> EngineStatus:
        """Run the kernel for at most ``pivots`` pivots. It leaves the point in ``_x`` and the multipliers in ``_y``."""
        return _STATUSES[optimise(self._tableau, *box, cutoff / self._cost_unit, pivots, flip, self._x, self._y)]

    def _solve_by_fallback(
        self, box: Box, seconds: float, cutoff: float, pivots: int, from_scratch: bool
    ) -> EngineStatus:
        """Solve the unscaled LP with a new fallback engine, and let the tableau go on from that engine's basis.

        If there is no such basis, the tableau starts again with all the variables active.
        """
        t = self._tableau
        n = self._size
        m = self._rows
        rows = Matrix(t.ptr[: m + 1], t.idx[: t.ptr[m]], t.val[: t.ptr[m]], t.lo[n : n + m], t.hi[n : n + m])
        scale = t.scale[n : n + m]
        val = rows.val * t.scale[rows.idx] / scale[rows.row_of_entries()]
        self._fallback = fallback = self._make_fallback(self._cost, box)
        fallback.add_rows(rows._replace(val=val, lo=rows.lo / scale, hi=rows.hi / scale))
        status = fallback.solve(box, seconds, cutoff, pivots, from_scratch)
        # An unbounded LP shows no weakness of our method, and branching mostly ends such LPs soon.
        self._fallback_count += _UNBOUNDED_SHARE if status == EngineStatus.UNBOUNDED else 1.0
        basis_status = fallback.basis_status() if status in (EngineStatus.OPTIMAL, EngineStatus.CUTOFF) else None
        if basis_status is None:
            t.slot[:n] = 0
            t.slot[n:] = INACTIVE
            t.activity[:] = 0.0
        else:
            t.slot[: n + m] = np.where(np.isnan(basis_status), INACTIVE, 0)
            t.status[: n + m] = np.nan_to_num(basis_status)
            t.activity[:n] = fallback.solution()[0] * t.scale[:n]
        t.counts[FACTORS_ARE_STALE] = True
        t.weight[:] = 1.0
        return status

    def pivots(self) -> int:
        """Return the number of pivots of the last solve."""
        return self._fallback.pivots() if self._fallback else int(self._tableau.counts[PIVOTS]) - self._earlier_pivots

    def solution(self) -> tuple[Floats, Floats]:
        """Return the point and the rows' multipliers of the last solve."""
        return self._fallback.solution() if self._fallback else (self._x, self._y * self._cost_unit)

    def farkas(self) -> Floats | None:
        """Return row multipliers that prove the last LP infeasible, after a solve that said so."""
        return self._fallback.farkas() if self._fallback else self._y

    def ray(self) -> Floats | None:
        """Return a direction in which the last LP is unbounded, or None. Only the fallback engine finds one."""
        return self._fallback.ray() if self._fallback else None

    def basis_status(self) -> Floats | None:
        """Return the basis in the encoding of ``LpEngine.basis_status``."""
        t = self._tableau
        count = self._size + self._rows
        if self._fallback:
            return self._fallback.basis_status()
        return np.where(t.slot[:count] == INACTIVE, np.nan, t.status[:count])


def empty_tableau(n: int) -> Tableau:
    """Return a tableau with n variables and no rows, which the first solve will factorise."""

    def int_zeros(size: int) -> Ints:
        return np.zeros(size, dtype=np.int64)

    by_slot = int_zeros(n), *np.zeros((2, n)), int_zeros(n + 1)
    by_constraint = np.ones(n), *np.zeros((3, n)), int_zeros(n), *np.zeros((3, n)), np.ones(n)
    work = int_zeros(n), int_zeros(2 * n + 2)
    matrix = int_zeros(1), int_zeros(0), np.zeros(0), int_zeros(0), np.zeros(0), int_zeros(n + 2)
    t = Tableau._make((int_zeros(5), Etas.empty(n), np.zeros(n), *by_slot, *by_constraint, *work, *matrix))
    t.counts[FACTORS_ARE_STALE] = True
    return t


def _grown(t: Tableau, rows: int, entries: int) -> Tableau:
    """Return the tableau with its arrays more than doubled, so that this many more rows and entries fit."""
    extra = dict.fromkeys(t._fields[t._fields.index("scale") : t._fields.index("idx")], len(t.ptr) + rows + 64)
    extra |= dict.fromkeys(("idx", "val", "column_idx", "column_val"), len(t.idx) + entries + 1024)
    fields = t._asdict().items()
    return Tableau._make(
        np.concatenate([a, np.zeros(extra[name], a.dtype)]) if name in extra else a for name, a in fields
    )
