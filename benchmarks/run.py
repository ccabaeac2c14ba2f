"""Solvers side by side on a folder of .nl or .osil files, one solve at a time on one thread.

python benchmarks/run.py FOLDER minlpext scip minlpext,obbt=False [--set paper] [--time-limit 20] [--profile out.png]
"""

import argparse
import ast
import json
import math
import multiprocessing
import os
import sys
import tempfile
from collections import Counter
from contextlib import suppress
from pathlib import Path

from instances import add_arguments, files_of, shifted_mean
from peers import SOLVERS

sys.path.insert(0, str(Path(__file__).resolve().parents[1]))


def name_and_options(spec):
    """``name,option=value,...``"""

    def value(text):
        try:
            return ast.literal_eval(text)
        except (ValueError, SyntaxError):
            return text

    name, *pairs = spec.split(",")
    return name, {option: value(text) for option, _, text in (pair.partition("=") for pair in pairs)}


def serve(spec, limit, pipe, folder):
    """Solve the files that arrive, after a first solve that loads whatever the solver loads lazily."""
    from examples import three_discs

    os.chdir(folder)
    os.dup2(os.open(os.devnull, os.O_WRONLY), 1)
    name, options = name_and_options(spec)
    solver = SOLVERS[name]
    three_discs.build_big_m().write("first.nl")
    with suppress(Exception):  # MindtPy's ECP fails on this model, after it has loaded all it needs
        solver(Path("first.nl"), 5, options)
    pipe.send("ready")
    while True:
        try:
            pipe.send(solver(pipe.recv(), limit, options))
        except Exception as error:
            pipe.send({"error": f"{type(error).__name__}: {error}"[:200]})


class Worker:
    """A process for one solver. It is replaced if it crashes or hangs."""

    def __init__(self, spec, limit, folder):
        self._spec, self._limit, self._folder, self._process = spec, limit, folder, None

    def solve(self, path):
        if self._process is None:
            self._pipe, other = multiprocessing.Pipe()
            arguments = self._spec, self._limit, other, self._folder
            self._process = multiprocessing.get_context("spawn").Process(target=serve, args=arguments, daemon=True)
            self._process.start()
            other.close()
            self._pipe.recv()
        self._pipe.send(path)
        try:
            if self._pipe.poll(1.2 * self._limit + 4):
                return self._pipe.recv()
        except EOFError:
            pass
        self.close()
        return {"error": "crashed or overran"}

    def close(self):
        if self._process is not None:
            self._process.kill()
            self._process.join()
            self._process = None


def seconds_of(run, limit):
    return run["seconds"] if run.get("solved") and run["seconds"] < limit else math.inf


def has_point(run):
    return run.get("objective") is not None and math.isfinite(run["objective"])


def print_table(runs, limit):
    """A solver's row leaves out the instances that its licence refuses. The last column is the first solver's time."""
    first, *_ = specs = list(next(iter(runs.values())))
    by_all = [row for row in runs.values() if all(seconds_of(run, limit) < limit for run in row.values())]
    by_any = [row for row in runs.values() if any(seconds_of(run, limit) < limit for run in row.values())]
    subsets = f"Time, on {len(by_any)} that any solves | Nodes, on {len(by_all)} that all solve"
    print(f"| Solver | Solved | With a point | Time (s) | {subsets} | {first} / it |")
    print("|---" * 7 + "|")
    for spec in specs:
        rows = [row for row in runs.values() if "size-limited" not in row[spec].get("error", "")]
        own, other = (shifted_mean(min(seconds_of(row[s], limit), limit) for row in rows) for s in (spec, first))
        solved, points = sum(seconds_of(r[spec], limit) < limit for r in rows), sum(has_point(r[spec]) for r in rows)
        nodes = shifted_mean((row[spec].get("nodes") or 0 for row in by_all), 100)
        solvable = shifted_mean(min(seconds_of(row[spec], limit), limit) for row in by_any if row in rows)
        figures = f"{points} | {own:.3f} | {solvable:.3f} | {nodes:.0f} | {other / own:.2f}"
        print(f"| {spec} | {solved} of {len(rows)} | {figures} |")
    for spec in specs:
        events = sum((Counter(row[spec].get("events", {})) for row in runs.values()), Counter())
        print(f"{spec}: {dict(sorted(events.items()))}\n" * bool(events), end="")


def print_disagreements(runs):
    for name, row in runs.items():
        optima = {spec: run["objective"] for spec, run in row.items() if run.get("solved") and has_point(run)}
        if optima and max(optima.values()) - min(optima.values()) > 1e-3 * max(0.1, *map(abs, optima.values())):
            print(f"The optima of {name} differ: {optima}")


def draw_profile(runs, limit, path):
    """Dolan and Moré: the share of the instances solved within a factor of the fastest solver."""
    from matplotlib.figure import Figure

    figure = Figure(figsize=(6.5, 3.6), layout="constrained")
    axes = figure.subplots()
    times = [{spec: max(seconds_of(run, limit), 0.05) for spec, run in row.items()} for row in runs.values()]
    for spec in times[0]:
        ratios = sorted(row[spec] / min(row.values()) for row in times if row[spec] < math.inf)
        shares = [100 * k / len(times) for k in range(len(ratios) + 1)]
        axes.step([1, *ratios, 1e4], [*shares, shares[-1]], where="post", label=spec)
    axes.set(xscale="log", xlim=(1, 200), ylim=(0, 100), xlabel="factor of the fastest time", ylabel="solved (%)")
    figure.legend(loc="outside right upper", frameon=False)
    figure.savefig(path, dpi=110)


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    add_arguments(parser, limit=10)
    parser.add_argument("solvers", nargs="+", help=f"{', '.join(SOLVERS)}; each may be followed by ,option=value")
    parser.add_argument("--out", type=Path, help="a JSON file for the runs; those that it holds are not repeated")
    parser.add_argument("--profile", help="a picture for the performance profile")
    arguments = parser.parse_args()
    os.environ.update(OMP_NUM_THREADS="1", OPENBLAS_NUM_THREADS="1")
    limit, out, runs = arguments.time_limit, arguments.out, {}
    stored = json.loads(out.read_text()) if out and out.exists() else {}
    with tempfile.TemporaryDirectory() as folder:
        workers = {spec: Worker(spec, limit, folder) for spec in arguments.solvers}
        for name, path in files_of(arguments).items():
            row = stored.setdefault(name, {})
            for spec in (spec for spec in workers if spec not in row):
                row[spec] = run = workers[spec].solve(path)
                print(name, spec, *(f"{k}={v}" for k, v in run.items() if k != "events"), file=sys.stderr, flush=True)
            runs[name] = {spec: row[spec] for spec in workers}
            if out:
                out.write_text(json.dumps(stored))
        for worker in workers.values():
            worker.close()
    print_table(runs, limit)
    print_disagreements(runs)
    if arguments.profile:
        draw_profile(runs, limit, arguments.profile)


if __name__ == "__main__":
    main()
