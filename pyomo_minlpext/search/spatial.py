"""Spatial branching: which variable to split for the atoms that a point violates, and where."""

import math

import numpy as np

from pyomo_minlpext.compiled import Floats
from pyomo_minlpext.problem.operators import INF, POW
from pyomo_minlpext.problem.problem import Box
from pyomo_minlpext.relaxation.outer import OuterApproximation
from pyomo_minlpext.search.branching import Brancher, Branching
from pyomo_minlpext.search.nodes import Arm, Change
from pyomo_minlpext.search.violations import best_to_split, is_splittable, share_left, share_violations

#: The split moves this far from the LP's value to the middle, and stays this far inside the bounds.
_PULL, _MARGIN = 0.5, 0.2


class SpatialBrancher:
    def __init__(self, outer: OuterApproximation, brancher: Brancher) -> None:
        self._outer, self._brancher, self._atoms = outer, brancher, outer.formulation.atoms
        self._poles = {atom.left for atom in outer.formulation.lifted.atoms if atom.op == POW and atom.param < 0}

    def choose(self, box: Box, x: Floats, weights: Floats, gap: float) -> Branching | None:
        """None if no atom is violated that a split could help."""
        plain, weighted = np.zeros(len(x)), np.zeros(len(x))
        switch = share_violations(self._atoms, x, *box, *self._outer.box, weights, plain, weighted)
        if switch >= 0:
            return self._brancher.on_value(switch >> 1, box, x[switch >> 1])
        costs, activity = self._brancher.costs, self._brancher.activity()
        j = best_to_split(costs, activity, plain, weighted, *box, *self._outer.box, gap)
        return None if j < 0 else self.split(j, box, x[j])

    def widest(self, box: Box, x: Floats) -> Branching | None:
        """A split for a node that has no LP solution to go by."""
        leaves = [j for j in np.unique(self._atoms.leaf).tolist() if is_splittable(box.lb[j], box.ub[j])]
        j = max(leaves, key=lambda j: self._share(j, box), default=None)
        return None if j is None else self.split(j, box, x[j])

    def _share(self, j: int, box: Box) -> float:
        return share_left(box.ub[j] - box.lb[j], self._outer.box.ub[j] - self._outer.box.lb[j])

    def split(self, j: int, box: Box, value: float) -> Branching:
        lo, hi, share = float(box.lb[j]), float(box.ub[j]), self._share(j, box)
        point = 0.0 if j in self._poles and lo < 0 < hi else branching_point(lo, hi, value, share)
        below = above = point
        if self._outer.formulation.integer[j]:
            below = min(math.floor(point), hi - 1)
            above = below + 1
        down, up = Arm(Change.single(j, -INF, below), j, 0, share), Arm(Change.single(j, above, INF), j, 1, share)
        return Branching((down, up) if value <= below else (up, down))


def branching_point(lo: float, hi: float, value: float, share: float) -> float:
    """Near the LP's value, but so that both sides shrink. A missing bound is only imagined, and only here."""
    value = min(max(value, lo), hi)
    if math.isinf(hi - lo):
        if lo < 0 < hi:
            return 0.0
        near, way = (lo, 1.0) if lo >= 0 else (hi, -1.0)
        return near + way * min(max(2 * abs(value - near), abs(near), 1.0), 1e3 * max(abs(near), 1.0))
    pull = _PULL * (share if share < 0.5 else 1.0)
    point = min(max(value + pull * (0.5 * (lo + hi) - value), lo + _MARGIN * (hi - lo)), hi - _MARGIN * (hi - lo))
    return 0.0 if abs(point) < 0.1 * (hi - lo) and lo < 0 < hi and min(-lo, hi) > 0.1 * (hi - lo) else point
