"""Spatial branching: which variable to split for the atoms that a point violates, and where."""

import math

import numpy as np

from pyomo_minlpext.core.compiled import Floats, inner, kernel
from pyomo_minlpext.core.problem.operators import INF
from pyomo_minlpext.core.problem.problem import Box
from pyomo_minlpext.core.propagation.bound_changes import BoundChanges
from pyomo_minlpext.presolve.formulation import Formulation
from pyomo_minlpext.search.branching.pseudocosts import Pseudocosts
from pyomo_minlpext.search.branching.rule import Branching, BranchingInput, ChildBranch, branch_on_value
from pyomo_minlpext.search.branching.violations import best_to_split, share_left, share_violations

#: The branching point moves this share of the way from the LP's value to the middle of the range.
_PULL = 0.5
#: It stays this share of the range away from the bounds.
_MARGIN = 0.2


def branch_spatially(
    formulation: Formulation, global_box: Box, pseudocosts: Pseudocosts, conflict_scores: Floats, at: BranchingInput
) -> Branching | None:
    """Split the variable with the best score among those of the violated atoms. None if no split could help one.

    If such an atom holds only under an indicator that is not fixed yet, that binary is split instead.
    """
    box, x = at.box, at.x
    plain, weighted = np.zeros(len(x)), np.zeros(len(x))
    indicator = share_violations(formulation.atoms, x, *box, *global_box, at.dual_weights, plain, weighted)
    if indicator >= 0:
        return branch_on_value(indicator >> 1, box, x[indicator >> 1])
    j = best_to_split(pseudocosts, conflict_scores, plain, weighted, *box, *global_box, at.gap)
    return None if j < 0 else split_range(formulation, j, box, global_box, x[j])


def split_range(formulation: Formulation, j: int, box: Box, global_box: Box, value: float) -> Branching:
    """Split the range of variable j: at a pole if it holds one, and else near its LP value."""
    is_pole, is_integer = j in formulation.poles, bool(formulation.integer[j])
    below, above, share = split_point(
        box.lb[j], box.ub[j], global_box.ub[j] - global_box.lb[j], value, is_pole, is_integer
    )
    down = ChildBranch(BoundChanges.single(j, -INF, below), j, 0, share)
    up = ChildBranch(BoundChanges.single(j, above, INF), j, 1, share)
    return Branching((down, up) if value <= below else (up, down))


@kernel
def split_point(
    lo: float, hi: float, global_width: float, value: float, is_pole: bool, is_integer: bool
) -> tuple[float, float, float]:
    """Return the upper bound of the down child, the lower bound of the up child, and the share of the range left."""
    share = share_left(hi - lo, global_width)
    point = 0.0 if is_pole and lo < 0 < hi else _branching_point(lo, hi, value, share)
    below = min(np.floor(point), hi - 1) if is_integer else point
    return below, below + is_integer, share


@inner
def _branching_point(lo: float, hi: float, value: float, share: float) -> float:
    """A point near the LP's value at which both children shrink. ``share`` is what is left of the global range.

    An unbounded range is split at zero, and then ever further out.
    """
    value = min(max(value, lo), hi)
    if math.isinf(hi - lo):
        if lo < 0 < hi:
            return 0.0
        near, sign = (lo, 1.0) if lo >= 0 else (hi, -1.0)
        return near + sign * min(max(2 * abs(value - near), abs(near), 1.0), 1e3 * max(abs(near), 1.0))
    pull = _PULL * (share if share < 0.5 else 1.0)
    point = min(max(value + pull * (0.5 * (lo + hi) - value), lo + _MARGIN * (hi - lo)), hi - _MARGIN * (hi - lo))
    return 0.0 if abs(point) < 0.1 * (hi - lo) and lo < 0 < hi and min(-lo, hi) > 0.1 * (hi - lo) else point
