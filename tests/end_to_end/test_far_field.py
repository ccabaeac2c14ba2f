"""Models whose terms compete at infinity or at a pole, against algebra and scans."""

import math

import numpy as np
import pyomo.environ as pyo
import pytest
from helpers import check_optimum, function_of, solve, status
from pyomo.environ import exp, log, sin, sqrt
from scipy.optimize import minimize

from pyomo_minlpext.presolve.far_field import cut_off_far_field
from pyomo_minlpext.presolve.presolver import Presolved

FREE = (None, None)
POSITIVE = (0, None)
DATA = list(zip([0.4, 1, 2, 4, 7], [5.2, 3.9, 2.1, 0.9, 0.2]))


def model(objective, *bounds, rows=lambda *x: []):
    m = pyo.ConcreteModel()
    m.x = pyo.Var(range(len(bounds)), bounds=lambda m, i: bounds[i])
    m.objective = pyo.Objective(expr=objective(*m.x.values()))
    m.rows = pyo.ConstraintList()
    for row in rows(*m.x.values()):
        m.rows.add(row)
    return m


def best_of_local_solves(objective, bounds):
    rng = np.random.default_rng(0)
    box = [(-6 if lo is None else lo + 0.05, 9 if hi is None else hi) for lo, hi in bounds]
    starts = sorted(rng.uniform(*np.transpose(box), (200, len(box))).tolist(), key=lambda x: objective(*x))
    solves = (minimize(lambda x: objective(*x.tolist()), start, bounds=box, tol=1e-12) for start in starts[:6])
    return min(solves, key=lambda result: result.fun)


BOUNDED = {
    "quartic": (lambda x, y: 2 * x**4 + y**4 - x * y**3 - 9 * x**2 + y, FREE, FREE),
    "mixed degrees": (lambda x, y: x**4 + y * y - 3 * x * y - x, FREE, FREE),
    "exponential and cube": (lambda x: exp(x) - x**3, POSITIVE),
    "bell": (lambda x, y: -x * y * exp(-x * x - 2 * y * y), FREE, FREE),
    "pole and logarithm": (lambda x: 1 / (4 - x) + log(4 - x) + sin(x), (0, 4)),
    "two poles": (lambda r: 2 * r**-9 - 3 * r**-6, (0, 4)),
    "chain of atoms": (lambda r, s: sum(d**-12 - 3 * d**-6 for d in (r, s, r + s)), (0, 4), (0, 4)),
    "cycle of ratios": (lambda x, y, z: x / y + 2 * y / z + 3 * z / x, POSITIVE, POSITIVE, POSITIVE),
    "product of sums": (lambda x, y: (x + y) * (1 / x + 4 / y), POSITIVE, POSITIVE),
    "decay": (lambda a, k: sum((a * exp(-k * t) - y) ** 2 for t, y in DATA), FREE, FREE),
    "ratio": (lambda x, y: -(x + 2 * y - 1) / sqrt(x * x - x * y + y * y + 0.5 * (x - 1) ** 2), (-3, 3), (-3, 3)),
}


@pytest.mark.parametrize("name", BOUNDED)
def test_the_optimum_is_proved(name):
    objective, *bounds = BOUNDED[name]
    best = best_of_local_solves(objective, bounds)
    check_optimum(model(objective, *bounds), best.fun, {f"x[{j}]": value for j, value in enumerate(best.x)})


