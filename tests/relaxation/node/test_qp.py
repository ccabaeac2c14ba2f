"""The QP of a node: its optima against HiGHS's conditions for them, and its tangents against the objective."""

import numpy as np
import pytest
from scipy.optimize import linprog

from pyomo_minlpext.core.problem.problem import Box, Problem, Row
from pyomo_minlpext.core.problem.tape import Matrix, ints
from pyomo_minlpext.engines.protocols import EngineStatus
from pyomo_minlpext.presolve.diagonals import convex_diagonal
from pyomo_minlpext.presolve.implications import NO_IMPLICATIONS, Implications
from pyomo_minlpext.presolve.quadratic_objective import QuadraticObjective
from pyomo_minlpext.presolve.squares import Squares
from pyomo_minlpext.relaxation.cuts.pool import CutPool
from pyomo_minlpext.relaxation.node.qp_engine import QpEngine, qp_arrays

SIZE = 10


def matrix_of(dense, lo, hi):
    return Matrix.of([Row(dict(enumerate(row)), *sides) for row, *sides in zip(dense.tolist(), lo, hi)])


def engine_for(squares, cost, rows, box, integer, implications=NO_IMPLICATIONS):
    problem = Problem()
    for lb, ub, is_integer in zip(*box, integer.tolist()):
        problem.add_variable(lb, ub, is_integer)
    quadratic = QuadraticObjective.of(squares, problem, implications)
    pool = CutPool(rows, 100)
    return QpEngine(qp_arrays(quadratic, cost, integer, np.ones(len(cost), bool), box), pool), pool


def least_of(cost, dense, lo, hi, box):
    """The minimum of a linear function by HiGHS, or None if the rows cannot be met."""
    sides = np.append(hi, -lo)
    rows = np.vstack([dense, -dense])[np.isfinite(sides)]
    return linprog(cost, rows, sides[np.isfinite(sides)], bounds=np.array(box).T).fun


@pytest.mark.parametrize("seed", range(12))
def test_each_warm_solve_is_optimal_or_proves_infeasibility_as_boxes_and_cuts_change(seed):
    """A feasible point is optimal if it minimises its own gradient. The Hessian has any rank from one on."""
    rng = np.random.default_rng(seed)
    curved = rng.integers(4, SIZE + 1)
    bases = rng.normal(size=(1 + seed, curved + 1))
    cost = rng.normal(size=SIZE) * (rng.random(SIZE) < 0.6)
    dense = rng.integers(-2, 3, size=(14, SIZE)).astype(float)
    hi = np.append(0.0, rng.integers(0, 4, 13))
    lo = np.append([0.0, -1.0], np.full(12, -np.inf))
    whole = Box(np.full(SIZE, -3.0), np.full(SIZE, 3.0))
    squares = Squares(np.arange(curved), np.ones(len(bases)), bases)
    engine, pool = engine_for(squares, cost, matrix_of(dense[:6], lo[:6], hi[:6]), whole, np.zeros(SIZE, bool))
    pool.add(matrix_of(dense[6:], lo[6:], hi[6:]))
    for _ in range(12):
        pool.remove(6 + np.flatnonzero(rng.random(len(pool.lp_rows) - 6) < 0.3))
        pool.reactivate(rng.permutation(np.setdiff1d(np.arange(14), pool.lp_rows))[:2])
        ends = np.sort(rng.integers(-3, 4, size=(2, SIZE)), axis=0)
        box = Box(*np.where(rng.random(SIZE) < 0.3, ends, whole))
        rows = dense[pool.lp_rows], lo[pool.lp_rows], hi[pool.lp_rows]
        status = engine.solve(box, np.inf, np.inf, 1000, False)
        x, duals = engine.solution()
        if least_of(0 * cost, *rows, box) is None:
            assert status == EngineStatus.INFEASIBLE
            demanded = duals * np.where(np.abs(duals) < 1e-9, 0.0, np.where(duals > 0, *rows[1:]))
            assert demanded.sum() > np.max(duals @ rows[0] * box, axis=0).sum() + 1e-6
            continue
        assert status == EngineStatus.OPTIMAL
        assert np.abs(x.clip(*box) - x).max() < 1e-7
        assert np.abs((rows[0] @ x).clip(*rows[1:]) - rows[0] @ x).max() < 1e-7
        gradient = cost.copy()
        gradient[:curved] += 2 * (bases @ np.append(x[:curved], 1)) @ bases[:, :-1]
        assert gradient @ x == pytest.approx(least_of(gradient, *rows, box), abs=1e-6)


