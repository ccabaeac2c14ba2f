"""How many tasks are out, which open nodes each gets, and for how long."""

import math

from pyomo_minlpext.parallel import worker_pool
from pyomo_minlpext.search.nodes import Node, OpenNodes

#: A task gets this share of the time so far, but at least these seconds.
_TASK_SHARE, _SHORTEST_TASK = 0.25, 0.05
#: With fewer open nodes than this for each worker, tasks are shorter, so that none hoards the work.
_PLENTY = 64
#: A task is dealt at least this many nodes, if there are enough, and about this many for each that it gets to.
_MIN_BATCH, _MARGIN = 16, 1.25
#: The workers used from the start, and the coordinator's seconds that one more costs over a search.
_FIRST_WORKERS, _PRICE = 8, 0.01


class LoadBalancer:
    """Sends nothing and reads no clock, so that a simulation can use it too."""

    def __init__(self, nodes: OpenNodes) -> None:
        self._open, self._batch_size, self._worked = nodes, float(_MIN_BATCH), 0.0

    def tasks_wanted(self, workers: int) -> int:
        """While there are nodes to spare, one task waits, so that no worker does."""
        used = self._used(workers)
        return used + (0 < 2 * used < len(self._open))

    def seconds(self, elapsed: float, workers: int) -> float:
        plenty = min(len(self._open) / (_PLENTY * max(self._used(workers), 1)), 1.0)
        return max(min(_TASK_SHARE * elapsed, worker_pool.LONGEST_TASK) * plenty, _SHORTEST_TASK)

    def assign(self, tasks: int, late: bool = False) -> list[list[Node]]:
        """The best nodes or ``late`` ones, in turn. One more hand is put back, so that the next is as good."""
        draw = self._open.pop_late if late else self._open.pop
        drawn = [draw() for _ in range(min(int(self._batch_size) * (tasks + 1), len(self._open)))]
        for node in drawn[tasks :: tasks + 1][::-1]:
            self._open.push(node)
        return [drawn[k :: tasks + 1] for k in range(min(tasks, len(drawn)))]

    def learn(self, assigned: int, untouched: int, seconds: float) -> None:
        """A hand should just outlast its task, which would otherwise go on to worse nodes than those that wait."""
        self._worked += seconds
        if untouched:
            self._batch_size = max((self._batch_size + _MARGIN * (assigned - untouched)) / 2, _MIN_BATCH)
        elif assigned > self._batch_size / 2:
            self._batch_size *= 2

    def _used(self, workers: int) -> int:
        """The n for which work / n + price · n is least, where the work done so far stands for that to come."""
        return min(workers, max(_FIRST_WORKERS, int(math.sqrt(self._worked / _PRICE))))
