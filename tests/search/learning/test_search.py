"""Whole solves in which the learning search does the work."""

import itertools

import pyomo.environ as pyo
import pytest
from families import schedules
from helpers import check_optimum, solve, solve_with_scip, status
from pyomo.gdp import Disjunction
from random_schedules import check

from pyomo_minlpext.search.learning import search
from pyomo_minlpext.search.phases import race


def clauses(results):
    return results.extra_info.events.get("learnt clauses", 0)


@pytest.mark.parametrize("seed", [904, 8288])
def test_huge_times_meet_a_cycle_of_waits_that_has_no_slack(seed):
    assert check(seed).extra_info.status == "optimal"


def test_random_schedules_agree_with_enumeration():
    assert sum(clauses(check(seed)) > 0 for seed in range(40)) >= 15


@pytest.mark.parametrize("options", [{"threads": 2}, {"presolve": False}], ids=str)
def test_it_takes_turns_with_the_tree(options, monkeypatch):
    expected = solve(schedules.flow_shop(10, 4, seed=0)).incumbent_objective
    monkeypatch.setattr(race, "_BEFORE_ROOT", 0)
    assert clauses(check_optimum(schedules.flow_shop(10, 4, seed=0), expected, **options))


@pytest.mark.parametrize("family", [schedules.job_shop, schedules.big_m_shop])
def test_it_needs_far_fewer_nodes_than_the_tree(family):
    plain = solve(family(7, 5, seed=1), conflict_analysis="none")
    results = check_optimum(family(7, 5, seed=1), plain.incumbent_objective)
    assert not clauses(plain) and clauses(results)
    assert 3 * results.extra_info.nodes < plain.extra_info.nodes


def test_an_overloaded_machine_is_infeasible_without_enumerating_its_orders():
    m = pyo.ConcreteModel()
    m.start = pyo.Var(range(14), bounds=(0, 12.9))
    pairs = list(itertools.combinations(range(14), 2))
    m.order = Disjunction(pairs, rule=lambda m, i, j: [[m.start[a] + 1 <= m.start[b]] for a, b in ((i, j), (j, i))])
    results = solve(m)
    assert status(results) == "infeasible" and results.extra_info.nodes < 5


def test_a_cycle_is_a_conflict_however_wide_the_ranges_are():
    m = schedules.one_machine(6, seed=0)
    for start in m.start.values():
        start.setub(1e9)
    check_optimum(m, solve(schedules.one_machine(6, seed=0), conflict_analysis="none").incumbent_objective)


@pytest.mark.parametrize("shape", [lambda off: off**2, lambda off: pyo.log(1 + off**2)], ids=["convex", "nonconvex"])
def test_a_cost_that_is_not_least_at_the_earliest_starts(shape):
    m = schedules.one_machine(4, seed=2)
    m.cost.expr = sum(shape((start - 150) / 50) for start in m.start.values())
    flat = pyo.TransformationFactory("gdp.bigm").create_using(m)
    check_optimum(m, solve_with_scip(flat))


def test_neighbourhoods_leave_the_proof_valid(monkeypatch):
    expected = solve(schedules.job_shop(9, 6, seed=3)).incumbent_objective
    searched = []
    search_one = search.LearningSearch._search_neighbourhood
    monkeypatch.setattr(search, "_NEIGHBOURHOOD_WORK", 300)
    monkeypatch.setattr(search.LearningSearch, "_search_neighbourhood", lambda s: searched.append(0) or search_one(s))
    check_optimum(schedules.job_shop(9, 6, seed=3), expected)
    assert searched


def test_a_limit_on_the_nodes_counts_its_conflicts():
    results = solve(schedules.flow_shop(14, 6, seed=0), node_limit=3000)
    assert results.extra_info.status == "node limit" and clauses(results) and results.extra_info.nodes == 3000
