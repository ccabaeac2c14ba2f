"""After a transformation, a change of the model gives the new optimum, or an error that names what has changed."""

import pickle

import changed_models
import pyomo.environ as pyo
import pytest
from helpers import solve_with_scip
from pyomo.contrib.appsi.solvers import Highs
from pyomo.gdp import Disjunction
from random_gdps import optimum_by_highs
from small_gdps import ALGEBRAIC, ALL, apply, disc, optimum, plane, sizes, two_discs

from pyomo_minlpext import ModelError, analyze


def relaxed(m):
    return optimum_by_highs(pyo.TransformationFactory("core.relax_integer_vars").create_using(m))


@pytest.mark.parametrize("seed", range(25))
def test_a_random_change_is_followed_or_named(seed):
    assert changed_models.check(seed) in ("follows", "names")


@pytest.mark.parametrize("name", ALGEBRAIC)
def test_a_persistent_solver_sweeps_a_demand_and_a_price(name):
    m = sizes()
    m.price = pyo.Param(initialize=1, mutable=True)
    m.objective.expr = m.price * m.x + m.y
    apply(name, m)
    solver = pyo.SolverFactory("highs")
    for m.demand, m.price, expected in [(6, 1, 11), (1, 1, 1), (4, 2, 8), (9, 3, 32)]:
        solver.solve(m)
        assert pyo.value(m.objective) == pytest.approx(expected)


def test_a_disjuncts_sides_coefficients_and_centres_follow():
    def build():
        m = plane()
        m.p = pyo.Param(range(3), initialize={0: 3, 1: 1, 2: 2}, mutable=True)
        m.choice = Disjunction(expr=[[disc(m, m.p[0], 3)], [m.p[1] * m.x - m.y >= m.p[2] + 3]])
        return m

    report = apply("reformulate", m := build())
    assert report.choices[0].formulation == "computed M"
    m = pickle.loads(pickle.dumps(m.clone()))
    for values in [(3, 1, 2), (9, 4, 1), (-4, 0, 2), (2, -5, -60)]:
        for model in (m, twin := build()):
            model.p.store_values(dict(enumerate(values)))
        assert solve_with_scip(m) == pytest.approx(optimum(twin), abs=1e-4)


def test_a_unit_with_mutable_costs_keeps_the_bound_of_the_hull():
    m = plane()
    m.cost = pyo.Param(range(2), initialize={0: 2, 1: 3}, mutable=True)
    m.top = pyo.Param(range(2), initialize={0: 3, 1: 8}, mutable=True)
    m.size = Disjunction(expr=[[m.x == 0, m.y == 0], *([m.x <= m.top[k], m.y >= m.cost[k]] for k in range(2))])
    m.met = pyo.Constraint(expr=m.x >= m.top[0] - 1)
    hull = pyo.TransformationFactory("gdp.hull").create_using(m)
    apply("reformulate", m, solver="highs")
    for model in (m, hull):
        model.top[1] = 5
    assert relaxed(m) == pytest.approx(relaxed(hull)) == pytest.approx(3.2)


def test_a_bound_with_a_param_follows():
    m = plane()
    m.top = pyo.Param(initialize=5, mutable=True)
    m.x.setub(m.top)
    m.choice = Disjunction(expr=[[m.x <= 2], [m.y >= 1]])
    m.objective.expr = m.y - m.x
    apply("reformulate", m)
    m.top = 50
    assert optimum_by_highs(m) == pytest.approx(-49)


@pytest.mark.parametrize("count", [pyo.atmost, pyo.exactly, pyo.atleast])
@pytest.mark.parametrize("name", ALGEBRAIC)
def test_the_limit_of_a_count_follows(name, count):
    m = pyo.ConcreteModel()
    m.x = pyo.Var(range(3), bounds=(0, 5))
    m.unit = Disjunction(range(3), rule=lambda m, i: [[m.x[i] == 0], [m.x[i] >= 1, m.x[i] <= i + 2]])
    m.allowed = pyo.Param(initialize=1, mutable=True, within=pyo.Integers)
    m.limit = pyo.LogicalConstraint(expr=count(m.allowed, [m.unit[i].disjuncts[1].indicator_var for i in range(3)]))
    m.objective = pyo.Objective(expr=-sum(m.x.values()))
    apply(name, m, **{"rounds": 0} if name == "strengthen_cuts" else {})
    m.allowed = 3
    assert optimum_by_highs(m) == pytest.approx(-9)
    m.allowed = 0
    assert optimum_by_highs(m) == pytest.approx(-9 if count is pyo.atleast else 0)


