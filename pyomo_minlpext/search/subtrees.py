"""The tree on several workers: open nodes go out with a budget, and what is left of their subtrees comes back."""

import math
from itertools import count
from operator import attrgetter
from time import perf_counter
from typing import NamedTuple

from pyomo_minlpext.heuristics.fixed_nlp import FixedNlp
from pyomo_minlpext.parallel import crew
from pyomo_minlpext.relaxation.outer import OuterApproximation
from pyomo_minlpext.relaxation.replicas import Replica, Replicas
from pyomo_minlpext.relaxation.standalone import Workbench
from pyomo_minlpext.search.bundles import Bundle
from pyomo_minlpext.search.dealing import Dealer
from pyomo_minlpext.search.node_solver import DroppedBoundBinds
from pyomo_minlpext.search.nodes import Node
from pyomo_minlpext.search.pseudocosts import Pseudocosts
from pyomo_minlpext.search.tree import Tree

#: Under a node limit a task may take this many nodes. It starts no plunge after half of them.
_TASK_NODES = 4000
_LOCAL_LPS = 50


class _Task(NamedTuple):
    ticket: int
    nodes: Bundle
    costs: Pseudocosts
    seconds: float
    most_nodes: float
    depth_first: bool


class _Result(NamedTuple):
    """``untouched`` counts the unfinished nodes that were dealt, and ``learnt`` adds to the pseudocosts."""

    unfinished: Bundle
    untouched: int
    learnt: Pseudocosts
    unresolved: float
    must_restart: bool
    seconds: float


def _explore(replica: Replica, task: _Task) -> _Result:
    outer, budget = replica.outer, replica.bench.budget
    if replica.kept is None:
        replica.kept = Tree.of(outer, FixedNlp(outer, replica.bench.local), replica.bench, 1 + task.ticket)
    tree: Tree = replica.kept
    started, first = perf_counter(), budget.nodes

    def is_spent() -> bool:
        """Never before the first node, so that every task makes progress."""
        nodes = budget.nodes - first
        return nodes > 0 and (perf_counter() > started + task.seconds or 2 * nodes >= task.most_nodes)

    budget.allow(budget.remaining(), task.most_nodes)
    tree.open.pop_all()
    for own, given in zip(tree.solver.costs, task.costs):
        own[:] = given
    tree.adopt(dealt := task.nodes.nodes())
    try:
        exhausted = tree.search(until=is_spent, depth_first=task.depth_first)
    except DroppedBoundBinds:
        return _Result(task.nodes, 0, task.costs, math.inf, True, 0.0)
    left = [] if exhausted else tree.detach(tree.open.pop_all())
    learnt = Pseudocosts(*(own - given for own, given in zip(tree.solver.costs, task.costs)))
    untouched = len(set(map(id, dealt)) & set(map(id, left)))
    return _Result(Bundle.of(left), untouched, learnt, tree.solver.unresolved, False, perf_counter() - started)


class SharedSearch:
    """Exhausts a tree. It searches here whenever no subtree is out, so it needs no worker to finish."""

    def __init__(self, tree: Tree, outer: OuterApproximation, bench: Workbench) -> None:
        self._tree, self._control, self._bench = tree, outer.control, bench
        self._replicas, self._dealer, self._tickets = Replicas(outer, bench), Dealer(tree.open), count()
        #: The nodes of each task that is out, best first. They count towards the bound until it is back.
        self._out: dict[int, list[Node]] = {}
        #: The first task for each worker is empty, so that no node waits while it starts and unpacks the problem.
        self._greeted = 0

    def run(self) -> None:
        tree, budget, incumbent = self._tree, self._control.budget, self._control.incumbent
        begin = budget.elapsed() + crew.RAMP_UP
        if tree.search(until=lambda: self._bench.crew.is_wanted() and budget.elapsed() > begin):
            return
        self._control.observer.note(f"Subtrees go to {self._bench.crew.size()} workers")
        while self._bench.crew.is_wanted() or self._out:
            self._send()
            lowest = min((nodes[0].bound for nodes in self._out.values() if nodes), default=None)
            if lowest is not None:
                incumbent.prove(min(lowest, tree.bound()) if tree.follow_cutoff() else math.inf)
                self._control.report("node")
            if incumbent.is_closed() or (lowest is None and tree.search(_LOCAL_LPS)):
                return
            for ticket, result in self._replicas.collect(patient=lowest is not None):
                self._take_back(self._out.pop(ticket), result)
        self._control.observer.note(f"The workers are given up ({budget.last_error}); the search goes on here")
        tree.search()

    def _wanted(self) -> int:
        """How many tasks should be out. Near the node limit the rest is done here, so that the limit holds exactly."""
        affordable = (self._bench.settings.node_limit - self._control.budget.nodes) / _TASK_NODES
        return int(min(self._dealer.tasks_wanted(self._bench.crew.size()), affordable))

    def _seconds(self) -> float:
        return self._dealer.seconds(self._control.budget.elapsed(), self._bench.crew.size())

    def _send(self) -> None:
        """The empty tasks go last, since a cluster brings in new workers when the others are taken."""
        tree, wanted = self._tree, self._wanted()
        if (ready := min(wanted, self._greeted) - len(self._out)) > 0:
            seconds, crowded = self._seconds(), tree.is_crowded()
            for nodes in filter(None, map(tree.detach, self._dealer.deal(ready, crowded))):
                self._submit(nodes, seconds, depth_first=crowded)
        while max(self._greeted, len(self._out)) < wanted:
            self._greeted += 1
            self._submit([], 0.0, depth_first=False)

    def _submit(self, nodes: list[Node], seconds: float, depth_first: bool) -> None:
        most_nodes = _TASK_NODES if self._bench.settings.node_limit < math.inf else math.inf
        self._out[ticket := next(self._tickets)] = sorted(nodes, key=attrgetter("bound"))
        task = _Task(ticket, Bundle.of(nodes), self._tree.solver.costs, seconds, most_nodes, depth_first)
        self._replicas.submit(_explore, task, ticket)

    def _take_back(self, sent: list[Node], result: _Result | None) -> None:
        tree = self._tree
        if result is None:
            self._greeted = 0
            return tree.adopt(sent)
        if result.must_restart:
            raise DroppedBoundBinds
        tree.solver.unresolved = min(tree.solver.unresolved, result.unresolved)
        for own, learnt in zip(tree.solver.costs, result.learnt):
            own += learnt
        unfinished = result.unfinished.nodes()
        self._dealer.learn(len(sent), result.untouched, result.seconds)
        if unfinished and tree.is_crowded() and len(self._out) < self._wanted():
            # Subtrees that go on depth first until they end add nothing to the open nodes.
            return self._submit(unfinished, self._seconds(), depth_first=True)
        return tree.adopt(unfinished)
