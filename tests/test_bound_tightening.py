"""FBBT, OBBT, Lagrangian bounds, and the transformation that offers them."""

import logging
import pickle

import numpy as np
import pyomo.environ as pyo
import pytest
from helpers import EVERYWHERE, bench_of, outer_of, solve_with_scip, structure
from pyomo.gdp import Disjunction
from random_models import enumerated_points, random_model

from examples import pooling
from pyomo_minlpext import OptionError
from pyomo_minlpext.problem.problem import Box
from pyomo_minlpext.problem.tape import ints
from pyomo_minlpext.propagation.lagrangian import LagrangianBound, LagrangianBounds
from pyomo_minlpext.relaxation.obbt import Obbt


def tighten(model, **options):
    return pyo.TransformationFactory("minlpext.tighten_bounds").apply_to(model, **options)


def slides():
    m = pyo.ConcreteModel()
    m.x, m.y = pyo.Var(bounds=(1, 16)), pyo.Var(bounds=(1, 16))
    m.first = pyo.Constraint(expr=pyo.sqrt(m.x) + 2 * pyo.sqrt(m.x * m.y) + 2 * pyo.sqrt(m.y) <= 7)
    m.second = pyo.Constraint(expr=(0, m.x**2 * pyo.sqrt(m.y) - 2 * m.x * m.y + 3 * pyo.sqrt(m.y), 2))
    return m


def test_the_example_of_the_slides():
    x, y = np.meshgrid(np.linspace(1, 4, 900), np.linspace(1, 4, 900))
    second = x * x * np.sqrt(y) - 2 * x * y + 3 * np.sqrt(y)
    feasible = (np.sqrt(x) + 2 * np.sqrt(x * y) + 2 * np.sqrt(y) <= 7) & (second >= 0) & (second <= 2)
    by_fbbt, by_obbt = slides(), slides()
    tighten(by_fbbt, method="fbbt")
    tighten(by_obbt)
    # By hand: 2·sqrt(xy) <= 7 - 1 - 2 gives xy <= 4.
    assert x[feasible].max() <= by_obbt.x.ub < by_fbbt.x.ub <= 4 + 1e-9
    assert y[feasible].max() <= by_obbt.y.ub < by_fbbt.y.ub <= 4 + 1e-9
    assert by_obbt.x.lb == by_obbt.y.lb == 1


def diamond():
    m = pyo.ConcreteModel()
    m.x, m.y = pyo.Var(bounds=(-9, 9)), pyo.Var(bounds=(-9, 9))
    m.sum = pyo.Constraint(expr=(-1, m.x + m.y, 1))
    m.difference = pyo.Constraint(expr=(-1, m.x - m.y, 1))
    m.objective = pyo.Objective(expr=m.y, sense=pyo.maximize)
    return m


def test_obbt_sees_what_propagation_cannot():
    m = diamond()
    assert not tighten(m, method="fbbt").changes
    report = tighten(m, targets=[m.x])
    assert m.x.bounds == pytest.approx((-1, 1), abs=1e-6) and m.y.bounds == (-9, 9)
    assert m.x.lb <= -1 and m.x.ub >= 1
    assert "x: [-9, 9] to [-1, 1]" in str(report)
    report.revert()
    assert m.x.bounds == (-9, 9)


def test_only_a_cutoff_uses_the_objective():
    m = diamond()
    tighten(m, objective_cutoff=0.75)
    assert (*m.x.bounds, *m.y.bounds) == pytest.approx((-0.25, 0.25, 0.75, 1), abs=1e-6)
    assert pickle.loads(pickle.dumps(m.clone())).y.lb == m.y.lb


def test_free_variables_and_definitions_get_bounds():
    m = pyo.ConcreteModel()
    m.x, m.y, m.z = pyo.Var(), pyo.Var(), pyo.Var()
    m.ellipse = pyo.Constraint(expr=m.x**2 + m.x * m.y + m.y**2 <= 3)
    m.definition = pyo.Constraint(expr=m.z == pyo.exp(m.x + m.y))
    tighten(m)
    assert (*m.x.bounds, *m.z.bounds) == pytest.approx((-2, 2, np.exp(-2), np.exp(2)), rel=1e-3)


@pytest.mark.parametrize("method", ["fbbt", "obbt"])
def test_big_m_gets_smaller(method):
    def largest_m(m):
        transformation = pyo.TransformationFactory("gdp.bigm")
        transformation.apply_to(m)
        return transformation.get_largest_M_value(m)

    m = pyo.ConcreteModel()
    m.x = pyo.Var(bounds=(-1000, 1000))
    m.side = Disjunction(expr=[[(m.x - 1) ** 2 <= 1], [(m.x - 5) ** 2 <= 1]])
    before = largest_m(m.clone())
    tighten(m, method=method)
    assert m.x.bounds == pytest.approx((0, 6), abs=1e-6)
    assert before > 1e6 and largest_m(m) == pytest.approx(24, abs=1e-4)


