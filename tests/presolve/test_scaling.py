"""The scaled problem is the same problem, and the user's hints reach it."""

import math
import random

import numpy as np
import pyomo.environ as pyo
import pytest
from restatements import Restatement
from wide_models import random_points, wide_model

from pyomo_minlpext.core.problem.derivatives import values
from pyomo_minlpext.core.problem.graph import Form
from pyomo_minlpext.core.problem.tape import Tape
from pyomo_minlpext.interface.reading.model import read
from pyomo_minlpext.interface.reading.suffixes import scaling_suffixes
from pyomo_minlpext.interface.reading.values import point_from_values
from pyomo_minlpext.presolve import scaling
from pyomo_minlpext.presolve.magnitudes import SizeHints
from pyomo_minlpext.presolve.scaling import scale_problem
from pyomo_minlpext.presolve.shifts import find_shifts


def excesses(problem, x):
    """By how much each row's terms pass its sides, and then the objective."""
    rows = [Form(row.terms, -(row.hi if row.hi < math.inf else row.lo)) for row in problem.rows]
    return values(Tape.of(problem.graph, [*rows, problem.objective]), x)


@pytest.mark.parametrize("seed", range(40))
def test_the_scaled_problem_has_the_same_rows_at_sampled_points(seed):
    rng, original = random.Random(seed), wide_model(seed)
    statement = Restatement(original, ["units", "rows", "objective", *["shift"] * (seed % 2)], rng)
    reading = read(statement.model)
    units = scale_problem(reading.problem, split_rows=False)
    assert not units.is_identity()
    factors = np.array([*units.row_factors, units.objective_factor])
    for _ in random_points(original, rng, 5):
        x = point_from_values(reading, statement.point_of_original().items())
        found = excesses(units.scaled, units.to_scaled(x))
        assert found == pytest.approx(factors * excesses(reading.problem, x), rel=1e-6, abs=1e-4, nan_ok=True)
        assert units.to_original(units.to_scaled(x)) == pytest.approx(x, rel=1e-12)
        assert (units.to_scaled(x) >= np.array(units.scaled.lb) - 1e-6).all()
        assert (units.to_scaled(x) <= np.array(units.scaled.ub) + 1e-6).all()


def test_a_scaling_factor_gives_the_size_of_a_variable_that_nothing_else_shows():
    m = pyo.ConcreteModel()
    m.x, m.y = pyo.Var(), pyo.Var()
    m.objective = pyo.Objective(expr=m.x * m.y)
    m.scaling_factor = pyo.Suffix(direction=pyo.Suffix.EXPORT)
    m.scaling_factor[m.x], m.scaling_factor[m.y] = 2.0**30, "large"
    reading = read(m)
    assert scale_problem(reading.problem, SizeHints(None, *scaling_suffixes(reading))).scale[0] == 2.0**-30


@pytest.mark.parametrize(
    ("bounds", "coef", "side"),
    [((0, 10), 2, 4), ((0, 1e-6), 2, 4), ((1e6, 1e6 + 1), 2, 4e6), ((0, 10), 1e9, 4), ((0, 10), 2, 1e-9)],
)
def test_the_estimate_is_saved_only_where_it_would_change_nothing(monkeypatch, bounds, coef, side):
    m = pyo.ConcreteModel()
    m.x, m.y = pyo.Var(bounds=bounds), pyo.Var(bounds=(0, 5))
    m.row = pyo.Constraint(expr=coef * m.x + m.y**2 <= side)
    m.objective = pyo.Objective(expr=m.x * m.y)
    with monkeypatch.context() as patch:
        patch.setattr(scaling, "_has_only_moderate_numbers", lambda *_: False)
        estimated = scaling.scale_problem(read(m).problem)
    calls = []
    monkeypatch.setattr(scaling, "find_shifts", lambda *given: calls.append(1) or find_shifts(*given))
    assert scaling.scale_problem(read(m).problem).is_identity() == estimated.is_identity() == (not calls)
