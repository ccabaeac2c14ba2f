"""Where to split a selection whose alternatives lie in different places."""

from pyomo_minlpext import tolerances as tol
from pyomo_minlpext.compiled import Floats, Ints, frequent
from pyomo_minlpext.problem.disjunctions import NONE, Disjunctions, weight_of
from pyomo_minlpext.problem.operators import INF


@frequent
def find_splits(
    disjunctions: Disjunctions, selections: Ints, x: Floats, axis: Ints, cut: Floats, keys: Ints, distances: Floats
) -> int:
    """For each selection, the axis along which the weight spreads most, and where to cut it.

    The axis is NONE if nothing spreads. The others are counted and listed, with how far each side pulls the centre.
    """
    count = 0
    for s in range(len(selections)):
        c = selections[s]
        axis[s], widest = NONE, tol.TIE
        for k in range(disjunctions.ellipsoid_dims[c] or disjunctions.scope_ptr[c + 1] - disjunctions.scope_ptr[c]):
            mean = total = width = 0.0
            for a in range(disjunctions.alt_ptr[c], disjunctions.alt_ptr[c + 1]):
                weight, at = weight_of(disjunctions, c, a, x), disjunctions.box_ptr[a] + k
                if weight > tol.ZERO_WEIGHT:
                    mean += weight * 0.5 * (disjunctions.lo[at] + disjunctions.hi[at])
                    width += weight * (disjunctions.hi[at] - disjunctions.lo[at])
                    total += weight
            mean /= total
            pull, below, sides = 0.0, 0.0, 0
            for a in range(disjunctions.alt_ptr[c], disjunctions.alt_ptr[c + 1]):
                weight, at = weight_of(disjunctions, c, a, x), disjunctions.box_ptr[a] + k
                offset = mean - 0.5 * (disjunctions.lo[at] + disjunctions.hi[at])
                if weight > tol.ZERO_WEIGHT and offset > 0.0:
                    pull += weight * offset
                    below += weight
                # "None of them" has no binary to close, so each arm needs another alternative that it rules out.
                if weight > tol.ZERO_WEIGHT and disjunctions.binary[a] != NONE:
                    sides |= 1 if offset > 0.0 else 2
            if widest < pull < INF and sides == 3 and tol.ZERO_WEIGHT < below < total - tol.ZERO_WEIGHT:
                axis[s], cut[s], widest = k, mean, pull
                distances[2 * count], distances[2 * count + 1] = pull / below, pull / (total - below)
        if axis[s] != NONE:
            keys[count] = len(x) + s
            count += 1
    return count
