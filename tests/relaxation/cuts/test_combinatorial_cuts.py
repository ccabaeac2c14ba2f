"""Gomory, MIR and zero-half cuts, against all the vertices of small models."""

import random

import numpy as np
import pyomo.environ as pyo
import pytest
from helpers import parts_of
from scipy.optimize import Bounds, LinearConstraint, milp

from pyomo_minlpext.core.problem.graph import Form
from pyomo_minlpext.core.problem.problem import Box
from pyomo_minlpext.relaxation.cuts.buffer import MIR, cuts_of
from pyomo_minlpext.relaxation.cuts.filtering import choose_cuts
from pyomo_minlpext.search.assembly import plugins


def flows(m, rng, unit):
    for k in m.x:
        m.rows.add(m.x[k] <= unit * rng.randint(3, 10) * m.y[k])
    m.rows.add(sum(rng.choice([-1, 1, 1, 2]) * x for x in m.x.values()) + unit * m.y[7] <= unit * rng.randint(2, 11))


def parities(m, rng, unit):
    for _ in range(9):
        m.rows.add(sum(rng.choice([1, 1, 1, -1, 2]) * m.y[k] for k in rng.sample(range(8), 3)) <= rng.randint(1, 2))


FAMILIES = {"Gomory and MIR": flows, "zero-half": parities}


def found_cuts(name, seed, unit):
    """The cuts at the optima of some LPs, each with the greatest value that its terms have in the MILP."""
    rng, m = random.Random(seed), pyo.ConcreteModel()
    m.y, m.x = pyo.Var(range(8), domain=pyo.Binary), pyo.Var(range(5), bounds=(0, 10 * unit))
    m.rows, m.objective = pyo.ConstraintList(), pyo.Objective(expr=sum(m.y.values()) + sum(m.x.values()))
    FAMILIES[name](m, rng, unit)
    reading, parts, _ = parts_of(m)
    problem, lp, box = reading.problem, parts.relaxation.lp, parts.domain.box
    entries = plugins.separators(parts.formulation, box, parts.convex, parts.hulls, None, lp, 0)
    separator = next(entry.separator for entry in entries if entry.name == name)
    scale = np.where(problem.integer, 1.0, unit)
    dense = np.array([[row.terms.get(j, 0.0) for j in range(problem.size)] for row in problem.rows]) * scale
    sizes = np.abs(dense).max(axis=1)
    model = LinearConstraint(dense / sizes[:, None], -np.inf, [row.hi for row in problem.rows] / sizes)
    model.lb = np.array([row.lo for row in problem.rows]) / sizes
    for _ in range(3):
        lp.set_cost(np.array([rng.uniform(-1, 0.5) for _ in scale]) / scale)
        cuts = separator((solution := lp.solve(box)).x, box, 1e-9, 4) if lp.solve(box).is_optimal() else None
        for k in range(len(cuts.origin)) if cuts else ():
            terms = np.array([cuts.rows.form(k).terms.get(j, 0.0) for j in range(problem.size)])
            assert terms @ solution.x > cuts.rows.hi[k]
            size, bounds = np.abs(terms * scale).max(), Bounds(*(np.array(problem.box()) / scale))
            best = milp(-terms * scale / size, integrality=problem.integer, bounds=bounds, constraints=model)
            yield -best.fun, cuts.rows.hi[k] / size


@pytest.mark.parametrize("unit", [1, 1e-3, 1e3 / 3])
@pytest.mark.parametrize("name", FAMILIES)
def test_each_cut_holds_on_the_whole_milp(name, unit):
    found = [pair for seed in range(8) for pair in found_cuts(name, seed, unit)]
    assert len(found) >= 3
    assert all(greatest <= side + 1e-6 for greatest, side in found)


def test_of_nearly_parallel_cuts_the_deepest_is_chosen():
    x, box = np.ones(3), Box(np.zeros(3), np.ones(3))
    shallow = cuts_of([Form({0: 1.0, 1: 1.0}, -1.5), Form({2: 1.0}, -0.9)], MIR, x, box, 1e-6, 9)
    deep = cuts_of([Form({0: 1.0, 1: 0.99}, -1.0)], MIR, x, box, 1e-6, 9)
    chosen = choose_cuts([shallow, deep], x, 9).rows
    assert [chosen.form(k).terms for k in range(len(chosen.lo))] == [{0: 1.0, 1: 0.99}, {2: 1.0}]
    assert len(choose_cuts([shallow, deep], x, 1).origin) == 1
