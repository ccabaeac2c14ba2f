"""A problem's disjunctions stay true from reading to the formulation, and give each alternative its own rows."""

import math

import numpy as np
import pyomo.environ as pyo
import pytest
from helpers import own_rows, parts_of
from pyomo.gdp import Disjunct, Disjunction
from random_gdps import random_gdp
from scipy import optimize, sparse

from pyomo_minlpext.core.control.budget import Stop
from pyomo_minlpext.core.problem import disjunctions
from pyomo_minlpext.core.problem.disjunctions import NONE
from pyomo_minlpext.core.problem.graph import Form
from pyomo_minlpext.core.problem.problem import ALWAYS, Problem, literal, literal_value
from pyomo_minlpext.interface.reading.model import read
from pyomo_minlpext.presolve.linear import rounds


def largest(formulation, form):
    """The maximum of a form over the integral points of the formulation's linear rows, by SciPy."""
    rows, box = formulation.linear, formulation.lifted.box()
    cost = np.zeros(len(box.lb))
    cost[list(form.terms)] = [-coef for coef in form.terms.values()]
    matrix = sparse.csr_matrix((rows.val, rows.idx.astype("i4"), rows.ptr.astype("i4")), (len(rows.lo), len(cost)))
    constraints = optimize.LinearConstraint(matrix, rows.lo, rows.hi)
    found = optimize.milp(cost, integrality=formulation.integer, bounds=tuple(box), constraints=constraints)
    return form.const - found.fun if found.success else -math.inf


def check_claims(formulation):
    for each in formulation.lifted.disjunctions:
        excess = Form(dict.fromkeys(each.binaries, 1.0)).minus(literal_value(each.parent))
        assert largest(formulation, excess) < 0.5
        assert not each.exhaustive or largest(formulation, excess.scaled(-1.0)) < 0.5


def test_the_presolved_rows_of_random_models_imply_their_disjunctions(monkeypatch):
    monkeypatch.setattr(rounds, "MIN_SIZE", 0)
    kinds = set()
    for seed in range(40):
        try:
            formulation = parts_of(random_gdp(seed), for_solve=True, cut_strengthening="none")[1].formulation
        except Stop:
            continue
        check_claims(formulation)
        kinds |= {(each.exhaustive, each.parent == ALWAYS) for each in formulation.lifted.disjunctions}
    assert len(kinds) == 4


def test_an_aggregated_binary_is_replaced_in_its_disjunction(monkeypatch):
    monkeypatch.setattr(rounds, "MIN_SIZE", 0)
    m = pyo.ConcreteModel()
    m.x, m.z = pyo.Var(bounds=(0, 9)), pyo.Var(domain=pyo.Binary)
    m.w = pyo.Var(bounds=(0, 9))
    m.d = Disjunct(range(3))
    m.d[0].row, m.d[1].row = pyo.Constraint(expr=m.x + m.w <= 2), pyo.Constraint(expr=m.x - m.w >= 5)
    m.choice = Disjunction(expr=list(m.d.values()))
    m.same = pyo.Constraint(expr=m.z == m.d[2].binary_indicator_var)
    m.uses = pyo.Constraint(expr=m.x + 2 * m.w + 3 * m.z <= 12)
    m.cost = pyo.Objective(expr=(m.x - 3) ** 2 + (m.w - 3 + m.z) ** 2)
    reading, parts, _ = parts_of(m, for_solve=True, cut_strengthening="none")
    (selection,) = parts.formulation.selections
    assert reading.columns.by_id[id(m.z)] in selection.binaries
    assert selection.exact
    assert selection.source is m.choice
    check_claims(parts.formulation)


def test_reading_gives_a_nested_disjunction_its_parent_and_an_inclusive_one_no_selection():
    m = pyo.ConcreteModel()
    m.x = pyo.Var(bounds=(0, 9))
    m.d = Disjunct(range(2))
    m.d[0].inner = Disjunction(expr=[[m.x <= 1], [m.x >= 8]])
    m.outer = Disjunction(expr=list(m.d.values()))
    m.either = Disjunction(expr=[[m.x <= 5], [m.x >= 4]], xor=False)
    reading = read(m)
    found = {name: [] for name in ("outer", "either", "d[0].inner")}
    for each in reading.problem.disjunctions:
        found[each.source.name].append((len(each.binaries), each.exhaustive, each.parent))
    parent = literal(reading.columns.by_id[id(m.d[0].binary_indicator_var)], 1)
    assert found == {
        "outer": [(2, True, ALWAYS)],
        "either": [(1, False, ALWAYS)] * 2,
        "d[0].inner": [(2, True, parent)],
    }
    assert not reading.problem.with_rows([]).disjunctions


@pytest.mark.parametrize("as_algebra", [False, True])
def test_each_alternative_has_its_own_rows_without_the_binary(as_algebra):
    m = pyo.ConcreteModel()
    m.x, m.w = pyo.Var(bounds=(0, 9)), pyo.Var(bounds=(0, 9))
    if as_algebra:
        m.y = pyo.Var(domain=pyo.Binary)
        m.on = pyo.Constraint(expr=m.x + m.w <= 4 + 50 * (1 - m.y))
        m.off = pyo.Constraint(expr=m.x - m.w >= 1 - 50 * m.y)
    else:
        m.choice = Disjunction(expr=[[m.x + m.w <= 4], [m.x - m.w >= 1]])
    formulation = parts_of(m)[1].formulation
    assert formulation.lifted.disjunctions[0].alternatives() == tuple(formulation.disjunctions.binaries(0))
    assert (NONE in formulation.disjunctions.binaries(0)) == as_algebra
    sides = [[form for row in rows for form in row.as_inequalities()] for rows in own_rows(formulation, 0)]
    assert [[(sorted(form.terms.values()), form.const) for form in own] for own in sides] == [
        [([1, 1], -4)],
        [([-1, 1], 1)],
    ]


@pytest.mark.parametrize("value, left", [(0.0, (1, 2)), (1.0, None)])
def test_a_binary_that_is_fixed_to_one_decides_its_disjunction(value, left):
    problem = Problem(lb=[value, 0.0, 0.0], ub=[value, 1.0, 1.0], integer=[True] * 3)
    part = disjunctions.Disjunction((0, 1, 2), exhaustive=True).undecided_part(problem)
    assert (part and part.binaries) == left
