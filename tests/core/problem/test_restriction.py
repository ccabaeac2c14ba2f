"""A restricted problem and a multiplied-out polynomial have the values of the expressions that they come from."""

import math
import random

import numpy as np
import pyomo.environ as pyo
import pytest
from helpers import function_of
from wide_models import wide_model

from pyomo_minlpext.core.problem.derivatives import values
from pyomo_minlpext.core.problem.graph import Form
from pyomo_minlpext.core.problem.polynomials import as_polynomials
from pyomo_minlpext.core.problem.problem import ALWAYS, Problem, Row, literal
from pyomo_minlpext.core.problem.restriction import restrict
from pyomo_minlpext.core.problem.tape import Tape
from pyomo_minlpext.interface.reading.model import read


def excesses(problem, x):
    """The objective, and how far each enforced row is from each of its sides, by its source."""
    rows = [row for row in problem.rows if row.indicator == ALWAYS or x[row.indicator >> 1] == row.indicator & 1]
    *activities, objective = values(Tape.of(problem.graph, [*(Form(r.terms) for r in rows), problem.objective]), x)
    return objective, [(row, activity - row.lo, row.hi - activity) for row, activity in zip(rows, activities)]


@pytest.mark.parametrize("seed", range(30))
def test_a_restriction_keeps_the_objective_and_the_rows_with_a_free_variable(seed):
    problem, rng = read(wide_model(seed)).problem, np.random.default_rng(seed)
    x, box = rng.uniform(*problem.box().clipped(3.0)), problem.box()
    x = np.where(problem.integer_mask(), np.rint(x), x)
    fixed = rng.random(problem.size) < 0.5
    box.lb[fixed] = box.ub[fixed] = x[fixed]
    small, free = restrict(problem, box)
    (objective, rows), (small_objective, small_rows) = excesses(problem, x), excesses(small, x[free])
    assert small_objective == pytest.approx(objective, nan_ok=True)
    for row, *slacks in small_rows:
        assert any(
            other.source is row.source and slacks == pytest.approx(s, nan_ok=True, abs=1e-7) for other, *s in rows
        )
    sources = {id(row.source) for row, *_ in small_rows}
    linear = (row for row, *_ in rows if row.is_linear())
    assert all(id(row.source) in sources for row in linear if set(row.terms) & set(free.tolist()))


@pytest.mark.parametrize(
    "rule",
    [lambda x, y: (x - 2 * y + 1) ** 3 * y - 4, lambda x, y: (x * y + x) * (y - 1e6) + x**4, lambda x, y: 3 * x + y],
)
def test_a_polynomial_has_the_same_values(rule):
    problem, rng = function_of(rule, (-3, 3), (-3, 3)), random.Random(0)
    (polynomial,) = as_polynomials(problem.graph, [problem.objective], 1000)
    for x in ([rng.uniform(-3, 3), rng.uniform(-3, 3)] for _ in range(10)):
        assert sum(c * math.prod(x[j] for j in monomial) for monomial, c in polynomial.items()) == pytest.approx(
            rule(*x)
        )


@pytest.mark.parametrize(
    "rule", [lambda x, y: x / y, lambda x, y: x**2.5, lambda x, y: pyo.exp(x), lambda x, y: (x + y + 1) ** 4]
)
def test_what_is_no_short_polynomial_is_not_multiplied_out(rule):
    problem = function_of(rule, (1, 3), (1, 3))
    assert as_polynomials(problem.graph, [problem.objective], 20) is None


@pytest.mark.parametrize(("fixed", "on"), [(0, 0), (0, 1), (1, 0), (1, 1)])
def test_a_row_stays_only_if_its_indicator_holds(fixed, on):
    problem = Problem(lb=[0.0, fixed], ub=[9.0, fixed], integer=[False, True])
    problem.rows.append(Row({0: 1.0}, hi=1.0, indicator=literal(1, on)))
    assert [row.indicator for row in restrict(problem, problem.box())[0].rows] == [ALWAYS] * (fixed == on)
