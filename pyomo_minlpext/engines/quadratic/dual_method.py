"""The dual active-set method of Goldfarb and Idnani, extended to semidefinite Hessians. ``kkt`` explains the terms.

The point is always the minimum with the outsiders and the active rows held where they are. It is *dual feasible* if
each of those is at the bound or side that the sign of its multiplier asks for, and its objective is then a lower bound.
A step enforces a violated bound or row. Where the objective has no curvature it is a step of the dual simplex method.
See Forsgren, Gill and Wong, *Primal and dual active-set methods for convex quadratic programming* (2016).
"""

from pyomo_minlpext import tolerances as tol
from pyomo_minlpext.core.compiled import Floats, entries, inner, subroutine
from pyomo_minlpext.core.problem.operators import INF
from pyomo_minlpext.core.problem.tape import row_activity
from pyomo_minlpext.engines.quadratic.kkt import (
    NONE,
    Kkt,
    active_side,
    add_multiple,
    clear,
    compute_reduced_costs,
    drop_outsiders,
    fill,
    find_direction,
    invert,
    line_of,
    may_step,
    move_unknowns,
    pivot,
    pivot_pair,
    row_of,
    slot_for,
    write_point,
)
from pyomo_minlpext.engines.simplex.pivoting import CUTOFF, INFEASIBLE, LIMIT, NUMERICAL_TROUBLE, OPTIMAL

#: The most corrections of the point with one inverse.
_CORRECTIONS = 3
#: The most passes of a solve. Each but the first checks the one before it, and mends what rounding has spoilt.
_PASSES = 8
#: Where a variable is chosen to be held, its bound counts as this much further away, which favours large pivots.
_PREFERENCE_FOR_PIVOTS = 0.01


@inner
def _move(kkt: Kkt, length: float) -> None:
    move_unknowns(kkt, length)
    add_multiple(kkt.reduced, length, kkt.rates)


@subroutine
def _correct(kkt: Kkt, accuracy: float, point: Floats) -> bool:
    """Solve the KKT equations by iterative refinement, and return whether the inverse was good enough for that."""
    slots = kkt.state[0].slots
    residual = kkt.line
    error = size = 0.0
    for done in range(_CORRECTIONS + 1):
        compute_reduced_costs(kkt)
        write_point(kkt, point)
        error = 0.0
        size = 1.0
        for a in range(slots):
            j = kkt.owner[a]
            if j < len(kkt.x):
                residual[a] = -kkt.reduced[j]
                size = max(size, abs(kkt.cost[j]), abs(kkt.x[j]))
            else:
                residual[a] = active_side(kkt, a) - row_activity(kkt.rows, row_of(kkt, j), point)
                size = max(size, abs(kkt.multiplier[a]))
            error += abs(residual[a])
        if error <= accuracy * size * slots or done == _CORRECTIONS:
            break
        fill(kkt.step[:slots], 0.0)
        for a in range(slots):
            add_multiple(kkt.step[:slots], residual[a], line_of(kkt, a))
        kkt.state[0].effort += slots * slots
        move_unknowns(kkt, 1.0)
    return error <= tol.QP_ACCEPTED_RESIDUAL * size * slots


@inner
def _is_inequality(kkt: Kkt, number: int) -> bool:
    r = row_of(kkt, number)
    return kkt.rows.lo[r] < kkt.rows.hi[r]


@subroutine
def _most_wrong_multiplier(kkt: Kkt) -> tuple[int, float]:
    """The held variable or active row that is furthest from dual feasible, or NONE, and its multiplier."""
    worst, multiplier = NONE, tol.QP_DUAL_FEASIBILITY
    for j in range(len(kkt.x)):
        reduced = kkt.reduced[j]
        may_move = kkt.x[j] > kkt.lb[j] if reduced > 0.0 else kkt.x[j] < kkt.ub[j]
        if abs(reduced) > abs(multiplier) and may_move and kkt.slot[j] == NONE:
            worst, multiplier = j, reduced
    for a in range(kkt.state[0].slots):
        is_wrong = kkt.owner[a] >= len(kkt.x) and -kkt.side[a] * kkt.multiplier[a] > abs(multiplier)
        if is_wrong and _is_inequality(kkt, kkt.owner[a]):
            worst, multiplier = kkt.owner[a], kkt.multiplier[a]
    return worst, multiplier


@subroutine
def _exchange_for_bound(kkt: Kkt, a: int) -> bool:
    """Release the row in slot a along a step without curvature, and hold a variable that this takes to a bound.

    Return False if no variable moves.
    """
    best, least, bound = NONE, INF, 0.0
    for b in range(kkt.state[0].slots):
        j = kkt.owner[b]
        if j < len(kkt.x) and abs(kkt.step[b]) > tol.QP_PIVOT:
            end = kkt.ub[j] if kkt.step[b] > 0.0 else kkt.lb[j]
            length = max((end - kkt.x[j]) / kkt.step[b], 0.0) + _PREFERENCE_FOR_PIVOTS / abs(kkt.step[b])
            if length < least:
                best, least, bound = b, length, end
    if best == NONE:
        return False
    j = kkt.owner[best]
    _move(kkt, (bound - kkt.x[j]) / kkt.step[best])
    kkt.x[j] = bound
    # The row's multiplier goes to zero, as the variable's reduced cost takes its place.
    rate = line_of(kkt, best)[a]
    find_direction(kkt, best, 1.0)
    _move(kkt, kkt.multiplier[a] / rate)
    pivot_pair(kkt, a, best)
    return True


