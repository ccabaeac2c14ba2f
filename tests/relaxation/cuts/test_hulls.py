"""Hull cuts hold at the points of every alternative, and together reach the bound of Pyomo's hull."""

import numpy as np
import pyomo.environ as pyo
import pytest
from helpers import parts_of, solve_with_scip
from pyomo.gdp import Disjunction

from pyomo_minlpext.core.problem.points import PointExtension

#: Each is a function of three numbers in [-1, 1] and of random data, and is at most zero in a part of that cube.
SHAPES = {
    "linear": lambda f, u, v, w, a: a[0] * u + a[1] * v + a[2] * w - 0.3 * a[3],
    "convex": lambda f, u, v, w, a: f.exp(a[0] * u) + (v - a[1]) ** 2 + a[2] * w - 1.5,
    "nonconvex": lambda f, u, v, w, a: a[0] * u * v + a[1] * f.sin(3 * w) - (u - a[2]) ** 2 * a[3] + 0.1,
    "undefined in part": lambda f, u, v, w, a: a[0] * v + a[1] * w - f.log(u + 0.5 * a[2] + 0.3) - 0.5,
}


def random_disjunction(rng, shape, units, offset=0.0):
    """The model, and a function that says which alternatives hold at a point of the cube."""
    data = rng.uniform(-1, 1, (3, 2, 4))
    m = pyo.ConcreteModel()
    m.x = pyo.Var(range(3), bounds=lambda m, j: ((offset - 1) * units[j], (offset + 1) * units[j]))
    plain = [m.x[j] / units[j] - offset for j in range(3)]
    m.choice = Disjunction(expr=[[SHAPES[shape](pyo, *plain, a.tolist()) <= 0 for a in own] for own in data])
    m.objective = pyo.Objective(expr=sum(m.x.values()))
    return m, lambda point: [all(SHAPES[shape](np, *point, a) <= 0 for a in own) for own in data]


@pytest.mark.filterwarnings("ignore:invalid value")
@pytest.mark.parametrize("units, offset", [((1, 1, 1), 0), ((1e3, 1e-2, 7), 0), ((1, 1, 1), 300)])
@pytest.mark.parametrize("shape", SHAPES)
def test_each_cut_holds_at_every_point_of_every_alternative(shape, units, offset):
    count = 0
    for seed in range(6):
        rng = np.random.default_rng(seed)
        m, holds = random_disjunction(rng, shape, units, offset)
        cube = np.clip(rng.uniform(-1.2, 1.2, (300, 3)), -1, 1)
        found = [(point, k) for point in cube for k in np.flatnonzero(holds(point))]
        if len({k for _, k in found}) < 2:
            continue
        reading, parts, _ = parts_of(m)
        columns = [reading.columns.by_id[id(v)] for v in m.x.values()]
        binaries = [reading.columns.by_id[id(d.binary_indicator_var)] for d in m.choice.disjuncts]
        extend = PointExtension(parts.formulation.lifted, reading.problem.size)
        given = np.zeros((len(found), reading.problem.size))
        for x, (point, k) in zip(given, found):
            x[columns], x[binaries[k]] = (point + offset) * units, 1
        points = np.nan_to_num([extend(x) for x in given])
        parts.hulls.enable(np.arange(len(parts.formulation.lifted.disjunctions)))
        box = parts.domain.box.clipped(1e6)
        for _ in range(25):
            x = rng.uniform(box.lb, box.ub)
            x[binaries] = rng.dirichlet([0.5] * 3) * box.ub[binaries]
            cuts = parts.hulls.separate(x, 1e-6)
            for r in range(0 if cuts is None else len(cuts.origin)):
                terms = cuts.rows.form(r).terms
                products = points[:, list(terms)] * list(terms.values())
                assert (products.sum(axis=1) <= cuts.rows.hi[r] + 1e-12 * abs(products).sum(axis=1)).all()
                assert x[list(terms)] @ list(terms.values()) > cuts.rows.hi[r]
                count += 1
    assert count >= 10


def polytopes(seed, size, unit=1.0):
    """Four disjunctions of three small polytopes each, which two rows tie together."""
    rng = np.random.default_rng(seed)
    m = pyo.ConcreteModel()
    m.x = pyo.Var(range(4), range(size), bounds=(-5 * unit, 5 * unit))

    def polytope(d):
        centre = rng.uniform(-3, 3, size)
        normals = rng.normal(size=(size + 2, size))
        return [sum(a * (m.x[d, j] / unit - centre[j]) for j, a in enumerate(row)) <= 0.5 for row in normals.tolist()]

    m.choice = Disjunction(range(4), rule=lambda m, d: [polytope(d) for _ in range(3)])
    m.ties = pyo.Constraint(range(2), rule=lambda m, j: sum(m.x[:, j]) == 0)
    m.objective = pyo.Objective(expr=sum(rng.normal() * x / unit for x in m.x.values()))
    return m


@pytest.mark.parametrize("unit", [1, 1e3])
@pytest.mark.parametrize("size", [2, 3, 6])
def test_the_cuts_reach_the_bound_of_pyomos_hull(size, unit):
    gained = 0
    for seed in range(3):
        hull = pyo.TransformationFactory("gdp.hull").create_using(polytopes(seed, size))
        optimum = solve_with_scip(hull)
        pyo.TransformationFactory("core.relax_integer_vars").apply_to(hull)
        relaxed = solve_with_scip(hull)
        parts = parts_of(polytopes(seed, size, unit))[1]
        without = parts.relaxation.cut_loop(parts.domain.box, 100, 0.0).bound
        parts.hulls.enable(np.arange(4))
        parts.hulls.allow(np.inf)
        bound = parts.relaxation.cut_loop(parts.domain.box, 300, 0.0).bound
        assert relaxed - 0.01 <= bound <= optimum + 1e-5
        gained += bound - without
    assert gained > 0.5


def test_a_cost_without_an_upper_bound_gets_the_hull_of_its_tariffs():
    m = pyo.ConcreteModel()
    m.amount = pyo.Var(bounds=(0, 10))
    m.cost = pyo.Var(bounds=(0, None))
    m.rest = pyo.Var(bounds=(0, 10))
    m.tariff = Disjunction(expr=[[m.cost >= 2 * m.amount], [m.cost >= 5 + m.amount], [m.cost >= 3 + m.amount**2]])
    m.demand = pyo.Constraint(expr=m.amount + m.rest + m.cost / 1000 >= 6)
    m.objective = pyo.Objective(expr=m.cost + 3 * m.rest)
    parts = parts_of(m)[1]
    parts.hulls.enable(np.arange(1))
    parts.hulls.allow(np.inf)
    # The hull mixes buying nothing with buying all at the second tariff, which comes to 1.5 for a unit.
    assert parts.relaxation.cut_loop(parts.domain.box, 50, 0.0).bound == pytest.approx(9 / 1.0015, rel=1e-3)
