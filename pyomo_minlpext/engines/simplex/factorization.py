"""The sparse LU factorisation of the active constraints, as eta matrices.

Most of a simplex basis is triangular. So the rows with a single variable left are eliminated first, and then the
variables with a single row left, neither of which causes fill-in. The remaining *bump* is eliminated row by row, the
shortest first, with threshold pivoting. See Suhl and Suhl, "Computing sparse LU factorizations for large-scale linear
programming bases".

While this runs, ``t.active[j]`` is ``_PENDING`` for a variable that is not yet a pivot, and so is ``t.slot[p]`` for an
active row that has none. For each of these, ``t.degree`` counts the pending ones of the other kind that it meets.
"""

import numpy as np

from pyomo_minlpext import tolerances as tol
from pyomo_minlpext.core.compiled import entries, inner, subroutine
from pyomo_minlpext.engines.simplex.etas import (
    CREDIT,
    ENTRIES,
    ETAS,
    FACTORED_ENTRIES,
    FACTORED_ETAS,
    add_entry,
    finish_eta,
)
from pyomo_minlpext.engines.simplex.tableau import (
    FACTORS_ARE_HELD,
    INACTIVE,
    ROWS,
    TRANSPOSE_IS_STALE,
    Tableau,
    transpose,
)

_PENDING = -2
#: A pivot in the bump must be this share of the largest entry that could be one.
_THRESHOLD = 0.1


@inner
def _assign(t: Tableau, p: int, j: int) -> None:
    """Make variable j the pivot of row p, which takes slot j."""
    n = len(t.cost)
    t.active[j], t.slot[p] = p, j
    for e in range(t.column_ptr[j], t.column_ptr[j + 1]):
        t.degree[t.column_idx[e]] -= 1
    for e in range(t.ptr[p - n], t.ptr[p - n + 1]):
        t.degree[t.idx[e]] -= 1


@subroutine
def _eliminate_singleton(t: Tableau, p: int, j: int, k: int) -> bool:
    """Make row p, with the pivot j, the eta k as it stands. Return False if the pivot is too small."""
    n, etas, start, diagonal = len(t.cost), t.etas, t.etas.counts[ENTRIES], 0.0
    if start + t.ptr[p - n + 1] - t.ptr[p - n] + 2 * n > len(etas.idx):
        return False
    for e in range(t.ptr[p - n], t.ptr[p - n + 1]):
        if t.idx[e] == j:
            diagonal = t.val[e]
        else:
            add_entry(etas, t.idx[e], t.val[e])
    if abs(diagonal) <= tol.SIMPLEX_PIVOT:
        etas.counts[ENTRIES] = start
        return False
    finish_eta(etas, k, j, diagonal, start)
    _assign(t, p, j)
    return True


@subroutine
def _eliminate_singletons(t: Tableau) -> tuple[int, int]:
    """Eliminate the triangular parts. Return the number of the etas of L, and the position of the first of U.

    Those of L are numbered upwards from 0, and those of U downwards from 2n, so that both are in the order of a solve.
    """
    n, stack, top, lower, upper = len(t.cost), t.stack, 0, 0, 2 * len(t.cost)
    for p in range(n, n + t.counts[ROWS]):
        stack[top] = p
        top += t.slot[p] == _PENDING and t.degree[p] == 1
    for _ in range(t.counts[ROWS]):  # a degree falls to one only once, so nothing is stacked twice
        if not top:
            break
        top -= 1
        p, j = stack[top], -1
        for e in range(t.ptr[p - n], t.ptr[p - n + 1]):
            j = t.idx[e] if t.active[t.idx[e]] == _PENDING else j
        if j >= 0 and t.slot[p] == _PENDING and _eliminate_singleton(t, p, j, upper - 1):
            upper -= 1
            for e in range(t.column_ptr[j], t.column_ptr[j + 1]):
                stack[top] = t.column_idx[e]
                top += t.slot[stack[top]] == _PENDING and t.degree[stack[top]] == 1
    top = 0
    for j in range(n):
        stack[top] = j
        top += t.active[j] == _PENDING and t.degree[j] == 1
    for _ in range(n):
        if not top:
            break
        top -= 1
        j, p = stack[top], -1
        for e in range(t.column_ptr[j], t.column_ptr[j + 1]):
            p = t.column_idx[e] if t.slot[t.column_idx[e]] == _PENDING else p
        if p >= 0 and t.active[j] == _PENDING and _eliminate_singleton(t, p, j, lower):
            lower += 1
            for e in range(t.ptr[p - n], t.ptr[p - n + 1]):
                stack[top] = t.idx[e]
                top += t.active[stack[top]] == _PENDING and t.degree[stack[top]] == 1
    return lower, upper


