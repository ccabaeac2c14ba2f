"""Safe bounds: a lower bound from an LP's multipliers that trusts no solver, and reduced-cost fixing.

For any multipliers y, cost·x = y·(A·x) + r·x with the reduced costs r = cost - Aᵀy, so the sides of the rows and the
bounds of the variables give a lower bound (Neumaier and Shcherbina, "Safe bounds in linear and mixed-integer linear
programming"). A basic variable's reduced cost is zero only up to the LP's accuracy. Where the bound that it is
multiplied by is infinite or huge, the multipliers are refined until it is zero to the last digits of its own terms.

The kernels share these arguments:

- ``store``, ``rows``: a matrix, and the numbers of those of its rows that make up the LP.
- ``duals``: a multiplier for each of ``rows``. A positive one belongs to the row's lower side.
- ``cost``, ``lb``, ``ub``, ``x``, ``reduced``: for each variable, its cost, its bounds, its value at the LP's point,
  and its reduced cost.
"""

import numpy as np

from pyomo_minlpext import tolerances as tol
from pyomo_minlpext.core.compiled import Flags, Floats, Ints, allocating_kernel, entries, inner, kernel, subroutine
from pyomo_minlpext.core.problem.operators import INF, UNIT_ROUNDOFF
from pyomo_minlpext.core.problem.tape import Matrix

#: A bound is *far* if it lies further than this from the LP's point, and further than that point lies from zero.
_FAR = 1e5
#: The most rounds of refinement, and the most conjugate gradient steps in each.
_REFINEMENTS, _CG_STEPS = 5, 60


@kernel
def dual_weights(store: Matrix, rows: Ints, duals: Floats, cost: Floats, size: Floats) -> None:
    """Write into ``size``, for each variable, the sum of the absolute values of the terms of its reduced cost."""
    for j in range(len(cost)):
        size[j] = abs(cost[j])
    for k in range(len(rows)):
        for e in range(store.ptr[rows[k]], store.ptr[rows[k] + 1] if duals[k] != 0.0 else 0):
            size[store.idx[e]] += abs(duals[k] * store.val[e])


@inner
def _is_far(bound: float, value: float) -> bool:
    """Whether a variable's bound is infinite or very far from its value; see ``_FAR``."""
    return abs(bound - value) > max(_FAR, abs(value))