@pytest.mark.parametrize("name", ALGEBRAIC)
def test_a_boolean_and_an_indicator_may_be_fixed_and_unfixed(name):
    m = plane()
    m.choice = Disjunction(expr=[[m.x >= 3], [m.y >= 4], [m.x + m.y >= 6]])
    first, _, third = (disjunct.indicator_var for disjunct in m.choice.disjuncts)
    m.rationed = pyo.BooleanVar()
    m.rule = pyo.LogicalConstraint(expr=m.rationed.implies(~first))
    m.rationed.fix(True)
    third.fix(True)
    apply(name, m, **{"rounds": 0} if name == "strengthen_cuts" else {})
    found = [optimum_by_highs(m)]
    for change in (third.unfix, m.rationed.unfix, lambda: m.rationed.fix(True)):
        change()
        found.append(optimum_by_highs(m))
    assert found == pytest.approx([6, 4, 3, 4])


def test_a_fixed_member_of_a_set_in_a_disjunct_is_named():
    m = plane()
    m.choice = Disjunction(expr=[[m.x >= 1], [m.y >= 9]])
    m.z = pyo.Var(range(2), bounds=(0, 5))
    m.choice.disjuncts[0].one = pyo.SOSConstraint(var=m.z, sos=1)
    m.z[0].fix(0)
    apply("reformulate", m)
    m.z[0].unfix()
    with pytest.raises(ModelError, match=r"'z\[0\]' has been unfixed"):
        optimum_by_highs(m)


def with_radius(kind):
    m = plane()
    m.square = {"param": pyo.Param(initialize=2, mutable=True), "var": pyo.Var(), "named": pyo.Expression(expr=2)}[kind]
    if kind == "var":
        m.square.fix(2)
    m.choice = Disjunction(expr=[[disc(m, 3, 3, m.square)], [disc(m, 7, 3, m.square)]])
    return m


@pytest.mark.parametrize("kind", ["param", "var", "named"])
@pytest.mark.parametrize("name", ALL)
def test_a_datum_that_was_used_is_named(name, kind):
    apply(name, m := with_radius(kind), **{"freeze_data": True} if name == "reformulate" else {})
    before = optimum(m)
    m.square.set_value(8)
    for use in (optimum, analyze, lambda m: optimum(pickle.loads(pickle.dumps(m)))):
        with pytest.raises(ModelError, match=f"'square' has changed.* since minlpext.{name} was applied"):
            use(m)
    if kind != "named":
        m.square.set_value(2)
        assert optimum(m) == pytest.approx(before, abs=1e-4)


def test_a_solver_that_updates_only_params_finds_the_change():
    apply("reformulate", m := sizes(), freeze_data=True)
    solver = Highs()
    for option in solver.update_config:
        solver.update_config[option] = option in ("update_params", "treat_fixed_vars_as_params")
    assert solver.solve(m).best_feasible_objective == pytest.approx(11)
    m.demand = 7  # only tightens its row
    assert solver.solve(m).best_feasible_objective == pytest.approx(12)
    m.demand = 1
    with pytest.raises(ModelError, match="'demand' has changed from 6 to 1"):
        solver.solve(m)


def test_data_are_frozen_where_only_they_give_an_m():
    m = sizes()
    m.x.setub(None)
    m.most = pyo.Param(initialize=10, mutable=True)
    m.limit = pyo.Constraint(expr=m.x <= m.most)
    assert "data were frozen" in str(apply("reformulate", m, solver="scip"))
    assert optimum_by_highs(m) == pytest.approx(11)
    m.most = 20
    with pytest.raises(ModelError, match="'most'"):
        optimum_by_highs(m)


def test_an_m_that_is_lost_names_the_variable():
    m = plane()
    m.level = pyo.Var()
    m.level.fix(3)
    m.choice = Disjunction(expr=[[m.x >= m.level], [m.y >= 4]])
    apply("reformulate", m)
    m.level.fix(30)
    assert optimum_by_highs(m) == pytest.approx(4)
    m.level.unfix()
    with pytest.raises(ModelError, match="no usable M for the present level"):
        optimum_by_highs(m)


@pytest.mark.parametrize("name", ["reformulate", "strengthen_cuts", "tighten_bounds"])
def test_a_wider_bound_is_named_and_a_narrower_one_is_not(name):
    m = plane()
    m.choice = Disjunction(expr=[[m.x <= 2, m.y <= 3], [m.x + m.y >= 18]])
    m.link = pyo.Constraint(expr=m.y <= m.x - 1)
    m.objective.sense = pyo.maximize
    apply(name, m)
    m.x.setub(9.5)
    assert optimum(m) == pytest.approx(18)
    m.x.setub(20)
    with pytest.raises(ModelError, match="range of 'x'"):
        optimum(m)


def test_an_integer_that_is_made_continuous_is_named_unless_pyomo_relaxes_all():
    m = plane()
    m.x.domain = pyo.Integers
    m.choice = Disjunction(expr=[[m.x >= 2.5], [m.x >= 4.5]])
    apply("reformulate", m)
    assert relaxed(m) == pytest.approx(3)
    m.x.domain = pyo.Reals
    with pytest.raises(ModelError, match="'x' has been made continuous"):
        optimum_by_highs(m)


