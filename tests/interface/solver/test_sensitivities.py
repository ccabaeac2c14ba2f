"""Duals and reduced costs: at kinks, jumps and edges, of fixed variables, and where there are none."""

import math
import random

import pyomo.environ as pyo
import pytest
from helpers import solve
from pyomo.contrib.solver.common.util import NoDualsError, NoReducedCostsError
from pyomo.core.expr import MaxExpression, MinExpression
from pyomo.gdp import Disjunction

from pyomo_minlpext.errors import SubsolverError
from pyomo_minlpext.interface.solver import sensitivities


def plane(objective, *rules, lower=0):
    m = pyo.ConcreteModel()
    m.x, m.y = pyo.Var(bounds=(lower, 10)), pyo.Var(bounds=(lower, 10))
    m.rows = pyo.Constraint(range(len(rules)), rule=lambda m, k: rules[k](m.x, m.y))
    m.obj = pyo.Objective(expr=objective(m.x, m.y))
    m.dual, m.rc = pyo.Suffix(direction=pyo.Suffix.IMPORT), pyo.Suffix(direction=pyo.Suffix.IMPORT)
    return m


def line(x, y):
    return x + 2 * y == 3


DUALS = {
    "abs": (lambda x, y: 10 * abs(x - y) + x, [line], [1 / 3]),
    "max": (lambda x, y: MaxExpression((x, y)), [line], [1 / 3]),
    "min": (lambda x, y: -MinExpression((x, 4 * y)), [line], [-2 / 3]),
    "curved kink": (lambda x, y: 10 * abs(x**2 - y) + x, [line], [1 / 5]),
    "kink in a row": (lambda x, y: -x - 0.1 * y, [lambda x, y: x + 3 * abs(y - 2) <= 4], [-1]),
    "kink in an equation": (lambda x, y: y + x / 2, [lambda x, y: y - abs(x - 2) == 1], [1]),
    "norm": (lambda x, y: 10 * pyo.sqrt((x - y) ** 2) + x, [line], [1 / 3]),
    "kink by cases": (lambda x, y: 10 * pyo.Expr_if(x >= y, x - y, y - x) + x, [line], [1 / 3]),
    "jump in the objective": (lambda x, y: 5 * pyo.ceil(x / 2) + 3 * y, [lambda x, y: x + y >= 2.5], [3]),
    "jump in the row": (lambda x, y: x + 2 * y, [lambda x, y: 3 * pyo.floor(x / 2) + y >= 3.5], [2]),
    "edge of a domain": (lambda x, y: pyo.sqrt(x - y) + x, [lambda x, y: y >= 1], [1]),
    "edge with a slope": (lambda x, y: (x - y) ** 1.5 + x, [lambda x, y: y >= 1], [1]),
    "idle concave cost": (lambda x, y: 5 * x**0.6 + y, [lambda x, y: x + y >= 2], [1]),
}


@pytest.mark.parametrize("name", DUALS)
@pytest.mark.parametrize("unit", [1, -1e5])
def test_duals_by_hand(name, unit):
    objective, rules, expected = DUALS[name]
    m = plane(lambda x, y: unit * objective(x, y), *rules)
    m.obj.sense = pyo.minimize if unit > 0 else pyo.maximize
    solve(m)
    assert [m.dual[row] / unit for row in m.rows.values()] == pytest.approx(expected, rel=1e-3)


WITHOUT_DUALS = {
    "square": (lambda x, y: x, [lambda x, y: x**2 <= 0]),
    "fourth power": (lambda x, y: x, [lambda x, y: (x - 1) ** 4 <= 0]),
    "touching discs": (lambda x, y: y, [lambda x, y: (x - 1) ** 2 + y**2 <= 1, lambda x, y: (x + 1) ** 2 + y**2 <= 1]),
    "tiny cost": (lambda x, y: y / 100, [lambda x, y: (x - 1) ** 2 + y**2 <= 1, lambda x, y: x <= 0]),
    "root": (lambda x, y: pyo.sqrt(x), [lambda x, y: x >= 0]),
    "root held down": (lambda x, y: -pyo.sqrt(x - 1), [lambda x, y: x <= 1]),
    "entropy": (lambda x, y: x * pyo.log(x), [lambda x, y: x <= 0]),
}


@pytest.mark.parametrize("name", WITHOUT_DUALS)
def test_a_dual_that_does_not_exist_is_named_and_the_others_are_given(name, caplog):
    objective, rules = WITHOUT_DUALS[name]
    m = plane(objective, *rules, lower=-10)
    m.z = pyo.Var()
    m.other = pyo.Constraint(expr=m.z >= 1)
    m.obj.expr += 2 * m.z
    results = solve(m)
    assert m.z.value == pytest.approx(1)
    assert dict(m.dual.items()) == {m.other: pytest.approx(2)}
    assert "no dual for 'rows[0]'" in caplog.text
    with pytest.raises(NoDualsError, match=r"'rows\[0\]'.*KKT"):
        results.solution_loader.get_duals([m.rows[0]])


