"""The work at one node: propagate, bound, cut, and choose a branching, which is spatial if atoms are violated."""

import math
from collections.abc import Callable

import numpy as np

from pyomo_minlpext.compiled import Floats, Ints, frequent
from pyomo_minlpext.heuristics.diving import dive
from pyomo_minlpext.heuristics.fixed_nlp import FixedNlp
from pyomo_minlpext.problem.problem import Box
from pyomo_minlpext.relaxation.lp import Answer, Solution
from pyomo_minlpext.relaxation.outer import FINEST, OuterApproximation
from pyomo_minlpext.relaxation.unbounded import solve_despite_rays
from pyomo_minlpext.search.branching import Brancher, Branching
from pyomo_minlpext.search.nodes import Node
from pyomo_minlpext.search.settling import Settler
from pyomo_minlpext.search.spatial import SpatialBrancher

#: A cut leaves the LP after this many solutions that did not use it.
_AGE, _NONCONVEX_AGE = 15, 8
#: A fractional node adds at most this many new cuts, and this many from the pool.
_NEW_CUTS, _RECALLED_CUTS = 50, 10
#: An integral point gets this many rounds of cuts before its NLP is solved, and this many in all.
_ROUNDS_BEFORE_NLP, _MOST_ROUNDS = 20, 300
#: Rounds of envelopes at a node go on while each closes this share of its gap, up to this many.
_ENVELOPE_GAIN, _ENVELOPE_ROUNDS = 0.1, 6
#: After this many generations of failed LPs, a continuous range is split no further.
_MOST_FAILURES = 8
#: The LPs for strong branching, at first and for each node.
_STRONG_LPS, _STRONG_SHARE = 600, 0.5
#: The LPs before the first dive; the dives' share of the LPs, and that to which it sinks while they find nothing.
_FIRST_DIVE, _MOST_DIVING, _LEAST_DIVING = 250, 0.08, 0.02


@frequent
def _lie_within(variables: Ints, x: Floats, lb: Floats, ub: Floats) -> bool:
    inside = True
    for j in variables:
        inside &= lb[j] <= x[j] <= ub[j]
    return inside


class DroppedBoundBinds(Exception):
    """A bound that presolve left out rejects a point, so the search has to start again with it."""


