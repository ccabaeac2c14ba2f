"""The kernels through which Python changes and solves a tableau. They take and give unscaled rows and points."""

import math

import numpy as np

from pyomo_minlpext import tolerances as tol
from pyomo_minlpext.core.compiled import Floats, Ints, inner, kernel, subroutine
from pyomo_minlpext.core.problem.tape import Matrix
from pyomo_minlpext.engines.simplex.factorization import refactorize
from pyomo_minlpext.engines.simplex.pivoting import (
    INFEASIBLE,
    NUMERICAL_TROUBLE,
    OPTIMAL,
    dual,
    keeps_factors_short,
    most_violated,
    primal,
    primal_step,
)
from pyomo_minlpext.engines.simplex.tableau import (
    FACTORS_ARE_STALE,
    INACTIVE,
    INF,
    PIVOTS,
    ROWS,
    TRANSPOSE_IS_STALE,
    Tableau,
    correct_duals,
    correct_point,
    evaluate_rows,
    load_row,
)


@subroutine
def append_row(t: Tableau, idx: Ints, val: Floats, lo: float, hi: float) -> None:
    """Scale the row ``lo <= val·x[idx] <= hi`` and append it as an inactive constraint. There must be room for it."""
    r, largest = t.counts[ROWS], tol.TINY_DIVISOR
    p, end = len(t.cost) + r, t.ptr[r]
    for e in range(len(idx)):
        largest = max(largest, abs(val[e]) / t.scale[idx[e]])
    scale = 2.0 ** -np.rint(math.log2(largest)) if largest > tol.TINY_DIVISOR else 1.0
    t.scale[p], t.lo[p], t.hi[p], t.slot[p], t.activity[p] = scale, lo * scale, hi * scale, INACTIVE, 0.0
    for e in range(len(idx)):
        t.idx[end + e], t.val[end + e] = idx[e], val[e] * scale / t.scale[idx[e]]
        t.activity[p] += t.val[end + e] * t.activity[idx[e]]
    t.weight[p], t.ptr[r + 1], t.counts[ROWS], t.counts[TRANSPOSE_IS_STALE] = 1.0, end + len(idx), r + 1, True


@kernel
def append_rows(t: Tableau, rows: Matrix) -> None:
    """Append rows, for which there must be room."""
    for r in range(len(rows.lo)):
        a, b = rows.ptr[r], rows.ptr[r + 1]
        append_row(t, rows.idx[a:b], rows.val[a:b], rows.lo[r], rows.hi[r])


@kernel
def remove_rows(t: Tableau, rows: Ints) -> None:
    """Delete the rows with these numbers, given in ascending order, and renumber the others.

    An active row is first pivoted out of its slot, if possible in the direction that lowers the cost. If no such pivot
    succeeds, the factors are marked as stale.
    """
    n = len(t.cost)
    for r in rows:
        t.lo[n + r], t.hi[n + r] = -INF, INF
    for r in rows:
        if t.slot[n + r] != INACTIVE and not t.counts[FACTORS_ARE_STALE] and not keeps_factors_short(t):
            t.counts[FACTORS_ARE_STALE] = True
        q = t.slot[n + r]
        if q != INACTIVE and not t.counts[FACTORS_ARE_STALE]:
            sign = -1.0 if t.duals[q] > 0.0 else 1.0
            if not (primal_step(t, q, sign) or primal_step(t, q, -sign)):
                t.counts[FACTORS_ARE_STALE] = True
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
            t.scale[p], t.lo[p], t.hi[p], t.activity[p] = t.scale[old], t.lo[old], t.hi[old], t.activity[old]
            t.slot[p], t.status[p], t.weight[p] = t.slot[old], t.status[old], t.weight[old]
            if t.slot[p] != INACTIVE:
                t.active[t.slot[p]] = p
            kept += 1
            t.ptr[kept] = end
        start = stop
    t.counts[ROWS], t.counts[TRANSPOSE_IS_STALE] = kept, True


