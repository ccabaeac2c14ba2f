"""Linear presolve: each reduction on a model made for it, its near misses, and random models against SCIP."""

import re

import pyomo.environ as pyo
import pytest
from helpers import check_optimum, solve, status, violations
from pyomo.contrib.solver.common.factory import SolverFactory
from redundant_models import check

from pyomo_minlpext.presolve.linear import rounds
from pyomo_minlpext.presolve.linear.rows import ratio_of


@pytest.fixture(autouse=True)
def on_any_size(monkeypatch):
    monkeypatch.setattr(rounds, "MIN_SIZE", 0)


def model(rows, objective, **bounds):
    """Variables named by keyword, of which those in capitals are integers, with rows and objective as text."""
    m = pyo.ConcreteModel()
    for name, own in bounds.items():
        m.add_component(name, pyo.Var(bounds=own, domain=pyo.Integers if name.isupper() else pyo.Reals))
    names = {name: m.component(name) for name in bounds}
    m.rows = pyo.Constraint(range(len(rows)), rule=lambda m, k: eval(rows[k], names))
    m.objective = pyo.Objective(expr=eval(objective, names))
    return m


BOX, FREE = (0, 4), (0, None)
NEAR = "(x - 3)**2 + (y - 3)**2"
CASES = {
    "fixed variables": (["x + y + z <= 5", "z >= 1"], NEAR, 2, {"z": (0, 1)}),
    "singleton rows": (["2*x <= 4"], NEAR, 1, {}),
    "redundant rows": (["x + y <= 9", "x + 2*y <= 4"], NEAR, 5, {}),
    "parallel rows": (["x + y <= 5", "-2*x - 2*y >= -8"], NEAR, 2, {}),
    "dual fixing": (["x + y + z <= 4"], NEAR + " + z", 2, {"z": BOX}),
    "singleton columns": (["x + y + s == 6"], NEAR + " + s", 4, {"s": (2, 3)}),
    "aggregation": (["z == 2*x + 1", "z + y <= 5"], NEAR, 5, {"z": (0, 9)}),
}


@pytest.mark.parametrize("name", CASES)
def test_a_reduction_is_made_and_keeps_the_optimum(name):
    rows, objective, expected, bounds = CASES[name]
    check_optimum(model(rows, objective, x=BOX, y=BOX, **bounds), expected)
    log = SolverFactory("minlpext").solve(model(rows, objective, x=BOX, y=BOX, **bounds)).solver_log
    assert re.search(f"reduction +{name} ", log)


def test_rows_that_are_nearly_parallel_stay_apart():
    assert ratio_of({0: 1.0, 1: -3.0}, {0: -0.5, 1: 1.5}) == -2
    assert ratio_of({0: 1.0, 1: -3.0}, {0: 0.1, 1: -0.3}) == ratio_of({0: 1.0}, {0: 1.0, 1: 1e-300}) == 0


def test_what_is_left_of_a_cancellation_does_not_become_a_constraint():
    rows = ["x == 0.1*y", "3*x - 0.3*y + z == 0", "z <= 0"]
    check_optimum(model(rows, "(y - 2)**2", x=BOX, y=BOX, z=BOX), 0)


def test_an_integer_is_not_replaced_by_a_fraction_of_another():
    check_optimum(model(["2*N == M"], "(M - 3)**2", N=(0, 5), M=(0, 9)), 1)


def test_a_long_chain_of_equations_does_not_shrink_a_variable_away():
    m = pyo.ConcreteModel()
    m.x = pyo.Var(range(40), bounds=(0, None))
    m.chain = pyo.Constraint(range(39), rule=lambda m, k: m.x[k + 1] == 0.7 * m.x[k])
    m.objective = pyo.Objective(expr=(m.x[0] - 5) ** 2)
    check_optimum(m, 0)
    assert m.x[39].value == pytest.approx(5 * 0.7**39, rel=1e-3)


def test_duals_belong_to_the_users_rows_though_presolve_has_removed_them():
    m = model(["z == 2*x + 1", "z + y <= 5", "2*z + 2*y <= 11"], NEAR, x=BOX, y=BOX, z=(0, 9))
    m.dual = pyo.Suffix(direction=pyo.Suffix.IMPORT)
    assert status(solve(m)) == "optimal"
    assert [m.dual[row] for row in m.rows.values()] == pytest.approx([2, -2, 0], abs=1e-3)


def test_every_solution_of_the_pool_has_its_eliminated_variables():
    rows = ["z == 2*N + 1", "z + M + s == 8", "w == z + M"]
    m = model(rows, "(N - 2.4)**2 + (M - 2.6)**2 + 0.1*w", N=BOX, M=BOX, z=(0, 9), s=BOX, w=FREE)
    loader = SolverFactory("minlpext").solve(m).solution_loader
    assert len(loader.get_solution_ids()) > 1
    for number in loader.get_solution_ids():
        loader.solution(number).load_vars()
        assert not list(violations(m))


@pytest.mark.parametrize("seed", range(24))
def test_random_redundant_models_agree_with_scip_under_audit(seed):
    assert check(seed).extra_info.status == "optimal"
