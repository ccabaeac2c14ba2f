"""minlpext.gauge: the same set, and gradient cuts that support it."""

import math
import pickle
import random

import numpy as np
import pyomo.environ as pyo
import pytest
from helpers import check_optimum, sample, solve, solve_with_scip, structure
from pyomo.core.expr.calculus.derivatives import differentiate
from pyomo.repn import generate_standard_repn

from examples import constrained_layout, points_in_balls, three_discs
from pyomo_minlpext import OptionError, analyze


def gauge(model, **options):
    return pyo.TransformationFactory("minlpext.gauge").apply_to(model, **options)


def space_with(rule, bounds=(-4, 4)):
    m = pyo.ConcreteModel()
    m.x = pyo.Var(range(3), bounds=bounds)
    m.c = pyo.Constraint(expr=rule(*m.x.values()))
    m.objective = pyo.Objective(expr=m.x[0] - 2 * m.x[1] + 0.5 * m.x[2])
    return m


def put(m, point):
    for variable, value in zip(m.x.values(), point):
        variable.set_value(float(value), skip_validation=True)


def gradient_cut(m, constraint):
    slope = np.array(differentiate(constraint.body, wrt_list=list(m.x.values())))
    return slope, constraint.ub - pyo.value(constraint.body) + slope @ [x.value for x in m.x.values()]


def slack(constraint):
    return min(constraint.lslack(), constraint.uslack())


def test_the_slides_example():
    m = space_with(lambda x, y, z: x**2 + y**2 <= 1)
    new = gauge(m).rewritten[m.c]
    put(m, (1.5, 1.5, 0))
    for constraint, expected in ((m.c, 11 / 6), (new, math.sqrt(2))):
        slope, side = gradient_cut(m, constraint)
        assert (slope[1] / slope[0], side / slope[0]) == pytest.approx((1, expected))
    assert not m.c.active


QUADRATICS = {
    "ellipsoid": lambda x, y, z: 2 * (x - 1) ** 2 + x * y + y**2 + z**2 - z <= 5,
    "singular": lambda x, y, z: x**2 - 2 * x * y + y**2 <= 1,
    "singular with a linear part": lambda x, y, z: (x + y) ** 2 + x - 2 * y <= 1,
    "linear-only variable": lambda x, y, z: x**2 + 0.5 * y**2 <= z,
    "greater or equal": lambda x, y, z: 3 * z - (x - y) ** 2 - z**2 >= -1,
    "big-M": lambda x, y, z: (x - 1) ** 2 + y**2 <= 1 + 30 * z,
}


@pytest.mark.parametrize("given", [False, True])
@pytest.mark.parametrize("name", QUADRATICS)
def test_same_set_and_supporting_cuts(name, given):
    rng, m = random.Random(name), space_with(QUADRATICS[name])
    expected, variables = solve_with_scip(m), len(list(m.component_data_objects(pyo.Var)))
    report = gauge(m, interior_point={"x[0]": 0.3, "x[1]": 0.2, "x[2]": 0.5} if given else None)
    new, function = report.rewritten[m.c], report.gauges[m.c]
    assert len(list(m.component_data_objects(pyo.Var))) == variables
    assert not given or function.interior_point[m.x[0]] == 0.3
    inside, cuts = [], []
    for _ in range(300):
        put(m, point := sample(rng, [(-4, 4)] * 3))
        assert (slack(m.c) >= 0) == (slack(new) >= 0) or abs(slack(m.c)) < 1e-9
        assert function.value() == pytest.approx(pyo.value(new.body), rel=1e-8, abs=1e-8)
        if slack(m.c) >= 0:
            inside.append(point)
            continue
        cuts.append(gradient_cut(m, new))
        for variable, value in function.boundary_point().items():
            variable.set_value(value, skip_validation=True)
        assert slack(m.c) == pytest.approx(0, abs=1e-8)
        assert cuts[-1][0] @ [x.value for x in m.x.values()] == pytest.approx(cuts[-1][1], abs=1e-8)
    assert all((np.array(inside) @ slope <= side + 1e-9).all() for slope, side in cuts)
    assert analyze(m).convex
    check_optimum(m, expected)


GENERAL = {
    "exponentials": (lambda x, y, z: pyo.exp(x) + pyo.exp(-y) + z**4 <= 5, (-4, 4)),
    "with a domain": (lambda x, y, z: pyo.sqrt(x) + pyo.log(z) >= y, (-4, 4)),
    "convex within its bounds": (lambda x, y, z: 1 / x + y**3 <= z, (0.1, 4)),
    "cone": (lambda x, y, z: x**2 + y**2 <= z**2, (0, 4)),
}


