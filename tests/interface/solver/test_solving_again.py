"""A solver object that meets a model again starts from the last solve, and proves everything anew."""

import pyomo.environ as pyo
import pytest
from helpers import point_of
from pyomo.contrib.solver.common.factory import SolverFactory

import pyomo_minlpext  # noqa: F401
from examples import constrained_layout
from pyomo_minlpext.search.phases.stages import ends_without_milp_cuts


def sites():
    """A point in one of three discs, as near to a target as possible."""
    m = pyo.ConcreteModel()
    m.target, m.radius = pyo.Param(initialize=0.0, mutable=True), pyo.Param(initialize=1.0, mutable=True)
    m.x, m.z = pyo.Var(bounds=(-5, 25)), pyo.Var(bounds=(-5, 5))
    m.y = pyo.Var([0, 10, 20], domain=pyo.Binary)
    m.one = pyo.Constraint(expr=sum(m.y.values()) == 1)
    m.disc = pyo.Constraint(
        m.y.index_set(), rule=lambda m, c: (m.x - c) ** 2 + m.z**2 <= m.radius**2 + 700 * (1 - m.y[c])
    )
    m.objective = pyo.Objective(expr=(m.x - m.target) ** 2 + (m.z - 4) ** 2)
    return m


def test_a_sweep_has_the_true_optima_though_the_last_solution_becomes_poor_or_infeasible():
    m, solver = sites(), pyo.SolverFactory("minlpext")
    for target, radius in [(0, 1), (1, 1), (9, 2), (9, 0.5), (22, 0.5), (22, 3), (-3, 0.1)]:
        m.target, m.radius = target, radius
        best = min((((target - c) ** 2 + 16) ** 0.5 - radius) ** 2 for c in m.y)
        results = solver.solve(m)
        assert pyo.value(m.objective) == pytest.approx(best, rel=2e-4)
        assert results.problem.lower_bound <= best + 1e-6


def test_the_last_solution_is_the_first_of_the_next_solve():
    m, solver, seen = sites(), pyo.SolverFactory("minlpext"), []
    m.target = 12
    best = solver.solve(m, load_solutions=False).problem.upper_bound
    solver.solve(m, load_solutions=False, callback=lambda progress: seen.append(progress.incumbent))
    assert next(value for value in seen if value is not None) == pytest.approx(best, rel=1e-6)


def test_a_changed_or_another_model_is_solved_as_new():
    m, solver = sites(), pyo.SolverFactory("minlpext")
    solver.solve(m)
    m.y[0].fix(0)
    m.extra = pyo.Var(bounds=(2, 3))
    m.objective.expr += m.extra
    solver.solve(m)
    assert pyo.value(m.objective) == pytest.approx(2 + (116**0.5 - 1) ** 2, rel=2e-4)
    solver.solve(other := sites())
    assert pyo.value(other.objective) == pytest.approx(9, rel=2e-4)


def test_the_bound_of_a_linear_program_is_its_optimum():
    m = pyo.ConcreteModel()
    m.x = pyo.Var()
    m.least, m.objective = pyo.Constraint(expr=m.x >= 1), pyo.Objective(expr=m.x)
    assert 1 - 1e-8 <= pyo.SolverFactory("minlpext").solve(m).problem.lower_bound <= 1


def test_a_step_that_was_in_vain_rests_and_is_then_tried_again():
    m, solver = sites(), SolverFactory("minlpext")
    logs = [solver.solve(m).solver_log for _ in range(17)]
    assert [k for k, log in enumerate(logs) if "linear presolve" in log] == [0, 16]


def test_after_a_short_tree_the_milp_cuts_are_put_off():
    m, solver = constrained_layout.build(), SolverFactory("minlpext")
    first, second = solver.solve(m), solver.solve(m)
    assert "MILP cuts" in first.solver_log and "MILP cuts" not in second.solver_log
    assert second.incumbent_objective == pytest.approx(first.incumbent_objective, rel=1e-4)


def test_milp_cuts_that_were_put_off_are_added_if_the_tree_grows_long(monkeypatch):
    m, solver = constrained_layout.build(), SolverFactory("minlpext")
    best, optimum = solver.solve(m).incumbent_objective, point_of(m)
    trial = "pyomo_minlpext.search.phases.course.ends_without_milp_cuts"
    monkeypatch.setattr(trial, lambda parts, tree, work: ends_without_milp_cuts(parts, tree, 0.01 * work))
    for _ in range(2):
        results = solver.solve(m, debug_solution=optimum)
        assert "MILP cuts" in results.solver_log and results.incumbent_objective == pytest.approx(best, rel=1e-4)
