"""The semidefinite search finds the optimum, and none of its steps loses a feasible point."""

import itertools

import numpy as np
import pyomo.environ as pyo
import pytest
from audit import audit
from families import indefinite
from helpers import check_optimum, solve, status
from pyomo.repn import generate_standard_repn
from random_quadratics import KINDS, check_random_program, feasible_points, random_program, semidefinite_first

from pyomo_minlpext.interface.reading.model import read
from pyomo_minlpext.presolve.quadratic_program import QuadraticProgram
from pyomo_minlpext.relaxation.semidefinite.cube import Cube, Equations
from pyomo_minlpext.relaxation.semidefinite.relaxation import SemidefiniteRelaxation
from pyomo_minlpext.search.semidefinite.branching import children_of


def optimum_of_binaries(m):
    """The optimal value and point of a model with the binaries ``x`` and no rows, by enumeration."""
    repn = generate_standard_repn(m.objective.expr)
    points = np.array(list(itertools.product((0.0, 1.0), repeat=len(m.x))))
    values = sum(coef * points[:, x.index()] for x, coef in zip(repn.linear_vars, repn.linear_coefs))
    for (x, y), coef in zip(repn.quadratic_vars, repn.quadratic_coefs):
        values = values + coef * points[:, x.index()] * points[:, y.index()]
    best = np.argmin(m.objective.sense * values)
    return values[best], {x.name: value for x, value in zip(m.x.values(), points[best])}


@pytest.mark.parametrize("kind", KINDS)
def test_random_programs_agree_with_enumeration_and_scip(kind):
    algorithms = [check_random_program(seed, kind).extra_info.algorithm for seed in range(6)]
    assert algorithms.count("semidefinite") >= 2


@pytest.mark.parametrize("seed", [1, 2, 3, 5, 6, 9])
@pytest.mark.parametrize("kind", ["binary", "integer"])
def test_no_node_loses_a_feasible_point(kind, seed):
    m = random_program(seed, kind)
    if hasattr(m, "t"):
        m.t.fix(40)
    points = list(feasible_points(m))
    m.x.set_values(dict.fromkeys(m.x))
    with semidefinite_first(is_weak=seed % 2 == 1):
        assert not points or audit(m, points[:: len(points) // 12 + 1], nodes=12, symmetry=False) > 0


@pytest.mark.parametrize("threads", [1, 2])
def test_a_dense_cut_goes_to_the_semidefinite_search_by_default(threads):
    m = indefinite.max_cut(16, 1.0, 0)
    info = check_optimum(m, *optimum_of_binaries(m), threads=threads).extra_info
    assert (info.algorithm, info.convex) == ("semidefinite", False)
    assert solve(m, algorithm="lp_bb", node_limit=1).extra_info.algorithm == "lp_bb"


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize("bias", [0, 3, -3])
def test_only_a_cut_without_a_bias_is_searched_on_one_side(seed, bias):
    m = indefinite.max_cut(7, 0.9, seed)
    m.objective.expr += bias * sum((-1) ** i * (i + 1) * x for i, x in m.x.items()) / 8
    with semidefinite_first(is_weak=True):
        check_optimum(m, *optimum_of_binaries(m), symmetry=False)


@pytest.mark.parametrize(
    "build",
    [
        lambda: indefinite.box_qp(16, 1.0, 0),
        lambda: indefinite.simplex_qp(15, 0),
        lambda: indefinite.graph_partition(9, 3, 1.0, 0),
        lambda: indefinite.densest_subgraph(18, 6, 0.8, 0),
    ],
)
def test_the_two_searches_agree(build):
    expected = solve(build(), algorithm="lp_bb").incumbent_objective
    assert check_optimum(build(), expected).extra_info.algorithm == "semidefinite"


def test_a_limit_leaves_a_valid_bound():
    m = indefinite.max_cut(14, 1.0, 3)
    with semidefinite_first(is_weak=True):
        results = solve(m, node_limit=2, load_solutions=False)
    assert status(results) == "maxEvaluations" and results.extra_info.nodes == 2
    assert -np.inf < results.objective_bound <= optimum_of_binaries(m)[0]


@pytest.mark.parametrize("domain", [pyo.Integers, pyo.Reals])
def test_the_children_of_a_box_cover_it(domain):
    m = indefinite.box_qp(4, 1.0, 0)
    for x in m.x.values():
        x.domain = domain
        x.bounds = -4, 5
    problem = read(m).problem
    program = QuadraticProgram.of(problem, problem.box(), 4)
    cube = Cube(program, Equations(program), program.box, 1e-6)
    relaxation = SemidefiniteRelaxation(cube, None, np.random.default_rng(0))
    down, up = children_of(program, program.box, relaxation)
    (j,) = np.flatnonzero(down.ub < program.box.ub)
    assert (down.lb == program.box.lb).all() and (up.ub == program.box.ub).all()
    assert np.flatnonzero(up.lb > program.box.lb).tolist() == [j]
    assert up.lb[j] - down.ub[j] == (1 if domain is pyo.Integers else 0)


@pytest.mark.parametrize("is_equation", [False, True])
@pytest.mark.parametrize("excess", [1e-9, 1e-3])
def test_only_rows_that_are_missed_by_more_than_rounded_data_are_infeasible(is_equation, excess):
    m = indefinite.box_qp(16, 1.0, 0)
    x = m.x
    m.rows = pyo.ConstraintList()
    for i, j in itertools.combinations(range(3), 2):
        m.rows.add(x[i] + x[j] <= 2 / 3)
    m.rows.add((1 + excess, x[0] + x[1] + x[2], 1 + excess if is_equation else None))
    assert status(solve(m)) == ("optimal" if excess < 1e-6 else "infeasible")


@pytest.mark.parametrize("threads", [1, 2])
def test_a_quadratic_on_a_small_ball_is_solved_by_the_search_as_a_rival_of_the_tree(threads):
    matrix = np.random.default_rng(1).normal(size=(10, 10))
    eigenvalues, vectors = np.linalg.eigh(matrix + matrix.T)
    m = pyo.ConcreteModel()
    m.x = pyo.Var(range(10), bounds=(-1, 1))
    m.ball = pyo.Constraint(expr=sum(x * x for x in m.x.values()) <= 1)
    m.objective = pyo.Objective(expr=sum(float(matrix[i, j]) * m.x[i] * m.x[j] for i in m.x for j in m.x))
    optimum = {x.name: value for x, value in zip(m.x.values(), vectors[:, 0])}
    info = check_optimum(m, eigenvalues[0] / 2, optimum, threads=threads, time_limit=20).extra_info
    assert info.algorithm == "lp_bb" and "semidefinite" in info.time
