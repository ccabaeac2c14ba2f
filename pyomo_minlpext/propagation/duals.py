"""What an LP's multipliers prove: a bound that trusts no solver, and tighter variable bounds."""

import numpy as np

from pyomo_minlpext.compiled import Flags, Floats, Ints, kernel
from pyomo_minlpext.problem.operators import INF
from pyomo_minlpext.problem.tape import Matrix

#: A reduced cost below this share of the terms that make it up is taken as rounding error.
_NOISE = 1e-9
#: Such a reduced cost is not carried to a bound further than this from the LP's point, but only to the end of a
#: window around that point. The window reaches this far past zero, so a wild point gains nothing.
_FAR, _WINDOW = 1e7, 1e3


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


@kernel
def safe_bound(
    store: Matrix, rows: Ints, duals: Floats, cost: Floats, lb: Floats, ub: Floats, x: Floats, reduced: Floats
) -> float:
    """A lower bound on cost·x from any multipliers (Neumaier and Shcherbina). Fills ``reduced``.

    With a zero cost, a positive bound proves that the rows have no solution in the box.
    """
    size = dual_weights(store, rows, duals, cost)
    for j in range(len(cost)):
        reduced[j] = cost[j]
    bound = magnitude = largest = 0.0
    for k in range(len(rows)):
        r, y = rows[k], duals[k]
        side = store.lo[r] if y > 0.0 else store.hi[r]
        if y != 0.0 and abs(side) < INF:
            bound += y * side
            magnitude += abs(y * side)
            largest = max(largest, abs(y))
            for e in range(store.ptr[r], store.ptr[r + 1]):
                reduced[store.idx[e]] -= y * store.val[e]
    for j in range(len(cost)):
        if size[j] > 0.0:
            at = lb[j] if reduced[j] > 0.0 else ub[j]
            noise = _NOISE * size[j] + (1e-12 * largest if cost[j] == 0.0 else 0.0)
            near, reach = min(max(x[j], lb[j]), ub[j]), abs(at)
            if abs(reduced[j]) <= noise:
                window = abs(near) + _WINDOW
                reach = abs(near) + min(ub[j] - lb[j], _WINDOW)
                if abs(at - near) > max(_FAR, window):
                    at = near - window if reduced[j] > 0.0 else near + window
                    bound += reduced[j] * at
                    reduced[j] = 0.0
            bound += reduced[j] * (at if reduced[j] != 0.0 else 0.0)
            magnitude += size[j] * reach
    bound -= 1e-15 * magnitude
    return bound if bound < INF else -INF


@kernel
def fix_by_reduced_costs(reduced: Floats, room: float, integer: Flags, lb: Floats, ub: Floats) -> Ints:
    """Tighten the box for which ``safe_bound`` lies ``room`` below the cutoff. Gives the variables moved."""
    moved, count = np.empty(len(lb), np.int64), 0
    for j in range(len(lb)):
        if reduced[j] == 0.0:
            continue
        reach = room / abs(reduced[j]) * (1.0 + 1e-9)
        reach = np.floor(reach + 1e-6) if integer[j] else reach + 1e-7
        if reach < (1.0 if integer[j] else 0.5) * (ub[j] - lb[j]) and reach < 1e9:
            if reduced[j] > 0.0:
                ub[j] = lb[j] + reach
            else:
                lb[j] = ub[j] - reach
            moved[count] = j
            count += 1
    return moved[:count]
