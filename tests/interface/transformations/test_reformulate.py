"""``minlpext.reformulate`` keeps the feasible set, whatever it chooses."""

import io
import itertools
import math
import pickle
import random

import pyomo.environ as pyo
import pytest
from helpers import solve, solve_with_scip, structure
from pyomo.gdp import Disjunct, Disjunction

from examples import constrained_layout, points_in_balls, process_synthesis, three_discs
from pyomo_minlpext import ModelError, OptionError

SOLVERS = [None, "gurobi", "scip", "mindtpy"]


def reformulate(model, **options):
    return pyo.TransformationFactory("minlpext.reformulate").apply_to(model, **options)


def formulations(report):
    return {choice.formulation for choice in report.choices}


def optimum(model):
    return solve(model.clone(), rel_gap=1e-6).incumbent_objective


def relaxed_optimum(model):
    return optimum(pyo.TransformationFactory("core.relax_integer_vars").create_using(model))


@pytest.mark.parametrize("solver", SOLVERS)
@pytest.mark.parametrize(
    "build", [three_discs.build, three_discs.build_big_m, process_synthesis.build, constrained_layout.build]
)
def test_scip_finds_the_same_optimum(build, solver):
    m = build()
    reformulate(m, solver=solver)
    assert solve_with_scip(m) == pytest.approx(optimum(build()), rel=2e-4)


def plane(rule, count, unit=1.0, bound=20):
    m = pyo.ConcreteModel()
    m.x, m.y = (pyo.Var(bounds=(-bound * unit, bound * unit)) for _ in range(2))
    m.choice = Disjunction(expr=[rule(m.x / unit, m.y / unit, k) for k in range(count)])
    m.objective = pyo.Objective(expr=(m.x + 2 * m.y) / unit)
    return m


CENTRES = [(1, 2), (2, 5), (4, 1)]
SHAPES = {
    "balls": lambda x, y, k: [(x - CENTRES[k][0]) ** 2 + (CENTRES[k][1] - y) ** 2 <= 1],
    "expanded": lambda x, y, k: [(k + 1) * (x**2 + x * y + y**2 - 3 * k * x + 3 * k**2) <= k + 1],
    "radii": lambda x, y, k: [(x - CENTRES[k][0]) ** 2 + (y - CENTRES[k][1]) ** 2 <= 1 + k],
    "cups": lambda x, y, k: [pyo.exp(0.3 * (x - 2 * k)) + pyo.exp(0.3 * (2 * k - x)) + (y + k) ** 4 <= 3],
    "boxes": lambda x, y, k: [pyo.inequality(k, x + y, k + 1), pyo.inequality(-k, x - y, 2 - k)],
}


@pytest.mark.parametrize("unit", [1.0, 1e-4, 3e5])
@pytest.mark.parametrize("shape", SHAPES)
def test_the_hull_without_copies_has_no_gap_in_any_direction(shape, unit):
    m = plane(SHAPES[shape], 3, unit)
    original = plane(SHAPES[shape], 3)
    # Completing the squares of tiny numbers may round the shapes apart, and then it takes copies.
    if (shape, unit) == ("expanded", 3e5):
        reformulate(m, solver="gurobi", formulation="hull")
    else:
        assert formulations(reformulate(m, solver="gurobi")) == {"hull without copies"}
    for a, b in [(1, 2), (-1, 0.3)]:
        m.objective.expr, original.objective.expr = (a * m.x + b * m.y) / unit, a * original.x + b * original.y
        assert optimum(m) == pytest.approx(best := optimum(original), abs=1e-4)
        assert relaxed_optimum(m) == pytest.approx(best, abs=1e-3)


def test_shapes_that_differ_slightly_are_no_translates():
    m = plane(lambda x, y, k: [(x - k) ** 2 + (1 + 1e-7 * k) * y**2 <= 1], 3)
    assert "hull without copies" not in formulations(reformulate(m))


def test_an_m_that_is_too_small_keeps_what_it_cuts_off():
    def build():
        m = pyo.ConcreteModel()
        m.x, m.on = pyo.Var(bounds=(-20, 20)), pyo.Var(range(2), domain=pyo.Binary)
        m.one = pyo.Constraint(expr=m.on[0] + m.on[1] == 1)
        m.near = pyo.Constraint(range(2), rule=lambda m, k: (m.x - 5 * k) ** 2 <= 1 + 29.25 * (1 - m.on[k]))
        m.objective = pyo.Objective(expr=m.x, sense=pyo.maximize)
        return m

    reformulate(m := build())
    assert optimum(m) == pytest.approx(5.5, abs=1e-5)