@pytest.mark.parametrize("seed", range(8))
def test_the_tangent_of_any_solve_lies_below_the_objective_at_integral_points(seed):
    """Columns 0 to 2 are zero where columns 3 to 5 are 0, 0 and 1. The last of those has a square, as have two more."""
    rng = np.random.default_rng(seed)
    variables = ints([0, 1, 2, 5, 6, 7])
    bases = np.vstack([rng.normal(size=(4, 7)), 2 * np.eye(6, 7)]) * 10 ** rng.uniform(-1, 1, 7)
    squares = Squares(variables, rng.uniform(0.5, 2, 10), bases)
    whole = Box(np.array([-2.0, 0, -2, 0, 0, 0, -2, -2]), np.array([2.0, 2, 2, 1, 1, 1, 2, 2]))
    integer = np.isin(np.arange(8), [3, 4, 5, 6])
    cost = np.array([0, -1, 0, 1, 1, -1, 0, 0]) * rng.uniform(0, 3, 8)
    rows = [Row({j: sign, 3 + j: -2.0}, hi=0.0) for j in (0, 1) for sign in (-1.0, 1.0)]
    rows += [Row({2: sign, 5: 2.0}, hi=2.0) for sign in (-1.0, 1.0)]
    off = Implications(ints([6, 8, 11]), ints([0, 1, 2]), np.zeros(3), np.zeros(3))
    engine, _ = engine_for(squares, cost, Matrix.of(rows), whole, integer, off)
    assert len(engine.arrays().ratios) == 3

    def value(z):
        return squares.weights @ (bases @ np.append(z[variables], 1)) ** 2 + cost @ z

    for _ in range(20):
        at = rng.integers(whole.lb, whole.ub + 1)
        box = Box(*np.where(integer & (rng.random(8) < 0.6), [at, at], whole))
        engine.solve(box, np.inf, np.inf, rng.choice([0, 1, 1000]), False)
        x = engine.solution()[0]
        qp = engine.arrays()
        for spread in np.repeat([0, 0.1, 0.5, 2], 10):
            z = (x + spread * rng.normal(size=8)).clip(*whole)
            z[integer] = z[integer].round()
            z[:3] *= z[3], z[4], 1 - z[5]
            assert qp.slope @ z + qp.state[0].constant <= value(z)


@pytest.mark.parametrize("end", [1e9, np.inf])
@pytest.mark.parametrize("is_flat", [True, False])
def test_the_tangent_holds_far_out_where_a_heavy_square_hides_a_small_cost(end, is_flat):
    """The objective falls along x₀ = x₁. Unless the matrix is flat there, x₂ lets that go on only for a while."""
    bases = np.array([[1e3, -1e3, 0.0, 1e3], [0.0, 0.0 if is_flat else 1e-3, -1.0, 0.0]])
    whole = Box(np.array([0.0, 0.0, 0.0]), np.array([end, end, 1e3]))
    cost = np.array([-1e-8, 0.0, 0.0])
    engine, _ = engine_for(Squares(np.arange(3), np.ones(2), bases), cost, Matrix.of([]), whole, np.zeros(3, bool))
    engine.solve(whole, np.inf, np.inf, 1000, False)
    qp = engine.arrays()
    for far in (1e3, 1e6, 1e9):
        z = np.array([far - 1, far, min(bases[1, 1] * far, 1e3)])
        assert qp.slope @ z + qp.state[0].constant <= ((bases @ np.append(z, 1)) ** 2).sum() + cost @ z


def test_the_diagonal_of_a_factor_model_is_recovered_in_any_units():
    rng = np.random.default_rng(0)
    factors = rng.normal(size=(30, 3))
    own = rng.uniform(0.5, 2, 30)
    units = 10 ** rng.uniform(-5, 5, 30)
    gram = (factors @ factors.T + np.diag(own)) * np.outer(units, units)
    diagonal = convex_diagonal(gram, 1e-14, np.zeros(30), np.ones(30, bool)) / units**2
    assert diagonal.sum() > 0.97 * own.sum()
    assert np.linalg.eigvalsh(factors @ factors.T + np.diag(own - diagonal))[0] > 0


@pytest.mark.parametrize("noise", [0.0, 1e-16, 1e-14])
def test_a_matrix_that_is_singular_within_its_error_gives_up_no_diagonal(noise):
    factors = np.random.default_rng(0).normal(size=(6, 3))
    gram = factors @ factors.T
    gram += noise * np.diag(gram.diagonal())
    assert not convex_diagonal(gram, 1e-14, np.zeros(6), np.ones(6, bool)).any()
