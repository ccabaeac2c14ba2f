"""The speed-up from two workers, measured; and from many, simulated. Needs the extra 'dask'.

python benchmarks/workers.py FOLDER [--set NAME] [--time-limit 120]
"""

import argparse
import heapq
from collections import Counter, defaultdict
from contextlib import ExitStack
from itertools import count
from time import perf_counter, thread_time
from typing import NamedTuple
from unittest.mock import patch

import dask
import numpy as np
import pyomo.environ as pyo
from distributed import Client, LocalCluster
from instances import add_arguments, files_of, shifted_mean

from pyomo_minlpext import read_model
from pyomo_minlpext.compiled import load_kernels
from pyomo_minlpext.parallel.crew import RAMP_UP
from pyomo_minlpext.search.node_solver import NodeSolver
from pyomo_minlpext.search.subtrees import SMALLEST_BUNDLE, SharedSearch, task_seconds, tasks_wanted
from pyomo_minlpext.search.tree import Tree

WORKERS = (2, 8, 64, 512)
#: The network that the simulation assumes: seconds for each message, and bytes a second.
LATENCY, BANDWIDTH = 0.005, 1e8
#: Dask's own profiler and monitors, which would share the workers' cores.
QUIET = {
    "distributed.worker.profile.enabled": False,
    "distributed.admin.tick.interval": "1s",
    "distributed.admin.system-monitor.interval": "10s",
}


class Recording(NamedTuple):
    """A solve on one thread. Nodes are numbered in the order of their visits, and the root's parent is None."""

    total: float
    seconds: list[float]
    children: dict[int | None, list[int]]


class Traffic(NamedTuple):
    """Means from a solve on two processes. ``per_task`` and ``per_node`` are seconds of the coordinator's."""

    task_seconds: float
    task_bytes: float
    node_bytes: float
    per_task: float
    per_node: float


def solve(path, limit, **options):
    model, start = read_model(path), perf_counter()
    info = pyo.SolverFactory("minlpext").solve(model, time_limit=limit, **options).extra_info
    assert info.status == "optimal", f"{path.name} needs a higher limit"
    return perf_counter() - start, info.events


def alone(path, limit):
    visits, real = [], NodeSolver.solve

    def timed(solver, node, box):
        visits.append((perf_counter(), node.number, node.parent.number if node.parent else None))
        return real(solver, node, box)

    with patch.object(NodeSolver, "solve", timed):
        total = solve(path, limit)[0]
    starts, numbers, parents = zip(*visits)
    place, children = {number: k for k, number in enumerate(numbers)}, defaultdict(list)
    for k, parent in enumerate(parents):
        children[place.get(parent)].append(k)
    return Recording(total, np.diff(starts, append=starts[-1]).tolist(), children)


def on_two_processes(path, limit):
    spent, travelled = Counter(), []

    def timed(owner, name):
        def call(*arguments, **named):
            start, result = thread_time(), real(*arguments, **named)
            spent[name] += thread_time() - start
            return result

        real = getattr(owner, name)
        return patch.object(owner, name, call)

    def counted(search, sent, result, real=SharedSearch._take_back):
        travelled.append(len(sent) + len(result.unfinished.bound))
        return real(search, sent, result)

    with ExitStack() as stack:
        stack.enter_context(patch.object(SharedSearch, "_take_back", counted))
        for method in [(SharedSearch, "_take_back"), (Tree, "release"), (Tree, "search"), (SharedSearch, "run")]:
            stack.enter_context(timed(*method))
        seconds, events = solve(path, limit, threads=2)
    tasks, nodes, size = events["tasks"], sum(travelled), events["task bytes"] + events["answer bytes"]
    on_nodes = spent["_take_back"] + spent["release"]
    costs = (spent["run"] - spent["search"] - on_nodes) / tasks, on_nodes / nodes
    return seconds, Traffic(events["task milliseconds"] / 1e3 / tasks, size / tasks, size / nodes, *costs)


def on_dask(path, limit):
    local = {"n_workers": 2, "threads_per_worker": 1, "host": "127.0.0.1", "dashboard_address": None}
    with dask.config.set(QUIET), LocalCluster(**local) as cluster, Client(cluster) as client:
        client.run(load_kernels)
        # The workers of a standing cluster have solved something before.
        pyo.SolverFactory("minlpext").solve(read_model(path), time_limit=2, executor=client)
        return solve(path, limit, executor=client)[0]


def work(nodes, budget, recording):
    """In the recorded order, until the budget is spent. Gives the time taken, and leaves the rest in ``nodes``."""
    spent = 0.0
    while nodes and spent < budget:
        node = heapq.heappop(nodes)
        spent += recording.seconds[node]
        for child in recording.children[node]:
            heapq.heappush(nodes, child)
    return spent


def simulate(workers, recording, traffic):
    """Replay the recorded tree under the coordinator's rules. The tree is taken not to grow with more workers."""
    waiting, out, free, tickets = list(recording.children[None]), [], [0.0] * workers, count()
    now = recording.total - sum(recording.seconds) + work(waiting, RAMP_UP, recording)
    per_node = traffic.per_node + traffic.node_bytes / BANDWIDTH  # every node passes the coordinator's link
    while waiting or out:
        idle = max(tasks_wanted(len(waiting), workers) - len(out), 0)
        budget = task_seconds(now, len(waiting), workers)
        best = [heapq.heappop(waiting) for _ in range(min(SMALLEST_BUNDLE * (idle + 1), len(waiting)))]
        *hands, kept = (best[k :: idle + 1] for k in range(idle + 1))
        for nodes in filter(None, hands):
            now += traffic.per_task + per_node * len(nodes)
            end = max(now + LATENCY, heapq.heappop(free)) + work(nodes, budget, recording)
            heapq.heappush(free, end)
            heapq.heappush(out, (end + LATENCY, next(tickets), nodes))
        done, _, nodes = heapq.heappop(out)
        now = max(now, done) + per_node * len(nodes)
        for node in kept + nodes:
            heapq.heappush(waiting, node)
    return recording.total / now


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    add_arguments(parser, limit=120)
    arguments, rows = parser.parse_args(), []
    limit, files = arguments.time_limit, files_of(arguments)
    load_kernels()
    headings = " | ".join(f"{n}, simulated" for n in WORKERS)
    print(f"| Instance | One (s) | Processes | Dask | {headings} | Task (s) | kB | ms a task | ms a node |")
    for name, path in files.items():
        recording, (two, traffic), far = alone(path, limit), on_two_processes(path, limit), on_dask(path, limit)
        one, simulated = recording.total, [simulate(n, recording, traffic) for n in WORKERS]
        costs = traffic.task_seconds, traffic.task_bytes / 1e3, 1e3 * traffic.per_task, 1e3 * traffic.per_node
        rows.append([one, one / two, one / far, *simulated, *costs])
        print(f"| {name} |", " | ".join(f"{value:.3g}" for value in rows[-1]), "|", flush=True)
    print("| geometric mean |", " | ".join(f"{shifted_mean(column, 0):.3g}" for column in zip(*rows)), "|")


if __name__ == "__main__":
    main()
