"""The state of the dense simplex method, and the linear algebra on it.

The LP is ``min c·x`` subject to ``lo[p] <= a_p·x <= hi[p]``. Constraints 0 to n - 1 are the bounds of the n variables,
whose ``a_p`` is a unit vector, and the rows follow. A vertex is given by n *active* constraints, which are the nonbasic
variables and slacks of the usual simplex method. Each holds one *slot* q, that is, one row of the n-by-n matrix B of
their ``a_p``. The tableau keeps the dense inverse of B, and the multipliers y with ``c = Bᵀy``. A pivot puts another
constraint into one slot, which is a rank-one update of the inverse.

A row that is not active has no part in B, so cuts come and go without a new factorisation.
"""

from typing import NamedTuple

import numpy as np

from pyomo_minlpext import tolerances as tol
from pyomo_minlpext.compiled import Floats, Ints, entries, inner

INF = np.inf
#: The positions in ``Tableau.counts`` of the number of rows, the updates since the inverse was rebuilt, the pivots in
#: all, and a flag that the rows have changed since their column-wise copy was made.
ROWS, UPDATES_SINCE_REFACTORIZATION, PIVOTS, TRANSPOSE_IS_STALE = range(4)
#: The slot of a constraint that is not active, that is, of a basic variable or slack.
INACTIVE = -1


class Tableau(NamedTuple):
    """The scaled LP with its current vertex. The arrays by constraint and by entry have spare capacity for new rows."""

    #: Four counters, at the positions named above.
    counts: Ints
    #: The inverse of B. Entry ``j * n + q`` is the change of variable j for a unit change of the activity in slot q.
    inverse: Floats
    #: The objective's coefficients, by variable.
    cost: Floats
    #: By slot: the constraint in it, and its multiplier.
    active: Ints
    duals: Floats
    #: Work arrays: a row of the tableau by slot, which ``load_row`` fills, and a list of slots.
    alpha: Floats
    nonzero: Ints
    #: By constraint: the power of two by which its activity and bounds are multiplied, and the scaled bounds.
    scale: Floats
    lo: Floats
    hi: Floats
    #: By constraint: its value at the current point. The first n entries are the point itself.
    activity: Floats
    #: By constraint: its slot, or ``INACTIVE``.
    slot: Ints
    #: By constraint, if it is active: 1 at its lower bound, -1 at its upper, and 0 if it has neither.
    status: Floats
    #: By constraint: a column of the tableau, which ``load_column`` fills.
    column: Floats
    #: Devex weights: by constraint in the dual method, and by slot in the primal.
    weight: Floats
    #: The rows, in compressed sparse row form.
    ptr: Ints
    idx: Ints
    val: Floats
    #: The same entries in compressed sparse column form. ``column_idx`` holds constraint numbers, n + r for row r.
    column_idx: Ints
    column_val: Floats
    column_ptr: Ints


@inner
def add_multiple(target: Floats, factor: float, source: Floats) -> None:
    """Add ``factor * source`` to ``target``, and set the tiny entries of the result to zero."""
    for k in range(len(target)):
        value = target[k] + factor * source[k]
        target[k] = value if abs(value) > tol.SIMPLEX_ZERO else 0.0


@inner
def load_row(t: Tableau, p: int) -> None:
    """Fill ``alpha`` with the tableau row of constraint p: its change for a unit change of each slot's activity."""
    n, alpha = len(t.cost), t.alpha
    for q in range(n):
        alpha[q] = 0.0
    if p < n:
        add_multiple(alpha, 1.0, t.inverse[p * n : p * n + n])
    else:
        for e in range(t.ptr[p - n], t.ptr[p - n + 1]):
            j = t.idx[e]
            if t.slot[j] != INACTIVE:
                alpha[t.slot[j]] += t.val[e]
            else:
                add_multiple(alpha, t.val[e], t.inverse[j * n : j * n + n])


@inner
def transpose(t: Tableau) -> None:
    """Rebuild the column-wise copy of the rows, by a counting sort."""
    n, ptr = len(t.cost), t.column_ptr
    for j in range(n + 2):
        ptr[j] = 0
    for e in range(t.ptr[t.counts[ROWS]]):
        ptr[np.uint64(t.idx[e] + 2)] += 1
    for j in range(n):
        ptr[j + 2] += ptr[j + 1]
    for r in range(t.counts[ROWS]):
        for e in entries(t.ptr, r):
            after = np.uint64(t.idx[e] + 1)
            position = np.uint64(ptr[after])
            t.column_idx[position], t.column_val[position] = n + r, t.val[e]
            ptr[after] += 1
    t.counts[TRANSPOSE_IS_STALE] = False


@inner
def load_column(t: Tableau, q: int) -> None:
    """Fill ``column`` with the change of each constraint for a unit change of the activity in slot q.

    Few variables change, so the rows' entries are summed from the columns of those that do.
    """
    n, column = len(t.cost), t.column
    if t.counts[TRANSPOSE_IS_STALE]:
        transpose(t)
    for p in range(np.uint64(n), np.uint64(n + t.counts[ROWS])):
        column[p] = 0.0
    for j in range(n):
        column[j] = rate = t.inverse[np.uint64(j * n + q)] if t.slot[j] == INACTIVE else 1.0 if t.slot[j] == q else 0.0
        if rate != 0.0:
            for e in entries(t.column_ptr, j):
                column[np.uint64(t.column_idx[e])] += rate * t.column_val[e]


