"""The speed-up from two workers, measured; and from many, simulated. Needs the extra 'dask'.

python benchmarks/workers.py FOLDER [--set workers] [--seeds 3] [--time-limit 300]
"""

import argparse
from collections import Counter
from contextlib import ExitStack
from time import perf_counter, thread_time
from unittest.mock import patch

import dask
import pyomo.environ as pyo
from distributed import Client, LocalCluster
from instances import add_arguments, files_of, shifted_mean
from simulation import Recording, Traffic, speed_up
from threads import solve

from pyomo_minlpext import read_model
from pyomo_minlpext.core.compiled import load_kernels
from pyomo_minlpext.search.parallel.packed_nodes import NodeBatch
from pyomo_minlpext.search.parallel.processes import Processes
from pyomo_minlpext.search.parallel.scheduler import Scheduler
from pyomo_minlpext.search.tree.node_store import NO_NODE
from pyomo_minlpext.search.tree.nodes import OpenNodes
from pyomo_minlpext.search.tree.tree import Tree

WORKERS = (2, 8, 64, 512)
#: Dask's profiler and clock otherwise wake every process up to 150 times a second.
QUIET = {
    "distributed.worker.profile.enabled": False,
    "distributed.admin.tick.interval": "1s",
    "distributed.admin.system-monitor.interval": "10s",
}


def alone(path, **options):
    """The tree is recorded one node at a time, which is slower, so its times are scaled to those of a usual solve."""
    visits, select, advance = [], OpenNodes.select, Tree._advance

    def recorded(queue, *arguments):
        if is_found := select(queue, *arguments):
            node = queue.arrays.nodes[queue.state.current]
            parent = None if node.parent == NO_NODE else int(queue.arrays.nodes[node.parent].number)
            visits.append((perf_counter(), int(node.number), parent))
        return is_found

    with patch.object(OpenNodes, "select", recorded), patch.object(Tree, "_advance", lambda t, q, *_: advance(t, q, 0)):
        recorded_seconds = solve(path, **options)[0]
    seconds = solve(path, **options)[0]
    return Recording.of(seconds, [(at * seconds / recorded_seconds, *names) for at, *names in visits])


def on_two_processes(path, **options):
    """Only calls within the coordinator's ``take_turn`` are timed, since the tree is also searched before that."""
    spent, travelled, calls = Counter(), [], []

    def timed(owner, name):
        def call(*arguments, **named):
            calls.append(name)
            start = thread_time()
            try:
                return real(*arguments, **named)
            finally:
                spent[name] += (thread_time() - start) * (calls[0] == "take_turn")
                calls.pop()

        real = getattr(owner, name)
        return patch.object(owner, name, call)

    def counted(search, task, result, seconds, real=Processes._receive):
        travelled.append(len(task.nodes) + len(result.report.nodes))
        return real(search, task, result, seconds)

    for_nodes = [(Processes, "_receive"), (Scheduler, "batches"), (Tree, "detach"), (NodeBatch, "__reduce__")]
    with ExitStack() as stack:
        stack.enter_context(patch.object(Processes, "_receive", counted))
        stack.enter_context(patch("pyomo_minlpext.search.parallel.tree_search.MAX_THREADS", 1))
        for method in [*for_nodes, (Tree, "search"), (Processes, "take_turn")]:
            stack.enter_context(timed(*method))
        seconds, info = solve(path, threads=2, **options)
    size, on_nodes = info.events["task bytes"] + info.events["answer bytes"], sum(spent[name] for _, name in for_nodes)
    per_task = (spent["take_turn"] - spent["search"] - on_nodes) / info.events["tasks"]
    return seconds, info, Traffic(per_task, on_nodes / sum(travelled), size / sum(travelled))


def on_dask(path, config, workers=2, **options):
    """The cluster lives only for this solve, so that it slows no other."""
    local = {"n_workers": workers, "threads_per_worker": 1, "host": "127.0.0.1", "dashboard_address": None}
    with dask.config.set(config), LocalCluster(**local) as cluster, Client(cluster) as client:
        client.run(load_kernels)
        # The workers of a standing cluster have solved something before.
        pyo.SolverFactory("minlpext").solve(read_model(path), time_limit=2, executor=client)
        return solve(path, executor=client, **options)


def measure(path, **options):
    """The figures of one row, by their headings."""
    recording, (seconds, info, traffic) = alone(path, **options), on_two_processes(path, **options)
    runs = {
        "Processes": (seconds, info),
        "Dask, quiet": on_dask(path, QUIET, **options),
        "Dask, default": on_dask(path, {}, **options),
    }
    events = info.events
    return {
        "Alone (s)": recording.total,
        **{heading: recording.total / taken for heading, (taken, _) in runs.items()},
        "Default, over one worker": on_dask(path, {}, workers=1, **options)[0] / runs["Dask, default"][0],
        "Nodes on two": shifted_mean([other.nodes for _, other in runs.values()], 0) / len(recording.seconds),
        **{f"{n}, simulated": speed_up(n, recording, traffic) for n in WORKERS},
        "Task (s)": events["task milliseconds"] / 1e3 / events["tasks"],
        "kB a task": (events["task bytes"] + events["answer bytes"]) / 1e3 / events["tasks"],
        "ms a task": 1e3 * traffic.per_task,
        "ms a node": 1e3 * traffic.per_node,
    }


def report(name, rows):
    means = {heading: shifted_mean([row[heading] for row in rows], 0) for heading in rows[0]}
    print(f"| {name} |", " | ".join(f"{value:.3g}" for value in means.values()), "|", flush=True)
    return means


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    add_arguments(parser, limit=300)
    parser.add_argument("--seeds", type=int, default=3, help="a row is the geometric mean over this many")
    arguments = parser.parse_args()
    load_kernels()
    rows = []
    for name, path in files_of(arguments).items():
        runs = [measure(path, time_limit=arguments.time_limit, seed=seed) for seed in range(arguments.seeds)]
        if not rows:
            print("| Instance |", " | ".join(runs[0]), "|")
        rows.append(report(name, runs))
    report("Geometric mean", rows)


if __name__ == "__main__":
    main()