@subroutine
def _dual_bound(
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
    """Return the safe bound from the multipliers as they are, and whether refining them could raise it.

    It fills ``reduced``, and ``error`` with a bound on the rounding error of each reduced cost. A multiplier whose row
    lacks the side that it needs is set to zero. Refining can help if reduced costs times far bounds have cost much.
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
    allowance = far_loss = 0.0
    for j in range(len(cost)):
        if reduced[j] == 0.0 and error[j] == 0.0:
            continue
        at, value = lb[j] if reduced[j] > 0.0 else ub[j], min(max(x[j], lb[j]), ub[j])
        max_abs = abs(at)
        if abs(reduced[j]) <= 4.0 * error[j]:
            max_abs = max(-lb[j], ub[j])  # the reduced cost's sign is in doubt, so either bound may apply
            far = (_is_far(lb[j], value) or _is_far(ub[j], value)) and error[j] * max_abs > tol.AFFORDABLE_ERROR
            if far and (largest_cost == 0.0 or error[j] <= tol.AFFORDABLE_ERROR * largest_cost):
                # Take the reduced cost as zero, as it is for a column that differs from this one in its last digits.
                allowance += 5.0 * error[j] * abs(value)
                reduced[j] = 0.0
                continue
        elif _is_far(at, value) and error[j] > 0.0:
            far_loss += abs(reduced[j] * (at - value))
        bound += reduced[j] * at
        magnitude += abs(reduced[j] * at) + abs(bound)
        allowance += error[j] * max_abs
    bound -= tol.SAFETY_FACTOR * (UNIT_ROUNDOFF * magnitude + allowance)
    return (bound if bound < INF else -INF), far_loss == INF or far_loss > tol.WORTH_REFINING * abs(bound)


@subroutine
def _refine_multipliers(
    store: Matrix, rows: Ints, duals: Floats, weight: Floats, residual: Floats, work: Floats
) -> None:
    """Change ``duals`` by the least shares of themselves that cancel the reduced costs of some columns.

    This is the conjugate gradient method for least squares. Relative changes keep the multipliers' signs, and keep a
    zero at zero.

    - ``weight``: the scale of each column's equation, or zero for a column that is left out.
    - ``residual``: the reduced cost to cancel in each column, times its weight. It is overwritten.
    - ``work``: zeros, three for each row and one for each column.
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


@allocating_kernel
def safe_bound(
    store: Matrix, rows: Ints, duals: Floats, cost: Floats, lb: Floats, ub: Floats, x: Floats, reduced: Floats
) -> float:
    """Return a lower bound on cost·x over the ``rows`` of ``store`` and the box, valid for any multipliers.

    It fills ``reduced``, and leaves in ``duals`` the multipliers that gave the bound, which may have been refined. With
    a zero cost, a positive bound proves that the rows have no solution in the box.
    """
    error = np.empty(len(cost))
    best, refinable = _dual_bound(store, rows, duals, cost, lb, ub, x, reduced, error)
    if not refinable:
        return best
    trial, weight, residual = np.empty(len(rows)), np.empty(len(cost)), np.empty(len(cost))
    for k in range(len(rows)):
        trial[k] = duals[k]
    for _ in range(_REFINEMENTS):
        size, largest, count = np.empty(len(cost)), 0.0, 0
        dual_weights(store, rows, trial, cost, size)
        for j in range(len(cost)):
            largest = max(largest, size[j])
        for j in range(len(cost)):
            value = min(max(x[j], lb[j]), ub[j])
            weight[j] = residual[j] = 0.0
            small = abs(reduced[j]) <= tol.RESIDUAL * size[j] + tol.RESIDUAL_OF_LARGEST * largest
            if small and size[j] > 0.0 and (_is_far(lb[j], value) or _is_far(ub[j], value)):
                harmful = _is_far(lb[j] if reduced[j] > 0.0 else ub[j], value)
                if harmful or abs(reduced[j]) <= tol.RESIDUAL * size[j]:
                    weight[j], residual[j] = 1.0 / size[j], reduced[j] / size[j] if harmful else 0.0
                    count += residual[j] != 0.0
        if not count:
            break
        _refine_multipliers(store, rows, trial, weight, residual, np.zeros(3 * len(rows) + len(cost)))
        bound, refinable = _dual_bound(store, rows, trial, cost, lb, ub, x, reduced, error)
        if bound > best:
            best = bound
            for k in range(len(rows)):
                duals[k] = trial[k]
            if not refinable:
                return best
    return _dual_bound(store, rows, duals, cost, lb, ub, x, reduced, error)[0]


@kernel
def fix_by_reduced_costs(reduced: Floats, gap: float, integer: Flags, lb: Floats, ub: Floats, moved: Ints) -> int:
    """Tighten the box by reduced-cost fixing. Write the variables that moved into ``moved``, and count them.

    ``reduced`` must come from ``safe_bound`` on this box, and ``gap`` is the cutoff less that bound. No point better
    than the cutoff has x[j] further than gap / |reduced[j]| from the bound at which its term is least. A continuous
    variable's bound moves only if that more than halves its range.
    """
    count = 0
    for j in range(len(lb)):
        if reduced[j] == 0.0:
            continue
        max_step = gap / abs(reduced[j]) * (1.0 + tol.PROOF_MARGIN)
        max_step = np.floor(max_step + tol.INTEGRALITY) if integer[j] else max_step + tol.BOUND_MARGIN
        if max_step < (1.0 if integer[j] else 0.5) * (ub[j] - lb[j]) and max_step < tol.LARGEST_BOUND:
            if reduced[j] > 0.0:
                ub[j] = lb[j] + max_step
            else:
                lb[j] = ub[j] - max_step
            moved[count] = j
            count += 1
    return count
