"""The hull formulation has the same integral points as the disjunction, and its relaxation is their convex hull."""

import itertools
import math

import numpy as np
import pyomo.environ as pyo
import pytest
from helpers import check_optimum, parts_of
from pyomo import gdp
from scipy.optimize import linprog

from pyomo_minlpext.core.problem.disjunctions import Disjunction
from pyomo_minlpext.core.problem.feasibility import FeasibilityChecker
from pyomo_minlpext.core.problem.graph import Form
from pyomo_minlpext.core.problem.points import PointExtension
from pyomo_minlpext.core.problem.problem import ALWAYS, Problem, Row, literal
from pyomo_minlpext.interface.reading.model import read
from pyomo_minlpext.presolve.copies import disaggregate
from pyomo_minlpext.presolve.hull import Case, Hull
from pyomo_minlpext.presolve.presolver import Presolved


def to_hull(problem, takes_all=True):
    presolved = Presolved(problem, problem, 1e-9, problem.box())
    disaggregate(takes_all, presolved)
    return presolved.problem


@pytest.mark.parametrize("constant", [0.0, 2.5, -4.0])
@pytest.mark.parametrize("exactly_one", [True, False])
def test_a_point_is_in_the_hull_if_and_only_if_it_meets_its_disjunct(constant, exactly_one):
    """The first disjunct's term is a sum with a constant inside, which comes out when the copies are put in."""
    problem = Problem(lb=[-3.0, 1.0, 0.0, 0.0], ub=[6.0, 4.0, 1.0, 1.0], integer=[False, False, True, True])
    inner = problem.graph.ref(Form({0: 1.0, 1: -1.0}, constant))
    square = problem.graph.power(Form({0: 1.0}, -2.0), 2.0)
    problem.rows = [
        Row({2: 1.0, 3: 1.0}, 1.0 if exactly_one else -math.inf, 1.0),
        Row({inner: 2.0}, -3.0, 1.0, literal(2, 1)),
        Row({inner: 1.0} | square.terms, hi=3.0, indicator=literal(3, 1)),
    ]
    problem.disjunctions = [Disjunction((2, 3), exactly_one)]
    hull = to_hull(problem)
    assert hull.size > problem.size
    extend, checker, verdicts = PointExtension(hull, 4), FeasibilityChecker(hull, 1e-9), set()
    for x, y, chosen in itertools.product(np.arange(-3, 6.1, 0.25), (1, 2.5, 4), range(3 - exactly_one)):
        level = x - y + constant
        holds = (-3 <= 2 * level <= 1, level + (x - 2) ** 2 <= 3, True)[chosen]
        assert bool(checker.violated(extend(np.array([x, y, chosen == 0, chosen == 1])))) != holds, (x, y, chosen)
        verdicts.add((chosen, holds))
    assert len(verdicts) >= 4


def least(cost, rows, bounds):
    """The minimum of a cost over linear rows, by SciPy. It is infinite if there is no point."""
    forms = [form for row in rows for form in row.as_inequalities()] + [Form()]
    matrix = [[form.terms.get(j, 0.0) for j in range(len(bounds))] for form in forms]
    cost = np.append(cost, np.zeros(len(bounds) - len(cost)))
    found = linprog(cost, matrix, [-form.const for form in forms], bounds=bounds)
    return found.fun if found.status == 0 else {2: math.inf, 3: -math.inf}[found.status]


def random_rows(rng, bounds):
    """Bounds, inequalities, equations and halves of equations, which all hold at one point."""
    point, rows = [rng.integers(max(lo, -9), min(hi, 9) + 1) for lo, hi in bounds], []
    for _ in range(rng.integers(4)):
        chosen = rng.choice(len(bounds), rng.integers(1, 4), replace=False).tolist()
        terms = {j: float(rng.choice([-2, -1, 0.3, 1, 3])) for j in chosen}
        level = sum(coef * point[j] for j, coef in terms.items())
        sides = [(level, level)], [(-math.inf, level + 1)], [(level - 1, math.inf)], [(level - 1, level + 2)]
        halves = [(level, math.inf), (-math.inf, level)]
        rows += [Row(terms, lo, hi) for lo, hi in [*sides, halves][rng.integers(5)]]
    return rows