@subroutine
def _become_dual_feasible(kkt: Kkt) -> bool:
    """Move each variable or row whose multiplier has the wrong sign, until it is released or at its other bound.

    Return False if that fails. It also ends where no further step may be taken.
    """
    for _ in range(8 * len(kkt.x) + 8):
        number, multiplier = _most_wrong_multiplier(kkt)
        if number == NONE or not may_step(kkt):
            return True
        a = slot_for(kkt, number)
        sign = -1.0 if multiplier > 0.0 else 1.0
        largest = find_direction(kkt, a, sign)
        curvature = -line_of(kkt, a)[a]
        is_row = number >= len(kkt.x)
        if is_row:
            target = 0.0
            room = kkt.rows.hi[row_of(kkt, number)] - kkt.rows.lo[row_of(kkt, number)]
        else:
            target = kkt.ub[number] if sign > 0.0 else kkt.lb[number]
            room = abs(target - kkt.x[number])
        if curvature > tol.QP_CURVATURE * largest and abs(multiplier) < curvature * room:
            _move(kkt, abs(multiplier) / curvature)
            pivot(kkt, a)
        elif room == INF:
            if not _exchange_for_bound(kkt, a):
                return False
        else:
            _move(kkt, room)
            if is_row:
                kkt.side[a] = -sign
            else:
                kkt.x[number] = target
        drop_outsiders(kkt)
    return False


@subroutine
def _most_violated(kkt: Kkt, point: Floats) -> tuple[int, float]:
    """The bound or row from which the point is furthest, or NONE, and the change of value that would satisfy it."""
    rows = kkt.rows
    worst, change, distance = NONE, 0.0, 0.0
    for j in kkt.owner[: kkt.state[0].slots]:
        if j < len(kkt.x):
            needed = min(max(kkt.x[j], kkt.lb[j]), kkt.ub[j]) - kkt.x[j]
            if abs(needed) > tol.QP_FEASIBILITY and needed * needed > distance:
                worst, change, distance = j, needed, needed * needed
    write_point(kkt, point)
    for k in range(kkt.state[0].rows):
        r = kkt.lp_rows[k]
        value = row_activity(rows, r, point)
        needed = min(max(value, rows.lo[r]), rows.hi[r]) - value
        kkt.state[0].effort += 4 * (2 + rows.ptr[r + 1] - rows.ptr[r])
        if abs(needed) > tol.QP_FEASIBILITY:
            norm = 0.0
            for e in entries(rows.ptr, r):
                norm += rows.val[e] * rows.val[e]
            if needed * needed > distance * norm:
                worst, change, distance = len(kkt.x) + k, needed, needed * needed / norm
    return worst, change


@subroutine
def _ratio_test(kkt: Kkt, enforced: int) -> tuple[int, float]:
    """The variable or row whose multiplier reaches zero first along the step, or NONE, and the length until then.

    The first of Harris's two passes finds how far all multipliers allow, and the second takes the largest rate.
    """
    size = len(kkt.x)
    limit = INF
    blocking, length, largest = NONE, INF, 0.0
    for is_second in range(2):
        for i in range(size + kkt.state[0].slots):
            if i < size:
                number = i
                rate = abs(kkt.rates[i])
                if not rate > tol.QP_PIVOT or kkt.slot[i] != NONE:
                    continue
                is_falling = kkt.rates[i] < 0.0
                may_leave = kkt.x[i] < kkt.ub[i] if is_falling else kkt.x[i] > kkt.lb[i]
                slack = kkt.reduced[i] if is_falling else -kkt.reduced[i]
            else:
                a = i - size
                number = kkt.owner[a]
                rate = kkt.side[a] * kkt.step[a]
                may_leave = number >= size and rate > tol.QP_PIVOT and _is_inequality(kkt, number)
                slack = kkt.side[a] * kkt.multiplier[a]
            if not may_leave or number == enforced:
                continue
            slack = max(slack, 0.0)
            if not is_second:
                limit = min(limit, (slack + tol.QP_TIE) / rate)
            elif slack <= limit * rate and rate > largest:
                blocking, length, largest = number, slack / rate, rate
    kkt.state[0].effort += 16 * (size + kkt.state[0].slots)
    return blocking, length


@subroutine
def _move_to_bound(kkt: Kkt, number: int, sign: float, distance: float) -> None:
    """Move a held variable or an active row by a distance. Any other whose multiplier reaches zero is released."""
    for _ in range(2 * len(kkt.x)):
        largest = find_direction(kkt, slot_for(kkt, number), sign)
        blocking, length = _ratio_test(kkt, number)
        if not length < distance or kkt.state[0].slots + 2 > len(kkt.owner):
            break
        _move(kkt, length)
        distance -= length
        b = slot_for(kkt, blocking)
        if not -line_of(kkt, b)[b] > tol.QP_CURVATURE / largest:  # then only rounding has moved its multiplier
            break
        pivot(kkt, b)
        drop_outsiders(kkt)
    _move(kkt, distance)
    drop_outsiders(kkt)


