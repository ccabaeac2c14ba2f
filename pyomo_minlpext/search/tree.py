"""The branch-and-bound tree: which node comes next, and what bound the open nodes leave.

The search takes the open node with the best bound, and plunges from it: it follows children, whose LPs start from
their parent's basis, for as long as their bound stays good.
"""

import math
from collections.abc import Callable, Iterable
from itertools import count

from pyomo_minlpext.branching.rule import ChildBranch
from pyomo_minlpext.control.control import Control
from pyomo_minlpext.heuristics.heuristic import HeuristicInput, Heuristics, HeuristicTiming
from pyomo_minlpext.presolve.formulation import Formulation
from pyomo_minlpext.problem.problem import Box
from pyomo_minlpext.problem.tape import ints
from pyomo_minlpext.propagation.bound_changes import BoundChanges
from pyomo_minlpext.relaxation.domain import Domain
from pyomo_minlpext.relaxation.lp import Lp
from pyomo_minlpext.search.node_solver import NodeSolver
from pyomo_minlpext.search.nodes import Node, NodeBounder, OpenNodes

#: A plunge goes on while its bound lies in this share of the gap.
_PLUNGE = 0.75
#: On a nonconvex problem, a plunge goes at most this many levels deeper than there are integers.
_SPATIAL_PLUNGE = 10
#: A plunge starts depth first for this share of the nodes since the last better solution, up to this many.
_DEPTH_FIRST_SHARE, _MAX_DEPTH_FIRST = 0.1, 50
#: After this many nodes without a solution, it does so for this many.
_NODES_IN_VAIN, _DEPTH_FIRST_UNTIL_FEASIBLE = 1000, 5000
#: The heuristics get a turn whenever a plunge has gone down so many levels.
_LONG_PLUNGE = 25
#: The nodes between two reports of progress.
_REPORT_EVERY = 50
#: The bytes that the open nodes may take; and about what one takes with its ancestors, and for each changed bound.
_MAX_BYTES, _NODE_BYTES, _CHANGE_BYTES = 500_000_000, 1800, 60
#: The same for a node without ancestors.
_DETACHED_BYTES, _DETACHED_CHANGE_BYTES = 1000, 24


