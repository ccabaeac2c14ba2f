"""FBBT, OBBT, Lagrangian bounds, and the transformation that offers them."""

import pickle

import numpy as np
import pyomo.environ as pyo
import pytest
from helpers import EVERYWHERE, solve_with_scip, structure
from pyomo.gdp import Disjunction
from random_models import enumerated_points, random_model

from pyomo_minlpext import OptionError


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
