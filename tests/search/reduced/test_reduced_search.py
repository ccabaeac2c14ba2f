"""Whole solves in which the reduced-space search proves the bound."""

import itertools

import numpy as np
import pyomo.environ as pyo
import pytest
from families.engineering import CURVES, curve_fit, smooth_network
from helpers import check_optimum, parts_of, point_of, solve_with_scip
from scipy.optimize import least_squares

from pyomo_minlpext.core.control.budget import Stop
from pyomo_minlpext.search.reduced.search import NAME, ReducedSearch


def searched_alone(model):
    """The incumbent after the search has run to its end, without a tree, a heuristic or a local solver."""
    parts = parts_of(model, for_solve=True)[1]
    parts.control.incumbent.use_reformulation(parts.formulation.unlifted)
    search = ReducedSearch.of(parts.formulation.unlifted, parts.domain.box, len, parts.control)
    assert search.search_for(1e7)
    assert parts.control.incumbent.is_gap_closed()
    return parts.control.incumbent


@pytest.mark.parametrize(("curve", "threads"), [("logistic", 1), ("oscillation", 1), ("peak", 2)])
def test_a_fit_has_the_least_squares_of_a_local_solve_from_the_truth(curve, threads, capsys):
    m = curve_fit(curve, points=30, seed=1)

    def residuals(p):
        m.p.set_values(dict(enumerate(p.tolist())), skip_validation=True)
        return [pyo.value(square.args[0]) for square in m.cost.expr.args]

    fit = least_squares(residuals, CURVES[curve][1], xtol=1e-12)
    residuals(fit.x)
    optimum = point_of(m)
    m.p.set_values(dict.fromkeys(m.p))
    check_optimum(m, 2 * fit.cost, optimum, threads=threads, tee=True)
    assert f"starts in their {NAME}" in capsys.readouterr().out


def test_a_network_under_a_row_has_the_optimum_of_scip():
    m = smooth_network("softplus", inputs=2, width=3, depth=2, seed=3, nested=False)
    m.budget = pyo.Constraint(expr=m.x[0] ** 2 - m.x[1] + m.neurons[2] <= 0.5)
    assert searched_alone(m).value == pytest.approx(solve_with_scip(m.clone()), rel=3e-4)


@pytest.mark.parametrize("least", [1, 3])
def test_integers_with_huge_powers_agree_with_enumeration(least):
    m = pyo.ConcreteModel()
    m.n = pyo.Var(range(2), domain=pyo.Integers, bounds=(least, 25))
    a, b = m.n.values()
    m.equal = pyo.Constraint(expr=a**b == b**a)
    m.ordered = pyo.Constraint(expr=a + 1 <= b)
    m.cost = pyo.Objective(expr=-a - b)
    pairs = itertools.combinations(range(least, 26), 2)
    assert searched_alone(m).value == min((-a - b for a, b in pairs if a**b == b**a), default=np.inf)


def test_rows_that_only_conflict_together_are_infeasible():
    m = pyo.ConcreteModel()
    m.x = pyo.Var(range(2), bounds=(-2, 2))
    m.y = pyo.Var(range(2), bounds=(-50, 50))
    wave = pyo.sin(3 * m.x[0]) * m.x[1]
    m.above = pyo.Constraint(expr=m.y[0] + m.y[1] >= wave + 0.5)
    m.below = pyo.Constraint(expr=m.y[0] + m.y[1] <= wave - pyo.cos(m.x[0]) ** 2)
    m.cost = pyo.Objective(expr=m.y[0] - 2 * m.y[1] + m.x[0] * m.x[1])
    assert searched_alone(m).point is None


def test_a_limit_on_the_nodes_counts_the_boxes():
    parts = parts_of(curve_fit("decays", points=12, seed=0), for_solve=True, node_limit=50)[1]
    search = ReducedSearch.of(parts.formulation.unlifted, parts.domain.box, len, parts.control)
    with pytest.raises(Stop, match="node limit"):
        search.search_for(1e7)
    assert parts.control.budget.nodes == 50


def fit_of_waves(truth):
    """A fit of two amplitudes and two frequencies, all in [0, 1], whose residuals vanish at the truth."""
    m = pyo.ConcreteModel()
    m.x = pyo.Var(range(4), bounds=(0, 1))

    def waves(x, t):
        return x[0] * pyo.sin(9 * x[1] * t) + x[2] * pyo.sin(7 * x[3] * t)

    m.cost = pyo.Objective(expr=sum((waves(m.x, t) - waves(truth, t)) ** 2 for t in np.linspace(0.1, 3, 20).tolist()))
    m.rows = pyo.ConstraintList()
    return m


@pytest.mark.parametrize("excess", [0, 1e-9])
@pytest.mark.parametrize("seed", range(5))
def test_what_rounding_leaves_of_a_redundant_equation_cuts_off_nothing(seed, excess):
    rng = np.random.default_rng(seed)
    first, second, truth = rng.integers(1, 9, (3, 4))
    m = fit_of_waves((truth / 10).tolist())
    for row, error in ((first, 0), (second, 0), (first + second, excess)):
        m.rows.add(sum(int(a) / 10 * x for a, x in zip(row, m.x.values())) == int(row @ truth) / 100 + error)
    assert searched_alone(m).value == pytest.approx(0, abs=2e-6)


@pytest.mark.parametrize("excess", [0, 1e-9])
@pytest.mark.parametrize("factor", [3, 7, 11])
def test_equations_may_hold_a_variable_on_its_bound(factor, excess):
    m = fit_of_waves([0.6, 0.3, 0.0, 0.2])
    x = m.x
    m.rows.add(0.1 * x[0] + 0.7 * x[1] - 0.3 * x[3] + x[2] == 0.21)
    m.rows.add(factor / 10 * x[0] + 7 * factor / 10 * x[1] - 3 * factor / 10 * x[3] == 21 * factor / 100 + excess)
    assert searched_alone(m).value == pytest.approx(0, abs=2e-6)


@pytest.mark.parametrize(("excess", "least"), [(1e-9, 1 / 9), (1e-3, np.inf)])
def test_only_rows_that_are_missed_by_more_than_rounded_data_are_infeasible(excess, least):
    m = pyo.ConcreteModel()
    m.x = pyo.Var(range(3), bounds=(0, 1))
    m.rows = pyo.ConstraintList()
    for x, y in itertools.combinations(m.x.values(), 2):
        m.rows.add(x + y <= 2 / 3)
    m.rows.add(sum(m.x.values()) >= 1 + excess)
    m.cost = pyo.Objective(expr=m.x[0] * m.x[1])
    assert searched_alone(m).value == pytest.approx(least, rel=2e-4)
