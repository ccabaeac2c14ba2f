"""The parts of the semidefinite relaxation hold at feasible points, whatever the multipliers and the units are."""

import itertools

import numpy as np
import pyomo.environ as pyo
import pytest
from random_quadratics import feasible_points, random_program

from pyomo_minlpext.core.problem.feasibility import FeasibilityChecker
from pyomo_minlpext.core.problem.problem import Box
from pyomo_minlpext.core.problem.tape import Matrix
from pyomo_minlpext.interface.reading.model import read
from pyomo_minlpext.interface.reading.values import point_from_values
from pyomo_minlpext.presolve.quadratic_program import QuadraticProgram
from pyomo_minlpext.relaxation.semidefinite.cube import Cube, Equations
from pyomo_minlpext.relaxation.semidefinite.dual_bound import dual_bound
from pyomo_minlpext.relaxation.semidefinite.relaxation import SemidefiniteRelaxation, _diagonal_rows
from pyomo_minlpext.relaxation.semidefinite.triangles import Triangles


def program_of(m):
    problem = read(m).problem
    return QuadraticProgram.of(problem, problem.box(), 100)


def cube_of(program, box=None):
    return Cube(program, Equations(program), box or program.box, 1e-6)


def function_values(program, y):
    functions = program.functions
    return np.bincount(functions.owners(), functions.coef * y[functions.left] * y[functions.right], len(functions.lo))


def lifted(cube, y):
    z = np.zeros(cube.width)
    z[: cube.size] = cube.scaled(y[None])[0]
    return z[: cube.size], np.outer(z, z).ravel()


def solutions(seed):
    """A program in integers with slacks, and its solutions with their objectives by Pyomo's own evaluation."""
    m = random_program(seed, "integer")
    if hasattr(m, "t"):
        return None, []
    reading = read(m)
    plain = program_of(m)
    inequalities = plain.functions.linear_inequalities()
    found = []
    for point in feasible_points(m):
        y = np.append(1.0, point_from_values(reading, point.items())[plain.variables])
        found.append(
            (np.append(y, function_values(plain, y)[inequalities]), m.objective.sense * pyo.value(m.objective))
        )
    return plain.with_slacks(inequalities), found


