"""Many small ring buffers of vectors in one array. In each, a new vector replaces the oldest once it is full."""

from typing import NamedTuple

import numpy as np

from pyomo_minlpext.core.compiled import Floats, Ints, inner
from pyomo_minlpext.core.problem.tape import pointers


class Rings(NamedTuple):
    """Ring k has the part ``ptr[k]:ptr[k + 1]`` of ``values``, and has been given ``given[k]`` vectors."""

    ptr: Ints
    given: Ints
    values: Floats

    @classmethod
    def of(cls, capacities: Ints, lengths: Ints) -> "Rings":
        """Empty rings, each for so many vectors of this length."""
        ptr = pointers((capacities * lengths).tolist())
        return cls(ptr, np.zeros(len(capacities), np.int64), np.zeros(ptr[-1]))


@inner
def stored(rings: Rings, k: int, length: int) -> range:
    """The positions at which the vectors of ring k begin."""
    return range(rings.ptr[k], min(rings.ptr[k] + length * rings.given[k], rings.ptr[k + 1]), length)


@inner
def next_slot(rings: Rings, k: int, length: int) -> int:
    """Count one more vector for ring k, and return the position at which it is to be written."""
    rings.given[k] += 1
    return rings.ptr[k] + length * (rings.given[k] - 1) % (rings.ptr[k + 1] - rings.ptr[k])
