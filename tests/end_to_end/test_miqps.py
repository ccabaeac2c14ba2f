"""Whole solves with a QP at the nodes."""

import tempfile

import numpy as np
import pyomo.environ as pyo
import pytest
import random_miqps
from audit import audit
from families import quadratics, schedules
from helpers import check_optimum, parts_of, point_of, solve, solve_with_scip, status

from pyomo_minlpext import read_model
from pyomo_minlpext.engines.protocols import EngineStatus
from pyomo_minlpext.engines.quadratic import kkt
from pyomo_minlpext.presolve import squares
from pyomo_minlpext.relaxation.node import qp
from pyomo_minlpext.relaxation.node.qp_engine import QpEngine

TINY = {
    "subset_selection": {"features": 6, "chosen": 2},
    "priced_features": {"features": 5},
    "integer_least_squares": {"size": 6},
    "index_tracking": {"assets": 5, "held": 3},
    "thrusters": {"steps": 3},
    "switched_system": {"steps": 5},
}


def quadratic_of(model):
    return parts_of(model, for_solve=True)[1].formulation.quadratic


def optimum_of(model):
    return solve_with_scip(pyo.TransformationFactory("gdp.bigm").create_using(model))


def restarts(results):
    return results.extra_info.events.get("restarts", 0)


@pytest.mark.parametrize("seed", range(0, 20, 5))
def test_awkward_hessians_in_every_statement_have_the_optimum_of_enumeration(seed, monkeypatch):
    monkeypatch.setattr(squares, "_MIN_SQUARES", 1)
    assert random_miqps.check(seed) == 0


@pytest.mark.parametrize("family", TINY)
def test_a_tiny_member_has_a_qp_and_the_optimum_of_scip(family):
    model = getattr(quadratics, family)(**TINY[family], seed=0)
    assert quadratic_of(model) is not None
    assert not restarts(check_optimum(model, optimum_of(model)))


def test_residuals_are_substituted_and_a_disjunction_gives_perspective_terms():
    assert len(quadratic_of(quadratics.subset_selection(8, 3, 0)).variables) == 8
    assert len(quadratic_of(quadratics.priced_features(7, 0)).perspective.on) == 7


def test_the_perspective_terms_close_most_of_the_root_gap():
    """Without them the root's bound is zero, since the index itself is feasible with fractional binaries."""
    model = quadratics.index_tracking(20, 5, 0)
    parts = parts_of(model, for_solve=True)[1]
    assert parts.relaxation.solve(parts.domain.box).bound > 0.7 * solve(model).incumbent_objective


def test_the_bounds_of_residuals_still_bind():
    model = quadratics.subset_selection(6, 3, 0)
    free = solve(model).incumbent_objective
    worst = max(model.residual.values(), key=lambda r: abs(r.value))
    worst.bounds = -0.5 * abs(worst.value), 0.5 * abs(worst.value)
    assert not restarts(check_optimum(model, bounded := optimum_of(model)))
    assert bounded > 1.001 * free


@pytest.mark.parametrize("bounds", [(None, 0.5), (30, None), (0, None)])
def test_the_bounds_of_an_epigraph_variable_are_kept(bounds):
    model = quadratics.integer_least_squares(6, 0)
    least = solve(model).incumbent_objective
    model.misfit = pyo.Var(bounds=bounds)
    model.fit = pyo.Constraint(expr=model.cost.expr <= model.misfit)
    model.cost.expr = model.misfit
    assert 0.5 < least < 30
    if bounds[1]:
        assert status(solve(model, load_solutions=False)) == "infeasible"
    else:
        check_optimum(model, max(least, bounds[0]))


def test_a_small_cost_behind_a_heavy_square_leaves_the_model_without_a_bound():
    model = quadratics.integer_least_squares(6, 0)
    model.pair = pyo.Var(range(2), bounds=(0, None))
    first = next(model.component_data_objects(pyo.Var))
    model.cost.expr += 1e6 * (model.pair[0] - model.pair[1] + first) ** 2 - 1e-8 * model.pair[0]
    assert solve(model, node_limit=30).objective_bound == -np.inf


