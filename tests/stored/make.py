"""Pickles what a user can store, with the release that is installed: python tests/stored/make.py"""

import gzip
import pickle
from pathlib import Path

import pyomo.environ as pyo

import pyomo_minlpext


def discs():
    """Without rules, since pickle cannot store those."""
    m = pyo.ConcreteModel("discs")
    m.x, m.y = pyo.Var(range(2), bounds=(0, 8)), pyo.Var(range(3), domain=pyo.Binary)
    m.disc = pyo.ConstraintList()
    for y, (a, b) in zip(m.y.values(), [(1, 2), (2, 5), (4, 1)]):
        m.disc.add((m.x[0] - a) ** 2 + (m.x[1] - b) ** 2 <= 1 + 100 * (1 - y))
    m.one = pyo.Constraint(expr=sum(m.y.values()) == 1)
    m.objective = pyo.Objective(expr=-m.x[0] - m.x[1])
    return m


def everything():
    solver, nonconvex, infeasible = pyo.SolverFactory("minlpext"), discs(), discs()
    nonconvex.product = pyo.Constraint(expr=nonconvex.x[0] * nonconvex.x[1] <= 9)
    infeasible.far = pyo.Constraint(expr=infeasible.x[0] >= 6)
    stored = {
        "results": solver.solve(discs()),
        "unloaded results": (m := discs(), solver.solve(m, load_solutions=False)),
        "analysis": pyomo_minlpext.analyze(nonconvex),
        "explanation": pyomo_minlpext.explain_infeasibility(infeasible),
        "comparison": pyomo_minlpext.compare_formulations(discs(), formulations=["big-M"], tee=False),
        "surrogate_dual": pyomo_minlpext.surrogate_dual(nonconvex, iteration_limit=3, tee=False),
    }
    for name in ("strengthen_cuts", "gauge", "tighten_bounds", "surrogate"):
        options = {"iteration_limit": 3} if name == "surrogate" else {}
        stored[name] = (m := discs(), pyo.TransformationFactory(f"minlpext.{name}").apply_to(m, **options))
    texts = {name: str(item[1] if isinstance(item, tuple) else item) for name, item in stored.items()}
    return stored, texts


if __name__ == "__main__":
    path = Path(__file__).with_name(f"{pyomo_minlpext.__version__}.pickle.gz")
    path.write_bytes(gzip.compress(pickle.dumps(everything()), mtime=0))
