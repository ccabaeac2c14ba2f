"""A model that Pyomo has transformed gets its disjunctions back, and one that was edited since keeps its meaning."""

import logging
import math
import random

import pyomo.environ as pyo
import pytest
from helpers import check_optimum, own_rows, parts_of, solve, solve_with_scip
from pyomo.gdp import Disjunction
from random_gdps import optimum_by_highs

from pyomo_minlpext.core.problem.problem import ALWAYS, Problem, Row, literal
from pyomo_minlpext.presolve.presolver import Presolved
from pyomo_minlpext.presolve.undo_big_m import undo_big_m

TRANSFORMATIONS = ["gdp.bigm", "gdp.hull"]


def plants():
    """Two sites, each shut or with one of two technologies. Only one of those uses the variable ``waste``."""
    m = pyo.ConcreteModel()
    m.feed, m.out = pyo.Var(range(2), bounds=(0, 40)), pyo.Var(range(2), bounds=(0, 3e4))
    m.spend, m.waste = pyo.Var(range(2), bounds=(0, 900)), pyo.Var(range(2), bounds=(0.7, 9))
    m.technology = Disjunction(
        range(2),
        rule=lambda m, i: [
            [m.feed[i] == 0, m.out[i] == 0],
            [m.out[i] <= 9e3 * pyo.log(1 + m.feed[i] / 7), m.spend[i] == 30.1 + 1.3 * m.feed[i]],
            [m.out[i] == 700 * m.feed[i], m.spend[i] >= 11 + i + m.feed[i] ** 2 / 9, m.waste[i] >= m.feed[i] / 5],
        ],
    )
    m.demand = pyo.Constraint(expr=m.out[0] + m.out[1] >= 2.1e4)
    m.cost = pyo.Objective(expr=sum(m.spend.values()) + sum(m.waste.values()))
    return m


def shape_of(model, **options):
    """The numbers of free variables and atoms after presolve, and which indicator constraints are long equations."""
    lifted = parts_of(model, for_solve=True, **options)[1].formulation.lifted
    kinds = sorted((len(row.terms) > 1 and row.lo == row.hi) for row in lifted.rows if row.indicator != ALWAYS)
    return sum(lo < hi for lo, hi in zip(lifted.lb, lifted.ub)), len(lifted.atoms), kinds


@pytest.mark.parametrize("name", TRANSFORMATIONS)
def test_a_transformed_model_presolves_to_the_shape_of_the_original(name):
    m = pyo.TransformationFactory(name).create_using(plants())
    assert shape_of(m) == shape_of(plants()) != shape_of(m, gdp="bigm")
    check_optimum(m, solve_with_scip(pyo.TransformationFactory("gdp.bigm").create_using(plants())))


def test_a_nested_disjunction_gets_its_parent_and_its_rows_back_after_big_m():
    m = pyo.ConcreteModel()
    m.x = pyo.Var(range(3), bounds=(0, 9))
    parent = m
    for x in m.x.values():
        parent.choice = Disjunction(expr=[[x <= 2], [x >= 4, x <= 5], [x >= 7]])
        parent = parent.choice.disjuncts[1]
    pyo.TransformationFactory("gdp.bigm").apply_to(m)
    formulation = parts_of(m, for_solve=True)[1].formulation
    found = [
        (each.parent != ALWAYS, sorted(map(len, own_rows(formulation, s)[:3])))
        for s, each in enumerate(formulation.selections)
        if each.exhaustive
    ]
    assert found == [(False, [1, 1, 2]), (True, [1, 1, 2]), (True, [1, 1, 2])]


def test_a_big_m_row_keeps_its_domain_where_it_is_off():
    m = pyo.ConcreteModel()
    m.x = pyo.Var(bounds=(-4, 9))
    m.choice = Disjunction(expr=[[pyo.sqrt(m.x) <= 1], [m.x <= 3]])
    m.cost = pyo.Objective(expr=m.x)
    pyo.TransformationFactory("gdp.bigm").apply_to(m, bigM=50)
    unlifted = parts_of(m, for_solve=True)[1].formulation.unlifted
    assert [row.is_linear() for row in unlifted.rows if row.indicator != ALWAYS] == [True]
    check_optimum(m, 0)


