"""Spatial branching: which variable to split for the atoms that a point violates, and where."""

import math
from typing import NamedTuple

import numpy as np

from pyomo_minlpext.core.compiled import Flags, Floats, inner, kernel, subroutine
from pyomo_minlpext.core.problem.atoms import Atoms
from pyomo_minlpext.core.problem.problem import Box
from pyomo_minlpext.core.propagation.bound_changes import BoundChanges
from pyomo_minlpext.presolve.formulation import Formulation
from pyomo_minlpext.search.branching.pseudocosts import Pseudocosts
from pyomo_minlpext.search.branching.violations import best_to_split, share_left, share_violations

#: The branching point moves this share of the way from the LP's value to the middle of the range.
_PULL = 0.5
#: It stays this share of the range away from the bounds.
_MARGIN = 0.2
#: It moves to zero if that is within this share of the range, and as far from the bounds.
_NEAR_ZERO = 0.1
#: The part that is split off an unbounded range is at most this many times as long as its distance from zero.
_MAX_GROWTH = 1e3


class Spatial(NamedTuple):
    """What spatial branching reads, and its work arrays by variable."""

    atoms: Atoms
    costs: Pseudocosts
    conflict_scores: Floats
    is_pole: Flags
    integer: Flags
    global_lb: Floats
    global_ub: Floats
    #: The dual weights of the node's LP, and each variable's plain and weighted share of the violations.
    weights: Floats
    plain: Floats
    weighted: Floats
    #: Room for one bound change.
    change: BoundChanges

    @classmethod
    def of(cls, formulation: Formulation, box: Box, costs: Pseudocosts, conflict_scores: Floats) -> "Spatial":
        """Build the arrays for a formulation with this global box."""
        is_pole = np.zeros(len(box.lb), bool)
        is_pole[list(formulation.poles)] = True
        work = *np.zeros((3, len(box.lb))), BoundChanges.single(0, 0.0, 0.0)
        return cls._make((formulation.atoms, costs, conflict_scores, is_pole, formulation.integer, *box, *work))


@subroutine
def choose_split(rule: Spatial, x: Floats, lb: Floats, ub: Floats, gap: float) -> tuple[int, float, float, float]:
    """Return the variable to split, or -1 if no split could help a violated atom, and what ``split_point`` gives.

    If such an atom holds only under an indicator that is not fixed yet, that binary is split instead.
    """
    global_lb, global_ub = rule.global_lb, rule.global_ub
    plain, weighted = rule.plain, rule.weighted
    for j in range(len(x)):
        plain[j] = weighted[j] = 0.0
    indicator = share_violations(rule.atoms, x, lb, ub, global_lb, global_ub, rule.weights, plain, weighted)
    if indicator >= 0:
        return indicator >> 1, 0.0, 1.0, 1.0
    j = best_to_split(rule.costs, rule.conflict_scores, plain, weighted, lb, ub, global_lb, global_ub, gap)
    if j < 0:
        return j, 0.0, 0.0, 0.0
    below, above, share = split_point(lb[j], ub[j], global_ub[j] - global_lb[j], x[j], rule.is_pole[j], rule.integer[j])
    return j, below, above, share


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
    width = hi - lo
    if math.isinf(width):
        if lo < 0 < hi:
            return 0.0
        near, sign = (lo, 1.0) if lo >= 0 else (hi, -1.0)
        return near + sign * min(max(2 * abs(value - near), abs(near), 1.0), _MAX_GROWTH * max(abs(near), 1.0))
    pull = _PULL * (share if share < 0.5 else 1.0)
    point = min(max(value + pull * (0.5 * (lo + hi) - value), lo + _MARGIN * width), hi - _MARGIN * width)
    return 0.0 if abs(point) < _NEAR_ZERO * width < min(-lo, hi) else point
