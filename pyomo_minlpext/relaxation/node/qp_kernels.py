"""Solves the QP of a node, and turns its objective into a tangent, from which the LP's proofs follow.

**Perspective terms.** Let x be zero unless the binary y is 1. For any *ratio* s, wherever y is 0 or 1,

    x² = (|x| - s·y)² + 2·s·|x| - s²·y.

The right side is convex, and touches the perspective x²/y where |x| = s·y. So with the right ratios a QP has the bound
of the perspective relaxation (Wu, Sun, Li and Zheng, "Quadratic convex reformulations for semicontinuous quadratic
programming"). A few steps of gradient ascent follow them from node to node. A mirror gives |x| if x may be negative.

**The bound.** Neither the ratios nor the QP's method are trusted. ``_write_tangent`` finds a linear function that lies
below the objective at all points whose integers are integral. ``safe_bound`` then works on it, as on an LP's cost.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from pyomo_minlpext import tolerances as tol
from pyomo_minlpext.core.compiled import Flags, Floats, Ints, entries, inner, kernel, subroutine
from pyomo_minlpext.core.problem.operators import INF
from pyomo_minlpext.engines.quadratic.dual_method import minimise, objective
from pyomo_minlpext.engines.quadratic.kkt import NONE, Kkt, add_multiple, clear, drop_outsiders
from pyomo_minlpext.engines.simplex.pivoting import INFEASIBLE, OPTIMAL
from pyomo_minlpext.presolve.quadratic_objective import QuadraticObjective
from pyomo_minlpext.relaxation.cuts.row_store import RowStore

#: This share of the matrix pays for the errors of the slopes, half in each of two ways. Integers gain from the rest.
_SHARE_FOR_ERRORS = 0.01
#: A step in a ratio is divided by its literal's value, or by this if that is less. Below a half, the steps diverge.
_LEAST_ON = 0.6
#: The most steps in the ratios of a solve that starts anew. Any other takes one at most.
_FIRST_ROUNDS = 30
#: A step has to promise this share of the gap. Without a cutoff, the gap counts as this share of the objective.
_LEAST_GAIN = 0.05
_USUAL_GAP = 0.01
#: The most multiplications of a solve, so that the time limit is looked at. The ratios rest after half of them.
_MAX_EFFORT = 1 << 30


class QpState:
    """What a solve leaves for the next, and for its caller."""

    #: The constant of the last tangent, whose slopes are ``slope``.
    constant: float
    #: Whether the next solve forgets the members.
    starts_anew: bool
    #: The number of solves so far, and the part of the method's effort that has been counted as work.
    solves: int
    counted_effort: int


class QpArrays(NamedTuple):
    """A QP that minimises ``cost·x`` plus a quadratic, over the rows of an LP."""

    state: Sequence[QpState]
    kkt: Kkt
    quadratic: QuadraticObjective
    #: The method's objective is the real one, without its constant, divided by this.
    unit: float
    #: The relative residual that the method aims for.
    accuracy: float
    #: By column: the global box, the cost, whether it is an integer, the slope of the last tangent, and work space.
    global_lb: Floats
    global_ub: Floats
    cost: Floats
    integer: Flags
    slope: Floats
    reduced: Floats
    #: The ratio of each perspective term.
    ratios: Floats
    #: By slot, the serial number of the cut that it had at the end of the last solve.
    serials: Ints
    #: Work space by variable of the quadratic.
    half_gradient: Floats


@subroutine
def _find_active_cuts(qp: QpArrays, pool: RowStore) -> None:
    """Follow the active cuts to their present positions in the LP. One that has left it is a member no longer."""
    kkt = qp.kkt
    counts = pool.counts[0]
    kkt.state[0].rows = counts.in_lp
    for a in range(kkt.state[0].slots):
        before = kkt.owner[a] - len(kkt.x)
        if before < counts.model:
            continue
        kkt.is_member[a] = False
        for k in range(counts.in_lp - 1, counts.model - 1, -1):
            if pool.labels[pool.lp_rows[k]].serial == qp.serials[a]:
                kkt.owner[a] = len(kkt.x) + k
                kkt.is_member[a] = True
                break
        kkt.state[0].is_stale |= not kkt.is_member[a]
    drop_outsiders(kkt)


@inner
def _load_box(kkt: Kkt, lb: Floats, ub: Floats, x: Floats) -> None:
    """Give the method a box with finite bounds, and give ``x`` values for the columns that it does not have."""
    for column in range(len(lb)):
        x[column] = min(max(0.0, lb[column]), ub[column])
    for j in range(len(kkt.x)):
        column = kkt.columns[j]
        lo = max(lb[column], x[column] - tol.QP_REACH)
        hi = min(ub[column], x[column] + tol.QP_REACH)
        if kkt.mirror[column] == j:
            lo, hi = -hi, -lo
        if kkt.mirror[column] != NONE:
            lo, hi = max(lo, 0.0), max(hi, 0.0)
        kkt.lb[j], kkt.ub[j] = lo, hi


@inner
def _value_of(on: int, x: Floats) -> float:
    """The value of a literal at a point, between 0 and 1."""
    return min(max(x[on >> 1] if on & 1 else 1.0 - x[on >> 1], 0.0), 1.0)


@subroutine
def _set_ratio(qp: QpArrays, k: int, ratio: float) -> None:
    """Change the ratio of perspective term k in the method's objective."""
    kkt = qp.kkt
    terms = qp.quadratic.perspective
    size = len(kkt.x)
    y = kkt.variable[terms.on[k] >> 1]
    is_complement = terms.on[k] & 1 == 0
    change = 2.0 * terms.weight[k] / qp.unit * (ratio - qp.ratios[k])
    change_of_square = change * (ratio + qp.ratios[k])
    kkt.hessian[y * size + y] += change_of_square
    kkt.cost[y] -= 0.5 * change_of_square
    for j in (kkt.variable[terms.variable[k]], kkt.mirror[terms.variable[k]]):
        if j != NONE:
            kkt.hessian[j * size + y] += change if is_complement else -change
            kkt.hessian[y * size + j] = kkt.hessian[j * size + y]
            kkt.cost[j] += 0.0 if is_complement else change
    qp.ratios[k] = ratio
    kkt.state[0].is_stale = True


