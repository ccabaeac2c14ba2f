"""The scales of a tableau's columns and cost. They are powers of two, which scale without rounding."""

import math

import numpy as np

from pyomo_minlpext import tolerances as tol
from pyomo_minlpext.core.compiled import Floats, entries, kernel
from pyomo_minlpext.core.problem.tape import Matrix
from pyomo_minlpext.engines.simplex.tableau import Tableau

#: The sweeps over the rows.
_SWEEPS = 4
#: Each column counts this many more entries of size one, which draws its scale towards one.
_DAMPING = 0.1
#: The largest binary exponent of a column's scale.
_MAX_EXPONENT = 12.0


@kernel
def scale_columns(rows: Matrix, scale: Floats, sums: Floats, counts: Floats) -> None:
    """Write the number by which to divide each column, so that the entries of each row are of similar size.

    This is geometric-mean scaling: the logarithms of the entries are centred by row and by column in turn. Until the
    end, ``scale`` holds logarithms. ``sums`` and ``counts`` are zeros, one for each column.
    """
    for j in range(len(scale)):
        scale[j] = 0.0
    for _ in range(_SWEEPS):
        for r in range(len(rows.lo)):
            mean = 0.0
            for e in entries(rows.ptr, r):
                size = math.log2(max(abs(rows.val[e]), tol.SIMPLEX_SMALLEST_SCALED))
                mean += (size - scale[rows.idx[e]]) / (rows.ptr[r + 1] - rows.ptr[r])
                sums[rows.idx[e]] += size
                counts[rows.idx[e]] += 1.0
            for e in entries(rows.ptr, r):
                sums[rows.idx[e]] -= mean
        for j in range(len(scale)):
            scale[j] = sums[j] / (counts[j] + _DAMPING)
            sums[j] = counts[j] = 0.0
    for j in range(len(scale)):
        scale[j] = 2.0 ** min(max(np.rint(scale[j]), -_MAX_EXPONENT), _MAX_EXPONENT)


@kernel
def load_cost(t: Tableau, cost: Floats) -> float:
    """Load a cost into the tableau, divided by a unit near the typical size of its entries. Return that unit."""
    count = 0
    logs = largest = 0.0
    for j in range(len(cost)):
        if cost[j] != 0.0:
            size = abs(cost[j]) / t.scale[j]
            count += 1
            logs += math.log2(size)
            largest = max(largest, size)
    unit = 2.0 ** np.rint(max(logs / count, math.log2(tol.SIMPLEX_COST_SPREAD * largest))) if count else 1.0
    for j in range(len(cost)):
        t.cost[j] = cost[j] / t.scale[j] / unit
    for k in range(len(t.duals)):
        t.duals[k] = 0.0
    return unit
