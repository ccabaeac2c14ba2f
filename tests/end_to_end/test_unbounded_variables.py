"""Models whose variables have no bounds, and near misses of the rules that solve them."""

import math

import numpy as np
import pyomo.environ as pyo
import pytest
from helpers import check_optimum, solve
from pyomo.environ import cos, exp, sin

from pyomo_minlpext.core.problem.curves import has_unbounded_curve
from pyomo_minlpext.interface.reading.model import read

FREE, POSITIVE = (None, None), (0, None)


def model(rule, *bounds, unit=1.0):
    """``rule`` gives the objective and then the rows. The variables are in multiples of ``unit``."""
    m = pyo.ConcreteModel()
    m.x = pyo.Var(range(len(bounds)), bounds=lambda m, j: [None if b is None else b * unit for b in bounds[j]])
    objective, *rows = rule(*(x / unit for x in m.x.values()))
    m.objective, m.rows = pyo.Objective(expr=objective), pyo.Constraint(range(len(rows)), rule=lambda m, k: rows[k])
    return m


def chain(*x):
    """Two backward-difference steps of a' = -u·a from a = 1, with the rates as variables."""
    u, a, da = x[:2], (1, *x[2:4]), x[4:]
    steps = [row for k in range(2) for row in (a[k + 1] - a[k] == da[k], da[k] == -u[k] * a[k + 1])]
    return [8 * a[2] + u[0] + u[1], *steps]


SOLVABLE = {
    "can": (lambda r, h: [r**2 + r * h, r**2 * h == 2], [POSITIVE] * 2, 3),
    "can of at least a volume": (lambda r, h: [r**2 + r * h, 3 * r**2 * h >= 6], [POSITIVE] * 2, 3),
    "can that pays for volume": (lambda r, h: [r**2 + r * h - r**2 * h, r**2 * h >= 2, r <= 0.5], [POSITIVE] * 2, 2.25),
    "box": (lambda x, y, z: [x * y + y * z + x * z, x * y * z == 8], [POSITIVE] * 3, 12),
    "price": (lambda p: [(4 - p) * 64 * p**-2], [(1, None)], -4),
    "arm": (lambda a, b: [(2 * cos(a) + cos(a + b) - 3) ** 2 + (2 * sin(a) + sin(a + b) - 4) ** 2], [FREE] * 2, 4),
    "waves with a long period": (lambda x: [cos(x / 3) - cos(x)], [FREE], -1.5396007),
    "an angle with a bound": (lambda x: [sin(x)], [(100, None)], -1),
    "an angle that also costs": (lambda x: [cos(x) + 0.01 * (x - 7 * math.pi) ** 2], [FREE], -1),
    "an angle in a row": (lambda x, y: [cos(x), x + y >= 20, y**2 <= 1], [FREE] * 2, -1),
    "free states": (chain, [(0, 5)] * 2 + [FREE] * 4, 4),
}


@pytest.mark.parametrize("unit", [1, 1e-6, 1e5])
@pytest.mark.parametrize("name", SOLVABLE)
def test_the_optimum_is_proved(name, unit):
    rule, bounds, expected = SOLVABLE[name]
    check_optimum(model(rule, *bounds, unit=unit), expected)


def test_a_debug_solution_may_lie_in_another_period():
    check_optimum(model(lambda x: [sin(2 * x) + 1], FREE), 0, {"x[0]": 9.75 * math.pi})


def test_waves_without_a_common_period_are_not_confined():
    m = model(lambda x: [cos(x) + cos(1.01 * x + math.pi) - 2 * cos(0.01 * x - math.pi)], (0, 400))
    assert solve(m).incumbent_objective < -3.99


def test_a_transformation_keeps_every_period():
    m = model(lambda x: [sin(x), cos(x) >= 0], (-50, 50))
    pyo.TransformationFactory("minlpext.tighten_bounds").apply_to(m)
    assert m.x[0].lb <= -49.9 and m.x[0].ub >= 49.9


@pytest.mark.parametrize(
    ("rule", "bounds"),
    [
        (lambda x: [x**3 - 4 * x], [FREE]),
        (lambda x, y: [x - y, y == x**2], [FREE] * 2),
        (lambda x, y, z: [-x, y >= exp(x), z == y**2 + x], [FREE] * 3),
    ],
)
def test_unbounded_along_a_curve(rule, bounds):
    assert solve(model(rule, *bounds)).extra_info.status == "unbounded"


@pytest.mark.parametrize(
    ("rule", "bounds"),
    [
        (lambda x, y: [x - y, y == x**2], [FREE, (None, 1e13)]),
        (lambda x, y: [x - y, y == x**2, y <= 1e7 * x], [FREE] * 2),
        (lambda x, y: [1e-7 * y - x, y == x**2], [FREE] * 2),
        (lambda x, y: [-x, y == pyo.sqrt(1e14 - x**2)], [FREE] * 2),
    ],
)
def test_a_curve_that_ends_far_out_is_no_proof(rule, bounds):
    assert solve(model(rule, *bounds), node_limit=200).extra_info.status not in ("unbounded", "infeasible")


def test_rows_that_drive_each_other_beyond_all_floats_are_infeasible():
    assert solve(model(lambda x, y: [x, y == 2 * exp(x), x == y**3], FREE, FREE)).extra_info.status == "infeasible"


@pytest.mark.parametrize("rule", [lambda x, y: [x, y == exp(x), x >= 400], lambda x, y: [x, y * exp(x) == 1, x >= 800]])
def test_huge_values_alone_are_not_infeasible(rule):
    assert solve(model(rule, FREE, FREE), node_limit=50).extra_info.status != "infeasible"


def test_an_equation_is_solved_for_a_variable_that_the_objective_squares():
    m = pyo.ConcreteModel()
    m.r, m.h = (pyo.Var(domain=pyo.NonNegativeReals) for _ in range(2))
    m.volume = pyo.Constraint(expr=m.r**2 * m.h == 4)
    m.objective = pyo.Objective(expr=m.r + m.r * m.h**2)
    check_optimum(m, 4 / 3 * 48**0.25, node_limit=2000)


@pytest.mark.parametrize(("sign", "is_unbounded"), [(1, True), (-1, False)])
def test_a_curve_has_to_stay_where_its_rows_are_defined(sign, is_unbounded):
    problem = read(model(lambda x, y: [-x, y == pyo.log(100 + sign * x)], FREE, FREE)).problem
    start = np.array([0.0 if problem.name(j) == "x[0]" else math.log(100) for j in range(2)])
    assert has_unbounded_curve(problem, start) == is_unbounded


@pytest.mark.parametrize("wave", [sin, cos])
def test_a_wave_of_an_unbounded_integer_does_not_take_all_the_branching(wave):
    m = model(lambda n, x: [wave(n) + x * exp(x)], (1, None), FREE)
    m.x[0].domain = pyo.Integers
    check_optimum(m, -1 - 1 / math.e, node_limit=30_000)