def with_rows():
    m = plane()
    m.size = Disjunction(expr=[[m.x <= 4], [m.y >= 5]])
    m.market = pyo.Block()
    m.market.met = pyo.Constraint([1], rule=lambda b, _: m.x >= 6)
    return m


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda m: m.market.met[1].deactivate(), r"'market.met\[1\]' has been deactivated"),
        (lambda m: m.market.deactivate(), "'market' has been deactivated"),
        (lambda m: m.market.del_component("met"), "'met', or a member of it, has been deleted"),
        (lambda m: m.market.met[1].set_value(m.x >= 1), r"expression of 'market.met\[1\]'"),
        (lambda m: m.size.deactivate(), "'size' has been deactivated"),
        (lambda m: m.size.disjuncts[1].constraint.deactivate(), r"size_disjuncts\[1\].constraint\[1\]' has been deact"),
        (lambda m: m.size.disjuncts[1].constraint.add(m.y >= 6), r"constraint\[2\]' has been added"),
    ],
)
def test_reformulate_names_a_row_that_it_rests_on(change, message):
    apply("reformulate", m := with_rows())
    change(m)
    with pytest.raises(ModelError, match=message):
        optimum_by_highs(m)


def test_a_row_that_gave_nothing_may_be_deactivated():
    m = plane()
    m.choice = Disjunction(expr=[[m.x >= 3], [m.y >= 4]])
    m.sum = pyo.Constraint(expr=m.x + 2 * m.y <= 40)
    apply("reformulate", m, solver="scip")
    m.sum.deactivate()
    assert optimum_by_highs(m) == pytest.approx(3)


@pytest.mark.parametrize("name", ["strengthen_cuts", "tighten_bounds"])
def test_cuts_and_bounds_outlast_their_rows(name):
    apply(name, m := with_rows())
    m.market.deactivate()
    assert optimum(m) >= 5 - 1e-6


@pytest.mark.parametrize("name", ["strengthen_cuts", "tighten_bounds", "surrogate"])
def test_a_cutoff_rests_on_the_objective(name):
    apply(name, m := two_discs(), objective_cutoff=5)
    m.objective.sense = pyo.maximize
    with pytest.raises(ModelError, match="sense of 'objective'"):
        optimum(m)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda m: m.x[0].fix(0), r"'x\[0\]' has been fixed"),
        (lambda m: m.add_component("more", pyo.Constraint(expr=m.x[0] <= 0)), "'more' has been added"),
        (lambda m: m.objective.set_value(m.x[0]), "expression of 'objective'"),
    ],
)
def test_broken_symmetry_rests_on_the_whole_model(change, message):
    m = pyo.ConcreteModel()
    m.x = pyo.Var(range(3), domain=pyo.Binary)
    m.one = pyo.Constraint(expr=sum(m.x.values()) == 1)
    m.objective = pyo.Objective(expr=sum(m.x.values()))
    apply("reformulate", m, symmetry=True)
    apply("tighten_bounds", m)
    assert optimum_by_highs(m) == pytest.approx(1)
    change(m)
    with pytest.raises(ModelError, match=message):
        optimum_by_highs(m)


def test_a_row_of_a_list_that_is_cleared_is_named():
    apply("reformulate", m := with_rows())
    rows = m.size.disjuncts[1].constraint
    rows.clear()
    with pytest.raises(ModelError, match=r"constraint', or a member of it, has been deleted"):
        optimum_by_highs(m)


def test_a_disjunction_that_is_made_inclusive_is_named():
    apply("reformulate", m := with_rows())
    m.size.xor = False
    with pytest.raises(ModelError, match="xor of 'size'"):
        optimum_by_highs(m)


def test_a_named_expression_that_equals_another_body_follows():
    m = plane()
    m.level = pyo.Param(initialize=6, mutable=True)
    m.output = pyo.Expression(expr=m.x + m.y)
    m.choice = Disjunction(expr=[[m.output >= m.level], [m.x + m.y >= m.level + 1]])
    apply("reformulate", m)
    m.output.expr = 0.5 * m.x
    assert optimum_by_highs(m) == pytest.approx(7)


@pytest.mark.parametrize("name", ["reformulate", "strengthen_cuts", "tighten_bounds"])
def test_a_binary_that_is_made_a_general_integer_is_named(name):
    m = plane()
    m.count = pyo.Var(domain=pyo.Binary)
    m.choice = Disjunction(expr=[[m.x + 4 * m.count <= 5], [m.y >= 1]])
    m.link = pyo.Constraint(expr=m.y <= 1 + 2 * m.count)
    apply(name, m)
    m.count.domain = pyo.NonNegativeIntegers
    with pytest.raises(ModelError, match="range of 'count'"):
        optimum(m)