@pytest.mark.parametrize("is_named", [False, True])
def test_the_best_return_over_risk_is_that_of_the_tangency_portfolio(is_named):
    rng = np.random.default_rng(0)
    loadings = rng.normal(size=(7, 7))
    covariance = 0.002 * loadings @ loadings.T + 0.02 * np.eye(7)
    mean = rng.uniform(0.04, 0.1, 7)
    weights = np.linalg.solve(covariance, mean)

    def ratio(*w):
        return -(mean @ w) / sqrt(sum(covariance[i, j] * w[i] * w[j] for i in range(7) for j in range(7)))

    m = model(ratio, *[(-2, 2)] * 7, rows=lambda *w: [sum(w) == 1])
    best = -math.sqrt(mean @ weights)
    optimum = {f"x[{j}]": value for j, value in enumerate(weights / weights.sum())}
    if is_named:
        m.z = pyo.Var()
        m.rows.add(m.z == m.objective.expr)
        m.objective.expr = m.z
        optimum["z"] = best
    assert check_optimum(m, best, optimum).extra_info.nodes == 0


@pytest.mark.parametrize(
    ("objective", "bounds", "cutoff", "point"),
    [
        (lambda x: 1e-6 * x**4 - x**3, [FREE], -1.0, [7e5]),
        (lambda x: 1e-3 * x**4 + x**3, [FREE], -1.0, [-900]),
        (lambda x, y: (x * x - 1e4 * y) ** 2 + x**3 / (1 + x**4), [FREE, FREE], 1e-6, [1e7, 1e10]),
        (lambda x, y: x**4 + y**4 - 2.001 * x * x * y * y, [FREE, FREE], -1.0, [1e6, -1e6]),
        (lambda x: x**0.05 - log(x), [(1, None)], -1.0, [1e20]),
        (lambda x: 1e-7 / x + log(x), [(0, 1)], -5.0, [1e-7]),
        (lambda x, y: x**4 - x**3 - y * y, [FREE, (-200, 3)], 0.0, [14, -200]),
    ],
)
def test_a_far_point_below_the_cutoff_stays(objective, bounds, cutoff, point):
    assert objective(*point) < cutoff
    problem = function_of(objective, *bounds)
    assert cut_off_far_field(Presolved(problem, problem, 1e-6, problem.box(), cutoff)) is not None
    assert all(lo <= value <= hi for lo, value, hi in zip(problem.lb, point, problem.ub))


@pytest.mark.parametrize(
    ("expected", "m"),
    [
        ("infeasible", model(lambda x: x, POSITIVE, rows=lambda x: [3 * x * x - exp(x * x) >= 2])),
        ("infeasible", model(lambda x, y: x, FREE, FREE, rows=lambda x, y: [x**4 + y**4 - x * y + 1 <= 0])),
        ("unbounded", model(lambda x: log(0.3 - x) + x * x, (-1, 0.3))),
        ("unbounded", model(lambda x: x - 1 / x, (0, 3))),
        ("unbounded", model(lambda x: 30 * (x * x - 2) / x + x**4, POSITIVE)),
        ("unbounded", model(lambda x: 1 / (x - 2), (0, 5))),
        ("unbounded", model(lambda x, y: log(x) + y * y, (0, 2), (0, 2), rows=lambda x, y: [x + y == 1])),
        ("optimal", model(lambda x, y: log(x) + y * y, (0, 2), (0, 0.99), rows=lambda x, y: [x + y == 1])),
        ("optimal", model(lambda x: 1 / (2 - x), (0, 2))),
    ],
)
def test_the_status_is_proved(expected, m):
    assert status(solve(m, load_solutions=False)) == expected


def test_a_range_may_have_variables_in_its_sides():
    m = model(lambda x, y: (x - 5) ** 2 + y, (0, 9), (0, 1), rows=lambda x, y: [pyo.inequality(y, x, 3 * y)])
    m.dual = pyo.Suffix(direction=pyo.Suffix.IMPORT)
    assert solve(m).incumbent_objective == pytest.approx(5, rel=1e-5)
    assert m.dual[m.rows[1]] == pytest.approx(-4, rel=1e-4)
    m.objective.expr = m.x[0] - 2 * m.x[1]
    m.rows[1].set_value(pyo.inequality(m.x[1], m.x[0], math.inf))
    assert solve(m).incumbent_objective == pytest.approx(-1, rel=1e-5)