def test_a_hand_written_model_of_balls_loses_its_big_m_rows():
    m = points_in_balls.build(5, 3)
    expected, before = optimum(m), relaxed_optimum(m)
    assert "hull without copies" in formulations(reformulate(m, solver="scip"))
    assert sum(c.body.polynomial_degree() == 2 for c in m.component_data_objects(pyo.Constraint, active=True)) == 3
    assert optimum(m) == pytest.approx(expected, abs=1e-4) and relaxed_optimum(m) >= before - 1e-6


def test_each_alternative_gets_its_least_m_and_an_impossible_one_goes():
    sets = [lambda x, y: [x + y <= 2], lambda x, y: [x + 2 * y <= 9, x - y <= 3], lambda x, y: [x >= 30]]
    m = plane(lambda x, y, k: sets[k](x, y), 3)
    m.objective.deactivate()
    transformation = pyo.TransformationFactory("minlpext.reformulate")
    report, (first, second, third) = transformation.apply_to(m, solver="scip"), m.choice.disjuncts
    assert report.fixed == [third.binary_indicator_var] and third.indicator_var.value is False
    (added,) = transformation.get_transformed_constraints(first.constraint[1])
    assert transformation.get_src_constraint(added) is first.constraint[1]
    m.x.value, m.y.value, first.indicator_var.value, second.indicator_var.value = 5, 2, False, True
    assert added.uslack() == pytest.approx(0, abs=1e-6)  # this vertex maximises x + y in the second disjunct


def long_rows(curved):
    rng, m = random.Random(1), pyo.ConcreteModel()
    m.x = pyo.Var(range(8), bounds=(0, 4))
    terms = lambda x: (x - rng.uniform(0, 4)) ** 2 * rng.uniform(1, 2) if curved else rng.uniform(-2, 2) * x  # noqa: E731
    m.choice = Disjunction(
        range(2), rule=lambda m, _: [[sum(map(terms, m.x.values())) <= (9 if curved else -3)] for _ in range(3)]
    )
    m.objective = pyo.Objective(expr=sum(rng.uniform(-1, 1) * x for x in m.x.values()))
    return m


@pytest.mark.parametrize(
    ("curved", "solver", "name", "expected"),
    [
        (True, None, "psplit", "P-split"),
        (True, "gurobi", "hull", "hull"),
        (False, None, "hull", "hull"),
        (False, None, "P-split", "P-split"),
        (False, None, "cuts", "least M + hull cuts"),
        (False, None, "big-M", "least M"),
    ],
)
def test_a_named_formulation_keeps_the_optimum_and_raises_the_bound(curved, solver, name, expected):
    m, big_m = long_rows(curved), pyo.TransformationFactory("gdp.bigm").create_using(long_rows(curved))
    assert formulations(reformulate(m, solver=solver, formulation=name)) == {expected}
    assert solve_with_scip(m) == pytest.approx(optimum(big_m), abs=2e-3)
    if not curved:
        assert relaxed_optimum(m) >= relaxed_optimum(big_m) - 1e-6


@pytest.mark.parametrize("in_place", [True, False])
def test_a_mapping_names_a_formulation_for_each_disjunction(in_place):
    m = long_rows(False)
    transformation = pyo.TransformationFactory("minlpext.reformulate")
    if in_place:
        transformation.apply_to(m, formulation={m.choice[1]: "bigm", m.choice: "hull"})
    else:
        m = transformation.create_using(m, formulation=pyo.ComponentMap([(m.choice[0], "hull"), (m.choice[1], "bigm")]))
    chosen = {choice.component.name: (choice.formulation, choice.reason) for choice in transformation.report.choices}
    assert chosen == {"choice[0]": ("hull", "it was asked for"), "choice[1]": ("least M", "it was asked for")}
    assert solve_with_scip(m) == pytest.approx(optimum(long_rows(False)), abs=2e-3)


@pytest.mark.parametrize("build", [lambda: long_rows(False), process_synthesis.build])
def test_the_named_hull_has_the_bound_of_pyomos(build):
    m = build()
    reformulate(m, formulation="hull")
    hull = pyo.TransformationFactory("gdp.hull").create_using(build())
    assert relaxed_optimum(m) == pytest.approx(relaxed_optimum(hull), rel=0.01)


