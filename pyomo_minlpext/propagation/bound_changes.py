"""Changes to the bounds of some variables, as a branching makes them and a node stores them."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from pyomo_minlpext import tolerances as tol
from pyomo_minlpext.compiled import Floats, Ints, frequent
from pyomo_minlpext.problem.problem import Box


@frequent
def _intersect(lb: Floats, ub: Floats, variables: Ints, lo: Floats, hi: Floats) -> bool:
    nonempty = True
    for k in range(len(variables)):
        j = variables[k]
        lb[j], ub[j] = max(lb[j], lo[k]), min(ub[j], hi[k])
        if lb[j] > ub[j]:
            nonempty &= lb[j] - ub[j] < tol.BOUND_CROSSING
            lb[j] = ub[j]
    return nonempty


@frequent
def _differences(wide_lb: Floats, wide_ub: Floats, lb: Floats, ub: Floats, moved: Ints) -> int:
    count = 0
    for j in range(len(lb)):
        moved[count] = j
        count += wide_lb[j] != lb[j] or wide_ub[j] != ub[j]
    return count


class BoundChanges(NamedTuple):
    variables: Ints
    lo: Floats
    hi: Floats

    @classmethod
    def none(cls) -> BoundChanges:
        return cls(np.empty(0, np.int64), np.empty(0), np.empty(0))

    @classmethod
    def single(cls, j: int, lo: float, hi: float) -> BoundChanges:
        change = cls(np.empty(1, np.int64), np.empty(1), np.empty(1))
        change.variables[0], change.lo[0], change.hi[0] = j, lo, hi
        return change

    @classmethod
    def between(cls, wide: Box, narrow: Box) -> BoundChanges:
        moved = np.empty(len(wide.lb), np.int64)
        moved = moved[: _differences(*wide, *narrow, moved)].copy()
        return cls(moved, narrow.lb[moved], narrow.ub[moved])

    def apply(self, box: Box) -> bool:
        """Narrow the box, and say whether anything is left of it."""
        return _intersect(box.lb, box.ub, self.variables, self.lo, self.hi)