@pytest.mark.parametrize("upper", [1, 1e6])
def test_duals_of_an_optimum_that_is_tiny_beside_its_bounds(upper):
    m = plane(
        lambda x, y: x + 4e-12 / y, lambda x, y: y <= 1e-6, lambda x, y: y <= 2e-6, lambda x, y: x >= 3 * y - 2e-6
    )
    m.x.setub(upper)
    m.y.setub(upper)
    solve(m, abs_gap=1e-12)
    assert [m.dual[row] for row in m.rows.values()] == pytest.approx([-1, 0, -1], abs=1e-3)


def test_an_infinite_reduced_cost_is_named():
    m = plane(lambda x, y: pyo.sqrt(x) + 2 * y)
    loader = solve(m).solution_loader
    assert m.x not in m.rc and m.rc[m.y] == pytest.approx(2)
    with pytest.raises(NoReducedCostsError, match="'x'"):
        loader.get_reduced_costs([m.x])


@pytest.mark.parametrize("later", [False, True])
def test_a_failure_of_the_duals_does_not_cost_the_solution(later, monkeypatch, caplog):
    def fail(*_):
        raise SubsolverError("The LP failed.")

    monkeypatch.setattr(sensitivities, "multipliers", fail)
    m = plane(lambda x, y: x + y, line)
    results = solve(m, load_solutions=not later)
    if later:
        m.solutions.load_from(results)
    assert m.y.value == pytest.approx(1.5) and not m.dual and "The LP failed" in caplog.text


def test_the_dual_of_a_referenced_row():
    m = plane(lambda x, y: x, lambda x, y: x >= 1)
    m.alias = pyo.Reference(m.rows)
    solve(m)
    assert m.dual[m.rows[0]] == pytest.approx(1)


FIXED = {
    "side": (lambda x, y: x**2, [lambda x, y: x >= y], 6),
    "side of a range": (lambda x, y: x**2, [lambda x, y: pyo.inequality(y, x, 3 * y)], 6),
    "upper side of a range": (lambda x, y: -x, [lambda x, y: pyo.inequality(1, x, 3 * y)], -3),
    "objective": (lambda x, y: x + y**3, [], 27),
    "coefficient": (lambda x, y: x, [lambda x, y: x * y >= 9], -1),
    "exponent": (lambda x, y: x**y, [lambda x, y: x >= 2], 8 * math.log(2)),
    "kink": (lambda x, y: 5 * abs(x - y) + x, [], 1),
    "condition": (lambda x, y: x + pyo.Expr_if(y >= 2, 2 * y, y) + pyo.floor(y / 2), [], 2),
}


@pytest.mark.parametrize("name", FIXED)
@pytest.mark.parametrize("later", [False, True])
def test_the_reduced_cost_of_a_fixed_variable(name, later):
    objective, rules, expected = FIXED[name]
    m = plane(objective, *rules)
    m.y.fix(3)
    results = solve(m, load_solutions=not later)
    if later:
        m.solutions.load_from(results)
    assert m.rc[m.y] == results.solution_loader.get_reduced_costs([m.y])[m.y] == pytest.approx(expected, rel=1e-4)


def test_reduced_costs_where_every_variable_is_fixed():
    m = plane(lambda x, y: x**2 * y, lambda x, y: x <= 3)
    m.x.fix(2)
    m.y.fix(5)
    solve(m)
    assert (m.rc[m.x], m.rc[m.y], m.dual[m.rows[0]]) == pytest.approx((20, 4, 0))


def test_a_fixed_variable_counts_only_in_the_selected_disjunct():
    m = plane(lambda x, y: x)
    m.y.fix(3)
    m.choice = Disjunction(expr=[[m.x >= 2 * m.y], [m.x >= m.y**2]])
    solve(m)
    assert m.rc[m.y] == pytest.approx(2)


def test_no_reduced_cost_is_taken_from_a_model_that_has_changed():
    m = plane(lambda x, y: x**2, lambda x, y: x >= y)
    m.del_component(m.rc)
    m.y.fix(3)
    loader = solve(m).solution_loader
    m.y.fix(4)
    assert loader.get_duals()[m.rows[0]] == pytest.approx(-6)
    with pytest.raises(NoReducedCostsError, match=r"'y'.*changed since the solve"):
        loader.get_reduced_costs([m.y])


