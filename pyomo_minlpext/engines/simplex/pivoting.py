"""The primal and the dual simplex method on a tableau, whose module explains slots and active constraints.

A vertex is primal feasible if the inactive constraints hold, and dual feasible if each multiplier has the sign of its
constraint's ``status``. A primal step releases an active constraint whose multiplier has the wrong sign. A dual step
makes a violated constraint active. The primal method prices by Devex weights, and both use the two-pass ratio test,
of Harris, *Pivot selection methods of the Devex LP code* (1973). The dual method prices by steepest edge (Forrest and
Goldfarb, *Steepest-edge simplex algorithms for linear programming*, 1992), and its ratio test also flips bounds, as in
Fourer, *Notes on the dual simplex method* (1994).
"""

import numpy as np

from pyomo_minlpext import tolerances as tol
from pyomo_minlpext.compiled import Floats, entries, inner, subroutine
from pyomo_minlpext.engines.simplex.etas import is_worth_refactorizing, solve_transposed
from pyomo_minlpext.engines.simplex.factorization import refactorize
from pyomo_minlpext.engines.simplex.tableau import (
    INACTIVE,
    INF,
    PIVOTS,
    ROWS,
    Tableau,
    add_columns,
    clear_column,
    complete_column,
    exchange,
    load_column,
    load_row,
    move,
)

#: The statuses with which the methods end.
OPTIMAL, INFEASIBLE, CUTOFF, LIMIT, NUMERICAL_TROUBLE = range(5)
#: After this many dual steps without a gain in the objective, the multipliers are perturbed to break ties.
_MAX_STALLED_STEPS = 25


@inner
def _tolerance(t: Tableau, p: int) -> float:
    """Return the feasibility tolerance of constraint p, in scaled units."""
    return max(0.5 * tol.LP_FEASIBILITY * min(t.scale[p], 8.0), tol.STRICT_LP_OPTIMALITY)


@inner
def _noise(number: int) -> float:
    """Return a pseudo-random factor in [1, 2) that depends only on ``number``, for breaking ties."""
    return 1.0 + (number * 2654435761 % 1021) / 1021


@inner
def keeps_factors_short(t: Tableau) -> bool:
    """Factorise anew if that pays, which renumbers the slots. Return False if the active constraints are singular."""
    return not is_worth_refactorizing(t.etas, len(t.cost)) or refactorize(t)


@subroutine
def primal_step(t: Tableau, q: int, sign: float) -> bool:
    """Move the activity in slot q in the direction ``sign`` until a constraint blocks, and make that one active.

    The released constraint may block at its own other bound, which needs no exchange. A constraint that is already
    violated may not get worse. Return False if nothing blocks, or if the pivot is too small.
    """
    load_column(t, q)
    released, count = t.active[q], len(t.cost) + t.counts[ROWS]
    max_step, best, largest, step = INF, -1, 0.0, 0.0
    for sweep in range(2):  # Harris: the longest step within the tolerances, then the largest pivot within it
        for p in range(count):
            rate = sign * t.column[p]
            if abs(rate) > tol.SIMPLEX_PIVOT and (t.slot[p] == INACTIVE or p == released):
                slack = max(t.hi[p] - t.activity[p] if rate > 0.0 else t.activity[p] - t.lo[p], 0.0)
                if sweep == 0:
                    max_step = min(max_step, (slack + 0.5 * _tolerance(t, p)) / abs(rate))
                elif slack <= max_step * abs(rate) < INF and abs(rate) * _noise(p + t.counts[PIVOTS]) > largest:
                    best, largest, step = p, abs(rate) * _noise(p + t.counts[PIVOTS]), slack / abs(rate)
    if best < 0:
        return False
    move(t, sign * step)
    t.status[best] = -1.0 if sign * t.column[best] > 0.0 else 1.0
    t.counts[PIVOTS] += 1
    if best != released:
        load_row(t, best)
        if abs(t.alpha[q]) < 0.5 * tol.SIMPLEX_PIVOT:
            return False
        exchange(t, best, q)
    return True


