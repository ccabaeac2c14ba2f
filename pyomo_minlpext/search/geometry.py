"""Where to split a selection whose alternatives lie in different places."""

from pyomo_minlpext.compiled import Floats, Ints, frequent
from pyomo_minlpext.problem.choices import NONE, Choices, weight_of
from pyomo_minlpext.problem.operators import INF

_ZERO = 1e-6


@frequent
def find_splits(
    choices: Choices, selections: Ints, x: Floats, axis: Ints, cut: Floats, keys: Ints, distances: Floats
) -> int:
    """For each selection, the axis along which the weight spreads most, and where to cut it.

    The axis is NONE if nothing spreads. The others are counted and listed, with how far each side pulls the centre.
    """
    count = 0
    for s in range(len(selections)):
        c = selections[s]
        axis[s], widest = NONE, 1e-9
        for k in range(choices.round[c] or choices.scope_ptr[c + 1] - choices.scope_ptr[c]):
            mean = total = width = 0.0
            for a in range(choices.alt_ptr[c], choices.alt_ptr[c + 1]):
                weight, at = weight_of(choices, c, a, x), choices.box_ptr[a] + k
                if weight > _ZERO:
                    mean += weight * 0.5 * (choices.lo[at] + choices.hi[at])
                    width += weight * (choices.hi[at] - choices.lo[at])
                    total += weight
            mean /= total
            pull, below, sides = 0.0, 0.0, 0
            for a in range(choices.alt_ptr[c], choices.alt_ptr[c + 1]):
                weight, at = weight_of(choices, c, a, x), choices.box_ptr[a] + k
                offset = mean - 0.5 * (choices.lo[at] + choices.hi[at])
                if weight > _ZERO and offset > 0.0:
                    pull += weight * offset
                    below += weight
                # "None of them" has no binary to close, so each arm needs another alternative that it rules out.
                if weight > _ZERO and choices.binary[a] != NONE:
                    sides |= 1 if offset > 0.0 else 2
            if widest < pull < INF and sides == 3 and _ZERO < below < total - _ZERO:
                axis[s], cut[s], widest = k, mean, pull
                distances[2 * count], distances[2 * count + 1] = pull / below, pull / (total - below)
        if axis[s] != NONE:
            keys[count] = len(x) + s
            count += 1
    return count
