"""Branch and cut over the warm-started LP, spatial where atoms are violated."""

import math
from itertools import count

import numpy as np

from pyomo_minlpext.compiled import Floats
from pyomo_minlpext.heuristics.diving import dive
from pyomo_minlpext.heuristics.fixed_nlp import FixedNlp
from pyomo_minlpext.problem.problem import Box
from pyomo_minlpext.problem.tape import floats, ints
from pyomo_minlpext.relaxation.lp import Answer, Solution
from pyomo_minlpext.relaxation.outer import FINEST, OuterApproximation
from pyomo_minlpext.relaxation.unbounded import solve_despite_rays
from pyomo_minlpext.search.branching import Brancher, Branching
from pyomo_minlpext.search.nodes import Arm, Change, Node, NodeBounder, OpenNodes
from pyomo_minlpext.search.spatial import SpatialBrancher

#: A cut leaves the LP after this many solutions that did not use it.
_AGE, _NONCONVEX_AGE = 20, 8
#: A fractional node adds at most this many new cuts, and this many from the pool.
_NEW_CUTS, _RECALLED_CUTS = 50, 10
#: An integral point gets this many rounds of cuts before its NLP is solved, and this many in all.
_ROUNDS_BEFORE_NLP, _MOST_ROUNDS = 6, 300
#: Rounds of envelopes at a node go on while each closes this share of its gap, up to this many.
_ENVELOPE_GAIN, _ENVELOPE_ROUNDS = 0.1, 6
#: A plunge goes on while its bound lies in this share of the gap.
_PLUNGE = 0.75
#: After this many generations of failed LPs, a continuous range is split no further.
_MOST_FAILURES = 8
_REPORT_EVERY = 50


class DroppedBoundBinds(Exception):
    """A bound that presolve left out rejects a point, so the search has to start again with it."""


