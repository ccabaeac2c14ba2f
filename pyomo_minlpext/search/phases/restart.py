"""Starts the solve again once so many integers are fixed that a new presolve would leave a far smaller problem."""

import numpy as np

from pyomo_minlpext.core.control.gate import Keeps
from pyomo_minlpext.core.problem.problem import Problem
from pyomo_minlpext.search.assembly.parts import Parts

#: The share of the integers that must have been fixed since presolve, and the least number.
_FIXED_SHARE, _FIXED_COUNT = 0.25, 10


class Restart(Exception):
    """The solve is to start again on ``problem``, which has an optimum of the given one unless the incumbent is one."""

    def __init__(self, problem: Problem) -> None:
        self.problem = problem


def restart_if_it_pays(problem: Problem, parts: Parts) -> None:
    """Raise ``Restart`` if the global box has fixed enough of the integers that presolve left free."""
    formulation, control, box = parts.formulation, parts.control, parts.domain.box
    (lb, ub), integers = formulation.lifted.box(), formulation.integers
    # A dependent variable may stand for something else in the presolved problem.
    integers = np.setdiff1d(integers[integers < problem.size], [j for j, _ in formulation.lifted.dependents])
    free = integers[lb[integers] < ub[integers]]
    fixed = int((box.lb[free] == box.ub[free]).sum())
    if len(free) > _FIXED_COUNT and fixed >= max(_FIXED_SHARE * len(free), _FIXED_COUNT):
        control.observer.note(f"{fixed} of {len(free)} integers are fixed; starting again without them")
        control.budget.events["restarts"] += 1
        control.incumbent.gate.record(Keeps.BELOW_CUTOFF, control.incumbent.cutoff)
        control.debug.restart(control.incumbent.checker.postsolved)
        smaller, tight = problem.restated(problem.rows), problem.box()
        tight.lb[integers], tight.ub[integers] = box.lb[integers], box.ub[integers]
        smaller.set_box(tight)
        raise Restart(smaller)
