"""The units of a model change neither the answer, nor what the transformations and the reports say."""

import math
import random

import numpy as np
import pyomo.environ as pyo
import pytest
from engineering_models import MODELS
from helpers import check_optimum, solve, violations
from restatements import Restatement

from examples import pooling, three_discs
from pyomo_minlpext import analyze, explain_infeasibility, surrogate_dual

DISCS = -7 - math.sqrt(2)
ODD_UNITS = [(1e-9, 0), (1e7, 0), (1, 5e6), (1e-3, -1e4)]


def discs_in(unit, origin, big_m=29.944):
    """The three discs, with the variables (x + origin)·unit."""
    m = pyo.ConcreteModel()
    m.x = pyo.Var(range(2), bounds=(origin * unit, (origin + 8) * unit))
    m.y = pyo.Var(range(3), domain=pyo.Binary)
    east, north = (v / unit - origin for v in m.x.values())
    m.disc = pyo.ConstraintList()
    for y, (a, b) in zip(m.y.values(), three_discs.CENTRES):
        m.disc.add((east - a) ** 2 + (north - b) ** 2 <= 1 + big_m * (1 - y))
    m.one = pyo.Constraint(expr=sum(m.y.values()) == 1)
    m.objective = pyo.Objective(expr=-east - north)
    return m


def points_on_the_discs(m, unit, origin):
    for k, (a, b) in enumerate(three_discs.CENTRES):
        for angle in np.linspace(0, 2 * math.pi, 48):
            for v, at in zip(m.x.values(), (a + 0.9999 * math.cos(angle), b + 0.9999 * math.sin(angle))):
                v.set_value((at + origin) * unit, skip_validation=True)
            for i, y in m.y.items():
                y.set_value(int(i == k))
            yield


def test_units_that_differ_by_a_power_of_two_give_the_same_search():
    first, second = (solve(discs_in(2.0**exponent, 0)) for exponent in (-30, 40))
    assert first.incumbent_objective == second.incumbent_objective == pytest.approx(DISCS, rel=1e-4)
    assert first.extra_info.lp_solves == second.extra_info.lp_solves


@pytest.mark.parametrize("big_m", [1e3, 1e6, 1e9, 1e20])
@pytest.mark.parametrize("algorithm", ["lp_bb", "esh", "nlp_bb"])
def test_a_huge_big_m(big_m, algorithm):
    check_optimum(three_discs.build_big_m(big_m), DISCS, algorithm=algorithm)


@pytest.mark.parametrize("factor", [1e-9, 1e9])
def test_the_gap_holds_in_the_users_units(factor):
    m = discs_in(1, 0)
    m.objective.expr = factor * (m.objective.expr - DISCS)
    results = solve(m, abs_gap=1e-3 * factor)
    assert results.extra_info.status == "optimal"
    assert -1e-3 * factor <= results.objective_bound <= 0
    assert results.incumbent_objective - results.objective_bound <= 1e-3 * factor


def test_a_tiny_side_is_held_relative_to_itself():
    build, _ = MODELS["pure_water"]
    solve(m := build())
    assert m.x[1].value * m.x[2].value == pytest.approx(1e-14, rel=1e-5, abs=0)


def test_a_dilute_acid_has_its_charge_balanced():
    build, expected = MODELS["weak_acid_1e-06_6e-10_up"]
    results = solve(m := build())
    assert results.incumbent_objective == pytest.approx(expected, rel=2e-4)
    h, oh, ion, _ = (v.value for v in m.x.values())
    assert h == pytest.approx(oh + ion, rel=1e-3, abs=0)


@pytest.mark.parametrize("unit", [1e-9, 1e7])
def test_duals_are_in_the_users_units(unit):
    m = pyo.ConcreteModel()
    m.x, m.y = pyo.Var(bounds=(0, 9 * unit)), pyo.Var(bounds=(unit, 9 * unit))
    m.total = pyo.Constraint(expr=1e5 * (m.x + m.y) >= 4e5 * unit)
    m.objective = pyo.Objective(expr=1e-3 * ((m.x / unit) ** 2 + 10 * m.y / unit))
    loader = solve(m).solution_loader
    assert loader.get_duals()[m.total] == pytest.approx(6e-8 / unit, rel=1e-3, abs=0)
    assert loader.get_reduced_costs()[m.y] == pytest.approx(4e-3 / unit, rel=1e-3, abs=0)