@subroutine
def _improve_ratios(qp: QpArrays, x: Floats, least_gain: float) -> bool:
    """Take a step of gradient ascent in the ratios if it promises to raise the bound by so much. Return if it does."""
    terms = qp.quadratic.perspective
    gain = 0.0
    for is_taken in range(2):
        for k in range(len(qp.ratios)):
            on = _value_of(terms.on[k], x)
            excess = abs(x[terms.variable[k]]) - qp.ratios[k] * on
            step = excess / max(on, _LEAST_ON)
            if not is_taken:
                gain += terms.weight[k] * (1.0 - on) * excess * step
            elif on < 1.0 - tol.INTEGRALITY:
                _set_ratio(qp, k, max(qp.ratios[k] + step, 0.0))
        if not gain > least_gain:
            return False
    return True


@subroutine
def _write_gradient(qp: QpArrays, x: Floats) -> tuple[float, float]:
    """Write the slopes of the cost and the matrix at ``x``. Return their tangent's constant, and the size of ``x``."""
    quadratic = qp.quadratic
    count = len(quadratic.variables)
    half = qp.half_gradient
    size = quadratic.sizes[count]
    for i in range(count):
        half[i] = 0.0
    for i in range(count):
        value = x[quadratic.variables[i]]
        size += quadratic.sizes[i] * abs(value)
        if value != 0.0:
            add_multiple(half, value, quadratic.matrix[i * count :])
    for j in range(len(x)):
        qp.slope[j] = qp.cost[j]
    constant = quadratic.constant
    for i in range(count):
        constant -= half[i] * x[quadratic.variables[i]]
        qp.slope[quadratic.variables[i]] += 2.0 * (half[i] + quadratic.linear[i])
    return constant - 4.0 * quadratic.error * size * size, size


