"""A solution that owes its objective to the tolerance is noticed, and the model is solved again in better units."""

import pyomo.environ as pyo
import pytest
from helpers import solve

from pyomo_minlpext.core.problem.units import Units
from pyomo_minlpext.interface.solver import searches


def test_a_badly_scaled_first_solve_is_repeated(monkeypatch):
    """Without scaling, x = y = 1e-3 misses the first row by less than the tolerance, and is ten times too good."""
    m = pyo.ConcreteModel()
    m.x, m.y = (pyo.Var(bounds=(0, 1e-3), initialize=1e-3) for _ in range(2))
    m.parabola = pyo.Constraint(expr=m.x**2 <= 1e-4 * m.y)
    m.line = pyo.Constraint(expr=m.y <= m.x)
    m.objective = pyo.Objective(expr=-1e4 * m.x)
    scalings = iter([lambda problem, _: Units.identity(problem), searches.scale_problem, searches.scale_problem])
    monkeypatch.setattr(searches, "scale_problem", lambda *arguments: next(scalings)(*arguments))
    assert solve(m).incumbent_objective == pytest.approx(-1, rel=1e-3)