@pytest.mark.parametrize(
    ("named", "message"),
    [
        (lambda m: "hul", "one of 'auto'"),
        (lambda m: {m.choice: "convex"}, "one of 'auto'"),
        (lambda m: {m.choice: 3}, "must be a name"),
        (lambda m: {m.x: "hull"}, "'x', which is no disjunction"),
        (lambda m: {"choise": "hull"}, "'choise', which is no disjunction"),
        (lambda m: {long_rows(False).choice: "hull"}, "'choice', which is no disjunction"),
        (lambda m: 5, "'formulation' cannot be 5"),
    ],
)
def test_a_wrong_formulation_is_refused_by_name(named, message):
    m = long_rows(False)
    before = structure(m)
    with pytest.raises(OptionError, match=message):
        reformulate(m, formulation=named(m))
    assert structure(m) == before


@pytest.mark.parametrize("off", [0.0, 0.25])
@pytest.mark.parametrize("kind", ["square", "queue"])
def test_a_switched_variable_gets_a_conic_perspective(kind, off):
    m = pyo.ConcreteModel()
    m.on, m.flow = pyo.Var(range(2), domain=pyo.Binary), pyo.Var(range(2), bounds=(off, 0.9))
    m.cost = pyo.Var(range(2), bounds=(0, 50))
    m.switch = pyo.Constraint(range(2), rule=lambda m, k: m.flow[k] <= off + m.on[k])
    rows = {"square": lambda u, z: 9 * (u - off) ** 2 <= z, "queue": lambda u, z: u - off <= z / (1 + z)}
    m.curve = pyo.Constraint(range(2), rule=lambda m, k: rows[kind](m.flow[k], m.cost[k]))
    m.demand = pyo.Constraint(expr=m.flow[0] + m.flow[1] >= 2 * off + 0.5)
    m.objective = pyo.Objective(expr=sum(m.cost.values()) + 2 * m.on[0] + 3 * m.on[1])
    expected, before = optimum(m), relaxed_optimum(m)
    assert "conic perspective" in formulations(reformulate(m, solver="gurobi"))
    assert optimum(m) == pytest.approx(expected, abs=1e-4) and relaxed_optimum(m) > before + 0.1


def test_a_row_that_binds_when_its_binary_is_off_gets_no_perspective():
    m = pyo.ConcreteModel()
    m.on, m.x, m.z = pyo.Var(domain=pyo.Binary), pyo.Var(bounds=(0, 1)), pyo.Var(bounds=(-5, 5))
    m.switch, m.curve = pyo.Constraint(expr=m.x <= m.on), pyo.Constraint(expr=m.x**2 <= m.z + 2)
    m.objective = pyo.Objective(expr=m.z + m.on)
    reformulate(m, solver="gurobi")
    assert optimum(m) == pytest.approx(-2, abs=1e-5)


def without_bounds():
    m = pyo.ConcreteModel()
    m.x = pyo.Var()
    m.side = Disjunction(expr=[[m.x <= -3], [m.x >= 2]])
    m.objective = pyo.Objective(expr=m.x**2)
    return m


def test_no_finite_m_gives_a_product_or_an_error_that_leaves_the_model():
    assert formulations(reformulate(m := without_bounds(), solver="scip")) == {"products with binaries"}
    assert solve_with_scip(m) == pytest.approx(4, abs=1e-4)
    (m := without_bounds()).pprint(before := io.StringIO())
    with pytest.raises(ModelError, match=r"side_disjuncts\[0\].constraint\[1\]' has no finite M, since 'x'"):
        reformulate(m, solver="mindtpy")
    m.pprint(after := io.StringIO())
    assert after.getvalue() == before.getvalue()


def test_a_function_that_is_undefined_when_off_cuts_nothing_off():
    m = pyo.ConcreteModel()
    m.x = pyo.Var(bounds=(-4, 9))
    m.side = Disjunction(expr=[[pyo.log(m.x) >= 1], [m.x <= -1]])
    m.objective = pyo.Objective(expr=m.x)
    assert "copies within the domain" in formulations(reformulate(m)).pop()
    assert solve_with_scip(m) == pytest.approx(-4)
    m.objective.expr = (m.x - 2) ** 2
    assert solve_with_scip(m) == pytest.approx((math.e - 2) ** 2, abs=1e-4)


def with_logic():
    m = pyo.ConcreteModel()
    m.x, m.flag = pyo.Var(bounds=(0, 9)), pyo.BooleanVar()
    m.low, m.high = Disjunct(), Disjunct()
    m.low.row, m.high.row = pyo.Constraint(expr=m.x <= 4), pyo.Constraint(expr=m.x >= 5)
    m.high.inner = Disjunction(expr=[[m.x == 6], [m.x >= 8]])
    six, eight = (disjunct.indicator_var for disjunct in m.high.inner.disjuncts)
    m.side = Disjunction(expr=[m.low, m.high])
    m.logic = pyo.LogicalConstraint(expr=m.flag.equivalent_to(pyo.lor(six, pyo.land(m.low.indicator_var, ~eight))))
    m.objective = pyo.Objective(expr=m.x)
    return m