@pytest.mark.parametrize("seed", range(20))
def test_no_enumerated_point_is_cut_off(seed):
    m = random_model(seed, convex=False)
    points = [point for _, point in enumerated_points(m, solve_with_scip)]
    assert not (tighten(m).infeasible and points)
    for v in m.component_data_objects(pyo.Var, descend_into=EVERYWHERE):
        assert all(v.lb - 1e-4 <= point[v.name] <= v.ub + 1e-4 for point in points if v.name in point)


def test_an_infeasible_model_and_bad_options_change_nothing():
    m = diamond()
    before = structure(m)
    assert tighten(m, objective_cutoff=1.5).infeasible
    with pytest.raises(OptionError, match="'method'"):
        tighten(m, method="magic")
    with pytest.raises(OptionError, match="'nobody' is not a variable"):
        tighten(m, targets=["nobody"])
    assert "time limit" in str(tighten(m, time_limit=0))
    assert structure(m) == before


def test_data_is_named(caplog):
    m = diamond()
    m.cap = pyo.Param(initialize=0.5, mutable=True)
    m.x.setub(m.cap)
    with caplog.at_level(logging.WARNING):
        tighten(m)
    assert "cap" in caplog.text and m.x.upper is m.cap


def test_filtering_saves_lps_and_loses_no_bound():
    _, outer, _ = outer_of(pooling.build())
    _, plain, _ = outer_of(pooling.build())
    variables = np.arange(len(outer.box.lb))
    assert Obbt(outer, bench_of(outer), variables).run(None, np.inf)
    assert outer.control.budget.lp_solves < len(variables)
    for j in variables:
        for sign, found in ((1, outer.box.lb[j]), (-1, -outer.box.ub[j])):
            plain.lp.set_cost(sign * (variables == j).astype(float))
            room = 2e-3 * min(plain.box.ub[j] - plain.box.lb[j], 1e3)
            assert found >= plain.lp.solve(plain.box).bound - room - 1e-6


def test_a_lagrangian_bound_follows_the_cutoff():
    m = diamond()
    m.x.value, m.y.value = 0, 0.5
    _, outer, _ = outer_of(m)
    outer.control.incumbent.offer(np.array([0.0, 0.5]), "test")
    obbt = Obbt(outer, bench_of(outer), ints([0]))
    assert obbt.run(None, 10)
    box = outer.box.copy()
    LagrangianBounds(obbt.learnt, outer.formulation.integer).propagate(box, box, ints([-1]), -0.9)
    assert box.lb[0] == pytest.approx(-0.1, abs=1e-6) and box.ub[0] >= 0.1


def test_lagrangian_bounds_go_in_order_and_only_where_something_changed():
    chain = [LagrangianBound(j + 1, 1.0, {j: 1.0}, 0.0, 1.0) for j in (2, 0, 1, 4)]
    box = Box(np.zeros(6), np.full(6, 9.0))
    moved = LagrangianBounds(chain, np.zeros(6, bool)).propagate(box, box.copy(), ints([0]), np.inf)
    assert moved.tolist() == [1, 2, 3]
    assert box.lb == pytest.approx([0, 1, 2, 3, 0, 0])


def test_lagrangian_bounds_keep_every_point_that_meets_them():
    moved, integer = 0, np.array([True, False, False, True])
    for seed in range(100):
        rng, bounds = np.random.default_rng(seed), []
        point, cutoff = rng.integers(-5, 6, 4).astype(float), rng.normal()
        for j, sign in zip(rng.integers(0, 4, 5).tolist(), rng.choice([1.0, -1.0], 5).tolist()):
            terms, on_cutoff = {k: 0.3 * rng.normal() for k in range(4) if k != j}, -rng.random()
            const = sign * point[j] - sum(a * point[k] for k, a in terms.items()) - on_cutoff * cutoff
            bounds.append(LagrangianBound(j, sign, terms, on_cutoff, const))
        box = Box(point - rng.choice([0, 0, 1, 4], 4), point + rng.choice([0, 0, 1, 4], 4))
        found = LagrangianBounds(bounds, integer).propagate(box, box.copy(), ints([-1]), cutoff)
        assert found is not None and (box.lb <= point).all() and (point <= box.ub).all(), seed
        moved += len(found)
    assert moved > 100
