"""The contract between the scheduler and a worker that searches a part of the tree: a task, and its report."""

import math
from time import perf_counter
from typing import NamedTuple

from pyomo_minlpext.search.assembly.parts import Parts
from pyomo_minlpext.search.parallel.learnt import Learnt, LearntExchange
from pyomo_minlpext.search.parallel.packed_nodes import NodeBatch
from pyomo_minlpext.search.tree.tree import Tree

#: The least seconds between two exchanges of cuts and conflicts.
_LEARNT_SECONDS = 0.05


class Task(NamedTuple):
    """More open nodes for a worker, and how long it is to search."""

    number: int
    nodes: NodeBatch
    #: The latest cuts and conflicts of all workers, by the numbers of the tasks that found them.
    learnt: dict[int, Learnt]
    #: The search ends at the first of these limits, but not before its first node unless the work is zero.
    work: float = math.inf
    seconds: float = math.inf
    max_nodes: float = math.inf
    depth_first: bool = False
    #: How many open nodes the worker then hands back. Unless that is all, they are every second one of its best.
    spare: float = math.inf


class Report(NamedTuple):
    """The nodes that a worker hands back, and what else its task has changed."""

    number: int
    nodes: NodeBatch
    #: How many of those are nodes of the task, as they were sent.
    untouched: int = 0
    #: The least bound of the nodes that it keeps, and that of its leaves that could be neither pruned nor split.
    bound: float = math.inf
    unresolved: float = math.inf
    #: Whether it has searched and keeps several nodes, and whether it is in the middle of a plunge.
    can_spare: bool = False
    is_plunging: bool = False
    learnt: Learnt | None = None

    @classmethod
    def of_idle(cls, bound: float = math.inf) -> "Report":
        """The report of a worker that has had no task yet, and has nodes with this bound."""
        return cls(-1, NodeBatch(), bound=bound)


class TreeWorker:
    """Carries out tasks on a tree of its own. It must have the scheduler's cutoff, below which alone a task holds."""

    def __init__(self, tree: Tree, parts: Parts) -> None:
        self.tree = tree
        self._budget = parts.control.budget
        self._exchange = LearntExchange(parts)
        #: The tasks whose cuts and conflicts it has, whether it has just passed on its own, and when it next does.
        self._known: set[int] = set()
        self._is_exchanging = True
        self._next_exchange = 0.0

    def run(self, task: Task) -> Report:
        """Take over the task's nodes, and search until its budget is spent."""
        tree = self.tree
        if self._is_exchanging:
            self._exchange.give([learnt for number, learnt in task.learnt.items() if number not in self._known])
            self._known.update(task.learnt)
        numbers = tree.open.attach(task.nodes)
        if task.work > 0 and self._search(task):
            tree.open.clear()
        nodes = self._hand_back(task.spare)
        self._is_exchanging = perf_counter() > self._next_exchange
        if self._is_exchanging:
            self._next_exchange = perf_counter() + _LEARNT_SECONDS
            self._known.add(task.number)
        return Report(
            task.number,
            nodes,
            untouched=sum(node.number in numbers for node in nodes),
            bound=tree.open.bound(),
            unresolved=tree.open.unresolved,
            can_spare=task.work > 0 and len(tree.open) > 1,
            is_plunging=tree.open.is_plunging(),
            learnt=self._exchange.take() if self._is_exchanging else None,
        )

    def _search(self, task: Task) -> bool:
        """Search within the task's limits, and return whether the tree is exhausted."""
        budget = self._budget
        first_node = budget.nodes
        last_work = budget.work + task.work
        deadline = perf_counter() + task.seconds

        def is_spent() -> bool:
            nodes = budget.nodes - first_node
            return nodes > 0 and (budget.work > last_work or perf_counter() > deadline or nodes >= task.max_nodes)

        return self.tree.search(until=is_spent, depth_first=task.depth_first)

    def _hand_back(self, spare: float) -> NodeBatch:
        """Take so many nodes out of the tree. They go on counting towards its bound."""
        tree = self.tree
        if spare == math.inf:
            return NodeBatch(tree.detach(tree.open.pop_all()))
        drawn = [tree.open.pop() for _ in range(min(len(tree.open), 2 * int(spare)))]
        for node in drawn[::2]:
            tree.open.push(node)
        tree.bound_elsewhere = min([tree.bound_elsewhere, *(node.bound for node in drawn[1::2])])
        return NodeBatch(tree.detach(drawn[1::2]))
