"""Surrogate duality: the paper's examples, properties on random models, and the three ways to use it."""

import itertools
import math
import pickle
import random
from dataclasses import replace

import numpy as np
import pyomo.environ as pyo
import pytest
from helpers import EVERYWHERE, HIGHS, check_optimum, needs_scip_direct, solve, solve_with_scip, structure
from pyomo.gdp import Disjunction
from random_models import enumerated_optimum, random_model

import pyomo_minlpext
from pyomo_minlpext import OptionError
from pyomo_minlpext.core.control.budget import Budget
from pyomo_minlpext.core.control.settings import Settings
from pyomo_minlpext.core.problem.problem import ALWAYS, literal
from pyomo_minlpext.interface.reading.model import read
from pyomo_minlpext.tools.surrogate import subproblem
from pyomo_minlpext.tools.surrogate.aggregation import Aggregator
from pyomo_minlpext.tools.surrogate.master import Master
from pyomo_minlpext.tools.surrogate.options import SurrogateOptions

PLAIN = {
    "early_stop": False,
    "master_alpha": 1,
    "support_stabilisation": False,
    "trust_region": 0,
    "warm_start": False,
}


def dual(model, k=None, **options):
    return pyomo_minlpext.surrogate_dual(model, k, **{"tee": False, "refine": False, **options})


def transform(model, **options):
    return pyo.TransformationFactory("minlpext.surrogate").apply_to(model, **options)


def example_1():
    m = pyo.ConcreteModel()
    m.x, m.y = x, y = pyo.Var(bounds=(0, 1)), pyo.Var(bounds=(0, 1))
    m.g1 = pyo.Constraint(expr=2 * x * y + x**2 - y**2 - x <= 0)
    m.g2 = pyo.Constraint(expr=-x * y - 0.3 * x**2 - 0.2 * y**2 - 0.5 * x + 1.5 * y <= 0)
    m.objective = pyo.Objective(expr=-y)
    return m


def example_3():
    m = pyo.ConcreteModel()
    m.x, m.y, m.z, m.w = x, y, z, w = [pyo.Var() for _ in range(4)]
    m.g = pyo.ConstraintList(rule=[x**3 - z <= 0, x**3 + z <= 0, y**2 + w <= 0, y**2 - w <= 0])
    m.objective = pyo.Objective(expr=-x - y)
    return m


def lagrangian(model, weights):
    twin = model.clone()
    rows = [(twin.find_component(row.name), weight) for row, weight in weights.items()]
    twin.objective.expr += sum(weight * (row.body - row.ub) for row, weight in rows)
    for row, _ in rows:
        row.deactivate()
    return solve_with_scip(twin)


def test_example_1_at_the_papers_multipliers():
    m = example_1()
    assert dual(m, multipliers=[{m.g1: 0.56, m.g2: 0.44}]).bound == pytest.approx(-0.3829, abs=2e-4)
    assert lagrangian(m, {m.g1: 0.67, m.g2: 0.82}) == pytest.approx(-0.789, abs=1e-3)


@pytest.mark.parametrize(
    "options",
    [
        {},
        PLAIN,
        pytest.param({"solver": "scip_direct"}, marks=needs_scip_direct),
        {"mip_solver": "gurobi"},
        {"target_share": 0},
    ],
)
def test_example_1_has_a_gap_with_one_aggregation(options):
    m = example_1()
    before, result = structure(m), dual(m, 1, **options)
    assert result.stopped == "converged" and result.bound == pytest.approx(-0.3829, abs=1e-3)
    assert result.multipliers[0][m.g1] == pytest.approx(0.56, abs=0.01)
    assert [step.bound for step in result.history] == sorted(step.bound for step in result.history)
    assert structure(m) == before and m.x.value is None


@pytest.mark.parametrize(
    "options",
    [
        {},
        PLAIN,
        {"mip_solver": "gurobi"},
        PLAIN | {"symmetry_breaking": "first"},
        PLAIN | {"symmetry_breaking": "diagonal"},
    ],
)
def test_example_1_has_none_with_two(options):
    assert dual(example_1(), 2, **options).bound == pytest.approx(-0.3767, abs=2e-4)


