"""Easy models that are long: chains of definitions, sparse quadratics and tables."""

import math

import numpy as np
import pyomo.environ as pyo
import pytest
from helpers import check_optimum, function_of, solve, status
from scipy.optimize import brentq

from pyomo_minlpext.core.problem.curvature import Curvature
from pyomo_minlpext.core.problem.derivatives import values
from pyomo_minlpext.core.problem.tape import Tape


def running_total(count, bounds, order=1):
    m = pyo.ConcreteModel()
    m.total, m.x = pyo.Var(range(count + 1), bounds=bounds), pyo.Var(range(count), bounds=(-2, 2))
    m.total[0].fix(0)
    m.step = pyo.ConstraintList()
    for t in range(count)[::order]:
        m.step.add(m.total[t + 1] == m.total[t] + (m.x[t] - math.sin(t)) ** 2 + 0.1)
    m.objective = pyo.Objective(expr=m.total[count] + sum(m.x.values()))
    return m, sum(math.sin(t) - 0.15 for t in range(count))


@pytest.mark.parametrize("order", [1, -1])
@pytest.mark.parametrize("bounds", [(None, None), (0, None), (0, 30)])
def test_a_running_total_is_convex(bounds, order):
    assert check_optimum(*running_total(40, bounds, order)).extra_info.convex


def test_a_bound_in_the_middle_of_a_running_total_binds():
    m, free = running_total(40, (None, 30))
    m.total[20].setub(2 + 20 * 0.01)
    check_optimum(m, free + 20 * (0.25 - 0.09))


def test_a_lower_bound_early_in_a_running_total_is_enforced():
    m, free = running_total(14, (None, 30))
    m.total[1].setlb(1.1)
    check_optimum(m, free + 0.25)


def banded(stencil, count=240):
    """The sum of the squares of a stencil along a line, multiplied out. It is singular."""

    def rule(*x):
        windows = (list(zip(stencil, x[t:])) for t in range(count + 1 - len(stencil)))
        return sum(a * b * u * v for window in windows for a, u in window for b, v in window)

    return rule, [(-2, 2)] * count


@pytest.mark.parametrize("unit", [1, 1e-7 / 3])
@pytest.mark.parametrize("stencil", [(1, -1), (1, -2, 1), (1, 0.5, 2)])
def test_a_banded_quadratic_becomes_short_squares(stencil, unit):
    rule, bounds = banded([unit * weight for weight in stencil])
    problem = function_of(rule, *bounds)
    proved, unproved = Curvature(problem).convex_terms(problem.objective)
    assert not unproved.terms and max(len(problem.graph.variables([ref])) for ref in proved.terms) <= 5
    x = np.random.default_rng(0).uniform(-2, 2, problem.size)
    assert values(Tape.of(problem.graph, [proved]), x)[0] == pytest.approx(rule(*x), rel=1e-10, abs=0)


@pytest.mark.parametrize("stencil", [(1, -1), (1, -2, 1)])
def test_a_slightly_indefinite_band_is_not_convex(stencil):
    rule, bounds = banded(stencil)
    problem = function_of(lambda *x: rule(*x) - 1e-9 * sum(v * v for v in x), *bounds)
    assert Curvature(problem).convex_terms(problem.objective)[1].terms


def test_a_long_table_needs_few_nodes():
    m, points = pyo.ConcreteModel(), np.arange(601)
    table = np.sin(points / 7) + 0.3 * np.cos(1.7 * points)
    m.x, m.y = pyo.Var(bounds=(0, 600)), pyo.Var()
    m.table = pyo.Piecewise(m.y, m.x, pw_pts=points.tolist(), f_rule=table.tolist(), pw_constr_type="EQ")
    m.objective = pyo.Objective(expr=m.y + (m.x / 60 - 4) ** 2)
    grid = np.linspace(0, 600, 60_001)
    results = solve(m)
    assert results.incumbent_objective == pytest.approx(
        (np.interp(grid, points, table) + (grid / 60 - 4) ** 2).min(), rel=2e-4
    )
    assert results.extra_info.status == "optimal" and results.extra_info.nodes < 60


STEPS = {
    "logistic growth": lambda level: level + 0.01 * level * (1 - level),
    "Ricker's map": lambda level: level * pyo.exp(0.01 * (1 - level)),
    "a product of powers": lambda level: level**0.99 * (level * level) ** 0.01,
    "a switch": lambda level: pyo.Expr_if(level >= 0.05, 1.01 * level, level + 0.01),
    "linear": lambda level: level + 0.01 * (level + 1),
}


@pytest.mark.parametrize(("name", "count"), [("logistic growth", 8), *((name, 30) for name in STEPS)])
def test_a_recurrence_is_not_walked_along_each_of_its_paths(name, count):
    """Each step uses the last one several times, and no named Expression shows that."""

    def final(level, evaluate):
        for _ in range(count):
            level = evaluate(STEPS[name](level))
        return level

    m = pyo.ConcreteModel()
    m.x = pyo.Var(bounds=(0.1, 0.9))
    m.enough = pyo.Constraint(expr=final(m.x, lambda level: level) >= 0.5)
    m.objective = pyo.Objective(expr=m.x)
    least = brentq(lambda x: final(x, pyo.value) - 0.5, 0.1, 0.9)
    results = solve(m, debug_solution={"x": least + 1e-9})
    assert status(results) == "optimal" and m.x.value == pytest.approx(least, rel=2e-4)
