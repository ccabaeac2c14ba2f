"""Chooses for each disjunction among the least M, hull cuts and copies, by the bound that each gains for its size.

The root's LP starts with the least M. Rounds of hull cuts then show how far the hulls would raise its bound, and the
multipliers of those cuts show which disjunctions that is owed to. Disjunctions of one shape are decided together, since
the tree will meet other fractional ones than the root has.
"""

import math
from collections import defaultdict
from dataclasses import dataclass

import numpy as np

from pyomo_minlpext import tolerances as tol
from pyomo_minlpext.algorithms.root_cuts import root_cut_loop
from pyomo_minlpext.assembly.parts import Parts
from pyomo_minlpext.compiled import Floats, Ints
from pyomo_minlpext.control.settings import Settings
from pyomo_minlpext.cuts.buffer import HULL
from pyomo_minlpext.problem.disjunctions import NONE
from pyomo_minlpext.problem.tape import ints
from pyomo_minlpext.relaxation.lp import LpSolution

#: Cuts are worth having if they close this share of the gap, and this much more each time that they add the LP's size.
_LEAST_GAIN = 0.01
_GAIN_PER_GROWTH = 0.05


@dataclass
class Group:
    """Disjunctions of one shape, with what their hull cuts have gained, and the entries that those add to the LP."""

    disjunctions: Ints
    gain: float = 0.0
    entries: int = 0
    has_cuts: bool = True


class Planner:
    """Decides which disjunctions get hull cuts."""

    def __init__(self, parts: Parts, settings: Settings) -> None:
        self._parts = parts
        self._may_cut = (
            settings.cut_strengthening in ("auto", "mt") and settings.gdp == "auto" and not settings.textbook
        )
        self.groups: list[Group] = []
        self._before = self._after = -math.inf
        self._first_cut = 0

    def try_cuts(self, solution: LpSolution, last_work: float) -> LpSolution:
        """Run rounds of hull cuts from the root's solution, and go on only with those that raise its bound."""
        parts, hulls, lp = self._parts, self._parts.hulls, self._parts.relaxation.lp
        hulls.enable(np.arange(len(parts.formulation.lifted.disjunctions) if self._may_cut else 0))
        if not len(hulls.enabled):
            return solution
        self.groups = self._groups()
        self._first_cut = lp.pool.added()
        self._before = solution.bound
        stronger = root_cut_loop(parts, last_work)
        self._after = stronger.bound
        if not stronger.is_optimal():
            return stronger
        self._share_gain(solution.x, stronger)
        gain = self._after - self._before
        return parts.relaxation.solve(parts.domain.box) if self._drop_weak(gain) else stronger

    def review(self) -> None:
        """Drop the cuts whose gain is slight beside the gap, now that there is an incumbent."""
        if (cutoff := self._parts.control.incumbent.cutoff) < math.inf:
            self._drop_weak(cutoff - self._before)
        self._parts.hulls.limit(self._parts.relaxation.lp.usual_work())

    def _groups(self) -> list[Group]:
        hulls = self._parts.hulls.arrays
        blocks = hulls.support.blocks
        shapes = defaultdict(list)
        sizes = zip(np.diff(hulls.support.first_piece).tolist(), np.diff(blocks.variable_ptr).tolist())
        for c, size in zip(blocks.disjunction.tolist(), sizes):
            shapes[c].append(size)
        alike = defaultdict(list)
        for c, shape in shapes.items():
            alike[max(shape)].append(c)
        return [Group(ints(members)) for members in alike.values()]

    def _cuts_by_group(self) -> tuple[Ints, Ints]:
        """The indices in the LP's store of the groups' cuts, and the group of each."""
        pool = self._parts.relaxation.lp.pool
        group_of = np.full(len(self._parts.formulation.lifted.disjunctions) + 1, NONE)
        for g, group in enumerate(self.groups):
            group_of[group.disjunctions] = g
        cuts = pool.of_origins((HULL,), self._first_cut)
        groups = group_of[pool.source[cuts]]
        return cuts[groups != NONE], groups[groups != NONE]

    def _share_gain(self, x: Floats, solution: LpSolution) -> None:
        """Share the gain among the groups, by their cuts' multipliers times how far they cut the old optimum off.

        By duality, those products add up to at least the gain.
        """
        pool = self._parts.relaxation.lp.pool
        cuts, groups = self._cuts_by_group()
        multipliers = np.zeros(len(pool.origin))
        multipliers[pool.lp_rows] = np.abs(solution.duals)
        rows = pool.store.take(cuts)
        violations = np.maximum(rows.row_sums(rows.val * x[rows.idx]) - rows.hi, 0.0)
        credits = np.bincount(groups, multipliers[cuts] * violations, len(self.groups))
        sizes = np.bincount(groups, np.diff(rows.ptr) * np.isin(cuts, pool.lp_rows), len(self.groups))
        for group, credit, size in zip(self.groups, credits.tolist(), sizes.tolist()):
            group.gain = (self._after - self._before) * credit / credits.sum() if credit else 0.0
            group.entries = int(size)

    def _drop_weak(self, gap: float) -> bool:
        """Remove the cuts of the groups that close too little of this gap for their size. Return if there are any."""
        parts = self._parts
        least = tol.STALL * max(abs(self._after), tol.SMALL_OBJECTIVE)
        weak = []
        for g, group in enumerate(self.groups):
            growth = group.entries / (len(parts.formulation.linear.idx) + parts.formulation.lifted.size)
            needed = max((_LEAST_GAIN / len(self.groups) + _GAIN_PER_GROWTH * growth) * gap, least)
            if group.has_cuts and not group.gain > needed:
                group.has_cuts = False
                weak.append(g)
        if weak:
            cuts, groups = self._cuts_by_group()
            parts.relaxation.lp.discard(cuts[np.isin(groups, weak)])
            parts.hulls.enable(ints(c for group in self.groups if group.has_cuts for c in group.disjunctions))
        return bool(weak)
