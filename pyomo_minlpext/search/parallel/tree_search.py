"""The tree search on several workers.

The coordinator sends out batches of open nodes, each with a budget. A worker searches below its nodes until that is
spent, and sends back what is left of their subtrees.
"""

import math
from collections import deque
from itertools import count
from operator import attrgetter
from time import perf_counter
from typing import NamedTuple

from pyomo_minlpext.core.workers import worker_pool
from pyomo_minlpext.engines.subsolvers import Subsolvers
from pyomo_minlpext.search.assembly.build import build_fixed_nlp, build_tree
from pyomo_minlpext.search.assembly.parts import Parts
from pyomo_minlpext.search.branching.pseudocosts import Pseudocosts
from pyomo_minlpext.search.parallel.learnt import Learnt, LearntExchange
from pyomo_minlpext.search.parallel.load_balancer import LoadBalancer
from pyomo_minlpext.search.parallel.packed_nodes import PackedNodes
from pyomo_minlpext.search.parallel.replicas import Replica, Replicas
from pyomo_minlpext.search.tree.nodes import Node
from pyomo_minlpext.search.tree.requests import DroppedBoundBinds
from pyomo_minlpext.search.tree.tree import Tree

#: Under a node limit a task may take this many nodes. It starts no plunge after half of them.
_TASK_NODES = 4000
#: While no node is out, the coordinator searches for this many LPs between two looks at the workers.
_LOCAL_LPS = 50
#: A task carries the cuts and conflicts that this many of the latest tasks have learnt.
_MESSAGES = 4


class _Task(NamedTuple):
    """A batch of open nodes for a worker, with the current pseudocosts and the limits of its search."""

    nodes: PackedNodes
    pseudocosts: Pseudocosts
    seconds: float
    max_nodes: float
    depth_first: bool
    #: For the worker's heuristics, if this is its first task. It differs between workers.
    seed: int
    #: The latest cuts and conflicts of all workers, by the numbers of their tasks.
    learnt: dict[int, Learnt]
    number: int


class _Result(NamedTuple):
    """What a worker sends back: the nodes that are still open, and what its search has learnt."""

    unfinished: PackedNodes
    #: How many of the unfinished nodes are those of the task, as they were sent.
    untouched: int
    #: What the task adds to the pseudocosts.
    observed: Pseudocosts
    #: The worker's ``OpenNodes.unresolved``, and whether its search raised ``DroppedBoundBinds``.
    unresolved: float
    must_restart: bool
    learnt: Learnt | None = None


def _search_on_worker(replica: Replica, task: _Task) -> _Result:
    """Search below the task's nodes until its budget is spent."""
    parts = replica.parts
    subsolvers = replica.subsolvers
    budget = replica.subsolvers.budget
    if replica.cached is None:
        tree = build_tree(parts, build_fixed_nlp(parts, subsolvers), subsolvers, -math.inf, seed=task.seed)
        replica.cached = tree, LearntExchange(parts), set[int]()
    tree, exchange, known = replica.cached
    exchange.give([learnt for number, learnt in task.learnt.items() if number not in known])
    known.update(task.learnt, [task.number])
    started = perf_counter()
    first_node = budget.nodes

    def is_spent() -> bool:
        """Whether the task's budget is spent. It never is before the first node, so every task makes progress."""
        nodes = budget.nodes - first_node
        return nodes > 0 and (perf_counter() > started + task.seconds or 2 * nodes >= task.max_nodes)

    budget.reset_limits(budget.remaining(), task.max_nodes)
    tree.open.clear()
    for local, given in zip(tree.solver.pseudocosts, task.pseudocosts):
        local[:] = given
    tree.attach(assigned := task.nodes.nodes())
    try:
        exhausted = tree.search(until=is_spent, depth_first=task.depth_first)
    except DroppedBoundBinds:
        return _Result(task.nodes, 0, task.pseudocosts, math.inf, True)
    unfinished = [] if exhausted else tree.detach(tree.open.pop_all())
    observed = Pseudocosts(*(local - given for local, given in zip(tree.solver.pseudocosts, task.pseudocosts)))
    untouched = len({node.number for node in assigned} & {node.number for node in unfinished})
    return _Result(PackedNodes.of(unfinished), untouched, observed, tree.open.unresolved, False, exchange.take())


