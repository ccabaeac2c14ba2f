"""What the transformations do for other solvers, with their own time included. Needs the extra 'bench'.

python benchmarks/transformed.py FOLDER scip gurobi mindtpy,strategy=ECP [--set paper] [--variants reformulate,gauge]
"""

import argparse
import json
import logging
import re
import tempfile
from collections import defaultdict
from pathlib import Path
from time import perf_counter

import pyomo.environ as pyo
from instances import add_arguments, files_of, shifted_mean
from run import Worker, has_point, print_disagreements, seconds_of

from pyomo_minlpext import read_model

AS_GIVEN = "as given"


def written(path, variant, solver, folder):
    """Write the transformed model. Gives the file, and the seconds that the transformation took."""
    model, start = read_model(path), perf_counter()
    if variant != AS_GIVEN:
        options = {"solver": solver} if variant == "reformulate" else {}
        pyo.TransformationFactory(f"minlpext.{variant}").apply_to(model, **options)
    seconds = perf_counter() - start
    model.write(str(file := Path(folder, "model.nl")))
    return file, seconds


def print_rows(solver, runs, limit):
    """A row for each variant, on the instances that the solver's licence takes in all of them."""
    runs = {
        name: row for name, row in runs.items() if not any("size-limited" in r.get("error", "") for r in row.values())
    }
    families = defaultdict(list)
    for name, row in runs.items():
        families[re.match(r"\D*", name)[0].strip("_")].append(row)

    def ratio(rows, variant):
        own, given = (shifted_mean(min(seconds_of(r[v], limit), limit) for r in rows) for v in (variant, AS_GIVEN))
        return own / given

    for variant in next(iter(runs.values())):
        rows = list(runs.values())
        solved, points = (
            sum(seconds_of(r[variant], limit) < limit for r in rows),
            sum(has_point(r[variant]) for r in rows),
        )
        by_family = ", ".join(f"{name} {ratio(members, variant):.2f}" for name, members in families.items())
        print(
            f"| {solver} | {variant} | {solved} of {len(rows)} | {points} | {ratio(rows, variant):.2f} | {by_family} |"
        )
    print_disagreements(runs)


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    add_arguments(parser, limit=20)
    parser.add_argument("solvers", nargs="+", help="as for run.py")
    parser.add_argument("--variants", default="reformulate,strengthen_cuts", help="transformations, with commas")
    parser.add_argument("--out", type=Path, help="a JSON file for the runs; those that it holds are not repeated")
    arguments = parser.parse_args()
    logging.disable(logging.WARNING)
    limit, files, variants = arguments.time_limit, files_of(arguments), [AS_GIVEN, *arguments.variants.split(",")]
    kept = json.loads(arguments.out.read_text()) if arguments.out and arguments.out.exists() else {}
    print("| Solver | Model | Solved | With a point | Time over that as given | By family |\n" + "|---" * 6 + "|")
    with tempfile.TemporaryDirectory() as folder:
        written(next(iter(files.values())), variants[-1], "scip", folder)  # which loads the kernels
        for solver in arguments.solvers:
            worker, runs = Worker(solver, limit, folder), kept.setdefault(solver, {})
            for name, variant in ((n, v) for n in files for v in variants if v not in runs.setdefault(n, {})):
                file, seconds = written(files[name], variant, solver.split(",")[0], folder)
                run = runs[name][variant] = worker.solve(file)
                run["seconds"] = run.get("seconds", limit) + seconds
                if arguments.out:
                    arguments.out.write_text(json.dumps(kept))
            worker.close()
            print_rows(solver, {name: {v: runs[name][v] for v in variants} for name in files}, limit)


if __name__ == "__main__":
    main()
