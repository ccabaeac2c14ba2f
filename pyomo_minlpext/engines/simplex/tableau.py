"""A vertex as the n constraints that are active there, and the dense inverse of their matrix.

Constraints 0 to n - 1 are the variables, and the rows follow. A row that is not active costs no linear algebra,
so cuts come and go without a new factorisation.
"""

from typing import NamedTuple

import numpy as np

from pyomo_minlpext import tolerances as tol
from pyomo_minlpext.compiled import Floats, Ints, entries, inner

INF = np.inf
#: The entries of ``counts``: rows, pivots since the inverse was rebuilt, pivots in all, and whether the columns lag.
ROWS, UPDATES_SINCE_REFACTORIZATION, PIVOTS, TRANSPOSE_IS_STALE = range(4)
INACTIVE = -1


class Tableau(NamedTuple):
    """All of it is scaled. Entry (j, q) of ``inverse`` is how variable j follows the constraint in slot q."""

    counts: Ints
    inverse: Floats
    cost: Floats
    #: By slot: the constraint, its multiplier, and room for a row of the tableau and its nonzeros.
    active: Ints
    duals: Floats
    alpha: Floats
    nonzero: Ints
    #: By constraint. ``side`` is 1 at the lower bound, -1 at the upper, and 0 for one that has neither.
    scale: Floats
    lo: Floats
    hi: Floats
    level: Floats
    slot: Ints
    side: Floats
    column: Floats
    weight: Floats
    ptr: Ints
    idx: Ints
    val: Floats
    #: The same entries by column, each with the number of its constraint.
    column_idx: Ints
    column_val: Floats
    column_ptr: Ints


@inner
def add_multiple(target: Floats, factor: float, source: Floats) -> None:
    for k in range(len(target)):
        value = target[k] + factor * source[k]
        target[k] = value if abs(value) > tol.SIMPLEX_ZERO else 0.0


@inner
def load_row(t: Tableau, p: int) -> None:
    """``alpha``: how constraint p follows each active one."""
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
            place = np.uint64(ptr[after])
            t.column_idx[place], t.column_val[place] = n + r, t.val[e]
            ptr[after] += 1
    t.counts[TRANSPOSE_IS_STALE] = False


@inner
def load_column(t: Tableau, q: int) -> None:
    """``column``: how each constraint follows slot q. Few variables do, so the rows are reached from those."""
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
    for p in range(len(t.cost) + t.counts[ROWS]):
        t.level[p] += step * t.column[p]


@inner
def evaluate_rows(t: Tableau) -> None:
    """The rows' entries of ``level`` from those of the variables, without the errors that moves add up."""
    n, level = len(t.cost), t.level
    for r in range(t.counts[ROWS]):
        at = 0.0
        for e in entries(t.ptr, r):
            at += t.val[e] * level[np.uint64(t.idx[e])]
        level[n + r] = at


@inner
def exchange(t: Tableau, p: int, q: int) -> None:
    """Constraint p takes slot q. ``alpha`` and ``column`` must be theirs."""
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
                    place = np.uint64(nonzero[k])
                    value = row[place] - factor * alpha[place]
                    row[place] = value if abs(value) > tol.SIMPLEX_ZERO else 0.0
            row[q] = factor
    for k in range(n if p < n else 0):
        t.inverse[p * n + k] = 1.0 if k == q else 0.0
    t.slot[t.active[q]], t.slot[p], t.active[q] = INACTIVE, q, p
    t.counts[UPDATES_SINCE_REFACTORIZATION] += 1


@inner
def refactorize(t: Tableau) -> None:
    """From the identity, for the constraints that ``slot`` marks as active. A dependent row is left out."""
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
    """Refine the multipliers until they add up to the cost, and say whether they do."""
    n, rest = len(t.cost), t.alpha
    for _ in range(4):
        size, worst = 1.0, 0.0
        for j in range(n):
            rest[j] = t.cost[j]
        for q in range(n):
            p, y = t.active[q], t.duals[q]
            size = max(size, abs(y))
            if p < n:
                rest[p] -= y
            elif y != 0.0:
                for e in range(t.ptr[p - n], t.ptr[p - n + 1]):
                    rest[t.idx[e]] -= y * t.val[e]
        for j in range(n):
            worst = max(worst, abs(rest[j]))
            if t.slot[j] != INACTIVE:
                t.duals[t.slot[j]] += rest[j]
            elif abs(rest[j]) > tol.SIMPLEX_ZERO:
                add_multiple(t.duals, rest[j], t.inverse[j * n : j * n + n])
        if worst <= tol.SIMPLEX_DUAL_RESIDUAL * size:
            return True
    return False


@inner
def correct_point(t: Tableau) -> bool:
    """Move the point until each active constraint is at its side, and say whether it is."""
    n, miss, nonzero = len(t.cost), t.alpha, t.nonzero
    for attempt in range(4):
        count, worst = 0, 0.0
        for q in range(n):
            p = t.active[q]
            miss[q] = 0.0 if t.side[p] == 0.0 else (t.lo[p] if t.side[p] > 0.0 else t.hi[p]) - t.level[p]
            if not abs(miss[q]) <= (tol.SIMPLEX_ROW_RESIDUAL if p >= n else 0.0) * (1.0 + abs(t.level[p])):
                nonzero[count], worst = q, max(worst, abs(miss[q]) / (1.0 + abs(t.level[p])))
                count += 1
        if count == 0 or (attempt > 0 and worst < tol.SIMPLEX_ACCEPTED_RESIDUAL):
            return True
        for j in range(n):
            if t.slot[j] == INACTIVE:
                for k in range(count):
                    t.level[j] += t.inverse[j * n + nonzero[k]] * miss[nonzero[k]]
            elif t.side[j] != 0.0:
                t.level[j] = t.lo[j] if t.side[j] > 0.0 else t.hi[j]
        evaluate_rows(t)
    return False
