"""Solvers and formulations side by side on the GDPs of benchmarks/families. Needs the extras 'bench' and 'gurobi'.

python benchmarks/disjunctive.py tuning minlpext minlpext,gdp=hull gurobi:bigm gurobi:hull gurobi:reformulate

An entrant is minlpext, gurobi, scip or highs. It may be followed by :bigm, :hull or :reformulate, a transformation
whose time is on the clock, and by ,option=value. In their place, 'ours' and 'peers' stand for the usual entrants.
"""

import argparse
import json
import logging
import multiprocessing
import os
import sys
from contextlib import suppress
from functools import partial
from pathlib import Path
from time import perf_counter, process_time

os.environ.update(OMP_NUM_THREADS="1", OPENBLAS_NUM_THREADS="1")

import pyomo.environ as pyo
from families import MODELS
from instances import shifted_mean
from peers import through_pyomo
from run import name_and_options, print_disagreements, seconds_of

import pyomo_minlpext  # noqa: F401

INTERFACES = {"minlpext": "minlpext", "gurobi": "gurobi_direct_minlp", "scip": "scip_direct", "highs": "highs"}
OPTIONS = [f"minlpext,{option}" for option in ("gdp=bigm", "gdp=hull", "algorithm=lp_bb", "algorithm=esh")]
USUAL = {
    "ours": ["minlpext", *OPTIONS, "minlpext:bigm", "minlpext:hull"],
    "peers": [f"{peer}:{way}" for peer in ("gurobi", "scip") for way in ("bigm", "hull", "reformulate")],
}
#: An entrant, and those whose best on each model it is set against.
COMPARISONS = [
    ("minlpext", OPTIONS),
    ("minlpext:bigm", ["minlpext"]),
    ("minlpext:hull", ["minlpext"]),
    *(
        (entrant, [f"{peer}:bigm", f"{peer}:hull"])
        for peer in ("gurobi", "scip", "highs")
        for entrant in ("minlpext", f"{peer}:reformulate")
    ),
]


def solve(model, entrant, limit):
    """Transform and solve the model."""
    name, options = name_and_options(entrant)
    solver, _, way = name.partition(":")
    start = perf_counter()
    first_cpu = process_time()
    if way == "reformulate":
        pyo.TransformationFactory("minlpext.reformulate").apply_to(model, solver=solver)
    elif way:
        pyo.TransformationFactory("core.logical_to_linear").apply_to(model)
        pyo.TransformationFactory(f"gdp.{way}").apply_to(model)
    run = through_pyomo(INTERFACES[solver], model, max(limit - (perf_counter() - start), 0.01), options)
    return run | {"seconds": perf_counter() - start, "cpu": process_time() - first_cpu}


def solve_in_child(build, entrant, limit):
    """The same in a fork of this process, which may crash or hang."""
    receiver, sender = multiprocessing.Pipe()

    def work():
        os.dup2(os.open(os.devnull, os.O_WRONLY), 1)
        try:
            sender.send(solve(build(), entrant, limit))
        except Exception as error:
            sender.send({"error": f"{type(error).__name__}: {error}"[:200]})

    child = multiprocessing.get_context("fork").Process(target=work)
    child.start()
    sender.close()
    try:
        return receiver.recv() if receiver.poll(2 * limit + 10) else {"error": "overran"}
    except EOFError:
        return {"error": "crashed"}
    finally:
        child.kill()
        child.join()


def is_refused(run):
    return "size-limited" in run.get("error", "")


def print_times(runs, entrants, limit):
    def cell(run):
        if "error" in run:
            return "over its licence" if is_refused(run) else "failed"
        return f"{run['seconds']:.2f}" if seconds_of(run, limit) < limit else "open"

    print(f"| Model | {' | '.join(entrants)} |\n" + "|---" * (len(entrants) + 1) + "|")
    for name, row in runs.items():
        print(f"| {name} | {' | '.join(cell(row[entrant]) for entrant in entrants)} |")


def print_comparison(runs, entrant, rivals, limit):
    """The entrant's time over that of the best rival on each model, on the models that the licences of both take."""
    pairs = []
    for row in runs.values():
        times = {name: min(seconds_of(run, limit), limit) for name, run in row.items() if not is_refused(run)}
        if entrant in times and times.keys() & rivals:
            pairs.append((times[entrant], min(times[rival] for rival in times.keys() & rivals)))
    if pairs:
        own, best = zip(*pairs)
        solved = " and ".join(str(sum(seconds < limit for seconds in side)) for side in (own, best))
        worst = max((1 + a) / (1 + b) for a, b in pairs)
        ratios = f"{shifted_mean(own) / shifted_mean(best):.2f} in the mean, {worst:.2f} at worst"
        print(f"{entrant} over the best of {' '.join(rivals)}: {ratios}; they solve {solved} of {len(pairs)}")


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("models", help="halves or families, with commas")
    parser.add_argument("entrants", nargs="+")
    parser.add_argument("--seeds", default="0", help="of the data, with commas")
    parser.add_argument("--time-limit", type=float, default=10, help="seconds for each solve")
    parser.add_argument("--out", type=Path, help="a JSON file for the runs; those that it holds are not repeated")
    parser.add_argument("--again", action="store_true", help="repeat the stored runs that involve minlpext")
    arguments = parser.parse_args()
    logging.disable(logging.WARNING)
    limit = arguments.time_limit
    entrants = [entrant for word in arguments.entrants for entrant in USUAL.get(word, [word])]
    builders = {
        f"{family}_{seed}": partial(build, seed=int(seed))
        for half, families in MODELS.items()
        for family, build in families.items()
        if {half, family} & set(arguments.models.split(","))
        for seed in arguments.seeds.split(",")
    }
    stored = json.loads(arguments.out.read_text()) if arguments.out and arguments.out.exists() else {}
    for entrant in entrants:  # a first solve loads whatever is loaded lazily
        with suppress(Exception):
            solve(MODELS["tuning"]["reactor_chain"](stages=2), entrant, 1)
    runs = {}
    for name, build in builders.items():
        row = stored.setdefault(name, {})
        for entrant in entrants:
            if entrant not in row or (arguments.again and ("minlpext" in entrant or "reformulate" in entrant)):
                row[entrant] = solve_in_child(build, entrant, limit)
                print(name, entrant, *(f"{k}={v}" for k, v in row[entrant].items() if k != "events"), file=sys.stderr)
        runs[name] = {entrant: row[entrant] for entrant in entrants}
        if arguments.out:
            arguments.out.write_text(json.dumps(stored))
    print_times(runs, entrants, limit)
    for entrant, rivals in COMPARISONS:
        print_comparison(runs, entrant, [rival for rival in rivals if rival in entrants], limit)
    print_disagreements(runs)


if __name__ == "__main__":
    main()
