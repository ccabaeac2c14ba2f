"""Models of the kinds that invite a false answer, each against a value that no solver supplied."""

import random

import pyomo.environ as pyo
import pytest
from engineering_models import MODELS
from helpers import check_optimum, solve
from pyomo.gdp import Disjunct, Disjunction
from restatements import Restatement

#: Their proofs need more digits than a float has, so they may end with the gap open.
BEYOND_PRECISION = (
    "two_sites_far_apart",
    "nearly_convex_on_a_huge_box",
    "small_cost_on_a_huge_range",
    "ray_with_a_slope_of_1e_minus_12",
)
SOLVABLE = [name for name in MODELS if name not in BEYOND_PRECISION]


def assert_not_false(results, expected, sense):
    status, found = results.extra_info.status, results.incumbent_objective
    if isinstance(expected, str):
        assert status in (expected, "unresolved", "node limit")
        assert expected != "unbounded" or sense * results.objective_bound == -float("inf")
        return
    room = 2e-4 * abs(expected) + 2e-6
    assert status not in ("infeasible", "unbounded")
    assert sense * (results.objective_bound - expected) <= room
    assert found is None or sense * (found - expected) >= -room
    assert status != "optimal" or found == pytest.approx(expected, abs=room)


@pytest.mark.parametrize("name", SOLVABLE)
def test_the_right_value(name):
    build, expected = MODELS[name]
    if isinstance(expected, str):
        assert solve(build()).extra_info.status == expected
    else:
        check_optimum(build(), expected)


@pytest.mark.parametrize("name", BEYOND_PRECISION)
def test_where_no_proof_can_be_had_none_is_claimed(name):
    build, expected = MODELS[name]
    results = solve(model := build(), node_limit=300)
    assert_not_false(results, expected, model.objective.sense)
    assert bool(results.extra_info.reason) == (results.extra_info.status == "unresolved")


@pytest.mark.parametrize("name", [name for name in SOLVABLE if name != "small_ellipse_on_a_whole_map"][::2])
def test_the_right_value_in_other_units(name):
    build, expected = MODELS[name]
    model = Restatement(build(), ["units", "order"], random.Random(name)).model
    results = solve(model)
    assert results.extra_info.status == (expected if isinstance(expected, str) else "optimal")
    assert_not_false(results, expected, model.objective.sense)


@pytest.mark.parametrize("algorithm", ["esh", "lp_bb", "nlp_bb"])
@pytest.mark.parametrize("name", ["knapsack_with_dust", "binary_inside_its_own_ellipsoid", "ellipses_on_a_map"])
def test_the_right_value_by_each_algorithm(name, algorithm):
    build, expected = MODELS[name]
    check_optimum(build(), expected, algorithm=algorithm)


def borrow_or_rent(tie):
    m = pyo.ConcreteModel()
    m.fee = pyo.Var(bounds=(0, 20))
    m.way = Disjunct(["borrow", "rent"])
    m.way["borrow"].price = pyo.Constraint(expr=m.fee >= 2)
    m.way["rent"].price = pyo.Constraint(expr=m.fee >= 7)
    m.choice = Disjunction(expr=list(m.way.values()))
    m.borrowed = pyo.BooleanVar()
    m.borrowed.associate_binary_var(getattr(m.way["borrow"], tie))
    m.objective = pyo.Objective(expr=m.fee)
    return m


@pytest.mark.parametrize("tie", ["indicator_var", "binary_indicator_var"])
@pytest.mark.parametrize("by_logic", [True, False])
def test_a_boolean_that_is_tied_to_an_indicator_rules_its_disjunct_out(tie, by_logic):
    m = borrow_or_rent(tie)
    if by_logic:
        m.no_lender = pyo.LogicalConstraint(expr=~m.borrowed)
    else:
        m.borrowed.fix(False)
    check_optimum(m, 7, {"fee": 7, "way[borrow].indicator_var": False, "way[rent].indicator_var": True})
    assert m.borrowed.value is False


@pytest.mark.parametrize("domain", [pyo.Reals, pyo.Integers])
def test_rows_on_which_propagation_runs_off_to_infinity_are_infeasible(domain):
    m = pyo.ConcreteModel()
    m.x, m.y = pyo.Var(domain=domain, bounds=(0, None)), pyo.Var(domain=domain)
    m.rows = pyo.ConstraintList()
    m.rows.add(m.x + 3 * m.y >= 5)
    m.rows.add(2 * m.x + 2 * m.y <= 1)
    assert solve(m).extra_info.status == "infeasible"
