"""Branch and cut over the warm-started LP."""

import math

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
from pyomo_minlpext.search.nodes import Change, Node, OpenNodes

#: A cut leaves the LP after this many solutions that did not use it.
_AGE = 20
#: A fractional node adds at most this many new cuts, and this many from the pool.
_NEW_CUTS, _RECALLED_CUTS = 50, 10
#: An integral point gets this many rounds of cuts before its NLP is solved, and this many in all.
_ROUNDS_BEFORE_NLP = 6
_MOST_ROUNDS = 300
#: A plunge goes on while its bound lies in this share of the gap.
_PLUNGE = 0.75
_REPORT_EVERY = 50


class Tree:
    def __init__(self, outer: OuterApproximation, nlp: FixedNlp) -> None:
        self._outer, self._nlp, self._control = outer, nlp, outer.control
        self._brancher = Brancher(outer)
        self._open = OpenNodes()
        self._open.push(Node(None, 0, outer.control.incumbent.bound, Change(ints([]), floats([]), floats([]))))
        #: The least bound of the leaves that could be neither closed nor split.
        self._unresolved = math.inf
        self._root: tuple[Box, Solution] | None = None
        self._cutoff_at_root = math.inf
        self._diving_lps = self._dives = 0

    def search(self, lps: float = math.inf) -> bool:
        """Go on for about ``lps`` LPs, and say whether the tree is exhausted."""
        budget, incumbent = self._control.budget, self._control.incumbent
        last = budget.lp_solves + lps
        while self._open.bound() < incumbent.cutoff and self._follow_cutoff():
            if budget.lp_solves >= last:
                return False
            self._plunge(self._open.pop())
        incumbent.prove(self._unresolved)
        return True

    def _follow_cutoff(self) -> bool:
        """A better incumbent lets the root's reduced costs fix more. False if nothing is left."""
        outer, cutoff = self._outer, self._control.incumbent.cutoff
        if self._root is None or cutoff >= self._cutoff_at_root:
            return True
        self._cutoff_at_root, box = cutoff, self._root[0].copy()
        return outer.fix_by_reduced_costs(box, self._root[1]) and Change.between(self._root[0], box).apply(outer.box)

    def _plunge(self, start: Node) -> None:
        """Follow children from a node, since a child's LP starts from its parent's basis."""
        budget, incumbent = self._control.budget, self._control.incumbent
        stack = [(start, start.inherited(self._outer.box))]
        while stack:
            node, inherited = stack.pop()
            lowest = min([self._open.bound(), node.bound] + [other.bound for other, _ in stack])
            incumbent.prove(min(lowest, self._unresolved))
            if inherited is None or node.bound >= incumbent.cutoff:
                continue
            if node is not start and node.bound - lowest > _PLUNGE * (incumbent.cutoff - lowest):
                self._open.push(node)
                continue
            budget.start_node()
            if budget.nodes % _REPORT_EVERY == 0:
                self._control.report("node")
            box = inherited.copy()
            branching = self._solve(node, box)
            if branching is not None:
                for sibling, _ in stack:
                    self._open.push(sibling)
                node.change = Change.between(inherited, box)
                stack = [
                    (Node(node, node.depth + 1, max(node.bound, bound), arm.change, arm, node.base), box)
                    for arm, bound in list(zip(*branching))[::-1]
                ]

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
                return self._split_anyhow(node, box, np.clip(0.0, *box))
            x = np.minimum(np.maximum(solution.x, box.lb), box.ub)
            fractional = outer.fractional(x)
            if not len(fractional):
                whole.append(x)
                if not self._enforce(node, whole):
                    return None if node.bound >= incumbent.cutoff else self._split_anyhow(node, box, x)
                continue
            if node.parent is None:
                self._root = box.copy(), solution
            self._cut_for_children(node, x)
            if not outer.fix_by_reduced_costs(box, solution):
                return None
            if not ((x < box.lb) | (x > box.ub))[fractional].any():
                self._dive_if_due(node, box)
                return self._brancher.choose(box, solution._replace(x=x), fractional, self._strong_lps(node))

    def _bound(self, node: Node, box: Box) -> Solution:
        solution = self._outer.solve(box)
        if solution.answer == Answer.UNBOUNDED:
            solution = solve_despite_rays(self._outer, box)
        elif solution.answer == Answer.SOLVED:
            self._outer.lp.age(solution, _AGE, fewest=10)
        if node.arm is not None:
            self._brancher.observe(node.arm, solution.bound - node.base)
        node.bound, node.base, node.arm = max(node.bound, solution.bound), solution.bound, None
        return solution

    def _enforce(self, node: Node, whole: list[Floats]) -> bool:
        """Offer the last of the node's integral points, and say whether the LP has changed since."""
        x, incumbent = whole[-1], self._control.incumbent
        feasible = incumbent.offer(x, "lp")
        if node.bound >= incumbent.cutoff:
            return False
        stalled = len(whole) > _MOST_ROUNDS or (len(whole) > 1 and np.array_equal(x, whole[-2]))
        changed = not stalled and node.base > -math.inf and self._outer.refine(x, FINEST) > 0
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
            raise outer.formulation.dropped[0]
        # An unbounded integer could be split for ever, so that is tried only near the root.
        free = free if node.depth < 50 else free[np.isfinite(box.ub[free] - box.lb[free])]
        if len(free):
            j = int(free[np.argmax(np.abs(x[free] - np.rint(x[free])) + 1e-20 / (box.ub[free] - box.lb[free]))])
            return self._brancher.on_value(j, box, x[j])
        self._nlp.solve(x)
        self._unresolved = min(self._unresolved, node.bound)
        return None

    def _cut_for_children(self, node: Node, x: Floats) -> None:
        """The children's LPs are solved anyway, so these cuts cost no LP of their own."""
        cutoff = self._control.incumbent.cutoff
        gap = (cutoff - node.bound) / max(abs(cutoff), 1e-6) if cutoff < math.inf else 1.0
        least = 1e-3 * min(max(gap, 1e-3), 1.0)  # the closer the gap, the more a shallow cut counts
        self._outer.lp.recall(x, 1e-2, _RECALLED_CUTS)
        self._outer.refine(x, least, _NEW_CUTS)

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
