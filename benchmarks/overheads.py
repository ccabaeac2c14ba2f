"""What a solve costs besides the search: compilation, start-up, reading a large model, and overrun.

python benchmarks/overheads.py [compile] [startup] [reading] [overrun] [repeats] [sweep]
"""

import os
import resource
import shutil
import subprocess
import sys
import tempfile
import time
from pathlib import Path
from statistics import median

EXAMPLE = Path(__file__).resolve().parents[1] / "examples" / "three_discs.py"
TINY_SCRIPT = """
import pyomo.environ as pyo
{}
m = pyo.ConcreteModel()
m.x, m.n = pyo.Var(bounds=(0, 4)), pyo.Var(bounds=(0, 4), domain=pyo.Integers)
m.disc = pyo.Constraint(expr=m.x**2 + m.n**2 <= 7)
m.gain = pyo.Objective(expr=m.x + 2 * m.n, sense=pyo.maximize)
pyo.assert_optimal_termination(pyo.SolverFactory("{}").solve(m))
"""


def large_model(size):
    """``size`` variables and as many constraints, half of them nonlinear."""
    import pyomo.environ as pyo

    m = pyo.ConcreteModel()
    half = size // 2
    m.x = pyo.Var(range(half), bounds=(0, 10))
    m.on = pyo.Var(range(half), domain=pyo.Binary)
    m.link = pyo.Constraint(range(half), rule=lambda m, i: m.x[i] + 0.1 * m.x[i // 2] <= 1 + 10 * m.on[i])
    m.curved = pyo.Constraint(
        range(half), rule=lambda m, i: (m.x[i] - i % 7) ** 2 + pyo.exp(0.1 * m.x[(i + 1) % half]) <= 9 + m.on[i]
    )
    m.objective = pyo.Objective(expr=sum(3 * m.on[i] - m.x[i] for i in range(half)))
    return m


def timed(function, *args, **kwargs):
    start = time.perf_counter()
    function(*args, **kwargs)
    return time.perf_counter() - start


def peak_megabytes():
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / (2**20 if sys.platform == "darwin" else 2**10)


def run_example(**environment):
    return timed(
        subprocess.run, [sys.executable, EXAMPLE], check=True, capture_output=True, env=os.environ | environment
    )


def compile_():
    """It runs on a copy of the package, since the installed one has its kernels stored."""
    with tempfile.TemporaryDirectory() as folder:
        name, ignored = "pyomo_minlpext", shutil.ignore_patterns("kernels")
        shutil.copytree(EXAMPLE.parents[1] / name, Path(folder, name), ignore=ignored)
        seconds = run_example(PYTHONPATH=folder, XDG_CACHE_HOME=folder, NUMBA_CACHE_DIR=folder, TMPDIR=folder)
    print(f"first solve, with compilation: {seconds:.1f} s")


def startup():
    """The two scripts run in turn, so that the machine's load falls on both alike."""

    def run(script):
        return timed(subprocess.run, [sys.executable, "-c", script], check=True)

    scripts = TINY_SCRIPT.format("import pyomo_minlpext", "minlpext"), TINY_SCRIPT.format("", "scip_direct")
    ours, scip = map(median, zip(*([run(script) for script in scripts] for _ in range(15))))
    print(f"a script with one tiny solve: {ours:.2f} s, with SCIP {scip:.2f} s, ratio {ours / scip:.2f}")


def reading():
    from pyomo_minlpext.interface.reading.model import read

    model = large_model(100_000)
    ours = min(timed(read, model) for _ in range(3))
    peak = peak_megabytes()
    with tempfile.TemporaryDirectory() as folder:
        writer = min(timed(model.write, f"{folder}/model.nl") for _ in range(3))
    print(f"reading: {ours:.2f} s, .nl writer: {writer:.2f} s, ratio {ours / writer:.2f}, peak memory {peak:.0f} MB")


def overrun():
    import pyomo.environ as pyo

    import pyomo_minlpext  # noqa: F401

    pyo.SolverFactory("minlpext").solve(large_model(4))
    for size, limits in ((2_000, (0.5, 2)), (20_000, (1, 3, 5, 8)), (100_000, (1, 2, 4, 8, 12, 16, 24))):
        model = large_model(size)
        solve = pyo.SolverFactory("minlpext").solve
        late = [timed(solve, model, time_limit=limit, load_solutions=False) - limit for limit in limits]
        print(f"{size} variables, limits {limits}: late by", ", ".join(f"{max(s, 0):.2f}" for s in late), "s")


def repeats():
    import pyomo.environ as pyo

    from pyomo_minlpext.core.control.memory import resident_megabytes

    sys.path.insert(0, str(EXAMPLE.parent))
    from three_discs import build

    model = build()
    for count in (100, 1000):
        seconds = median(timed(pyo.SolverFactory("minlpext").solve, model, warmstart=False) for _ in range(count))
        print(f"{count} more small solves: {1000 * seconds:.1f} ms each, then {resident_megabytes():.1f} MB")


def sweep():
    import pyomo.environ as pyo
    from pyomo.core.expr import identify_variables

    import pyomo_minlpext  # noqa: F401

    sys.path.insert(0, str(EXAMPLE.parent))
    for name in ("pooling", "constrained_layout", "heat_exchangers", "flowsheet"):
        runs = []
        for keeps_solver in (False, True):
            model, solver, optima = __import__(name).build(), pyo.SolverFactory("minlpext"), []
            objective = next(model.component_data_objects(pyo.Objective, active=True))
            variable = next(v for v in identify_variables(objective.expr) if v.is_continuous())
            model.price = pyo.Param(initialize=0.0, mutable=True)
            objective.expr += model.price * variable
            pyo.SolverFactory("minlpext").solve(model, load_solutions=False)
            start = time.perf_counter()
            for step in range(50):
                model.price = step / 100
                used = solver if keeps_solver else pyo.SolverFactory("minlpext")
                optima.append(used.solve(model).incumbent_objective)
            runs.append((time.perf_counter() - start, optima))
        (anew, expected), (again, found) = runs
        apart = max(abs(a - b) / max(abs(a), 1) for a, b in zip(expected, found))
        print(f"sweep of {name}: {anew:.2f} s with new solvers, {again:.2f} s with one; optima {apart:.0e} apart")


if __name__ == "__main__":
    parts = {"compile": compile_, "startup": startup, "reading": reading, "overrun": overrun, "repeats": repeats}
    parts["sweep"] = sweep
    for name in sys.argv[1:] or parts:
        parts[name]()