def test_a_row_that_a_fixed_binary_leaves_linear_stays_linear():
    m = plane()
    m.large = pyo.Var(domain=pyo.Binary)
    m.large.fix(1)
    m.choice = Disjunction(expr=[[m.x / m.large >= 2], [m.y >= 3]])
    apply("reformulate", m)
    assert optimum_by_highs(m) == pytest.approx(2)


def test_supporting_hyperplanes_rest_on_the_bounds_within_a_shared_expression():
    m = plane()
    m.shift = pyo.Expression(expr=m.x + 1)
    m.disc = pyo.Constraint(expr=m.shift**2 + m.y**2 <= 90)
    m.cubic = pyo.Constraint(expr=m.shift**3 <= m.y)
    assert m.cubic in apply("gauge", m).supported
    m.x.setlb(-5)
    with pytest.raises(ModelError, match="range of 'x'"):
        optimum(m)


def test_broken_symmetry_rests_on_there_being_no_objective():
    m = pyo.ConcreteModel()
    m.x = pyo.Var(range(3), domain=pyo.Binary)
    m.one = pyo.Constraint(expr=sum(m.x.values()) == 1)
    apply("reformulate", m, symmetry=True)
    m.cost = pyo.Objective(expr=-m.x[1])
    with pytest.raises(ModelError, match="'cost' has been added"):
        optimum_by_highs(m)


def test_broken_symmetry_rests_on_the_domains():
    m = pyo.ConcreteModel()
    m.x = pyo.Var(range(2), bounds=(0, 3))
    m.far = pyo.Constraint(expr=m.x[0] ** 2 + m.x[1] ** 2 >= 2.25)
    m.objective = pyo.Objective(expr=m.x[0] + m.x[1])
    apply("reformulate", m, symmetry=True)
    m.x[0].domain = pyo.Integers
    with pytest.raises(ModelError, match=r"'x\[0\]' has been made an integer"):
        optimum(m)


@pytest.mark.parametrize("name", ALGEBRAIC)
def test_a_block_whose_objective_lies_deeper_may_be_solved_alone(name):
    m = pyo.ConcreteModel()
    m.plant = plant = plane()
    plant.size = Disjunction(expr=[[plant.x <= 4], [plant.y >= 5]])
    del plant.objective
    plant.costing = pyo.Block()
    plant.costing.total = pyo.Objective(expr=plant.x + plant.y)
    m.met = pyo.Constraint(expr=plant.x >= 6)
    apply(name, m)
    assert optimum(m) == pytest.approx(11)
    assert optimum(plant) == pytest.approx(0)


def test_a_block_that_is_solved_alone_checks_the_data_of_its_tightened_bounds():
    m = pyo.ConcreteModel()
    m.plant = sizes()
    apply("tighten_bounds", m)
    assert optimum(m.plant) == pytest.approx(11)
    m.plant.demand = 1
    with pytest.raises(ModelError, match=r"'plant\.demand' has changed"):
        optimum(m.plant)


@pytest.mark.parametrize("name", ["tighten_bounds", "gauge"])
def test_what_big_m_has_copied_is_still_checked_after_a_revert(name):
    report = apply(name, m := with_radius("param"))
    apply("gdp.bigm", m)
    report.revert()
    assert m.x.bounds == (0, 10) and optimum(m) == pytest.approx(4, abs=1e-4)
    m.square = 8
    with pytest.raises(ModelError, match=r"'square' has changed.* build the model again"):
        optimum(m)


def test_prices_and_demands_may_get_their_first_values_afterwards():
    m = plane()
    m.price = pyo.Param(mutable=True)
    m.demand = pyo.Param(mutable=True)
    m.size = Disjunction(expr=[[m.x <= 4], [m.y >= 5]])
    m.met = pyo.Constraint(expr=m.x >= m.demand)
    m.objective.expr = m.price * m.x + m.y
    apply("reformulate", m)
    m.price = 2
    m.demand = 6
    assert optimum_by_highs(m) == pytest.approx(17)


def test_the_report_names_the_data_that_cost_strength():
    assert "follows changes of demand, capacity. With freeze_data=True" in str(apply("reformulate", sizes()))
    assert "follows" not in str(apply("reformulate", sizes(), freeze_data=True))


def test_an_m_that_becomes_huge_names_the_variables():
    m = plane()
    m.x.fix(0)
    m.choice = Disjunction(expr=[[pyo.exp(6 * m.x) + m.y <= 3], [m.y >= 4]])
    apply("reformulate", m)
    m.x.unfix()
    with pytest.raises(ModelError, match="no usable M for the present x, y"):
        optimum(m)
