"""The steps of the primal and the dual simplex method on a tableau."""

from pyomo_minlpext import tolerances as tol
from pyomo_minlpext.compiled import inner
from pyomo_minlpext.engines.simplex.tableau import (
    INACTIVE,
    INF,
    PIVOTS,
    ROWS,
    Tableau,
    exchange,
    load_column,
    load_row,
    move,
)

OPTIMAL, INFEASIBLE, CUTOFF, LIMIT, NUMERICAL_TROUBLE = range(5)
#: After this many steps without a gain, ties are broken by shifting the costs or at random.
_STALL = 25


@inner
def _tolerance(t: Tableau, p: int) -> float:
    return max(0.5 * tol.LP_FEASIBILITY * min(t.scale[p], 8.0), tol.STRICT_LP_OPTIMALITY)


@inner
def _noise(number: int) -> float:
    return 1.0 + (number * 2654435761 % 1021) / 1021


@inner
def primal_step(t: Tableau, q: int, way: float) -> bool:
    """A primal step: move slot q until a constraint blocks. One that is violated may not get worse."""
    load_column(t, q)
    own, count = t.active[q], len(t.cost) + t.counts[ROWS]
    reach, best, largest, step = INF, -1, 0.0, 0.0
    for sweep in range(2):  # Harris: the longest step within the tolerances, then the largest pivot within it
        for p in range(count):
            rate = way * t.column[p]
            if abs(rate) > tol.SIMPLEX_PIVOT and (t.slot[p] == INACTIVE or p == own):
                room = max(t.hi[p] - t.level[p] if rate > 0.0 else t.level[p] - t.lo[p], 0.0)
                if sweep == 0:
                    reach = min(reach, (room + 0.5 * _tolerance(t, p)) / abs(rate))
                elif room <= reach * abs(rate) < INF and abs(rate) * _noise(p + t.counts[PIVOTS]) > largest:
                    best, largest, step = p, abs(rate) * _noise(p + t.counts[PIVOTS]), room / abs(rate)
    if best < 0:
        return False
    move(t, way * step)
    t.side[best] = -1.0 if way * t.column[best] > 0.0 else 1.0
    t.counts[PIVOTS] += 1
    if best != own:
        load_row(t, best)
        if abs(t.alpha[q]) < 0.5 * tol.SIMPLEX_PIVOT:
            return False
        exchange(t, best, q)
    return True


@inner
def primal(t: Tableau, last: int) -> int:
    """Until the multipliers have the right signs. It prices by Devex weights, which it keeps by slot."""
    n = len(t.cost)
    for q in range(n):
        t.weight[q] = 1.0
    while t.counts[PIVOTS] < last:
        best, largest = -1, 0.0
        for q in range(n):
            p, y = t.active[q], t.duals[q]
            wrong = abs(y) if t.side[p] == 0.0 else -y * t.side[p]
            if wrong > tol.STRICT_LP_OPTIMALITY and t.lo[p] < t.hi[p] and wrong * wrong > largest * t.weight[q]:
                best, largest = q, wrong * wrong / t.weight[q]
        if best < 0:
            return OPTIMAL
        own = t.active[best]
        if not primal_step(t, best, -1.0 if t.duals[best] > 0.0 else 1.0):
            return NUMERICAL_TROUBLE
        if t.active[best] != own:
            unit = t.weight[best] / t.alpha[best] ** 2
            for q in range(n):
                t.weight[q] = max(t.weight[q], unit * t.alpha[q] ** 2)
            t.weight[best] = max(unit, 1.0)
    return LIMIT


@inner
def most_violated(t: Tableau) -> int:
    best, largest, lo, hi, level = -1, 0.0, t.lo, t.hi, t.level
    for p in range(len(t.cost) + t.counts[ROWS]):
        excess = max(lo[p] - level[p], level[p] - hi[p])
        promising = excess > tol.STRICT_LP_OPTIMALITY and excess * excess >= largest * t.weight[p]
        if promising and t.slot[p] == INACTIVE and excess > _tolerance(t, p):
            best, largest = p, excess * excess / max(t.weight[p], 1.0)
    return best