@subroutine
def _add_perspective_tangents(qp: QpArrays, x: Floats, lb: Floats, ub: Floats) -> float:
    """Add the slopes of a tangent of each perspective term, and return the sum of their constants.

    For any slope a, the term d·x² is at least a·x - a²/(4·d) where it is on, and a·x - |a|·leak where it is off.
    """
    terms = qp.quadratic.perspective
    constant = 0.0
    for k in range(len(qp.ratios)):
        j = terms.variable[k]
        y = terms.on[k] >> 1
        steepest = 2.0 * terms.weight[k] * (abs(x[j]) + qp.ratios[k] * (1.0 - _value_of(terms.on[k], x)))
        slope = steepest if x[j] > 0.0 else -steepest
        if abs(x[j]) <= tol.QP_FEASIBILITY:  # at the kink, the slope that balances the others is best
            slope = min(max(-qp.reduced[j], 0.0 if lb[j] >= 0.0 else -steepest), 0.0 if ub[j] <= 0.0 else steepest)
        price = slope * slope / (4.0 * terms.weight[k])
        qp.slope[j] += slope
        qp.reduced[j] += slope
        qp.slope[y] += -price if terms.on[k] & 1 else price
        qp.reduced[y] += -price if terms.on[k] & 1 else price
        constant -= 0.0 if terms.on[k] & 1 else price
        constant -= abs(slope) * terms.leak[k] + tol.ROUNDING * (price + abs(qp.slope[y]) + abs(constant))
    return constant


@inner
def _reach(qp: QpArrays, j: int, x: Floats) -> float:
    """How far a variable can be from its value in ``x``."""
    return max(x[j] - qp.global_lb[j], qp.global_ub[j] - x[j])


@inner
def _price_of_error(quadratic: QuadraticObjective, i: int, error: float, reach: float, narrow_reach: float) -> float:
    """By how much a tangent has to be lowered if its slope in variable i is off by ``error``. It may be infinite.

    The quadratic lies above its tangent at p by Σ convexity·(x - p)², and c·d² - e·|d| is at least -e²/(4·c).
    It also does by (√wide_curvature·|d| - narrow_reach)² where that base is positive, for the distance d from p of any
    one wide variable, times its size. The wide variables share that equally.
    """
    price = error * reach if error > 0.0 else 0.0
    if quadratic.convexity[i] > 0.0:
        price = min(price, error * error / (2.0 * _SHARE_FOR_ERRORS * quadratic.convexity[i]))
    if quadratic.is_wide[i] and quadratic.wide_curvature > 0.0:
        relative = error / (quadratic.sizes[i] * np.sqrt(quadratic.wide_curvature))
        price = min(price, relative * (narrow_reach + relative * len(quadratic.variables) / (2.0 * _SHARE_FOR_ERRORS)))
    return price


