"""What Python asks of a tableau, in the LP's own units."""

import math

import numpy as np

from pyomo_minlpext import tolerances as tol
from pyomo_minlpext.compiled import Floats, Ints, frequent, inner
from pyomo_minlpext.engines.simplex.pivoting import (
    INFEASIBLE,
    NUMERICAL_TROUBLE,
    OPTIMAL,
    dual,
    most_violated,
    primal,
    primal_step,
)
from pyomo_minlpext.engines.simplex.tableau import (
    INACTIVE,
    INF,
    PIVOTS,
    ROWS,
    TRANSPOSE_IS_STALE,
    UPDATES_SINCE_REFACTORIZATION,
    Tableau,
    correct_duals,
    correct_point,
    evaluate_rows,
    load_row,
    refactorize,
)

#: The inverse is rebuilt after this many pivots, or sooner if a correction fails.
MAX_UPDATES = 2000


@frequent
def append_rows(t: Tableau, ptr: Ints, idx: Ints, val: Floats, lo: Floats, hi: Floats) -> bool:
    """False, and nothing done, if there is no room."""
    n, first = len(t.cost), t.counts[ROWS]
    end = t.ptr[first]
    if first + len(lo) >= len(t.ptr) or end + len(idx) > len(t.idx):
        return False
    for r in range(len(lo)):
        largest, p = tol.TINY_DIVISOR, n + first + r
        for e in range(ptr[r], ptr[r + 1]):
            largest = max(largest, abs(val[e]) / t.scale[idx[e]])
        scale = 2.0 ** -np.rint(math.log2(largest)) if largest > tol.TINY_DIVISOR else 1.0
        t.scale[p], t.lo[p], t.hi[p], t.slot[p], t.level[p] = scale, lo[r] * scale, hi[r] * scale, INACTIVE, 0.0
        for e in range(ptr[r], ptr[r + 1]):
            t.idx[end], t.val[end] = idx[e], val[e] * scale / t.scale[idx[e]]
            t.level[p] += t.val[end] * t.level[idx[e]]
            end += 1
        t.ptr[first + r + 1] = end
    t.counts[ROWS], t.counts[TRANSPOSE_IS_STALE] = first + len(lo), True
    return True


@frequent
def remove_rows(t: Tableau, rows: Ints) -> None:
    """``rows`` rise. An active one is first released, in the direction that lowers the cost."""
    n = len(t.cost)
    for r in rows:
        t.lo[n + r], t.hi[n + r] = -INF, INF
    for r in rows:
        q = t.slot[n + r]
        if q != INACTIVE and t.counts[UPDATES_SINCE_REFACTORIZATION] < MAX_UPDATES:
            way = -1.0 if t.duals[q] > 0.0 else 1.0
            if not (primal_step(t, q, way) or primal_step(t, q, -way)):
                t.counts[UPDATES_SINCE_REFACTORIZATION] = MAX_UPDATES
    kept = k = end = start = 0
    for r in range(t.counts[ROWS]):
        stop = t.ptr[r + 1]
        if k < len(rows) and rows[k] == r:
            k += 1
        else:
            for e in range(start, stop):
                t.idx[end], t.val[end] = t.idx[e], t.val[e]
                end += 1
            p, old = n + kept, n + r
            t.scale[p], t.lo[p], t.hi[p], t.level[p] = t.scale[old], t.lo[old], t.hi[old], t.level[old]
            t.slot[p], t.side[p] = t.slot[old], t.side[old]
            if t.slot[p] != INACTIVE:
                t.active[t.slot[p]] = p
            kept += 1
            t.ptr[kept] = end
        start = stop
    t.counts[ROWS], t.counts[TRANSPOSE_IS_STALE] = kept, True


@inner
def _choose_sides(t: Tableau, flip: bool) -> None:
    """Each active constraint goes to a side that it has: with ``flip``, to the one that its multiplier asks for."""
    for q in range(len(t.cost)):
        p, y = t.active[q], t.duals[q]
        if t.lo[p] == -INF or t.hi[p] == INF:
            t.side[p] = 1.0 if t.lo[p] > -INF else -1.0 if t.hi[p] < INF else 0.0
        elif abs(y) > tol.STRICT_LP_OPTIMALITY and (flip or t.lo[p] == t.hi[p]):
            t.side[p] = 1.0 if y > 0.0 else -1.0
        elif t.side[p] == 0.0 or p < len(t.cost):
            t.side[p] = 1.0 if t.level[p] - t.lo[p] <= t.hi[p] - t.level[p] else -1.0


@inner
def _optimise(t: Tableau, cutoff: float, last: int, flip: bool) -> tuple[int, int]:
    for _ in range(10):
        if t.counts[UPDATES_SINCE_REFACTORIZATION] >= MAX_UPDATES:
            refactorize(t)
            for j in range(len(t.cost)):
                t.level[j] = (
                    min(max(0.0, t.lo[j]), t.hi[j]) if not abs(t.level[j]) < tol.SIMPLEX_LARGEST_VALUE else t.level[j]
                )
            evaluate_rows(t)
        fresh, before, status, blocked = (
            t.counts[UPDATES_SINCE_REFACTORIZATION] == 0,
            t.counts[PIVOTS],
            NUMERICAL_TROUBLE,
            -1,
        )
        if correct_duals(t):
            _choose_sides(t, flip)
            status = primal(t, last) if correct_point(t) else NUMERICAL_TROUBLE
        if status == OPTIMAL and t.counts[PIVOTS] == before and most_violated(t) < 0:
            return OPTIMAL, -1
        if status == OPTIMAL:
            if t.counts[PIVOTS] > before:
                evaluate_rows(t)
            status, blocked = dual(t, cutoff, last) if correct_point(t) else (NUMERICAL_TROUBLE, -1)
            evaluate_rows(t)
        if status == NUMERICAL_TROUBLE and not fresh:
            t.counts[UPDATES_SINCE_REFACTORIZATION] = MAX_UPDATES
        elif status != OPTIMAL:
            correct_duals(t)
            return status, blocked
        flip = False
    return NUMERICAL_TROUBLE, -1


@frequent
def optimise(t: Tableau, lb: Floats, ub: Floats, cutoff: float, pivots: int, flip: bool, x: Floats, y: Floats) -> int:
    """Fills the point and the rows' multipliers, or those of a Farkas proof. Cost and cutoff are scaled alike."""
    n = len(t.cost)
    for j in range(n):
        t.lo[j], t.hi[j] = lb[j] * t.scale[j], ub[j] * t.scale[j]
    status, blocked = _optimise(t, cutoff, t.counts[PIVOTS] + pivots, flip)
    way = 1.0 if status == INFEASIBLE and t.level[blocked] < t.lo[blocked] else -1.0
    if status == INFEASIBLE:
        load_row(t, blocked)
    for j in range(n):
        x[j] = t.level[j] / t.scale[j]
    for r in range(len(y)):
        p, q = n + r, t.slot[n + r]
        value = way if p == blocked else 0.0 if q == INACTIVE else -way * t.alpha[q] if blocked >= 0 else t.duals[q]
        y[r] = value * t.scale[p] if abs(value) > tol.SIMPLEX_ZERO_MULTIPLIER else 0.0
    return status
