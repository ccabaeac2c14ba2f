"""A dual simplex method for LPs with few variables, to which rows are added as they turn out to be needed.

It keeps as many active rows and bounds as there are variables, with the dense inverse of their matrix. A step makes the
most violated row or bound active in the place of another, and costs the square of the number of variables. Its result
is not trusted: a bound has to be recomputed from its multipliers.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from pyomo_minlpext import tolerances as tol
from pyomo_minlpext.core.compiled import Floats, Ints, entries, inner, kernel, new_records
from pyomo_minlpext.core.problem.operators import INF
from pyomo_minlpext.core.problem.tape import Matrix

#: One solve takes at most so many steps for each variable, since ties in the ratio test can make it cycle.
_STEPS_PER_VARIABLE = 8


class SmallLpState:
    """The numbers of variables and rows, and of the arithmetic operations so far."""

    size: int
    rows: int
    operations: float


class SmallLp(NamedTuple):
    """The LP that maximises ``cost·x`` over a finite box and rows ``a·x <= hi``.

    Rows and bounds are weighted so that their ranges are about one, which makes the tolerances free of units.
    """

    state: Sequence[SmallLpState]
    rows: Matrix
    weights: Floats
    #: By variable. ``widths`` are the positive lengths by which each is measured.
    cost: Floats
    lb: Floats
    ub: Floats
    widths: Floats
    x: Floats
    #: By position: the active row, or -1 for a bound, and the multiplier of its weighted form.
    active: Ints
    multipliers: Floats
    #: From ``k * size`` on: how x moves as the weighted activity of position k rises by one, and the others stay.
    edges: Floats
    #: By position: how the entering row's weighted activity changes along each edge.
    slopes: Floats

    @classmethod
    def empty(cls, size: int, rows: int) -> "SmallLp":
        """An LP with room for so many variables and dense rows."""
        matrix = Matrix(
            np.zeros(rows + 1, np.int64),
            np.zeros(rows * size, np.int64),
            np.zeros(rows * size),
            np.full(rows, -INF),
            np.zeros(rows),
        )
        cost, lb, ub, widths, x, multipliers, slopes = np.zeros((7, size))
        active = np.zeros(size, np.int64)
        edges = np.zeros(size * size)
        state = new_records(SmallLpState)
        return cls(state, matrix, np.zeros(rows), cost, lb, ub, widths, x, active, multipliers, edges, slopes)


@kernel
def start(lp: SmallLp, size: int) -> None:
    """Drop all rows, and move to the best corner of the box. A variable without a cost takes the bound nearer to x."""
    lp.state[0].size = size
    lp.state[0].rows = 0
    for k in range(size * size):
        lp.edges[k] = 0.0
    for j in range(size):
        is_upper = lp.cost[j] > 0.0 if lp.cost[j] != 0.0 else lp.ub[j] - lp.x[j] < lp.x[j] - lp.lb[j]
        lp.x[j] = lp.ub[j] if is_upper else lp.lb[j]
        lp.active[j] = -1
        lp.multipliers[j] = abs(lp.cost[j]) * lp.widths[j]
        lp.edges[j * size + j] = lp.widths[j] if is_upper else -lp.widths[j]


@inner
def has_room(lp: SmallLp) -> bool:
    """Whether one more row can be written, from the position ``rows.ptr[state.rows]`` on."""
    return lp.state[0].rows < len(lp.weights)


@kernel
def finish_row(lp: SmallLp, end: int, side: float) -> None:
    """Add the row whose terms have been written up to the position ``end``, unless it has no term or no side."""
    r = lp.state[0].rows
    extent = 0.0
    for e in range(lp.rows.ptr[r], end):
        extent += abs(lp.rows.val[e]) * lp.widths[lp.rows.idx[e]]
    if 0.0 < extent < INF and abs(side) < INF:
        lp.rows.ptr[r + 1] = end
        lp.rows.hi[r] = side
        lp.weights[r] = 1.0 / extent
        lp.state[0].rows = r + 1


@inner
def _most_violated(lp: SmallLp) -> tuple[int, float]:
    """The row r, or the variable ~j, that x violates most, and by how much."""
    worst = 0
    most = 0.0
    for j in range(lp.state[0].size):
        violation = max(lp.x[j] - lp.ub[j], lp.lb[j] - lp.x[j]) / lp.widths[j]
        if violation > most:
            worst, most = ~j, violation
    for r in range(lp.state[0].rows):
        excess = -lp.rows.hi[r]
        for e in entries(lp.rows.ptr, r):
            excess += lp.rows.val[e] * lp.x[lp.rows.idx[e]]
        if excess * lp.weights[r] > most:
            worst, most = r, excess * lp.weights[r]
    return worst, most


@inner
def _find_slopes(lp: SmallLp, entering: int) -> None:
    """Fill ``slopes`` for a violated row r or bound ~j."""
    size = lp.state[0].size
    for k in range(size):
        if entering < 0:
            j = ~entering
            sign = 1.0 if lp.x[j] > lp.ub[j] else -1.0
            lp.slopes[k] = sign * lp.edges[k * size + j] / lp.widths[j]
        else:
            slope = 0.0
            for e in entries(lp.rows.ptr, entering):
                slope += lp.rows.val[e] * lp.edges[k * size + lp.rows.idx[e]]
            lp.slopes[k] = slope * lp.weights[entering]


@inner
def _leaving(lp: SmallLp) -> int:
    """The position whose multiplier vanishes first, or -1 if none does. Of nearly tied ones it is the steepest."""
    longest = INF
    for k in range(lp.state[0].size):
        if lp.slopes[k] > tol.SMALL_LP_PIVOT:
            longest = min(longest, (lp.multipliers[k] + tol.SMALL_LP_TIE) / lp.slopes[k])
    leaving = -1
    steepest = tol.SMALL_LP_PIVOT
    for k in range(lp.state[0].size):
        if lp.slopes[k] > steepest and lp.multipliers[k] <= longest * lp.slopes[k]:
            leaving, steepest = k, lp.slopes[k]
    return leaving


@kernel
def solve(lp: SmallLp) -> bool:
    """Go on from the last point, and return whether the optimum was reached. The multipliers are valid in any case."""
    state = lp.state[0]
    size = state.size
    for _ in range(_STEPS_PER_VARIABLE * size):
        state.operations += size * size + lp.rows.ptr[state.rows]
        entering, violation = _most_violated(lp)
        if violation <= tol.SMALL_LP_FEASIBILITY:
            return True
        _find_slopes(lp, entering)
        leaving = _leaving(lp)
        if leaving < 0:
            break
        edge = lp.edges[leaving * size : (leaving + 1) * size]
        step = lp.multipliers[leaving] / lp.slopes[leaving]
        for j in range(size):
            edge[j] /= lp.slopes[leaving]
            lp.x[j] -= violation * edge[j]
        for k in range(size):
            if k != leaving and lp.slopes[k] != 0.0:
                lp.multipliers[k] = max(lp.multipliers[k] - step * lp.slopes[k], 0.0)
                for j in range(size):
                    lp.edges[k * size + j] -= lp.slopes[k] * edge[j]
        lp.multipliers[leaving] = step
        lp.active[leaving] = max(entering, -1)
    return False
