"""The master's rows are a relaxation even after the MILP engine has dropped what it takes for zero."""

import itertools
import math

import numpy as np
import pyomo.environ as pyo
import pytest
from helpers import check_optimum, parts_of

from pyomo_minlpext.core.problem.problem import Box, Row
from pyomo_minlpext.core.problem.tape import Matrix, floats
from pyomo_minlpext.engines.highs import solve_milp
from pyomo_minlpext.engines.protocols import Milp
from pyomo_minlpext.search.phases.master import Master, without_small_entries

WEIGHTS, PRIZES = [3.0, 4.0, 5.0, 6.0], [4.0, 5.0, 7.0, 9.0]


def best_prize(capacity):
    return max(np.dot(PRIZES, x) for x in itertools.product((0, 1), repeat=4) if np.dot(WEIGHTS, x) <= capacity)


def test_rows_without_small_entries_hold_wherever_the_given_ones_do():
    dropped = 0
    for seed in range(100):
        rng = np.random.default_rng(seed)
        units = 10.0 ** rng.choice([0, 0, 9, 12], 5)
        dense, box = rng.normal(size=(3, 5)) / units, Box(-rng.uniform(0, 2, 5) * units, rng.uniform(0, 2, 5) * units)
        x = np.where(rng.random(5) < 0.5, *box)
        box.ub[0] = rng.choice([box.ub[0], math.inf])
        given = Matrix.of([Row(dict(enumerate(a)), a @ x, a @ x) for a in dense])
        rows = without_small_entries(given, box)
        level = rows.row_sums(rows.val * x[rows.idx])
        assert (rows.lo - 1e-12 <= level).all() and (level <= rows.hi + 1e-12).all(), seed
        assert (np.abs(rows.val) > 1e-9).all()
        dropped += len(given.val) - len(rows.val)
    assert dropped > 500


@pytest.mark.parametrize("small", [1e-9, 1e-12])
@pytest.mark.parametrize("sign", [1, -1])
def test_the_engines_bound_counts_the_capacity_behind_a_small_entry(small, sign):
    row = Row(dict(enumerate(sign * floats([*WEIGHTS, -small]))), *sorted((sign * 8.0, -sign * math.inf)))
    box = Box(np.zeros(5), floats([1, 1, 1, 1, 3.5 / small]))
    rows = without_small_entries(Matrix.of([row]), box)
    result = solve_milp(Milp(-floats([*PRIZES, 0]), 0.0, box, np.arange(5) < 4, rows, 0.0, 0.0, 0), 60.0, math.inf)
    assert -result.bound == pytest.approx(best_prize(11.5)) and best_prize(11.5) > best_prize(8)


@pytest.mark.parametrize("algorithm", ["auto", "esh"])
def test_a_knapsack_with_a_small_entry_is_solved(algorithm):
    m = pyo.ConcreteModel()
    m.x, m.extra = pyo.Var(range(4), domain=pyo.Binary), pyo.Var(bounds=(0, 3.5e9))
    m.fits = pyo.Constraint(expr=sum(w * m.x[k] for k, w in enumerate(WEIGHTS)) - 1e-9 * m.extra <= 8)
    m.prize = pyo.Objective(expr=sum(p * m.x[k] for k, p in enumerate(PRIZES)), sense=pyo.maximize)
    check_optimum(m, best_prize(11.5), algorithm=algorithm)


@pytest.mark.parametrize("seed", range(4))
def test_gains_below_the_engines_tolerance_are_not_lost(seed):
    """A knapsack whose whole objective is of the size of that tolerance, although the only cost is one."""
    rng, m = np.random.default_rng(seed), pyo.ConcreteModel()
    weights, values = rng.integers(200, 900, (2, 30)).tolist()
    m.y, m.loss = pyo.Var(range(30), domain=pyo.Binary), pyo.Var(bounds=(0, 1))
    m.room = pyo.Constraint(expr=sum(w * m.y[j] for j, w in enumerate(weights)) <= 6000)
    m.left = pyo.Constraint(expr=2**20 * m.loss >= sum(2**-12 * v * (1 - m.y[j]) for j, v in enumerate(values)))
    m.objective = pyo.Objective(expr=m.loss)
    gain = np.zeros(6001)
    for weight, value in zip(weights, values):
        gain[weight:] = np.maximum(gain[weight:], gain[:-weight] + value)
    _, parts, subsolvers = parts_of(m, abs_gap=0)
    master = Master(parts, subsolvers.settings, subsolvers.engines)
    master.solve(master.build(parts.relaxation.lp.pool.rows(), use_cutoff=False))
    best = 2**-32 * (sum(values) - gain[-1])
    assert best - 1e-9 <= parts.control.incumbent.bound <= best * (1 + 1e-9)


@pytest.mark.parametrize("seed", range(4))
def test_a_cutoff_within_the_engines_tolerance_of_the_optimum_does_not_hide_it(seed):
    """A fit of least deviations with a choice for each value, whose objective is a small difference of large terms."""
    rng, m = np.random.default_rng(seed), pyo.ConcreteModel()
    steps, targets = rng.integers(200, 900, (3, 8)), rng.integers(1500, 3000, 3) + 0.5
    m.y, m.level = pyo.Var(range(8), domain=pyo.Binary), pyo.Var(range(3), bounds=(0, 2))
    m.above = pyo.ConstraintList()
    for k, sign in itertools.product(range(3), (-1, 1)):
        deviation = sum(int(step) * m.y[j] for j, step in enumerate(steps[k])) - targets[k]
        m.above.add(m.level[k] - 1 >= sign * 2**-24 * deviation)
    m.objective = pyo.Objective(expr=sum(m.level.values()) - 3)
    best = 2**-24 * min(np.abs(steps @ y - targets).sum() for y in itertools.product((0, 1), repeat=8))
    _, parts, subsolvers = parts_of(m, abs_gap=0)
    parts.control.incumbent.set_cutoff(best * (1 + 2e-4))
    master, rows = Master(parts, subsolvers.settings, subsolvers.engines), parts.relaxation.lp.pool.rows()
    milp = master.build(rows, use_cutoff=True)
    assert len(milp.rows.lo) == len(rows.lo) and milp.tolerance < 1e-8
    assert master.solve(milp).points
    assert best * (1 - 1e-3) <= parts.control.incumbent.bound <= best * (1 + 1e-9)
