"""Convex parts, RLT for binaries and vertices keep the optimum, and hold at sampled points."""

import itertools

import numpy as np
import pyomo.environ as pyo
import pytest
from helpers import check_optimum, parts_of, point_of, solve, solve_with_scip

from pyomo_minlpext.core.problem.derivatives import values
from pyomo_minlpext.core.problem.points import PointExtension
from pyomo_minlpext.core.problem.tape import Matrix, Tape
from pyomo_minlpext.interface.reading.model import read
from pyomo_minlpext.presolve.binary_rlt import multiply_binary_rows
from pyomo_minlpext.presolve.convex_parts import with_convex_parts


def quadratic(matrix, linear, lo=0.0, hi=1.0, units=1.0, domain=pyo.Reals):
    """Minimises zᵀ·matrix·z + linear·z, for z = x / units."""
    n, m = len(linear), pyo.ConcreteModel()
    units = np.broadcast_to(units, n).tolist()
    m.x = pyo.Var(range(n), domain=domain, bounds=lambda _, i: (lo * units[i], hi * units[i]))
    m.rows, z = pyo.ConstraintList(), [m.x[i] / units[i] for i in range(n)]
    products = sum(float(matrix[i, j]) * z[i] * z[j] for i in range(n) for j in range(n) if matrix[i, j])
    m.objective = pyo.Objective(expr=sum(float(c) * v for c, v in zip(linear, z)) + products)
    return m, z


def with_spectrum(rng, eigenvalues):
    vectors = np.linalg.qr(rng.normal(size=(len(eigenvalues),) * 2))[0]
    return vectors * eigenvalues @ vectors.T


def binary_points(n):
    return np.array(list(itertools.product((0.0, 1.0), repeat=n)))


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("kind", ["few negative", "many slightly negative", "binary"])
def test_a_split_equals_its_block_and_never_lies_above_it(kind, seed):
    rng, n = np.random.default_rng(seed), 20
    negative = {"few negative": [-1.0, -0.5], "many slightly negative": [-0.01] * 8, "binary": [-0.3] * 3}[kind]
    matrix = with_spectrum(rng, np.append(negative, rng.uniform(3, 9, n - len(negative))))
    if kind == "binary":
        matrix = matrix + 3 * np.ones((n, n))
        m = quadratic(matrix, -matrix.sum(axis=0), domain=pyo.Binary)[0]
    else:
        m = quadratic(matrix, rng.normal(size=n), -1.0, 3.0, 10.0 ** rng.integers(-4, 5, n) if seed else 1.0)[0]
    problem = read(m).problem
    split = with_convex_parts(problem, problem.objective, set())
    concave = [ref for ref, coef in split.nonlinear_terms().items() if coef < 0]
    assert len(concave) == {"few negative": 2, "many slightly negative": n, "binary": 0}[kind]
    tape = Tape.of(problem.graph, [split, problem.objective])
    for _ in range(50):
        x = rng.uniform(*problem.box())
        own, given = values(tape, np.rint(x) if kind == "binary" else x)
        assert given - 1e-8 < own <= given


def test_a_strongly_indefinite_block_keeps_its_products():
    rng = np.random.default_rng(0)
    problem = read(quadratic(rng.normal(size=(12, 12)), rng.normal(size=12))[0]).problem
    assert with_convex_parts(problem, problem.objective, set()) is None


@pytest.mark.parametrize("units", [1.0, 1e-6, 1e4])
def test_a_nearly_convex_quadratic_agrees_with_scip(units):
    def build(units):
        rng = np.random.default_rng(2)
        m, z = quadratic(with_spectrum(rng, [-1.0, 2, 3, 4, 5, 6, 7]), rng.normal(size=7), -1.0, 1.0, units)
        m.rows.add(sum(z) >= 0.5)
        return m

    assert len(parts_of(build(1.0), for_solve=True)[1].formulation.lifted.atoms) == 1
    check_optimum(build(units), solve_with_scip(build(1.0)))


def test_binary_least_squares_agree_with_enumeration():
    rng, points = np.random.default_rng(0), binary_points(14)
    factor = rng.normal(size=(3, 14))
    matrix, linear = factor.T @ factor - 0.2 * np.eye(14), -2 * factor.T @ factor @ rng.random(14)
    m = quadratic(matrix, linear, domain=pyo.Binary)[0]
    assert not parts_of(m, for_solve=True)[1].formulation.conjunctions
    check_optimum(m, ((points @ matrix * points).sum(axis=1) + points @ linear).min())


