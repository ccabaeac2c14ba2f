"""Tabu search reaches the optimum of small quadratic programs, and only offers feasible points."""

import numpy as np
import pyomo.environ as pyo
import pytest
from families import indefinite
from helpers import solve, solve_with_scip

from pyomo_minlpext.core.control.control import Control
from pyomo_minlpext.core.control.settings import Settings
from pyomo_minlpext.interface.reading.model import read
from pyomo_minlpext.presolve.quadratic_program import QuadraticProgram
from pyomo_minlpext.search.heuristics.tabu import TabuSearch


def knapsack_of_integers():
    m = indefinite.box_qp(6, 1.0, 2)
    for x in m.x.values():
        x.domain = pyo.Integers
        x.bounds = -1, 3
    m.knapsack = pyo.Constraint(expr=(2, sum(1e3 * (i + 1) * x for i, x in m.x.items()), 9e3))
    return m


def convex_along_each_variable():
    m = indefinite.box_qp(6, 1.0, 1)
    m.objective.expr += sum(60 * x * x - 40 * x for x in m.x.values())
    return m


def program_of(m):
    problem = read(m).problem
    return problem, QuadraticProgram.of(problem, problem.box(), 100)


@pytest.mark.parametrize(
    "build",
    [
        convex_along_each_variable,
        knapsack_of_integers,
        lambda: indefinite.box_qp(10, 0.8, 0),
        lambda: indefinite.graph_partition(6, 3, 0.7, 0),
        lambda: indefinite.densest_subgraph(12, 5, 0.5, 0),
    ],
)
def test_it_reaches_the_optimum(build):
    m = build()
    problem, program = program_of(m)
    control = Control.of(problem, Settings())
    rng = np.random.default_rng(0)
    tabu = TabuSearch(program, rng, control)
    for _ in range(5):
        tabu.run_from(rng.uniform(*program.box), 300)
    assert control.incumbent.value == pytest.approx(m.objective.sense * solve_with_scip(m), rel=1e-5)


def test_it_leaves_rows_with_products_or_continuous_variables_alone():
    assert TabuSearch.applies_to(program_of(knapsack_of_integers())[1])
    assert not TabuSearch.applies_to(program_of(indefinite.simplex_qp(4, 0))[1])
    assert not TabuSearch.applies_to(program_of(indefinite.qcqp(4, 0, 1, 1.0, 0))[1])


def test_it_gives_the_tree_a_point_before_the_root(capsys):
    solve(indefinite.max_cut(60, 0.07, 0), algorithm="lp_bb", node_limit=1, tee=True)
    assert "* tabu search" in capsys.readouterr().out
