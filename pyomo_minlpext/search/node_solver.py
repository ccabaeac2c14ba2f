"""The work at one node: propagate, solve the relaxation, separate, call heuristics, and choose a branching."""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from pyomo_minlpext import tolerances as tol
from pyomo_minlpext.branching.fallback import branch_on_any_integer, branch_on_indicator, branch_on_widest
from pyomo_minlpext.branching.lock_rounding import LockRounding
from pyomo_minlpext.branching.pseudocosts import Pseudocosts
from pyomo_minlpext.branching.rule import Branching, BranchingInput, BranchingRules
from pyomo_minlpext.compiled import Floats, Ints, frequent
from pyomo_minlpext.control.control import Control
from pyomo_minlpext.heuristics.fixed_nlp import FixedNlp
from pyomo_minlpext.heuristics.heuristic import HeuristicInput, Heuristics, HeuristicTiming
from pyomo_minlpext.presolve.formulation import Formulation
from pyomo_minlpext.problem.problem import Box
from pyomo_minlpext.relaxation.domain import Domain
from pyomo_minlpext.relaxation.lp import LpSolution, LpStatus
from pyomo_minlpext.relaxation.lp_relaxation import LpRelaxation
from pyomo_minlpext.relaxation.unbounded import solve_despite_rays
from pyomo_minlpext.search.nodes import Node

#: A cut leaves the LP after this many solutions that did not use it.
_AGE, _NONCONVEX_AGE = 15, 8
#: A fractional node adds at most this many new cuts, and this many from the pool.
_NEW_CUTS, _POOL_CUTS = 50, 10
#: An integral point gets this many rounds of cuts before its NLP is solved, and this many in all.
_ROUNDS_BEFORE_NLP, _MAX_ROUNDS = 20, 300
#: Rounds of envelopes at a node go on while each closes this share of its gap, up to this many.
_ENVELOPE_GAIN, _ENVELOPE_ROUNDS = 0.1, 6
#: After this many generations of failed LPs, a continuous range is split no further.
_MAX_FAILURES = 8


@frequent
def _lie_within(variables: Ints, x: Floats, lb: Floats, ub: Floats) -> bool:
    """Whether the values in ``x`` of the given variables are within their bounds."""
    inside = True
    for j in variables:
        inside &= lb[j] <= x[j] <= ub[j]
    return inside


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
        self._rounding = LockRounding(self.formulation)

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
                if not _lie_within(at.fractional, at.x, *box):
                    continue
                self.heuristics.run(HeuristicTiming.FRACTIONAL_NODE, HeuristicInput(at.x, box, node=node.number))
                return self.branching_rules.select(at) or self._branch_as_fallback(node, box, at.x)
            integral_points.append(at.x)
            feasible = self._incumbent.try_solution(at.x, "lp")
            if not feasible and len(integral_points) == 1:
                self.heuristics.run(HeuristicTiming.INTEGRAL_NODE, HeuristicInput(at.x, box, node=node.number))
            if self._is_cut_off(node):
                return None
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
        for _ in range(_ENVELOPE_ROUNDS if self.formulation.nonconvex else 0):
            if not solution.is_optimal():
                break
            gap = self._gap(solution.bound)
            stalled = solution.bound - before < _ENVELOPE_GAIN * gap and solution.bound >= node.lp_bound - 0.01 * gap
            if stalled or not self.relaxation.separate(solution.x, self._min_efficacy(node), _NEW_CUTS, box):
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
            self.pseudocosts.observe(branch.key, branch.direction, gain, branch.distance)

    def _branching_input(self, node: Node, box: Box, solution: LpSolution, rounds: int) -> BranchingInput:
        """Take what is needed from an optimal LP before it changes, age its cuts, and find the branching candidates."""
        lp, nonconvex, has_bound = self.relaxation.lp, self.formulation.nonconvex, solution.bound > -math.inf
        dual_weights = lp.dual_weights(solution) if nonconvex and has_bound else self._no_weights
        if has_bound:
            lp.age_cuts(solution, _NONCONVEX_AGE if nonconvex else _AGE, min_count=10)
        node.failures, self.last_point = 0, np.minimum(np.maximum(solution.x, box.lb), box.ub)
        if node.parent is None and has_bound:
            self.root = box.copy(), solution
        x, fractional = self._candidates(self.last_point, box, rounds)
        return BranchingInput(box, x, solution.bound, fractional, dual_weights, self._gap(node.bound))

    def _candidates(self, x: Floats, box: Box, rounds: int) -> tuple[Floats, Ints]:
        """The point to go on from, and the integers worth branching on: those that cannot be rounded for free.

        If all of them can, a convex node goes on from the rounded point.
        """
        fractional = self.formulation.fractional(x)
        rounded, remaining = self._rounding.round(x, fractional, box)
        if len(remaining):
            return x, remaining
        return (
            (x, fractional) if self.formulation.nonconvex or rounds >= 2 * _ROUNDS_BEFORE_NLP else (rounded, remaining)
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
        if not self.formulation.nonconvex and (not changed or (rounds >= _ROUNDS_BEFORE_NLP and not feasible)):
            changed |= self.nlp.solve(x)
        return changed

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
        """The distance from a node's bound to the cutoff, against which gains are measured.

        It is capped, in case the incumbent is poor or missing.
        """
        return min(self._incumbent.cutoff - bound, 0.1 * (1 + abs(bound))) if bound > -math.inf else 0.0

    def _min_efficacy(self, node: Node) -> float:
        """The efficacy that a cut needs at this node. The smaller the relative gap, the more a shallow cut counts."""
        cutoff = self._incumbent.cutoff
        gap = (cutoff - node.bound) / max(abs(cutoff), tol.SMALL_OBJECTIVE) if cutoff < math.inf else 1.0
        return (tol.EFFICACY_OF_ENVELOPES if self.formulation.nonconvex else 1e-2) * min(
            max(gap, tol.MIN_GAP_FOR_EFFICACY), 1.0
        )

    def _cut_for_children(self, node: Node, box: Box, x: Floats) -> None:
        """Add a round of cuts without solving again: the children's LPs are solved anyway."""
        self.relaxation.lp.separate_pool(x, 1e-2, _POOL_CUTS)
        self.relaxation.separate(x, self._min_efficacy(node), _NEW_CUTS, box)
