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
from pyomo_minlpext.core.compiled import Floats, Ints, inner, subroutine
from pyomo_minlpext.engines.simplex.etas import is_worth_refactorizing
from pyomo_minlpext.engines.simplex.factorization import refactorize
from pyomo_minlpext.engines.simplex.tableau import (
    FACTORS_ARE_HELD,
    INACTIVE,
    INF,
    PIVOTS,
    ROWS,
    Tableau,
    clear_column,
    complete_column,
    exchange,
    load_column,
    load_column_and_edge,
    load_row,
    move,
)

#: The statuses with which the methods end.
OPTIMAL, INFEASIBLE, CUTOFF, LIMIT, NUMERICAL_TROUBLE = range(5)
#: After this many dual steps without a gain in the objective, the multipliers are perturbed to break ties.
_MAX_STALLED_STEPS = 25
#: The bits of a score that hold its constraint's number.
_LAST_BITS = (1 << 30) - 1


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
    """Refactorise if that pays, which renumbers the slots. Return False if the active constraints are singular."""
    return not is_worth_refactorizing(t.etas, len(t.cost), t.counts[FACTORS_ARE_HELD] != 0) or refactorize(t)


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
        slots = t.nonzero[: load_row(t, best)]
        if abs(t.alpha[q]) < 0.5 * tol.SIMPLEX_PIVOT:
            return False
        exchange(t, best, q, slots)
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
    for _ in range(pivot_limit - t.counts[PIVOTS]):
        if not keeps_factors_short(t):
            return NUMERICAL_TROUBLE
        best, largest = -1, 0.0
        for q in range(n):
            p, y = t.active[q], t.duals[q]
            violation = abs(y) if t.status[p] == 0.0 else -y * t.status[p]
            is_violated = violation > tol.STRICT_LP_OPTIMALITY and t.lo[p] < t.hi[p]
            if is_violated and violation * violation > largest * t.weight[p]:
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


@subroutine
def most_violated(t: Tableau) -> int:
    """Return the inactive constraint with the largest squared violation over its weight, or -1 if all hold.

    Positive numbers are ordered as their bits are. With the constraint's number in place of a score's last bits, the
    best is the maximum of some integers, which the processor finds for several at a time.
    """
    lo, hi, activity, slot, weight, best = t.lo, t.hi, t.activity, t.slot, t.weight, np.int64(-1)
    for p in range(np.uint64(len(t.cost) + t.counts[ROWS])):
        violation = max(lo[p] - activity[p], activity[p] - hi[p])
        bits = np.float64(abs(violation * violation / weight[p])).view(np.int64)
        is_violated = (violation > _tolerance(t, p)) & (slot[p] == INACTIVE)
        best = max(best, (bits | _LAST_BITS) - np.int64(p) if is_violated else np.int64(-1))
    return int(_LAST_BITS - (best & _LAST_BITS)) if best >= 0 else -1


@inner
def _edge_weight(t: Tableau, p: int, slots: Ints) -> float:
    """Return the squared length of the dual edge of constraint p, whose tableau row is ``alpha`` in these slots.

    The edge has an entry for p if that is a row, and one for each active row.
    """
    n, total = len(t.cost), 1.0 if p >= len(t.cost) else 0.0
    for slot in slots:
        q = np.uint64(slot)
        total += t.alpha[q] * t.alpha[q] * (t.active[q] >= n)
    return max(total, tol.SIMPLEX_SMALLEST_WEIGHT)


@subroutine
def _dual_step(t: Tableau, p: int, q: int, step: float) -> None:
    """Move along the loaded column of slot q, which p is about to take, and update the weights by the loaded edge."""
    n, column, edge, activity, weight = len(t.cost), t.column, t.edge, t.activity, t.weight
    pivot_weight, reciprocal = weight[p], 1.0 / t.alpha[q]
    for k in range(np.uint64(n + t.counts[ROWS])):
        ratio, least = column[k] * reciprocal, 1.0 if np.int64(k) >= n else tol.SIMPLEX_SMALLEST_WEIGHT
        activity[k] += step * column[k]
        weight[k] = max(weight[k] + ratio * (ratio * pivot_weight - 2.0 * edge[k]), least)
    weight[t.active[q]] = max(pivot_weight * reciprocal * reciprocal, tol.SIMPLEX_SMALLEST_WEIGHT)


