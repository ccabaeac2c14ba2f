"""Gomory, MIR and odd-cycle cuts hold at every integer point, by enumeration."""

import itertools
import math

import numpy as np
import pyomo.environ as pyo
import pytest
from helpers import check_optimum, parts_of
from scipy.optimize import linprog

from pyomo_minlpext.core.problem.points import PointExtension
from pyomo_minlpext.core.problem.problem import Box, Row
from pyomo_minlpext.core.problem.tape import Matrix
from pyomo_minlpext.engines.highs import lp_engine
from pyomo_minlpext.presolve.implications import NO_IMPLICATIONS
from pyomo_minlpext.presolve.variable_bounds import Groups, VariableBounds
from pyomo_minlpext.relaxation.cuts.buffer import GOMORY, MIR, PATH, Cuts
from pyomo_minlpext.relaxation.cuts.cycles import OddCycles
from pyomo_minlpext.relaxation.cuts.gomory_mir import integer_cuts
from pyomo_minlpext.relaxation.cuts.row_sums import Columns, load_point


def cuts_from(rows, basis_status, x, box, integer):
    groups = Groups.of([], integer & (box.lb == 0) & (box.ub == 1))
    bounds = VariableBounds.of(rows, NO_IMPLICATIONS, groups, integer, box)
    columns = Columns.of(rows, bounds, integer)
    load_point(columns, x, *box)
    return Cuts.best_of(integer_cuts(columns, np.ones(len(rows.lo), bool), basis_status, 0, 1e-3), 100)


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
        cuts = cuts_from(store, lp.basis_status(), x, box, integer)
        dense = np.array([[row.terms.get(j, 0.0) for j in range(6)] for row in rows])
        for cut in cuts.rows.rows(None) if cuts else []:
            a = np.array([cut.terms.get(j, 0.0) for j in range(6)])
            assert a @ x > cut.hi
            for integral in itertools.product((0, 1), (0, 1), (-1, 0, 1)):
                bounds = [(value, value) for value in integral] + list(zip(box.lb[3:], box.ub[3:]))
                highest = linprog(-a, dense, store.hi, bounds=bounds)
                assert highest.status == 2 or -highest.fun <= cut.hi + 1e-9, seed
        origins.update(cuts.origin.tolist() if cuts else [])
    assert origins == {GOMORY, MIR, PATH}


@pytest.mark.parametrize("seed", range(6))
def test_odd_cycles_hold_at_every_corner_and_inside(seed):
    rng, m = np.random.default_rng(seed), pyo.ConcreteModel()
    ends = [(0, 1) if seed % 2 else tuple(np.sort(rng.uniform(-3, 5, 2))) for _ in range(7)]
    m.x = pyo.Var(range(7), domain=pyo.Binary if seed % 2 else pyo.Reals, bounds=lambda m, i: ends[i])
    u = [(m.x[i] - lo) / (hi - lo) for i, (lo, hi) in enumerate(ends)]
    pairs = itertools.combinations(range(7), 2)
    m.objective = pyo.Objective(expr=sum(rng.uniform(1, 2) * (2 * u[i] * u[j] - u[i] - u[j]) for i, j in pairs))
    _, parts, _ = parts_of(m)
    x = parts.relaxation.cut_loop(parts.domain.box, 20, 0.0).x
    cycles = OddCycles(parts.formulation, parts.domain.box, 0)
    assert cycles.has_cycle
    rows, extend = cycles(x, parts.domain.box, 1e-6, 50).rows, PointExtension(parts.formulation.lifted, 7)
    assert (rows.row_sums(rows.val * x[rows.idx]) > rows.hi).all()
    lb, ub = parts.domain.box.lb[:7], parts.domain.box.ub[:7]
    for point in [*itertools.product(*zip(lb, ub)), *rng.uniform(lb, ub, (50, 7))]:
        assert (rows.row_sums(rows.val * extend(np.array(point))[rows.idx]) <= rows.hi + 1e-9).all()


def test_a_maximum_cut_is_found_with_the_help_of_cycles():
    rng, m = np.random.default_rng(0), pyo.ConcreteModel()
    weights = np.triu(rng.integers(-3, 9, (12, 12)), 1)
    m.x = pyo.Var(range(12), domain=pyo.Binary)
    crossing = (int(w) * (m.x[i] + m.x[j] - 2 * m.x[i] * m.x[j]) for (i, j), w in np.ndenumerate(weights) if w)
    m.objective = pyo.Objective(expr=sum(crossing), sense=pyo.maximize)
    best = max((weights * np.not_equal.outer(s, s)).sum() for s in itertools.product((0, 1), repeat=12))
    assert check_optimum(m, best).extra_info.cuts["cycle"] > 0


@pytest.mark.parametrize("small", [1e-3, 1e-6, 1e-9, 1e-12, 1e-15])
def test_a_small_term_with_a_wide_range_is_not_rounded_away(small):
    """In n - small·y + b <= 0.5, the term in y is worth up to ``worth``. From 0.5 on it lets n be 1."""
    made, store = 0, Matrix.of([Row({0: 1.0, 1: -small, 2: 1.0}, hi=0.5)])
    for worth in (1e-12, 1e-3, 0.6, 2.6, math.inf):
        box = Box(np.zeros(3), np.array([3, worth / small, 1]))
        cuts = cuts_from(store, None, np.array([0.5, 0, 0]), box, np.array([True, False, True]))
        for cut, n, b in itertools.product(cuts.rows.rows(None) if cuts else [], range(4), range(2)):
            made += 1
            for y in (max(n + b - 0.5, 0) / small, min(worth, 9) / small) if n + b - 0.5 <= worth else ():
                assert sum(a * (n, y, b)[j] for j, a in cut.terms.items()) <= cut.hi + 1e-12, (worth, n, b)
    assert made


def test_a_slack_is_integral_only_if_the_coefficients_are():
    origins, box = [], Box(np.zeros(3), np.full(3, 5.0))
    points = np.array(list(itertools.product(range(6), repeat=3)))
    for seed in range(40):
        rng = np.random.default_rng(seed)
        dense, sides = rng.integers(1, 30, (3, 3)) / rng.choice([1, 4], (3, 1)), rng.integers(40, 160, 3) / 4
        lp, store = lp_engine(-rng.uniform(1, 2, 3), box), Matrix.of([Row(dict(enumerate(a))) for a in dense])
        store.hi[:] = sides
        lp.add_rows(store)
        lp.solve(box, 10.0, math.inf, 1 << 30, False)
        cuts = cuts_from(store, lp.basis_status(), lp.solution()[0], box, np.ones(3, bool))
        feasible = points[(points @ dense.T <= sides).all(axis=1)]
        for cut in cuts.rows.rows(None) if cuts else []:
            assert (feasible @ [cut.terms.get(j, 0.0) for j in range(3)] <= cut.hi).all(), seed
        origins += cuts.origin.tolist() if cuts else []
    assert origins.count(GOMORY) > 20