@subroutine
def primal(t: Tableau, pivot_limit: int) -> int:
    """Take primal steps until the vertex is dual feasible, and then return ``OPTIMAL``.

    Constraints that were violated at the start may still be, and are left to the dual method. The status is ``LIMIT``
    once the total count of pivots reaches ``pivot_limit``, and ``NUMERICAL_TROUBLE`` if a step fails, as it does on an
    unbounded LP.
    """
    n = len(t.cost)
    for q in range(n):
        t.weight[t.active[q]] = 1.0
    while t.counts[PIVOTS] < pivot_limit:
        if not keeps_factors_short(t):
            return NUMERICAL_TROUBLE
        best, largest = -1, 0.0
        for q in range(n):
            p, y = t.active[q], t.duals[q]
            violation = abs(y) if t.status[p] == 0.0 else -y * t.status[p]
            if (
                violation > tol.STRICT_LP_OPTIMALITY
                and t.lo[p] < t.hi[p]
                and violation * violation > largest * t.weight[p]
            ):
                best, largest = q, violation * violation / t.weight[p]
        if best < 0:
            return OPTIMAL
        released = t.active[best]
        if not primal_step(t, best, -1.0 if t.duals[best] > 0.0 else 1.0):
            return NUMERICAL_TROUBLE
        if t.active[best] != released:
            pivot_weight = t.weight[released] / t.alpha[best] ** 2
            for q in range(n):
                if t.alpha[q] != 0.0:
                    t.weight[t.active[q]] = max(t.weight[t.active[q]], pivot_weight * t.alpha[q] ** 2)
            t.weight[t.active[best]], t.weight[released] = max(pivot_weight, 1.0), 1.0
    return LIMIT


@inner
def _score(t: Tableau, p: int) -> None:
    """Set the score of a constraint: its squared violation over its weight, if it is inactive and violated, else 0."""
    violation = max(t.lo[p] - t.activity[p], t.activity[p] - t.hi[p])
    is_violated = violation > tol.STRICT_LP_OPTIMALITY and t.slot[p] == INACTIVE and violation > _tolerance(t, p)
    t.score[p] = violation * violation / t.weight[p] if is_violated else 0.0


@inner
def score_all(t: Tableau) -> bool:
    """Set the scores of all constraints, and return whether any is violated."""
    total = 0.0
    for p in range(len(t.cost) + t.counts[ROWS]):
        _score(t, p)
        total += t.score[p]
    return total > 0.0


@inner
def _most_violated(t: Tableau) -> int:
    """Return the constraint with the highest score, or -1 if all hold."""
    best, largest, score = -1, 0.0, t.score
    for p in range(len(t.cost) + t.counts[ROWS]):
        if score[p] > largest:
            best, largest = p, score[p]
    return best


@inner
def _edge_weight(t: Tableau, p: int) -> float:
    """Return the squared length of the dual edge of constraint p, whose tableau row must be in ``alpha``.

    The edge has an entry for p if that is a row, and one for each active row. Those are left in ``edge``.
    """
    n, total = len(t.cost), 1.0 if p >= len(t.cost) else 0.0
    for q in range(n):
        t.edge[q] = t.alpha[q] if t.active[q] >= n else 0.0
    return max(total + _dot(t.edge[:n], t.edge), tol.SIMPLEX_SMALLEST_WEIGHT)


@subroutine
def _dual_step(t: Tableau, p: int, q: int, step: float) -> None:
    """Move along the loaded column of slot q, which p is about to take, and update the weights and the scores."""
    n, count, changed, column, edge = len(t.cost), 0, t.stack, t.column, t.edge
    for other in range(n + t.counts[ROWS]):
        changed[np.uint64(count)] = other
        count += column[other] != 0.0
    solve_transposed(t.etas, edge)
    # The rows' products with the edge are summed by its columns or by the rows that change, whichever have fewer terms.
    excess = 0
    for j in range(n):
        excess += (edge[j] != 0.0) * (t.column_ptr[j + 1] - t.column_ptr[j])
    for r in range(t.counts[ROWS]):
        excess, edge[n + r] = excess - (column[n + r] != 0.0) * (t.ptr[r + 1] - t.ptr[r]), 0.0
    if excess < 0:
        add_columns(t, edge)
    pivot_weight, reciprocal = t.weight[p], 1.0 / t.alpha[q]
    for position in range(count):
        k = np.uint64(changed[position])
        product, ratio = edge[k], column[k] * reciprocal
        if k >= n and excess >= 0:
            for e in entries(t.ptr, changed[position] - n):
                product += t.val[e] * edge[np.uint64(t.idx[e])]
        t.activity[k] += step * column[k]
        least = 1.0 if k >= n else tol.SIMPLEX_SMALLEST_WEIGHT
        t.weight[k] = max(t.weight[k] + ratio * (ratio * pivot_weight - 2.0 * product), least)
        _score(t, changed[position])
    t.weight[t.active[q]] = max(pivot_weight * reciprocal * reciprocal, tol.SIMPLEX_SMALLEST_WEIGHT)