def linear_gdp(rng, depth):
    m = pyo.ConcreteModel()
    m.x = pyo.Var(range(4), bounds=lambda m, j: rng.choice([(0, 9), (-5, 6), (2, 8)]))

    def row():
        body = sum(rng.choice([-2, -1, 0.5, 1]) * m.x[j] for j in rng.sample(range(4), rng.randint(1, 2)))
        side = rng.randint(-2, 4)
        return rng.choice([body <= side, body >= side, body == side, body == 0])

    def disjunction():
        return [[row() for _ in range(rng.randint(1, 2))] for _ in range(rng.randint(2, 3))]

    m.choice = Disjunction(range(2), rule=lambda m, _: disjunction())
    parent = m.choice[0].disjuncts[0]
    for _ in range(depth):
        parent.choice = Disjunction(expr=disjunction())
        parent = parent.choice.disjuncts[0]
    reward = rng.choice([0, -2]) * parent.binary_indicator_var
    m.cost = pyo.Objective(expr=sum(rng.uniform(-1, 1) * x for x in m.x.values()) + reward)
    return m


def edit(m, rng):
    """Change something that the transformation has made."""
    row = rng.choice(list(m.component_data_objects(pyo.Constraint, active=True)))
    variables = [v for v in m.component_data_objects(pyo.Var) if not v.fixed and v.is_continuous()]
    variable, kind = rng.choice(variables), rng.randrange(7)
    if kind == 0:
        row.deactivate()
    elif kind == 1:
        row.set_value((row.lb, row.body + rng.choice([-1, 1]), row.ub))
    elif kind == 2:
        row.set_value((row.lb, row.body + rng.choice([-1, 0.5]) * variable, row.ub))
    elif kind == 3:
        variable.bounds = rng.choice([(-20, 20), (0, 3), (1, 4), (-2, 0)])
    elif kind == 4:
        m.cost.expr += rng.choice([-2, 2]) * variable
    elif kind == 5:
        variable.fix(rng.choice([0, 3]))
    else:
        m.add_component(f"row{rng.random()}", pyo.Constraint(expr=variable + rng.choice(variables) <= 4))


def check_edited(name, seed):
    rng = random.Random(seed)
    m = linear_gdp(rng, depth=seed % 3)
    pyo.TransformationFactory(name).apply_to(m)
    for _ in range(rng.randrange(4)):
        edit(m, rng)
    expected, results = optimum_by_highs(m), solve(m, rel_gap=1e-7)
    assert results.extra_info.status == ("infeasible" if expected is None else "optimal"), seed
    assert expected is None or math.isclose(results.incumbent_objective, expected, abs_tol=1e-4), seed


@pytest.mark.parametrize("name", TRANSFORMATIONS)
def test_an_edited_model_has_the_optimum_that_highs_finds(name, caplog):
    caplog.set_level(logging.ERROR, "pyomo")
    for seed in range(50):
        check_edited(name, seed)


@pytest.mark.parametrize("big_m, width", [(100.0, 0.0), (3e8, 2.0**-24)])
def test_the_halves_of_an_equation_keep_the_range_that_a_huge_m_has_left_between_them(big_m, width):
    upper = Row({0: 1.0, 1: big_m}, hi=math.nextafter(big_m + 2, math.inf))
    lower = Row({0: -1.0, 1: big_m}, hi=big_m - 2)
    problem = Problem(lb=[0.0, 0.0], ub=[9.0, 1.0], integer=[False, True], rows=[upper, lower])
    problem.transformed = frozenset({1})
    undo_big_m(Presolved(problem, problem, 1e-6, problem.box()))
    assert all(row.indicator == literal(1, 1) for row in problem.rows)
    sides = [-form.const / form.terms[0] for row in problem.rows for form in row.as_inequalities()]
    assert max(sides) - min(sides) == width


@pytest.mark.parametrize("big_m", [3e7, 3e8, 1e10])
@pytest.mark.parametrize("gdp", ["auto", "bigm"])
def test_a_huge_m_does_not_round_away_the_only_point_of_a_distant_variable(big_m, gdp):
    m = pyo.ConcreteModel()
    m.x = pyo.Var(bounds=(-1e7 / 3, -3.33e6))
    m.cost = pyo.Var(bounds=(0, 300))
    level = 0.003 * m.x + 10000
    m.choice = Disjunction(expr=[[-level >= 0, 0.1 * level <= 0, m.cost == 0.0017 + 0.3 * (level + 4)], [m.cost >= 50]])
    m.objective = pyo.Objective(expr=m.cost)
    pyo.TransformationFactory("gdp.bigm").apply_to(m, bigM=big_m)
    check_optimum(m, 1.2017, gdp=gdp)
