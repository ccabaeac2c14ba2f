"""The point furthest to the north-east in one of three discs.

Example 1 of Kronqvist and Misener, "A disjunctive cut strengthening technique for convex MINLP".
The optimum is -(7 + √2).
"""

import pyomo.environ as pyo
from pyomo.gdp import Disjunction

import pyomo_minlpext  # noqa: F401  (registers the solver)

CENTRES = [(1, 2), (2, 5), (4, 1)]


def _plane():
    m = pyo.ConcreteModel("three discs")
    m.x = pyo.Var([1, 2], bounds=(0, 8))
    m.objective = pyo.Objective(expr=-m.x[1] - m.x[2])
    return m


def _squared_distance(m, centre):
    return (m.x[1] - centre[0]) ** 2 + (m.x[2] - centre[1]) ** 2


def build():
    m = _plane()
    m.disc = Disjunction(expr=[[_squared_distance(m, centre) <= 1] for centre in CENTRES])
    return m


def build_big_m(big_m=29.944):
    """The same model as the paper writes it, with binaries and one M."""
    m = _plane()
    m.y = pyo.Var(range(3), domain=pyo.Binary)
    m.disc = pyo.Constraint(range(3), rule=lambda m, i: _squared_distance(m, CENTRES[i]) <= 1 + big_m * (1 - m.y[i]))
    m.one = pyo.Constraint(expr=sum(m.y.values()) == 1)
    return m


if __name__ == "__main__":
    model = build()
    pyo.SolverFactory("minlpext").solve(model, tee=True)
    chosen = next(i for i, disjunct in enumerate(model.disc.disjuncts) if disjunct.indicator_var.value)
    print(f"\nThe point ({model.x[1].value:.4f}, {model.x[2].value:.4f}), in the disc at {CENTRES[chosen]}")
