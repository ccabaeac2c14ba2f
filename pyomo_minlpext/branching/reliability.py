"""Reliability branching (Achterberg, Koch and Martin), on single integers and on selections.

Candidates are scored by their pseudocosts. One whose pseudocosts rest on too few observations is tried by strong
branching first. A selection whose alternatives lie in different places is one candidate, split as in ``geometry``.
"""

import math
from typing import NamedTuple

import numpy as np

from pyomo_minlpext.branching.geometry import find_splits
from pyomo_minlpext.branching.pseudocosts import Pseudocosts, Ranking, rank
from pyomo_minlpext.branching.rule import Branching, BranchingInput, ChildBranch
from pyomo_minlpext.compiled import Floats, Ints
from pyomo_minlpext.control.control import Control
from pyomo_minlpext.presolve.formulation import Formulation
from pyomo_minlpext.problem.disjunctions import NONE
from pyomo_minlpext.problem.operators import INF
from pyomo_minlpext.problem.problem import Box
from pyomo_minlpext.problem.tape import ints
from pyomo_minlpext.propagation.bound_changes import BoundChanges
from pyomo_minlpext.relaxation.domain import Domain
from pyomo_minlpext.relaxation.lp_relaxation import LpRelaxation

#: A pseudocost is reliable after this many observations.
_RELIABLE = 4
#: Strong branching stops after this many candidates in a row that are no better.
_LOOKAHEAD = 4
#: The pivots of one strong-branching LP.
_STRONG_PIVOTS = 50

_Children = tuple[ChildBranch, ChildBranch]


class StrongBranchingBudget(NamedTuple):
    """The LPs for strong branching: those allowed from the start, those that each node adds, and the most at one."""

    initial: int
    per_node: float
    max_at_node: int