@inner
def _choose_statuses(t: Tableau, flip: bool) -> None:
    """Choose the bound at which each active constraint sits, among those that are finite.

    If both are, the sign of a nonzero multiplier decides for an equation, and with ``flip`` for any constraint, which
    makes it dual feasible. Otherwise a row keeps its status, and a variable or a row without one takes the nearer
    bound.
    """
    for q in range(len(t.cost)):
        p, y = t.active[q], t.duals[q]
        if t.lo[p] == -INF or t.hi[p] == INF:
            t.status[p] = 1.0 if t.lo[p] > -INF else -1.0 if t.hi[p] < INF else 0.0
        elif abs(y) > tol.STRICT_LP_OPTIMALITY and (flip or t.lo[p] == t.hi[p]):
            t.status[p] = 1.0 if y > 0.0 else -1.0
        elif t.status[p] == 0.0 or p < len(t.cost):
            t.status[p] = 1.0 if t.activity[p] - t.lo[p] <= t.hi[p] - t.activity[p] else -1.0


@subroutine
def _optimise(t: Tableau, cutoff: float, pivot_limit: int, flip: bool) -> tuple[int, int]:
    """Solve the scaled LP from the current vertex. Return the status, and the constraint that cannot be met or -1.

    Each round refines the multipliers and the point, reaches dual feasibility by primal steps, and then primal
    feasibility by dual steps. The vertex is optimal only once a round needs no step. After numerical trouble the
    factorisation is renewed, and the method gives up if it had just been.
    """
    for _ in range(10):
        refactorized, t.counts[FACTORS_ARE_STALE] = t.counts[FACTORS_ARE_STALE], False
        if refactorized:
            refactorize(t)
            for j in range(len(t.cost)):
                t.duals[j] = 0.0
                if not abs(t.activity[j]) < tol.SIMPLEX_LARGEST_VALUE:
                    t.activity[j] = min(max(0.0, t.lo[j]), t.hi[j])
            evaluate_rows(t)
        pivots_before, status, unmet = t.counts[PIVOTS], NUMERICAL_TROUBLE, -1
        if correct_duals(t):
            _choose_statuses(t, flip)
            status = primal(t, pivot_limit) if correct_point(t) else NUMERICAL_TROUBLE
        if status == OPTIMAL and t.counts[PIVOTS] == pivots_before and most_violated(t) < 0:
            return OPTIMAL, -1
        if status == OPTIMAL:
            if t.counts[PIVOTS] > pivots_before:
                evaluate_rows(t)
            status, unmet = dual(t, cutoff, pivot_limit) if correct_point(t) else (NUMERICAL_TROUBLE, -1)
            evaluate_rows(t)
        if status == NUMERICAL_TROUBLE and not refactorized:
            t.counts[FACTORS_ARE_STALE] = True
        elif status != OPTIMAL:
            correct_duals(t)
            return status, unmet
        flip = False
    return NUMERICAL_TROUBLE, -1


@kernel
def optimise(t: Tableau, lb: Floats, ub: Floats, cutoff: float, pivots: int, flip: bool, x: Floats, y: Floats) -> int:
    """Solve the LP over the bounds ``lb`` and ``ub`` in at most ``pivots`` pivots, and return the status.

    The point is written to ``x``. The rows' multipliers are written to ``y``, or those of a Farkas proof if the LP is
    infeasible. The objective is the tableau's ``cost``, so ``cutoff`` must be scaled as that is, and optimal
    multipliers come back at that scale. ``flip`` lets active constraints start at their other bound where that makes
    them dual feasible, which suits any change but a new cost.
    """
    n = len(t.cost)
    for j in range(n):
        t.lo[j], t.hi[j] = lb[j] * t.scale[j], ub[j] * t.scale[j]
    status, unmet = _optimise(t, cutoff, t.counts[PIVOTS] + pivots, flip)
    sign = 1.0 if status == INFEASIBLE and t.activity[unmet] < t.lo[unmet] else -1.0
    if status == INFEASIBLE:
        load_row(t, unmet)
    for j in range(n):
        x[j] = t.activity[j] / t.scale[j]
    for r in range(len(y)):
        p, q = n + r, t.slot[n + r]
        value = sign if p == unmet else 0.0
        if p != unmet and q != INACTIVE:
            value = -sign * t.alpha[q] if unmet >= 0 else t.duals[q]
        y[r] = value * t.scale[p] if abs(value) > tol.SIMPLEX_ZERO_MULTIPLIER else 0.0
    return status