@pytest.mark.parametrize(("unit", "origin"), ODD_UNITS)
def test_strengthened_cuts_hold_and_close_the_gap(unit, origin):
    m = discs_in(unit, origin)
    report = pyo.TransformationFactory("minlpext.strengthen_cuts").apply_to(m)
    assert (report.bound_before, report.bound_after) == pytest.approx((-10.748, DISCS), abs=0.1)
    for _ in points_on_the_discs(m, unit, origin):
        assert all(cut.uslack() >= 0 for cut in report.cuts)


def test_strengthened_cuts_hold_with_a_selector_inside_the_square():
    build, expected = MODELS["binary_inside_its_own_ellipsoid"]
    pyo.TransformationFactory("minlpext.strengthen_cuts").apply_to(m := build())
    for point in ((5, 1, 0), (1, 1, 0), (2, 0, 1), (-2, 0, 1)):
        for v, at in zip(m.x.values(), point):
            v.set_value(at)
        assert not list(violations(m))
    check_optimum(m, expected)


@pytest.mark.parametrize(("unit", "origin"), ODD_UNITS)
def test_tightened_bounds_enclose_the_discs_closely(unit, origin):
    m = discs_in(unit, origin)
    pyo.TransformationFactory("minlpext.tighten_bounds").apply_to(m)
    for v, top in zip(m.x.values(), (5, 6)):
        assert v.lb <= origin * unit
        assert (origin + top) * unit <= v.ub <= (origin + top + 0.01) * unit


@pytest.mark.parametrize(("unit", "origin"), ODD_UNITS)
def test_the_gauge_describes_the_same_set(unit, origin):
    m = discs_in(unit, origin)
    m.y[1].fix(1)
    report = pyo.TransformationFactory("minlpext.gauge").apply_to(m, targets=[m.disc[2]])
    for distance in (0.5, 0.999, 1.001, 2):
        for v, at in zip(m.x.values(), (2 + 0.6 * distance, 5 - 0.8 * distance)):
            v.set_value((at + origin) * unit)
        assert pyo.value(report.rewritten[m.disc[2]].body) == pytest.approx(distance, rel=1e-6)


@pytest.mark.parametrize(("unit", "origin"), ODD_UNITS)
def test_analyze_proves_convexity_and_gives_a_valid_m(unit, origin):
    m = discs_in(unit, origin, big_m=1000)
    analysis = analyze(m)
    assert analysis.convex
    assert len(analysis.on_off) == 3
    for _ in points_on_the_discs(m, unit, origin):
        for found in analysis.on_off:
            excess = -found.component.uslack() + 1000 * (1 - found.binary.value)
            assert excess <= found.valid_m


@pytest.mark.parametrize(("unit", "origin"), ODD_UNITS)
def test_an_explanation_names_the_rows_that_conflict(unit, origin):
    m = pyo.ConcreteModel()
    m.x, m.y = (pyo.Var(bounds=((origin - 9) * unit, (origin + 9) * unit)) for _ in range(2))
    x, y = m.x / unit - origin, m.y / unit - origin
    m.disc, m.idle = pyo.Constraint(expr=x**2 + y**2 <= 1), pyo.Constraint(expr=x - y <= 0.5)
    m.beyond = pyo.Constraint(expr=x + y >= 1.42)
    assert [row.name for row in explain_infeasibility(m).constraints] == ["disc", "beyond"]
    m.beyond.set_value(x + y >= 1.41)
    assert explain_infeasibility(m).infeasible is False


@pytest.mark.parametrize("seed", range(3))
def test_a_surrogate_bound_is_in_the_users_units(seed):
    optimum = solve(pooling.build()).incumbent_objective
    original = pooling.build()
    original.objective, sense = pyo.Objective(expr=original.profit.expr, sense=pyo.maximize), pyo.maximize
    original.del_component(original.profit)
    statement = Restatement(original, ["units", "rows", "objective"], random.Random(seed))
    bound = surrogate_dual(statement.model, iteration_limit=5, tee=False).bound / statement.factor
    assert sense * optimum - 0.5 * abs(optimum) <= sense * bound <= sense * optimum + 1e-5 * abs(optimum)
