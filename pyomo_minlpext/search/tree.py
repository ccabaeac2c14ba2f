"""The tree: which node comes next, and what bound the open ones leave."""

import math
from collections.abc import Callable, Iterable
from itertools import count

from pyomo_minlpext.conflicts.learner import Learner
from pyomo_minlpext.heuristics.fixed_nlp import FixedNlp
from pyomo_minlpext.problem.problem import Box
from pyomo_minlpext.problem.tape import ints
from pyomo_minlpext.relaxation.convex_nlp import NlpRelaxation
from pyomo_minlpext.relaxation.outer import OuterApproximation
from pyomo_minlpext.relaxation.standalone import Workbench
from pyomo_minlpext.search.neighbourhoods import SCOUTING_NODES, Neighbourhoods
from pyomo_minlpext.search.node_solver import NodeSolver
from pyomo_minlpext.search.nodes import Arm, Change, Node, NodeBounder, OpenNodes

#: A plunge goes on while its bound lies in this share of the gap.
_PLUNGE = 0.75
_SPATIAL_PLUNGE = 10
#: A sweep takes this share of the nodes since the last better point, up to this many.
_SWEEP_SHARE, _LONGEST_SWEEP = 0.1, 50
_REPORT_EVERY = 50
#: The bytes that the open nodes may take; and about what one takes with its ancestors, and for each changed bound.
_MOST_BYTES, _NODE_BYTES, _CHANGE_BYTES = 5e8, 1800, 60
#: The same for a node without ancestors.
_DETACHED_BYTES, _DETACHED_CHANGE_BYTES = 1000, 24


