"""Convex structures end to end, and the models that have no optimum."""

import importlib
import math
import pkgutil

import pyomo.environ as pyo
import pytest
from helpers import check_optimum, solve, solve_with_scip, status
from pyomo.contrib.mindtpy import tests as mindtpy_tests
from pyomo.environ import exp, log, sqrt

ALGORITHMS = [{"algorithm": "lp_bb"}, {"algorithm": "esh"}, {"algorithm": "lp_bb", "nlp_solver": "slsqp"}]


def model_of(rule, bounds=(0, 6)):
    """``rule(x, y, t, n, b)`` gives the objective, then the constraints."""
    m = pyo.ConcreteModel()
    m.x, m.y, m.t = (pyo.Var(bounds=bounds) for _ in range(3))
    m.n = pyo.Var(domain=pyo.Integers, bounds=bounds)
    m.b = pyo.Var(range(3), domain=pyo.Binary)
    objective, *rows = rule(m.x, m.y, m.t, m.n, m.b)
    m.objective = pyo.Objective(expr=objective)
    m.rows = pyo.Constraint(range(len(rows)), rule=lambda m, k: rows[k])
    return m


AGAINST_SCIP = {
    "cone": lambda x, y, t, n, b: (
        t - 0.4 * x - 0.5 * n,
        (x - 1) ** 2 + (n - 2.4) ** 2 + (y + 1) ** 2 <= t**2,
    ),
    "rotated cone": lambda x, y, t, n, b: (y + 2 * t - 2.9 * n, n**2 + (x - 7) ** 2 <= y * t),
    "hyperbola": lambda x, y, t, n, b: (x + 1.3 * n, x * n >= 7),
    "long norm": lambda x, y, t, n, b: (sqrt((x - y) ** 2 + (n - 2.4) ** 2 + (x + y + t + n - 30) ** 2 + 1) + 0.3 * y,),
    "geometric mean": lambda x, y, t, n, b: (x + 2 * y + n, x**0.3 * y**0.3 * n**0.3 >= 2),
    "product above a constant": lambda x, y, t, n, b: (x + 2 * y + n, x * y * n >= 9),
    "posynomial": lambda x, y, t, n, b: (x + y + n + 30 / ((x + 1) * (y + 1) * (n + 1) ** 0.5),),
    "log of a convex sum": lambda x, y, t, n, b: (-x - n, log(1 + x**2 + n**2) <= 3),
    "power of a sum": lambda x, y, t, n, b: (-x - n - y, (2**x + 2**n + 3**y) ** 2 <= 400),
    "log-sum-exp": lambda x, y, t, n, b: (log(exp(x - n) + exp(n - 2.5) + exp(1 - x)),),
    "fraction": lambda x, y, t, n, b: (x - 9 * y + n, y <= x / (1 + x), y <= 0.3 * n),
    "perspective": lambda x, y, t, n, b: (t - 2 * x, (n + 1) * exp(x / (n + 1)) <= t),
    "one variable": lambda x, y, t, n, b: (x * exp(x) - 9 * x + n**4 - n**3 + n**2 - 20 * n,),
    "binary times affine": lambda x, y, t, n, b: ((x - 2) ** 2 - b[0] * (x + n - 8) + b[1] * (1 - y) + y**2,),
    "binary times convex": lambda x, y, t, n, b: (b[0] * ((x - 5) ** 2 - 9) + x**2 / 4,),
    "binary products": lambda x, y, t, n, b: (2 * b[0] * b[1] - 3 * b[0] * b[1] * b[2] * x + x**2 - b[2] ** 2,),
    "equation with a binary product": lambda x, y, t, n, b: ((y - 3) ** 2 + x + b[0], y == b[0] * x),
    "big-M cone": lambda x, y, t, n, b: (t - x - 0.5 * n - 9 * b[0], x**2 + n**2 <= t**2 + 72 * (1 - b[0])),
    "defined objective": lambda x, y, t, n, b: (t, t == x**2 - 2 * x + 2 + (n - 1.5) ** 2),
    "chain of definitions": lambda x, y, t, n, b: (t - x, t == 2 * y + 0.1 * n, y == exp(x - n)),
    "least squares": lambda x, y, t, n, b: (sum((x + k * n - 1.1 * k - math.sin(k)) ** 2 for k in range(9)),),
}


@pytest.mark.parametrize("options", ALGORITHMS, ids=str)
@pytest.mark.parametrize("name", AGAINST_SCIP)
def test_structure_against_scip(name, options):
    results = check_optimum(model_of(AGAINST_SCIP[name]), solve_with_scip(model_of(AGAINST_SCIP[name])), **options)
    assert results.extra_info.convex is True


