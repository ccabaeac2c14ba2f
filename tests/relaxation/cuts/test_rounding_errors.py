"""A cut holds in exact arithmetic, even where its terms have cancelled down to their rounding errors."""

import itertools
import random
from fractions import Fraction

import numpy as np
import pyomo.environ as pyo
import pytest
from helpers import parts_of, point_at

from pyomo_minlpext.core.problem.points import PointExtension


def excess(row, point):
    return float(sum(Fraction(coef) * Fraction(point[j]) for j, coef in row.terms.items()) - Fraction(row.hi))


@pytest.mark.parametrize("seed", range(6))
def test_cuts_at_the_side_of_a_rotated_cone_keep_its_points(seed):
    """Where y and z are all but zero, the tangent's slope in t cancels, and tightening takes away the one in y."""
    rng, m = random.Random(seed), pyo.ConcreteModel()
    m.y, m.z, m.t = pyo.Var(range(2), domain=pyo.Binary), pyo.Var(range(2), bounds=(0, 4)), pyo.Var(bounds=(1, 9))
    m.link = pyo.Constraint(range(2), rule=lambda m, i: m.z[i] <= 4 * m.y[i])
    m.cone = pyo.Constraint(range(2), rule=lambda m, i: m.z[i] ** 2 <= m.y[i] * m.t)
    m.one, m.objective = pyo.Constraint(expr=m.y[0] + m.y[1] == 1), pyo.Objective(expr=m.t - m.z[0] - m.z[1])
    reading, parts, _ = parts_of(m)

    def point(y, z, t):
        return point_at(reading, parts, [*zip(m.y.values(), (1 - y, y)), *zip(m.z.values(), z), (m.t, t)])

    feasible = [point(y, (z * (1 - y), z * y), t) for y in (0, 1) for t in (1, 4, 9) for z in (0, t**0.5)]
    rows = []
    for _ in range(200):
        tiny = rng.choice([0, 10 ** rng.uniform(-17, -7)])
        cuts = parts.convex.tangents_at(point(0, (rng.uniform(0, 3), tiny), rng.uniform(1, 9)))
        rows += cuts.rows.rows(None) if cuts else []
    assert len(rows) > 50
    assert max(excess(row, x) for row, x in itertools.product(rows, feasible)) <= 1e-9


@pytest.mark.parametrize("target", [30.4, 3e7 + 0.4, 3e11, 3e16])
def test_a_chord_between_two_integers_keeps_the_nearest_one(target):
    m = pyo.ConcreteModel()
    m.n = pyo.Var(domain=pyo.Integers, bounds=(0, 3 * target))
    m.objective = pyo.Objective(expr=((m.n - target) / target) ** 2)
    _, parts, _ = parts_of(m)
    extend, rows = PointExtension(parts.formulation.lifted, 1), []
    for share in np.linspace(0, 0.99, 40):
        x = extend(np.array([float(round(share * target))]))
        x[1] = 0.0
        cuts = parts.convex.separate(x, -1.0)
        rows += cuts.rows.rows(None) if cuts else []
    nearest = [extend(np.array([float(round(share * target))])) for share in (0.5, 1, 2)]
    assert rows and all(excess(row, x) <= 1e-12 * abs(row.hi) for row in rows for x in nearest)
