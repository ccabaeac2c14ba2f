"""The work at one node: propagate, solve the relaxation, separate, call heuristics, and choose a branching.

This is the general case, with any LP engine and any plugin. ``compiled_node`` does the usual case without Python.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from pyomo_minlpext import tolerances as tol
from pyomo_minlpext.core.compiled import Floats, Ints
from pyomo_minlpext.core.control.control import Control
from pyomo_minlpext.core.problem.integrality import lie_within
from pyomo_minlpext.core.problem.problem import Box
from pyomo_minlpext.core.problem.tape import Matrix
from pyomo_minlpext.presolve.formulation import Formulation
from pyomo_minlpext.relaxation.node.domain import Domain
from pyomo_minlpext.relaxation.node.lp import LpSolution, LpStatus
from pyomo_minlpext.relaxation.node.lp_relaxation import LpRelaxation
from pyomo_minlpext.relaxation.node.unbounded import solve_despite_rays
from pyomo_minlpext.search.branching.fallback import branch_on_any_integer, branch_on_indicator, branch_on_widest
from pyomo_minlpext.search.branching.lock_rounding import LockRounding
from pyomo_minlpext.search.branching.pseudocosts import Pseudocosts, observe
from pyomo_minlpext.search.branching.rule import Branching, BranchingInput, BranchingRules, branch_on_value
from pyomo_minlpext.search.heuristics.fixed_nlp import FixedNlp
from pyomo_minlpext.search.heuristics.heuristic import HeuristicInput, Heuristics, HeuristicTiming
from pyomo_minlpext.search.tree.nodes import Node
from pyomo_minlpext.search.tree.open_sets import Emptiness, OpenSets
from pyomo_minlpext.search.tree.separation_policy import (
    AGE,
    ENVELOPE_ROUNDS,
    MIN_REMOVED,
    NEW_CUTS,
    NONCONVEX_AGE,
    POOL_CUTS,
    POOL_EFFICACY,
    ROUNDS_BEFORE_NLP,
    capped_gap,
    has_stalled,
    min_efficacy,
)

#: An integral point gets this many rounds of cuts in all.
_MAX_ROUNDS = 300
#: After this many generations of failed LPs, a continuous range is split no further.
_MAX_FAILURES = 8


class DroppedBoundBinds(Exception):
    """A bound that presolve left out rejects a point, so the search has to start again with it."""


@dataclass
class NodeSolver:
    """Processes the nodes that the tree gives it, one at a time, on one shared LP."""

    formulation: Formulation
    domain: Domain
    relaxation: LpRelaxation
    #: Bounds a box: by the LP, or by the NLP relaxation, which keeps the LP up to date.
    solve_relaxation: Callable[[Box], LpSolution]
    nlp: FixedNlp
    heuristics: Heuristics
    branching_rules: BranchingRules
    pseudocosts: Pseudocosts
    control: Control

    def __post_init__(self) -> None:
        self._incumbent = self.control.incumbent
        #: The least bound of the leaves that could be neither pruned nor split.
        self.unresolved = math.inf
        #: The root's box and LP solution, whose reduced costs tighten the global box after each new incumbent.
        self.root: tuple[Box, LpSolution] | None = None
        #: The latest LP point of any node, moved into that node's box.
        self.last_point: Floats | None = None
        self._no_weights = np.zeros(self.formulation.lifted.size)
        self.rounding = LockRounding(self.formulation)
        self._open_sets = OpenSets(self.formulation, self._incumbent)

    def solve(self, node: Node, box: Box) -> Branching | None:
        """Raise the node's bound and tighten its box. Return a branching, or None if the node needs no children."""
        if not node.change.apply(box) or not self.domain.propagate(box, node.change.variables):
            self._update_pseudocost(node, math.inf)
            return None
        integral_points: list[Floats] = []
        while True:
            solution = self._bound(node, box)
            if solution.is_pruned() or self._is_cut_off(node):
                return None
            if not solution.is_optimal():
                node.failures += 1
                return self._branch_as_fallback(node, box, box.nearest_to_zero())
            at = self._branching_input(node, box, solution, len(integral_points))
            if len(at.fractional):
                self._cut_for_children(node, box, at.x)
                if not self.domain.fix_by_reduced_costs(box, solution):
                    return None
                if not lie_within(at.fractional, at.x, *box):
                    continue
                self.heuristics.run(HeuristicTiming.FRACTIONAL_NODE, HeuristicInput(at.x, box, node=node.number))
                return self.branching_rules.select(at) or self._branch_as_fallback(node, box, at.x)
            integral_points.append(at.x)
            feasible = self._incumbent.try_solution(at.x, "lp")
            # On a nonconvex problem, a feasible point may still be far from a local optimum.
            if (self.formulation.nonconvex or not feasible) and len(integral_points) == 1:
                self.heuristics.run(HeuristicTiming.INTEGRAL_NODE, HeuristicInput(at.x, box, node=node.number))
            if self._is_cut_off(node):
                return None
            if not feasible and (empty := self._open_sets.emptiness(box, at.x)):
                return self._branch_until_empty(empty, box, at.x)
            if self.formulation.nonconvex and not self.domain.fix_by_reduced_costs(box, solution):
                return None
            if branching := self.branching_rules.select(at._replace(gap=self._gap(node.bound))):
                self._cut_for_children(node, box, at.x)
                return branching
            if not self._enforce(node, box, integral_points, feasible):
                return None if self._is_cut_off(node) else self._branch_as_fallback(node, box, at.x)

    def _is_cut_off(self, node: Node) -> bool:
        return node.bound >= self._incumbent.cutoff

    def _bound(self, node: Node, box: Box) -> LpSolution:
        """Solve the node's relaxation. Envelopes hold only in this subtree, so they are separated until they stall."""
        solution, before = self.solve_relaxation(box), -math.inf
        for _ in range(ENVELOPE_ROUNDS if self.formulation.nonconvex else 0):
            if not solution.is_optimal():
                break
            stalled = has_stalled(solution.bound, before, node.lp_bound, self._incumbent.cutoff)
            if stalled or not self.relaxation.separate(solution.x, self._min_efficacy(node), NEW_CUTS, box):
                break
            before, solution = solution.bound, self.solve_relaxation(box)
        if solution.status == LpStatus.UNBOUNDED:
            solution = solve_despite_rays(self.formulation, self.relaxation, self.control, box)
        self._update_pseudocost(node, solution.bound)
        node.bound, node.lp_bound, node.branch = max(node.bound, solution.bound), solution.bound, None
        return solution

    def _update_pseudocost(self, node: Node, bound: float) -> None:
        """Update the pseudocost of the branching that made the node. Infeasibility counts as reaching the cutoff."""
        if (branch := node.branch) is not None:
            gain = min(bound, self._incumbent.cutoff) - node.lp_bound
            observe(self.pseudocosts, branch.key, branch.direction, gain, branch.distance)

    def _branching_input(self, node: Node, box: Box, solution: LpSolution, rounds: int) -> BranchingInput:
        """Take what is needed from an optimal LP before it changes, age its cuts, and find the branching candidates."""
        lp, nonconvex, has_bound = self.relaxation.lp, self.formulation.nonconvex, solution.bound > -math.inf
        dual_weights = lp.dual_weights(solution) if nonconvex and has_bound else self._no_weights
        if has_bound:
            lp.age_cuts(solution, NONCONVEX_AGE if nonconvex else AGE, MIN_REMOVED)
        node.failures, self.last_point = 0, np.minimum(np.maximum(solution.x, box.lb), box.ub)
        if node.number == 0 and has_bound:
            self.root = box.copy(), solution
        x, fractional = self._candidates(self.last_point, box, rounds)
        return BranchingInput(box, x, solution.bound, fractional, dual_weights, self._gap(node.bound))

    def _candidates(self, x: Floats, box: Box, rounds: int) -> tuple[Floats, Ints]:
        """The point to go on from, and the integers worth branching on: those that cannot be rounded for free.

        If all of them can, a convex node goes on from the rounded point.
        """
        fractional = self.formulation.fractional(x)
        rounded, remaining = self.rounding.round(x, fractional, box)
        if len(remaining):
            return x, remaining
        return (
            (x, fractional) if self.formulation.nonconvex or rounds >= 2 * ROUNDS_BEFORE_NLP else (rounded, remaining)
        )

    def _enforce(self, node: Node, box: Box, integral_points: list[Floats], feasible: bool) -> bool:
        """Cut off the last of the node's integral points, and return whether the LP has changed."""
        x, rounds = integral_points[-1], len(integral_points)
        stalled = rounds > _MAX_ROUNDS or (rounds > 1 and np.array_equal(x, integral_points[-2]))
        changed = (
            not stalled
            and node.lp_bound > -math.inf
            and self.relaxation.separate(x, tol.EFFICACY_TO_ENFORCE, box=box) > 0
        )
        if not self.formulation.nonconvex and (not changed or (rounds >= ROUNDS_BEFORE_NLP and not feasible)):
            changed |= self.nlp.solve(x)
        return changed

    def _branch_until_empty(self, proof: Emptiness, box: Box, x: Floats) -> Branching | None:
        """Add the proof's cut, and split an integer that the proof needs fixed. Without one, the node is empty."""
        if proof.cut is not None:
            self.control.debug.check_cuts(cut := Matrix.of([proof.cut]), "a cut at a jump")
            self.relaxation.lp.add_checked(cut)
        j = min(proof.variables, default=None)
        return None if j is None else branch_on_value(j, box, x[j])

    def _branch_as_fallback(self, node: Node, box: Box, x: Floats) -> Branching | None:
        """Branch although the LP failed, or its point is integral and no cut is left. Neither proves anything.

        If nothing can be split either, the node's bound stays as ``unresolved``.
        """
        formulation, incumbent = self.formulation, self._incumbent
        if branching := branch_on_indicator(formulation, box, x):
            return branching
        node.bound = max(node.bound, self.relaxation.solve(box, from_scratch=True).bound)
        if self._is_cut_off(node):
            return None
        if formulation.has_dropped_bounds and incumbent.check(x)[1] == math.inf:
            raise DroppedBoundBinds
        if branching := branch_on_any_integer(formulation, box, x, node.depth):
            return branching
        self.nlp.solve(x)
        if not self._is_cut_off(node):  # the LP's own tolerance may be all that keeps its point from being feasible
            incumbent.try_solution(incumbent.checker.projected(incumbent.check(x)[0])[0], "projection")
        if self._is_cut_off(node):
            return None
        if (node.failures or node.lp_bound == -math.inf) and node.failures < _MAX_FAILURES:
            node.failures += not node.failures
            if branching := branch_on_widest(formulation, box, self.domain.box, x):
                return branching
        self.unresolved = min(self.unresolved, node.bound)
        return None

    def _gap(self, bound: float) -> float:
        return capped_gap(bound, self._incumbent.cutoff)

    def _min_efficacy(self, node: Node) -> float:
        return min_efficacy(node.bound, self._incumbent.cutoff, self.formulation.nonconvex)

    def _cut_for_children(self, node: Node, box: Box, x: Floats) -> None:
        """Add a round of cuts without solving again: the children's LPs are solved anyway."""
        self.relaxation.lp.separate_pool(x, POOL_EFFICACY, POOL_CUTS)
        self.relaxation.separate(x, self._min_efficacy(node), NEW_CUTS, box)