@inner
def move(t: Tableau, step: float) -> None:
    """Move the point by ``step`` along the loaded ``column``, which updates all the activities."""
    for p in range(len(t.cost) + t.counts[ROWS]):
        t.activity[p] += step * t.column[p]


@inner
def evaluate_rows(t: Tableau) -> None:
    """Recompute the rows' activities from the point, which removes the rounding errors that ``move`` accumulates."""
    n, activity = len(t.cost), t.activity
    for r in range(t.counts[ROWS]):
        total = 0.0
        for e in entries(t.ptr, r):
            total += t.val[e] * activity[np.uint64(t.idx[e])]
        activity[n + r] = total


@inner
def exchange(t: Tableau, p: int, q: int) -> None:
    """Pivot constraint p into slot q, and update the inverse and the multipliers. The point does not move.

    ``alpha`` must hold the tableau row of p, and ``column`` the tableau column of q.
    """
    n, alpha, nonzero, count = len(t.cost), t.alpha, t.nonzero, 0
    for k in range(n):
        nonzero[count] = k
        count += alpha[k] != 0.0
    for j in range(n + 1):
        factor = (t.column[j] if j < n else t.duals[q]) / alpha[q]
        if factor != 0.0:
            row = t.inverse[j * n : j * n + n] if j < n else t.duals
            if 5 * count > n:
                add_multiple(row, -factor, alpha)
            else:
                for k in range(count):
                    position = np.uint64(nonzero[k])
                    value = row[position] - factor * alpha[position]
                    row[position] = value if abs(value) > tol.SIMPLEX_ZERO else 0.0
            row[q] = factor
    for k in range(n if p < n else 0):
        t.inverse[p * n + k] = 1.0 if k == q else 0.0
    t.slot[t.active[q]], t.slot[p], t.active[q] = INACTIVE, q, p
    t.counts[UPDATES_SINCE_REFACTORIZATION] += 1


@inner
def refactorize(t: Tableau) -> None:
    """Rebuild the inverse for the constraints that ``slot`` marks as active, and set the multipliers to zero.

    It starts from the identity, where all the variables are active, and pivots each active row into the slot of a
    variable that should not be; ``weight`` marks those meanwhile. A linearly dependent row becomes inactive.
    """
    n = len(t.cost)
    for k in range(n * n):
        t.inverse[k] = 0.0
    for j in range(n):
        t.weight[j] = 1.0 if t.slot[j] == INACTIVE else 0.0
        t.inverse[j * n + j], t.slot[j], t.active[j], t.duals[j] = 1.0, j, j, 0.0
    for p in range(n, n + t.counts[ROWS]):
        if t.slot[p] != INACTIVE:
            t.slot[p], best, largest = INACTIVE, -1, tol.SIMPLEX_PIVOT
            load_row(t, p)
            for q in range(n):
                if t.active[q] < n and t.weight[q] * abs(t.alpha[q]) > largest:
                    best, largest = q, abs(t.alpha[q])
            if best >= 0:
                load_column(t, best)
                exchange(t, p, best)
    t.counts[UPDATES_SINCE_REFACTORIZATION] = 0


@inner
def correct_duals(t: Tableau) -> bool:
    """Improve the multipliers by iterative refinement, and return whether they now solve ``Bᵀy = c``."""
    n, residual = len(t.cost), t.alpha
    for _ in range(4):
        size, worst = 1.0, 0.0
        for j in range(n):
            residual[j] = t.cost[j]
        for q in range(n):
            p, y = t.active[q], t.duals[q]
            size = max(size, abs(y))
            if p < n:
                residual[p] -= y
            elif y != 0.0:
                for e in range(t.ptr[p - n], t.ptr[p - n + 1]):
                    residual[t.idx[e]] -= y * t.val[e]
        for j in range(n):
            worst = max(worst, abs(residual[j]))
            if t.slot[j] != INACTIVE:
                t.duals[t.slot[j]] += residual[j]
            elif abs(residual[j]) > tol.SIMPLEX_ZERO:
                add_multiple(t.duals, residual[j], t.inverse[j * n : j * n + n])
        if worst <= tol.SIMPLEX_DUAL_RESIDUAL * size:
            return True
    return False


@inner
def correct_point(t: Tableau) -> bool:
    """Move the point until each active constraint is at the bound that ``status`` names. Return whether that worked."""
    n, residual, nonzero = len(t.cost), t.alpha, t.nonzero
    for attempt in range(4):
        count, worst = 0, 0.0
        for q in range(n):
            p = t.active[q]
            residual[q] = 0.0 if t.status[p] == 0.0 else (t.lo[p] if t.status[p] > 0.0 else t.hi[p]) - t.activity[p]
            if not abs(residual[q]) <= (tol.SIMPLEX_ROW_RESIDUAL if p >= n else 0.0) * (1.0 + abs(t.activity[p])):
                nonzero[count], worst = q, max(worst, abs(residual[q]) / (1.0 + abs(t.activity[p])))
                count += 1
        if count == 0 or (attempt > 0 and worst < tol.SIMPLEX_ACCEPTED_RESIDUAL):
            return True
        for j in range(n):
            if t.slot[j] == INACTIVE:
                for k in range(count):
                    t.activity[j] += t.inverse[j * n + nonzero[k]] * residual[nonzero[k]]
            elif t.status[j] != 0.0:
                t.activity[j] = t.lo[j] if t.status[j] > 0.0 else t.hi[j]
        evaluate_rows(t)
    return False