class Tree:
    def __init__(self, outer: OuterApproximation, nlp: FixedNlp) -> None:
        self._outer, self._nlp, self._control = outer, nlp, outer.control
        self._brancher = Brancher(outer)
        self._spatial = SpatialBrancher(outer, self._brancher)
        self._open = OpenNodes()
        self._open.push(Node(None, 0, outer.control.incumbent.bound, Change(ints([]), floats([]), floats([]))))
        self._numbers = count(1)
        #: The least bound of the leaves that could be neither closed nor split.
        self._unresolved = math.inf
        self._root: tuple[Box, Solution] | None = None
        self._cutoff_at_root = math.inf
        self._diving_lps = self._dives = 0
        self._bounder: NodeBounder | None = None

    def use(self, bounder: NodeBounder | None) -> None:
        self._bounder = bounder

    def search(self, lps: float = math.inf) -> bool:
        """Go on for about ``lps`` LPs, and say whether the tree is exhausted."""
        budget, incumbent = self._control.budget, self._control.incumbent
        last = budget.lp_solves + lps
        while self._open.bound() < incumbent.cutoff and self._follow_cutoff():
            if budget.lp_solves >= last:
                return False
            self._plunge(self._open.pop())
            self._control.gate.enter(True)
        incumbent.prove(self._unresolved)
        return True

    def _follow_cutoff(self) -> bool:
        """A better incumbent tightens the global box. False if nothing is left of it."""
        outer, cutoff = self._outer, self._control.incumbent.cutoff
        if cutoff >= self._cutoff_at_root:
            return True
        self._cutoff_at_root = cutoff
        if self._root is not None:
            box = self._root[0].copy()
            if not (
                outer.fix_by_reduced_costs(box, self._root[1]) and Change.between(self._root[0], box).apply(outer.box)
            ):
                return False
        return outer.propagate(outer.box, ints([-1]))

    def _plunge(self, start: Node) -> None:
        """Follow children from a node, since a child's LP starts from its parent's basis."""
        budget, incumbent, gate = self._control.budget, self._control.incumbent, self._control.gate
        stack = [(start, start.inherited(self._outer.box))]
        while stack:
            node, inherited = stack.pop()
            lowest = min([self._open.bound(), node.bound] + [other.bound for other, _ in stack])
            incumbent.prove(min(lowest, self._unresolved))
            if inherited is None or node.bound >= incumbent.cutoff:
                continue
            if node is not start and self._ends_plunge(node, start, lowest):
                self._open.push(node)
                continue
            budget.start_node()
            if budget.nodes % _REPORT_EVERY == 0:
                self._control.report("node")
            gate.enter(node.watched)
            if self._outer.nonconvex:
                self._outer.lp.follow(node.path())
            box = inherited.copy()
            branching = self._solve(node, box)
            if branching is not None and self._survives_bounder(node, box):
                for sibling, _ in stack:
                    self._open.push(sibling)
                node.change = Change.between(inherited, box)
                stack = [(self._child(node, arm, bound), box) for arm, bound in list(zip(*branching))[::-1]]

    def _survives_bounder(self, node: Node, box: Box) -> bool:
        if self._bounder and node.parent is None:
            node.candidates = self._bounder.candidates
        elif self._bounder and node.parent and node.parent.candidates:
            node.bound, node.candidates = self._bounder.bound(box, node.bound, node.parent.candidates)
            self._control.gate.bounded(self._control.gate.holds(box), node.bound, "a surrogate relaxation")
        return node.bound < self._control.incumbent.cutoff

    def _ends_plunge(self, node: Node, start: Node, lowest: float) -> bool:
        """Splitting a range has no natural end, so a plunge that has split many gives way to the best bound."""
        if self._outer.nonconvex and node.depth - start.depth > len(self._outer.integers) + 10:
            return True
        return node.bound - lowest > _PLUNGE * (self._control.incumbent.cutoff - lowest)

    def _child(self, node: Node, arm: Arm, bound: float) -> Node:
        watched = node.watched and self._control.gate.admits(*arm.change)
        number = next(self._numbers)
        return Node(
            node, node.depth + 1, max(node.bound, bound), arm.change, arm, node.base, number, node.failures, watched
        )

    def _solve(self, node: Node, box: Box) -> Branching | None:
        """Bound the node, narrowing its box, and give a branching unless it is closed."""
        outer, incumbent = self._outer, self._control.incumbent
        if not node.change.apply(box) or not outer.propagate(box, node.change.variables):
            return None
        whole: list[Floats] = []
        while True:
            solution = self._bound(node, box)
            if solution.answer == Answer.EMPTY or node.bound >= incumbent.cutoff:
                return None
            if solution.answer != Answer.SOLVED:
                node.failures += 1
                return self._split_anyhow(node, box, np.clip(0.0, *box))
            weights = (
                outer.lp.weights(solution) if outer.nonconvex and solution.bound > -math.inf else np.zeros(len(box.lb))
            )
            if solution.bound > -math.inf:
                outer.lp.age(solution, _NONCONVEX_AGE if outer.nonconvex else _AGE, fewest=10)
            node.failures, x = 0, np.minimum(np.maximum(solution.x, box.lb), box.ub)
            if node.parent is None and solution.bound > -math.inf:
                self._root = box.copy(), solution
            fractional = outer.fractional(x)
            if not len(fractional):
                whole.append(x)
                feasible = incumbent.offer(x, "lp")
                if outer.nonconvex and not feasible and len(whole) == 1 and self._nlp.is_due():
                    self._nlp.solve(x, within=box if node.number % 2 else None)
                if node.bound >= incumbent.cutoff:
                    return None
                if outer.nonconvex and self._spatial.choose(box, x, weights, self._gap(node.bound)) is not None:
                    if not outer.fix_by_reduced_costs(box, solution):
                        return None
                    self._cut_for_children(node, box, x)
                    if branching := self._spatial.choose(box, x, weights, self._gap(node.bound)):
                        return branching
                if not self._enforce(node, box, whole, feasible):
                    return None if node.bound >= incumbent.cutoff else self._split_anyhow(node, box, x)
                continue
            self._cut_for_children(node, box, x)
            if not outer.fix_by_reduced_costs(box, solution):
                return None
            if not ((x < box.lb) | (x > box.ub))[fractional].any():
                self._dive_if_due(node, box)
                return self._brancher.choose(box, solution._replace(x=x), fractional, self._strong_lps(node))

    def _bound(self, node: Node, box: Box) -> Solution:
        """Solve the node's LP. The envelopes belong to it, so they are separated until they stop paying."""
        outer, before = self._outer, -math.inf
        solution = outer.solve(box)
        for _ in range(_ENVELOPE_ROUNDS if outer.nonconvex else 0):
            if solution.answer != Answer.SOLVED:
                break
            room = self._gap(solution.bound)
            stalled = solution.bound - before < _ENVELOPE_GAIN * room and solution.bound >= node.base - 0.01 * room
            if stalled or not outer.refine(solution.x, self._least(node), _NEW_CUTS, box):
                break
            before, solution = solution.bound, outer.solve(box)
        if solution.answer == Answer.UNBOUNDED:
            solution = solve_despite_rays(outer, box)
        if node.arm is not None:
            self._brancher.observe(node.arm, solution.bound - node.base)
        node.bound, node.base, node.arm = max(node.bound, solution.bound), solution.bound, None
        return solution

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
        if node.bound >= incumbent.cutoff:
            return None
        if (node.failures or node.base == -math.inf) and node.failures < _MOST_FAILURES:
            node.failures += not node.failures
            if branching := self._spatial.widest(box, x):
                return branching
        self._unresolved = min(self._unresolved, node.bound)
        return None

    def _gap(self, bound: float) -> float:
        """What a node has to gain, as a yardstick. A poor incumbent, or none, does not stretch it."""
        return min(self._control.incumbent.cutoff - bound, 0.1 * (1 + abs(bound))) if bound > -math.inf else 0.0

    def _least(self, node: Node) -> float:
        """The depth that a cut needs: the closer the gap, the more a shallow one counts."""
        cutoff = self._control.incumbent.cutoff
        gap = (cutoff - node.bound) / max(abs(cutoff), 1e-6) if cutoff < math.inf else 1.0
        return (1e-4 if self._outer.nonconvex else 1e-3) * min(max(gap, 1e-3), 1.0)

    def _cut_for_children(self, node: Node, box: Box, x: Floats) -> None:
        """The children's LPs are solved anyway, so these cuts cost no LP of their own."""
        self._outer.lp.recall(x, 1e-2, _RECALLED_CUTS)
        self._outer.refine(x, self._least(node), _NEW_CUTS, box)

    def _strong_lps(self, node: Node) -> int:
        allowed = 300 + self._control.budget.nodes // 4
        return 0 if node.base == -math.inf else min(allowed - self._brancher.strong_lps, 40)

    def _dive_if_due(self, node: Node, box: Box) -> None:
        budget, incumbent = self._control.budget, self._control.incumbent
        if node.parent is None or self._diving_lps < 0.08 * budget.lp_solves - 20:
            before, self._dives = budget.lp_solves, self._dives + 1
            guide = incumbent.point if self._dives % 2 == 0 else None
            dive(self._outer, self._nlp, box, guide, 50 + len(self._outer.integers))
            self._diving_lps += budget.lp_solves - before
