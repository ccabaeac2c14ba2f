"""What an LP's multipliers prove: a bound that trusts no solver, and tighter variable bounds.

For any multipliers y, cost·x = y·(A·x) + r·x with the reduced costs r = cost - Aᵀy, so the sides of the rows and the
bounds of the variables give a lower bound (Neumaier and Shcherbina, "Safe bounds in linear and mixed-integer linear
programming"). A basic variable's reduced cost is zero only up to the LP's accuracy. Where the bound that it meets is
infinite or huge, the multipliers are refined until it is zero to the last digits of its own terms.
"""

import numpy as np

from pyomo_minlpext import tolerances as tol
from pyomo_minlpext.compiled import Flags, Floats, Ints, entries, inner, kernel
from pyomo_minlpext.problem.operators import INF, UNIT_ROUNDOFF
from pyomo_minlpext.problem.tape import Matrix

#: A bound is *far* if it lies further than this from the LP's point, and further than that point lies from zero.
_FAR = 1e5
_REFINEMENTS, _CG_STEPS = 5, 60


@kernel
def dual_weights(store: Matrix, rows: Ints, duals: Floats, cost: Floats) -> Floats:
    """For each variable, the size of the terms that make up its reduced cost."""
    size = np.empty(len(cost))
    for j in range(len(cost)):
        size[j] = abs(cost[j])
    for k in range(len(rows)):
        for e in range(store.ptr[rows[k]], store.ptr[rows[k] + 1] if duals[k] != 0.0 else 0):
            size[store.idx[e]] += abs(duals[k] * store.val[e])
    return size


@inner
def _is_far(end: float, near: float) -> bool:
    return abs(end - near) > max(_FAR, abs(near))


@inner
def _bound(
    store: Matrix,
    rows: Ints,
    duals: Floats,
    cost: Floats,
    lb: Floats,
    ub: Floats,
    x: Floats,
    reduced: Floats,
    error: Floats,
) -> tuple[float, bool]:
    """The bound from the multipliers as they are, and whether refining them could raise it.

    Fills ``reduced``, and ``error`` with a bound on the rounding error of each reduced cost. A multiplier whose row
    lacks the side that it needs is set to zero.
    """
    largest_cost = 0.0
    for j in range(len(cost)):
        reduced[j], error[j], largest_cost = cost[j], 0.0, max(largest_cost, abs(cost[j]))
    # Each operation errs by at most the unit roundoff times its result, so `magnitude` adds up all the results.
    bound = magnitude = 0.0
    for k in range(len(rows)):
        r, y = rows[k], duals[k]
        if y == 0.0:
            continue
        side = store.lo[r] if y > 0.0 else store.hi[r]
        if not abs(side) < INF:
            duals[k] = 0.0
            continue
        bound += y * side
        magnitude += abs(y * side) + abs(bound)
        for e in entries(store.ptr, r):
            column, term = np.uint64(store.idx[e]), y * store.val[e]
            reduced[column] -= term
            error[column] += UNIT_ROUNDOFF * (abs(term) + abs(reduced[column]))
    slack = lost = 0.0
    for j in range(len(cost)):
        if reduced[j] == 0.0 and error[j] == 0.0:
            continue
        at, near = lb[j] if reduced[j] > 0.0 else ub[j], min(max(x[j], lb[j]), ub[j])
        reach = abs(at)
        if abs(reduced[j]) <= 4.0 * error[j]:
            reach = max(-lb[j], ub[j])  # the sign is in doubt
            far = (_is_far(lb[j], near) or _is_far(ub[j], near)) and error[j] * reach > tol.AFFORDABLE_ERROR
            if far and (largest_cost == 0.0 or error[j] <= tol.AFFORDABLE_ERROR * largest_cost):
                # It is exactly zero for coefficients that differ from this column's in their last digits.
                slack += 5.0 * error[j] * abs(near)
                reduced[j] = 0.0
                continue
        elif _is_far(at, near) and error[j] > 0.0:
            lost += abs(reduced[j] * (at - near))
        bound += reduced[j] * at
        magnitude += abs(reduced[j] * at) + abs(bound)
        slack += error[j] * reach
    bound -= 1.001 * (UNIT_ROUNDOFF * magnitude + slack)
    return (bound if bound < INF else -INF), lost == INF or lost > tol.WORTH_REFINING * abs(bound)