@pytest.mark.parametrize("is_bounded", [True, False])
def test_the_hull_of_random_polytopes_has_the_least_cost_of_the_best_of_them(is_bounded):
    """With unbounded variables the rows that the hull does not state stay, and only integral points are compared."""
    for seed in range(60):
        rng = np.random.default_rng(seed)
        ranges = [(0.0, 6.0), (-4.0, 5.0), (2.0, 9.0), (-7.0, -1.0)] + [(0.0, math.inf)] * (not is_bounded)
        bounds = [ranges[k] for k in rng.integers(len(ranges), size=4)]
        problem = Problem()
        for lo, hi in [*bounds, (0.0, 1.0), (0.0, 1.0)]:
            problem.add_variable(lo, hi)
        disjunction = Disjunction((4, 5))
        cases = [Case(disjunction.weight(k), random_rows(rng, bounds), {}) for k in disjunction.alternatives()]
        hull = Hull(problem, cases)
        hull.add_variables()
        rows = [Row.of(form, 0.0 if is_equation else -math.inf, 0.0) for form, is_equation, _ in hull.rows]
        rows.append(Row({4: 1.0, 5: 1.0}, hi=1.0))
        box = list(zip(problem.lb, problem.ub))
        for cost in rng.normal(size=(2, 4)):
            expected = [least(cost, case.rows, bounds) for case in cases]
            if is_bounded:
                assert not hull.unstated
                assert least(cost, rows, box) == pytest.approx(min(expected), abs=1e-7), seed
            k = rng.integers(3)
            kept = [row for row in cases[k].rows if id(row) in hull.unstated]
            chosen = [Row({y: 1.0}, float(y == 4 + k), float(y == 4 + k)) for y in (4, 5)]
            assert least(cost, rows + kept + chosen, box) == pytest.approx(expected[k], abs=1e-7), seed


def tiers(count):
    """Purchases that are idle, or in one of two tiers: one with a price, and one with a least cost."""
    m = pyo.ConcreteModel()
    m.buy, m.pay = pyo.Var(range(count), bounds=(0, 100)), pyo.Var(range(count), bounds=(0, 900))
    m.terms = gdp.Disjunction(
        range(count),
        rule=lambda m, i: [
            [m.buy[i] == 0, m.pay[i] == 0],
            [m.buy[i] >= 10, m.buy[i] <= 30, m.pay[i] == 50 + 8 * m.buy[i]],
            [m.buy[i] >= 30, m.pay[i] >= 90 + 6 * m.buy[i]],
        ],
    )
    return m


def test_only_the_marked_disjunctions_get_copies_and_only_of_what_no_row_fixes_defines_or_charges():
    problem = read(tiers(3)).problem
    assert to_hull(problem, takes_all=False) is problem
    problem.disaggregated = frozenset(problem.disjunctions[1].binaries)
    hull = to_hull(problem, takes_all=False)
    assert hull.size == problem.size + 2
    assert {row.indicator >> 1 for row in hull.rows if row.indicator != ALWAYS}.isdisjoint(problem.disaggregated)
    assert parts_of(tiers(3))[1].formulation.hull_size(1).variables == 2


def test_a_selection_outlasts_the_replaced_row_that_states_it():
    m = pyo.ConcreteModel()
    m.y, m.spare = pyo.Var(range(2), domain=pyo.Binary), pyo.Var(bounds=(0, 0))
    m.one = pyo.Constraint(expr=m.y[0] + m.y[1] - m.spare <= 1)
    m.cost = pyo.Objective(expr=-2 * m.y[0] - m.y[1])
    check_optimum(m, -2, gdp="hull")


