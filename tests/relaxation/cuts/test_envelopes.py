"""Every envelope holds on its box, and is tight."""

import math

import numpy as np
import pyomo.environ as pyo
import pytest
from helpers import function_of, parts_of
from scipy.spatial import ConvexHull

from pyomo_minlpext.core.problem import operators as ops
from pyomo_minlpext.core.problem.atoms import Atoms
from pyomo_minlpext.core.problem.derivatives import values
from pyomo_minlpext.core.problem.points import PointExtension
from pyomo_minlpext.core.problem.problem import ALWAYS, BOTH, Atom, Problem
from pyomo_minlpext.core.problem.ranges import Ranges
from pyomo_minlpext.core.problem.tape import Tape
from pyomo_minlpext.presolve.minorants import convex_minorant
from pyomo_minlpext.relaxation.cuts.buffer import CutBuffer, Cuts
from pyomo_minlpext.relaxation.cuts.envelopes import separate_atoms

DOMAINS = {ops.LOG: (0, 9), ops.ASIN: (-1, 1), ops.ACOS: (-1, 1), ops.ATANH: (-1, 1), ops.ACOSH: (1, 9)}
FUNCTIONS = [(op, 0.0, getattr(math, name), DOMAINS.get(op, (-6, 6))) for op, name in ops.NAMES.items()] + [
    (ops.POW, p, lambda u, p=p: math.pow(u, p), (0, 5) if p % 1 else (-4, 4))
    for p in (2.0, 3.0, 4.0, 5.0, -1.0, -2.0, -3.0, 0.5, 0.2, 1.5, -0.5)
]
FUNCTIONS += [(ops.LOG_MEAN, 0.0, lambda u: (u - 1) / math.log(u), (0, 9))]


def cuts_at(atom, x, lb, ub):
    atoms = Atoms.of(Problem(lb=list(lb), ub=list(ub), integer=[False] * len(x), atoms=[atom]))
    buffer = CutBuffer.empty(8, 30)
    separate_atoms(
        atoms, np.arange(len(atoms.op)), np.array(x, float), np.array(lb, float), np.array(ub, float), 1e-9, buffer
    )
    cuts = Cuts.best_of(buffer, 8)
    for k in range(0 if cuts is None else len(cuts.origin)):
        dense, entries = np.zeros(len(x)), slice(*cuts.rows.ptr[k : k + 2])
        dense[cuts.rows.idx[entries]] = cuts.rows.val[entries]
        yield dense, cuts.rows.hi[k]


def graph_of(function, lo, hi):
    points = []
    for u in np.linspace(lo, hi, 1201).tolist():
        try:
            points.append((u, function(u)))
        except (ValueError, ZeroDivisionError):
            continue
    return np.array(points)


@pytest.mark.parametrize(("op", "p", "function", "domain"), FUNCTIONS, ids=[f"{f[0]}:{f[1]}" for f in FUNCTIONS])
def test_envelope_of_a_function(op, p, function, domain):
    rng, tight = np.random.default_rng(op), 0
    for _ in range(40):
        lo, hi = sorted(
            rng.choice([*domain, 0.0 if domain[0] < 0 else domain[0], *rng.uniform(*domain, 6)], 2, replace=False)
        )
        points = graph_of(function, lo, hi)
        if lo == hi:
            continue
        at, size = rng.uniform(lo, hi), np.abs(points[:, 1]).max()
        for sign in (1, -1):
            cuts = list(cuts_at(Atom(1, op, 0, -1, p, ALWAYS, BOTH), [at, -sign * 1e7], [lo, -np.inf], [hi, np.inf]))
            for normal, side in cuts:
                assert (points @ normal <= side + 1e-11 * (1 + np.abs(points) @ np.abs(normal))).all()
            if len(points) == 1201 and size < 100 and np.abs(np.diff(points[:, 1], 2)).max() > 1e-9:
                ((normal, side),) = cuts
                facets = ConvexHull(points).equations
                facets = facets[sign * facets[:, 1] < -1e-9]
                envelope = (sign * (-facets[:, 2] - facets[:, 0] * at) / facets[:, 1]).max()
                assert sign * (side - normal[0] * at) / normal[1] == pytest.approx(envelope, abs=2e-3 * (1 + size))
                tight += 1
    assert tight >= 10


