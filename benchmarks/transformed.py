"""What the transformations do for SCIP, on the instances that it solves untransformed. Needs the extra 'bench'.

python benchmarks/transformed.py FOLDER [--set paper] [--time-limit 20]
"""

import argparse
import logging
import tempfile
from pathlib import Path
from time import perf_counter

import pyomo.environ as pyo
from instances import add_arguments, files_of, shifted_mean
from peers import scip

from pyomo_minlpext import read_model

VARIANTS = {
    "none": None,
    "ST": ("minlpext.strengthen_cuts", {"strategy": "st", "time_limit": 5}),
    "MT": ("minlpext.strengthen_cuts", {"strategy": "mt", "time_limit": 5}),
    "gauge": ("minlpext.gauge", {}),
}


def solve(path, variant, limit):
    model, start = read_model(path), perf_counter()
    if variant:
        pyo.TransformationFactory(variant[0]).apply_to(model, **variant[1])
    seconds = perf_counter() - start
    with tempfile.TemporaryDirectory() as folder:
        model.write(f"{folder}/model.nl")
        return scip(Path(folder, "model.nl"), limit, {}) | {"transforming": seconds}


def agrees(run, optimum):
    """A run that has not finished agrees if its two bounds enclose the optimum."""
    ends, room = [run["bound"], *[run["objective"]] * (run["objective"] is not None)], 3e-4 * abs(optimum) + 1e-5
    return not run["solved"] if len(ends) == 1 else min(ends) - room <= optimum <= max(ends) + room


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    add_arguments(parser, limit=20)
    arguments, rows = parser.parse_args(), []
    logging.disable(logging.WARNING)
    for name, path in files_of(arguments).items():
        if (plain := solve(path, None, arguments.time_limit))["solved"]:
            rows.append(
                {key: solve(path, own, arguments.time_limit) if own else plain for key, own in VARIANTS.items()}
            )
            print(
                name,
                *(f"{k}: {r['seconds']:.1f} s {r['nodes']} {r['objective']}" for k, r in rows[-1].items()),
                flush=True,
            )
    print(
        "| Transformation | Solved | Same optimum | Its time (s) | SCIP's time (s) | SCIP's nodes |\n"
        + "|---" * 6
        + "|"
    )
    for key in VARIANTS:
        runs, same = [row[key] for row in rows], sum(agrees(row[key], row["none"]["objective"]) for row in rows)
        own, seconds = (shifted_mean(run[part] for run in runs) for part in ("transforming", "seconds"))
        solved, nodes = sum(run["solved"] for run in runs), shifted_mean((run["nodes"] for run in runs), 100)
        print(f"| {key} | {solved} | {same} | {own:.2f} | {seconds:.2f} | {nodes:.0f} |")