def test_example_2_is_not_quasi_concave():
    m = pyo.ConcreteModel()
    m.x, m.y = pyo.Var(bounds=(0, 1)), pyo.Var(bounds=(0, 1))
    m.g = pyo.ConstraintList(rule=[4 * m.x - 8 * m.y + 3.2 <= 0, 5 * m.x - m.y - 1.5 <= 0])
    m.objective = pyo.Objective(expr=m.y)
    for a, expected in ((0.7, 0.3034), (0.3, 0.3034), (0.5, 0.1889)):
        weights = [{m.g[1]: a, m.g[2]: 1 - a}, {m.g[1]: 1 - a, m.g[2]: a}]
        assert dual(m, 2, multipliers=weights, targets=m.g).bound == pytest.approx(expected, abs=1e-4)
    assert dual(m, 2, targets=m.g).bound == pytest.approx(0.4, abs=1e-4)


def test_example_3_needs_two_aggregations():
    m = example_3()
    halves = [{m.g[1]: 0.5, m.g[2]: 0.5}, {m.g[3]: 0.5, m.g[4]: 0.5}]
    assert dual(m, multipliers=halves).bound == pytest.approx(0, abs=1e-5)
    assert dual(m, 1, iteration_limit=12).bound == -math.inf
    assert dual(m, 2, iteration_limit=60).bound == pytest.approx(0, abs=1e-4)


@pytest.mark.parametrize("seed", range(8))
def test_the_master_matches_enumeration(seed):
    """Seed 0 has the two points on which the paper's M gives 0.5 for 1."""
    points = np.random.default_rng(seed).uniform(-1, 1, (6, 3)) if seed else np.array([[1.0, -1], [-1, 1]])

    def best(k, own):
        master = Master(k, points.shape[1], SurrogateOptions(master_alpha=1), HIGHS, Budget(Settings()))
        for point in own:
            master.add(point)
        return max(master.propose().psi, 0)

    splits = (np.array(split) for split in itertools.product([False, True], repeat=len(points)))
    expected = max(min(best(1, points[split]), best(1, points[~split])) for split in splits) if seed else 1
    assert best(2, points) == pytest.approx(expected, rel=2e-3, abs=1e-6)


def optimum_without_nonlinear_rows(model):
    """What the bound is before any aggregation."""
    twin = model.clone()
    for row in twin.component_data_objects(pyo.Constraint, descend_into=EVERYWHERE):
        if row.body.polynomial_degree() not in (0, 1):
            row.deactivate()
    return solve(twin).incumbent_objective


@pytest.mark.parametrize("unit", [1e-6, 1.0, 1e6])
def test_each_side_to_aggregate_holds_exactly_where_its_row_does(unit):
    m = pyo.ConcreteModel()
    m.x, m.y, m.on = pyo.Var(bounds=(0, 4)), pyo.Var(bounds=(0, 4)), pyo.Var(domain=pyo.Binary)
    m.order = pyo.Constraint(expr=m.x + m.y + m.on <= 99)
    m.product = pyo.Constraint(expr=(0.9 * unit, unit * m.x * m.y, 4.1 * unit))
    problem = read(m).problem
    rows = [replace(problem.rows[1], indicator=indicator) for indicator in (ALWAYS, literal(2, 1), literal(2, 0))]
    aggregator = Aggregator(problem, rows)
    for x, y, on in itertools.product(range(5), range(5), range(2)):
        expected = [enforced and broken for enforced in (1, on, 1 - on) for broken in (x * y > 4.1, x * y < 0.9)]
        assert (aggregator.violations(np.array([x, y, on], float)) > 1e-12).tolist() == expected


