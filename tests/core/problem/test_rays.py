"""A ray is accepted only if the problem is unbounded along it, and limits agree with values far out."""

import math
import random
from fractions import Fraction
from types import SimpleNamespace

import mpmath
import pyomo.environ as pyo
import pytest
from helpers import function_of

from pyomo_minlpext.core.problem.asymptotics import Ray
from pyomo_minlpext.core.problem.rays import is_ray
from pyomo_minlpext.core.problem.tape import floats
from pyomo_minlpext.interface.reading.model import read

#: The objective, the rows and the direction from x = y = 1.
UNBOUNDED = {
    "linear": (lambda x, y: (-x, [x <= y]), (1, 1)),
    "inexact direction": (lambda x, y: (-x, [3 * x - y == 2]), (1 / 3 + 1e-10, 1)),
    "odd units": (lambda x, y: (-x, [math.pi * (x - 1) == 1.1e-9 * (y - 1)]), (1.1e-9 / math.pi, 1)),
    "tiny slope": (lambda x, y: (-1e-15 * x + y**2, []), (1, 0)),
    "logarithm": (lambda x, y: (-pyo.log(x), [pyo.exp(-x) <= y]), (1, 0)),
    "squares that cancel": (lambda x, y: (-x, [x**2 - y**2 <= 1]), (1, 1)),
    "waves": (lambda x, y: (9 * pyo.sin(x) - x, [pyo.cos(x) <= 2 * y]), (1, 0)),
}
NO_RAY = {
    "no direction": (lambda x, y: (-x, []), (0, 0)),
    "infinite direction": (lambda x, y: (-x, []), (math.inf, 0)),
    "turns up far out": (lambda x, y: (1e-40 * x**2 - x, []), (1, 0)),
    "exponential turns up far out": (lambda x, y: (pyo.exp(1e-30 * x) - x**3, []), (1, 0)),
    "falls to a limit": (lambda x, y: (1 / x - 1, []), (1, 0)),
    "falls to an asymptote": (lambda x, y: (-pyo.atan(x), []), (1, 0)),
    "level": (lambda x, y: (x - y - 5, []), (1, 1)),
    "row binds far out": (lambda x, y: (-x, [1e-30 * x**2 + y**2 <= 2]), (1, 0)),
    "logarithm binds far out": (lambda x, y: (-x, [pyo.log(x) <= 500]), (1, 0)),
    "lower side binds": (lambda x, y: (-x, [1 / x >= 1e-12]), (1, 0)),
    "tight row drifts a little": (lambda x, y: (-x, [1e-12 / x >= 1e-12]), (1, 0)),
    "rows meet far out": (lambda x, y: (-x, [x >= y, x <= (1 - 1e-13) * y + 1]), (1, 1)),
    "leaves the domain": (lambda x, y: (-x, [-pyo.sqrt(1e20 - x) <= 0]), (1, 0)),
}
#: The functions of mpmath. Its sin and tanh never finish on an argument like exp(1e30), so those get stand-ins.
PRECISE = SimpleNamespace(
    **{name: getattr(mpmath, name) for name in ("exp", "log", "sqrt", "atan")},
    sin=lambda u: mpmath.sin(u if abs(u) < 1e150 else mpmath.log(abs(u))),
    tanh=lambda u: mpmath.tanh(u) if abs(u) < 1e4 else mpmath.sign(u),
)


def problem_of(rule, upper=None):
    m = pyo.ConcreteModel()
    m.x, m.y = pyo.Var(bounds=(None, upper)), pyo.Var()
    m.order = pyo.Constraint(expr=m.x + m.y >= 0)
    objective, rows = rule(m.x, m.y)
    m.rows, m.objective = pyo.ConstraintList(rule=rows), pyo.Objective(expr=objective)
    return read(m).problem


@pytest.mark.parametrize("name", UNBOUNDED | NO_RAY)
def test_a_ray_is_told_from_a_near_miss(name):
    rule, direction = (UNBOUNDED | NO_RAY)[name]
    for length in (1e-9, 1, 1e9):
        assert is_ray(problem_of(rule), floats([1, 1]), length * floats(direction)) == (name in UNBOUNDED)


@pytest.mark.parametrize("upper", [9, 1e15])
def test_a_finite_bound_ends_a_ray(upper):
    assert not is_ray(problem_of(UNBOUNDED["linear"][0], upper), floats([1, 1]), floats([1, 1]))


#: The objective and the rows, for a flow x that has no limit and a y that starts near the root of two.
FROM_AN_INEXACT_START = {
    "margin below zero by rounding": (lambda x, y: (x * (y**2 - 2), [y**2 >= 2]), False),
    "margin of an equation": (lambda x, y: (x * (y**2 - 2), [y**2 == 2]), False),
    "limit kept by a margin": (lambda x, y: (-x, [y**2 == 2, x * (y**2 - 2) <= -1]), False),
    "clear margin": (lambda x, y: (x * (y - 2), [y**2 == 2]), True),
    "apart from the equation": (lambda x, y: (y - x, [y**2 == 2]), True),
}


@pytest.mark.parametrize("name", FROM_AN_INEXACT_START)
def test_no_ray_owes_its_fall_to_the_error_of_its_start(name):
    rule, is_unbounded = FROM_AN_INEXACT_START[name]
    assert is_ray(problem_of(rule), floats([1e14, math.sqrt(2) - 1e-13]), floats([1, 0])) == is_unbounded


def test_a_slope_that_is_only_the_rounding_of_data_is_no_ray():
    problem = problem_of(lambda x, y: (x * (0.3 - 0.1 * y), [y <= 3]))
    assert not is_ray(problem, floats([1, 3]), floats([1, 0]))


def random_expression(rng, library, variables, depth):
    """Its constants are exact in binary, so that Pyomo and mpmath are given the same function."""
    if depth == 0:
        return rng.choice([1, -1, 2, 0.25]) * rng.choice(variables) + rng.choice([0, 1, -2])
    u, v = (random_expression(rng, library, variables, rng.randrange(depth)) for _ in range(2))
    function = getattr(library, rng.choice(["exp", "log", "sqrt", "sin", "atan", "tanh"]))
    power = rng.choice([2, 3, -1, -2, 1.5])
    ways = [lambda: u + v, lambda: u - v, lambda: u * v, lambda: u / v, lambda: u**power, lambda: abs(u) - v]
    return rng.choice([*ways, lambda: function(u), lambda: function(u) - v, lambda: -function(u)])()


def test_what_is_proved_about_a_random_expression_holds_far_out():
    falling = below = 0
    for seed in range(1500):
        rng, start = random.Random(-seed - 1), [1.375, 0.8125]
        direction, limit = [rng.choice([1, 1, -1, 2]), rng.choice([1, -1, 0, 3])], rng.choice([-1, 0, 0.5, 2])

        def rule(*x, library=pyo, seed=seed):
            return random_expression(random.Random(seed), library, x, 3)

        problem = function_of(rule, (None, None), (None, None))
        ray = Ray(problem.graph, start, dict(enumerate(map(Fraction, direction))))
        falls, stays = ray.falls_without_limit(problem.objective), ray.stays_below(problem.objective, limit)
        if falls or stays:
            with mpmath.workdps(200):
                points = ([s + d * mpmath.mpf(10) ** k for s, d in zip(start, direction)] for k in (10, 30, 31, 32))
                near, *far = levels = [rule(*x, library=PRECISE) for x in points]
                assert all(level.imag == 0 for level in levels), seed
                assert not stays or max(far) <= limit, seed
                assert not falls or max(far) < near - 0.1, seed
        falling, below = falling + falls, below + stays
    assert below > falling > 200
