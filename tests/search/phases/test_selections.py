"""Selections that are solved apart give the optimum of the whole, and a valid bound when they are cut short."""

import itertools

import pyomo.environ as pyo
import pytest
from helpers import check_optimum, solve, solve_with_scip
from metamorphic import check, without_delays
from pyomo.gdp import Disjunction

from examples import flowsheet


def wells(unit):
    """Two disjunctions on a function with many local optima. Only the last selection holds the deepest."""
    m = pyo.ConcreteModel()
    m.x, m.y = (pyo.Var(bounds=(0, 6 * unit)) for _ in range(2))
    x, y = m.x / unit, m.y / unit
    m.first = Disjunction(expr=[[x * y <= 1], [x * y >= 4, x + y <= 5], [x * y == 22]])
    m.second = Disjunction(expr=[[x**2 - y >= 16], [y**2 - x >= 2]])
    m.objective = pyo.Objective(expr=pyo.sin(3 * x) * pyo.cos(2 * y) - 0.02 * x * y)
    return m


@pytest.mark.parametrize("unit", [1e-6, 1, 1e6])
def test_the_optimum_is_that_of_scip_on_the_big_m_model(unit, capsys):
    optimum = solve_with_scip(pyo.TransformationFactory("gdp.bigm").create_using(wells(1), bigM=100))
    with without_delays():
        check_optimum(wells(unit), optimum, tee=True, gdp="bigm")
        assert "each is presolved and solved by itself" in capsys.readouterr().out
        for nodes in (1, 2, 4):
            assert solve(wells(unit), node_limit=nodes).objective_bound <= optimum + 1e-5


@pytest.mark.parametrize("seed", range(200, 212))
def test_no_false_answer_with_every_heuristic_at_once(seed):
    with without_delays():
        assert len(check(seed, time_limit=2)) >= 5


def test_the_flowsheet_has_the_least_cost_of_its_eight_selections():
    costs = []
    for names in itertools.product(flowsheet.FEEDS, flowsheet.REACTORS, flowsheet.SEPARATORS):
        m = flowsheet.build()
        for unit, chosen in zip((m.feed, m.reactor, m.separator), names):
            for name in unit:
                unit[name].indicator_var.fix(name == chosen)
        pyo.TransformationFactory("gdp.fix_disjuncts").apply_to(m)
        costs.append(solve_with_scip(m, seconds=0.5))
    check_optimum(flowsheet.build(), min(costs))