def test_logic_and_nesting_allow_the_same_points():
    for x, flag in itertools.product([3, 4.5, 5.5, 6, 7, 8.5], [False, True]):
        reformulate(m := with_logic())
        m.x.fix(x), m.flag.get_associated_binary().fix(int(flag))
        is_feasible = solve(m).incumbent_objective is not None
        assert is_feasible == (x in ((3, 6) if flag else (3, 8.5))), (x, flag)  # at 3, the inner indicators are free


def test_indicators_read_as_before_after_a_linear_solver():
    reformulate(m := with_logic(), solver="highs")
    m.objective.sense = pyo.maximize
    pyo.SolverFactory("highs").solve(m := pickle.loads(pickle.dumps(m)))
    assert m.x.value == pytest.approx(9) and (m.low.indicator_var.value, m.high.indicator_var.value) == (False, True)


def test_targets_leave_the_other_disjunctions_to_another_transformation():
    m = long_rows(curved=False)
    expected = optimum(m)
    report = reformulate(m, targets=[m.choice[0].disjuncts[1]])
    assert [choice.component for choice in report.choices] == [m.choice[0]] and m.choice[1].active
    pyo.TransformationFactory("gdp.bigm").apply_to(m)
    assert solve_with_scip(m.clone()) == pytest.approx(expected, abs=1e-5)


def test_symmetry_is_broken_only_on_request():
    def build():
        m = pyo.ConcreteModel()
        m.x = pyo.Var(range(3), domain=pyo.Binary)
        m.one = pyo.Constraint(expr=sum(m.x.values()) == 1)
        m.objective = pyo.Objective(expr=sum(m.x.values()))
        return m

    def solutions(m):
        rows = list(m.component_data_objects(pyo.Constraint, active=True))
        for point in itertools.product((0, 1), repeat=3):
            m.x.set_values(dict(enumerate(point)))
            yield all(row.slack() >= 0 for row in rows)

    for symmetry, count in ((False, 3), (True, 1)):
        reformulate(m := build(), symmetry=symmetry)
        assert sum(solutions(m)) == count


def test_an_infeasible_model_stays_infeasible():
    report = reformulate(m := plane(lambda x, y, k: [x >= 30 + k], 2))
    assert "no feasible point" in str(report) and solve_with_scip(m) is None


def test_without_any_time_the_model_is_still_reformulated():
    reformulate(m := process_synthesis.build(), time_limit=0)
    assert solve_with_scip(m) == pytest.approx(optimum(process_synthesis.build()), rel=2e-4)


def test_a_bad_option_is_named():
    with pytest.raises(OptionError, match="solver"):
        reformulate(three_discs.build(), solver=3)
    assert "Nothing is known of the solver 'other'" in str(reformulate(three_discs.build(), solver="other"))


def test_a_hull_that_is_no_larger_than_big_m_is_taken_whatever_the_objective():
    def tiers():
        m = pyo.ConcreteModel()
        m.buy, m.pay = pyo.Var(bounds=(0, 100)), pyo.Var(bounds=(0, 900))
        prices = [(0, 30, 9), (30, 60, 8), (60, 90, 7)]
        m.tier = Disjunction(expr=[[m.buy >= lo, m.buy <= hi, m.pay == price * m.buy] for lo, hi, price in prices])
        m.need = pyo.Constraint(expr=m.buy == 45)
        return m

    m = tiers()
    m.need.deactivate()
    (choice,) = reformulate(m, solver="gurobi").choices
    assert choice.formulation == "hull"
    by_pyomo = pyo.TransformationFactory("gdp.hull").create_using(tiers())
    m.need.activate()
    for model in (m, by_pyomo):
        model.cost = pyo.Objective(expr=model.pay, sense=pyo.maximize)
    assert relaxed_optimum(m) == pytest.approx(relaxed_optimum(by_pyomo))


def test_the_orders_of_a_schedule_get_the_least_m():
    m, takes = pyo.ConcreteModel(), [3, 1, 4, 2, 5]
    m.start = pyo.Var(range(5), bounds=(0, 15))
    m.order = Disjunction(
        list(itertools.combinations(range(5), 2)),
        rule=lambda m, i, j: [[m.start[i] + takes[i] <= m.start[j]], [m.start[j] + takes[j] <= m.start[i]]],
    )
    m.cost = pyo.Objective(expr=sum(m.start.values()))
    assert formulations(reformulate(m, solver="gurobi")) == {"least M"}
    assert optimum(m) == pytest.approx(1 + 3 + 6 + 10)
