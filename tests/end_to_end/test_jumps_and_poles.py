"""No point is lost beside a jump, and none gains from the tolerance there or beside a pole."""

import math

import pyomo.environ as pyo
import pytest
from boundary_models import add_rows, check, jumps, poles
from helpers import check_optimum, solve
from pyomo.environ import Expr_if, ceil, exp, floor, log, sqrt, tan
from pyomo.gdp import Disjunction

from pyomo_minlpext.core.problem.sides import Sides


def model(rule, *bounds, integers=()):
    """Minimise the first of the expressions that the rule gives, subject to the others."""
    m = pyo.ConcreteModel()
    m.x = pyo.Var(
        range(len(bounds)),
        bounds=lambda m, k: bounds[k],
        domain=lambda m, k: pyo.Integers if k in integers else pyo.Reals,
    )
    objective, *rows = rule(*m.x.values())
    add_rows(m, objective, rows)
    return m


def trucks(a, b, c):
    return [100 * ceil(a / 97 + b / 144 + c / 251) + a + b + c, a >= 60, b >= 100, c >= 200]


def tax(x):
    return Expr_if(x <= 1e6, 0.1 * x, 0.2 * x)


def exchanger(hot, cold, cost):
    return cost + 0.02 * (hot - 330) ** 2 + 0.05 * (cold - 350) ** 2


WIDE, HOT, FREE = (0, 2e6), (300, 400), (None, None)
JUMPS = {
    "trucks": (model(trucks, *[(0, 400)] * 3, integers=range(3)), 660),
    "a product just below a million": (
        model(
            lambda a, b: [Expr_if(a * b < 1e6, 0, 50) + (a - 999) ** 2 + (b - 1001) ** 2],
            *[(0, 1005)] * 2,
            integers=range(2),
        ),
        0,
    ),
    "one past the threshold": (model(lambda x: [tax(x), x == 1000001], WIDE), 200000.2),
    "a cent past the threshold": (model(lambda x: [tax(x), x == 1000000.01], WIDE), 200000.002),
    "at the threshold": (model(lambda x: [-tax(x), x == 1e6], WIDE), -1e5),
    "at the threshold by two rows": (model(lambda x, y: [-tax(x), x + y <= 3e6, y - x >= 1e6], WIDE, (0, 4e6)), -1e5),
    "an infimum that is not attained": (model(lambda x: [Expr_if(x > 1e6, x - 1e6, 5)], WIDE), 0),
    "one jump twice": (model(lambda x: [Expr_if(x <= 1, 0, 5) + Expr_if(x <= 1, 5, 0)], (0, 2)), 5),
    "floors of a sum's parts": (model(lambda *x: [sum(map(floor, x)), sum(x) >= 6], *[(0, 9)] * 3), 4),
    "floors of many parts": (model(lambda *x: [sum(map(floor, x)), sum(x) >= 60], *[(0, 5)] * 30), 31),
    "a floor of a large product": (
        model(lambda a, b: [floor(a * b - 999995)], *[(995, 1004)] * 2, integers=[0, 1]),
        -9970,
    ),
    "floors at their bounds": (model(lambda *x: [sum(map(floor, x))], *[(2, 9)] * 15), 30),
    "a multiple of a tenth": (model(lambda x: [-ceil(x / 0.7), 0.1 * x <= 0.14], (0, 9)), -2),
    "a square at its bound": (model(lambda x: [floor(x**2), x**2 >= 4], (0, 9)), 4),
    "a product at its bounds": (model(lambda x, y: [Expr_if(x * y < 6, 0, 9) + x], (2, 5), (3, 5)), 11),
    "an equation that holds": (model(lambda x, y: [Expr_if(x == y, 4, 0) + x, 3 * x == 3 * y], (1, 5), (0, 5)), 5),
    "a fixed charge and a power law": (model(lambda x: [Expr_if(x > 0, 50 + 4 * x**0.6, 60)], (0, 1e6)), 50),
    "a positive shortfall": (model(lambda x: [Expr_if(5 - x + abs(5 - x) > 0, -x, 0)], (0, 20)), -5),
    "a root that starts on the jump": (model(lambda x: [Expr_if(x >= 2.5, 3, x - 9) + sqrt(x - 2.5)], (0, 10)), 3),
    "only the root of zero": (model(lambda x: [(x - 5) ** 2 + sqrt(x - 2.5) + ceil(x / 4), x <= 2.5], (0, 10)), 7.25),
    "constants that cancel": (
        model(
            lambda a, b: [a + b - floor(874 * (a - 60) / 1024 - 85 * (b - 60) / 97) / 2],
            *[(60, 69)] * 2,
            integers=[0, 1],
        ),
        120,
    ),
    "a jump within an equation's rounding": (
        model(lambda x, y: [x / 512 + y - ceil(-x / 1024 - 1), x / 1024 - y + 0.5 == 1.5], (-512, 2560), (-1, 2)),
        0,
    ),
    "a base of zero": (model(lambda x, y: [x**y, x >= 1e-7 * (1 + y)], (0, 1), (0, 0.01)), 1.01e-7**0.01),
}
POLES = {
    "a link": (
        model(lambda f, n: [2 * n - 2 * f + 3 / (2.5 * n - f), f <= 2.5 * n], (0, 10), (1, 3), integers=[1]),
        -4.101020514,
    ),
    "a queue": (model(lambda mu: [2 * mu + 5 * (9 / mu) / (1 - 9 / mu), 9 / mu <= 1], (0.5, 30)), 36.97366596),
    "an approach": (model(lambda h, c: [exchanger(h, c, 900 / (h - c)), h >= c], HOT, HOT), 64.84283869),
    "a sum of loads": (
        model(lambda a, b: [(a + 2 * b) / (1 - a - b) - 9 * a - 14 * sqrt(b), a + b <= 1], (0, 1), (0, 1)),
        -8.16315107,
    ),
    "a negative denominator": (model(lambda h, c: [exchanger(h, c, -900 / (c - h)), h >= c], HOT, HOT), 64.84283869),
    "squares in order": (model(lambda x, y: [1 / (x - y) + x - y, x**2 >= y**2], (0, 5), (0, 5)), 2),
    "logarithms in order": (model(lambda x, y: [1 / (x - y) + x - y, log(x) >= log(y)], (1, 5), (1, 5)), 2),
    "a root's inverse": (model(lambda x, y: [1 / (4 - x - y) - x - y, sqrt(x + y) <= 2], (0, 5), (0, 5)), -2),
    "an effectiveness": (model(lambda x, y: [1 / (1 - exp(y - x)) + 2 * (x - y), x >= y], (0, 3), (0, 3)), 2 + log(4)),
    "integers in tenths": (
        model(
            lambda n, k: [1 / (0.3 * n - 0.1 * k) + 0.3 * n - 0.1 * k, 0.1 * k <= 0.3 * n],
            (0, 9),
            (0, 30),
            integers=[0, 1],
        ),
        2,
    ),
    "a big M": (
        model(
            lambda x, y, b: [1 / (x - y) + x - y, x - y >= -9 * (1 - b), x - y <= 9 * b - 1 * (1 - b)],
            (0, 3),
            (0, 3),
            (0, 1),
            integers=[2],
        ),
        -10 / 3,
    ),
    "a tangent up to its pole": (model(lambda x: [tan(x) - 2 * x], (0, math.pi / 2)), 1 - math.pi / 2),
    "a tangent of a difference": (
        model(lambda x, y: [tan(x - y) - 2 * (x - y), x - y <= math.pi / 2, x >= y], (0, 3), (0, 3)),
        1 - math.pi / 2,
    ),
    "a root of nothing": (model(lambda x, y: [x - 1e3 * (x - y) ** 0.25, 0.3 * x <= 0.3 * y], (1, 5), (1, 5)), 1),
    "a root at a tangent": (model(lambda x, y: [-sqrt(x), x + (y - 1) ** 2 <= 0], (0, 5), (0, 5)), 0),
}
NOWHERE = {
    "a logarithm": model(lambda x, y: [-log(x - y), x <= y], (1, 5), (1, 5)),
    "a quotient": model(lambda x, y, z: [1 / (x - y), x == z, z == y], (1, 5), (1, 5), FREE),
    "zero over zero": model(lambda x, y, z: [x / y, x + y + z <= 1, z >= 1], (0, 1), (0, 1), (0, 2)),
    "a strict comparison": model(lambda x, y: [x, Expr_if(x < y, 1, 0) >= 1, x >= y], (1, 5), (1, 5)),
}