@subroutine
def _ratio_test(t: Tableau, slots: Ints, sign: float, violation: float) -> int:
    """Return the slot that a violated constraint should take, or -1 if there is none and the LP is infeasible.

    ``alpha`` must hold the constraint's tableau row, which is not zero in ``slots``. Its activity has to move by
    ``violation`` in the direction ``sign``.

    The candidate slots are taken in groups of nearly equal ratio. While flipping a whole group to its other
    bounds would not remove the violation, the group is passed. The slot is the one with the largest pivot in the first
    group that is not, and the passed groups are then flipped, which moves the point.
    """
    alpha, duals, candidates, count = t.alpha, t.duals, t.degree, 0
    for slot in slots:
        rate, held, candidates[np.uint64(count)] = (
            sign * alpha[np.uint64(slot)],
            np.uint64(t.active[np.uint64(slot)]),
            slot,
        )
        count += (abs(rate) > tol.SIMPLEX_PIVOT) & (rate * t.status[held] >= 0.0) & (t.lo[held] < t.hi[held])
    passed = 0
    for _ in range(count):
        max_step = INF
        for k in range(passed, count):
            q = candidates[k]
            room = max(duals[q] * t.status[t.active[q]], 0.0) + 0.5 * tol.STRICT_LP_OPTIMALITY
            max_step = min(max_step, room / abs(alpha[q]))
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
            return best
        if group_end in (passed, count):  # a ratio is not a number, or no candidate is left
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
    for _ in range(max(pivot_limit - t.counts[PIVOTS], 0) + 1):
        p = most_violated(t)
        if p < 0:
            return OPTIMAL, -1
        if not keeps_factors_short(t):
            return NUMERICAL_TROUBLE, -1
        value = _dot(t.cost, t.activity)
        if value >= cutoff or t.counts[PIVOTS] >= pivot_limit:
            return CUTOFF if value >= cutoff else LIMIT, -1
        stalled_steps = stalled_steps + 1 if value <= best_value + tol.TIE else 0
        best_value = max(best_value, value)
        for q in range(n if stalled_steps == _MAX_STALLED_STEPS else 0):
            t.duals[q] += tol.SIMPLEX_PERTURBATION * _noise(q) * t.status[t.active[q]]
        sign = 1.0 if t.activity[p] < t.lo[p] else -1.0
        target = t.lo[p] if sign > 0.0 else t.hi[p]
        slots = t.nonzero[: load_row(t, p)]
        t.weight[p] = _edge_weight(t, p, slots)
        q = _ratio_test(t, slots, sign, abs(target - t.activity[p]) - _tolerance(t, p))
        if q < 0:
            return INFEASIBLE, p
        if t.duals[q] * t.status[t.active[q]] < 0.0:
            t.duals[q] = 0.0
        activity = t.activity[p] if p < n else 0.0
        for e in range(t.ptr[max(p - n, 0)], t.ptr[p - n + 1] if p >= n else 0):
            activity += t.val[e] * t.activity[t.idx[e]]
        load_column_and_edge(t, q, slots)
        if not abs(t.column[p] - t.alpha[q]) <= tol.SIMPLEX_PIVOT_MISMATCH * abs(t.alpha[q]):
            return NUMERICAL_TROUBLE, -1
        _dual_step(t, p, q, (target - activity) / t.alpha[q])
        t.activity[p], t.status[p] = target, sign
        exchange(t, p, q, slots)
        t.counts[PIVOTS] += 1
    return LIMIT, -1