@subroutine
def _reduced_row(t: Tableau, p: int, first: int, last: int) -> int:
    """Apply the etas from ``first`` up to ``last`` to row p, in ``alpha``, which must be zero before.

    The positions of the result's entries are listed in ``nonzero``, and their number is returned. An entry that cancels
    keeps a negligible value, so that it is not listed twice.
    """
    n, etas, work, pattern, length = len(t.cost), t.etas, t.alpha, t.nonzero, 0
    for e in entries(t.ptr, p - n):
        pattern[length] = j = t.idx[e]
        length += work[j] == 0.0
        work[j] = work[j] + t.val[e] or tol.TINY_DIVISOR
    for k in range(np.uint64(first), np.uint64(last)):
        pivot = np.uint64(etas.pivot[k])
        if abs(work[pivot]) > tol.SIMPLEX_ZERO:
            value = work[pivot]
            for e in range(np.uint64(etas.start[k]), np.uint64(etas.stop[k])):
                i = np.uint64(etas.idx[e])
                pattern[np.uint64(length)] = i
                length += work[i] == 0.0
                work[i] = work[i] - value * etas.val[e] or tol.TINY_DIVISOR
            etas.counts[CREDIT] += etas.stop[k] - etas.start[k]
    return length


@subroutine
def _eliminate_bump(t: Tableau, lower: int, upper: int) -> tuple[int, int]:
    """Eliminate the pending rows, and return the new ``lower`` and ``upper``. A dependent row stays pending."""
    n, etas, work, rows, first, count = len(t.cost), t.etas, t.alpha, t.stack, lower, 0
    for j in range(n):
        work[j] = 0.0
    for p in range(n, n + t.counts[ROWS]):
        rows[count] = p
        count += t.slot[p] == _PENDING
    for _ in range(count):
        if etas.counts[ENTRIES] + 3 * n >= len(etas.idx):
            break
        shortest, least = 0, n + 1
        for k in range(count):
            if t.degree[np.uint64(rows[k])] < least:
                shortest, least = k, t.degree[rows[k]]
                if least <= 1:
                    break
        p, rows[shortest], count = rows[shortest], rows[count - 1], count - 1
        pattern, largest, best = t.nonzero[: _reduced_row(t, p, first, lower)], 0.0, -1
        etas.counts[CREDIT] += (count + lower - first) // 2
        for j in pattern:
            largest = max(largest, abs(work[j]) if t.active[j] == _PENDING else 0.0)
        for j in pattern:
            is_stable = t.active[j] == _PENDING and abs(work[j]) >= max(_THRESHOLD * largest, tol.SIMPLEX_PIVOT)
            if is_stable and (best < 0 or (t.degree[j], -abs(work[j])) < (t.degree[best], -abs(work[best]))):
                best = j
        if best >= 0:
            start, upper = etas.counts[ENTRIES], upper - 1
            for j in pattern:
                if t.active[j] != _PENDING and abs(work[j]) > tol.SIMPLEX_ZERO:
                    add_entry(etas, j, work[j])
            finish_eta(etas, upper, best, work[best], start)
            start = etas.counts[ENTRIES]
            for j in pattern:
                if t.active[j] == _PENDING and j != best and abs(work[j]) > tol.SIMPLEX_ZERO:
                    add_entry(etas, j, work[j] / work[best])
            finish_eta(etas, lower, best, 1.0, start)
            lower += etas.counts[ENTRIES] > start
            _assign(t, p, best)
        for j in pattern:
            work[j] = 0.0
    return lower, upper


@subroutine
def refactorize(t: Tableau) -> bool:
    """Factorise the constraints that ``slot`` marks as active, which renumbers their slots. The multipliers follow.

    A linearly dependent row becomes inactive, and a variable that is left without a row becomes active. Returns False
    if that happened.
    """
    n, etas, count = len(t.cost), t.etas, len(t.cost) + t.counts[ROWS]
    if t.counts[TRANSPOSE_IS_STALE]:
        transpose(t)
    for p in range(count):
        t.column[p], t.degree[p] = 0.0 if t.slot[p] == INACTIVE else t.duals[t.slot[p]], 0
    for j in range(n):
        t.active[j], t.slot[j] = (_PENDING, INACTIVE) if t.slot[j] == INACTIVE else (j, j)
    for p in range(n, count):
        if t.slot[p] != INACTIVE:
            t.slot[p] = _PENDING
            for e in range(t.ptr[p - n], t.ptr[p - n + 1]):
                t.degree[p] += t.active[t.idx[e]] == _PENDING
                t.degree[t.idx[e]] += 1
    etas.counts[ENTRIES] = etas.counts[CREDIT] = 0
    t.counts[FACTORS_ARE_HELD] = False
    lower, upper = _eliminate_singletons(t)
    lower, upper = _eliminate_bump(t, lower, upper)
    for k in range(upper, 2 * n):
        if etas.stop[k] > etas.start[k] or etas.reciprocal[k] != 1.0:
            etas.pivot[lower], etas.reciprocal[lower] = etas.pivot[k], etas.reciprocal[k]
            etas.start[lower], etas.stop[lower] = etas.start[k], etas.stop[k]
            lower += 1
    etas.counts[ETAS] = etas.counts[FACTORED_ETAS] = lower
    etas.counts[FACTORED_ENTRIES] = etas.counts[ENTRIES]
    # Each pivot passes over the appended etas twice, and a step here costs as much as several there.
    etas.counts[CREDIT] = etas.counts[CREDIT] // 2 + 5 * (count + 2 * etas.counts[ENTRIES])
    is_regular = True
    for p in range(n, count):
        if t.slot[p] == _PENDING:
            t.slot[p], is_regular = INACTIVE, False
    for j in range(n):
        if t.active[j] == _PENDING:
            t.active[j], t.slot[j], is_regular = j, j, False
        t.duals[j] = t.column[t.active[j]]
    return is_regular
