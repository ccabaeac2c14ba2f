"""Duals, the pool, warm starts, the history and the closing summary."""

import pyomo.environ as pyo
import pytest
from helpers import point_of, solve, violations
from pyomo.contrib.solver.common.factory import SolverFactory
from pyomo.gdp import Disjunction

from examples import constrained_layout, points_in_balls
from pyomo_minlpext import plot_convergence


def with_suffixes(m):
    m.dual, m.rc = pyo.Suffix(direction=pyo.Suffix.IMPORT), pyo.Suffix(direction=pyo.Suffix.IMPORT)
    return m


def linear(sign):
    m = pyo.ConcreteModel()
    m.x = pyo.Var(range(4), bounds=(0, 4))
    m.rows = pyo.ConstraintList(
        rule=[m.x[0] + 2 * m.x[1] >= 3, m.x[1] + m.x[2] == 5, (-9, m.x[0] - m.x[3], -1), m.x[0] + m.x[3] <= 20]
    )
    cost = m.x[0] + 7 * m.x[1] - m.x[2] + 0.5 * m.x[3]
    m.cost = pyo.Objective(expr=sign * cost, sense=pyo.minimize if sign > 0 else pyo.maximize)
    return with_suffixes(m)


@pytest.mark.parametrize("sign", [1, -1, 1e-6, -1e6])
@pytest.mark.parametrize("later", [False, True])
def test_duals_of_an_lp_are_those_of_pyomos_highs(sign, later):
    ours, theirs, size = linear(sign), linear(sign / abs(sign)), abs(sign)
    results = solve(ours, load_solutions=not later)
    if later:
        ours.solutions.load_from(results)
    pyo.SolverFactory("highs").solve(theirs)
    duals = [[m.dual[row] for row in m.rows.values()] + [m.rc[x] for x in m.x.values()] for m in (ours, theirs)]
    assert [dual / size for dual in duals[0]] == pytest.approx(duals[1], abs=1e-6)


def curved(radius=2.0, floor=0.5):
    m = pyo.ConcreteModel()
    m.x, m.y, m.z = pyo.Var(bounds=(-5, 5)), pyo.Var(bounds=(-5, 5)), pyo.Var(bounds=(floor, 3))
    m.place = Disjunction(expr=[[m.x**2 + m.y**2 <= radius], [pyo.log(-m.x - 3) >= 0]])
    m.gain = pyo.Objective(expr=m.x * m.y + 2 * m.x + m.y - m.z**2, sense=pyo.maximize)
    m.side = pyo.Constraint(expr=m.y >= -1)
    return m


@pytest.mark.parametrize("nlp_solver", ["auto", "slsqp"])
def test_duals_match_finite_differences(nlp_solver):
    def optimum(**data):
        return solve(with_suffixes(curved(**data)), rel_gap=1e-8).incumbent_objective

    m = curved()
    loader = SolverFactory("minlpext").solve(m, nlp_solver=nlp_solver).solution_loader
    disc, other = (disjunct.constraint[1] for disjunct in m.place.disjuncts)
    duals = loader.get_duals()
    assert duals[disc] == pytest.approx((optimum(radius=2.01) - optimum(radius=1.99)) / 0.02, rel=1e-3)
    assert loader.get_reduced_costs([m.z])[m.z] == pytest.approx(
        (optimum(floor=0.51) - optimum(floor=0.49)) / 0.02, 1e-3
    )
    assert duals[other] == duals[m.side] == 0


def test_the_pool_holds_distinct_feasible_solutions_in_order():
    m = constrained_layout.build()
    results = SolverFactory("minlpext").solve(m, pool_size=3)
    loader, choices = results.solution_loader, set()
    objectives = loader.get_objectives()
    assert 2 <= len(objectives) <= 3 and objectives == sorted(objectives)
    assert objectives[0] == results.incumbent_objective
    for k in loader.get_solution_ids():
        loader.solution(k).load_vars()
        assert not list(violations(m))
        assert pyo.value(next(m.component_data_objects(pyo.Objective))) == pytest.approx(objectives[k])
        choices.add(tuple(value for variable, value in loader.solution(k).get_vars().items() if variable.is_binary()))
    assert len(choices) == len(objectives)
    with pytest.raises(ValueError, match="no solution 7"):
        loader.solution(7).load_vars()


def test_a_partial_start_is_completed():
    solved, m = constrained_layout.build(), constrained_layout.build()
    best = solve(solved).incumbent_objective
    for name, value in point_of(solved).items():
        if name.endswith("binary_indicator_var"):
            m.find_component(name).value = value
    assert solve(m, node_limit=0).incumbent_objective == pytest.approx(best, rel=1e-3)


def test_the_history_converges_and_plots(tmp_path):
    results = solve(points_in_balls.build(8, 3))
    history = results.extra_info.history
    bounds, found = [s.bound for s in history], [s.incumbent for s in history if s.incumbent is not None]
    assert bounds == sorted(bounds) and found == sorted(found, reverse=True)
    assert (found[-1], bounds[-1]) == (results.incumbent_objective, results.objective_bound)
    figure = plot_convergence(results, tmp_path / "gap.png")
    assert figure.axes[0].lines[1].get_ydata()[-1] == bounds[-1] and (tmp_path / "gap.png").stat().st_size


def test_an_open_gap_gets_a_hint(capsys):
    m = curved()
    m.free = pyo.Var(bounds=(0, None))
    m.gain.expr += pyo.sin(m.free) * m.x
    solve(m, node_limit=0, obbt=False, tee=True)
    text = " ".join(capsys.readouterr().out.split())
    assert "These lack one: free." in text and "presolve" in text.partition("Time:")[2]
