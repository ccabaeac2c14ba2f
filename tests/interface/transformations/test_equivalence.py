"""A transformed model has the optimum of the user's, also where big-M as it is usually written has another."""

import math

import pyomo.environ as pyo
import pytest
from helpers import solve_with_scip
from pyomo.gdp import Disjunct, Disjunction
from random_gdps import optimum_by_highs
from small_gdps import ALGEBRAIC, ALL, apply, disc, optimum, optional_unit, plane

from pyomo_minlpext import ModelError, compare_formulations
from pyomo_minlpext.interface.reports import formulations


def choose(m, alternatives, kind):
    """State the alternatives as an exclusive, an inclusive or a nested disjunction."""
    block = m
    if kind == "nested":
        m.on, m.off = Disjunct(), Disjunct()
        m.off.row = pyo.Constraint(expr=m.y <= -1)
        m.outer = Disjunction(expr=[m.on, m.off])
        block = m.on
    block.choice = Disjunction(expr=alternatives, xor=kind != "inclusive")


@pytest.mark.parametrize("kind", ["exclusive", "inclusive", "nested"])
@pytest.mark.parametrize("name", ALGEBRAIC)
def test_a_huge_exponential_keeps_its_side(name, kind):
    m = plane(45)
    choose(m, [[pyo.exp(m.x) + m.y <= 7.3], [m.x >= 20]], kind)
    m.objective.expr = (m.x - 3) ** 2 - m.y
    apply(name, m)
    assert solve_with_scip(m) == pytest.approx(-0.74717, abs=1e-3)


@pytest.mark.parametrize("upper", [1e12, 1e18])
@pytest.mark.parametrize("kind", ["exclusive", "inclusive", "nested"])
@pytest.mark.parametrize("name", ALGEBRAIC)
def test_a_huge_bound_keeps_a_side(name, kind, upper):
    m = plane(upper)
    choose(m, [[m.x <= 7.30001], [m.y >= 9]], kind)
    m.objective.expr = (m.x - 8) ** 2 + m.y
    apply(name, m)
    assert optimum(m) == pytest.approx(0.69999**2, abs=3e-6)


def test_an_m_that_no_linear_solver_can_take_is_refused():
    m = plane(1e18)
    choose(m, [[m.x <= 7.3], [m.y >= 9]], "inclusive")
    with pytest.raises(ModelError, match="'x' has no finite bounds, or huge ones"):
        apply("reformulate", m, solver="highs")


@pytest.mark.parametrize("name", ALGEBRAIC)
def test_an_impossible_disjunct_stays_impossible(name):
    m = plane()
    m.choice = Disjunction(expr=[[m.x >= 12], [m.x >= 4, m.y >= 1], [m.y >= 6]])
    apply(name, m)
    impossible = m.choice.disjuncts[0].indicator_var
    impossible.unfix()
    assert optimum_by_highs(m) == pytest.approx(5)
    impossible.fix(True)
    assert optimum_by_highs(m) is None


@pytest.mark.parametrize("place", ["on", "on.unit"])
@pytest.mark.parametrize("name", ALL)
def test_what_holds_in_a_disjunct_stays_there(name, place):
    m = optional_unit()
    apply(name, m.find_component(place))
    assert m.x.bounds == m.y.bounds == (0, 10) and optimum(m) == pytest.approx(0, abs=1e-6)
    apply("gdp.bigm", m, bigM=1000)
    assert solve_with_scip(m) == pytest.approx(0, abs=1e-6)
    m.on.indicator_var.fix(True)
    assert name == "surrogate" or solve_with_scip(m) == pytest.approx(6, abs=1e-3)


UNDEFINED_WHEN_IDLE = {
    "root": lambda a, b: pyo.sqrt(a - 1),
    "exponent": lambda a, b: a ** (b + 0.5),
    "mixing": lambda a, b: a * pyo.log(a / (a + b)),
    "entropy": lambda a, b: a * pyo.log(a),
    "quotient": lambda a, b: b / a,
    "log mean": lambda a, b: (a - b) / pyo.log((a + 1) / (b + 1)),
}


def idle_or(term):
    """Staying idle costs nothing, and is best."""
    m = pyo.ConcreteModel()
    m.a, m.b = (pyo.Var(bounds=(0, 4)) for _ in range(2))
    m.cost = pyo.Var(bounds=(0, 50))
    on = [m.a >= 2, m.b <= 1, m.cost >= 3 + UNDEFINED_WHEN_IDLE[term](m.a, m.b)]
    m.unit = Disjunction(expr=[[m.a == 0, m.b == 0, m.cost == 0], on])
    m.objective = pyo.Objective(expr=m.cost + m.a)
    return m


@pytest.mark.parametrize("term", UNDEFINED_WHEN_IDLE)
@pytest.mark.parametrize("name", ALGEBRAIC)
def test_a_row_that_is_undefined_when_idle_is_not_evaluated_there(name, term):
    apply(name, m := idle_or(term))
    assert solve_with_scip(m) == pytest.approx(0, abs=1e-6)
    m.a.value = m.b.value = 0
    assert all(math.isfinite(pyo.value(row.body)) for row in m.component_data_objects(pyo.Constraint, active=True))
    for model in (m, twin := idle_or(term)):
        model.unit.disjuncts[1].indicator_var.fix(True)
    assert solve_with_scip(m) == pytest.approx(optimum(twin), abs=1e-3)


