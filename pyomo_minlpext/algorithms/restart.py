"""Starts the solve again once so many integers are fixed that a new presolve would leave a far smaller problem."""

import numpy as np

from pyomo_minlpext.assembly.parts import Parts
from pyomo_minlpext.control import work
from pyomo_minlpext.problem.problem import Problem
from pyomo_minlpext.search.tree import Tree

#: The share of the integers that must have been fixed since presolve, and the least number.
_FIXED_SHARE, _FIXED_COUNT = 0.25, 10
#: The tree gets this many seconds of work first, and at least half as much as the root, which a restart repeats.
_TRIAL_SECONDS = 0.2
#: How often the share is looked at, with twice the work in between each time. Later, too much of a tree would be lost.
_LOOKS = 3


class Restart(Exception):
    """The solve is to start again on ``problem``, which has an optimum of the given one unless the incumbent is one."""

    def __init__(self, problem: Problem) -> None:
        self.problem = problem


def search_unless_restart_pays(problem: Problem, parts: Parts, tree: Tree, root_work: float, has_workers: bool) -> bool:
    """Search the first nodes, and return whether the tree is exhausted. Raises ``Restart`` if enough has been fixed.

    Workers would be idle meanwhile, so with them only what the root has fixed counts.
    """
    formulation, control, box = parts.formulation, parts.control, parts.domain.box
    (lb, ub), integers = formulation.lifted.box(), formulation.integers
    # A dependent variable may stand for something else in the presolved problem.
    integers = np.setdiff1d(integers[integers < problem.size], [j for j, _ in formulation.lifted.dependents])
    free, step = integers[lb[integers] < ub[integers]], max(0.5 * root_work, _TRIAL_SECONDS * work.SECOND)
    for look in range(_LOOKS if len(free) > _FIXED_COUNT else 0):
        if not has_workers and tree.search_for(step * 2**look):
            return True
        if (fixed := int((box.lb[free] == box.ub[free]).sum())) >= max(_FIXED_SHARE * len(free), _FIXED_COUNT):
            control.observer.note(f"{fixed} of {len(free)} integers are fixed; starting again without them")
            control.budget.events["restarts"] += 1
            control.debug.restart(control.incumbent.checker.postsolved)
            smaller, tight = problem.with_rows(problem.rows), problem.box()
            tight.lb[integers], tight.ub[integers] = box.lb[integers], box.ub[integers]
            smaller.set_box(tight)
            raise Restart(smaller)
    return False
