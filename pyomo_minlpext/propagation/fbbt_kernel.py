"""Feasibility-based bound tightening: one kernel over linear rows, nonlinear rows and choices.

Each constraint writes the bounds that it implies into a ``Found``, and gives their number, or
INFEASIBLE. The main loop alone changes the box.
"""

from typing import NamedTuple

import numpy as np

from pyomo_minlpext import tolerances as tol
from pyomo_minlpext.compiled import Flags, Floats, Ints, entries, frequent, inner
from pyomo_minlpext.problem.disjunctions import NONE, Disjunctions, is_possible
from pyomo_minlpext.problem.intervals import argument_range, factor_range, product_range, unary_range
from pyomo_minlpext.problem.operators import INF, MAX, MUL, SUM
from pyomo_minlpext.problem.tape import Matrix, Tape

INFEASIBLE = -1


class ConstraintIndex(NamedTuple):
    """Constraints are numbered: linear rows, nonlinear rows, choices. ``watch`` lists them by variable."""

    lo: Floats
    hi: Floats
    indicator: Ints
    integer: Flags
    watch_ptr: Ints
    watch: Ints
    tolerance: float


class Trail(NamedTuple):
    """The bound changes of one run: end 2j is a lower bound, and end 2j + 1 a negated upper one.

    ``state`` holds their number, and the constraint that was looked at last. Changes past the end are not kept.
    """

    state: Ints
    end: Ints
    old: Floats
    new: Floats
    reason: Ints


@inner
def _record(trail: Trail, end: int, old: float, new: float) -> None:
    t = trail.state[0]
    if t < len(trail.end):
        trail.end[t], trail.old[t], trail.new[t], trail.reason[t] = end, old, new, trail.state[1]
        trail.state[0] += 1


class ImpliedBounds(NamedTuple):
    var: Ints
    lo: Floats
    hi: Floats


@inner
def _least(idx: Ints, val: Floats, a: int, b: int, sign: float, lb: Floats, ub: Floats) -> tuple[float, int, float]:
    """The least value of ±(a sum): its finite part, its number of infinite terms, its rounding error."""
    total, infinite, size = 0.0, 0, 0.0
    for k in range(np.uint64(a), np.uint64(b)):
        coef, j = sign * val[k], np.uint64(idx[k])
        term = coef * (lb[j] if coef > 0.0 else ub[j])
        if abs(term) < tol.NEAR_OVERFLOW:
            total += term
            size += abs(term)
        else:
            infinite += 1
    return total, infinite, size * tol.ROUNDING_PER_TERM * (b - a + 1)


@inner
def _limit(coef: float, lo: float, hi: float, slack: float, infinite: int, error: float) -> tuple[float, float]:
    """The bounds on one term's variable, when the least value of the sum is ``slack`` below its side."""
    near = lo if coef > 0.0 else hi
    unbounded = not abs(coef * near) < tol.NEAR_OVERFLOW
    if infinite > int(unbounded) or (not unbounded and slack >= abs(coef) * (hi - lo)):
        return -INF, INF
    bound = slack / coef + (0.0 if unbounded else near)
    error = error / abs(coef) + tol.FEW_ROUNDINGS * abs(bound)
    # A bound that is a whole number up to rounding is taken as such: proofs of convexity hinge on 0 and 1.
    if abs(bound - np.rint(bound)) <= error <= tol.SNAP_TO_INTEGER:
        bound, error = np.rint(bound), 0.0
    return (-INF, bound + error) if coef > 0.0 else (bound - error, INF)


@inner
def _linear(rows: Matrix, r: int, tolerance: float, lb: Floats, ub: Floats, found: ImpliedBounds) -> int:
    a, b, count, widest = rows.ptr[r], rows.ptr[r + 1], 0, 0.0
    for e in entries(rows.ptr, r):
        at = np.uint64(rows.idx[e])
        widest = max(widest, abs(rows.val[e]) * (ub[at] - lb[at]))
    for side in range(2):
        sign = 1.0 - 2.0 * side
        rhs = rows.hi[r] if side == 0 else -rows.lo[r]
        if rhs == INF:
            continue
        least, infinite, error = _least(rows.idx, rows.val, a, b, sign, lb, ub)
        if infinite > 1:
            continue
        slack = rhs - least
        if infinite == 0:
            if slack < -tolerance - error:
                return INFEASIBLE
            slack = max(slack, 0.0)
            if slack > widest:
                continue
        for k in range(a, b):
            j = rows.idx[k]
            lo, hi = _limit(sign * rows.val[k], lb[j], ub[j], slack, infinite, error)
            if b - a == 1:  # a bound in all but name, which needs no sum and so has no error from one
                lo, hi = _limit(sign * rows.val[k], -INF, INF, rhs, 1, 0.0)
            if lo > lb[j] or hi < ub[j]:
                found.var[count], found.lo[count], found.hi[count] = j, lo, hi
                count += 1
    return count