@pytest.mark.parametrize("seed", range(20))
def test_the_bound_never_passes_the_optimum(seed):
    m = random_model(seed, convex=False)
    expected, _ = enumerated_optimum(m, solve_with_scip)
    sign = 1 if m.objective.is_minimizing() else -1
    options = {"refine": seed % 2 == 0, "iteration_limit": 6, "convex_only": seed % 5 == 0}
    result = dual(m, 1 + seed % 3, **options)
    assert expected is None or sign * result.bound <= sign * expected + 1e-4
    if (plain := optimum_without_nonlinear_rows(m)) is not None:
        assert sign * result.bound >= sign * plain - 1e-3 * (1 + abs(plain))
    report = transform(m, k=1 + seed % 3, **options)
    relaxed = sign * (solve(m).incumbent_objective or sign * math.inf)
    assert sign * report.bound - 1e-3 <= relaxed <= (math.inf if expected is None else sign * expected + 1e-3)


@pytest.mark.parametrize("seed", range(10))
def test_the_surrogate_is_never_below_the_lagrangian(seed):
    rng, m = random.Random(seed), pyo.ConcreteModel()
    m.x = pyo.Var(range(3), bounds=(-1, 1))

    def quadratic():
        return sum(rng.uniform(-1, 1) * m.x[i] * (m.x[j] if j < 3 else 1) for i in range(3) for j in range(i, 4))

    m.g = pyo.ConstraintList(rule=[quadratic() <= 0.1 for _ in range(3)])
    m.objective = pyo.Objective(expr=quadratic())
    weights = {row: rng.uniform(0, 2) for row in m.g.values()}
    assert lagrangian(m, weights) - 5e-4 <= dual(m, multipliers=[weights]).bound <= solve_with_scip(m.clone()) + 1e-4


def ring():
    m = pyo.ConcreteModel()
    m.x, m.y = pyo.Var(bounds=(-3, 3)), pyo.Var(bounds=(-3, 3))
    m.ring = pyo.Constraint(expr=(1, m.x**2 + m.y**2, 4))
    m.curve = pyo.Constraint(expr=m.x * m.y == 0.3)
    m.objective = pyo.Objective(expr=-((m.x - 0.2) ** 2) - m.y**2, sense=pyo.maximize)
    return m


def test_lower_sides_have_negative_weights_and_multipliers_can_be_handed_back():
    m = ring()
    result = dual(m, 2)
    assert result.bound == pytest.approx(solve_with_scip(ring()), abs=1e-3)
    assert min(weights.get(m.ring, 0) for weights in result.multipliers) < 0
    assert dual(m, multipliers=result.multipliers).bound == pytest.approx(result.bound, abs=1e-3)


def test_an_infeasible_model():
    m = example_1()
    m.y.setlb(0.5)
    for refine in (False, True):
        result = dual(m, refine=refine)
        assert (result.bound, result.stopped) == (math.inf, "infeasible")


@pytest.mark.parametrize("solver", ["minlpext", pytest.param("scip_direct", marks=needs_scip_direct)])
def test_constraints_in_disjuncts_are_aggregated(solver):
    m = pyo.ConcreteModel()
    m.x, m.y = pyo.Var(bounds=(0, 4)), pyo.Var(bounds=(0, 4))
    m.either = Disjunction(expr=[[m.x * m.y >= 4], [m.x**2 + m.y**2 >= 9, m.x <= m.y]])
    m.objective = pyo.Objective(expr=m.x + m.y)
    assert dual(m, 2, solver=solver).bound == pytest.approx(3, abs=1e-3)


def test_convex_only_gives_convex_subproblems_and_a_weaker_bound():
    m = example_1()
    m.bowl = pyo.Constraint(expr=m.x**2 + 2 * m.y**2 <= 0.9)
    report = transform(m, refine=False, convex_only=True)
    results = solve(m)
    assert results.extra_info.convex and results.incumbent_objective == pytest.approx(report.bound, abs=1e-3)
    assert -math.sqrt(0.45) + 0.01 < report.bound < -0.39


def test_a_target_skips_what_cannot_reach_it():
    assert dual(example_1(), target_bound=-0.39).bound >= -0.39
    beyond = dual(example_1(), target_bound=-0.2)
    assert beyond.stopped == "converged" and beyond.bound <= -0.38


def test_ctrl_c_leaves_a_valid_bound(monkeypatch):
    calls, real = itertools.count(), subproblem.solve

    def interrupted(*arguments):
        if next(calls) == 3:
            raise KeyboardInterrupt
        return real(*arguments)

    monkeypatch.setattr(subproblem, "solve", interrupted)
    result = dual(example_1())
    assert result.stopped == "interrupted" and -1 <= result.bound < -0.38


