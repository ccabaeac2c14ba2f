"""Independent components, against the enumeration of each unit."""

import math

import numpy as np
import pyomo.environ as pyo
import pytest
from helpers import check_optimum, solve, status
from pyomo.contrib.solver.common.factory import SolverFactory
from pyomo.gdp import Disjunction

GRID = np.linspace(0, 9, 90_001)


def units(count, unit=1.0, offset=0.0):
    """Units with a choice and a concave cost each, and their optimum."""
    m, targets = pyo.ConcreteModel(), [5 + 2 * math.sin(3 * u) for u in range(count)]
    m.x, m.cost = pyo.Var(range(count), bounds=(0, 9 * unit)), pyo.Var(range(count), bounds=(0, 40))
    m.mode = Disjunction(
        range(count),
        rule=lambda m, u: [
            [m.cost[u] >= 2 + 3 * pyo.sqrt(m.x[u] / unit + 1)],
            [m.cost[u] >= 7 + 0.1 * (m.x[u] / unit) ** 2],
        ],
    )
    m.objective = pyo.Objective(
        expr=offset + sum(m.cost[u] + (m.x[u] / unit - t) ** 2 / 3 for u, t in enumerate(targets))
    )
    cost = np.minimum(2 + 3 * np.sqrt(GRID + 1), 7 + 0.1 * GRID**2)
    return m, offset + sum((cost + (GRID - t) ** 2 / 3).min() for t in targets)


@pytest.mark.parametrize("unit", [1, 1e-7, 1e6])
def test_independent_units_are_solved_apart(unit):
    m, best = units(9, unit)
    assert check_optimum(m, best, gdp="bigm").extra_info.nodes < 40
    assert "independent parts" in SolverFactory("minlpext").solve(m).solver_log


def test_objectives_that_cancel_still_close_the_gap():
    m, best = units(8, offset=0.5 - units(8)[1])
    results = check_optimum(m, best)
    assert results.problem.upper_bound - results.problem.lower_bound <= 1e-4 * 0.51


def test_units_that_fall_apart_only_in_presolve():
    m, best = units(12)
    m.on = pyo.Var(domain=pyo.Binary)
    m.link = pyo.Constraint(expr=sum(m.x.values()) <= 10 + 100 * m.on)
    check_optimum(m, best)
    assert "independent parts" in SolverFactory("minlpext").solve(m).solver_log


def test_one_infeasible_unit_makes_the_model_infeasible():
    m, _ = units(9)
    m.a, m.b = pyo.Var(bounds=(-2, 2)), pyo.Var(bounds=(-2, 2))
    m.ring = pyo.Constraint(expr=(m.a + m.b) ** 2 + (m.a - m.b) ** 2 >= 4)
    m.inside = pyo.Constraint(expr=m.a**4 + m.b**4 <= 1.9)
    assert status(solve(m)) == "infeasible"


@pytest.mark.parametrize("limit", [{"node_limit": 1}, {"callback": lambda progress: progress.bound > -math.inf}])
def test_a_limit_leaves_a_valid_bound(limit):
    m, best = units(12)
    results = solve(m, **limit)
    assert results.problem.lower_bound <= best + 1e-6 and results.extra_info.nodes <= 1
