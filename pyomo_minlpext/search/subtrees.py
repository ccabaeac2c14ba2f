"""The tree on several workers: open nodes go out with a budget, and what is left of their subtrees comes back."""

import math
from itertools import count
from time import perf_counter
from typing import NamedTuple

import numpy as np

from pyomo_minlpext.compiled import Flags, Floats, Ints
from pyomo_minlpext.heuristics.fixed_nlp import FixedNlp
from pyomo_minlpext.parallel import crew
from pyomo_minlpext.problem.tape import floats, ints, pointers
from pyomo_minlpext.relaxation.outer import OuterApproximation
from pyomo_minlpext.relaxation.replicas import Replica, Replicas
from pyomo_minlpext.relaxation.standalone import Workbench
from pyomo_minlpext.search.node_solver import DroppedBoundBinds
from pyomo_minlpext.search.nodes import Change, Node
from pyomo_minlpext.search.pseudocosts import Pseudocosts
from pyomo_minlpext.search.tree import Tree

#: A task gets this share of the time so far but at least these seconds, and at most this many nodes.
_TASK_SHARE, _SHORTEST_TASK, _TASK_NODES = 0.25, 0.05, 4000
#: With fewer open nodes than this for each worker, tasks are shorter, so that none hoards the work.
_PLENTY = 64
#: The nodes that a task starts from, if there are enough. Tasks that run out of work make it more.
SMALLEST_BUNDLE = 16
_LOCAL_LPS = 50


def tasks_wanted(waiting: int, workers: int) -> int:
    """While there are nodes to spare, one task waits, so that no worker does."""
    return workers + (0 < 2 * workers < waiting)


def task_seconds(elapsed: float, waiting: int, workers: int) -> float:
    return max(min(_TASK_SHARE * elapsed, crew.LONGEST_TASK) * min(waiting / (_PLENTY * workers), 1.0), _SHORTEST_TASK)


class _Bundle(NamedTuple):
    """Nodes without their ancestors, as flat arrays."""

    ptr: Ints
    change: Change
    depth: Ints
    bound: Floats
    watched: Flags

    @classmethod
    def of(cls, nodes: list[Node]) -> "_Bundle":
        change = Change(*map(np.concatenate, zip(Change.none(), *(node.change for node in nodes))))
        ptr, watched = pointers(len(node.change.lo) for node in nodes), np.array([node.watched for node in nodes])
        return cls(ptr, change, ints(node.depth for node in nodes), floats(node.bound for node in nodes), watched)

    def nodes(self) -> list[Node]:
        ptr, (variables, lo, hi) = self.ptr.tolist(), self.change
        changes = (Change(variables[a:b].copy(), lo[a:b].copy(), hi[a:b].copy()) for a, b in zip(ptr, ptr[1:]))
        labels = zip(self.depth.tolist(), self.bound.tolist(), changes, self.watched.tolist())
        return [Node(None, depth, bound, change, watched=watched) for depth, bound, change, watched in labels]


class _Task(NamedTuple):
    nodes: _Bundle
    costs: Pseudocosts
    seconds: float


class _Result(NamedTuple):
    """``learnt`` is what the task has added to the pseudocosts."""

    unfinished: _Bundle
    learnt: Pseudocosts
    unresolved: float
    must_restart: bool


def _explore(replica: Replica, task: _Task) -> _Result:
    outer, budget = replica.outer, replica.bench.budget
    if replica.kept is None:
        replica.kept = Tree.of(outer, FixedNlp(outer, replica.bench.local), replica.bench)
    tree: Tree = replica.kept
    deadline, last = perf_counter() + task.seconds, budget.nodes + _TASK_NODES // 2
    budget.allow(budget.remaining(), _TASK_NODES)
    tree.release()
    for own, given in zip(tree.solver.costs, task.costs):
        own[:] = given
    tree.adopt(task.nodes.nodes())
    try:
        # At least one plunge, so that every task makes progress.
        exhausted = tree.search(1) or tree.search(until=lambda: perf_counter() > deadline or budget.nodes >= last)
    except DroppedBoundBinds:
        return _Result(task.nodes, task.costs, math.inf, True)
    left = [] if exhausted else tree.release()
    learnt = Pseudocosts(*(own - given for own, given in zip(tree.solver.costs, task.costs)))
    return _Result(_Bundle.of(left), learnt, tree.solver.unresolved, False)


class SharedSearch:
    """Exhausts a tree. It searches here whenever no subtree is out, so it needs no worker to finish."""

    def __init__(self, tree: Tree, outer: OuterApproximation, bench: Workbench) -> None:
        self._tree, self._control, self._bench = tree, outer.control, bench
        self._replicas, self._tickets = Replicas(outer, bench), count()
        #: The nodes of each task that is out, best first. They count towards the bound until it is back.
        self._out: dict[int, list[Node]] = {}
        #: Until a worker has answered, the tasks are empty, and only make them unpack the problem.
        self._answered, self._bundle = False, float(SMALLEST_BUNDLE)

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

    def _send(self) -> None:
        """Deal out the best nodes in turn. One hand stays here, so that the next task gets as good a one."""
        tree, budget, size = self._tree, self._control.budget, self._bench.crew.size()
        idle = tasks_wanted(len(tree), size) - len(self._out)
        # Near the node limit the rest is done here, so that the limit holds exactly.
        idle = int(min(idle, (self._bench.settings.node_limit - budget.nodes) / _TASK_NODES - len(self._out)))
        if idle <= 0:
            return
        seconds = task_seconds(budget.elapsed(), len(tree), size)
        best = tree.release(self._bundle * (idle + 1)) if self._answered else []
        *hands, kept = (best[k :: idle + 1] for k in range(idle + 1))
        tree.adopt(kept)
        for nodes in filter(None, hands) if self._answered else hands:
            self._out[ticket := next(self._tickets)] = nodes
            self._replicas.submit(_explore, _Task(_Bundle.of(nodes), tree.solver.costs, seconds), ticket)

    def _take_back(self, sent: list[Node], result: _Result | None) -> None:
        tree, self._answered = self._tree, result is not None
        if result is None:
            return tree.adopt(sent)
        if result.must_restart:
            raise DroppedBoundBinds
        tree.adopt(result.unfinished.nodes())
        tree.solver.unresolved = min(tree.solver.unresolved, result.unresolved)
        for own, learnt in zip(tree.solver.costs, result.learnt):
            own += learnt
        if len(sent) >= self._bundle:  # enough nodes to fill a task's time, but no more
            self._bundle = max(self._bundle * (0.9 if len(result.unfinished.bound) else 2.0), SMALLEST_BUNDLE)
        return None
