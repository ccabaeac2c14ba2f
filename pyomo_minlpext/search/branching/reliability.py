"""Reliability branching (Achterberg, Koch and Martin), on single integers and on selections.

Candidates are scored by their pseudocosts. One whose pseudocosts rest on too few observations is tried by strong
branching first. ``compiled_reliability`` does the same on our own LP engine.
"""

import math

import numpy as np

from pyomo_minlpext.core.compiled import Floats
from pyomo_minlpext.core.control.control import Control
from pyomo_minlpext.core.problem.operators import INF
from pyomo_minlpext.core.problem.problem import Box
from pyomo_minlpext.core.propagation.bound_changes import BoundChanges
from pyomo_minlpext.presolve.formulation import Formulation
from pyomo_minlpext.relaxation.node.domain import Domain
from pyomo_minlpext.relaxation.node.lp_relaxation import LpRelaxation
from pyomo_minlpext.search.branching.candidates import (
    LOOKAHEAD,
    Candidates,
    allowed_strong_lps,
    list_candidates,
    write_child,
)
from pyomo_minlpext.search.branching.pseudocosts import Pseudocosts, observe, rank
from pyomo_minlpext.search.branching.rule import Branching, BranchingInput, ChildBranch

_Children = tuple[ChildBranch, ChildBranch]


class ReliabilityBranching:
    """Pseudocost branching, initialised by strong branching."""

    def __init__(
        self,
        formulation: Formulation,
        domain: Domain,
        relaxation: LpRelaxation,
        pseudocosts: Pseudocosts,
        conflict_scores: Floats,
        control: Control,
    ) -> None:
        self._domain, self._relaxation, self._control = domain, relaxation, control
        self._pseudocosts, self._conflict_scores = pseudocosts, conflict_scores
        self._candidates, self._budget = Candidates.of(formulation), control.budget
        self._ranking = self._candidates.ranking

    def __call__(self, at: BranchingInput) -> Branching:
        """Choose among the fractional integers and their selections."""
        count, ranking = list_candidates(self._candidates, at.x, at.fractional), self._ranking
        best, fewest_observations, min_gain = rank(self._pseudocosts, self._conflict_scores, at.x, count, ranking)
        lps = allowed_strong_lps(self._budget.nodes, self._budget.strong_lps) if at.bound > -math.inf else 0
        if lps <= 0 or fewest_observations >= self._candidates.reliable:
            return _ordered(self._children(best, at.x), ranking.gains[2 * best : 2 * best + 2])
        return self._by_strong_branching(at, count, min_gain, self._budget.strong_lps + lps)

    def _by_strong_branching(self, at: BranchingInput, count: int, min_gain: float, last_lp: int) -> Branching:
        """Go through the candidates by their scores, and measure the gains of those that are not reliable."""
        ranking, best_score, without_gain = self._ranking, -1.0, 0
        found: tuple[int, Floats, tuple[float, float]] | None = None
        for k in np.argsort(-ranking.scores[:count], kind="stable").tolist():
            reliable = ranking.counts[k] >= self._candidates.reliable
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
            if without_gain >= LOOKAHEAD or self._budget.strong_lps >= last_lp:
                break
        assert found is not None
        return _ordered(self._children(found[0], at.x), *found[1:])

    def _children(self, candidate: int, x: Floats) -> _Children:
        """The down and the up child of a candidate."""
        key, distances, children = int(self._ranking.keys[candidate]), self._ranking.distances[2 * candidate :], []
        for direction in range(2):
            count = write_child(self._candidates, key, direction, x)
            change = BoundChanges._make(array[:count].copy() for array in self._candidates.changes)
            children.append(ChildBranch(change, key, direction, float(distances[direction])))
        return children[0], children[1]

    def _bound_child(self, branch: ChildBranch, box: Box, parent_bound: float) -> float:
        """A bound on a child from propagation and a few pivots, which also updates its pseudocost."""
        child = box.copy()
        if not branch.change.apply(child) or not self._domain.propagate(child, branch.change.variables):
            return INF
        self._budget.strong_lps += 1
        with self._relaxation.lp.keeping_basis():
            solution = self._relaxation.solve(child, self._candidates.pivots)
        observe(self._pseudocosts, branch.key, branch.direction, solution.bound - parent_bound, branch.distance)
        return INF if solution.is_pruned() else max(solution.bound, parent_bound)


def _ordered(children: _Children, gains: Floats, bounds: tuple[float, float] = (-INF, -INF)) -> Branching:
    """The branching that visits the child with the smaller gain first, and the up child among equals."""
    if gains[1] <= gains[0]:
        return Branching((children[1], children[0]), (bounds[1], bounds[0]))
    return Branching(children, bounds)