@pytest.mark.parametrize("name", JUMPS | POLES)
def test_the_optimum_is_the_true_one(name):
    m, expected = (JUMPS | POLES)[name]
    check_optimum(m.clone(), expected)


@pytest.mark.parametrize("name", NOWHERE)
def test_a_pole_or_a_jump_alone_is_no_solution(name):
    assert solve(NOWHERE[name].clone()).extra_info.status == "infeasible"


@pytest.mark.parametrize("transformation", [None, "gdp.bigm"])
def test_a_row_of_a_disjunct_keeps_its_pole_away(transformation):
    m = model(lambda hot, cold, cost: [exchanger(hot, cold, cost)], HOT, HOT, FREE)
    hot, cold, cost = m.x.values()
    m.choice = Disjunction(expr=[[cost == 900 / (hot - cold), hot >= cold], [cost == 200]])
    if transformation:
        pyo.TransformationFactory(transformation).apply_to(m, bigM=1e4)
    check_optimum(m, 64.84283869)


@pytest.mark.parametrize("rule", [lambda x, y: [1 / (x - y)], lambda x, y: [1 / (x - 2), x + y <= 3]])
def test_a_pole_that_can_be_approached_gives_no_bound(rule):
    assert solve(model(rule, (1, 5), (1, 5)), node_limit=100).objective_bound == -math.inf


def test_a_point_that_cannot_be_refined_proves_nothing(monkeypatch):
    monkeypatch.setattr(Sides, "settled", lambda *_: None)
    results = solve(JUMPS["at the threshold"][0].clone())
    assert results.extra_info.status == "unresolved" and results.objective_bound <= -1e5 + 1e-6


def test_zero_over_zero_gains_nothing_from_the_tolerance():
    results = solve(model(lambda x, y: [y - x / y, x <= y], (0, 1), (0, 1)), node_limit=300)
    assert results.objective_bound <= -1 <= results.incumbent_objective + 2e-5


@pytest.mark.parametrize("seed", range(40))
@pytest.mark.parametrize("family", [jumps, poles])
def test_random_models_agree_with_their_oracles(family, seed):
    assert check(family, seed, time_limit=60) == "right"