class ReliabilityBranching:
    """The branching rule. Its pseudocost keys are the variables, then ``formulation.geometric_selections``."""

    def __init__(
        self,
        formulation: Formulation,
        domain: Domain,
        relaxation: LpRelaxation,
        pseudocosts: Pseudocosts,
        conflict_scores: Floats,
        control: Control,
        strong_budget: StrongBranchingBudget,
    ) -> None:
        self._domain, self._relaxation, self._control = domain, relaxation, control
        self._pseudocosts, self._conflict_scores = pseudocosts, conflict_scores
        self._strong_budget, self._strong_lps = strong_budget, 0
        self._disjunctions, self._size = formulation.disjunctions, formulation.lifted.size
        self._selections, count = ints(formulation.geometric_selections), len(formulation.geometric_selections)
        #: The selection of each binary. The other variables have one past the last, whose axis is always NONE.
        self._selection_of = np.full(self._size, count)
        for s, c in enumerate(formulation.geometric_selections):
            binaries = self._disjunctions.binaries(c)
            self._selection_of[binaries[binaries != NONE]] = s
        self._is_indicator = np.isin(np.arange(self._size), formulation.indicators)
        self._has_other_integers = 0 < len(formulation.indicators) < len(formulation.integers)
        self._selections_are_disjunctions = bool(self._is_indicator[self._selection_of < count].all())
        #: For each selection, the axis along which it would be split at the current node, and where.
        self._axis, self._split_at = np.full(count + 1, NONE), np.zeros(count)
        max_candidates = len(formulation.integers) + count
        self._ranking = Ranking(
            np.zeros(max_candidates, np.int64), *np.zeros((2, 2 * max_candidates)), *np.zeros((2, max_candidates))
        )

    def __call__(self, at: BranchingInput) -> Branching:
        """Choose among the fractional integers and their selections."""
        count, ranking = self._list_candidates(at.x, at.fractional), self._ranking
        best, fewest_observations, min_gain = rank(self._pseudocosts, self._conflict_scores, at.x, count, ranking)
        lps = self._allowed_lps() if at.bound > -math.inf else 0
        if lps <= 0 or fewest_observations >= _RELIABLE:
            return _ordered(self._children(best, at.x), ranking.gains[2 * best : 2 * best + 2])
        return self._by_strong_branching(at, count, min_gain, self._strong_lps + lps)

    def _allowed_lps(self) -> int:
        """How many strong-branching LPs the current node may solve."""
        initial, per_node, max_at_node = self._strong_budget
        return min(initial + int(per_node * self._control.budget.nodes) - self._strong_lps, max_at_node)

    def _by_strong_branching(self, at: BranchingInput, count: int, min_gain: float, last_lp: int) -> Branching:
        """Go through the candidates by their scores, and measure the gains of those that are not reliable."""
        ranking, best_score, without_gain = self._ranking, -1.0, 0
        found: tuple[int, Floats, tuple[float, float]] | None = None
        for k in np.argsort(-ranking.scores[:count], kind="stable").tolist():
            reliable = ranking.counts[k] >= _RELIABLE
            if reliable and ranking.scores[k] <= best_score:
                break
            gain, bounds = ranking.gains[2 * k : 2 * k + 2], (-INF, -INF)
            if not reliable:
                children = self._children(k, at.x)
                bounds = (
                    self._bound_child(children[0], at.box, at.bound),
                    self._bound_child(children[1], at.box, at.bound),
                )
                if max(bounds) >= self._control.incumbent.cutoff:
                    return _ordered(children, np.array(bounds), bounds)
                gain = np.array(bounds) - at.bound
            score, without_gain = max(gain[0], min_gain) * max(gain[1], min_gain), without_gain + 1
            if score > best_score or found is None:
                found, best_score, without_gain = (k, gain, bounds), score, 0
            if without_gain >= _LOOKAHEAD or self._strong_lps >= last_lp:
                break
        assert found is not None
        return _ordered(self._children(found[0], at.x), *found[1:])

    def _list_candidates(self, x: Floats, fractional: Ints) -> int:
        """Write the candidates' keys into the ranking, and return their number.

        A selection that can be split replaces its binaries. While a disjunction is undecided, other integers wait.
        """
        keys, distances, count = self._ranking.keys, self._ranking.distances, 0
        undecided = fractional[self._is_indicator[fractional]] if self._has_other_integers else fractional[:0]
        if len(undecided):
            fractional = undecided
        if len(self._selections) and (not len(undecided) or self._selections_are_disjunctions):
            count = find_splits(self._disjunctions, self._selections, x, self._axis, self._split_at, keys, distances)
            fractional = fractional[self._axis[self._selection_of[fractional]] == NONE]
        keys[count : count + len(fractional)] = fractional
        return count + len(fractional)

    def _children(self, candidate: int, x: Floats) -> _Children:
        """The down and the up child of a candidate. Each child of a selection rules out the other's alternatives."""
        key, distances = int(self._ranking.keys[candidate]), self._ranking.distances[2 * candidate :]
        if key < self._size:
            below = math.floor(x[key])
            changes = [BoundChanges.single(key, -INF, below), BoundChanges.single(key, below + 1, INF)]
        else:
            s, disjunctions = key - self._size, self._disjunctions
            c = self._selections[s]
            at = disjunctions.box_ptr[disjunctions.alt_ptr[c] : disjunctions.alt_ptr[c + 1]] + self._axis[s]
            low = 0.5 * (disjunctions.lo[at] + disjunctions.hi[at]) < self._split_at[s]
            binaries = disjunctions.binaries(c)
            ruled_out = [binaries[group & (binaries != NONE)] for group in (~low, low)]
            changes = [BoundChanges(group, np.zeros(len(group)), np.zeros(len(group))) for group in ruled_out]
        return ChildBranch(changes[0], key, 0, float(distances[0])), ChildBranch(
            changes[1], key, 1, float(distances[1])
        )

    def _bound_child(self, branch: ChildBranch, box: Box, parent_bound: float) -> float:
        """A bound on a child from propagation and a few pivots, which also updates its pseudocost."""
        child = box.copy()
        if not branch.change.apply(child) or not self._domain.propagate(child, branch.change.variables):
            return INF
        self._strong_lps += 1
        solution = self._relaxation.solve(child, _STRONG_PIVOTS)
        self._pseudocosts.observe(branch.key, branch.direction, solution.bound - parent_bound, branch.distance)
        return INF if solution.is_pruned() else max(solution.bound, parent_bound)


def _ordered(children: _Children, gains: Floats, bounds: tuple[float, float] = (-INF, -INF)) -> Branching:
    """The branching that visits the child with the smaller gain first, and the up child among equals."""
    if gains[1] <= gains[0]:
        return Branching((children[1], children[0]), (bounds[1], bounds[0]))
    return Branching(children, bounds)
