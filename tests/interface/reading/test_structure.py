"""Nested disjunctions and References mean what they do after Pyomo's own transformations."""

import pyomo.environ as pyo
import pytest
import random_gdps
from helpers import check_optimum, point_of, solve
from pyomo.gdp import Disjunct, Disjunction

from pyomo_minlpext import ModelError
from pyomo_minlpext.interface.reading.evaluation import Evaluation
from pyomo_minlpext.interface.reading.model import read
from pyomo_minlpext.interface.reading.structure import Structure


@pytest.mark.parametrize("first", range(0, 40, 10))
def test_random_gdps_agree_with_big_m_and_hull(first):
    for seed in range(first, first + 10):
        random_gdps.check(seed)


def check_like_big_m(m, expected):
    twin = pyo.TransformationFactory("gdp.bigm").create_using(m)
    assert random_gdps.optimum_by_highs(twin) == pytest.approx(expected)
    check(m, expected)


def check(m, expected):
    """Solve, and then again under ``debug_solution``."""
    assert solve(m).incumbent_objective == pytest.approx(expected)
    assert solve(m, debug_solution=point_of(m), warmstart=False).incumbent_objective == pytest.approx(expected)


def unit():
    """A unit with two modes, which costs 1 when it is off."""
    m = pyo.ConcreteModel()
    m.x = pyo.Var(bounds=(0, 10))
    m.on, m.off = Disjunct(), Disjunct()
    m.on.slow, m.on.fast = Disjunct(), Disjunct()
    m.on.slow.row = pyo.Constraint(expr=m.x >= 5)
    m.on.fast.row = pyo.Constraint(expr=m.x >= 6)
    m.on.mode = Disjunction(expr=[m.on.slow, m.on.fast])
    m.off.row = pyo.Constraint(expr=m.x >= 1)
    m.unit = Disjunction(expr=[m.on, m.off])
    m.obj = pyo.Objective(expr=m.x)
    return m


def binary(disjunct):
    return disjunct.binary_indicator_var


def reward(m):
    m.obj.expr -= 2 * binary(m.on.slow) + 3 * binary(m.on.fast)


def reward_in_a_deactivated_unit(m):
    reward(m)
    m.on.deactivate()


def required_by_the_sibling(m):
    m.off.needs = pyo.Constraint(expr=binary(m.on.fast) >= 1)


def required_by_a_fixed_boolean(m):
    m.wanted = pyo.BooleanVar()
    m.wanted.associate_binary_var(binary(m.on.fast))
    m.wanted.fix(True)
    m.logic = pyo.LogicalConstraint(expr=m.wanted)


def implies_the_parent(m):
    m.on.fast.indicator_var.fix(True)
    m.logic = pyo.LogicalConstraint(expr=m.on.fast.indicator_var.implies(m.on.indicator_var))


@pytest.mark.parametrize(
    ("change", "expected", "slow"),
    [
        (lambda m: m.on.fast.indicator_var.fix(True), 1, False),
        (lambda m: binary(m.on.fast).setlb(1), 1, False),
        (required_by_the_sibling, 1, False),
        (required_by_a_fixed_boolean, 1, False),
        (reward, -4, True),
        (reward_in_a_deactivated_unit, -4, True),
        (implies_the_parent, 6, False),
    ],
)
def test_inner_indicators_are_free_where_the_parent_is_off(change, expected, slow):
    change(m := unit())
    check_like_big_m(m, expected)
    assert (m.on.slow.indicator_var.value, m.on.fast.indicator_var.value) == (slow, True)


def test_a_selected_inner_disjunct_holds_where_its_indicator_is_free():
    reward(m := unit())
    m.needed = pyo.Constraint(expr=binary(m.on) >= 1)
    check_like_big_m(m, 3)


def test_a_nonlinear_term_frees_an_inner_indicator():
    m = unit()
    m.obj.expr += 9 * (binary(m.on.fast) - 1) ** 2
    check_optimum(m, 1)


def test_a_count_that_is_read_inside_the_parent_first_frees_its_indicators():
    m = unit()
    m.both = pyo.Expression(expr=pyo.count_if(m.on.slow.indicator_var & m.on.fast.indicator_var))
    m.on.limit = pyo.Constraint(expr=m.both <= 1)
    m.obj.expr -= 3 * m.both
    check_optimum(m, -2)


@pytest.mark.parametrize("start", [False, True])
def test_an_idle_indicator_reads_false_where_nothing_asks_otherwise(start):
    m = unit()
    m.same = pyo.LogicalConstraint(expr=m.on.slow.indicator_var.equivalent_to(m.on.fast.indicator_var))
    m.x.value, m.on.indicator_var, m.off.indicator_var = 1, False, True
    m.on.slow.indicator_var = m.on.fast.indicator_var = start
    assert solve(m, debug_solution=point_of(m)).incumbent_objective == pytest.approx(1)
    assert m.on.slow.indicator_var.value is m.on.fast.indicator_var.value is False


