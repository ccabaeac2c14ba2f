"""Geometric branching: where to split a selection whose alternatives lie in different places.

Let yₐ be the weight that the LP gives to alternative a, cₐ the centre of its box along some coordinate, and m the
weighted mean of the centres. The spread along that coordinate is Σ yₐ·max(m - cₐ, 0). A selection is split at m along
the coordinate of largest spread: one child keeps the alternatives whose centres lie below m, and the other the rest.
"""

from pyomo_minlpext import tolerances as tol
from pyomo_minlpext.core.compiled import Floats, Ints, inner, subroutine
from pyomo_minlpext.core.problem.disjunctions import NONE, Disjunctions, weight_of
from pyomo_minlpext.core.problem.operators import INF

#: The weight of a box's upper bound in its centre. Above a half, it orders concentric boxes by their sizes.
_UPPER_WEIGHT = 0.55
_LOWER_WEIGHT = 0.45


@inner
def centre(disjunctions: Disjunctions, at: int) -> float:
    """The centre of an entry of the boxes, a little above the middle."""
    return _LOWER_WEIGHT * disjunctions.lo[at] + _UPPER_WEIGHT * disjunctions.hi[at]


@subroutine
def find_splits(
    disjunctions: Disjunctions, selections: Ints, x: Floats, axis: Ints, split_at: Floats, keys: Ints, distances: Floats
) -> int:
    """Find the split of each selection at the point ``x``, and return how many selections have one.

    ``selections`` holds indices into ``disjunctions``. For its entry s, ``axis[s]`` gets the coordinate to split, as a
    position in the disjunction's scope, and ``split_at[s]`` the mean there. The axis is NONE if nothing spreads. A
    disjunction with ellipsoids is split only along their coordinates.

    The selections with a split are listed as branching candidates. ``keys`` gets the pseudocost key ``len(x) + s`` of
    each. ``distances`` gets two entries for each: how far the mean moves in the lower child, and in the upper.
    """
    count = 0
    for s in range(len(selections)):
        c = selections[s]
        axis[s] = NONE
        max_spread = tol.TIE
        for k in range(disjunctions.ellipsoid_dims[c] or disjunctions.scope_ptr[c + 1] - disjunctions.scope_ptr[c]):
            mean = total = 0.0
            for a in range(disjunctions.alt_ptr[c], disjunctions.alt_ptr[c + 1]):
                weight = weight_of(disjunctions, c, a, x)
                at = disjunctions.box_ptr[a] + k
                if weight > tol.ZERO_WEIGHT:
                    mean += weight * centre(disjunctions, at)
                    total += weight
            mean /= total
            spread = 0.0
            weight_below = 0.0
            halves_with_binary = 0
            for a in range(disjunctions.alt_ptr[c], disjunctions.alt_ptr[c + 1]):
                weight = weight_of(disjunctions, c, a, x)
                at = disjunctions.box_ptr[a] + k
                offset = mean - centre(disjunctions, at)
                if weight > tol.ZERO_WEIGHT and offset > 0.0:
                    spread += weight * offset
                    weight_below += weight
                # The alternative NONE has no binary to fix to zero, so each half needs another one that has weight.
                # Bit 1 stands for the lower half, and bit 2 for the upper.
                if weight > tol.ZERO_WEIGHT and disjunctions.binary[a] != NONE:
                    halves_with_binary |= 1 if offset > 0.0 else 2
            if (
                max_spread < spread < INF
                and halves_with_binary == 3
                and tol.ZERO_WEIGHT < weight_below < total - tol.ZERO_WEIGHT
            ):
                axis[s] = k
                split_at[s] = mean
                max_spread = spread
                distances[2 * count] = spread / weight_below
                distances[2 * count + 1] = spread / (total - weight_below)
        if axis[s] != NONE:
            keys[count] = len(x) + s
            count += 1
    return count
