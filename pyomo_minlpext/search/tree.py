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
from pyomo_minlpext.tune import T

#: A cut leaves the LP after this many solutions that did not use it.
_AGE = int(T.get("age", 10))
#: The least distance by which a cut must separate a fractional point.
_COARSE = T.get("coarse", 1e-3)
#: An integral point gets this many rounds of cuts before its NLP is solved, and this many in all.
_ROUNDS_BEFORE_NLP = int(T.get("nlp", 6))
_MOST_ROUNDS = 300
#: A plunge goes on while its bound lies in this share of the gap.
_PLUNGE = T.get("plunge", 0.5)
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
                node.change, node.arm = Change.between(inherited, box), None
                stack = [
                    (Node(node, node.depth + 1, max(node.bound, bound), arm.change, arm, node.base), box)
                    for arm, bound in list(zip(*branching))[::-1]
                ]

    def _solve(self, node: Node, box: Box) -> Branching | None:
        """Bound the node, narrowing its box, and give a branching unless it is closed."""
        outer, incumbent = self._outer, self._control.incumbent
        if not node.change.apply(box) or not outer.propagate(box, node.change.variables):
            return None
        rounds = whole_rounds = 0
        previous = None
        while True:
            solution = outer.solve(box)
            if solution.answer == Answer.UNBOUNDED:
                solution = solve_despite_rays(outer, box)
            if node.arm is not None and not rounds + whole_rounds:
                self._brancher.observe(node.arm, solution.bound - node.base)
            gain = solution.bound - node.bound
            node.bound, node.base = max(node.bound, solution.bound), solution.bound
            if solution.answer == Answer.EMPTY or node.bound >= incumbent.cutoff:
                return None
            if solution.answer != Answer.SOLVED:
                return self._split_anyhow(node, box, None)
            x = np.clip(solution.x, *box)
            if solution.bound > -math.inf:
                outer.lp.age(solution, _AGE, int(T.get("fewest", 10)))
            fractional = outer.fractional(x)
            if len(fractional):
                if node.parent is None:
                    self._root = box.copy(), solution
                rounds += 1
                added = outer.refine(x, self._least(node), int(T.get("most", 50)))
                if T.get("recall", 0):
                    added += outer.lp.recall(x, T.get("rleast", 1e-2), int(T.get("recall", 0)))
                if added and rounds <= T.get("rounds", 0):
                    continue
                if added and rounds <= T.get("xrounds", 0) and (rounds == 1 or gain > T.get("xg", 0.1) * (incumbent.cutoff - node.bound)):
                    continue
                if not outer.fix_by_reduced_costs(box, solution):
                    return None
                if ((x < box.lb - 1e-6) | (x > box.ub + 1e-6))[fractional].any():
                    continue
                self._dive_if_due(node, box)
                return self._brancher.choose(box, solution._replace(x=x), fractional, self._strong_lps(node))
            whole_rounds += 1
            feasible = incumbent.offer(x, "lp")
            if node.bound >= incumbent.cutoff:
                return None
            stalled = whole_rounds > _MOST_ROUNDS or (previous is not None and np.array_equal(x, previous))
            previous = x
            added = 0 if stalled or solution.bound == -math.inf else outer.refine(x, FINEST)
            if not added or (whole_rounds >= _ROUNDS_BEFORE_NLP and not feasible):
                added += self._nlp.solve(x)
            if not added:
                return self._split_anyhow(node, box, x)

    def _split_anyhow(self, node: Node, box: Box, x: Floats | None) -> Branching | None:
        """The LP failed, or its point is whole and no cut is left. Neither proves anything."""
        outer, incumbent = self._outer, self._control.incumbent
        free = outer.integers[box.lb[outer.integers] < box.ub[outer.integers]]
        if x is None:
            x = np.clip(0.0, *box)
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

    def _least(self, node: Node) -> float:
        """The depth that a cut needs at a fractional point: the closer the gap, the more a shallow one counts."""
        cutoff = self._control.incumbent.cutoff
        gap = (cutoff - node.bound) / max(abs(cutoff), 1e-6) if cutoff < math.inf else 1.0
        return min(max(T.get("ad", 0.001) * gap, 1e-6), _COARSE)

    def _strong_lps(self, node: Node) -> int:
        allowed = T.get("sb0", 300) + T.get("sb", 0.25) * self._control.budget.nodes
        return 0 if node.base == -math.inf else min(int(allowed) - self._brancher.strong_lps, 40)

    def _dive_if_due(self, node: Node, box: Box) -> None:
        budget, incumbent = self._control.budget, self._control.incumbent
        if node.parent is None or self._diving_lps < T.get("dive", 0.05) * budget.lp_solves - 20:
            before, self._dives = budget.lp_solves, self._dives + 1
            guide = incumbent.point if self._dives % 2 == 0 else None
            dive(self._outer, self._nlp, box, guide, 50 + len(self._outer.integers))
            self._diving_lps += budget.lp_solves - before
