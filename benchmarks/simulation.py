"""A recorded tree, replayed on many workers under the search's own rules for dealing out nodes."""

import heapq
from collections import defaultdict
from itertools import count
from typing import NamedTuple

import numpy as np

from pyomo_minlpext.core.propagation.bound_changes import BoundChanges
from pyomo_minlpext.core.workers.worker_pool import RAMP_UP_SECONDS
from pyomo_minlpext.search.parallel.scheduler import Scheduler
from pyomo_minlpext.search.tree.nodes import Node, OpenNodes

#: The network that the simulation assumes: seconds for each message, and bytes a second.
LATENCY, BANDWIDTH = 0.005, 1e8


class Recording(NamedTuple):
    """A solve on one thread. Nodes are numbered in the order of their visits, and the root's parent is None."""

    total: float
    seconds: list[float]
    children: dict[int | None, list[int]]

    @classmethod
    def of(cls, total, visits):
        """A visit is its time, the name of its node, and that of the parent."""
        starts, names, parents = zip(*visits)
        place, children = {name: k for k, name in enumerate(names)}, defaultdict(list)
        for k, parent in enumerate(parents):
            children[place.get(parent)].append(k)
        return cls(total, np.diff(starts, append=starts[-1]).tolist(), children)

    def work(self, nodes, budget):
        """Search below some nodes in the recorded order. Gives the time taken, and the unfinished nodes."""
        spent, nodes = 0.0, sorted(nodes)
        while nodes and spent < budget:
            node = heapq.heappop(nodes)
            spent += self.seconds[node]
            for child in self.children[node]:
                heapq.heappush(nodes, child)
        return spent, nodes


class Traffic(NamedTuple):
    """The coordinator's seconds for each task and for each node that travels, and the bytes of such a node."""

    per_task: float
    per_node: float
    node_bytes: float


def speed_up(workers, recording, traffic):
    """The tree is taken not to grow with more workers."""
    waiting, out, free, tickets = OpenNodes(0), [], [0.0] * workers, count()
    scheduler, (ramp_up, left) = Scheduler(waiting), recording.work(recording.children[None], RAMP_UP_SECONDS)
    now = recording.total - sum(recording.seconds) + ramp_up
    per_node = traffic.per_node + traffic.node_bytes / BANDWIDTH  # every node passes the coordinator's link
    while True:
        for number in left:
            waiting.push(Node(BoundChanges.none(), 0, number))  # the earlier visit stands for the better bound
        idle, budget = max(scheduler.tasks_wanted(workers) - len(out), 0), scheduler.task_seconds(now, workers)
        for batch in scheduler.batches(idle):
            now += traffic.per_task + per_node * len(batch)
            spent, left = recording.work(assigned := {int(node.bound) for node in batch}, budget)
            end = max(now + LATENCY, heapq.heappop(free)) + spent
            heapq.heappush(free, end)
            heapq.heappush(out, (end + LATENCY, next(tickets), assigned, spent, left))
        if not out:
            return recording.total / now
        done, _, assigned, spent, left = heapq.heappop(out)
        now = max(now, done) + per_node * len(left)
        scheduler.record_task(len(assigned), len(assigned.intersection(left)), spent)