@subroutine
def _ratio_test(t: Tableau, sign: float, violation: float) -> int:
    """Return the slot that a violated constraint should take, or -1 if there is none and the LP is infeasible.

    ``alpha`` must hold the constraint's tableau row, and its activity has to move by ``violation`` in the direction
    ``sign``. The candidate slots are taken in groups of nearly equal ratio. While flipping a whole group to its other
    bounds would not remove the violation, the group is passed. The slot is the one with the largest pivot in the first
    group that is not, and the passed groups are then flipped, which moves the point.
    """
    alpha, duals, candidates, count = t.alpha, t.duals, t.nonzero, 0
    for q in range(len(t.cost)):
        if abs(alpha[q]) > tol.SIMPLEX_PIVOT:
            p = t.active[q]
            if sign * alpha[q] * t.status[p] >= 0.0 and t.lo[p] < t.hi[p]:
                candidates[count] = q
                count += 1
    passed = 0
    while passed < count:
        max_step = INF
        for k in range(passed, count):
            q = candidates[k]
            max_step = min(
                max_step, (max(duals[q] * t.status[t.active[q]], 0.0) + 0.5 * tol.STRICT_LP_OPTIMALITY) / abs(alpha[q])
            )
        group_end, best, absorbed = passed, -1, 0.0
        for k in range(passed, count):
            q = candidates[k]
            p = t.active[q]
            if duals[q] * t.status[p] <= max_step * abs(alpha[q]):
                candidates[k], candidates[group_end] = candidates[group_end], q
                group_end += 1
                absorbed += abs(alpha[q]) * (t.hi[p] - t.lo[p])
                best = q if best < 0 or abs(alpha[q]) > abs(alpha[best]) else best
        if not absorbed < violation:
            if passed and best >= 0:
                clear_column(t)
                for q in candidates[:passed]:
                    p = t.active[q]
                    t.column[q], t.status[p] = t.status[p] * (t.hi[p] - t.lo[p]), -t.status[p]
                complete_column(t)
                move(t, 1.0)
                score_all(t)
            return best
        if group_end == passed:  # not a number
            break
        passed, violation = group_end, violation - absorbed
    return -1


@inner
def _dot(cost: Floats, x: Floats) -> float:
    """Return cost·x. Four partial sums keep the additions from waiting for each other."""
    a = b = c = d = 0.0
    for j in range(len(cost) // 4):
        a, b = a + cost[4 * j] * x[4 * j], b + cost[4 * j + 1] * x[4 * j + 1]
        c, d = c + cost[4 * j + 2] * x[4 * j + 2], d + cost[4 * j + 3] * x[4 * j + 3]
    for j in range(len(cost) // 4 * 4, len(cost)):
        a += cost[j] * x[j]
    return a + b + c + d


@subroutine
def dual(t: Tableau, cutoff: float, pivot_limit: int) -> tuple[int, int]:
    """Take dual steps from a dual feasible vertex until it is optimal, or a limit or a failure stops them.

    The limits are ``cutoff`` on the objective and ``pivot_limit`` on the total count of pivots. Return the status, and
    the constraint that cannot be met if it is ``INFEASIBLE``, or else -1.
    """
    n, best_value, stalled_steps = len(t.cost), -INF, 0
    score_all(t)
    while True:
        p = _most_violated(t)
        if p < 0:
            return OPTIMAL, -1
        if not keeps_factors_short(t):
            return NUMERICAL_TROUBLE, -1
        value = _dot(t.cost, t.activity)
        if value >= cutoff or t.counts[PIVOTS] >= pivot_limit:
            return CUTOFF if value >= cutoff else LIMIT, -1
        best_value, stalled_steps = max(best_value, value), stalled_steps + 1 if value <= best_value + tol.TIE else 0
        for q in range(n if stalled_steps == _MAX_STALLED_STEPS else 0):
            t.duals[q] += tol.SIMPLEX_PERTURBATION * _noise(q) * t.status[t.active[q]]
        sign = 1.0 if t.activity[p] < t.lo[p] else -1.0
        target = t.lo[p] if sign > 0.0 else t.hi[p]
        load_row(t, p)
        t.weight[p] = _edge_weight(t, p)
        q = _ratio_test(t, sign, abs(target - t.activity[p]) - _tolerance(t, p))
        if q < 0:
            return INFEASIBLE, p
        if t.duals[q] * t.status[t.active[q]] < 0.0:
            t.duals[q] = 0.0
        activity = t.activity[p] if p < n else 0.0
        for e in range(t.ptr[max(p - n, 0)], t.ptr[p - n + 1] if p >= n else 0):
            activity += t.val[e] * t.activity[t.idx[e]]
        load_column(t, q)
        if not abs(t.column[p] - t.alpha[q]) <= tol.SIMPLEX_PIVOT_MISMATCH * abs(t.alpha[q]):
            return NUMERICAL_TROUBLE, -1
        released = t.active[q]
        _dual_step(t, p, q, (target - activity) / t.alpha[q])
        t.activity[p], t.status[p], t.score[p] = target, sign, 0.0
        exchange(t, p, q)
        _score(t, released)
        t.counts[PIVOTS] += 1
