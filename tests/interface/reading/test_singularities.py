"""u·log(u) and the log-mean difference have their limits at their singularities, and nothing else changes."""

import math

import numpy as np
import pyomo.environ as pyo
import pytest
from helpers import check_optimum, function_of, solve
from pyomo.environ import log
from scipy.optimize import minimize

from pyomo_minlpext.engines.nlp import Nlp, NlpTemplate


def value_at(rule, *point):
    problem = function_of(rule, *[(0, 9)] * len(point))
    return Nlp(NlpTemplate(problem), problem.box()).objective(np.array(point, float))


@pytest.mark.parametrize(
    ("rule", "point", "limit"),
    [
        (lambda x, y: x * log(x) + y, (0, 2), 2),
        (lambda x, y: log(3 * x) * y * x, (0, 2), 0),
        (lambda x, y: (1 - x) * pyo.log10(1 - x) + y, (1, 2), 2),
        (lambda x, y: x**2 * (y + 2 * log(x)), (0, 2), 0),
        (lambda x, y: x * log(x / (x + y)), (0, 0), 0),
        (lambda x, y: x * log(y / x), (0, 2), 0),
        (lambda x, y: (x - y) / log(x / y), (3, 3), 3),
        (lambda x, y: (y - x) / (log(y) - log(x)), (3, 3), 3),
        (lambda x, y: 2 * y * (x - 3) / log(x / 3), (3, 5), 30),
        (lambda x, y: (3 - x) / log(3 / x) + y, (3, 1), 4),
        (lambda x, y: 7 * log((9 - x) / (y + 1)) / (8 - x - y), (4, 4), 1.4),
    ],
)
def test_the_limit_is_read_and_other_values_stay(rule, point, limit):
    assert value_at(rule, *point) == pytest.approx(limit)
    assert value_at(rule, 0.3, 1.7) == pytest.approx(rule(0.3, 1.7), rel=1e-13)


@pytest.mark.parametrize(
    ("rule", "point"),
    [
        (lambda x, y: y * log(x), (0, 2)),
        (lambda x, y: (x + 1e-9) * log(x) + y, (0, 2)),
        (lambda x, y: log(x) / x + y, (0, 2)),
        (lambda x, y: x * log(x) + log(x) + y, (0, 2)),
        (lambda x, y: (x - y + 1e-9) / log(x / y), (3, 3)),
        (lambda x, y: (x - 2 * y) / log(x / y), (3, 3)),
        (lambda x, y: (x - y) / (log(x) - 2 * log(y)), (1, 1)),
    ],
)
def test_a_real_singularity_stays(rule, point):
    assert math.isnan(value_at(rule, *point))


@pytest.mark.parametrize("unit", [1e-9, 1, 1e6])
def test_amounts_that_are_zero_give_a_point_that_pyomo_can_evaluate(unit):
    m = pyo.ConcreteModel()
    m.n, m.on = pyo.Var(range(4), bounds=(0, unit)), pyo.Var(range(4), domain=pyo.Binary)
    m.off = pyo.Constraint(range(4), rule=lambda m, i: m.n[i] <= unit * m.on[i])
    m.few, m.total = pyo.Constraint(expr=sum(m.on.values()) <= 2), pyo.Constraint(expr=sum(m.n.values()) == unit)
    m.objective = pyo.Objective(expr=sum(n / unit * log(n / unit) for n in m.n.values()))
    assert check_optimum(m, -math.log(2)).extra_info.convex


def test_binary_entropy_is_least_at_an_end():
    m = pyo.ConcreteModel()
    m.x = pyo.Var(bounds=(0, 1))
    m.objective = pyo.Objective(expr=-m.x * log(m.x) - (1 - m.x) * log(1 - m.x) - m.x)
    check_optimum(m, -1)


@pytest.mark.parametrize("unit", [1e-6, 1, 1e6])
@pytest.mark.parametrize("prices", [(2, 3), (2, 2)])
def test_the_log_mean_is_concave_across_its_diagonal(unit, prices):
    def cost(a, b):
        return 2000 / ((a - b) / log(a / b)) + prices[0] * a + prices[1] * b

    m = pyo.ConcreteModel()
    m.a, m.b = (pyo.Var(bounds=(5 * unit, 100 * unit)) for _ in range(2))
    m.objective = pyo.Objective(expr=cost(m.a / unit, m.b / unit))
    expected = minimize(lambda x: cost(*x.tolist()), [30, 10], method="Nelder-Mead", tol=1e-5).fun
    assert check_optimum(m, expected).extra_info.convex


def test_equal_ends_give_a_point_that_pyomo_can_evaluate():
    m = pyo.ConcreteModel()
    m.a, m.b = pyo.Var(bounds=(5, 20)), pyo.Var(bounds=(5, 20))
    m.objective = pyo.Objective(expr=(m.a - m.b) / log(m.a / m.b), sense=pyo.maximize)
    assert solve(m).extra_info.status == "optimal"
    assert pyo.value(m.objective) == pytest.approx(20, rel=1e-5) and max(m.a.value, m.b.value) <= 20
