"""The small models and the shorthand that the tests of the transformations share."""

import pyomo.environ as pyo
from pyomo.gdp import Disjunct, Disjunction

import pyomo_minlpext  # noqa: F401

ALL = ["reformulate", "strengthen_cuts", "tighten_bounds", "gauge", "surrogate"]
#: Those that leave no disjunction.
ALGEBRAIC = ALL[:2]


def apply(name, m, **options):
    if name == "surrogate":
        options = {"iteration_limit": 1} | options
    return pyo.TransformationFactory(name if "." in name else f"minlpext.{name}").apply_to(m, **options)


def optimum(m):
    """The optimal value by our solver, or None if the model is infeasible."""
    results = pyo.SolverFactory("minlpext").solve(m, time_limit=60, rel_gap=1e-6, load_solutions=False)
    assert results.extra_info.status in ("optimal", "infeasible")
    return results.incumbent_objective


def plane(upper=10, m=None):
    """Minimise x + y."""
    m = pyo.ConcreteModel() if m is None else m
    m.x = pyo.Var(bounds=(0, upper))
    m.y = pyo.Var(bounds=(0, 10))
    m.objective = pyo.Objective(expr=m.x + m.y)
    return m


def disc(m, a, b, square=2):
    return (m.x - a) ** 2 + (m.y - b) ** 2 <= square


def two_discs(m=None):
    """The optimum is 4."""
    m = plane(m=m)
    m.choice = Disjunction(expr=[[disc(m, 3, 3)], [disc(m, 7, 3)]])
    return m


def sizes():
    """The optimum is the demand up to the capacity, and 5 more beyond it."""
    m = plane()
    m.demand = pyo.Param(initialize=6, mutable=True)
    m.capacity = pyo.Param(initialize=4, mutable=True)
    m.size = Disjunction(expr=[[m.x <= m.capacity], [m.y >= 5]])
    m.met = pyo.Constraint(expr=m.x >= m.demand)
    return m


def optional_unit():
    """The optimum is 0, with the unit off."""
    m = plane()
    m.on, m.off = Disjunct(), Disjunct()
    m.off.row = pyo.Constraint(expr=m.x + m.y <= 1)
    m.on.unit = pyo.Block()
    m.on.unit.mode = Disjunction(expr=[[disc(m, 4, 4)], [disc(m, 7, 4)], [m.x >= 12]])
    m.choice = Disjunction(expr=[m.on, m.off])
    return m
