"""What probing finds, and the big-M rows that use it, hold at every point that enumeration finds feasible."""

import itertools
import random

import numpy as np

from pyomo_minlpext.core.problem.problem import ALWAYS, Problem, Row, holds_at
from pyomo_minlpext.core.propagation.fbbt import Fbbt
from pyomo_minlpext.presolve.bigm import BigM
from pyomo_minlpext.presolve.implications import probe_binaries

BINARIES = 6
POINTS = np.array(list(itertools.product(*[(0.0, 1.0)] * BINARIES, *[(0.0, 1.0, 2.0, 3.0)] * 2)))


def random_problem(rng):
    problem = Problem()
    for j in range(BINARIES + 2):
        problem.add_variable(0.0, 1.0 if j < BINARIES else 3.0, True)
    for _ in range(6):
        variables = rng.sample(range(problem.size), rng.choice([2, 2, 3, 7]))
        terms = {j: float(rng.choice([-5, -2, -1, 1, 2, 5])) for j in variables}
        indicator = rng.choice([ALWAYS, rng.randrange(2 * BINARIES)])
        problem.rows.append(Row(terms, hi=float(rng.randint(-1, 4)), indicator=indicator))
    return problem


def meet(rows):
    met = np.ones(len(POINTS), bool)
    for row in rows:
        is_off = ~np.asarray(holds_at(row.indicator, POINTS.T))
        met &= is_off | (POINTS[:, list(row.terms)] @ list(row.terms.values()) <= row.hi + 1e-9)
    return met


def test_probing_and_big_m_rows_keep_exactly_the_feasible_points():
    implied = fixed = 0
    for seed in range(150):
        problem = random_problem(random.Random(seed))
        feasible, box = meet(problem.rows), problem.box()
        if (probed := probe_binaries(problem, Fbbt(problem, 1e-9), box)) is None:
            assert not feasible.any(), seed
            continue
        for condition, j, lo, hi in zip(*probed.implications):
            values = POINTS[feasible & holds_at(condition, POINTS.T), j]
            assert ((lo <= values) & (values <= hi)).all(), seed
            implied += j != condition >> 1
        fixed += (box.lb == box.ub).sum()
        problem.set_box(box)
        rows = BigM(problem, probed.implications).linear_rows(tighten=True).rows(None)
        in_box = ((box.lb <= POINTS) & (box.ub >= POINTS)).all(axis=1)
        assert ((meet(rows) & in_box) == feasible).all(), seed
    assert implied > 500 and fixed > 50
