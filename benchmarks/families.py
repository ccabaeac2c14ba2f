"""Points in balls of growing size, beside SCIP, one after the other on one thread. Needs the extra 'bench'.

python benchmarks/families.py [SECONDS]
"""

import sys
import time
from pathlib import Path

from pyomo.contrib.solver.common.factory import SolverFactory

sys.path.insert(0, str(Path(__file__).resolve().parents[1]))
from examples import points_in_balls

SIZES = [(10, 4, 2), (10, 5, 2), (15, 5, 2), (10, 5, 3), (20, 5, 3)]
RUNS = {
    "minlpext": ("minlpext", {}),
    "esh": ("minlpext", {"algorithm": "esh"}),
    "no strengthening": ("minlpext", {"cut_strengthening": "none"}),
    "SCIP": ("scip_direct", {}),
}


def seconds(solver, model, limit, options):
    start = time.perf_counter()
    results = SolverFactory(solver).solve(
        model,
        time_limit=limit,
        rel_gap=1e-4,
        threads=1,
        load_solutions=False,
        raise_exception_on_nonoptimal_result=False,
        **options,
    )
    solved = results.termination_condition.name == "convergenceCriteriaSatisfied"
    return f"{time.perf_counter() - start:.1f}" if solved else f"> {limit:g}"


if __name__ == "__main__":
    limit = float(sys.argv[1]) if len(sys.argv) > 1 else 10.0
    seconds("minlpext", points_in_balls.build(3, 2), limit, {})
    print("| Balls, points, dimensions |", " | ".join(RUNS), "|")
    print("|---" * (len(RUNS) + 1) + "|")
    for size in SIZES:
        times = (seconds(solver, points_in_balls.build(*size), limit, options) for solver, options in RUNS.values())
        print(f"| {', '.join(map(str, size))} |", " | ".join(times), "|", flush=True)
