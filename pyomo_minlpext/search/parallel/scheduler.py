"""The scheduler of a parallel tree search: which worker gets which open nodes, for how long, and what bound they hold.

It serves two kinds of workers. Threads keep their nodes between short tasks, and hand some back only when another needs
them. Processes get a batch with each task, and hand back all that is left of it.
"""

import math
from collections import deque
from itertools import count

from pyomo_minlpext.core.workers import worker_pool
from pyomo_minlpext.search.parallel.learnt import Learnt
from pyomo_minlpext.search.parallel.packed_nodes import NodeBatch
from pyomo_minlpext.search.parallel.tree_worker import Report, Task
from pyomo_minlpext.search.tree.nodes import Node, OpenNodes
from pyomo_minlpext.search.tree.separation import capped_gap

#: A task carries the cuts and conflicts of this many of the latest reports that had any.
_MESSAGES = 8
#: The work of a thread's task.
_SLICE = 10_000.0
#: The most nodes that a thread hands back or is given at a time.
_MAX_SPARE = 6
#: A thread hands back some of its best nodes if another's are worse by this share of the gap.
_IMBALANCE = 0.1
#: The task of a process gets this share of the time so far.
_TASK_SHARE = 0.25
#: The least seconds that a task gets.
_SHORTEST_TASK = 0.05
#: With fewer open nodes than this for each worker, tasks are shorter, so that none hoards the work.
_ENOUGH_NODES = 64
#: A task is assigned at least this many nodes, if there are enough.
_MIN_BATCH = 16
#: A task is assigned about this many times the nodes that recent tasks had time to start.
_BATCH_FACTOR = 1.25
#: The number of workers that are used from the start.
_FIRST_WORKERS = 8
#: The coordinator's seconds that one more worker costs over a search.
_WORKER_OVERHEAD = 0.01


class WorkersFailed(Exception):
    """The search has to go on without its workers."""


class Scheduler:
    """Deals out the ``waiting`` nodes. It does no I/O and reads no clock, so a simulation can use it too."""

    def __init__(self, waiting: OpenNodes) -> None:
        self._open = waiting
        #: By worker: the least bound of its nodes, and its last report. A process is known by its task's number.
        self._bounds: dict[int, float] = {}
        self._reports: dict[int, Report] = {}
        self._learnt = deque[tuple[int, Learnt]](maxlen=_MESSAGES)
        self._numbers = count()
        self._batch_size = float(_MIN_BATCH)
        self._worker_seconds = 0.0

    def bound(self, but_for: int | None = None) -> float:
        """The least bound of all the open and unresolved nodes, without those that one worker may hold."""
        held = (bound for worker, bound in self._bounds.items() if worker != but_for)
        return min(self._open.bound(), self._open.unresolved, *held)

    def is_exhausted(self, cutoff: float) -> bool:
        """Whether no node below the cutoff is left, waiting or with a worker."""
        return min([self._open.bound(), *self._bounds.values()]) >= cutoff

    def is_idle(self, thread: int, cutoff: float) -> bool:
        """Whether there is no node below the cutoff that a thread has or could be given."""
        return min(self._open.bound(), self._bounds[thread]) >= cutoff

    def task_with(self, nodes: list[Node], thread: int | None = None) -> Task:
        """A task with these nodes, for a thread or else for any process. They count towards the bound meanwhile."""
        number = next(self._numbers)
        worker = number if thread is None else thread
        self._bounds[worker] = min([self._bounds.get(worker, math.inf), *(node.bound for node in nodes)])
        return Task(number, NodeBatch(nodes), dict(self._learnt))

    def receive(self, worker: int, report: Report, is_last: bool = False) -> None:
        """Take over a worker's report. After its last one the worker is forgotten."""
        self._open.attach(report.nodes)
        self._open.unresolved = min(self._open.unresolved, report.unresolved)
        if report.learnt is not None:
            self._learnt.append((report.number, report.learnt))
        if is_last:
            del self._bounds[worker]
        else:
            self._bounds[worker] = report.bound
            self._reports[worker] = report

    def next_task(self, thread: int, cutoff: float) -> Task:
        """A thread's next task: to hand back nodes at once, or to search with any waiting nodes that beat its own."""
        own = self._bounds[thread]
        if self._is_asked_for_nodes(thread, cutoff):
            return self.task_with([], thread)._replace(work=0.0, spare=_MAX_SPARE)
        nodes: list[Node] = []
        while len(nodes) < _MAX_SPARE and self._open.bound() < min(own, cutoff):
            nodes.append(self._open.pop())
        return self.task_with(nodes, thread)._replace(work=_SLICE, spare=0)

    def _is_asked_for_nodes(self, thread: int, cutoff: float) -> bool:
        """Whether another thread has no nodes or only clearly worse ones, and none that wait would help it."""
        report = self._reports[thread]
        worst = min(max(self._bounds.values()), cutoff)
        if not report.can_spare or report.bound >= cutoff or self._open.bound() < worst:
            return False
        # Handing back a node ends the plunge, which only an idle thread is worth.
        is_worse = not report.is_plunging and worst - report.bound > _IMBALANCE * capped_gap(report.bound, cutoff)
        return worst >= cutoff or is_worse

    def tasks_wanted(self, workers: int) -> int:
        """How many tasks the processes should have at a time: one for each worker in use.

        While there are nodes to spare, one more task is queued, so that a worker that finishes need not wait.
        """
        used = self._workers_to_use(workers)
        return used + (0 < 2 * used < len(self._open))

    def task_seconds(self, elapsed: float, workers: int) -> float:
        """The time limit of the next task, after ``elapsed`` seconds of the solve. It is shorter if nodes are few."""
        supply = min(len(self._open) / (_ENOUGH_NODES * max(self._workers_to_use(workers), 1)), 1.0)
        return max(min(_TASK_SHARE * elapsed, worker_pool.MAX_TASK_SECONDS) * supply, _SHORTEST_TASK)

    def batches(self, tasks: int, late: bool = False) -> list[list[Node]]:
        """Take nodes from the queue, and return a batch for each of up to ``tasks`` tasks.

        The best nodes, or with ``late`` those of ``OpenNodes.pop_late``, are assigned round robin. One extra batch is
        formed and put back, so that the next task gets nodes that are as good.
        """
        draw = self._open.pop_late if late else self._open.pop
        drawn = [draw() for _ in range(min(int(self._batch_size) * (tasks + 1), len(self._open)))]
        for node in drawn[tasks :: tasks + 1][::-1]:
            self._open.push(node)
        return [drawn[k :: tasks + 1] for k in range(min(tasks, len(drawn)))]

    def record_task(self, assigned: int, untouched: int, seconds: float) -> None:
        """Adapt the batch size to a task that ran for ``seconds`` and left ``untouched`` of its ``assigned`` nodes.

        A batch should just outlast its task, which would otherwise go on to worse nodes than those in the queue.
        """
        self._worker_seconds += seconds
        if untouched:
            self._batch_size = max((self._batch_size + _BATCH_FACTOR * (assigned - untouched)) / 2, _MIN_BATCH)
        elif assigned > self._batch_size / 2:
            self._batch_size *= 2

    def _workers_to_use(self, workers: int) -> int:
        """The number n of workers that minimises work / n + overhead · n. Past work is the estimate of future work."""
        return min(workers, max(_FIRST_WORKERS, int(math.sqrt(self._worker_seconds / _WORKER_OVERHEAD))))