class Tree:
    """The open nodes of a search, and the order in which ``solver`` gets them."""

    def __init__(
        self,
        formulation: Formulation,
        domain: Domain,
        lp: Lp,
        solver: NodeSolver,
        heuristics: Heuristics,
        control: Control,
        root_bound: float,
        bounder: NodeBounder | None = None,
    ) -> None:
        self.solver, self.open = solver, OpenNodes()
        self.open.push(Node(None, 0, root_bound, BoundChanges.none()))
        self._formulation, self._domain, self._lp, self._heuristics = formulation, domain, lp, heuristics
        self._control, self._bounder, self._numbers = control, bounder, count(1)
        #: The cutoff with which the global box was last tightened, and the number of nodes at that time.
        self._applied_cutoff = self._improved_at = math.inf
        self._bytes_per_node = float(_NODE_BYTES)

    def bound(self) -> float:
        """The least bound of the open and the unresolved nodes."""
        return min(self.open.bound(), self.solver.unresolved)

    def exceeds_memory_limit(self) -> bool:
        """Whether the open nodes take so much memory that the search should go depth first."""
        return len(self.open) * self._bytes_per_node > _MAX_BYTES

    def search(self, lps: float = math.inf, until: Callable[[], bool] = bool, depth_first: bool = False) -> bool:
        """Search for about ``lps`` LPs, or until ``until`` returns True. Return whether the tree is exhausted."""
        budget, incumbent = self._control.budget, self._control.incumbent
        last_lp = budget.lp_solves + lps
        while self.open.bound() < incumbent.cutoff and self.apply_cutoff():
            if budget.lp_solves >= last_lp or until():
                return False
            if depth_first or self.exceeds_memory_limit():
                start = self.open.pop_deepest() if depth_first else self.open.pop_late()
                self._plunge(start, self.open, math.inf, until)
            else:
                self._plunge(self.open.pop(), self.open, self._depth_first_nodes())
            self._control.debug.enter_subtree(True)
            if self.open:
                self._run_heuristics(self._sub_search)
        incumbent.update_bound(self.solver.unresolved)
        return True

    def search_for(self, amount: float) -> bool:
        """Search for about this amount of work, and return whether the tree is exhausted."""
        budget = self._control.budget
        last_work = budget.work + amount
        return self.search(until=lambda: budget.work > last_work)

    def _run_heuristics(self, sub_search: Callable[[BoundChanges, int], bool] | None) -> None:
        """Run the heuristics that work on the global box, from the latest LP point."""
        self._control.debug.enter_subtree(True)
        if self.solver.last_point is not None:
            at = HeuristicInput(self.solver.last_point, self._domain.box, node=-1, sub_search=sub_search)
            self._heuristics.run(HeuristicTiming.BETWEEN_NODES, at)

    def apply_cutoff(self) -> bool:
        """Tighten the global box if the cutoff has improved. Return False if nothing is left of it."""
        domain, cutoff = self._domain, self._control.incumbent.cutoff
        if cutoff >= self._applied_cutoff:
            return True
        self._lp.move_to([0])
        if self.solver.root is not None:
            root_box, solution = self.solver.root
            box = root_box.copy()
            if not (
                domain.fix_by_reduced_costs(box, solution) and BoundChanges.between(root_box, box).apply(domain.box)
            ):
                return False
        if not domain.propagate(domain.box, ints([-1])):
            return False
        self._applied_cutoff, self._improved_at = cutoff, self._control.budget.nodes
        return True

    def detach(self, nodes: Iterable[Node]) -> list[Node]:
        """Replace each node's ancestors by all its changes to the global box. Nodes that are cut off are left out."""
        global_box, kept = self._domain.box, []
        for node in nodes:
            box = node.inherited(global_box) if node.bound < self._control.incumbent.cutoff else None
            if box is not None and node.change.apply(box):
                node.parent, node.change = None, BoundChanges.between(global_box, box)
                kept.append(node)
        return kept

    def attach(self, nodes: list[Node], queue: OpenNodes | None = None) -> None:
        """Open detached nodes as children of the global box, in the tree's own queue unless another is given."""
        top = Node(None, 0, -math.inf, BoundChanges.none())
        for node in nodes:
            node.parent, node.number = top, next(self._numbers)
            self._record_size(_DETACHED_BYTES + _DETACHED_CHANGE_BYTES * len(node.change.lo))
            (self.open if queue is None else queue).push(node)

    def _record_size(self, node_bytes: int) -> None:
        """Update the moving average of a node's size."""
        self._bytes_per_node += (node_bytes - self._bytes_per_node) / 1000

    def _depth_first_nodes(self) -> float:
        """How many nodes of the next plunge go strictly depth first.

        Under a cutoff that lasts, any order visits the same nodes, and neighbours share a basis and cuts. A first
        solution is found deep in the tree, too. A spatial subtree has no natural end, so there the best bound
        keeps the lead.
        """
        budget, incumbent = self._control.budget, self._control.incumbent
        if incumbent.cutoff == math.inf:
            return _DEPTH_FIRST_UNTIL_FEASIBLE * (budget.nodes > _NODES_IN_VAIN and not self._formulation.nonconvex)
        lasted = 0 if self._formulation.nonconvex else budget.nodes - self._improved_at
        return min(_DEPTH_FIRST_SHARE * lasted, _MAX_DEPTH_FIRST)

    def _sub_search(self, changes: BoundChanges, max_nodes: int) -> bool:
        """Search a part of the global box for a heuristic, and return whether it was exhausted.

        The subtree has a queue of its own, so its bounds do not count towards the global one.
        """
        budget, incumbent, queue = self._control.budget, self._control.incumbent, OpenNodes()
        self.attach([Node(None, 1, incumbent.bound, changes, holds_debug_solution=False)], queue)
        last_node, unresolved = budget.nodes + max_nodes, self.solver.unresolved
        while queue.bound() < incumbent.cutoff and budget.nodes < last_node:
            self._plunge(queue.pop(), queue)
        self._control.debug.enter_subtree(True)
        self.solver.unresolved = unresolved
        return queue.bound() >= incumbent.cutoff

    def _plunge(
        self, start: Node, queue: OpenNodes, depth_first_nodes: float = 0, until: Callable[[], bool] = bool
    ) -> None:
        """Solve a node and follow its children. Those that are passed over go to ``queue``.

        The first ``depth_first_nodes`` go strictly depth first, which queues nothing, unless ``until`` returns True.
        """
        budget, debug, incumbent, _ = self._control
        stack, last_node = [(start, start.inherited(self._domain.box))], budget.nodes + depth_first_nodes
        while stack:
            (node, inherited), depth_first = stack.pop(), budget.nodes < last_node and not until()
            lowest = min(queue.bound(), node.bound, *(other.bound for other, _ in stack))
            if queue is self.open:
                incumbent.update_bound(min(lowest, self.solver.unresolved))
            if inherited is None or node.bound >= incumbent.cutoff:
                continue
            if node is not start and not depth_first and self._ends_plunge(node, start, lowest):
                queue.push(node)
                continue
            if queue is self.open and (node.depth - start.depth + 1) % _LONG_PLUNGE == 0:
                self._run_heuristics(None)
            budget.start_node()
            if budget.nodes % _REPORT_EVERY == 0:
                self._control.report("node")
            debug.enter_subtree(node.holds_debug_solution)
            if self._formulation.nonconvex:
                self._lp.move_to(node.path())
            box = inherited.copy()
            branching = self.solver.solve(node, box)
            if branching is not None and self._survives_bounder(node, box):
                while stack and not depth_first:
                    queue.push(stack.pop()[0])
                node.change = BoundChanges.between(inherited, box)
                self._record_size(_NODE_BYTES + _CHANGE_BYTES * len(node.change.lo))
                stack += [(self._child(node, branch, bound), box) for branch, bound in list(zip(*branching))[::-1]]

    def _survives_bounder(self, node: Node, box: Box) -> bool:
        """Raise the node's bound with the ``NodeBounder``, if any, and return whether it is below the cutoff."""
        if self._bounder and node.parent is None:
            node.candidates = self._bounder.candidates
        elif self._bounder and node.parent and node.parent.candidates:
            node.bound, node.candidates = self._bounder.bound(box, node.bound, node.parent.candidates)
            self._control.debug.check_bound(self._control.debug.lies_in(box), node.bound, "a surrogate relaxation")
        return node.bound < self._control.incumbent.cutoff

    def _ends_plunge(self, node: Node, start: Node, lowest: float) -> bool:
        """Whether the node is too far above the best bound, or too many range splits below the start, to go on with."""
        if self._formulation.nonconvex and node.depth - start.depth > len(self._formulation.integers) + _SPATIAL_PLUNGE:
            return True
        return node.bound - lowest > _PLUNGE * (self._control.incumbent.cutoff - lowest)

    def _child(self, node: Node, branch: ChildBranch, bound: float) -> Node:
        return Node(
            node,
            node.depth + 1,
            max(node.bound, bound),
            branch.change,
            branch,
            node.lp_bound,
            next(self._numbers),
            node.failures,
            node.holds_debug_solution and self._control.debug.satisfies(*branch.change),
        )
