"""The planner's choice for each disjunction, in a solve and in ``minlpext.reformulate``; and the master's trial."""

import itertools

import numpy as np
import pyomo.environ as pyo
import pytest
from helpers import check_optimum, solve_with_scip
from pyomo.contrib.solver.common.factory import SolverFactory
from pyomo.gdp import Disjunction

from pyomo_minlpext.search.phases import master_trial, planner, solver_plan, stages


def recipes(products, plants=4, seed=0):
    """Plants that are shut, or run one of two recipes with their own capacities and costs."""
    rng = np.random.default_rng(seed)
    m = pyo.ConcreteModel()
    m.made = pyo.Var(range(plants), range(products), bounds=(0, 20))
    m.spent = pyo.Var(range(plants), bounds=(0, 5000))
    m.bought = pyo.Var(range(products), bounds=(0, 100))

    def weighted(p, low, high):
        return sum(rng.uniform(low, high) * x for x in m.made[p, :])

    def recipe(p):
        return [weighted(p, 0.2, 3) <= 4 * products, m.spent[p] >= rng.uniform(4, 8) * products + weighted(p, 1, 5)]

    m.recipe = Disjunction(
        range(plants), rule=lambda m, p: [[x == 0 for x in (m.spent[p], *m.made[p, :])], recipe(p), recipe(p)]
    )
    m.demand = pyo.Constraint(range(products), rule=lambda m, j: sum(m.made[:, j]) + m.bought[j] >= 1.3 * plants)
    m.cost = pyo.Objective(expr=sum(m.spent.values()) + 9 * sum(m.bought.values()))
    return m


def one_machine(jobs=5):
    """Jobs in any order. No formulation of the pairs bounds the time at which the last one ends."""
    m = pyo.ConcreteModel()
    takes = [3, 5, 2, 7, 4, 6, 8][:jobs]
    m.start = pyo.Var(range(jobs), bounds=(0, 100))
    m.end = pyo.Var(bounds=(0, 200))
    m.last = pyo.Constraint(range(jobs), rule=lambda m, j: m.start[j] + takes[j] <= m.end)
    m.order = Disjunction(
        list(itertools.combinations(range(jobs), 2)),
        rule=lambda m, i, j: [[m.start[i] + takes[i] <= m.start[j]], [m.start[j] + takes[j] <= m.start[i]]],
    )
    m.cost = pyo.Objective(expr=m.end)
    return m


def best_of(model):
    return solve_with_scip(pyo.TransformationFactory("gdp.hull").create_using(model))


def log_of(model, **options):
    return SolverFactory("minlpext").solve(model, **options).solver_log


@pytest.mark.parametrize(
    ("build", "line", "reported"),
    [
        (
            lambda: recipes(2),
            "Formulation: hull cuts for 'recipe[0]' and 3 more, since they close",
            "least M + hull cuts",
        ),
        (lambda: recipes(30), "Formulation: hull for 'recipe[0]' and 3 more, since it raises", "hull"),
        (one_machine, "Formulation: least M for 'order[0,1]' and 9 more, since the hull would not", "least M"),
    ],
)
def test_each_model_gets_the_formulation_that_suits_it(build, line, reported):
    best = best_of(build())
    check_optimum(build(), best)
    assert line in log_of(build(), conflict_analysis="none")  # learning would end a schedule before the root
    m = build()
    report = pyo.TransformationFactory("minlpext.reformulate").apply_to(m, solver="scip")
    assert {choice.formulation for choice in report.choices} == {reported}
    assert solve_with_scip(m) == pytest.approx(best, rel=1e-4)


def test_two_kinds_of_disjunction_in_one_model_are_decided_apart():
    m = pyo.ConcreteModel()
    m.plants, m.shop = recipes(2), one_machine()
    m.plants.cost.deactivate()
    m.shop.cost.deactivate()
    m.link = pyo.Constraint(expr=m.shop.end + m.plants.bought[0] <= 150)
    m.cost = pyo.Objective(expr=m.plants.cost.expr + m.shop.cost.expr)
    log = log_of(m.clone())
    assert "hull cuts for 'plants.recipe[0]' and 3 more" in log and "least M for 'shop.order[0,1]' and 9 more" in log
    check_optimum(m, best_of(m))


def test_copies_that_did_not_seem_worth_it_at_the_root_come_at_a_restart(monkeypatch):
    monkeypatch.setattr(planner, "_CAUTION", 1000)
    monkeypatch.setattr(solver_plan, "_TREE_BEFORE_TRIAL", 0)
    monkeypatch.setattr(stages, "_FIRST_SECONDS", 1e-4)
    monkeypatch.setattr(stages, "_ROOT_SHARE", 0)
    log = log_of(recipes(30, 7))
    assert "starting again with copies" in log.partition(" root")[2]
    check_optimum(recipes(30, 7), best_of(recipes(30, 7)))


def test_big_m_on_request_has_no_other_formulation():
    assert "Formulation" not in log_of(recipes(2), gdp="bigm")


@pytest.mark.parametrize(("needed", "algorithm"), [(-1, "esh"), (np.inf, "lp_bb")])
def test_a_master_takes_over_only_if_its_trial_gains(needed, algorithm, monkeypatch):
    monkeypatch.setattr(master_trial, "_FIRST_SECONDS", 0)
    monkeypatch.setattr(master_trial, "_SHARE", 1e-6)
    monkeypatch.setattr(master_trial, "_CLEAR_GAIN", needed)
    monkeypatch.setattr(stages, "_FIRST_SECONDS", 1e-3)
    monkeypatch.setattr(stages, "_ROOT_SHARE", 0)
    info = check_optimum(one_machine(7), 35, conflict_analysis="none").extra_info
    assert info.iterations > 0 and info.algorithm == algorithm


def test_the_tree_keeps_a_linear_model_that_it_can_finish():
    info = check_optimum(one_machine(7), 35, conflict_analysis="none").extra_info
    assert info.lp_solves > 200 and (info.iterations, info.algorithm) == (0, "lp_bb")
