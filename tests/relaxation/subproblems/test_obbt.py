"""OBBT, its filtering, and the Lagrangian bounds that it learns and that are then propagated."""

import numpy as np
import pyomo.environ as pyo
import pytest
from helpers import parts_of

from examples import pooling
from pyomo_minlpext.core.problem.problem import Box
from pyomo_minlpext.core.problem.tape import ints
from pyomo_minlpext.core.propagation.bound_changes import BoundChanges
from pyomo_minlpext.core.propagation.lagrangian import LagrangianBound
from pyomo_minlpext.relaxation.node.propagation import propagate_box
from pyomo_minlpext.search.parallel.obbt import run_obbt


def diamond():
    m = pyo.ConcreteModel()
    m.x, m.y = pyo.Var(bounds=(-9, 9)), pyo.Var(bounds=(-9, 9))
    m.sum = pyo.Constraint(expr=(-1, m.x + m.y, 1))
    m.difference = pyo.Constraint(expr=(-1, m.x - m.y, 1))
    m.objective = pyo.Objective(expr=m.y, sense=pyo.maximize)
    return m


def propagate_lagrangian(bounds, box, changed, cutoff, integer=None):
    """The variables that the bounds move in a box, of a problem without rows. None if nothing is left of it."""
    m = pyo.ConcreteModel()
    m.x = pyo.Var(range(len(box.lb)), bounds=(-99, 99))
    m.loose = pyo.Constraint(expr=sum(m.x.values()) <= 99 * len(box.lb) - 1)
    parts = parts_of(m)[1]
    parts.formulation.integer[:] = False if integer is None else integer
    parts.lagrangian_bounds.add(bounds)
    before, arrays = box.copy(), parts.domain.arrays(ints([0]), 1)._replace(cutoff=float(cutoff))
    return BoundChanges.between(before, box).variables if propagate_box(arrays, *box, changed) else None


def test_filtering_saves_lps_and_loses_no_bound():
    _, parts, subsolvers = parts_of(pooling.build())
    _, plain, _ = parts_of(pooling.build())
    variables = np.arange(len(parts.domain.box.lb))
    assert run_obbt(parts, subsolvers, variables, None, np.inf) is not None
    assert parts.control.budget.lp_solves < len(variables)
    for j in variables:
        for sign, found in ((1, parts.domain.box.lb[j]), (-1, -parts.domain.box.ub[j])):
            plain.relaxation.lp.set_cost(sign * (variables == j).astype(float))
            room = 2e-3 * min(plain.domain.box.ub[j] - plain.domain.box.lb[j], 1e3)
            assert found >= plain.relaxation.lp.solve(plain.domain.box).bound - room - 1e-6


def test_a_lagrangian_bound_follows_the_cutoff():
    m = diamond()
    m.x.value, m.y.value = 0, 0.5
    _, parts, subsolvers = parts_of(m)
    parts.control.incumbent.try_solution(np.array([0.0, 0.5]), "test")
    learnt = run_obbt(parts, subsolvers, ints([0]), None, 10)
    box = parts.domain.box.copy()
    propagate_lagrangian(learnt, box, ints([-1]), -0.9)
    assert box.lb[0] == pytest.approx(-0.1, abs=1e-6) and box.ub[0] >= 0.1


def test_lagrangian_bounds_go_in_order_and_only_where_something_changed():
    chain = [LagrangianBound(j + 1, 1.0, {j: 1.0}, 0.0, 1.0) for j in (2, 0, 1, 4)]
    box = Box(np.zeros(6), np.full(6, 9.0))
    moved = propagate_lagrangian(chain, box, ints([0]), np.inf)
    assert moved.tolist() == [1, 2, 3]
    assert box.lb == pytest.approx([0, 1, 2, 3, 0, 0])


def test_lagrangian_bounds_keep_every_point_that_meets_them():
    moved, integer = 0, np.array([True, False, False, True])
    for seed in range(100):
        rng, bounds = np.random.default_rng(seed), []
        point, cutoff = rng.integers(-5, 6, 4).astype(float), rng.normal()
        for j, sign in zip(rng.integers(0, 4, 5).tolist(), rng.choice([1.0, -1.0], 5).tolist()):
            terms, on_cutoff = {k: 0.3 * rng.normal() for k in range(4) if k != j}, -rng.random()
            const = sign * point[j] - sum(a * point[k] for k, a in terms.items()) - on_cutoff * cutoff
            bounds.append(LagrangianBound(j, sign, terms, on_cutoff, const))
        box = Box(point - rng.choice([0, 0, 1, 4], 4), point + rng.choice([0, 0, 1, 4], 4))
        found = propagate_lagrangian(bounds, box, ints([-1]), cutoff, integer)
        assert found is not None and (box.lb <= point).all() and (point <= box.ub).all(), seed
        moved += len(found)
    assert moved > 100
