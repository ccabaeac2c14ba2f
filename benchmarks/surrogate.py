"""The share of the gap over the MILP relaxation that surrogate bounds close.

python benchmarks/surrogate.py FOLDER [--set NAME] [--time-limit 4] [--beside-scip]
"""

import argparse
import math
from statistics import mean

import pyomo.environ as pyo
from instances import add_arguments, files_of
from peers import scip

from pyomo_minlpext import read_model, surrogate_dual

PLAIN = {"early_stop": False, "master_alpha": 1, "support_stabilisation": False, "trust_region": 0, "warm_start": False}
VARIANTS = {
    "K = 1": {"k": 1},
    "K = 2": {"k": 2},
    "K = 3": {"k": 3},
    "K = 3, plain": {"k": 3} | PLAIN,
    "K = 1, convex only": {"k": 1, "convex_only": True},
}


def shares(path, limit):
    """Measured against the best point of a short solve. None without a gap, or if the MILP takes all the time."""
    model = read_model(path)
    results = pyo.SolverFactory("minlpext").solve(model, time_limit=limit / 2, load_solutions=False)
    if (best := results.incumbent_objective) is None or results.extra_info.convex:
        return None
    options = {"time_limit": limit, "objective_cutoff": best, "tee": False}
    first = surrogate_dual(model, iteration_limit=1, **options)
    base = first.base_bound
    if not first.history or not 1e-3 * max(abs(best), 1e-3) < abs(best - base) < math.inf:
        return None
    found = {name: surrogate_dual(model, **options | own) for name, own in VARIANTS.items()}
    return {name: (min(max((r.bound - base) / (best - base), 0), 1), r.seconds) for name, r in found.items()}


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    add_arguments(parser, limit=4)
    parser.add_argument(
        "--beside-scip", action="store_true", help="list the bounds of K = 3, our tree and SCIP instead"
    )
    arguments, rows = parser.parse_args(), []
    limit = arguments.time_limit
    for name, path in files_of(arguments).items():
        if arguments.beside_scip:
            dual = surrogate_dual(read_model(path), k=3, time_limit=limit, tee=False)
            tree = pyo.SolverFactory("minlpext").solve(read_model(path), time_limit=limit).objective_bound
            print(f"| {name} | {dual.bound:.5g} | {tree:.5g} | {scip(path, limit, {})['bound']:.5g} |", flush=True)
        elif row := shares(path, limit):
            rows.append(row)
            print(name, *(f"{share:.0%}" for share, _ in row.values()), flush=True)
    for name in VARIANTS if rows else ():
        closed, seconds = (mean(row[name][k] for row in rows) for k in range(2))
        gains = sum(row[name][0] > 0.01 for row in rows)
        print(f"| {name} | {closed:.1%} | {gains} of {len(rows)} | {seconds:.1f} |")
