"""The branch-and-bound tree: it has its nodes solved, runs the heuristics between them, and keeps the global bound."""

import math
from collections.abc import Callable, Iterable

from pyomo_minlpext.core.control.control import Control
from pyomo_minlpext.core.problem.problem import Box
from pyomo_minlpext.core.problem.tape import ints
from pyomo_minlpext.core.propagation.bound_changes import BoundChanges
from pyomo_minlpext.presolve.formulation import Formulation
from pyomo_minlpext.relaxation.node.domain import Domain
from pyomo_minlpext.relaxation.node.lp import Lp
from pyomo_minlpext.search.heuristics.heuristic import HeuristicInput, Heuristics, HeuristicTiming
from pyomo_minlpext.search.tree.compiled_search import CompiledSearch
from pyomo_minlpext.search.tree.node_solver import NodeSolver
from pyomo_minlpext.search.tree.node_store import BEST, DEEPEST, LATE
from pyomo_minlpext.search.tree.nodes import Node, NodeBounder, OpenNodes

#: On a nonconvex problem, a plunge goes at most this many levels deeper than there are integers.
_SPATIAL_PLUNGE = 10
#: A plunge starts depth first for this share of the nodes since the last better solution, up to this many: on a convex
#: problem, and on a nonconvex one, where a jump to another node also loses the envelopes.
_DEPTH_FIRST = (0.1, 50), (0.5, 200)
#: After this many nodes without a solution, it does so for this many.
_NODES_IN_VAIN, _DEPTH_FIRST_UNTIL_FEASIBLE = 1000, 5000
#: Within a plunge, the heuristics get a turn after this many nodes.
_LONG_PLUNGE = 25
#: The nodes between two reports of progress.
_REPORT_EVERY = 50
#: The bytes that the open nodes may take.
_MAX_BYTES = 500_000_000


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
        compiled: CompiledSearch | None = None,
    ) -> None:
        self._formulation, self._domain, self._lp, self._heuristics = formulation, domain, lp, heuristics
        self.solver, self._control, self._bounder, self._compiled = solver, control, bounder, compiled
        self.open = self._empty_queue()
        self.open.push(Node(0, root_bound, BoundChanges.none()))
        #: The cutoff with which the global box was last tightened, and the number of nodes at that time.
        self._applied_cutoff = self._improved_at = math.inf
        #: The least bound of the nodes that other threads hold, and this one's share of the memory for open nodes.
        self.bound_elsewhere, self.memory_share = math.inf, 1.0
        #: The number of nodes at the heuristics' last turn.
        self._heuristics_at = control.budget.nodes

    def _empty_queue(self) -> OpenNodes:
        formulation, queue = self._formulation, OpenNodes(len(self._domain.box.lb))
        queue.state.max_plunge_depth = (
            len(formulation.integers) + _SPATIAL_PLUNGE if formulation.nonconvex else math.inf
        )
        return queue

    def bound(self) -> float:
        """The least bound of the open and the unresolved nodes, here and in other threads."""
        return min(self.open.bound(), self.solver.unresolved, self.bound_elsewhere)

    def is_compiled(self) -> bool:
        """Whether its ordinary nodes are solved without the interpreter."""
        return self._compiled is not None and self._compiled.knows_all_plugins() and self._lp.is_compiled()

    def exceeds_memory_limit(self) -> bool:
        """Whether the open nodes take so much memory that the search should go depth first."""
        return self.open.bytes_in_use() > self.memory_share * _MAX_BYTES

    def search(self, lps: float = math.inf, until: Callable[[], bool] = bool, depth_first: bool = False) -> bool:
        """Search for about ``lps`` LPs, or until ``until`` returns True. Return whether the tree is exhausted."""
        (budget, _, incumbent, _), queue = self._control, self.open
        last_lp = budget.lp_solves + lps
        while queue.bound() < incumbent.cutoff and (queue.is_plunging() or self.apply_cutoff()):
            if budget.lp_solves >= last_lp or until():
                return False
            queue.state.order = DEEPEST if depth_first else LATE if self.exceeds_memory_limit() else BEST
            queue.state.depth_first_nodes, reports = self._depth_first_nodes(), budget.nodes // _REPORT_EVERY
            self._advance(queue)
            incumbent.update_bound(self.bound())
            if budget.nodes // _REPORT_EVERY > reports:
                self._control.report("node")
            if queue and (not queue.is_plunging() or budget.nodes >= self._heuristics_at + _LONG_PLUNGE):
                self._run_heuristics(None if queue.is_plunging() else self._sub_search)
        incumbent.update_bound(min(self.solver.unresolved, self.bound_elsewhere))
        return True

    def search_for(self, amount: float, until: Callable[[], bool] = bool) -> bool:
        """Search for about this amount of work or until ``until`` says so, and return whether the tree is exhausted."""
        budget = self._control.budget
        last_work = budget.work + amount
        return self.search(until=lambda: budget.work > last_work or until())

    def start_again(self) -> None:
        """Replace the open nodes by one for the global box, and forget the pseudocosts. Cuts and conflicts stay."""
        self.open.clear()
        if self._compiled is not None:
            self._compiled.renew()
        self.bound_elsewhere = math.inf
        self.attach([Node(1, self._control.incumbent.bound, BoundChanges.none())])
        for observations in self.solver.pseudocosts:
            observations[:] = 0.0

    def _run_heuristics(self, sub_search: Callable[[BoundChanges, int], bool] | None) -> None:
        """Run the heuristics that work on the global box, from the latest LP point."""
        self._heuristics_at = self._control.budget.nodes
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
        """Reduce the changes of nodes that have left the tree to those beyond the global box, and drop pruned ones."""
        global_box, kept = self._domain.box, []
        for node in nodes:
            if node.bound < self._control.incumbent.cutoff and node.change.apply(box := global_box.copy()):
                node.change = BoundChanges.between(global_box, box)
                kept.append(node)
        return kept

    def attach(self, nodes: list[Node], queue: OpenNodes | None = None) -> None:
        """Open detached nodes as children of the global box, in the tree's own queue unless another is given."""
        for node in nodes:
            node.number = int(self.open.state.next_number)
            self.open.state.next_number += 1
            (self.open if queue is None else queue).push(node)

    def _depth_first_nodes(self) -> float:
        """How many nodes of the next plunge go strictly depth first.

        Under a cutoff that lasts, any order visits the same nodes, and neighbours share a basis and cuts. A first
        solution is found deep in the tree, too, unless branching is spatial: such a subtree has no natural end.
        """
        budget, incumbent = self._control.budget, self._control.incumbent
        if incumbent.cutoff == math.inf:
            return _DEPTH_FIRST_UNTIL_FEASIBLE * (budget.nodes > _NODES_IN_VAIN and not self._formulation.nonconvex)
        share, most = _DEPTH_FIRST[self._formulation.nonconvex]
        return min(share * (budget.nodes - self._improved_at), most)

    def _sub_search(self, changes: BoundChanges, max_nodes: int) -> bool:
        """Search a part of the global box for a heuristic, and return whether it was exhausted.

        The subtree has a queue of its own, so its bounds do not count towards the global one.
        """
        (budget, _, incumbent, _), queue, box = self._control, self._empty_queue(), self._domain.box.copy()
        if not changes.apply(box):
            return True
        node = Node(1, incumbent.bound, BoundChanges.between(self._domain.box, box), holds_debug_solution=False)
        self.attach([node], queue)
        last_node, unresolved = budget.nodes + max_nodes, self.solver.unresolved
        # The nodes of both trees are numbered in one sequence, since cuts and conflicts name the node that owns them.
        queue.state.next_number = self.open.state.next_number
        while queue.bound() < incumbent.cutoff and (budget.nodes < last_node or queue.is_plunging()):
            self._advance(queue, last_node)
        self.solver.unresolved, self.open.state.next_number = unresolved, queue.state.next_number
        return queue.bound() >= incumbent.cutoff

    def _advance(self, queue: OpenNodes, last_node: float = math.inf) -> None:
        """Solve a queue's next node. If that is compiled, more follow, up to the node count ``last_node``."""
        (budget, debug, incumbent, _), bounder = self._control, self._bounder
        if not queue.select(self._domain.box, incumbent.cutoff):
            return
        budget.start_node()
        record, first_child = queue.arrays.nodes[queue.state.current], int(queue.state.nodes)
        debug.enter_subtree(bool(record.holds_debug_solution))
        needs_python = record.number == 0 or (bounder is not None and bounder.is_due())
        if needs_python or self._compiled is None or not self._compiled.solve(queue, last_node):
            node = queue.current()
            if self._formulation.nonconvex:
                self._lp.move_to(queue.path())
            branching = self.solver.solve(node, queue.box)
            queue.finish(node, branching if branching and self._survives_bounder(node, queue.box) else None)
        for k in range(first_child, queue.state.nodes) if debug.is_active() else ():
            queue.arrays.nodes[k].holds_debug_solution &= debug.satisfies(*queue.at(k).change)
        debug.enter_subtree(True)

    def _survives_bounder(self, node: Node, box: Box) -> bool:
        """Raise the node's bound with the ``NodeBounder``, if any, and return whether it is below the cutoff."""
        if self._bounder and node.number and self._bounder.is_due():
            node.bound, node.first_candidate = self._bounder.bound(box, node.bound, node.first_candidate)
            self._control.debug.check_bound(self._control.debug.lies_in(box), node.bound, "a surrogate relaxation")
        return node.bound < self._control.incumbent.cutoff
