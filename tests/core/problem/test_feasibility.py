"""The tolerance of a row follows its side and its continuous terms, and never a big M."""

import numpy as np
import pyomo.environ as pyo
import pytest

from pyomo_minlpext.core.problem.feasibility import FeasibilityChecker
from pyomo_minlpext.core.problem.problem import Problem, Row
from pyomo_minlpext.interface.reading.model import read
from pyomo_minlpext.interface.reading.values import point_from_values


def accepts(rule, x, y=0):
    m = pyo.ConcreteModel()
    m.x, m.y = pyo.Var(), pyo.Var(domain=pyo.Binary)
    m.row = pyo.Constraint(expr=rule(m.x, m.y))
    m.objective = pyo.Objective(expr=m.x + m.y)
    reading = read(m)
    point = np.asarray(point_from_values(reading, [(m.x, x), (m.y, y)]))
    return not FeasibilityChecker(reading.problem, 1e-6, as_stated=True).violated(point)


@pytest.mark.parametrize("side", [1e-14, 1e-8, 1e-4])
def test_a_tiny_side_sets_the_scale_of_the_tolerance(side):
    assert accepts(lambda x, y: x**3 == side, (side * (1 + 5e-7)) ** (1 / 3))
    assert not accepts(lambda x, y: x**3 == side, (side * (1 + 2e-6)) ** (1 / 3))


def test_a_big_m_adds_no_tolerance():
    assert accepts(lambda x, y: x + 1e7 * y <= 1e7 + 1, 1 + 5e-7, 1)
    assert not accepts(lambda x, y: x + 1e7 * y <= 1e7 + 1, 1 + 1e-4, 1)


def test_nor_does_one_in_a_row_that_has_no_stated_side():
    problem = Problem(rows=[Row({0: 1.0, 1: 1e7}, hi=1e7 + 1)])
    problem.add_variable(0, 2)
    problem.add_variable(0, 1, integer=True)
    checker = FeasibilityChecker(problem, 1e-6)
    assert not checker.violated(np.array([1 + 5e-7, 1]))
    assert checker.violated(np.array([1 + 1e-4, 1]))


def test_large_continuous_terms_do():
    assert accepts(lambda x, y: x + y <= 1e7, 1e7 + 5e-3)
    assert not accepts(lambda x, y: x + y <= 1e7, 1e7 + 2e-2)