@inner
def _ratio_test(t: Tableau, way: float, excess: float) -> int:
    """The slot that gives way, or -1 if none can. Bounds that are passed on the way are flipped (Fourer)."""
    alpha, duals, found, count = t.alpha, t.duals, t.nonzero, 0
    for q in range(len(t.cost)):
        if abs(alpha[q]) > tol.SIMPLEX_PIVOT:
            p = t.active[q]
            if way * alpha[q] * t.side[p] >= 0.0 and t.lo[p] < t.hi[p]:
                found[count] = q
                count += 1
    passed = 0
    while passed < count:
        reach = INF
        for k in range(passed, count):
            q = found[k]
            reach = min(
                reach, (max(duals[q] * t.side[t.active[q]], 0.0) + 0.5 * tol.STRICT_LP_OPTIMALITY) / abs(alpha[q])
            )
        group, best, absorbed = passed, -1, 0.0
        for k in range(passed, count):
            q = found[k]
            p = t.active[q]
            if duals[q] * t.side[p] <= reach * abs(alpha[q]):
                found[k], found[group] = found[group], q
                group += 1
                absorbed += abs(alpha[q]) * (t.hi[p] - t.lo[p])
                best = q if best < 0 or abs(alpha[q]) > abs(alpha[best]) else best
        if not absorbed < excess:
            for k in range(passed if best >= 0 else 0):
                p = t.active[found[k]]
                load_column(t, found[k])
                move(t, t.side[p] * (t.hi[p] - t.lo[p]))
                t.side[p] = -t.side[p]
            return best
        if group == passed:  # not a number
            break
        passed, excess = group, excess - absorbed
    return -1


@inner
def dual(t: Tableau, cutoff: float, last: int) -> tuple[int, int]:
    """From multipliers of the right signs, with Devex weights. Gives also the constraint that cannot be met."""
    n, count = len(t.cost), len(t.cost) + t.counts[ROWS]
    for p in range(count):
        t.weight[p] = 1.0
    best, idle = -INF, 0
    while True:
        p, value = most_violated(t), 0.0
        if p < 0:
            return OPTIMAL, -1
        for j in range(n):
            value += t.cost[j] * t.level[j]
        if value >= cutoff or t.counts[PIVOTS] >= last:
            return CUTOFF if value >= cutoff else LIMIT, -1
        best, idle = max(best, value), idle + 1 if value <= best + tol.TIE else 0
        for q in range(n if idle == _STALL else 0):
            t.duals[q] += tol.SIMPLEX_PERTURBATION * _noise(q) * t.side[t.active[q]]
        way = 1.0 if t.level[p] < t.lo[p] else -1.0
        target = t.lo[p] if way > 0.0 else t.hi[p]
        load_row(t, p)
        q = _ratio_test(t, way, abs(target - t.level[p]) - _tolerance(t, p))
        if q < 0:
            return INFEASIBLE, p
        if t.duals[q] * t.side[t.active[q]] < 0.0:
            t.duals[q] = 0.0
        level = t.level[p] if p < n else 0.0
        for e in range(t.ptr[max(p - n, 0)], t.ptr[p - n + 1] if p >= n else 0):
            level += t.val[e] * t.level[t.idx[e]]
        load_column(t, q)
        move(t, (target - level) / t.alpha[q])
        t.level[p] = target
        if not abs(t.column[p] - t.alpha[q]) <= tol.SIMPLEX_PIVOT_MISMATCH * abs(t.alpha[q]):
            return NUMERICAL_TROUBLE, -1
        unit, weight, column = t.weight[p] / t.alpha[q] ** 2, t.weight, t.column
        for k in range(count):
            weight[k] = max(weight[k], unit * column[k] * column[k])
        weight[t.active[q]], t.side[p] = max(unit, 1.0), way
        exchange(t, p, q)
        t.counts[PIVOTS] += 1
