"""The cutoff discards no point that is better than the incumbent by more than the gap."""

import itertools

import numpy as np
import pytest

from pyomo_minlpext.control.control import Control
from pyomo_minlpext.control.settings import Settings
from pyomo_minlpext.problem.graph import Form
from pyomo_minlpext.problem.problem import Problem


@pytest.mark.parametrize("costs", [(4, 6), (0.5, 0.75), (1 / 3, 0.5), (1, 1.001), (1, 1.0005), (3e9, -2e9), (2e-4, 1)])
@pytest.mark.parametrize("whole", [True, False])
def test_the_bound_after_pruning_by_the_cutoff_holds_at_every_discarded_point(costs, whole):
    problem = Problem(lb=[0.0, 0.0], ub=[4.0, 4.0], integer=[True, whole], objective=Form(dict(enumerate(costs))))
    points = np.array(list(itertools.product(range(5), range(5) if whole else np.linspace(0, 4, 33))), float)
    levels = points @ costs
    for point, level in zip(points, levels):
        incumbent = Control.of(problem, Settings(rel_gap=1e-4, abs_gap=1e-6)).incumbent
        assert incumbent.try_solution(point, "test")
        incumbent.update_bound(incumbent.cutoff)
        assert level - max(1e-6, 1e-4 * abs(level)) <= incumbent.bound
        assert incumbent.bound <= levels[levels >= incumbent.cutoff].min() + 1e-12 * abs(level)
