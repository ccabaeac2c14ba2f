"""The small LP against HiGHS."""

import numpy as np
import pytest
from scipy.optimize import linprog

from pyomo_minlpext.engines.small_lp import SmallLp, finish_row, solve, start


def add(lp, coefs, side):
    first = lp.rows.ptr[lp.state[0].rows]
    lp.rows.idx[first : first + len(coefs)] = range(len(coefs))
    lp.rows.val[first : first + len(coefs)] = coefs
    finish_row(lp, first + len(coefs), side)


@pytest.mark.parametrize("spread", [0, 6])
def test_rows_that_are_added_in_turn_give_the_optimum_and_its_multipliers(spread):
    rng = np.random.default_rng(0)
    for _ in range(40):
        size = rng.integers(1, 9)
        units = 10 ** rng.uniform(-spread, spread, size)
        rows = rng.integers(-3, 4, (12, size)).astype(float)
        rows[~rows.any(axis=1), 0] = 1
        sides = rng.integers(0, 4, 12).astype(float)
        cost = rng.integers(-2, 3, size).astype(float)
        lp = SmallLp.empty(size, 12)
        lp.cost[:], lp.lb[:], lp.ub[:], lp.widths[:] = cost / units, -units, 2 * units, 3 * units
        start(lp, size)
        for count in (6, 12):
            for r in range(count - 6, count):
                add(lp, rows[r] / units, sides[r])
            assert solve(lp)
            best = -linprog(-cost, rows[:count], sides[:count], bounds=(-1, 2)).fun
            assert lp.cost @ lp.x == pytest.approx(best, abs=1e-7)
            active = lp.active[lp.active >= 0]
            duals = lp.multipliers[lp.active >= 0] * lp.weights[active]
            reduced = cost - duals @ rows[active]
            assert duals @ sides[active] + np.maximum(-reduced, 2 * reduced).sum() == pytest.approx(best, abs=1e-7)


def test_an_empty_set_is_not_called_solved():
    lp = SmallLp.empty(2, 2)
    lp.cost[:], lp.ub[:], lp.widths[:] = 1.0, 1.0, 1.0
    start(lp, 2)
    add(lp, [1.0, 1.0], 0.5)
    add(lp, [-1.0, -1.0], -1.5)
    assert not solve(lp)
