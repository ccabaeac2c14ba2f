"""A fault in a proof shows itself as a point below the bound, and the solve then starts again with plain methods."""

import math

import numpy as np
import pyomo.environ as pyo
import pytest
from helpers import VOID_PROOF, solve
from pyomo.contrib.solver.common.factory import SolverFactory

from pyomo_minlpext.core.control.control import Control
from pyomo_minlpext.core.control.gate import Keeps
from pyomo_minlpext.core.control.incumbent import Incumbent
from pyomo_minlpext.core.control.settings import Settings
from pyomo_minlpext.core.problem.problem import Row
from pyomo_minlpext.interface.reading.model import read
from pyomo_minlpext.presolve.presolver import PresolverEntry
from pyomo_minlpext.search.assembly import plugins

#: The cheaper of the two modes, with x = 3.
OPTIMUM = 1


def two_modes():
    m = pyo.ConcreteModel()
    m.x, m.mode = pyo.Var(bounds=(0, 5)), pyo.Var(domain=pyo.Binary)
    m.limit = pyo.Constraint(expr=m.x <= 1 + 4 * m.mode)
    m.objective = pyo.Objective(expr=(m.x - 3) ** 2 + m.mode)
    return m


def drops_a_mode(presolved):
    presolved.problem.rows.append(Row({1: 1.0}, hi=0.0))
    return 1


def drops_a_range(presolved):
    presolved.problem.rows.append(Row({0: 1.0}, hi=2.0))
    return 1


def finds_it_infeasible(_):
    return None


FAULTS = [drops_a_mode, drops_a_range, finds_it_infeasible]


def plant(monkeypatch, fault, keeps=Keeps.ONE_OPTIMUM, as_for_users=True):
    def presolvers(*arguments, sound=plugins.presolvers):
        return [PresolverEntry("fault", fault, keeps), *sound(*arguments)]

    monkeypatch.setattr(plugins, "presolvers", presolvers)
    if as_for_users:
        monkeypatch.setattr(Incumbent, "void_proof", VOID_PROOF)


@pytest.mark.parametrize(("fault", "has_start"), [*((fault, False) for fault in FAULTS), (finds_it_infeasible, True)])
def test_users_get_the_right_answer_and_the_log_says_why_it_took_two_searches(monkeypatch, fault, has_start):
    plant(monkeypatch, fault)
    m = two_modes()
    if has_start:
        m.x.value, m.mode.value = 3, 1
    results = SolverFactory("minlpext").solve(m, raise_exception_on_nonoptimal_result=False, load_solutions=False)
    assert results.extra_info.status == "optimal" and results.extra_info.events.get("refuted proofs") == 1
    assert results.objective_bound <= results.incumbent_objective == pytest.approx(OPTIMUM, abs=1e-5)
    assert "plainest methods, since a point from" in results.solver_log
    assert all(state.bound <= OPTIMUM + 1e-6 for state in results.extra_info.history)


def test_a_fault_that_the_plainest_methods_have_too_leaves_a_point_and_no_bound(monkeypatch):
    plant(monkeypatch, finds_it_infeasible, Keeps.ALL_POINTS)
    results = solve(two_modes())
    assert results.extra_info.status == "unresolved" and "refutes the proof" in results.extra_info.reason
    assert results.objective_bound == -math.inf and results.incumbent_objective < math.inf


def test_in_the_tests_a_refutation_raises(monkeypatch):
    plant(monkeypatch, drops_a_mode, as_for_users=False)
    with pytest.raises(AssertionError, match="refutes the proof"):
        solve(two_modes())


def test_a_point_that_gains_from_the_tolerance_refutes_nothing():
    """The only exact point of x⁴ <= 0 is zero, and 0.03 is within the tolerance."""
    m = pyo.ConcreteModel()
    m.x = pyo.Var(bounds=(-1, 1))
    m.row, m.objective = pyo.Constraint(expr=m.x**4 <= 0), pyo.Objective(expr=-m.x)
    incumbent = Control.of(read(m).problem, Settings()).incumbent
    incumbent.update_bound(0.0)
    assert incumbent.try_solution(np.array([0.03]), "test") and not incumbent.refutation