@inner
def _meet(lo: Floats, hi: Floats, slot: int, low: float, high: float) -> None:
    """Intersect. An empty result is left to the forward pass, which allows for the tolerance."""
    if low <= hi[slot] and high >= lo[slot] and low <= high:
        lo[slot], hi[slot] = max(lo[slot], low), min(hi[slot], high)


@inner
def _nonlinear(
    tape: Tape, f: int, side_lo: float, side_hi: float, tolerance: float, narrow: bool, found: ImpliedBounds
) -> int:
    """Forwards, and backwards to ``narrow``. The first slots hold the variables' bounds, before and after."""
    lo, hi = found.lo, found.hi
    count = tape.var_ptr[f + 1] - tape.var_ptr[f]
    shift, last = count - tape.node_ptr[f], tape.node_ptr[f + 1] - 1
    for node in range(tape.node_ptr[f], last + 1):
        op, a, b = tape.op[node], tape.arg_ptr[node], tape.arg_ptr[node + 1]
        if op == SUM:
            least, infinite, error = _least(tape.arg, tape.coef, a, b, 1.0, lo, hi)
            low = -INF if infinite else least - error + tape.param[node]
            least, infinite, error = _least(tape.arg, tape.coef, a, b, -1.0, lo, hi)
            high = INF if infinite else error - least + tape.param[node]
        elif op == MUL:
            u, v = tape.arg[a], tape.arg[a + 1]
            low, high = product_range(lo[u], hi[u], lo[v], hi[v])
        elif op == MAX:
            low = high = -INF
            for k in range(a, b):
                low, high = max(low, lo[tape.arg[k]]), max(high, hi[tape.arg[k]])
        else:
            low, high = unary_range(op, tape.param[node], lo[tape.arg[a]], hi[tape.arg[a]])
        if low > high:
            return INFEASIBLE  # undefined on the whole box
        lo[node + shift], hi[node + shift] = low, high
    top = last + shift
    if lo[top] > side_hi + tolerance or hi[top] < side_lo - tolerance:
        return INFEASIBLE
    _meet(lo, hi, top, min(side_lo, hi[top]), max(side_hi, lo[top]))
    for node in range(last, tape.node_ptr[f] - 1 if narrow else last, -1):
        op, a, b = tape.op[node], tape.arg_ptr[node], tape.arg_ptr[node + 1]
        low, high = lo[node + shift], hi[node + shift]
        if op == SUM:
            for side in range(2):
                sign = 1.0 - 2.0 * side
                rhs = sign * ((high if side == 0 else low) - tape.param[node])
                least, infinite, error = _least(tape.arg, tape.coef, a, b, sign, lo, hi)
                slack = rhs - least if infinite else max(rhs - least, 0.0)
                error += tol.FEW_ROUNDINGS * abs(tape.param[node])
                for k in range(a, b if rhs < INF else a):
                    u = tape.arg[k]
                    below, above = _limit(sign * tape.coef[k], lo[u], hi[u], slack, infinite, error)
                    _meet(lo, hi, u, below, above)
            continue
        for k in range(a, b):
            u, other = tape.arg[k], tape.arg[a + b - 1 - k]
            if op == MUL:
                below, above = factor_range(low, high, lo[other], hi[other])
            elif op == MAX:
                below, above = -INF, high
            else:
                below, above = argument_range(op, tape.param[node], lo[u], hi[u], low, high)
            _meet(lo, hi, u, below, above)
    return count


