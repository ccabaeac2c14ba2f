"""Expr_if, floor, ceil, general powers, complementarities and arcs are solved as typed, and agree with a scan."""

import math
import random

import numpy as np
import pyomo.environ as pyo
import pytest
from helpers import check_optimum, solve, structure
from pyomo.gdp import Disjunction
from pyomo.mpec import Complementarity, complements
from pyomo.network import Arc, Port

from pyomo_minlpext import ModelError, explain_infeasibility


def line(rule, bounds, domain=pyo.Reals):
    m = pyo.ConcreteModel()
    m.x = pyo.Var(bounds=bounds, domain=domain)
    m.objective = pyo.Objective(expr=rule(m.x))
    return m


def random_steps(rng, x, depth):
    """An expression whose jumps all lie at multiples of a quarter."""
    at, kind = rng.randint(-8, 8) / 2, rng.randrange(7 if depth else 3)
    if kind < 2:
        return rng.choice([-1, 0.5, 2]) * [pyo.floor, pyo.ceil][kind](rng.choice([0.5, -1, 2]) * x + at)
    if kind == 2:
        return rng.choice([-0.3, 0.4, 1]) * (x - at) ** 2
    first, second = random_steps(rng, x, depth - 1), random_steps(rng, x, depth - 1)
    conditions = [
        x <= at,
        x < at,
        x >= at,
        x > at,
        x == at,
        pyo.inequality(at, x, at + 1),
        pyo.lor(x < at, x >= at + 2),
    ]
    return first + second if kind == 3 else pyo.Expr_if(rng.choice(conditions), first, second)


@pytest.mark.parametrize("seed", range(40))
def test_random_steps_agree_with_a_scan(seed):
    unit = [1.0, 2.0**-20, 2.0**20][seed % 3]
    m = line(lambda x: random_steps(random.Random(seed), x / unit, 2) + 0.1 * x / unit, (-4 * unit, 4 * unit))
    grid, levels = np.arange(-256, 257) / 64, []
    for point in np.clip(np.concatenate([grid, grid[::16] - 1e-7, grid[::16] + 1e-7]), -4, 4).tolist():
        m.x.value = point * unit
        levels.append(pyo.value(m.objective))
    m.x.value, before = None, structure(m)
    results = solve(m)
    assert results.extra_info.status == "optimal" and structure(m) == before
    assert pyo.value(m.objective) == pytest.approx(min(levels), rel=2e-4, abs=1e-3)
    assert results.objective_bound <= min(levels) + 2e-4


@pytest.mark.parametrize("unit", [2.0**-30, 1, 2.0**23])
def test_a_jump_on_a_bound_counts_with_its_own_value(unit):
    check_optimum(line(lambda x: pyo.floor(x / unit), (2 * unit, 5 * unit)), 2)
    check_optimum(line(lambda x: pyo.Expr_if(x <= 3 * unit, 7, 1), (0, 3 * unit)), 7)
    check_optimum(line(lambda x: pyo.Expr_if(x < 3 * unit, 7, 1), (0, 3 * unit)), 1)


def test_a_strict_comparison_of_large_integers_is_exact():
    m = line(lambda n: pyo.Expr_if(n > 10**7, n - 10**7, 5), (0, 10**7 + 3), pyo.Integers)
    check_optimum(m, 1)
    check_optimum(line(lambda n: 3 * pyo.floor(n / 3) - n, (0, 100), pyo.Integers), -2)


def test_a_branch_need_only_be_defined_where_it_is_taken():
    m = line(
        lambda x: x + pyo.Expr_if(x >= 1, pyo.Expr_if(pyo.sqrt(x - 1) >= 1, 0, pyo.floor(pyo.log(x))), -x / 2), (-2, 4)
    )
    assert solve(m).incumbent_objective == pytest.approx(-1)


def test_steps_in_a_disjunct_that_is_not_selected_restrict_nothing():
    m = line(lambda x: x, (-2, 4))
    m.steps = pyo.Expression(expr=pyo.floor(pyo.log(m.x)))
    m.choice = Disjunction(expr=[[m.steps >= 1], [m.steps <= -1], [m.x <= -1]])
    check_optimum(m, -2)


