"""The state of the simplex method, and the linear algebra on it.

The LP is ``min c·x`` subject to ``lo[p] <= a_p·x <= hi[p]``. Constraints 0 to n - 1 are the bounds of the n variables,
whose ``a_p`` is a unit vector, and the rows follow. A vertex is given by n *active* constraints, which are the nonbasic
variables and slacks of the usual simplex method. Each holds one *slot* q, that is, one row of the n-by-n matrix B of
their ``a_p``. The tableau keeps the inverse of Bᵀ in product form, and the multipliers y with ``c = Bᵀy``. A pivot
puts another constraint into one slot, which appends one eta matrix.

A row that is not active has no part in B, so cuts come and go without a new factorisation.
"""

from typing import NamedTuple

import numpy as np

from pyomo_minlpext import tolerances as tol
from pyomo_minlpext.core.compiled import Floats, Ints, entries, inner, subroutine
from pyomo_minlpext.engines.simplex.etas import (
    CREDIT,
    ENTRIES,
    ETAS,
    FACTORED_ENTRIES,
    Etas,
    finish_eta,
    solve,
    solve_transposed,
    solve_two_transposed,
)

INF = np.inf
#: The positions in ``Tableau.counts`` of the number of rows, a flag that the active constraints have to be factorised
#: anew, the pivots in all, a flag that the rows have changed since their column-wise copy was made, and a flag that a
#: saved vertex needs the factorisation.
ROWS, FACTORS_ARE_STALE, PIVOTS, TRANSPOSE_IS_STALE, FACTORS_ARE_HELD = range(5)
#: The slot of a constraint that is not active, that is, of a basic variable or slack.
INACTIVE = -1


class Tableau(NamedTuple):
    """The scaled LP with its current vertex. The arrays by constraint and by entry have spare capacity for new rows."""

    #: Five counters, at the positions named above.
    counts: Ints
    #: The inverse of Bᵀ.
    etas: Etas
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
    #: By constraint: a column of the tableau, which ``load_column`` fills, and a dual edge.
    column: Floats
    edge: Floats
    #: By constraint: its Devex weight if it is active, else its steepest-edge weight.
    weight: Floats
    #: Work arrays with an entry for each constraint.
    degree: Ints
    stack: Ints
    #: The rows, in compressed sparse row form.
    ptr: Ints
    idx: Ints
    val: Floats
    #: The same entries in compressed sparse column form. ``column_idx`` holds constraint numbers, n + r for row r.
    column_idx: Ints
    column_val: Floats
    column_ptr: Ints


@inner
def load_row(t: Tableau, p: int) -> int:
    """Fill ``alpha`` with the tableau row of constraint p: its change for a unit change of each slot's activity.

    The slots in which it is not zero are listed in ``nonzero``, and their number is returned.
    """
    n, alpha, count = len(t.cost), t.alpha, 0
    for q in range(n):
        alpha[q] = 0.0
    if p < n:
        alpha[p] = 1.0
    else:
        for e in entries(t.ptr, p - n):
            alpha[t.idx[e]] += t.val[e]
    solve(t.etas, alpha)
    for q in range(n):
        t.nonzero[np.uint64(count)] = q
        count += abs(alpha[q]) > tol.SIMPLEX_ZERO
    return count


@subroutine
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
    """Fill ``column`` with the change of each constraint for a unit change of the activity in slot q."""
    clear_column(t)
    t.column[q] = 1.0
    complete_column(t)


@inner
def clear_column(t: Tableau) -> None:
    """Set ``column`` to zero."""
    for p in range(len(t.cost) + t.counts[ROWS]):
        t.column[p] = 0.0


@subroutine
def complete_column(t: Tableau) -> None:
    """Replace the changes of the slots' activities, with which ``column`` starts, by those of all the constraints.

    Few variables change, so the rows' entries are summed from the columns of those that do.
    """
    if t.counts[TRANSPOSE_IS_STALE]:
        transpose(t)
    solve_transposed(t.etas, t.column)
    for j in range(len(t.cost)):
        if t.column[j] != 0.0:
            rate = t.column[j]
            for e in entries(t.column_ptr, j):
                t.column[np.uint64(t.column_idx[e])] += rate * t.column_val[e]


