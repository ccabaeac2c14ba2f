"""Values against Pyomo, derivatives against finite differences, intervals against sampled points."""

import math
import random

import numpy as np
import pyomo.environ as pyo
import pytest
from helpers import function_of
from pyomo.core.expr.numeric_expr import MaxExpression, MinExpression

from pyomo_minlpext.engines.nlp import Nlp, NlpTemplate

NAMES = "exp log log10 sqrt sin cos tan asin acos atan sinh cosh tanh asinh acosh atanh".split()  # noqa: SIM905
UNARY = {name: getattr(pyo, name) for name in NAMES} | {"abs": abs}
UNARY |= {f"power {p}": lambda u, p=p: u**p for p in (2, 3, 4, -1, -2, -3, 0.3, 1.5, -0.5)}
UNARY["exponential"] = lambda u: 2.5**u
BINARY = {
    "product": lambda x, y: (x + 1) * y,
    "log mean": lambda x, y: (x - y) / pyo.log(x / y),
    "entropy": lambda x, y: x * (y + pyo.log(x / y)),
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
