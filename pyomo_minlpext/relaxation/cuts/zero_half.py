"""Zero-half cuts: half the sum of some integral rows, rounded down (Caprara and Fischetti, "{0, 1/2}-Chvátal-Gomory
cuts").

Such a cut is violated if the sum has even coefficients for the variables that are off their bounds, an odd side, and
a slack below one. Gaussian elimination modulo 2 finds such sums (Koster, Zymolka and Kutschka). They are rounded by
``mir``, so a cut is valid whichever rows were chosen.
"""

import numpy as np

from pyomo_minlpext import tolerances as tol
from pyomo_minlpext.core.compiled import Flags, Floats
from pyomo_minlpext.core.problem.problem import Box, Row
from pyomo_minlpext.core.problem.tape import Matrix
from pyomo_minlpext.presolve.variable_bounds import VariableBounds
from pyomo_minlpext.relaxation.cuts.buffer import ZERO_HALF, CutBuffer, Cuts
from pyomo_minlpext.relaxation.cuts.mir import Rounder, round_sums
from pyomo_minlpext.relaxation.cuts.row_sums import Columns, load_point

#: The most rows in the elimination, and the most sums that are rounded.
_MAX_ROWS, _MAX_SUMS = 1500, 60


def separate_zero_half(
    rows: Matrix, integer: Flags, x: Floats, box: Box, min_efficacy: float, max_cuts: int
) -> Cuts | None:
    """Return zero-half cuts of the model's ``rows`` that are valid on ``box``, which has to be the global one."""
    is_inside = np.minimum(x - box.lb, box.ub - x) > tol.CLEARLY_FRACTIONAL
    is_integral = rows.row_sums(~integer[rows.idx] | (rows.val % 1 != 0)) == 0
    rows = rows.take(np.flatnonzero(is_integral & (rows.row_sums(is_inside[rows.idx]) > 0)))
    if len(rows.lo) < 2:
        return None
    data, size = Columns.of(rows, VariableBounds.none(integer), integer), len(x)
    load_point(data, x, *box)
    above, below = (data.hi - data.point)[size:], (data.point - data.lo)[size:]
    slack, side = np.minimum(above, below), np.where(above <= below, data.hi[size:], data.lo[size:])
    order = np.lexsort((np.diff(rows.ptr), np.round(slack, 6)))[: min(_MAX_ROWS, int((slack < 0.5).sum()))]
    is_odd = (side - rows.row_sums(rows.val * np.rint(x * ~is_inside)[rows.idx]))[order] % 2 == 1
    bits, odd_entries = np.cumsum(is_inside).tolist(), (is_inside[rows.idx] & (rows.val % 2 == 1)).tolist()
    ptr, idx = rows.ptr.tolist(), rows.idx.tolist()
    parities = [
        sum(1 << bits[idx[e]] for e in range(ptr[r], ptr[r + 1]) if odd_entries[e]) + odd
        for r, odd in zip(order.tolist(), is_odd.tolist())
    ]
    subsets = sorted((order[subset] for subset in _odd_sums(parities)), key=len)
    weights = np.where(above <= below, 0.5, -0.5)
    sums = [Row(dict(zip(subset.tolist(), weights[subset].tolist()))) for subset in subsets if slack[subset].sum() < 1]
    rounder = Rounder.of(data)
    buffer = CutBuffer.empty(2 * _MAX_SUMS, 2 * _MAX_SUMS * rounder.max_length + size)
    round_sums(rounder, Matrix.of(sums[:_MAX_SUMS]), ZERO_HALF, min_efficacy, buffer)
    return Cuts.best_of(buffer, max_cuts)


def _odd_sums(parities: list[int]) -> list[list[int]]:
    """Return sets of positions whose bit vectors add up to 1 modulo 2. Bit 0 is the side; the others are columns."""
    pivots: dict[int, tuple[int, int]] = {}
    found: list[list[int]] = []
    for k, parity in enumerate(parities):
        members = 1 << k
        while parity > 1 and parity.bit_length() in pivots:
            other, others = pivots[parity.bit_length()]
            parity, members = parity ^ other, members ^ others
        if parity > 1:
            pivots[parity.bit_length()] = parity, members
        elif parity and len(found) < 4 * _MAX_SUMS:
            found.append([i for i, bit in enumerate(bin(members)[:1:-1]) if bit == "1"])
    return found