@subroutine
def load_column_and_edge(t: Tableau, q: int, slots: Ints) -> None:
    """Load the column of slot q, and fill ``edge`` with each constraint's product with the dual edge of ``alpha``.

    The edge has the entries of ``alpha`` in the slots of rows. ``slots`` are those in which that is not zero.
    """
    n, column, edge, moving, count = len(t.cost), t.column, t.edge, t.stack, 0
    if t.counts[TRANSPOSE_IS_STALE]:
        transpose(t)
    for p in range(n + t.counts[ROWS]):
        column[p] = edge[p] = 0.0
    column[q] = 1.0
    for slot in slots:
        edge[np.uint64(slot)] = t.alpha[np.uint64(slot)] * (t.active[np.uint64(slot)] >= n)
    solve_two_transposed(t.etas, column, edge)
    for j in range(n):
        moving[np.uint64(count)] = j
        count += (column[j] != 0.0) | (edge[j] != 0.0)
    for j in moving[:count]:
        rate, product = column[np.uint64(j)], edge[np.uint64(j)]
        for e in entries(t.column_ptr, j):
            r = np.uint64(t.column_idx[e])
            column[r], edge[r] = column[r] + rate * t.column_val[e], edge[r] + product * t.column_val[e]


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
def exchange(t: Tableau, p: int, q: int, slots: Ints) -> None:
    """Pivot constraint p into slot q, and update the inverse and the multipliers. The point does not move.

    ``alpha`` must hold the tableau row of p, and ``slots`` those in which it is not zero.
    """
    etas, alpha, duals, factor = t.etas, t.alpha, t.duals, t.duals[q] / t.alpha[q]
    start = end = etas.counts[ENTRIES]
    for slot in slots:
        k = np.uint64(slot)
        etas.idx[np.uint64(end)], etas.val[np.uint64(end)], value = slot, alpha[k], duals[k] - factor * alpha[k]
        duals[k], end = value if abs(value) > tol.SIMPLEX_ZERO else 0.0, end + (slot != q)
    etas.counts[ENTRIES] = end
    finish_eta(etas, etas.counts[ETAS], q, alpha[q], start)
    etas.counts[ETAS] += 1
    etas.counts[CREDIT] -= etas.counts[ENTRIES] - etas.counts[FACTORED_ENTRIES]
    duals[q], t.slot[t.active[q]], t.slot[p], t.active[q] = factor, INACTIVE, q, p


@subroutine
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
        solve(t.etas, residual)
        for q in range(n):
            value = t.duals[q] + residual[q]
            t.duals[q] = value if abs(value) > tol.SIMPLEX_ZERO else 0.0
        if worst <= tol.SIMPLEX_DUAL_RESIDUAL * size:
            return True
    return False


@subroutine
def correct_point(t: Tableau) -> bool:
    """Move the point until each active constraint is at the bound that ``status`` names. Return whether that worked."""
    n, residual = len(t.cost), t.alpha
    for attempt in range(4):
        count, worst = 0, 0.0
        for q in range(n):
            p = t.active[q]
            residual[q] = 0.0 if t.status[p] == 0.0 else (t.lo[p] if t.status[p] > 0.0 else t.hi[p]) - t.activity[p]
            if not abs(residual[q]) <= (tol.SIMPLEX_ROW_RESIDUAL if p >= n else 0.0) * (1.0 + abs(t.activity[p])):
                count, worst = count + 1, max(worst, abs(residual[q]) / (1.0 + abs(t.activity[p])))
            else:
                residual[q] = 0.0
        if count == 0 or (attempt > 0 and worst < tol.SIMPLEX_ACCEPTED_RESIDUAL):
            return True
        solve_transposed(t.etas, residual)
        for j in range(n):
            if t.slot[j] == INACTIVE:
                t.activity[j] += residual[j]
            elif t.status[j] != 0.0:
                t.activity[j] = t.lo[j] if t.status[j] > 0.0 else t.hi[j]
        evaluate_rows(t)
    return False
