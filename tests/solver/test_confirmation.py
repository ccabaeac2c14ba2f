"""The last check of an answer, on the user's own model, stops a fault in any step before it."""

import pyomo.environ as pyo
import pytest
from helpers import solve
from pyomo.gdp import Disjunction

from pyomo_minlpext.solver import run


def model():
    m = pyo.ConcreteModel()
    m.x, m.flag = pyo.Var(bounds=(0, 9)), pyo.BooleanVar()
    m.members = pyo.Var(range(2), bounds=(0, 1))
    m.floor = pyo.Constraint(expr=m.x**2 >= 4)
    m.choice = Disjunction(expr=[[m.x <= 1.5], [m.x >= 3]])
    m.logic = pyo.LogicalConstraint(expr=m.flag)
    m.one = pyo.SOSConstraint(var=m.members, sos=1)
    m.objective = pyo.Objective(expr=m.x - sum(m.members.values()))
    return m


def misread(monkeypatch, change):
    def read(m, original=run.read, **options):
        reading = original(m, **options)
        change(reading.problem)
        return reading

    monkeypatch.setattr(run, "read", read)


def test_a_right_answer_is_confirmed():
    results = solve(model())
    assert (results.extra_info.status, results.extra_info.reason) == ("optimal", "")
    assert results.incumbent_objective == pytest.approx(2)


@pytest.mark.parametrize("lost", ["floor", "choice_disjuncts[1].constraint[1]", "choice", "logic", "one"])
def test_a_point_that_breaks_a_lost_component_is_not_called_optimal(monkeypatch, lost):
    def lose(problem):
        problem.rows = [row for row in problem.rows if str(row.source) != lost]

    misread(monkeypatch, lose)
    results = solve(model())
    assert results.extra_info.status == "unresolved"
    assert f"breaks '{lost}'" in results.extra_info.reason
    assert results.incumbent_objective is None or results.incumbent_objective >= 2 - 1e-6


def test_a_misread_objective_leaves_the_gap_open(monkeypatch):
    misread(monkeypatch, lambda problem: setattr(problem.objective, "const", -1.0))
    results = solve(model())
    assert results.extra_info.status == "unresolved"
    assert results.incumbent_objective == pytest.approx(2)
