"""Load balancing for the parallel tree search: how many tasks run, which open nodes each gets, and for how long."""

import math

from pyomo_minlpext.core.workers import worker_pool
from pyomo_minlpext.search.tree.nodes import Node, OpenNodes

#: A task gets this share of the time so far.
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


class LoadBalancer:
    """Decides which open nodes go to which task. It does no I/O and reads no clock, so a simulation can use it too."""

    def __init__(self, nodes: OpenNodes) -> None:
        self._open = nodes
        self._batch_size = float(_MIN_BATCH)
        self._worker_seconds = 0.0

    def tasks_wanted(self, workers: int) -> int:
        """How many tasks should be submitted at a time: one for each worker in use.

        While there are nodes to spare, one more task is queued, so that a worker that finishes need not wait.
        """
        used = self._workers_to_use(workers)
        return used + (0 < 2 * used < len(self._open))

    def task_seconds(self, elapsed: float, workers: int) -> float:
        """The time limit of the next task, after ``elapsed`` seconds of the solve. It is shorter if nodes are few."""
        supply = min(len(self._open) / (_ENOUGH_NODES * max(self._workers_to_use(workers), 1)), 1.0)
        return max(min(_TASK_SHARE * elapsed, worker_pool.MAX_TASK_SECONDS) * supply, _SHORTEST_TASK)

    def assign(self, tasks: int, late: bool = False) -> list[list[Node]]:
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
