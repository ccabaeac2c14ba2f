"""Models on which a step that saw only part of the problem, or trusted a rounding error, would answer falsely."""

import itertools
import math

import pyomo.environ as pyo
import pytest
from helpers import check_optimum, solve
from scanned_models import FAMILIES, check


def model(objective, *rules, sense=pyo.minimize, **variables):
    """Each keyword gives a ``Var``. The objective and the rows are functions of the model."""
    m = pyo.ConcreteModel()
    for name, variable in variables.items():
        m.add_component(name, variable)
    m.rows = pyo.ConstraintList(rule=(rule(m) for rule in rules))
    m.objective = pyo.Objective(expr=objective(m), sense=sense)
    return m


def rotated_cones():
    return model(
        lambda m: m.t - 4 * m.z[0] - 3 * m.z[1],
        lambda m: m.y[0] + m.y[1] == 1,
        *(lambda m, i=i: m.z[i] <= 4 * m.y[i] for i in range(2)),
        *(lambda m, i=i: m.z[i] ** 2 <= m.y[i] * m.t for i in range(2)),
        y=pyo.Var(range(2), domain=pyo.Binary),
        z=pyo.Var(range(2), bounds=(0, 4)),
        t=pyo.Var(bounds=(1, 9)),
    )


def test_a_perspective_whose_binary_is_in_a_selection():
    check_optimum(rotated_cones(), -4, {"y[0]": 1, "y[1]": 0, "z[0]": 2, "z[1]": 0, "t": 4})


def test_tightening_bounds_keeps_both_alternatives_of_that_perspective():
    report = pyo.TransformationFactory("minlpext.tighten_bounds").apply_to(m := rotated_cones())
    assert not report.infeasible
    assert all(y.bounds == (0, 1) for y in m.y.values()) and all(z.ub >= 3 for z in m.z.values())


@pytest.mark.parametrize("least", [5, 100, 589])
def test_symmetry_sees_the_domain_of_a_reported_logarithm(least):
    def squares(m):
        return sum(n**2 for n in m.n.values())

    m = model(
        squares,
        *(lambda m, i=i: m.z[i] == pyo.log(m.n[i + 1] - m.n[i]) for i in range(2)),
        lambda m: squares(m) >= least,
        n=pyo.Var(range(3), domain=pyo.Integers, bounds=(0, 20)),
        z=pyo.Var(range(2)),
    )
    levels = (sum(n * n for n in increasing) for increasing in itertools.combinations(range(21), 3))
    check_optimum(m, min(level for level in levels if level >= least))


def test_a_reported_reciprocal_keeps_two_integers_apart():
    m = model(
        lambda m: m.a * m.b + m.a + m.b,
        lambda m: m.z == 1 / (m.a - m.b),
        a=pyo.Var(domain=pyo.Integers, bounds=(1, 5)),
        b=pyo.Var(domain=pyo.Integers, bounds=(1, 5)),
        z=pyo.Var(),
    )
    check_optimum(m, 5, node_limit=500)


def test_dual_fixing_sees_the_domain_of_a_term_that_is_multiplied_by_zero():
    m = model(
        lambda m: m.x + sum(m.stock.values()) + m.on * pyo.sqrt(m.x - m.y),
        lambda m: m.on <= 0.5,
        lambda m: m.y + m.stock[0] >= 3,
        *(lambda m, k=k: m.stock[k] >= m.stock[k - 1] for k in range(1, 50)),
        x=pyo.Var(bounds=(0, 9)),
        y=pyo.Var(bounds=(0, 9)),
        on=pyo.Var(domain=pyo.Binary),
        stock=pyo.Var(range(50), bounds=(0, 3)),
    )
    check_optimum(m, 3)


@pytest.mark.parametrize("sign", [1, -1])
def test_a_period_lies_within_a_bound_that_gains_little(sign):
    t = pyo.Var(bounds=sorted((sign * 86400, sign * 172800)))
    check_optimum(model(lambda m: pyo.sin(m.t), lambda m: sign * m.t >= 86408, t=t), -1)


def test_no_ray_leaves_the_domain_of_a_reported_root():
    variables = {name: pyo.Var() for name in "xyz"}
    m = model(lambda m: m.y**3 - m.x**3, lambda m: m.z == pyo.sqrt(m.y - m.x), **variables)
    results = solve(m, node_limit=20)
    assert results.extra_info.status != "unbounded" and results.incumbent_objective == pytest.approx(0, abs=1e-4)


def test_no_ray_runs_along_the_open_side_of_a_jump():
    """y > 0 and y <= max(0, 5 - x) give x < 5."""
    m = model(
        lambda m: -m.x,
        lambda m: pyo.Expr_if(m.y > 0, 1, 0) >= 1,
        lambda m: 2 * m.y <= 5 - m.x + abs(5 - m.x),
        x=pyo.Var(bounds=(0, None)),
        y=pyo.Var(bounds=(0, None)),
    )
    results = solve(m, node_limit=3)
    assert results.extra_info.status != "unbounded" and results.objective_bound <= -5 + 1e-6


@pytest.mark.parametrize("most", [None, 1e5, 1e9])
def test_a_flow_gains_nothing_from_a_margin_within_the_tolerance(most):
    m = model(
        lambda m: m.flow * (m.y * m.w - 2) + m.y + 3 * m.w,
        lambda m: m.y * m.w >= 2,
        flow=pyo.Var(bounds=(0, most)),
        y=pyo.Var(bounds=(0, 3)),
        w=pyo.Var(bounds=(0, 3)),
    )
    results = solve(m, node_limit=100)
    assert results.extra_info.status != "unbounded"
    assert results.objective_bound <= 2 * math.sqrt(6) <= results.incumbent_objective + 2e-3


@pytest.mark.parametrize(
    ("domain", "upper", "target", "least"),
    [
        (pyo.Reals, 1e6, 333333.3, 0),
        (pyo.Reals, 1e12, 3.3e11, 0),
        (pyo.Integers, 1e5, 25000.4, 0.16),
        (pyo.Integers, 1e7, 2500000.4, 0.16),
        (pyo.Integers, 1e17, 3e16, 0),
    ],
)
def test_the_nearest_value_in_a_wide_range(domain, upper, target, least):
    check_optimum(model(lambda m: (m.x - target) ** 2, x=pyo.Var(domain=domain, bounds=(0, upper))), least)


@pytest.mark.parametrize("upper", [1e3, 1e4, 1e5, 1e6, 1e9])
@pytest.mark.parametrize(("lids", "sheet", "volume"), [(1, 3 * 4000 ** (2 / 3), 2000), (2, 600, 1000)])
def test_the_largest_box_whatever_bounds_its_sides_have(upper, lids, sheet, volume):
    sides = {name: pyo.Var(bounds=(0, upper)) for name in "abh"}
    m = model(
        lambda m: m.a * m.b * m.h,
        lambda m: lids * m.a * m.b + 2 * m.h * (m.a + m.b) <= sheet,
        sense=pyo.maximize,
        **sides,
    )
    check_optimum(m, volume, node_limit=30_000)


@pytest.mark.parametrize("family", FAMILIES)
def test_random_models_against_a_scan(family):
    verdicts = [check(family, seed) for seed in range(25)]
    assert family == "margins" or verdicts.count("right") >= 22