def test_free_weights_that_are_switched_keep_the_qp():
    model = quadratics.priced_features(5, 0)
    expected = optimum_of(model)
    for weight in model.weight.values():
        weight.bounds = -1e7, 1e7
    assert quadratic_of(model).is_wide.all()
    assert not restarts(check_optimum(model, expected))


def test_a_covariance_that_rounding_has_left_indefinite_has_a_qp():
    rng = np.random.default_rng(0)
    factors = rng.normal(size=(8, 3))
    covariance = (factors @ factors.T).round(4)
    prices = rng.uniform(1, 3, 8)
    m = pyo.ConcreteModel()
    m.lots = pyo.Var(range(8), domain=pyo.Integers, bounds=(0, 2))
    m.spent = pyo.Constraint(expr=sum(price * x for price, x in zip(prices.tolist(), m.lots.values())) >= 14)
    m.risk = pyo.Objective(expr=sum(covariance.item(i, j) * m.lots[i] * m.lots[j] for i in m.lots for j in m.lots))
    points = np.indices([3] * 8).reshape(8, -1).T
    points = points[points @ prices >= 14]
    assert np.linalg.eigvalsh(covariance)[0] < -1e-6
    assert quadratic_of(m) is not None
    check_optimum(m, (points @ covariance * points).sum(axis=1).min())


def test_other_convex_rows_get_their_tangents_in_the_qp():
    model = quadratics.subset_selection(6, 3, 0)
    model.small = pyo.Constraint(expr=sum(pyo.exp(w) + pyo.exp(-w) for w in model.weight.values()) <= 12.5)
    results = check_optimum(model, optimum_of(model))
    assert results.extra_info.cuts and not restarts(results)


def test_a_hull_that_the_user_has_written_is_folded():
    """A file has none of the marks that Pyomo's transformation leaves."""
    model = quadratics.switched_system(4, 0)
    expected = optimum_of(model)
    pyo.TransformationFactory("gdp.hull").apply_to(model)
    with tempfile.TemporaryDirectory() as folder:
        model.write(path := f"{folder}/hull.nl", io_options={"linear_presolve": False})
        model = read_model(path)
    assert parts_of(model, for_solve=True)[1].formulation.indicators.size
    check_optimum(model, expected)


@pytest.mark.parametrize("limit", [(kkt, "_MAX_MEMBERS", 4), (QpEngine, "solve", lambda *_: EngineStatus.FAILED)])
def test_the_lp_takes_over_from_a_qp_that_has_no_room_or_fails(limit, monkeypatch):
    model = quadratics.integer_least_squares(6, 0)
    monkeypatch.setattr(*limit)
    assert restarts(check_optimum(model, optimum_of(model))) == 1


def test_a_limit_on_the_risk_gets_a_square_for_each_asset_and_keeps_its_solutions():
    """The audit has the optimum for each of some returns, at which the limit binds."""
    model = quadratics.index_tracking(5, 3, 0)
    model.limit = pyo.Constraint(expr=model.cost.expr <= 1.5 * solve(model).incumbent_objective)
    points = []
    for returns in np.random.default_rng(0).normal(size=(3, 5)).tolist():
        model.cost.expr = -sum(r * x for r, x in zip(returns, model.share.values()))
        best = solve(model, algorithm="lp_bb", presolve=False).incumbent_objective
        points.append(point_of(model))
    assert audit(model, points) > 0
    assert len(parts_of(model, for_solve=True)[1].formulation.nonlinear) == 2 * len(model.share)
    check_optimum(model, best, points[-1])


def test_threads_reach_the_same_optimum():
    model = quadratics.integer_least_squares(26, 3)
    check_optimum(model, solve(model).incumbent_objective, threads=2)


def test_the_lp_takes_over_from_a_qp_that_is_slow(monkeypatch):
    model = quadratics.integer_least_squares(6, 0)
    monkeypatch.setattr(qp, "_GRACE", 0.0)
    monkeypatch.setattr(qp, "_SLOWEST", 0.0)
    assert restarts(check_optimum(model, optimum_of(model))) == 1


def test_many_modes_of_a_controller_are_left_to_hull_cuts_and_a_schedule_to_the_learning_search():
    assert quadratic_of(quadratics.switched_system(30, 0)) is None
    assert restarts(solve(schedules.delays(jobs=5, machines=2, power=2, seed=0))) == 1
