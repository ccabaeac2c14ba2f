"""A row on the argument of a function narrows that argument."""

import math

import pyomo.environ as pyo
import pytest
from helpers import check_optimum, solve
from pyomo.core.expr.numeric_expr import MaxExpression
from pyomo.gdp import Disjunction


def fan(count, factor):
    """The area of a fan of triangles in the upper half of the unit disc. It is greatest where all are alike."""
    m = pyo.ConcreteModel()
    m.angle = pyo.Var(range(count + 1), bounds=(0, math.pi))
    m.radius = pyo.Var(range(count + 1), bounds=(0, 1))
    m.order = pyo.ConstraintList()
    for k in range(count):
        step = factor * m.angle[k + 1] - factor * m.angle[k]
        m.order.add(step >= 0 if factor > 0 else step <= 0)
    area = sum(m.radius[k] * m.radius[k + 1] * pyo.sin(m.angle[k + 1] - m.angle[k]) for k in range(count))
    m.objective = pyo.Objective(expr=-area / 2)
    return m


@pytest.mark.parametrize("factor", [1, -1, 4, -0.125])
def test_ordered_angles_bound_a_fan_by_the_half_disc(factor):
    results = solve(fan(12, factor), node_limit=0, obbt=False)
    assert -1.01 * math.pi / 2 <= results.problem.lower_bound <= -6 * math.sin(math.pi / 12) + 1e-6
    check_optimum(fan(3, factor), -1.5 * math.sin(math.pi / 3))


def test_a_row_of_a_disjunct_limits_nothing():
    m = pyo.ConcreteModel()
    m.x = pyo.Var(range(2), bounds=(0, 3))
    m.side = Disjunction(expr=[[m.x[1] - m.x[0] >= 0], [m.x[0] >= 2]])
    m.objective = pyo.Objective(expr=pyo.sin(m.x[1] - m.x[0]))
    check_optimum(m, -1)


def test_a_sum_that_cancels_has_no_limits_to_look_up():
    m = pyo.ConcreteModel()
    m.x = pyo.Var(bounds=(0, 3))
    m.objective = pyo.Objective(expr=-MaxExpression((m.x + 1, m.x)))
    check_optimum(m, -4)
