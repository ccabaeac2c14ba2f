"""Nonconvex models end to end, against grids, closed forms and SCIP."""

import importlib
import math

import numpy as np
import pyomo.environ as pyo
import pytest
from cross_check import cross_check
from helpers import check_optimum, point_of, solve, solve_with_scip, status
from pyomo.core.expr import MaxExpression, MinExpression
from pyomo.gdp import Disjunction
from scipy import optimize

from examples import heat_exchangers, pooling
from pyomo_minlpext.search.tree.nodes import OpenNodes


def plane(rule, x=(-2, 3), y=(-1.5, 2)):
    """``rule(x, y)`` gives the objective, then the constraints."""
    m = pyo.ConcreteModel()
    m.x, m.y = pyo.Var(bounds=x), pyo.Var(bounds=y)
    objective, *rows = rule(m.x, m.y)
    m.objective = pyo.Objective(expr=objective)
    m.rows = pyo.ConstraintList(rule=rows) if rows else pyo.ConstraintList()
    return m


class Numpy:
    """Pyomo's names for numpy's functions."""

    def __getattr__(self, name):
        return getattr(np, name, None) or getattr(np, "arc" + name[1:])

    max, min = np.maximum, np.minimum


class Pyomo:
    def __getattr__(self, name):
        return getattr(pyo, name)

    def max(self, *arguments):
        return MaxExpression(arguments)

    def min(self, *arguments):
        return MinExpression(arguments)


SURFACES = {
    "product": lambda f, x, y: x * y - 0.3 * x * x * y,
    "quotient": lambda f, x, y: (x - y) / (1.5 + x * y + y * y + x * x),
    "odd power": lambda f, x, y: (x - y) ** 3 - 4 * x + y**5,
    "fractional power": lambda f, x, y: (x + 2) ** 0.3 * y - (y + 1.5) ** 1.7 + x * x,
    "negative power": lambda f, x, y: x * (y + 2) ** -1.5 + 0.4 * x * x,
    "variable exponent": lambda f, x, y: (x + 2.5) ** y - 2 * y * x,
    "variable exponent from zero": lambda f, x, y: (x + 2) ** (y + 2) + 0.1 * y * y - 0.2 * x,
    "exp and log": lambda f, x, y: f.exp(x * y / 3) - f.log(3 + x) * y + f.log10(2 + y),
    "sqrt": lambda f, x, y: f.sqrt(x + 2) * y + f.sqrt(7 + x * y),
    "abs": lambda f, x, y: abs(x * y - 1) - abs(x - y) + 0.3 * x * x,
    "max and min": lambda f, x, y: f.min(x * x, y + 1) - f.max(x * y, -x) + 0.5 * x * x,
    "sin and cos": lambda f, x, y: f.sin(3 * x) * f.cos(2 * y) + 0.1 * x + 0.2 * f.sin(x * y),
    "tan": lambda f, x, y: f.tan(0.45 * x) * y + y * y - x,
    "asin and acos": lambda f, x, y: f.asin(x / 3) * f.acos(y / 2) + 0.7 * x * x,
    "atan": lambda f, x, y: f.atan(2 * x - y) * y + 0.3 * y * y + 0.1 * x * x,
    "sinh and cosh": lambda f, x, y: f.sinh(x) * y - f.cosh(y) + x**4,
    "tanh": lambda f, x, y: f.tanh(2 * x + y) + 0.2 * x * x - f.tanh(y) * y,
    "inverse hyperbolic": lambda f, x, y: f.asinh(3 * x) * y + f.acosh(x + 3) + f.atanh(y / 2.1) + x * x,
}


@pytest.mark.parametrize("sense", [1, -1])
@pytest.mark.parametrize("name", SURFACES)
def test_every_operator_against_a_grid(name, sense):
    def height(x, y):
        return sense * SURFACES[name](Numpy(), x, y)

    x, y = np.meshgrid(np.linspace(-2, 3, 501), np.linspace(-1.5, 2, 351))
    k = np.argmin(height(x, y))
    best = optimize.minimize(
        lambda at: height(*at), [x.flat[k], y.flat[k]], method="Nelder-Mead", bounds=[(-2, 3), (-1.5, 2)], tol=1e-9
    )
    model = plane(lambda x, y: [sense * SURFACES[name](Pyomo(), x, y)])
    check_optimum(model, best.fun, dict(zip("xy", best.x)))


FREE = (None, None)