@subroutine
def _settle_slopes(qp: QpArrays, x: Floats, size: float) -> float:
    """Pay for the errors of the matrix's slopes, use its convexity, and return the change of the constant.

    An integer gains its convexity times its squared distance from ``x``. An error is paid for over the whole box: a
    heavy square makes it large enough to hide a true slope along a direction in which the matrix is flat.
    """
    quadratic = qp.quadratic
    narrow_reach = 0.0
    for i in range(len(quadratic.variables)):
        if not quadratic.is_wide[i]:
            narrow_reach += quadratic.sizes[i] * _reach(qp, quadratic.variables[i], x)
    total = 0.0
    for i in range(len(quadratic.variables)):
        j = quadratic.variables[i]
        convexity = quadratic.convexity[i]
        rounding = tol.ROUNDING * (abs(qp.slope[j]) + abs(qp.cost[j]))
        error = 2.0 * quadratic.error * quadratic.sizes[i] * size + rounding
        nearest = np.rint(x[j])
        reduced = qp.reduced[j]
        reach = _reach(qp, j, x)
        is_free = qp.kkt.slot[qp.kkt.variable[j]] != NONE
        is_paid_for = is_free and error < abs(reduced) < _SHARE_FOR_ERRORS * convexity * reach
        # A reduced cost that should be zero would be multiplied by a bound, which may be infinite.
        change = -reduced if is_paid_for or abs(reduced) <= error else 0.0
        price = _price_of_error(quadratic, i, error + abs(change), reach, narrow_reach)
        gain = 0.0
        if qp.integer[j]:
            gain = (1.0 - _SHARE_FOR_ERRORS) * convexity * (x[j] - nearest) ** 2
            if x[j] == nearest and change == 0.0:  # for integers, (x - p)² is at least x - p and p - x
                change = (1.0 - _SHARE_FOR_ERRORS) * (convexity if reduced > 0.0 else -convexity)
        qp.slope[j] += change
        total += gain - price - change * x[j] - (rounding + tol.ROUNDING * abs(change)) * abs(x[j])
        total -= tol.ROUNDING * abs(total)
    return total


@subroutine
def _write_tangent(qp: QpArrays, x: Floats, duals: Floats, lb: Floats, ub: Floats) -> None:
    """Write a linear function below the objective, which suits the point and the multipliers of the rows."""
    kkt = qp.kkt
    rows = kkt.rows
    constant, size = _write_gradient(qp, x)
    for j in range(len(x)):
        qp.reduced[j] = qp.slope[j]
    for k in range(len(duals)):
        if duals[k] != 0.0:
            for e in entries(rows.ptr, kkt.lp_rows[k]):
                qp.reduced[np.uint64(rows.idx[e])] -= duals[k] * rows.val[e]
    constant += _add_perspective_tangents(qp, x, lb, ub)
    qp.state[0].constant = constant + _settle_slopes(qp, x, size)
    kkt.state[0].effort += len(qp.quadratic.matrix) + 100 * len(x)


@kernel
def solve_qp(
    qp: QpArrays, pool: RowStore, lb: Floats, ub: Floats, cutoff: float, steps: int, x: Floats, duals: Floats
) -> int:
    """Solve the QP over the LP's rows and a box, as ``minimise`` does, and write the tangent at its point."""
    state = qp.state[0]
    kkt = qp.kkt
    constant = qp.quadratic.constant
    _load_box(kkt, lb, ub, x)
    if state.starts_anew:
        clear(kkt)
    _find_active_cuts(qp, pool)
    status = OPTIMAL
    rounds = _FIRST_ROUNDS if state.starts_anew else 1
    state.solves += 1
    first_effort = kkt.state[0].effort
    kkt.state[0].last_effort = first_effort + _MAX_EFFORT
    for done in range(rounds + 1):
        status = minimise(kkt, (cutoff - constant) / qp.unit, steps, qp.accuracy, x, duals)
        is_late = kkt.state[0].effort > first_effort + _MAX_EFFORT // 2
        if status != OPTIMAL or done == rounds or not len(qp.ratios) or is_late:
            break
        value = constant + qp.unit * objective(kkt)
        gap = cutoff - value if cutoff < INF else _USUAL_GAP * abs(value)
        if not _improve_ratios(qp, x, _LEAST_GAIN * gap):
            break
    state.starts_anew = False
    for a in range(kkt.state[0].slots):
        if kkt.owner[a] >= len(kkt.x):
            qp.serials[a] = pool.labels[pool.lp_rows[kkt.owner[a] - len(kkt.x)]].serial
    if status != INFEASIBLE:
        for k in range(len(duals)):
            duals[k] *= qp.unit
        _write_tangent(qp, x, duals, lb, ub)
    return status