@subroutine
def _enforce(kkt: Kkt, number: int, change: float, duals: Floats) -> int:
    """Raise the multiplier of a violated bound or row until its value has made this change. Return a status.

    If no multiplier is enough, the rates of the rows' multipliers are a proof, which goes to ``duals``.
    """
    is_row = number >= len(kkt.x)
    sign = 1.0 if change > 0.0 else -1.0
    a = slot_for(kkt, number)
    if is_row and kkt.is_member[a]:
        return NUMERICAL_TROUBLE
    kkt.side[a] = sign
    largest = find_direction(kkt, a, -sign if is_row else sign)
    rate = line_of(kkt, a)[a]
    rate = rate if rate > tol.QP_CURVATURE * largest else 0.0
    blocking, length = _ratio_test(kkt, number)
    if blocking == NONE and rate == 0.0:
        _write_duals(kkt, kkt.step, -1.0, duals)
        drop_outsiders(kkt)
        return INFEASIBLE
    if abs(change) <= rate * length:
        _move(kkt, abs(change) / rate)
        pivot(kkt, a)
        drop_outsiders(kkt)
    else:
        _move(kkt, length)
        pivot_pair(kkt, a, slot_for(kkt, blocking))
        drop_outsiders(kkt)
        _move_to_bound(kkt, number, sign, abs(change) - rate * length)
    if not is_row:
        kkt.x[number] = kkt.lb[number] if sign > 0.0 else kkt.ub[number]
    return OPTIMAL


@subroutine
def _write_duals(kkt: Kkt, by_slot: Floats, sign: float, duals: Floats) -> None:
    """Write a number for each row: ``sign`` times that of its slot, or zero if it has none."""
    fill(duals, 0.0)
    for a in range(kkt.state[0].slots):
        if kkt.owner[a] >= len(kkt.x) and abs(by_slot[a]) > tol.QP_ZERO:
            duals[kkt.owner[a] - len(kkt.x)] = sign * by_slot[a]


@subroutine
def objective(kkt: Kkt) -> float:
    """The objective at the point. The reduced costs and the multipliers spare the product with the Hessian."""
    total = 0.0
    for j in range(len(kkt.x)):
        total += (kkt.cost[j] + kkt.reduced[j]) * kkt.x[j]
    for a in range(kkt.state[0].slots):
        if kkt.owner[a] >= len(kkt.x):
            total += kkt.multiplier[a] * active_side(kkt, a)
    return 0.5 * total


@inner
def _hold_within_box(kkt: Kkt) -> None:
    """Move the held variables into the box. One without curvature goes to the bound that its reduced cost asks for."""
    for j in range(len(kkt.x)):
        if kkt.slot[j] == NONE:
            kkt.x[j] = min(max(kkt.x[j], kkt.lb[j]), kkt.ub[j])
            if kkt.last[j] == 0 and abs(kkt.reduced[j]) > tol.QP_DUAL_FEASIBILITY:
                kkt.x[j] = kkt.lb[j] if kkt.reduced[j] > 0.0 else kkt.ub[j]


@subroutine
def minimise(kkt: Kkt, cutoff: float, steps: int, accuracy: float, point: Floats, duals: Floats) -> int:
    """Solve the QP from the last members, in at most so many steps, and return a status. All bounds must be finite.

    It stops once its bound reaches ``cutoff``. ``point`` gets the value of each column, and ``duals`` the multipliers
    of the rows or a proof of infeasibility. ``accuracy`` is the relative residual of the KKT equations to aim for.
    """
    state = kkt.state[0]
    status = NUMERICAL_TROUBLE
    _hold_within_box(kkt)
    for _ in range(_PASSES):
        is_fresh = state.is_stale
        if is_fresh:
            invert(kkt)
        status = NUMERICAL_TROUBLE
        is_accurate = _correct(kkt, accuracy, point)
        if not is_accurate and not is_fresh:
            state.is_stale = True
            continue
        is_final = _most_wrong_multiplier(kkt)[0] == NONE
        if not is_accurate or not (is_final or _become_dual_feasible(kkt)):
            clear(kkt)
            continue
        status = LIMIT
        for _ in range(min(steps, 20 * len(kkt.owner))):
            if not may_step(kkt):
                break
            if objective(kkt) >= cutoff:
                status = CUTOFF
                break
            number, change = _most_violated(kkt, point)
            status = OPTIMAL if number == NONE else _enforce(kkt, number, change, duals)
            if number == NONE or status != OPTIMAL:
                break
            status = LIMIT
            is_final = False
            steps -= 1
        if status == INFEASIBLE:
            return status
        state.is_stale = status == NUMERICAL_TROUBLE
        if status == LIMIT or (is_final and not state.is_stale):
            break
    write_point(kkt, point)
    _write_duals(kkt, kkt.multiplier, 1.0, duals)
    return status
