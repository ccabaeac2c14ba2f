"""Big-M rows keep the points of the rows that they stand for, in exact arithmetic, and admit no others."""

import itertools
import random
from fractions import Fraction

import pyomo.environ as pyo
import pytest
from helpers import check_optimum, parts_of

from pyomo_minlpext.core.problem.problem import ALWAYS, Problem, Row, literal
from pyomo_minlpext.core.propagation.fbbt import Fbbt
from pyomo_minlpext.presolve.bigm import BigM
from pyomo_minlpext.presolve.implications import Probed, probe_binaries


def big_m_rows(problem, probe=False):
    probed = probe_binaries(problem, Fbbt(problem, 1e-9), problem.box()) if probe else Probed()
    return BigM(problem, probed.implications).linear_rows(tighten=True).rows(None)


def excess(rows, x):
    """By how much the point breaks the upper sides that are enforced at it."""
    enforced = (row for row in rows if row.indicator == ALWAYS or x[row.indicator >> 1] == row.indicator & 1)
    levels = (sum(Fraction(a) * Fraction(x[j]) for j, a in row.terms.items()) - Fraction(row.hi) for row in enforced)
    return max(levels, default=-1)


def test_random_rows_keep_their_integral_points():
    changed = 0
    for seed in range(150):
        rng = random.Random(seed)
        terms = {0: rng.choice([1.0, -2.0]), 1: float(rng.choice([-40, -3, 5, 30])), 2: float(rng.choice([-9, 1, 20]))}
        row = Row(terms, hi=float(rng.randint(-5, 25)), indicator=rng.choice([ALWAYS, ALWAYS, 2, 3, 6, 7]))
        problem = Problem(lb=[-2.0, 0, 0, 0], ub=[6.0, 1, 1, 1], integer=[False, True, True, True], rows=[row])
        rows = big_m_rows(problem)
        changed += bool(rows) and rows[0].terms != terms
        for x in itertools.product([k / 2 for k in range(-4, 13)], (0, 1), (0, 1), (0, 1)):
            assert (excess(rows, x) <= 1e-12) == (excess([row], x) <= 0), (seed, x)
    assert changed > 60


@pytest.mark.parametrize("huge", [1e6, 1e10, 1e15])
@pytest.mark.parametrize("enforcing", [0, 1])
def test_a_huge_m_shrinks_and_the_side_keeps_its_digits(huge, enforcing):
    row = Row({0: 1.0, 1: huge if enforcing else -huge}, hi=3.25 + huge * enforcing)
    rows = big_m_rows(Problem(lb=[0.0, 0.0], ub=[9.7, 1.0], integer=[False, True], rows=[row]))
    assert abs(rows[0].terms[1]) < 200
    assert abs(excess(rows, (3.25, enforcing))) <= 1e-12 and excess(rows, (9.7, 1 - enforcing)) <= 0


@pytest.mark.parametrize("huge", [1e9, 9e11])
def test_an_indicator_constraint_keeps_its_digits_beside_a_huge_side(huge):
    """Where the first row is off, the second leaves it a huge room."""
    given = [Row({0: 1.0}, hi=0.3, indicator=literal(1, 1)), Row({0: 1.0}, hi=-huge, indicator=literal(1, 0))]
    problem = Problem(lb=[-2 * huge, 0.0], ub=[5.0, 1.0], integer=[False, True], rows=given)
    rows = big_m_rows(problem, probe=True)[:1]
    assert abs(excess(rows, (0.3, 1))) <= 1e-9 and excess(rows, (-huge, 0)) <= 0


def test_tightening_does_not_magnify_the_rounding_of_the_data():
    """The row holds at a = 0, b = 1 but for its last digit."""
    m = pyo.ConcreteModel()
    m.a, m.b, m.c = (pyo.Var(domain=pyo.Binary) for _ in range(3))
    m.row = pyo.Constraint(expr=m.a - 0.9 * m.b >= -0.8999999999999999)
    m.other = pyo.Constraint(expr=m.a + m.c <= 1)
    m.objective = pyo.Objective(expr=m.a - m.b - m.c)
    check_optimum(m, -2, {"a": 0, "b": 1, "c": 1})


def test_the_coefficients_of_a_long_row_are_tightened():
    m = pyo.ConcreteModel()
    m.y = pyo.Var(range(6), domain=pyo.Binary)
    m.row = pyo.Constraint(expr=sum(weight * y for weight, y in zip((9, 8, 2, 1, 1, 1), m.y.values())) >= 3)
    rows = parts_of(m)[1].formulation.linear
    assert (rows.val / rows.hi[0]).tolist() == pytest.approx([1, 1, 2 / 3, 1 / 3, 1 / 3, 1 / 3])


@pytest.mark.parametrize("terms", [{}, {0: -1.0}])
def test_a_row_that_misses_its_side_by_a_rounding_does_not_rule_its_indicator_out(terms):
    row = Row(terms, hi=-1e-15, indicator=literal(1, 1))
    (found,) = big_m_rows(Problem(lb=[0.0, 0], ub=[0.0, 1], integer=[False, True], rows=[row]))
    assert found.hi / found.terms[1] == pytest.approx(1, abs=1e-9)
