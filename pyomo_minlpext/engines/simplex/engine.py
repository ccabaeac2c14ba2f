"""The tableau as an LP engine, with another engine behind it."""

import math
from collections.abc import Callable
from time import perf_counter

import numpy as np

from pyomo_minlpext import tolerances as tol
from pyomo_minlpext.compiled import Floats, Ints
from pyomo_minlpext.engines.protocols import EngineStatus, LpEngine
from pyomo_minlpext.engines.simplex.kernels import MAX_UPDATES, append_rows, optimise, remove_rows
from pyomo_minlpext.engines.simplex.tableau import INACTIVE, ROWS, UPDATES_SINCE_REFACTORIZATION, Tableau
from pyomo_minlpext.problem.problem import Box
from pyomo_minlpext.problem.tape import Matrix

_STATUSES = EngineStatus.OPTIMAL, EngineStatus.INFEASIBLE, EngineStatus.CUTOFF, EngineStatus.LIMIT, EngineStatus.FAILED
#: Pivots between two looks at the clock.
_SLICE = 1000
#: The other engine takes over for good after this many doubts, and one more for this many solves.
_MAX_DOUBTS, _SOLVES_PER_DOUBT = 10, 15


class SimplexLp:
    def __init__(self, other: Callable[[Floats, Box], LpEngine], cost: Floats, box: Box) -> None:
        self._make_other, self._size = other, len(cost)
        self._tableau = _empty_tableau(len(cost))
        #: Holds the last answer, if the other engine gave it.
        self._other: LpEngine | None = None
        self._solves = self._doubts = self._rows = 0
        self._is_scaled = False
        self.set_cost(cost)
        self._new_cost = False

    def _has_given_up(self) -> bool:
        return self._other is not None and self._doubts > _MAX_DOUBTS + self._solves // _SOLVES_PER_DOUBT

    def add_rows(self, rows: Matrix) -> None:
        if self._other is not None and self._has_given_up():
            return self._other.add_rows(rows)
        if not self._is_scaled:
            self._is_scaled, self._tableau.scale[: self._size] = True, _column_scales(rows, self._size)
            self._scale_cost()
        while not append_rows(self._tableau, *rows):
            self._tableau = _grown(self._tableau, len(rows.lo), len(rows.idx))
        self._rows += len(rows.lo)
        return None

    def delete_rows(self, rows: Ints) -> None:
        if self._other is not None and self._has_given_up():
            self._other.delete_rows(rows)
        else:
            remove_rows(self._tableau, rows)
            self._rows -= len(rows)

    def set_cost(self, cost: Floats) -> None:
        self._cost, self._new_cost = cost, True
        self._scale_cost()
        if self._other is not None:
            self._other.set_cost(cost)

    def _scale_cost(self) -> None:
        cost = self._cost / self._tableau.scale[: self._size]
        sizes = np.abs(cost[cost != 0])
        self._unit = (
            2.0 ** round(math.log2(max(np.exp(np.log(sizes).mean()), tol.SIMPLEX_COST_SPREAD * sizes.max())))
            if len(sizes)
            else 1
        )
        self._tableau.cost[:], self._tableau.duals[:] = cost / self._unit, 0.0

    def solve(self, box: Box, seconds: float, cutoff: float, pivots: int, from_scratch: bool) -> EngineStatus:
        if self._other is not None and self._has_given_up():
            return self._other.solve(box, seconds, cutoff, pivots, from_scratch)
        self._solves += 1
        self._other, self._x, self._y = None, np.empty(self._size), np.empty(self._rows)
        flip, self._new_cost = not self._new_cost, False
        status = EngineStatus.FAILED if from_scratch else self._pivot(box, cutoff, min(pivots, _SLICE), flip)
        if status == EngineStatus.LIMIT and pivots > _SLICE:
            deadline = perf_counter() + seconds
            for _ in range(2 + (self._size + self._rows) // 200):
                if status == EngineStatus.LIMIT and perf_counter() < deadline:
                    status = self._pivot(box, cutoff, _SLICE, False)
            seconds = deadline - perf_counter()
            status = EngineStatus.FAILED if status == EngineStatus.LIMIT and seconds > 0 else status
        return self._hand_over(box, seconds, cutoff, pivots, from_scratch) if status == EngineStatus.FAILED else status

    def _pivot(self, box: Box, cutoff: float, pivots: int, flip: bool) -> EngineStatus:
        return _STATUSES[optimise(self._tableau, *box, cutoff / self._unit, pivots, flip, self._x, self._y)]

    def _hand_over(self, box: Box, seconds: float, cutoff: float, pivots: int, from_scratch: bool) -> EngineStatus:
        """The other engine solves the LP from scratch, and the tableau goes on from its vertex."""
        t, n, m = self._tableau, self._size, self._rows
        self._doubts += 1
        rows = Matrix(t.ptr[: m + 1], t.idx[: t.ptr[m]], t.val[: t.ptr[m]], t.lo[n : n + m], t.hi[n : n + m])
        scale = t.scale[n : n + m]
        val = rows.val * t.scale[rows.idx] / scale[rows.row_of_entries()]
        self._other = other = self._make_other(self._cost, box)
        other.add_rows(rows._replace(val=val, lo=rows.lo / scale, hi=rows.hi / scale))
        status = other.solve(box, seconds, cutoff, pivots, from_scratch)
        basis_status = other.basis_status() if status in (EngineStatus.OPTIMAL, EngineStatus.CUTOFF) else None
        if basis_status is None:
            t.slot[:n], t.slot[n:], t.level[:] = 0, INACTIVE, 0.0
        else:
            t.slot[: n + m], t.side[: n + m] = (
                np.where(np.isnan(basis_status), INACTIVE, 0),
                np.nan_to_num(basis_status),
            )
            t.level[:n] = other.solution()[0] * t.scale[:n]
        t.counts[UPDATES_SINCE_REFACTORIZATION] = MAX_UPDATES
        return status

    def solution(self) -> tuple[Floats, Floats]:
        return self._other.solution() if self._other else (self._x, self._y * self._unit)

    def farkas(self) -> Floats | None:
        return self._other.farkas() if self._other else self._y

    def ray(self) -> Floats | None:
        return self._other.ray() if self._other else None

    def basis_status(self) -> Floats | None:
        t, count = self._tableau, self._size + self._rows
        return (
            self._other.basis_status() if self._other else np.where(t.slot[:count] == INACTIVE, np.nan, t.side[:count])
        )


def _empty_tableau(n: int) -> Tableau:
    def whole(size: int) -> Ints:
        return np.zeros(size, dtype=np.int64)

    by_slot = whole(n), np.zeros(n), np.zeros(n), whole(n + 1)
    by_constraint = np.ones(n), *np.zeros((3, n)), whole(n), *np.zeros((3, n))
    matrix = whole(1), whole(0), np.zeros(0), whole(0), np.zeros(0), whole(n + 2)
    t = Tableau._make((whole(4), np.empty(n * n), np.zeros(n), *by_slot, *by_constraint, *matrix))
    t.counts[ROWS], t.counts[UPDATES_SINCE_REFACTORIZATION] = 0, MAX_UPDATES
    return t


def _grown(t: Tableau, rows: int, entries: int) -> Tableau:
    more = dict.fromkeys(t._fields[t._fields.index("scale") : t._fields.index("idx")], len(t.ptr) + rows + 64)
    more |= dict.fromkeys(("idx", "val", "column_idx", "column_val"), len(t.idx) + entries + 1024)
    arrays = {name: getattr(t, name) for name in more}
    return t._replace(**{name: np.concatenate([a, np.zeros(more[name], a.dtype)]) for name, a in arrays.items()})


def _column_scales(rows: Matrix, size: int) -> Floats:
    """Powers of two that bring the logarithms of the entries near zero."""
    logs, owner, columns = (
        np.log2(np.maximum(np.abs(rows.val), tol.SIMPLEX_SMALLEST_SCALED)),
        rows.row_of_entries(),
        np.zeros(size),
    )
    per_row, per_column = np.maximum(np.diff(rows.ptr), 1), np.bincount(rows.idx, minlength=size) + 0.1
    for _ in range(4):
        means = np.bincount(owner, logs - columns[rows.idx], len(per_row)) / per_row
        columns = np.bincount(rows.idx, logs - means[owner], size) / per_column
    return 2.0 ** np.clip(np.rint(columns), -12, 12)