FREE = (None, None)
BY_HAND = {
    "no bounds": (lambda x, y, t, n, b: (x + n, x**2 + (n - 0.3) ** 2 <= 9), FREE, -2 - math.sqrt(3.71)),
    "unbounded LP": (
        lambda x, y, t, n, b: ((x - y - 3) ** 2 + (x + y) ** 2 + x + (n - 0.2) ** 2,),
        FREE,
        1.415,
    ),
    "far optimum": (lambda x, y, t, n, b: ((x - n) ** 2 + (x + n - 2e5) ** 2 + 1,), FREE, 1),
    "steep": (lambda x, y, t, n, b: (exp(x) + exp(-n) - 2 * x + n,), (-900, 900), 3 - 2 * math.log(2)),
    "tip of a cone": (lambda x, y, t, n, b: (sqrt((x - 1) ** 2 + (n - 2) ** 2) + 0.5 * x,), FREE, 0.5),
    "infinite slope": (lambda x, y, t, n, b: (3 * b[0] - sqrt(x), x <= 4 * b[0]), (0, 9), 0),
    "entropy": (lambda x, y, t, n, b: (x * log(x) + y * log(y), x + y == 1), (0, 1), -math.log(2)),
    "domain as the limit": (lambda x, y, t, n, b: ((x - n) ** 1.5 + x - 0.5 * n,), (1, 4), 0.5),
    "pole at a bound": (lambda x, y, t, n, b: (1 / n + 5 * n,), (0, 4), 6),
    "no interior": (
        lambda x, y, t, n, b: (x + n, (x - 1) ** 2 + y**2 <= 1, (x + 1) ** 2 + y**2 <= 1),
        (-3, 3),
        -3,
    ),
    "kinks": (lambda x, y, t, n, b: (abs(x - n) + 2 * abs(x - 1.25) + abs(abs(n) + 1),), FREE, 2.25),
    "linear": (lambda x, y, t, n, b: (-5 * n - x, 6 * n + 2 * x <= 25), (0, 6), -20.5),
    "integral objective": (lambda x, y, t, n, b: (-0.5 * n - 1.5 * b[0], n**2 + 9 * b[0] <= 26), (0, 6), -3.5),
    "huge M": (lambda x, y, t, n, b: ((x - 3) ** 2 + 5 * b[0], x <= 1e9 * b[0]), (0, None), 5),
}


@pytest.mark.parametrize("options", ALGORITHMS, ids=str)
@pytest.mark.parametrize("name", BY_HAND)
def test_hard_spot(name, options):
    rule, bounds, expected = BY_HAND[name]
    check_optimum(model_of(rule, bounds), expected, **options)


WITHOUT_OPTIMUM = {
    "between integers": (lambda x, y, t, n, b: (x, (n - 0.5) ** 2 + (x - n) ** 2 <= 0.2), "infeasible"),
    "apart": (lambda x, y, t, n, b: (n, x**2 + y**2 <= 1, x + y >= 1.42), "infeasible"),
    "parity": (lambda x, y, t, n, b: (x, 2 * b[0] + 2 * b[1] - 2 * b[2] == 1), "infeasible"),
    "undefined": (lambda x, y, t, n, b: (-log(x), x <= 0), "infeasible"),
    "linear ray": (lambda x, y, t, n, b: (n - x, x - y <= 1, n**2 <= 4), "unbounded"),
    "ray in a parabola": (lambda x, y, t, n, b: (n - x, x >= n**2 + y**2), "unbounded"),
    "integer ray": (lambda x, y, t, n, b: (-n, exp(-n) <= x, x <= 1), "unbounded"),
    "ray in a cone": (lambda x, y, t, n, b: (x - t, sqrt(x**2 + y**2) <= t), "unbounded"),
}


@pytest.mark.parametrize("options", ALGORITHMS, ids=str)
@pytest.mark.parametrize("name", WITHOUT_OPTIMUM)
def test_model_without_optimum(name, options):
    rule, expected = WITHOUT_OPTIMUM[name]
    results = solve(model_of(rule, FREE), **options)
    assert status(results) == expected
    assert results.objective_bound == (math.inf if expected == "infeasible" else -math.inf)


def test_no_claim_is_made_where_the_objective_falls_without_a_ray():
    results = solve(model_of(lambda x, y, t, n, b: (-y, y <= log(x)), FREE))
    assert (results.extra_info.status, results.objective_bound) == ("unresolved", -math.inf)


def test_a_bound_that_makes_a_definition_nonconvex_is_enforced():
    model = model_of(lambda x, y, t, n, b: (t + 0.1 * x, t == (x - 3) ** 2 + (n - 3) ** 2 - 1))
    check_optimum(model, 0.2)


def test_assume_convex_trusts_the_user_and_says_so(capsys):
    def rule(x, y, t, n, b):
        return (x**4 + n**4 + (x * n) ** 2 - 8 * x - 9 * n,)

    results = check_optimum(model_of(rule), solve_with_scip(model_of(rule)), assume_convex=True, tee=True)
    assert results.extra_info.convex is False
    assert "ASSUMED" in capsys.readouterr().out


def test_assume_convex_does_not_cover_an_equation():
    check_optimum(model_of(lambda x, y, t, n, b: (x + y, x**2 + y**2 == 9)), 3, assume_convex=True)


@pytest.mark.parametrize(
    "module",
    [
        "eight_process_problem",
        "constraint_qualification_example",
        "from_proposal",
        "minlp_simple",
        "minlp2_simple",
        "minlp3_simple",
        "minlp4_simple",
        "minlp5_simple",
        "online_doc_example",
    ],
)
def test_convex_models_that_ship_with_pyomo(module):
    # Older versions of Pyomo write some of the names in capitals.
    names = {found.name.lower(): found.name for found in pkgutil.iter_modules(mindtpy_tests.__path__)}
    source = importlib.import_module(f"{mindtpy_tests.__name__}.{names[module]}")
    (kind,) = (c for c in vars(source).values() if isinstance(c, type) and c.__module__ == source.__name__)
    model = kind(convex=True) if module.startswith("eight") else kind()
    check_optimum(model, model.optimal_value)


def test_a_term_in_very_many_variables_needs_no_dense_hessian():
    m = pyo.ConcreteModel()
    m.x = pyo.Var(range(1500), bounds=(0, 1))
    m.n = pyo.Var(domain=pyo.Integers, bounds=(0, 9))
    m.c = pyo.Constraint(expr=(sum(m.x.values()) - 1) ** 2 + m.n**2 <= 13)
    m.objective = pyo.Objective(expr=-sum(m.x.values()) - 1.5 * m.n)
    check_optimum(m, -7.5)