class ParallelTreeSearch:
    """The coordinator of the search. It searches by itself whenever no worker has a node, so it needs no workers."""

    def __init__(self, tree: Tree, parts: Parts, subsolvers: Subsolvers) -> None:
        self._tree = tree
        self._control = parts.control
        self._settings = subsolvers.settings
        self._workers = subsolvers.workers
        self._replicas = Replicas(parts, subsolvers)
        self._balancer = LoadBalancer(tree.open)
        self._task_numbers = count()
        #: The nodes of each running task, best first. They count towards the bound until it is back.
        self._running: dict[int, list[Node]] = {}
        self._learnt = deque[tuple[int, Learnt]](maxlen=_MESSAGES)
        #: Each worker's first task is empty, so that no node waits while it starts and builds its replica.
        self._started_workers = 0
        self._end_of_ramp_up = parts.control.budget.elapsed() + worker_pool.RAMP_UP_SECONDS

    def are_workers_due(self) -> bool:
        """Whether there are workers, and the search has lasted long enough to start them."""
        return self._workers.is_enabled() and self._control.budget.elapsed() > self._end_of_ramp_up

    def run(self) -> None:
        """Search until the tree is exhausted. The workers come in only if that takes longer than their ramp-up."""
        tree = self._tree
        workers = self._workers
        budget = self._control.budget
        incumbent = self._control.incumbent
        observer = self._control.observer
        if tree.search(until=self.are_workers_due):
            return
        observer.note(f"Subtrees go to {workers.size()} workers")
        while workers.is_enabled() or self._running:
            self._send_tasks()
            lowest = min((nodes[0].bound for nodes in self._running.values() if nodes), default=None)
            if lowest is not None:
                incumbent.update_bound(min(lowest, tree.bound()) if tree.apply_cutoff() else math.inf)
                self._control.report("node")
            if incumbent.is_gap_closed() or (lowest is None and tree.search(_LOCAL_LPS)):
                return
            for number, result, seconds in self._replicas.collect(wait=lowest is not None):
                if result is not None and result.learnt is not None:
                    self._learnt.append((number, result.learnt))
                self._receive(self._running.pop(number), result, seconds)
        observer.note(f"The workers are given up ({budget.last_error}); the search goes on here")
        tree.search()

    def _tasks_wanted(self) -> int:
        """How many tasks should run. Near the node limit the coordinator does the rest, so the limit holds exactly."""
        affordable = (self._settings.node_limit - self._control.budget.nodes) / _TASK_NODES
        return int(min(self._balancer.tasks_wanted(self._workers.size()), affordable))

    def _task_seconds(self) -> float:
        return self._balancer.task_seconds(self._control.budget.elapsed(), self._workers.size())

    def _send_tasks(self) -> None:
        """Send nodes to the workers that have started, and then empty tasks, for which a cluster brings in new ones."""
        tree = self._tree
        wanted = self._tasks_wanted()
        if (ready := min(wanted, self._started_workers) - len(self._running)) > 0:
            seconds = self._task_seconds()
            depth_first = tree.exceeds_memory_limit()
            for nodes in filter(None, map(tree.detach, self._balancer.assign(ready, depth_first))):
                self._submit(nodes, seconds, depth_first)
        while max(self._started_workers, len(self._running)) < wanted:
            self._started_workers += 1
            self._submit([], 0.0, depth_first=False)

    def _submit(self, nodes: list[Node], seconds: float, depth_first: bool) -> None:
        max_nodes = _TASK_NODES if self._settings.node_limit < math.inf else math.inf
        self._running[number := next(self._task_numbers)] = sorted(nodes, key=attrgetter("bound"))
        pseudocosts = self._tree.solver.pseudocosts
        seed = self._settings.seed + 1 + number
        task = _Task(
            PackedNodes.of(nodes), pseudocosts, seconds, max_nodes, depth_first, seed, dict(self._learnt), number
        )
        self._replicas.submit(_search_on_worker, task, number)

    def _receive(self, sent: list[Node], result: _Result | None, seconds: float) -> None:
        """Put a task's unfinished nodes back into the tree: all that were sent, if it was lost."""
        tree = self._tree
        if result is None:
            self._started_workers = 0
            return tree.attach(sent)
        if result.must_restart:
            raise DroppedBoundBinds
        tree.open.unresolved = min(tree.open.unresolved, result.unresolved)
        for total, observed in zip(tree.solver.pseudocosts, result.observed):
            total += observed
        unfinished = result.unfinished.nodes()
        self._balancer.record_task(len(sent), result.untouched, seconds)
        if unfinished and tree.exceeds_memory_limit() and len(self._running) < self._tasks_wanted():
            # Subtrees that go on depth first until they end add nothing to the open nodes.
            return self._submit(unfinished, self._task_seconds(), depth_first=True)
        return tree.attach(unfinished)