def random_model(seed):
    """A model with kinks and small whole numbers, so that many an optimum is degenerate. ``m.p`` is fixed."""
    rng = random.Random(seed)
    m = pyo.ConcreteModel()
    m.x = pyo.Var(range(rng.randint(2, 3)), bounds=(-3, 3), initialize=0)
    m.p = pyo.Var(initialize=rng.choice([0, 1, 2]))
    m.p.fix()

    def linear():
        return sum(
            rng.choice([-2, -1, 1, 2, 3]) * v for v in [rng.choice([m.p, m.x[0]]), rng.choice(list(m.x.values()))]
        )

    def term():
        a, b = linear() + rng.randint(-2, 2), linear()
        kinks = [abs(a), abs(a), -abs(a) / 2, MaxExpression((a, b)), MinExpression((a, b)), abs(abs(a) - 1)]
        return rng.choice([*kinks, pyo.Expr_if(a >= 0, 2 * a, -a), a**2 / 4, pyo.exp(a / 4), m.p * b, a])

    def row(m, k):
        body = linear() + (term() if rng.random() < 0.5 else 0) + m.x[k] / 2
        return rng.choice([body <= m.side[k], body >= m.side[k], body == m.side[k]])

    m.side = pyo.Param(range(2), initialize=lambda *_: rng.randint(-2, 2), mutable=True)
    m.rows = pyo.Constraint(range(rng.randint(1, 2)), rule=row)
    sense = rng.choice([1, -1])
    m.obj = pyo.Objective(expr=sense * (3 * term() + term() + linear()), sense=sense)
    return m


def check_against_differences(seed, step=1e-3):
    """Assert that the slopes of re-solves on either side bracket each rate. Return how many rates were compared."""
    m = random_model(seed)
    options = {"rel_gap": 1e-9, "abs_gap": 1e-8, "feasibility_tolerance": 1e-8}
    results = solve(m, **options)
    if results.incumbent_objective is None:
        return 0
    duals, reduced = results.solution_loader.get_duals(), results.solution_loader.get_reduced_costs()
    for x in m.x.values():  # the rates are those of this optimum, and not of another that is as good
        x.bounds = max(-3, x.value - 0.1), min(3, x.value + 0.1)

    def slope(change, length):
        change(length)
        value = solve(m, load_solutions=False, **options).incumbent_objective
        change(-length)
        return (int(m.obj.sense) * math.inf if value is None else value - results.incumbent_objective) / length

    changes = [(duals[m.rows[k]], lambda by, side=m.side[k]: side.set_value(side.value + by)) for k in m.rows]
    changes.append((reduced.get(m.p, 0.0), lambda by: m.p.fix(m.p.value + by)))
    for x in m.x.values():
        if 3 in (-x.lb, x.ub) and reduced.get(x):
            changes.append((reduced[x], lambda by, x=x: setattr(x, "bounds", (x.lb + by, x.ub + by))))
    for rate, change in changes:
        low, high = sorted([slope(change, step), slope(change, -step)])
        room = 2e-2 * max(1, abs(rate))
        assert low - room <= rate <= high + room, (seed, low, rate, high)
    return len(changes)


@pytest.mark.parametrize("first", range(0, 24, 8))
def test_rates_lie_between_the_one_sided_differences(first):
    assert sum(check_against_differences(seed) for seed in range(first, first + 8)) >= 10


@pytest.mark.parametrize("later", [False, True])
def test_booleans_follow_their_binaries(later):
    m = plane(lambda x, y: x + y)
    m.choice = Disjunction(expr=[[m.x >= 3], [m.y >= 4]])
    m.first, m.second, m.alone = pyo.BooleanVar(), pyo.BooleanVar(initialize=True), pyo.BooleanVar()
    m.first.associate_binary_var(m.choice.disjuncts[0].binary_indicator_var)
    m.second.associate_binary_var(m.choice.disjuncts[1].indicator_var)
    m.same = pyo.LogicalConstraint(expr=m.alone.equivalent_to(m.first))
    results = solve(m, load_solutions=not later)
    if later:
        m.solutions.load_from(results)
    truths = [m.first, m.second, m.alone, *(disjunct.indicator_var for disjunct in m.choice.disjuncts)]
    assert [truth.value for truth in truths] == [True, False, True, True, False]


def test_a_boolean_outside_the_solved_block_follows_its_binary():
    m = pyo.ConcreteModel()
    m.wanted, m.binary = pyo.BooleanVar(), pyo.Var(domain=pyo.Binary)
    m.wanted.associate_binary_var(m.binary)
    m.part = pyo.Block()
    m.part.logic = pyo.LogicalConstraint(expr=m.wanted)
    solve(m.part)
    assert m.wanted.value is True


@pytest.mark.parametrize("later", [False, True])
def test_loading_does_not_round_a_relaxed_indicator(later):
    m = plane(lambda x, y: x + y)
    m.choice = Disjunction(expr=[[m.x >= 3], [m.y >= 4]])
    pyo.TransformationFactory("gdp.bigm").apply_to(m)
    pyo.TransformationFactory("core.relax_integer_vars").apply_to(m)
    share = m.choice.disjuncts[0].binary_indicator_var
    m.limit = pyo.Constraint(expr=share <= 0.7)
    results = solve(m, load_solutions=not later)
    if later:
        m.solutions.load_from(results)
    assert share.value == pytest.approx(0.7)
