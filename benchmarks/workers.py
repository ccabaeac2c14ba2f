"""The speed-up from two workers, measured; and from many, simulated. Needs the extra 'dask'.

python benchmarks/workers.py FOLDER [--set NAME] [--time-limit 120]
"""

import argparse
import heapq
import math
from collections import defaultdict
from itertools import count
from time import perf_counter, process_time
from unittest.mock import patch

import pyomo.environ as pyo
from distributed import Client, LocalCluster
from instances import add_arguments, files_of, shifted_mean

from pyomo_minlpext import read_model
from pyomo_minlpext.parallel.crew import LONGEST_TASK, RAMP_UP
from pyomo_minlpext.search.node_solver import NodeSolver
from pyomo_minlpext.search.subtrees import SHORTEST_TASK, TASK_SHARE

WORKERS = (2, 8, 64, 512)
#: The network that the simulation assumes: seconds for each message, and bytes a second.
LATENCY, BANDWIDTH = 0.005, 1e8


def solve(path, limit, **options):
    model, start, used = read_model(path), perf_counter(), process_time()
    info = pyo.SolverFactory("minlpext").solve(model, time_limit=limit, **options).extra_info
    assert info.status == "optimal", f"{path.name} needs a higher limit"
    return perf_counter() - start, process_time() - used, info


def recorded(path, limit):
    """A solve on one thread: its time, and for each node its own time and its children with their bounds."""
    order, real = [], NodeSolver.solve

    def timed(solver, node, box):
        order.append((perf_counter(), node.number, node.parent.number if node.parent else None, node.bound))
        return real(solver, node, box)

    with patch.object(NodeSolver, "solve", timed):
        total = solve(path, limit)[0]
    seconds, children = {}, defaultdict(list)
    for (start, number, parent, bound), (end, *_) in zip(order, [*order[1:], order[-1]]):
        seconds[number] = end - start
        children[parent].append((bound, number))
    return total, seconds, children


def work(nodes, budget, seconds, children):
    """Best first, until the budget is spent. Gives the time taken, and leaves the rest in ``nodes``."""
    spent = 0.0
    while nodes and spent < budget:
        _, number = heapq.heappop(nodes)
        spent += seconds[number]
        for child in children[number]:
            heapq.heappush(nodes, child)
    return spent


def simulate(workers, total, seconds, children, coordination, message):
    """Replay the recorded tree under the coordinator's rules. The tree is taken not to grow with more workers."""
    waiting, out, tickets = list(children[None]), [], count()
    now = total - sum(seconds.values()) + work(waiting, RAMP_UP, seconds, children)
    while waiting or out:
        while waiting and len(out) < workers:
            idle = workers - len(out)
            nodes = [heapq.heappop(waiting) for _ in range(min(math.ceil(len(waiting) / idle), 200))]
            budget = min(max(TASK_SHARE * now, SHORTEST_TASK), LONGEST_TASK) / (4 if len(waiting) < idle else 1)
            now += coordination
            done = now + 2 * LATENCY + message / BANDWIDTH + work(nodes, budget, seconds, children)
            heapq.heappush(out, (done, next(tickets), nodes))
        done, _, nodes = heapq.heappop(out)
        now = max(now, done)
        for node in nodes:
            heapq.heappush(waiting, node)
    return total / now


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    add_arguments(parser, limit=120)
    arguments, rows = parser.parse_args(), []
    limit, files = arguments.time_limit, files_of(arguments)
    local = {"n_workers": 2, "threads_per_worker": 1, "host": "127.0.0.1", "dashboard_address": None}
    pyo.SolverFactory("minlpext").solve(read_model(next(iter(files.values()))), time_limit=1)
    print(
        "| Instance | One (s) | Processes | Dask | Task (s) | kB |", *(f"{n} |" for n in WORKERS), "Coordination (ms) |"
    )
    for name, path in files.items():
        total, seconds, children = recorded(path, limit)
        two, used, info = solve(path, limit, threads=2)
        with LocalCluster(**local) as cluster, Client(cluster) as client:
            solve_briefly = pyo.SolverFactory("minlpext", time_limit=6, executor=client).solve
            solve_briefly(read_model(path))  # a standing cluster has the package loaded
            dask = solve(path, limit, executor=client)[0]
        tasks = info.events["tasks"]
        task, message = info.events["task milliseconds"] / 1e3, info.events["task bytes"] + info.events["answer bytes"]
        coordination = max(used - (total - sum(seconds.values())) - RAMP_UP, 0.0) / tasks
        simulated = [simulate(n, total, seconds, children, coordination, message / tasks) for n in WORKERS]
        rows.append(
            [total, total / two, total / dask, task / tasks, message / tasks / 1e3, *simulated, 1e3 * coordination]
        )
        print(f"| {name} |", " | ".join(f"{value:.3g}" for value in rows[-1]), "|", flush=True)
    print("| geometric mean |", " | ".join(f"{shifted_mean(column, 0):.3g}" for column in zip(*rows)), "|")