@pytest.mark.parametrize("seed", range(24))
def test_a_cube_has_every_solution_and_no_multipliers_prove_more_than_the_least(seed):
    rng = np.random.default_rng(seed)
    program, found = solutions(seed)
    for centre, _ in found[:: max(len(found) // 2, 1)]:
        assert (program.box.lb <= centre).all() and (centre <= program.box.ub).all()
        assert (centre[program.integer] % 1 == 0).all()
        box = program.box.copy()
        side = rng.integers(0, 4, program.size)
        side[len(program.variables) + 1 :] = 0
        box.lb[side == 1] = centre[side == 1]
        box.ub[side == 2] = centre[side == 2]
        cube = cube_of(program, box)
        assert cube.is_feasible
        inside = [(y, value) for y, value in found if (box.lb <= y).all() and (y <= box.ub).all()]
        rows = Matrix.stacked([_diagonal_rows(cube), cube.rows])
        for y, value in inside:
            z, moments = lifted(cube, y)
            level = rows.row_sums(rows.val * moments[rows.idx])
            assert (rows.lo - 1e-13 <= level).all() and (level <= rows.hi + 1e-13).all()
            assert np.linalg.norm(cube.face.normals @ z) <= cube.face.error
            assert value - 1e-8 * cube.spread - 1e-4 < cube.offset + cube.unit * cube.cost @ moments <= value
        least = min(value for _, value in inside)
        for size in (0.0, 0.1, 3.0):
            multipliers = size * rng.normal(size=len(rows.lo))
            multipliers[np.isinf(np.where(multipliers > 0, rows.hi, rows.lo))] = 0.0
            assert cube.offset + cube.unit * dual_bound(cube, rows, multipliers).bound <= least
        relaxation = SemidefiniteRelaxation(cube, None, rng)
        for _ in range(8):
            relaxation.improve(least)
        assert relaxation.bound <= least


def test_the_bound_on_a_ball_reaches_the_least_eigenvalue():
    rng = np.random.default_rng(0)
    matrix = rng.normal(size=(9, 9))
    m = pyo.ConcreteModel()
    m.x = pyo.Var(range(9), bounds=(-1, 1))
    m.ball = pyo.Constraint(expr=sum(x * x for x in m.x.values()) <= 1)
    m.objective = pyo.Objective(expr=sum(float(matrix[i, j]) * m.x[i] * m.x[j] for i in m.x for j in m.x))
    least = np.linalg.eigvalsh(matrix + matrix.T)[0] / 2
    relaxation = SemidefiniteRelaxation(cube_of(program_of(m)), None, rng)
    for _ in range(40):
        relaxation.improve(least)
    assert least - 1e-5 < relaxation.bound <= least


def test_equations_that_differ_by_the_tolerance_leave_their_points_on_the_face():
    m = pyo.ConcreteModel()
    m.x = pyo.Var(range(3), domain=pyo.Binary)
    m.rows = pyo.ConstraintList()
    m.rows.add(sum(m.x.values()) == 1)
    m.rows.add(sum(0.3333333 * x for x in m.x.values()) == 1 / 3)
    m.objective = pyo.Objective(expr=m.x[0] * m.x[1] - m.x[1] * m.x[2])
    cube = cube_of(program_of(m))
    assert np.abs(cube.face.normals @ [1.0, 1.0, -1.0, -1.0]).max() < 1e-6


def test_triangles_hold_on_the_cube_and_the_most_violated_is_found():
    rng = np.random.default_rng(0)
    factor = rng.normal(size=(2, 7))
    factor /= np.linalg.norm(factor, axis=0)
    moments = factor.T @ factor
    triangles = Triangles.none().with_violated(moments, 100)
    rows = triangles.rows(7)
    violations = rows.row_sums(rows.val * moments.ravel()[rows.idx])
    every = [
        -1 - s * moments[i, j] - t * moments[i, k] - s * t * moments[j, k]
        for i, j, k in itertools.combinations(range(7), 3)
        for s, t in itertools.product((-1, 1), repeat=2)
    ]
    assert violations.min() > 0 and violations.max() == pytest.approx(max(every))
    assert len(triangles.with_violated(moments, 100).corners) == len(triangles.corners)
    renamed = triangles.renamed(np.array([0, 1, 0, 2, 3, 0, 4]), rng.choice([-1.0, 1.0], 7)).rows(7)
    for z in [*itertools.product((-1.0, 1.0), repeat=6), *rng.uniform(-1, 1, (50, 6))]:
        products = np.outer([1, *z], [1, *z]).ravel()
        assert all((each.row_sums(each.val * products[each.idx]) <= 1e-15).all() for each in (rows, renamed))


@pytest.mark.parametrize("sense", [1, -1])
def test_a_program_substitutes_its_epigraph_its_fixed_variables_and_the_copies_of_binaries(sense):
    m = pyo.ConcreteModel()
    m.x = pyo.Var(range(3), bounds=(-3, 5))
    m.b = pyo.Var(domain=pyo.Binary)
    m.t = pyo.Var()
    m.x[2].bounds = 2, 2
    m.copy = pyo.Constraint(expr=2 * m.x[0] - 6 * m.b == -2)
    body = (m.x[0] - 2 * m.x[1] + 1) * (m.x[0] + m.x[2]) + m.x[1] * m.b + 7
    m.epigraph = pyo.Constraint(expr=(-40 - 1e3, 4 * sense * m.t - body, 1e3))
    m.objective = pyo.Objective(expr=3 * m.t + m.x[0], sense=sense)
    problem = read(m).problem
    program = QuadraticProgram.of(problem, problem.box(), 2)
    checker = FeasibilityChecker(problem, 1e-9)
    for y in ([1.0, 0.0, 0.0], [1.0, 1.0, 0.0], [1.0, 0.0, 1.0], [1.0, 1.0, 1.0]):
        x = program.point(np.array(y))
        assert not checker.violated(x)
        assert function_values(program, np.array(y))[0] == pytest.approx(checker.objective(x))
        j = program.epigraph[0]
        x[j] -= 1e-3 * sense
        assert checker.violated(x)


@pytest.mark.parametrize("term", [lambda x, y: x * x * y, lambda x, y: pyo.exp(x) + x * y, lambda x, y: x / y])
def test_only_a_bounded_problem_of_degree_two_is_a_program(term):
    m = pyo.ConcreteModel()
    m.x = pyo.Var(range(2), bounds=(1, 2))
    m.objective = pyo.Objective(expr=term(m.x[0], m.x[1]))
    assert program_of(m) is None
    m.objective.expr = m.x[0] * m.x[1]
    problem = read(m).problem
    assert QuadraticProgram.of(problem, problem.box(), 2) is not None
    assert QuadraticProgram.of(problem, problem.box(), 1) is None
    assert QuadraticProgram.of(problem, Box(np.ones(2), np.array([2.0, np.inf])), 2) is None