@pytest.mark.parametrize(
    ("rule", "bounds", "domain", "expected"),
    [
        (lambda x: x**x, (0, 3), pyo.Reals, math.exp(-1 / math.e)),
        (lambda x: -(x**x), (0, 0.5), pyo.Reals, -1),
        (lambda n: (n - 4) ** 2 + (-1) ** n, (0, 6), pyo.Integers, 0),
        (lambda n: (-1.01) ** n, (0, 100), pyo.Integers, -(1.01**99)),
        (lambda n: (n - 3) ** n, (0, 5), pyo.Integers, -2),
        (lambda x: (x - 1) ** (2 - x), (1, 2), pyo.Reals, 0),
        (lambda x: x**x, (-2.5, 2), pyo.Reals, -1),
    ],
)
def test_general_powers(rule, bounds, domain, expected):
    check_optimum(line(rule, bounds, domain), expected)


PAIRS = {
    "two inequalities": lambda x, y: complements(x >= 0, y - x + 1 >= 0),
    "upper bounds": lambda x, y: complements(x <= 1, y <= x),
    "a range": lambda x, y: complements(pyo.inequality(-1, x, 1), y - x),
    "a range second": lambda x, y: complements(x + y, pyo.inequality(0, y, 2)),
    "an equation": lambda x, y: complements(x + y == 1, y),
}


@pytest.mark.parametrize("target", [(2, 3), (-3, 1), (2, -2)])
@pytest.mark.parametrize("name", PAIRS)
def test_a_complementarity_means_what_pyomo_makes_of_it(name, target):
    m = pyo.ConcreteModel()
    m.x, m.y = pyo.Var(), pyo.Var()
    m.pair = Complementarity(expr=PAIRS[name](m.x, m.y))
    m.objective = pyo.Objective(expr=(m.x - target[0]) ** 2 + (m.y - target[1]) ** 2)
    expected = solve(pyo.TransformationFactory("mpec.simple_disjunction").create_using(m)).incumbent_objective
    before = structure(m)
    check_optimum(m, expected)
    assert structure(m) == before


def flowsheet(rule=Port.Equality, outlets=1):
    m = pyo.ConcreteModel()
    m.unit = pyo.Block(range(1 + outlets))
    for b in m.unit.values():
        b.flow, b.conc = pyo.Var(["a", "b"], bounds=(0, 10)), pyo.Var(bounds=(0, 1))
        b.port = Port(initialize={"flow": (b.flow, rule), "conc": b.conc})
    m.pipe = Arc(range(outlets), rule=lambda m, k: {"source": m.unit[0].port, "destination": m.unit[k + 1].port})
    m.feed = pyo.Constraint(expr=sum(m.unit[0].flow.values()) + 8 * m.unit[0].conc <= 8)
    m.objective = pyo.Objective(expr=m.unit[1].flow["b"] * m.unit[1].conc, sense=pyo.maximize)
    return m


@pytest.mark.parametrize("rule", [Port.Equality, Port.Extensive])
def test_an_arc_is_its_equations(rule):
    before = structure(m := flowsheet(rule))
    check_optimum(m, 2)
    assert structure(m) == before and m.unit[0].conc.value == pytest.approx(m.unit[1].conc.value)


def test_a_split_stream_is_refused_by_name():
    with pytest.raises(ModelError, match=r"pipe\[0\].*'flow'.*expand_arcs"):
        solve(flowsheet(Port.Extensive, outlets=2))


def test_an_explanation_names_an_arc():
    m = flowsheet()
    m.rich, m.lean = pyo.Constraint(expr=m.unit[1].conc >= 0.7), pyo.Constraint(expr=pyo.ceil(2 * m.unit[0].conc) <= 1)
    found = explain_infeasibility(m)
    assert {c.name for c in found.constraints} == {"pipe[0]", "rich", "lean"} and "pipe[0]" in str(found)


@pytest.mark.parametrize("name", ["strengthen_cuts", "tighten_bounds", "gauge", "surrogate"])
def test_a_transformation_refuses_steps_by_name(name):
    with pytest.raises(ModelError, match=r"objective.*floor"):
        pyo.TransformationFactory(f"minlpext.{name}").apply_to(line(pyo.floor, (0, 3)))