def test_a_debug_solution_may_have_an_idle_indicator_true():
    m = unit()
    m.x.value, m.on.indicator_var, m.off.indicator_var = 1, False, True
    m.on.slow.indicator_var = m.on.fast.indicator_var = True
    check_optimum(m, 1, point_of(m))


def test_costs_and_rows_inside_the_parent_take_no_auxiliary_binary():
    m = unit()
    m.obj.expr += 2 * binary(m.on.slow)
    m.limit = pyo.Constraint(expr=m.x + binary(m.on.fast) <= 8)
    m.on.needs = pyo.Constraint(expr=binary(m.on.fast) >= 1)
    assert read(m).problem.size == 5
    assert read(m, with_ties=False).problem.size == 7


def test_the_evaluation_skips_an_idle_disjunct():
    m = unit()
    m.x.value, m.on.indicator_var, m.off.indicator_var = 1, False, True
    m.on.slow.indicator_var = m.on.fast.indicator_var = True
    m.rows = pyo.Reference([m.on.slow.row])
    assert not list(Evaluation({}).violations(Structure(m), 1e-6))
    m.on.indicator_var, m.off.indicator_var = True, False
    assert {c.name for c in Evaluation({}).violations(Structure(m), 1e-6)} == {"on.mode", "on.slow.row", "on.fast.row"}


def test_a_relaxed_indicator_is_refused():
    m = unit()
    binary(m.off).domain = pyo.UnitInterval
    with pytest.raises(ModelError, match="'off' is not binary"):
        solve(m)


def thresholds():
    """x >= 4 or y >= 3, each on a block of its disjunct."""
    m = pyo.ConcreteModel()
    m.x, m.y = pyo.Var(bounds=(0, 10)), pyo.Var(bounds=(0, 10))
    m.d = Disjunct([0, 1])
    for disjunct, relation in zip(m.d.values(), (m.x >= 4, m.y >= 3)):
        disjunct.part = pyo.Block()
        disjunct.part.row = pyo.Constraint(expr=relation)
    m.choice = Disjunction(expr=list(m.d.values()))
    m.obj = pyo.Objective(expr=m.x + m.y)
    return m


@pytest.mark.parametrize(
    "target", [lambda m: m.d[:].part.row, lambda m: m.d[:].part, lambda m: m.d, lambda m: m.choice, lambda m: m.obj]
)
def test_a_reference_is_an_alias(target):
    m = thresholds()
    rows = len(read(m).problem.rows)
    m.alias = pyo.Reference(target(m))
    assert len(read(m).problem.rows) == rows
    check_like_big_m(m, 3)


def test_a_reference_to_a_disjuncts_logic_and_sets():
    m = thresholds()
    m.d[0].never = pyo.LogicalConstraint(expr=~m.d[1].indicator_var)
    m.d[0].part.one = pyo.SOSConstraint([0], rule=lambda *_: [m.x, m.y], sos=1)
    m.logic = pyo.Reference(m.d[0].never)
    m.sets = pyo.Reference(m.d[0].part)
    m.some = pyo.Constraint(expr=m.x >= 0.5)
    check(m, 3.5)


def test_a_disjunct_takes_over_the_constraint_that_it_refers_to():
    m = thresholds()
    m.costly = pyo.Constraint(expr=m.x >= 2)
    m.d[0].alias = pyo.Reference(m.costly)
    check_like_big_m(m, 3)
    m.d[1].alias = pyo.Reference(m.costly)
    with pytest.raises(ModelError, match=r"'costly' in both of the disjuncts 'd\[0\]' and 'd\[1\]'"):
        solve(m)


def test_a_reference_shows_the_rows_of_a_deactivated_disjunct(caplog):
    m = thresholds()
    m.rows = pyo.Reference(m.d[:].part.row)
    m.d[0].deactivate()
    check_like_big_m(m, 7)
    assert "'d[0].part.row' lies in a deactivated disjunct" in caplog.text
    m.d[0].part.row.deactivate()
    check_like_big_m(m, 3)


def test_references_to_what_lies_outside_the_solved_block():
    m = thresholds()
    m.first = pyo.LogicalConstraint(expr=m.d[0].indicator_var)
    m.view = pyo.Block()
    m.view.obj, m.view.choice = pyo.Reference(m.obj), pyo.Reference(m.choice)
    assert solve(m.view).incumbent_objective == pytest.approx(3)
    m.view.logic = pyo.Reference(m.first)
    assert solve(m.view).incumbent_objective == pytest.approx(4)


def test_a_block_that_refers_to_its_own_model():
    m = thresholds()
    m.view = pyo.Block()
    m.view.whole = pyo.Reference([m])
    assert solve(m).incumbent_objective == solve(m.view).incumbent_objective == pytest.approx(3)


def test_a_lone_disjunct_that_holds_the_disjunction_of_others():
    m = thresholds()
    m.del_component(m.choice)
    m.lone = Disjunct()
    m.lone.choice = Disjunction(expr=list(m.d.values()))
    m.obj.expr -= 5 * binary(m.lone) + binary(m.d[0])
    check_optimum(m, -2)