@pytest.mark.parametrize("name", GENERAL)
def test_a_general_constraint_stays_and_gains_supporting_hyperplanes(name):
    rng, m = random.Random(name), space_with(*GENERAL[name])
    expected = solve_with_scip(m)
    report = gauge(m, cuts=5)
    cuts, function = report.supported[m.c], report.gauges[m.c]
    assert m.c.active and len(cuts) == 5
    centre = np.array([function.interior_point[x] for x in m.x.values()])
    points = [sample(rng, [GENERAL[name][1]] * 3) for _ in range(200)]
    levels = []
    for point in points:
        put(m, point)
        levels.append(function.value())
        level = pyo.value(m.c.body, exception=False)
        feasible = isinstance(level, float) and slack(m.c) >= 0
        assert feasible == (levels[-1] <= 1) or levels[-1] == pytest.approx(1)
        assert not feasible or min(map(slack, cuts)) >= -1e-9
    for point, level in zip(points[:25], levels):
        by_variable = function.subgradient(list(zip(m.x.values(), point)))
        subgradient = np.array([by_variable[x] for x in m.x.values()])
        assert subgradient @ (point - centre) == pytest.approx(level, rel=1e-6, abs=1e-9)
        assert ((np.array(points) - centre) @ subgradient <= np.array(levels) * (1 + 1e-5) + 1e-6).all()
    assert solve_with_scip(m) == pytest.approx(expected, abs=1e-3)
    for cut in cuts:  # each touches the set
        free = space_with(GENERAL[name][0], GENERAL[name][1] if GENERAL[name][1][0] >= 0 else (-60, 60))
        repn = generate_standard_repn(cut.body)
        free.objective.set_value(-sum(a * free.x[v.index()] for v, a in zip(repn.linear_vars, repn.linear_coefs)))
        assert -solve(free, rel_gap=1e-7).incumbent_objective == pytest.approx(cut.ub, abs=1e-4)


@pytest.mark.parametrize("then", [None, "gdp.bigm", "gdp.hull"])
def test_inside_disjuncts(then):
    m = three_discs.build()
    report = gauge(m, interior_point=pyo.ComponentMap([(m.x[1], 1.2), (m.x[2], 2.1)]))
    assert len(report.rewritten) == 3 and len(report.notes) == 2
    for disjunct in m.disc.disjuncts:
        assert report.rewritten[disjunct.constraint[1]].parent_block().parent_block() is disjunct
    if then:
        pyo.TransformationFactory(then).apply_to(m)
    check_optimum(m, -7 - math.sqrt(2))


@pytest.mark.parametrize(
    "build", [three_discs.build_big_m, lambda: points_in_balls.build(5, 3), constrained_layout.build]
)
def test_our_solver_proves_and_solves_the_result(build):
    m, expected = build(), solve(build()).incumbent_objective
    assert gauge(m).rewritten
    assert check_optimum(m, expected).extra_info.convex is True


@pytest.mark.parametrize(
    ("rule", "reason"),
    [
        (lambda x, y, z: x * y <= 1, "not proved convex"),
        (lambda x, y, z: x**2 + y**2 >= 1, "not proved convex"),
        (lambda x, y, z: x**2 + y**2 == 1, "equation"),
        (lambda x, y, z: (x - y) ** 2 <= 0, "no interior"),
        (lambda x, y, z: x**2 <= -1, "no interior"),
        (lambda x, y, z: x + y <= 1, "linear"),
    ],
)
def test_what_is_skipped_has_a_reason(rule, reason):
    m = space_with(rule)
    before = structure(m)
    report = gauge(m, targets=m.c)
    assert reason in report.skipped[m.c] and reason in str(report)
    assert structure(m) == before


def test_twice_then_clone_pickle_and_write(tmp_path):
    m, step = space_with(QUADRATICS["ellipsoid"]), pyo.TransformationFactory("minlpext.gauge")
    m.general = pyo.Constraint(expr=pyo.exp(m.x[1]) <= 3 + m.x[2])
    expected = solve_with_scip(m)
    new = step.apply_to(m).rewritten[m.c]
    once = structure(m)
    assert len(step.apply_to(m).skipped) == 2 and structure(m) == once
    for copy in (m.clone(), pickle.loads(pickle.dumps(m))):
        assert step.get_src_constraint(copy.find_component(new.name)) is copy.c
        copy.write(str(tmp_path / "model.nl"))
        assert solve_with_scip(copy) == pytest.approx(expected, abs=1e-3)


def test_targets_and_create_using():
    m = three_discs.build_big_m()
    made = pyo.TransformationFactory("minlpext.gauge").create_using(m, targets=[m.disc[1]])
    assert [c.active for c in made.disc.values()] == [True, False, True]
    assert all(c.active for c in m.disc.values())


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"interior_point": {"x[0]": 1, "x[1]": 0, "x[2]": 0}}, "not strictly inside constraint 'second'"),
        ({"interior_point": {"nobody": 1}}, "nobody"),
        ({"cuts": -1}, "cuts"),
    ],
)
def test_a_failure_leaves_the_model_as_it_was(options, message):
    m = space_with(QUADRATICS["ellipsoid"])
    m.second = pyo.Constraint(expr=m.x[0] ** 2 + m.x[1] ** 2 <= 1)
    before = structure(m)
    with pytest.raises(OptionError, match=message):
        gauge(m, **options)
    assert structure(m) == before
