"""Symmetry breaking, against the enumeration of all points."""

import itertools
import math
import random

import numpy as np
import pyomo.environ as pyo
import pytest
from helpers import check_optimum, solve
from pyomo.gdp import Disjunction

from pyomo_minlpext.core.problem.feasibility import FeasibilityChecker
from pyomo_minlpext.interface.reading.model import read
from pyomo_minlpext.presolve.symmetry.breaking import break_symmetry


def breaking_of(m):
    problem = read(m).problem
    return problem, break_symmetry(problem, problem.box(), np.arange(problem.size))


def machines(sizes, count, unit=1.0):
    m = pyo.ConcreteModel()
    m.y = pyo.Var(range(len(sizes)), range(count), domain=pyo.Binary)
    m.once = pyo.Constraint(range(len(sizes)), rule=lambda m, i: sum(m.y[i, :]) == 1)
    loads = (sum(unit * size * m.y[i, k] for i, size in enumerate(sizes)) for k in range(count))
    m.objective = pyo.Objective(expr=sum(load**2 for load in loads))
    return m


def graph_model(seed):
    """The cut of a random circulant graph, which has rotations and reflections, with two further edges at times."""
    rng, m = random.Random(seed), pyo.ConcreteModel()
    edges = [(i, (i + step) % 9) for step in rng.sample(range(1, 5), 2) for i in range(9)]
    m.y = pyo.Var(range(9), domain=pyo.Binary)
    m.few = pyo.Constraint(expr=sum(m.y.values()) <= 5)
    m.objective = pyo.Objective(expr=sum(m.y[i] * m.y[j] for i, j in edges + [(0, 3), (1, 2)] * (seed % 2)))
    return m


@pytest.mark.parametrize("m", [machines([2, 3, 3, 5], 3), machines([1, 1, 1], 3, 1e-7), *map(graph_model, range(6))])
def test_each_solution_has_an_equivalent_one_that_is_kept(m):
    problem, breaking = breaking_of(m)
    checker, kept, total = FeasibilityChecker(problem, 1e-9), 0, 0
    for x in map(np.array, itertools.product([0.0, 1.0], repeat=problem.size)):
        if not checker.violated(x):
            breaking.move(image := x.copy())
            assert not checker.violated(image) and checker.objective(image) == pytest.approx(
                checker.objective(x), abs=0, rel=1e-12
            )
            assert all(sum(coef * image[j] for j, coef in row.terms.items()) >= 0 for row in breaking.rows)
            kept, total = kept + np.array_equal(x, image), total + 1
    assert kept < 0.75 * total


def test_identical_machines_keep_one_of_their_orders():
    _, breaking = breaking_of(machines([2, 3, 5, 7], 3))
    choices = itertools.product(np.eye(3), repeat=4)
    kept = [
        x
        for x in map(np.concatenate, choices)
        if all(sum(c * x[j] for j, c in row.terms.items()) >= 0 for row in breaking.rows)
    ]
    assert len(kept) == 14  # the partitions of four items into at most three sets


NEXT = math.nextafter(1.0, 2.0)
DIFFERENCES = {
    "none": lambda m: None,
    "a bound": lambda m: m.x[1].setub(NEXT),
    "integrality": lambda m: setattr(m.x[1], "domain", pyo.Integers),
    "a cost": lambda m: m.objective.set_value(m.objective.expr + 1e-15 * m.x[1]),
    "an exponent": lambda m: m.rows.add(m.x[0] ** 3 + m.x[1] ** (3 * NEXT) <= 1),
    "an operator": lambda m: m.rows.add(pyo.sin(m.x[0]) + pyo.cos(m.x[1]) <= 1),
    "a side": lambda m: [m.rows.add(m.x[k] ** 2 <= side) for k, side in enumerate((1, NEXT))],
    "a sense": lambda m: [m.rows.add(m.x[0] ** 2 <= 0.5), m.rows.add(m.x[1] ** 2 >= 0.5)],
    "a quotient": lambda m: m.rows.add(m.x[0] / m.x[1] <= 3),
    "an indicator": lambda m: m.add_component("d", Disjunction(expr=[[m.x[0] <= 0.5], [m.x[1] <= 0.5, m.x[1] >= 0.1]])),
}


@pytest.mark.parametrize("name", DIFFERENCES)
def test_the_least_difference_is_no_symmetry(name):
    m = pyo.ConcreteModel()
    m.x, m.rows = pyo.Var(range(2), bounds=(0, 1)), pyo.ConstraintList()
    m.objective = pyo.Objective(expr=m.x[0] * m.x[1] - m.x[0] - m.x[1])
    DIFFERENCES[name](m)
    assert len(breaking_of(m)[1].rows) == (name == "none")


def test_the_tree_shrinks_and_any_optimum_serves_as_the_debug_solution():
    sizes = [31, 29, 23, 19, 17, 13, 11, 7]
    places = min(
        itertools.product(range(4), repeat=len(sizes)),
        key=lambda places: sum(sum(s for s, p in zip(sizes, places) if p == k) ** 2 for k in range(4)),
    )
    best = sum(sum(s for s, p in zip(sizes, places) if p == k) ** 2 for k in range(4))
    optimum = {f"y[{i},{k}]": int(3 - place == k) for i, place in enumerate(places) for k in range(4)}
    nodes = check_optimum(machines(sizes, 4), best, optimum).extra_info.nodes
    assert 3 * nodes < solve(machines(sizes, 4), symmetry=False).extra_info.nodes