def test_progress_text_and_plot(capsys, tmp_path):
    result = dual(example_1(), 2, tee=True)
    out = capsys.readouterr().out
    assert "Psi" in out and "Aggregation 2" in out and "g1" in str(result)
    assert len(result.plot(tmp_path / "dual.png").axes) == 2 and (tmp_path / "dual.png").stat().st_size > 5000


def test_an_aggregation_with_zero_weights_does_not_shift_the_map_of_the_others():
    m = example_1()
    report = transform(m, multipliers=[{m.g1: 0}, {m.g2: 1}], refine=False)
    transformation = pyo.TransformationFactory("minlpext.surrogate")
    assert len(report.aggregations) == 1
    assert transformation.get_transformed_constraints(m.g2) == report.aggregations


@pytest.mark.parametrize("refine", [False, True])
def test_the_transformation_relaxes_and_reverses(refine):
    m = example_1()
    before = structure(m)
    report = transform(m, multipliers=[{m.g1: 0.56, "g2": 0.44}], refine=refine)
    assert not m.g1.active and len(report.aggregations) == 1 and "2 constraints gave way" in str(report)
    transformation = pyo.TransformationFactory("minlpext.surrogate")
    assert transformation.get_transformed_constraints(m.g2) == report.aggregations
    copy = pickle.loads(pickle.dumps(m.clone()))
    assert -0.3831 <= solve_with_scip(copy) == pytest.approx(report.bound, abs=2e-4)
    transform(m, reverse=report)
    transform(copy, refine=False)
    transform(copy, reverse=True)
    assert structure(m) == before == structure(copy)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"k": 0}, "'k'"),
        ({"k": 2, "multipliers": [{"g1": 1}]}, "1 mappings"),
        ({"multipliers": [{"g1": -1}]}, "'g1' the weight -1"),
        ({"multipliers": [{"x": 1}]}, "'x', which is not an active constraint"),
        ({"solver": "nobody"}, "'nobody'"),
        ({"trust_regoin": 0}, "trust_region"),
        ({"reverse": True}, "'reverse'"),
    ],
)
def test_bad_options_change_nothing(options, message):
    m = example_1()
    before = structure(m)
    with pytest.raises(OptionError, match=message):
        transform(m, **options)
    assert structure(m) == before


def circles():
    """Spread four points in a square."""
    m = pyo.ConcreteModel()
    m.x, m.y, m.least = pyo.Var(range(4), bounds=(0, 1)), pyo.Var(range(4), bounds=(0, 0.5)), pyo.Var(bounds=(0, 2))
    pairs = itertools.combinations(range(4), 2)
    m.apart = pyo.ConstraintList(rule=[(m.x[i] - m.x[j]) ** 2 + (m.y[i] - m.y[j]) ** 2 >= m.least for i, j in pairs])
    m.order = pyo.ConstraintList(rule=[m.x[i] <= m.x[i + 1] for i in range(3)])
    m.objective = pyo.Objective(expr=m.least, sense=pyo.maximize)
    return m


@pytest.mark.parametrize("in_tree", [False, True])
def test_in_the_solver(in_tree):
    results = check_optimum(circles(), 13 / 36, surrogate_k=1, surrogate_in_tree=in_tree, obbt=False)
    assert results.extra_info.events["surrogate iterations"] > 1
    assert ("surrogate nodes" in results.extra_info.events) == in_tree


@pytest.mark.parametrize("k", [1, 3])
def test_without_a_nonlinear_constraint_the_bound_is_the_optimum(k):
    m = pyo.ConcreteModel()
    m.x = pyo.Var(range(3), bounds=(-1, 2))
    m.total = pyo.Constraint(expr=sum(m.x.values()) == 1)
    m.objective = pyo.Objective(expr=-sum(x * x for x in m.x.values()))
    result = pyomo_minlpext.surrogate_dual(m, k=k, objective_cutoff=False, tee=False)
    assert result.bound == pytest.approx(-5, abs=1e-3) and result.stopped == "converged"