@pytest.mark.parametrize("term", ["root", "mixing"])
def test_surrogate_leaves_such_a_row_alone(term):
    assert not apply("surrogate", m := idle_or(term)).replaced
    assert optimum(m) == pytest.approx(0, abs=1e-6)


@pytest.mark.parametrize("name", ALGEBRAIC)
def test_a_lone_disjunct_holds_where_it_is_selected(name):
    m = plane()
    m.inside = Disjunct()
    m.inside.row = pyo.Constraint(expr=disc(m, 5, 5))
    m.objective.expr += 9 * (1 - m.inside.binary_indicator_var)
    apply(name, m)
    assert solve_with_scip(m) == pytest.approx(8, abs=1e-3)


@pytest.mark.parametrize("name", ALGEBRAIC)
def test_a_nested_row_that_always_holds_cuts_nothing_off(name):
    m = plane()
    m.on, m.off = Disjunct(), Disjunct()
    m.on.row = pyo.Constraint(expr=m.y >= 5)
    m.on.mode = Disjunction(expr=[[m.x <= 14], [m.x <= 15]])
    m.choice = Disjunction(expr=[m.on, m.off])
    m.objective.expr = m.y - m.x
    apply(name, m)
    assert optimum_by_highs(m) == pytest.approx(-10)


@pytest.mark.parametrize("name", ALL)
def test_an_idle_units_indicators_stay_free_for_another_objective(name):
    apply(name, m := optional_unit())
    m.objective.expr -= 3 * m.on.unit.mode.disjuncts[2].binary_indicator_var
    assert optimum(m) == pytest.approx(-3, abs=1e-5)


def test_the_row_that_states_a_selection_stays():
    m = pyo.ConcreteModel()
    m.on = pyo.Var(range(2), domain=pyo.Binary)
    m.spare = pyo.Var(bounds=(0, 0))
    m.one = pyo.Constraint(expr=m.on[0] + m.on[1] <= 1 + m.spare)
    m.objective = pyo.Objective(expr=-m.on[0] - m.on[1])
    apply("reformulate", m)
    assert optimum_by_highs(m) == pytest.approx(-1)


@pytest.mark.parametrize("shape", ["ellipses", "segments"])
def test_a_wide_disjunction_is_of_linear_size(shape):
    def build():
        m = plane(100)
        rows = {
            "ellipses": lambda k: [(m.x - 5 - k % 89) ** 2 + (1 + k / 200) * (m.y - 2 - k % 7) ** 2 <= 1],
            "segments": lambda k: [m.x >= 90 - k / 3, m.y >= 1 + (k - 60) ** 2 / 9000 + 1e-4 * k * m.x],
        }
        m.choice = Disjunction(expr=[rows[shape](k) for k in range(160)])
        return m

    apply("reformulate", m := build(), solver="scip")
    rows = m.component_data_objects(pyo.Constraint, active=True)
    assert sum(len(list(pyo.expr.identify_variables(row.expr))) for row in rows) < 25 * 160
    assert solve_with_scip(m) == pytest.approx(optimum(build()), abs=1e-3)


def test_no_row_of_a_comparison_is_of_an_inclusive_or_made_exclusive():
    m = plane()
    m.choice = Disjunction(expr=[[disc(m, 4, 4, 4)], [disc(m, 6, 4, 4)], [m.x >= 9]], xor=False)
    m.objective.expr -= 3 * sum(disjunct.binary_indicator_var for disjunct in m.choice.disjuncts)
    rows = compare_formulations(m, formulations=["P-split", "hull", "multiple big-M"], tee=False).rows
    assert rows[0].objective == pytest.approx(4 - 2 * math.sqrt(2), abs=1e-3)
    assert all("xor=False" in row.note and row.objective is None for row in rows[1:])


@pytest.mark.parametrize("solve", [True, False])
def test_a_formulation_that_cuts_off_the_optimum_is_rejected(solve):
    table = compare_formulations(idle_or("root"), formulations=["big-M + MT"], solve=solve, tee=False)
    assert "not equivalent" in table.rows[0].note and table.rows[0].bound is None
    assert table.rows[1].bound == pytest.approx(0, abs=1e-5)


def test_a_formulation_whose_solution_breaks_the_model_is_rejected(monkeypatch):
    def without_a_row(model, seconds):
        model.choice.disjuncts[0].constraint.deactivate()
        apply("gdp.bigm", model)

    monkeypatch.setitem(formulations._BY_PYOMO, "hull", without_a_row)
    m = plane()
    m.choice = Disjunction(expr=[[m.x >= 3], [m.y >= 4]])
    table = compare_formulations(m, formulations="hull", tee=False)
    assert [row.objective for row in table.rows] == [pytest.approx(3), None]
    assert "violates 'choice_disjuncts[0].constraint[1]'" in str(table) and table.recommended == "big-M"