class NodeSolver:
    """``relax`` solves the relaxation of a box: the LP, or an NLP that keeps the LP up to date."""

    def __init__(self, outer: OuterApproximation, nlp: FixedNlp, relax: Callable[[Box], Solution]) -> None:
        self._outer, self._nlp, self._relax, self._control = outer, nlp, relax, outer.control
        self._brancher = Brancher(outer)
        self._spatial = SpatialBrancher(outer, self._brancher)
        self.costs = self._brancher.costs
        #: The least bound of the leaves that could be neither closed nor split.
        self.unresolved = math.inf
        self.root: tuple[Box, Solution] | None = None
        self.last_point: Floats | None = None
        self._dives, self._next_dive, self._diving = 0, float(_FIRST_DIVE), _MOST_DIVING
        self._no_weights = np.zeros(len(outer.box.lb))
        self._settler = Settler(outer.formulation)

    def solve(self, node: Node, box: Box) -> Branching | None:
        """Bound the node, narrowing its box, and give a branching unless it is closed."""
        outer, incumbent = self._outer, self._control.incumbent
        if not node.change.apply(box) or not outer.propagate(box, node.change.variables):
            self._observe(node, math.inf)
            return None
        whole: list[Floats] = []
        while True:
            solution = self._bound(node, box)
            if solution.answer == Answer.EMPTY or node.bound >= incumbent.cutoff:
                return None
            if solution.answer != Answer.SOLVED:
                node.failures += 1
                return self._split_anyhow(node, box, np.clip(0.0, *box))
            weighs = outer.nonconvex and solution.bound > -math.inf
            weights = outer.lp.weights(solution) if weighs else self._no_weights
            if solution.bound > -math.inf:
                outer.lp.age(solution, _NONCONVEX_AGE if outer.nonconvex else _AGE, fewest=10)
            node.failures, x = 0, np.minimum(np.maximum(solution.x, box.lb), box.ub)
            self.last_point = x
            if node.parent is None and solution.bound > -math.inf:
                self.root = box.copy(), solution
            x, fractional = self._candidates(x, box, len(whole))
            if not len(fractional):
                whole.append(x)
                feasible = incumbent.offer(x, "lp")
                if outer.nonconvex and not feasible and len(whole) == 1 and self._nlp.is_due():
                    self._nlp.solve(x, within=box if node.number % 2 else None)
                if node.bound >= incumbent.cutoff:
                    return None
                if outer.nonconvex and not outer.fix_by_reduced_costs(box, solution):
                    return None
                if outer.nonconvex and (branching := self._spatial.choose(box, x, weights, self._gap(node.bound))):
                    self._cut_for_children(node, box, x)
                    return branching
                if not self._enforce(node, box, whole, feasible):
                    return None if node.bound >= incumbent.cutoff else self._split_anyhow(node, box, x)
                continue
            self._cut_for_children(node, box, x)
            if not outer.fix_by_reduced_costs(box, solution):
                return None
            if _lie_within(fractional, x, *box):
                self._dive_if_due(node, box)
                return self._brancher.choose(box, x, solution.bound, fractional, self._strong_lps(node))

    def _bound(self, node: Node, box: Box) -> Solution:
        """Solve the node's LP. The envelopes belong to it, so they are separated until they stop paying."""
        outer, before = self._outer, -math.inf
        solution = self._relax(box)
        for _ in range(_ENVELOPE_ROUNDS if outer.nonconvex else 0):
            if solution.answer != Answer.SOLVED:
                break
            room = self._gap(solution.bound)
            stalled = solution.bound - before < _ENVELOPE_GAIN * room and solution.bound >= node.base - 0.01 * room
            if stalled or not outer.refine(solution.x, self._least(node), _NEW_CUTS, box):
                break
            before, solution = solution.bound, self._relax(box)
        if solution.answer == Answer.UNBOUNDED:
            solution = solve_despite_rays(outer, box)
        self._observe(node, solution.bound)
        node.bound, node.base, node.arm = max(node.bound, solution.bound), solution.bound, None
        return solution

    def _observe(self, node: Node, bound: float) -> None:
        """An empty node has gained all that it had to."""
        if node.arm is not None:
            self._brancher.observe(node.arm, min(bound, self._control.incumbent.cutoff) - node.base)

    def _candidates(self, x: Floats, box: Box, rounds: int) -> tuple[Floats, Ints]:
        """The integers worth branching on. If all can be settled, a convex node goes on from that whole point."""
        fractional = self._outer.fractional(x)
        settled, left = self._settler.settle(x, fractional, box)
        if len(left):
            return x, left
        return (x, fractional) if self._outer.nonconvex or rounds >= 2 * _ROUNDS_BEFORE_NLP else (settled, left)

    def _enforce(self, node: Node, box: Box, whole: list[Floats], feasible: bool) -> bool:
        """Cut off the last of the node's integral points, and say whether the LP has changed."""
        x = whole[-1]
        stalled = len(whole) > _MOST_ROUNDS or (len(whole) > 1 and np.array_equal(x, whole[-2]))
        changed = not stalled and node.base > -math.inf and self._outer.refine(x, FINEST, box=box) > 0
        if self._outer.nonconvex:
            return changed
        if not changed or (len(whole) >= _ROUNDS_BEFORE_NLP and not feasible):
            changed |= self._nlp.solve(x)
        return changed

    def _split_anyhow(self, node: Node, box: Box, x: Floats) -> Branching | None:
        """The LP failed, or its point is whole and no cut is left. Neither proves anything."""
        outer, incumbent = self._outer, self._control.incumbent
        free = outer.integers[box.lb[outer.integers] < box.ub[outer.integers]]
        for switch, slack in outer.formulation.slacks.items():
            if x[slack] > 0 and abs(x[switch >> 1] - (switch & 1)) < 0.5 and switch >> 1 in free:
                return self._brancher.on_value(switch >> 1, box, x[switch >> 1])
        node.bound = max(node.bound, outer.solve(box, careful=True).bound)
        if node.bound >= incumbent.cutoff:
            return None
        if outer.formulation.dropped and incumbent.judged(x)[1] == math.inf:
            raise DroppedBoundBinds
        # An unbounded integer could be split for ever, so that is tried only near the root.
        free = free if node.depth < 50 else free[np.isfinite(box.ub[free] - box.lb[free])]
        if len(free):
            j = int(free[np.argmax(np.abs(x[free] - np.rint(x[free])) + 1e-20 / (box.ub[free] - box.lb[free]))])
            return self._brancher.on_value(j, box, x[j])
        self._nlp.solve(x)
        if node.bound < incumbent.cutoff:  # the LP's own tolerance may be all that keeps its point from being feasible
            incumbent.offer(incumbent.check.projected(incumbent.judged(x)[0])[0], "projection")
        if node.bound >= incumbent.cutoff:
            return None
        if (node.failures or node.base == -math.inf) and node.failures < _MOST_FAILURES:
            node.failures += not node.failures
            if branching := self._spatial.widest(box, x):
                return branching
        self.unresolved = min(self.unresolved, node.bound)
        return None

    def _gap(self, bound: float) -> float:
        """What a node has to gain, as a yardstick. A poor incumbent, or none, does not stretch it."""
        return min(self._control.incumbent.cutoff - bound, 0.1 * (1 + abs(bound))) if bound > -math.inf else 0.0

    def _least(self, node: Node) -> float:
        """The depth that a cut needs: the closer the gap, the more a shallow one counts."""
        cutoff = self._control.incumbent.cutoff
        gap = (cutoff - node.bound) / max(abs(cutoff), 1e-6) if cutoff < math.inf else 1.0
        return (1e-4 if self._outer.nonconvex else 1e-2) * min(max(gap, 1e-3), 1.0)

    def _cut_for_children(self, node: Node, box: Box, x: Floats) -> None:
        """The children's LPs are solved anyway, so these cuts cost no LP of their own."""
        self._outer.lp.recall(x, 1e-2, _RECALLED_CUTS)
        self._outer.refine(x, self._least(node), _NEW_CUTS, box)

    def _strong_lps(self, node: Node) -> int:
        allowed = _STRONG_LPS + int(_STRONG_SHARE * self._control.budget.nodes)
        return 0 if node.base == -math.inf else min(allowed - self._brancher.strong_lps, 40)

    def _dive_if_due(self, node: Node, box: Box) -> None:
        budget, incumbent = self._control.budget, self._control.incumbent
        if node.parent is None or budget.lp_solves > self._next_dive:
            before, value, self._dives = budget.lp_solves, incumbent.value, self._dives + 1
            guide = incumbent.point if self._dives % 2 == 0 else None
            dive(self._outer, self._nlp, box, guide)
            in_vain = incumbent.value == value < math.inf
            self._diving = max(0.9 * self._diving, _LEAST_DIVING) if in_vain else _MOST_DIVING
            self._next_dive += (budget.lp_solves - before) / self._diving
