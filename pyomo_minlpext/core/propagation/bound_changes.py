"""Changes to the bounds of some variables, as a branching makes them and a node stores them."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from pyomo_minlpext import tolerances as tol
from pyomo_minlpext.core.compiled import Floats, Ints, kernel
from pyomo_minlpext.core.problem.problem import Box


@kernel
def intersect(lb: Floats, ub: Floats, variables: Ints, lo: Floats, hi: Floats) -> bool:
    """Intersect the range of ``variables[k]`` with ``[lo[k], hi[k]]``, and return whether the box is still nonempty.

    Bounds that cross by less than the tolerance fix the variable at the upper one.
    """
    nonempty = True
    for k in range(len(variables)):
        j = variables[k]
        lb[j], ub[j] = max(lb[j], lo[k]), min(ub[j], hi[k])
        if lb[j] > ub[j]:
            nonempty &= lb[j] - ub[j] < tol.BOUND_CROSSING
            lb[j] = ub[j]
    return nonempty


@kernel
def _differences(old_lb: Floats, old_ub: Floats, lb: Floats, ub: Floats, moved: Ints) -> int:
    """Write the variables whose bounds differ from the old ones into ``moved``, and return their number."""
    count = 0
    for j in range(len(lb)):
        moved[count] = j
        count += old_lb[j] != lb[j] or old_ub[j] != ub[j]
    return count


class BoundChanges(NamedTuple):
    """A list of new bounds: ``lo[k] <= x[variables[k]] <= hi[k]``."""

    variables: Ints
    lo: Floats
    hi: Floats

    @classmethod
    def none(cls) -> BoundChanges:
        """The empty list of changes."""
        return cls(np.empty(0, np.int64), np.empty(0), np.empty(0))

    @classmethod
    def single(cls, j: int, lo: float, hi: float) -> BoundChanges:
        """The change that confines variable ``j`` to ``[lo, hi]``."""
        change = cls(np.empty(1, np.int64), np.empty(1), np.empty(1))
        change.variables[0], change.lo[0], change.hi[0] = j, lo, hi
        return change

    @classmethod
    def between(cls, before: Box, after: Box) -> BoundChanges:
        """The changes that turn the box ``before`` into the tighter box ``after``."""
        moved = np.empty(len(before.lb), np.int64)
        moved = moved[: _differences(*before, *after, moved)].copy()
        return cls(moved, after.lb[moved], after.ub[moved])

    def apply(self, box: Box) -> bool:
        """Intersect the box with these bounds, in place. Return False if that leaves it empty."""
        return intersect(box.lb, box.ub, self.variables, self.lo, self.hi)