@pytest.mark.parametrize("noise", [1e-15, 5e-14, 1e-11])
def test_the_noise_in_a_propagated_box_does_not_become_a_coefficient(noise):
    """The equation holds at (-2, 2). A tiny multiple of the binary, set to zero, would rule the alternative out."""
    problem = Problem(lb=[-3.0, 0.5, 0.0], ub=[4.0, 5.0, 1.0], integer=[False, False, True])
    row = Row({0: 1.0, 1: 0.5}, -1.0, -1.0)
    for reach in (noise, 1.0):
        box = {0: (-2 - reach, -2 + noise), 1: (2 - 3 * noise, 2 + reach)}
        hull = Hull(problem, [Case(Form({2: 1.0}), [row], box), Case(Form({2: -1.0}, 1.0), [], {})])
        assert min(abs(coef) for each in hull.rows for coef in each.form.terms.values()) > 1e-8


@pytest.mark.parametrize("noise", [1e-16, 1e-10])
def test_a_row_that_its_alternative_misses_by_a_rounding_stays_and_is_relaxed_in_the_hull(noise):
    problem = Problem(lb=[noise, 0.0, 0.0], ub=[4.0, 5.0, 1.0], integer=[False, False, True])
    on = np.array([noise, 0.0, 1.0, 0.0])
    for row in (Row({0: 1.0}, 0.0, 0.0), Row({0: 1.0, 1: 2.0}, hi=0.0)):
        box = {0: (noise, noise)}
        hull = Hull(problem, [Case(Form({2: 1.0}), [row], box), Case(Form({2: -1.0}, 1.0), [], {})])
        assert hull.unstated == {id(row)}
        for form, _, _ in hull.rows:
            assert form.const + sum(coef * on[j] for j, coef in form.terms.items()) <= 1e-6 * abs(form.terms.get(2, 1))


def shifted_lengths():
    """At the optimum each row is tight, and holds only up to the rounding of the large offsets."""
    m = pyo.ConcreteModel()
    m.x = pyo.Var(bounds=(-10004 * 1000 / 3, -9994 * 1000 / 3))
    m.z = pyo.Var(bounds=(0, 0.7))
    x, z = m.x / (1000 / 3) + 10000, m.z / 0.07
    m.choice = gdp.Disjunction(expr=[[x == -4, z == 5, 100 * (z - x) == 900], [x + z >= 7, 3 * pyo.sqrt(z) <= 6]])
    m.other = gdp.Disjunction(expr=[[x + 0.3 * z <= -2.5], [x - z >= 1]])
    m.cost = pyo.Objective(expr=x + z)
    return m


def test_the_hull_keeps_an_alternative_that_holds_up_to_rounding():
    check_optimum(shifted_lengths(), 1, gdp="hull")


def test_reformulate_keeps_the_rows_that_the_hull_has_relaxed():
    m = pyo.ConcreteModel()
    m.x, m.z = pyo.Var(bounds=(0, 1e-7)), pyo.Var(bounds=(0, 1e-7))
    m.choice = gdp.Disjunction(expr=[[m.x + 2 * m.z >= 6e-8, m.x >= m.z], [m.x + m.z >= 9e-8, m.z >= 2 * m.x]])
    m.cost = pyo.Objective(expr=1e8 * (m.x + m.z))
    pyo.TransformationFactory("minlpext.reformulate").apply_to(m, formulation="hull")
    check_optimum(m, 4)


def test_a_tiny_side_is_still_enforced_after_the_hull():
    m = pyo.ConcreteModel()
    m.x, m.z = pyo.Var(bounds=(0, 10)), pyo.Var(bounds=(0, 10))
    m.level = gdp.Disjunction(expr=[[m.x + 2 * m.z >= side] for side in (5e-8, 3, 0)])
    m.running = gdp.Disjunction(expr=[[m.x <= 0, m.z <= 0], [m.z >= 4]])
    m.cost = pyo.Objective(expr=m.x + m.z + sum(k * d.binary_indicator_var for k, d in enumerate(m.level.disjuncts)))
    check_optimum(m, 2, gdp="hull")
