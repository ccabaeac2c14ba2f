"""Pickles what a user can store, with the release that is installed: python tests/stored/make.py FORMAT_VERSION"""

import gzip
import pickle
import sys
from pathlib import Path

import pyomo.environ as pyo
from pyomo.gdp import Disjunct, Disjunction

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


def plant():
    """A GDP with mutable Params, nesting, logic and an impossible disjunct. Its optimum is 11, with the large unit."""
    m = pyo.ConcreteModel("plant")
    m.demand = pyo.Param(initialize=6, mutable=True)
    m.price = pyo.Param(initialize=1, mutable=True)
    m.flow = pyo.Var(bounds=(0, 10))
    m.cost = pyo.Var(bounds=(0, 50))
    m.permit = pyo.BooleanVar()
    m.small, m.large, m.huge = Disjunct(), Disjunct(), Disjunct()
    m.small.row = pyo.Constraint(expr=m.flow**2 + m.cost**2 <= 16)
    m.large.mode = Disjunction(expr=[[m.cost >= 5, m.flow <= 7], [m.cost >= 9]])
    m.huge.row = pyo.Constraint(expr=m.flow >= 12)
    m.size = Disjunction(expr=[m.small, m.large, m.huge])
    m.allowed = pyo.LogicalConstraint(expr=m.large.indicator_var.implies(m.permit))
    m.met = pyo.Constraint(expr=m.flow >= m.demand)
    m.objective = pyo.Objective(expr=m.price * m.flow + m.cost)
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
        "results of a GDP": solver.solve(plant()),
        "analysis of a GDP": pyomo_minlpext.analyze(plant()),
        "comparison of a GDP": pyomo_minlpext.compare_formulations(plant(), formulations="hull", seeds=2, tee=False),
    }
    for name in ("reformulate", "strengthen_cuts", "gauge", "tighten_bounds", "surrogate"):
        transformation = pyo.TransformationFactory(f"minlpext.{name}")
        options = {"iteration_limit": 3} if name == "surrogate" else {}
        stored[name] = (m := discs(), transformation.apply_to(m, **options))
        stored[f"{name} of a GDP"] = (m := plant(), transformation.apply_to(m, **options))
    texts = {name: str(item[1] if isinstance(item, tuple) else item) for name, item in stored.items()}
    return stored, texts


if __name__ == "__main__":
    path = Path(__file__).with_name(f"version-{int(sys.argv[1])}.pickle.gz")
    path.write_bytes(gzip.compress(pickle.dumps(everything()), mtime=0))
