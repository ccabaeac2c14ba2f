"""The cutoff discards no point that is better than the incumbent by more than the gap."""

import itertools

import numpy as np
import pytest

from pyomo_minlpext.control.control import Control
from pyomo_minlpext.control.settings import Settings
from pyomo_minlpext.problem.graph import Form
from pyomo_minlpext.problem.problem import Problem
from pyomo_minlpext.problem.units import Units


@pytest.mark.parametrize("costs", [(4, 6), (0.5, 0.75), (1 / 3, 0.5), (1, 1.001), (1, 1.0005), (3e9, -2e9), (2e-4, 1)])
@pytest.mark.parametrize("integral", [True, False])
def test_the_bound_after_pruning_by_the_cutoff_holds_at_every_discarded_point(costs, integral):
    problem = Problem(lb=[0.0, 0.0], ub=[4.0, 4.0], integer=[True, integral], objective=Form(dict(enumerate(costs))))
    points = np.array(list(itertools.product(range(5), range(5) if integral else np.linspace(0, 4, 33))), float)
    levels = points @ costs
    for point, level in zip(points, levels):
        incumbent = Control.of(problem, Settings(rel_gap=1e-4, abs_gap=1e-6)).incumbent
        assert incumbent.try_solution(point, "test")
        incumbent.update_bound(incumbent.cutoff)
        assert level - max(1e-6, 1e-4 * abs(level)) <= incumbent.bound
        assert incumbent.bound <= levels[levels >= incumbent.cutoff].min() + 1e-12 * abs(level)


@pytest.mark.parametrize("factor", [2.0**-30, 1.0, 2.0**30])
def test_the_absolute_gap_is_in_the_users_units(factor):
    original = Problem(lb=[0.0], ub=[1.0], integer=[False], objective=Form({0: 1 / factor}))
    scaled = Problem(lb=[0.0], ub=[1.0], integer=[False], objective=Form({0: 1.0}))
    units = Units(original, scaled, np.zeros(1), np.ones(1), [], factor)
    incumbent = Control.of(scaled, Settings(abs_gap=1e-6), units=units).incumbent
    assert incumbent.try_solution(np.zeros(1), "test")
    assert 0 < -incumbent.cutoff / factor <= 1e-6