@pytest.mark.parametrize("weights", [[1] * 8, [1, 2, -1, 3, 1, -2, 1, 1], [0.1, 0.2, 0.3, 0.1, 0.2, 0.7, -0.1, 0.1]])
@pytest.mark.parametrize("density", [1.0, 0.75])
def test_products_of_an_equation_hold_at_all_its_points(weights, density):
    rng, side = np.random.default_rng(3), sum(weights[:3])
    matrix = np.triu(rng.uniform(1, 9, (8, 8)) * (rng.random((8, 8)) < density), 1)
    m, z = quadratic(matrix, np.ones(8), domain=pyo.Binary)
    m.rows.add(sum(w * v for w, v in zip(weights, z)) == side)
    plain = parts_of(m)[1].formulation
    reading, parts, _ = parts_of(m, for_solve=True, presolve=False)
    rows, extend = Matrix.of(parts.formulation.lifted.rows), PointExtension(parts.formulation.lifted, 8)
    order = [reading.columns.by_id[id(v)] for v in m.x.values()]
    points = binary_points(8)[np.abs(binary_points(8) @ weights - side) < 1e-9]
    assert len(rows.lo) > len(plain.lifted.rows)
    for point in points:
        x = extend(point[np.argsort(order)])
        level = rows.row_sums(rows.val * x[rows.idx])
        assert (rows.lo - 1e-12 <= level).all() and (level <= rows.hi + 1e-12).all()
    check_optimum(m, ((points @ matrix * points).sum(axis=1) + points.sum(axis=1)).min())


@pytest.mark.parametrize(("n", "is_multiplied"), [(140, True), (145, False)])
def test_an_equation_is_not_multiplied_beside_very_many_products(n, is_multiplied):
    m, z = quadratic(np.zeros((n, n)), np.ones(n), domain=pyo.Binary)
    m.rows.add(sum(z) == 5)
    problem = read(m).problem
    products = {pair: n + k for k, pair in enumerate(itertools.combinations(range(n), 2))}
    rows = multiply_binary_rows(problem, problem.rows, products, lambda literal: None)
    assert len(rows) == (n if is_multiplied else 0)


def test_a_quadratic_assignment_agrees_with_enumeration():
    n, rng = 5, np.random.default_rng(0)
    flows, distances = rng.integers(1, 9, (2, n, n)) * (1 - np.eye(n))
    m, z = quadratic(np.kron(flows, distances), np.zeros(n * n), domain=pyo.Binary)
    for i in range(n):
        m.rows.add(sum(z[i * n : i * n + n]) == 1)
        m.rows.add(sum(z[i::n]) == 1)
    least = min((flows * distances[np.ix_(p, p)]).sum() for p in itertools.permutations(range(n)))
    assert check_optimum(m, least, algorithm="lp_bb").extra_info.nodes < 5


@pytest.mark.parametrize("units", [1.0, 1e-5, 1e6])
@pytest.mark.parametrize("spoiler", ["none", "convex square", "cube", "row", "sine", "square times another"])
def test_only_a_variable_along_which_all_is_concave_goes_to_its_bounds(spoiler, units):
    def build(units):
        m, z = quadratic(np.array([[-1, 2, -1], [0, 0, 1.5], [0, 0, -0.5]]), [0.3, -0.2, 0.1], -1.0, 2.0, units)
        m.negative = pyo.Var(bounds=(-3, -1), initialize=-1)
        m.objective.expr += 0.4 * z[0] * z[1] * z[2] + {
            "convex square": 9 * z[0] ** 2,
            "cube": -4 * z[0] ** 3 + 12 * z[0] ** 2,
            "sine": 30 * pyo.sin(4 * z[0]),
            "square times another": -9 * z[0] ** 2 * m.negative,
        }.get(spoiler, 0)
        if spoiler == "row":
            m.rows.add(z[0] ** 2 + 0.1 * z[2] <= 0.5)
        return m

    twin = build(1.0)
    optimum = solve_with_scip(twin)
    assert (-0.99 < twin.x[0].value < 1.99) == (spoiler != "none")
    check_optimum(
        build(units), optimum, {name: value * (units if "x" in name else 1) for name, value in point_of(twin).items()}
    )


def test_a_multilinear_objective_agrees_with_the_corners_of_its_box():
    rng, m = np.random.default_rng(0), pyo.ConcreteModel()
    m.x = pyo.Var(range(9), bounds=(-1, 2))
    terms = [(float(rng.normal()), rng.choice(9, 3, replace=False).tolist()) for _ in range(30)]
    m.objective = pyo.Objective(expr=sum(c * pyo.prod(m.x[j] for j in factors) for c, factors in terms))
    corners = 3 * binary_points(9) - 1
    assert len(parts_of(m, for_solve=True)[1].formulation.integers) == 9
    check_optimum(m, sum(c * corners[:, factors].prod(axis=1) for c, factors in terms).min())
    assert solve(m, presolve=False).incumbent_objective == pytest.approx(pyo.value(m.objective), rel=2e-4)