@pytest.mark.parametrize(
    ("rule", "x", "y", "expected"),
    [
        (lambda x, y: [x * x + y * y, x * y == 4], FREE, FREE, 8),
        (lambda x, y: [x**4 - 3 * x * x + x + y], FREE, (0, 1), -3.513905),
        (lambda x, y: [(4 - 2.1 * x * x + x**4 / 3) * x * x + x * y + 4 * (y * y - 1) * y * y], FREE, FREE, -1.031628),
        (lambda x, y: [-x - y, x**4 + y**4 - 4 * x * y <= 16], FREE, FREE, -4),
        (lambda x, y: [(y + 2) ** 2 + x * x, y == 1 / x], (-1, 1), FREE, 0.236702),
        (lambda x, y: [x + y, x**-2 + y <= 0.25], (-3, 1), (0, 1), -3),
        (lambda x, y: [y, y == pyo.tan(x), y >= -2], (1, 3), FREE, -2),
        (lambda x, y: [pyo.sin(x) + 0.01 * (x - 30) ** 2 + y], FREE, (0, 1), -0.999765),
        (lambda x, y: [x + y, pyo.log(x * y) >= 0], (-3, 3), (-2, 2), -5),
        (lambda x, y: [y, x**y <= 0], (0, 2), (1, 3), 1),
    ],
    ids=[
        "no bounds",
        "free quartic",
        "camel",
        "quartic row",
        "pole",
        "even pole",
        "tan",
        "free sine",
        "domain",
        "zero base",
    ],
)
def test_poles_and_missing_bounds(rule, x, y, expected):
    check_optimum(plane(rule, x, y), expected)


def test_infeasible_and_unbounded():
    assert status(solve(plane(lambda x, y: [x, x * y >= 2, x * x + y * y <= 3.9]))) == "infeasible"
    assert status(solve(plane(lambda x, y: [x * y], FREE, (1, 2)))) == "unbounded"


def test_a_pole_that_draws_the_objective_is_never_called_optimal():
    results = solve(plane(lambda x, y: [1 / x + y]), time_limit=5)
    assert status(results) != "optimal" and results.objective_bound == -math.inf


@pytest.mark.parametrize("gdp", ["bigm", "hull"])
def test_a_disjunct_may_be_undefined_where_it_is_off(gdp):
    m = plane(lambda x, y: [(x + 1) ** 2 + (y - 1) ** 2])
    m.either = Disjunction(
        expr=[[pyo.log(m.x) * m.y >= 0.5], [m.x * m.y == -0.25], [m.y / (m.x + 1) >= 1e3, m.y <= -1]]
    )
    check_optimum(m, 0.5, gdp=gdp)


@pytest.mark.parametrize("module", [*(f"nonconvex{k}" for k in (1, 2, 3, 4)), "feasibility_pump1", "feasibility_pump2"])
def test_models_that_ship_with_pyomo(module):
    source = importlib.import_module(f"pyomo.contrib.mindtpy.tests.{module}")
    (kind,) = (c for c in vars(source).values() if isinstance(c, type) and c.__module__ == source.__name__)
    expected = solve_with_scip(kind())
    assert expected == pytest.approx(kind().optimal_value, abs=5e-4)  # it is stated to three decimals
    check_optimum(kind(), expected)


@pytest.mark.parametrize(
    "options", [{}, {"obbt": False}, {"undercover": True}, {"nlp_solver": "slsqp"}, {"algorithm": "esh"}]
)
@pytest.mark.parametrize("example", [pooling, heat_exchangers])
def test_examples(example, options):
    twin = example.build()
    pyo.TransformationFactory("gdp.bigm").apply_to(twin)
    assert check_optimum(example.build(), solve_with_scip(twin), **options).extra_info.convex is False


@pytest.mark.parametrize("seed", range(60))
def test_random_model(seed):
    assert cross_check(seed, time_limit=60) == "agreed"


def test_a_crowded_tree_goes_depth_first(monkeypatch):
    twin, sizes, select = heat_exchangers.build(), [], OpenNodes.select
    value = solve(twin).incumbent_objective
    monkeypatch.setattr("pyomo_minlpext.search.heuristics.schedules.SuccessShare.is_due", lambda *_: False)
    monkeypatch.setattr(OpenNodes, "select", lambda queue, *at: sizes.append(len(queue)) or select(queue, *at))
    check_optimum(heat_exchangers.build(), value, point_of(twin))
    with_room = max(sizes)
    sizes.clear()
    monkeypatch.setattr("pyomo_minlpext.search.tree.tree._MAX_BYTES", 1e3)
    check_optimum(heat_exchangers.build(), value, point_of(twin))
    assert max(sizes) < 0.7 * with_room
