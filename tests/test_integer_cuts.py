"""Gomory and MIR cuts hold at every integer point, by enumeration."""

import itertools
import math

import numpy as np
from scipy.optimize import linprog

from pyomo_minlpext.cuts.batch import GOMORY, MIR
from pyomo_minlpext.cuts.integer import integer_cuts
from pyomo_minlpext.engines.highs import lp_engine
from pyomo_minlpext.problem.problem import Box, Row
from pyomo_minlpext.problem.tape import Matrix


def fixed_charges(rng):
    """Three integers, each of which bounds one of three flows, and three rows over all six."""
    box = Box(np.array([0, 0, -1, 0, 0, -2.0]), np.array([1, 1, 1, 9, 9, 9.0]))
    rows = [Row({j: -rng.uniform(2, 8), j + 3: 1.0}, hi=float(j == 2)) for j in range(3)]
    for kind in range(3):
        terms = {j: float(rng.integers(1, 7) * rng.choice([-1, 1, 1])) for j in range(3 if kind == 2 else 6)}
        rows.append(Row(terms, hi=rng.uniform(3, 9)))
    return np.append(rng.uniform(-2, 3, 3), -rng.uniform(0, 2, 3)), box, rows


def test_no_integer_point_is_cut_off():
    origins, integer = set(), np.arange(6) < 3
    for seed in range(20):
        cost, box, rows = fixed_charges(np.random.default_rng(seed))
        lp, store = lp_engine(cost, box), Matrix.of(rows)
        lp.add_rows(store)
        lp.solve(box, 10.0, math.inf, 1 << 30, False)
        x = lp.solution()[0]
        cuts = integer_cuts(store, len(rows), lp.sides(), x, box, integer)
        dense = np.array([[row.terms.get(j, 0.0) for j in range(6)] for row in rows])
        for cut in cuts.rows.rows(None) if cuts else []:
            a = np.array([cut.terms.get(j, 0.0) for j in range(6)])
            assert a @ x > cut.hi
            for whole in itertools.product((0, 1), (0, 1), (-1, 0, 1)):
                bounds = [(value, value) for value in whole] + list(zip(box.lb[3:], box.ub[3:]))
                highest = linprog(-a, dense, store.hi, bounds=bounds)
                assert highest.status == 2 or -highest.fun <= cut.hi + 1e-9, seed
        origins.update(cuts.origin.tolist() if cuts else [])
    assert origins == {GOMORY, MIR}
