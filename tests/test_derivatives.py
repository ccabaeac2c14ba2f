"""Values against Pyomo, derivatives against finite differences, intervals against sampled points."""

import math
import random

import numpy as np
import pyomo.environ as pyo
import pytest
from helpers import function_of, sample
from pyomo.core.expr.numeric_expr import MaxExpression, MinExpression

from pyomo_minlpext.engines.nlp import Nlp, NlpTemplate
from pyomo_minlpext.problem.derivatives import values
from pyomo_minlpext.problem.problem import Row
from pyomo_minlpext.problem.ranges import Ranges
from pyomo_minlpext.problem.tape import Tape
from pyomo_minlpext.propagation.propagator import Propagator

NAMES = "exp log log10 sqrt sin cos tan asin acos atan sinh cosh tanh asinh acosh atanh".split()  # noqa: SIM905
UNARY = {name: getattr(pyo, name) for name in NAMES} | {"abs": abs}
UNARY |= {f"power {p}": lambda u, p=p: u**p for p in (2, 3, 4, -1, -2, -3, 0.3, 1.5, -0.5)}
UNARY["exponential"] = lambda u: 2.5**u
BINARY = {
    "product": lambda x, y: (x + 1) * y,
    "quotient": lambda x, y: x / y,
    "max": lambda x, y: MaxExpression((x, y**2, 0.5)),
    "min": lambda x, y: MinExpression((x, -y)),
    "shared": lambda x, y: (x * y) ** 2 - pyo.exp(x * y) + x,
}
RULES = {name: lambda x, y, f=f: f(x) for name, f in UNARY.items()} | BINARY
RULES |= {f"nested {name}": lambda x, y, f=f: y * f(0.5 * x - 0.2 * y) + x for name, f in UNARY.items()}


def by_pyomo(rule, point):
    m = pyo.ConcreteModel()
    m.x = pyo.Var([0, 1], initialize=dict(enumerate(map(float, point))))
    try:
        value = rule(m.x[0], m.x[1])()
    except (ValueError, ArithmeticError):
        return math.nan
    return math.nan if isinstance(value, complex) else value


@pytest.mark.parametrize("name", RULES)
def test_values_and_derivatives(name):
    rng, bounds = random.Random(name), [(-3, 3), (-3, 3)]
    problem = function_of(RULES[name], *bounds)
    nlp, checked = Nlp(NlpTemplate(problem), problem.box()), 0
    for _ in range(60):
        x = np.array([rng.uniform(-3, 3), rng.uniform(-3, 3)])
        assert nlp.objective(x) == pytest.approx(by_pyomo(RULES[name], x), rel=1e-12, nan_ok=True)
        steps = 1e-6 * np.eye(2)
        slopes = np.array([(nlp.objective(x + h) - nlp.objective(x - h)) / 2e-6 for h in steps])
        if np.isfinite(slopes).all() and np.abs(slopes).max() < 100:
            assert nlp.gradient(x) == pytest.approx(slopes, rel=1e-5, abs=1e-6)
            hessian = np.zeros((2, 2))
            np.add.at(hessian, nlp.hessianstructure(), nlp.hessian(x, np.empty(0), 1.0))
            bends = np.array([(nlp.gradient(x + h) - nlp.gradient(x - h)) / 2e-6 for h in steps])
            assert hessian == pytest.approx(np.tril(bends), rel=1e-4, abs=1e-5)
            checked += 1
    assert checked >= 3


def random_interval(rng):
    ends = sorted(rng.choice([0.0, 1.0, -1.0, rng.uniform(-4, 4), rng.uniform(-4, 4)]) for _ in range(2))
    return -math.inf if rng.random() < 0.1 else ends[0], math.inf if rng.random() < 0.1 else ends[1]


@pytest.mark.parametrize("name", RULES)
def test_ranges_and_propagation_keep_every_feasible_point(name):
    rng, kept = random.Random(name), 0
    for _ in range(60):
        bounds = [random_interval(rng), random_interval(rng)]
        problem = function_of(RULES[name], *bounds)
        tape = Tape.of(problem.graph, [problem.objective])
        points = [sample(rng, bounds) for _ in range(25)]
        defined = [(x, level) for x in points if math.isfinite(level := values(tape, x)[0])]
        lo, hi = Ranges(problem).of_form(problem.objective)
        assert all(lo - 1e-12 <= level <= hi + 1e-12 for _, level in defined)
        if not defined:
            continue
        low, high = sorted(rng.choice(defined)[1] for _ in range(2))
        problem.rows.append(Row.of(problem.objective, low, high))
        box = problem.box()
        assert Propagator(problem, 1e-9).run_all(box)
        for x, level in defined:
            if low <= level <= high:
                assert (box.lb <= x + 1e-9).all() and (x - 1e-9 <= box.ub).all(), (bounds, low, high)
                kept += 1
    assert kept > 20


@pytest.mark.parametrize(
    ("rule", "bounds", "sides", "expected"),
    [
        (lambda x, y: x**2 + y**2, (None, None), (-math.inf, 4), (-2, 2)),
        (lambda x, y: pyo.exp(x) + abs(y), (None, None), (-math.inf, 1), (-math.inf, 0)),
        (lambda x, y: pyo.log(x), (-5, 5), (1, math.inf), (math.e, 5)),
        (lambda x, y: 1 / x, (-2, 3), (-math.inf, -1), (-1, 0)),
        (lambda x, y: x * y, (1, 8), (16, math.inf), (2, 8)),
        (lambda x, y: x**3, (None, None), (-8, 27), (-2, 3)),
    ],
)
def test_propagation_is_tight(rule, bounds, sides, expected):
    problem = function_of(rule, bounds, bounds)
    problem.rows.append(Row.of(problem.objective, *sides))
    box = problem.box()
    assert Propagator(problem, 1e-9).run_all(box)
    assert (box.lb[0], box.ub[0]) == pytest.approx(expected, abs=1e-9)
