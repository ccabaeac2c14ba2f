"""A recognised ellipsoid holds its row's set, and has no binary of its selection for an axis."""

import numpy as np
import pyomo.environ as pyo
import pytest
from helpers import function_of

from pyomo_minlpext.core.problem.disjunctions import selections_among
from pyomo_minlpext.interface.reading.model import read
from pyomo_minlpext.presolve.ellipsoids import ellipsoids_of, find_ellipsoids
from pyomo_minlpext.presolve.recovery import all_disjunctions


@pytest.mark.parametrize("unit", [1e-6, 1.0, 1e6])
def test_the_boundary_of_the_row_lies_just_inside_the_ellipsoid(unit):
    for seed in range(20):
        rng = np.random.default_rng(seed)
        axes, centre = (rng.uniform(-1, 1, (2, 2)) + 3 * np.eye(2)) / unit, rng.normal(size=2) * 100 * unit

        def rule(x, y, axes=axes, centre=centre):
            return sum((a * x + b * y - c) ** 2 for a, b, c in np.c_[axes, axes @ centre].tolist()) - 4

        problem = function_of(rule, (None, None), (None, None))
        _, middle, spread = ellipsoids_of(problem.graph, [problem.objective])[0]
        for angle in rng.uniform(0, 7, 10):
            step = centre + np.linalg.solve(axes, [2 * np.cos(angle), 2 * np.sin(angle)]) - middle
            assert 1 - 1e-6 <= step @ np.linalg.solve(spread, step) <= 1, seed


@pytest.mark.parametrize("rule", [lambda x, y: x**2 - y**2, lambda x, y: (x - y) ** 2, lambda x, y: x**2 + 1e-12 * y])
def test_an_unbounded_set_is_no_ellipsoid(rule):
    problem = function_of(lambda x, y: rule(x, y) - 1, (None, None), (None, None))
    assert ellipsoids_of(problem.graph, [problem.objective])[0] is None


@pytest.mark.parametrize("inside", [False, True])
def test_a_binary_of_the_selection_is_no_axis(inside):
    m = pyo.ConcreteModel()
    m.x, m.z, m.y = pyo.Var(bounds=(-9, 9)), pyo.Var(bounds=(0, 1)), pyo.Var(range(2), domain=pyo.Binary)
    axis = m.y[0] if inside else m.z
    m.disc = pyo.Constraint(expr=(m.x - 3 * axis) ** 2 + (axis - 0.25) ** 2 - m.y[0] <= 4)
    m.one = pyo.Constraint(expr=m.y[0] + m.y[1] == 1)
    problem = read(m).problem
    assert bool(find_ellipsoids(problem, selections_among(all_disjunctions(problem)))) != inside