class Tree:
    def __init__(self, outer: OuterApproximation, solver: NodeSolver, seed: int) -> None:
        self._outer, self.solver, self._control = outer, solver, outer.control
        self.open = OpenNodes()
        self.open.push(Node(None, 0, outer.control.incumbent.bound, Change.none()))
        self._numbers, self._neighbourhoods = count(1), Neighbourhoods(outer, seed)
        self._cutoff_at_root = self._improved_at = math.inf
        self._node_bytes = float(_NODE_BYTES)
        self._bounder: NodeBounder | None = None

    @classmethod
    def of(cls, outer: OuterApproximation, nlp: FixedNlp, bench: Workbench, number: int = 0) -> "Tree":
        """Trees of one solve differ in ``number``, so that they draw different neighbourhoods."""
        settings = bench.settings
        by_nlps, learning = settings.algorithm == "nlp_bb", settings.conflict_analysis
        if learning != "none":
            learning = "local" if by_nlps and learning == "auto" else learning  # beside an NLP, it costs nothing
            tolerance = settings.feasibility_tolerance
            outer.learner = Learner(learning, outer.formulation, outer.box, tolerance, outer.control)
        relax = NlpRelaxation(outer, bench.local).solve if by_nlps else outer.solve
        return cls(outer, NodeSolver(outer, nlp, relax), settings.seed + number)

    def bound(self) -> float:
        return min(self.open.bound(), self.solver.unresolved)

    def is_crowded(self) -> bool:
        return len(self.open) * self._node_bytes > _MOST_BYTES

    def detach(self, nodes: Iterable[Node]) -> list[Node]:
        """Give nodes all their changes to the global box in place of their ancestors. Hopeless ones are left out."""
        wide, kept = self._outer.box, []
        for node in nodes:
            box = node.inherited(wide) if node.bound < self._control.incumbent.cutoff else None
            if box is not None and node.change.apply(box):
                node.parent, node.change = None, Change.between(wide, box)
                kept.append(node)
        return kept

    def adopt(self, nodes: list[Node], waiting: OpenNodes | None = None) -> None:
        """Hang nodes that have no ancestors right below the global box."""
        top = Node(None, 0, -math.inf, Change.none())
        for node in nodes:
            node.parent, node.number = top, next(self._numbers)
            self._weigh(_DETACHED_BYTES + _DETACHED_CHANGE_BYTES * len(node.change.lo))
            (self.open if waiting is None else waiting).push(node)

    def _weigh(self, node_bytes: int) -> None:
        self._node_bytes += 1e-3 * (node_bytes - self._node_bytes)

    def use(self, bounder: NodeBounder | None) -> None:
        self._bounder = bounder

    def search(self, lps: float = math.inf, until: Callable[[], bool] = bool, depth_first: bool = False) -> bool:
        """Go on for about ``lps`` LPs or ``until`` told to stop, and say whether the tree is exhausted."""
        budget, incumbent = self._control.budget, self._control.incumbent
        last = budget.lp_solves + lps
        while self.open.bound() < incumbent.cutoff and self.follow_cutoff():
            if budget.lp_solves >= last or until():
                return False
            if depth_first or self.is_crowded():
                start = self.open.pop_deepest() if depth_first else self.open.pop_late()
                self._plunge(start, self.open, math.inf, until)
            else:
                self._plunge(self.open.pop(), self.open, self._sweep())
            self._control.gate.enter(True)
            self._scout()
        incumbent.prove(self.solver.unresolved)
        return True

    def follow_cutoff(self) -> bool:
        """A better incumbent tightens the global box. False if nothing is left of it."""
        outer, cutoff = self._outer, self._control.incumbent.cutoff
        if cutoff >= self._cutoff_at_root:
            return True
        outer.lp.follow([0])
        if self.solver.root is not None:
            wide, solution = self.solver.root
            box = wide.copy()
            if not (outer.fix_by_reduced_costs(box, solution) and Change.between(wide, box).apply(outer.box)):
                return False
        if not outer.propagate(outer.box, ints([-1])):
            return False
        self._cutoff_at_root, self._improved_at = cutoff, self._control.budget.nodes
        return True

    def _sweep(self) -> float:
        """Under a cutoff that lasts, any order visits the same nodes, and neighbours share a basis and cuts.

        A spatial subtree has no natural end, so there the best bound keeps the lead.
        """
        lasted = 0 if self._outer.nonconvex else self._control.budget.nodes - self._improved_at
        return min(_SWEEP_SHARE * lasted, _LONGEST_SWEEP)

    def _scout(self) -> None:
        """Search a neighbourhood of good points, in a subtree of its own whose bounds count for nothing."""
        budget, incumbent, scouts = self._control.budget, self._control.incumbent, OpenNodes()
        change = self._neighbourhoods.next(self.solver.last_point) if self.open else None
        if change is None:
            return
        self.adopt([Node(None, 1, incumbent.bound, change, watched=False)], scouts)
        last, before, unresolved = budget.nodes + SCOUTING_NODES, incumbent.value, self.solver.unresolved
        first = budget.lp_solves
        while scouts.bound() < incumbent.cutoff and budget.nodes < last:
            self._plunge(scouts.pop(), scouts)
        self._control.gate.enter(True)
        self.solver.unresolved = unresolved
        self._neighbourhoods.learn(
            budget.lp_solves - first, scouts.bound() >= incumbent.cutoff, incumbent.value < before
        )

    def _plunge(self, start: Node, waiting: OpenNodes, sweep: float = 0, until: Callable[[], bool] = bool) -> None:
        """Follow children from a node, since a child's LP starts from its parent's basis.

        The first ``sweep`` nodes go strictly depth first, ``until`` told to stop. That leaves no open node.
        """
        budget, incumbent, gate = self._control.budget, self._control.incumbent, self._control.gate
        stack, last = [(start, start.inherited(self._outer.box))], budget.nodes + sweep
        while stack:
            (node, inherited), sweeps = stack.pop(), budget.nodes < last and not until()
            lowest = min(waiting.bound(), node.bound, *(other.bound for other, _ in stack))
            if waiting is self.open:
                incumbent.prove(min(lowest, self.solver.unresolved))
            if inherited is None or node.bound >= incumbent.cutoff:
                continue
            if node is not start and not sweeps and self._ends_plunge(node, start, lowest):
                waiting.push(node)
                continue
            budget.start_node()
            if budget.nodes % _REPORT_EVERY == 0:
                self._control.report("node")
            gate.enter(node.watched)
            if self._outer.nonconvex:
                self._outer.lp.follow(node.path())
            box = inherited.copy()
            branching = self.solver.solve(node, box)
            if branching is not None and self._survives_bounder(node, box):
                while stack and not sweeps:
                    waiting.push(stack.pop()[0])
                node.change = Change.between(inherited, box)
                self._weigh(_NODE_BYTES + _CHANGE_BYTES * len(node.change.lo))
                stack += [(self._child(node, arm, bound), box) for arm, bound in list(zip(*branching))[::-1]]

    def _survives_bounder(self, node: Node, box: Box) -> bool:
        if self._bounder and node.parent is None:
            node.candidates = self._bounder.candidates
        elif self._bounder and node.parent and node.parent.candidates:
            node.bound, node.candidates = self._bounder.bound(box, node.bound, node.parent.candidates)
            self._control.gate.bounded(self._control.gate.holds(box), node.bound, "a surrogate relaxation")
        return node.bound < self._control.incumbent.cutoff

    def _ends_plunge(self, node: Node, start: Node, lowest: float) -> bool:
        """Splitting a range has no natural end, so a plunge that has split many gives way to the best bound."""
        if self._outer.nonconvex and node.depth - start.depth > len(self._outer.integers) + _SPATIAL_PLUNGE:
            return True
        return node.bound - lowest > _PLUNGE * (self._control.incumbent.cutoff - lowest)

    def _child(self, node: Node, arm: Arm, bound: float) -> Node:
        watched = node.watched and self._control.gate.admits(*arm.change)
        number = next(self._numbers)
        return Node(
            node, node.depth + 1, max(node.bound, bound), arm.change, arm, node.base, number, node.failures, watched
        )