def test_mccormick_is_the_hull_of_the_corners():
    rng = np.random.default_rng(0)
    for _ in range(100):
        (a, b), (c, d) = np.sort(rng.uniform(-5, 5, (2, 2)))
        corners = np.array([(x, y, x * y) for x in (a, b) for y in (c, d)])
        x = [rng.uniform(a, b), rng.uniform(c, d), rng.choice([-99, 99])]
        cuts = list(cuts_at(Atom(2, ops.MUL, 0, 1, 0.0, ALWAYS, BOTH), x, [a, c, -np.inf], [b, d, np.inf]))
        assert len(cuts) == 2
        for normal, side in cuts:
            slack = np.sort(side - corners @ normal)
            assert slack[0] >= -1e-13 and slack[2] < 1e-12


def test_rlt_rows_hold_and_close_the_gap():
    m = pyo.ConcreteModel()
    m.share = pyo.Var(range(3), bounds=(0, 1))
    m.flow = pyo.Var(bounds=(0, 10))
    m.whole = pyo.Constraint(expr=sum(m.share.values()) == 1)
    m.objective = pyo.Objective(expr=m.flow - sum(m.share[k] * m.flow for k in range(3)))
    _, parts, _ = parts_of(m)
    assert parts.relaxation.cut_loop(parts.domain.box, 20, 0.0).bound == pytest.approx(
        0, abs=1e-8
    )  # McCormick alone gives -6.67
    rng, rows = np.random.default_rng(0), parts.relaxation.lp.pool.rows()
    for _ in range(50):
        x = PointExtension(parts.formulation.lifted, 4)(np.append(rng.dirichlet([1, 1, 1]), rng.uniform(0, 10)))
        level = rows.row_sums(rows.val * x[rows.idx])
        assert (rows.lo - 1e-9 <= level).all() and (level <= rows.hi + 1e-9).all()


def test_the_convex_part_of_a_quadratic_stays_convex():
    m = pyo.ConcreteModel()
    m.x = pyo.Var(range(4), bounds=(-1, 2))
    m.objective = pyo.Objective(expr=m.x[0] ** 2 + m.x[0] * m.x[1] + m.x[1] ** 2 + m.x[2] * m.x[3])
    _, parts, _ = parts_of(m)
    assert len(parts.formulation.lifted.atoms) == 1
    assert parts.relaxation.cut_loop(parts.domain.box, 100, 0.0).bound == pytest.approx(-2, abs=1e-4)


@pytest.mark.parametrize("seed", range(30))
def test_a_minorant_lies_below_its_polynomial(seed):
    def polynomial(x, y, z, sin):
        c = np.random.default_rng(seed).uniform(-3, 3, 7).tolist()
        lower = c[0] * x**3 + c[1] * x * y * z + c[2] * (x - y) ** 2 + c[3] * y * sin(x) + c[4] * z + c[5] * z * z
        return x**6 + 0.5 * y**4 + (x * y) ** 2 + lower + c[6]

    problem = function_of(lambda *at: polynomial(*at, pyo.sin), (None, None), (-1, None), (-2, 1))
    tape = Tape.of(problem.graph, [convex_minorant(Ranges(problem), problem.objective)])
    rng = np.random.default_rng(seed)
    for reach in (1, 3, 10, 100) * 50:
        at = rng.uniform([-reach, -1, -2], [reach, reach, 1])
        assert values(tape, at)[0] <= polynomial(*at, math.sin)


@pytest.mark.parametrize("op", [ops.SIN, ops.COS, ops.TAN])
def test_envelope_of_a_wave_far_from_zero(op):
    """There the rounding of a multiple of π is far above any fixed tolerance."""
    rng, function, count = np.random.default_rng(op), getattr(math, ops.NAMES[op]), 0
    for _ in range(100):
        lo = float(np.floor(10 ** rng.uniform(4, 8.5)))
        hi = lo + (rng.uniform(0.1, 2) if op == ops.TAN else rng.integers(1, 25))
        points, at = graph_of(function, lo, hi), rng.uniform(lo, hi)
        x = [at, function(at) + rng.choice([-3, 3])]
        for normal, side in cuts_at(Atom(1, op, 0, -1, 0.0, ALWAYS, BOTH), x, [lo, -math.inf], [hi, math.inf]):
            assert (points @ normal <= side + 1e-15 * abs(side)).all()
            count += 1
    assert count > 30