@inner
def _choice(disjunctions: Disjunctions, c: int, tolerance: float, lb: Floats, ub: Floats, found: ImpliedBounds) -> int:
    """Close the alternatives whose box misses the current one, and shrink to the hull of the others."""
    start = disjunctions.scope_ptr[c]
    size = disjunctions.scope_ptr[c + 1] - start
    for k in range(size):
        found.var[k], found.lo[k], found.hi[k] = disjunctions.scope[start + k], INF, -INF
    count, left = size, 0
    for a in range(disjunctions.alt_ptr[c], disjunctions.alt_ptr[c + 1]):
        if not is_possible(disjunctions, c, a, lb, ub):
            continue
        at, misses = disjunctions.box_ptr[a], False
        for k in range(size):
            j = found.var[k]
            misses |= disjunctions.lo[at + k] > ub[j] + tolerance or disjunctions.hi[at + k] < lb[j] - tolerance
        if not misses:
            left += 1
            for k in range(size):
                found.lo[k] = min(found.lo[k], disjunctions.lo[at + k])
                found.hi[k] = max(found.hi[k], disjunctions.hi[at + k])
        elif disjunctions.binary[a] != NONE:
            found.var[count], found.lo[count], found.hi[count] = disjunctions.binary[a], 0.0, 0.0
            count += 1
    return count if left else INFEASIBLE


@inner
def _gains(new: float, old: float, other: float, share: float) -> bool:
    """Whether to take a new lower bound."""
    if new <= old or abs(new) > tol.LARGEST_PROPAGATED_BOUND:
        return False
    return new >= other or old < 0.0 <= new or new - old > share * min(other - old, max(abs(new), 1.0))


@frequent
def propagate(
    rows: Matrix,
    tape: Tape,
    disjunctions: Disjunctions,
    index: ConstraintIndex,
    trail: Trail,
    found: ImpliedBounds,
    queue: Ints,
    queued: Flags,
    lb: Floats,
    ub: Floats,
    changed: Ints,
    share: float,
) -> bool:
    """Tighten the box from the ``changed`` variables on, and say whether it may hold a feasible point.

    A continuous bound moves only if it gains ``share`` of its range. A variable -1 wakes every constraint.
    """
    linear, functions = len(rows.lo), len(index.lo)
    total = linear + functions + len(disjunctions.ellipsoid_dims)
    for r in range(total):
        queued[r] = False
    head = tail = trail.state[0] = 0
    for j in changed:
        watched = j if j >= 0 else len(lb)
        for w in range(index.watch_ptr[watched], index.watch_ptr[watched + 1]):
            if not queued[index.watch[w]]:
                queue[tail], queued[index.watch[w]] = index.watch[w], True
                tail += 1
    for _ in range(20 * total + 200):
        if head == tail:
            break
        r = trail.state[1] = queue[head]
        head, queued[r] = head + 1 if head < total else 0, False
        indicator = index.indicator[r] if r < linear + functions else -1
        if indicator >= 0 and not lb[indicator >> 1] <= indicator & 1 <= ub[indicator >> 1]:
            continue
        enforced = indicator < 0 or lb[indicator >> 1] == ub[indicator >> 1]
        if r < linear:
            count = _linear(rows, r, index.tolerance, lb, ub, found)
        elif r < linear + functions:
            f = r - linear
            for k in range(tape.var_ptr[f + 1] - tape.var_ptr[f]):
                j = tape.var[tape.var_ptr[f] + k]
                found.var[k], found.lo[k], found.hi[k] = j, lb[j], ub[j]
            count = _nonlinear(tape, f, index.lo[f], index.hi[f], index.tolerance, enforced, found)
        else:
            count = _choice(disjunctions, r - linear - functions, index.tolerance, lb, ub, found)
        if not enforced:
            # A row that may yet be switched off says nothing, unless it is impossible.
            count = int(count == INFEASIBLE)
            found.var[0] = indicator >> 1
            found.lo[0] = found.hi[0] = 1 - (indicator & 1)
        if count == INFEASIBLE:
            return False
        for k in range(count):
            j, lo, hi, needed = found.var[k], found.lo[k], found.hi[k], share
            if index.integer[j]:
                lo, hi, needed = np.ceil(lo - tol.INTEGRALITY), np.floor(hi + tol.INTEGRALITY), 0.0
                if lo > ub[j] or hi < lb[j] or lo > hi:
                    return False
            moved = False
            if _gains(lo, lb[j], ub[j], needed):
                _record(trail, 2 * j, lb[j], min(lo, ub[j]))
                lb[j], moved = min(lo, ub[j]), lb[j] < ub[j]
            if _gains(-hi, -ub[j], -lb[j], needed):
                _record(trail, 2 * j + 1, -ub[j], -max(hi, lb[j]))
                ub[j], moved = max(hi, lb[j]), moved or lb[j] < ub[j]
            for w in range(index.watch_ptr[j], index.watch_ptr[j + 1] if moved else 0):
                if not queued[index.watch[w]]:
                    queue[tail], queued[index.watch[w]] = index.watch[w], True
                    tail = tail + 1 if tail < total else 0
    return True