@inner
def _cancel(store: Matrix, rows: Ints, duals: Floats, weight: Floats, residual: Floats, work: Floats) -> None:
    """Change the multipliers by the least shares of themselves that cancel the residuals of the weighted columns.

    This is the conjugate gradient method for least squares. Relative changes keep the multipliers' signs, and keep
    a zero at zero. ``residual`` comes multiplied by ``weight``, and ``work`` is zero.
    """
    count, size = len(rows), len(weight)
    change, direction, gradient, image = work[:count], work[count:], work[2 * count :], work[3 * count :]
    first = previous = 0.0
    for step in range(_CG_STEPS):
        square = 0.0
        for k in range(count):
            gradient[k] = 0.0
            if duals[k] != 0.0:
                for e in entries(store.ptr, rows[k]):
                    gradient[k] += duals[k] * store.val[e] * weight[store.idx[e]] * residual[store.idx[e]]
                square += gradient[k] * gradient[k]
        first = square if step == 0 else first
        if not square > tol.REFINEMENT_CONVERGED * first:
            break
        for j in range(size):
            image[j] = 0.0
        for k in range(count):
            if duals[k] != 0.0:
                direction[k] = gradient[k] + (square / previous * direction[k] if step else 0.0)
                for e in entries(store.ptr, rows[k]):
                    image[store.idx[e]] += duals[k] * direction[k] * store.val[e] * weight[store.idx[e]]
        norm, previous = 0.0, square
        for j in range(size):
            norm += image[j] * image[j]
        if not norm > 0.0:
            break
        for k in range(count):
            change[k] += square / norm * direction[k]
        for j in range(size):
            residual[j] -= square / norm * image[j]
    for k in range(count):
        duals[k] = duals[k] + duals[k] * change[k] if abs(1.0 + change[k]) > tol.VANISHED_MULTIPLIER else 0.0


@kernel
def safe_bound(
    store: Matrix, rows: Ints, duals: Floats, cost: Floats, lb: Floats, ub: Floats, x: Floats, reduced: Floats
) -> float:
    """A lower bound on cost·x over the ``rows`` of ``store`` and the box, from any multipliers.

    Fills ``reduced``, and leaves in ``duals`` the multipliers that gave the bound. ``x`` is the LP's point.
    With a zero cost, a positive bound proves that the rows have no solution in the box.
    """
    error = np.empty(len(cost))
    best, blocked = _bound(store, rows, duals, cost, lb, ub, x, reduced, error)
    if not blocked:
        return best
    trial, weight, residual = np.empty(len(rows)), np.empty(len(cost)), np.empty(len(cost))
    for k in range(len(rows)):
        trial[k] = duals[k]
    for _ in range(_REFINEMENTS):
        size, largest, count = dual_weights(store, rows, trial, cost), 0.0, 0
        for j in range(len(cost)):
            largest = max(largest, size[j])
        for j in range(len(cost)):
            near = min(max(x[j], lb[j]), ub[j])
            weight[j] = residual[j] = 0.0
            small = abs(reduced[j]) <= tol.RESIDUAL * size[j] + tol.RESIDUAL_OF_LARGEST * largest
            if small and size[j] > 0.0 and (_is_far(lb[j], near) or _is_far(ub[j], near)):
                harmful = _is_far(lb[j] if reduced[j] > 0.0 else ub[j], near)
                if harmful or abs(reduced[j]) <= tol.RESIDUAL * size[j]:
                    weight[j], residual[j] = 1.0 / size[j], reduced[j] / size[j] if harmful else 0.0
                    count += residual[j] != 0.0
        if not count:
            break
        _cancel(store, rows, trial, weight, residual, np.zeros(3 * len(rows) + len(cost)))
        bound, blocked = _bound(store, rows, trial, cost, lb, ub, x, reduced, error)
        if bound > best:
            best = bound
            for k in range(len(rows)):
                duals[k] = trial[k]
            if not blocked:
                return best
    return _bound(store, rows, duals, cost, lb, ub, x, reduced, error)[0]


@kernel
def fix_by_reduced_costs(reduced: Floats, room: float, integer: Flags, lb: Floats, ub: Floats) -> Ints:
    """Tighten the box for which ``safe_bound`` lies ``room`` below the cutoff. Gives the variables moved."""
    moved, count = np.empty(len(lb), np.int64), 0
    for j in range(len(lb)):
        if reduced[j] == 0.0:
            continue
        reach = room / abs(reduced[j]) * (1.0 + tol.PROOF_MARGIN)
        reach = np.floor(reach + tol.INTEGRALITY) if integer[j] else reach + tol.BOUND_MARGIN
        if reach < (1.0 if integer[j] else 0.5) * (ub[j] - lb[j]) and reach < tol.LARGEST_BOUND:
            if reduced[j] > 0.0:
                ub[j] = lb[j] + reach
            else:
                lb[j] = ub[j] - reach
            moved[count] = j
            count += 1
    return moved[:count]
