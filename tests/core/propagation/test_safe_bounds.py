"""What multipliers prove holds in exact arithmetic, with any bounds and in any units."""

import itertools
import math
from fractions import Fraction

import numpy as np
import pytest

from pyomo_minlpext.core.problem.problem import Row
from pyomo_minlpext.core.problem.tape import Matrix, floats
from pyomo_minlpext.core.propagation.safe_bounds import fix_by_reduced_costs, safe_bound

FAR = [1e9, 1e15, 1e30, math.inf]


def bound_of(matrix, sides, duals, cost, lb, ub, x):
    """The safe bound over the rows matrix·x >= sides."""
    store = Matrix.of([Row(dict(enumerate(row)), lo=side) for row, side in zip(matrix, sides)])
    return safe_bound(store, np.arange(len(sides)), *map(floats, (duals, cost, lb, ub, x)), np.zeros(len(cost)))


def exact_dot(left, right):
    return sum(Fraction(float(a)) * Fraction(float(b)) for a, b in zip(left, right))


def test_the_bound_is_below_the_exact_lagrangian():
    for seed in range(200):
        rng = np.random.default_rng(seed)
        units, duals = 10.0 ** rng.integers(-9, 4, 4), rng.uniform(0, 1, 3) * 10.0 ** rng.integers(-3, 9)
        matrix, sides, (lb, ub) = (
            rng.normal(size=(3, 4)) / units,
            rng.normal(size=3),
            np.sort(rng.normal(size=(4, 2))).T,
        )
        cost = duals @ matrix if seed % 2 else rng.normal(size=4) / units
        lb, ub, exact = lb * units, ub * units, exact_dot(duals, sides)
        for j in range(4):
            reduced = Fraction(cost[j]) - exact_dot(duals, matrix[:, j])
            exact += min(reduced * Fraction(lb[j]), reduced * Fraction(ub[j]))
        assert exact - 1e-13 * (1 + duals.sum()) <= bound_of(matrix, sides, duals, cost, lb, ub, lb) <= exact, seed


@pytest.mark.parametrize("far", FAR)
@pytest.mark.parametrize("tiny", [2.0**-20, 2.0**-33, 2.0**-46])
def test_a_tiny_reduced_cost_is_paid_for_up_to_its_bound(tiny, far):
    """Minimise x - (1 + tiny)·y with x >= y. An LP engine takes the origin for optimal, but x = y = far is."""
    assert bound_of([[1, -1]], [0], [1], [1, -1 - tiny], [0, 0], [far, far], [0, 0]) <= -tiny * far
    assert bound_of([[1, 0]], [0], [1], [1, -tiny * tiny], [0, 0], [far, far], [0, 0]) <= -tiny * tiny * far


@pytest.mark.parametrize("far", FAR[1:])
@pytest.mark.parametrize("tiny", [2.0**-20, 2.0**-33, 2.0**-46])
def test_rows_that_meet_far_away_are_not_refuted(tiny, far):
    """Both x >= y + 1 and x <= (1 + tiny)·y hold at y = 1 / tiny. With 1 - tiny they never do."""
    rest = [1, 0], [1, 1], [0, 0], [0, 0], [far, far], [0, 0]
    assert bound_of([[1, -1], [-1, 1 + tiny]], *rest) <= 0
    assert bound_of([[1, -1], [-1, 1 - tiny]], *rest) > 0.99


@pytest.mark.parametrize("far", FAR)
def test_inexact_multipliers_are_refined_where_far_bounds_block_the_proof(far):
    """All data are integers times powers of two, so the vertex is optimal exactly."""
    for seed in range(40):
        rng = np.random.default_rng(seed)
        units, scales = 2.0 ** rng.integers(-10, 11, 4), 2.0 ** rng.integers(-20, 21, 4)
        matrix = (rng.integers(-3, 4, (4, 4)) + 13 * np.eye(4)) * scales[:, None] / units
        x, duals = rng.integers(-9, 10, 4) * units, rng.integers(1, 9, 4) / scales
        cost, inexact = duals @ matrix, duals * (1 + 1e-8 * rng.normal(size=4))
        found = bound_of(matrix, matrix @ x, inexact, cost, [-far] * 4, [far] * 4, x)
        assert cost @ x - 1e-6 <= found <= exact_dot(cost, x), seed


def test_a_multiplier_of_the_wrong_sign_proves_nothing():
    assert bound_of([[1]], [5], [-1], [-1], [0], [9], [5]) == pytest.approx(-9)


def test_tightening_by_reduced_costs_keeps_every_point_within_the_room():
    moved, integer = 0, np.array([True, True, False])
    points = np.array(list(itertools.product(range(-2, 5), range(-2, 5), np.linspace(-2, 4, 241))))
    for seed in range(60):
        rng = np.random.default_rng(seed)
        integral, room, unit = rng.choice([-3, -2, -1, 1, 2, 3], 3), rng.integers(0, 9), 10.0 ** rng.integers(-9, 10)
        within = points[points @ integral - (points @ integral).min() <= room]
        lb, ub = np.full(3, -2.0), np.full(3, 4.0)
        moved += fix_by_reduced_costs(integral * unit, room * unit, integer, lb, ub, np.empty(len(lb), np.int64))
        assert (lb <= within).all() and (within <= ub).all(), seed
    assert moved > 100
