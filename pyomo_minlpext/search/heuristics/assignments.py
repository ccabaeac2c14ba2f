"""Values for all the integers, by fixing one after another and propagating (fix-and-propagate)."""

import math
from collections.abc import Iterator

import numpy as np

from pyomo_minlpext.core.compiled import Floats, Ints
from pyomo_minlpext.core.control import work
from pyomo_minlpext.core.control.control import Control
from pyomo_minlpext.core.problem.problem import Box
from pyomo_minlpext.core.problem.tape import ints
from pyomo_minlpext.core.propagation.fbbt import Fbbt

#: The boxes that wait for backtracking hold at most this many variables in all. The oldest are given up.
_MAX_STORED = 5_000_000


def assignments(
    fbbt: Fbbt, box: Box, order: Ints, target: Floats, max_failures: int, control: Control, use_cutoff: bool = True
) -> Iterator[Box]:
    """Yield the propagated parts of the box in which all the integers of ``order`` are fixed, depth first.

    Each integer first takes the value nearest to its ``target``, and then the values above and below. The search ends
    after ``max_failures`` dead ends.
    """
    failures, variables, (budget, _, incumbent, _) = 0, order.tolist(), control
    cost = work.of_propagation(len(box.lb), fbbt.size, 1)
    # An entry holds the position in the order, the box so far, and the next bounds of that integer.
    stack: list[tuple[int, Box, tuple[float, float] | None]] = [(0, box, None)]
    while stack and failures <= max_failures:
        position, current, bounds = stack.pop()
        if bounds is not None:
            j, current = variables[position], current.copy()
            current.lb[j], current.ub[j] = bounds
            is_possible = fbbt.run(current, ints([j]), incumbent.cutoff if use_cutoff else math.inf)
            budget.work += max(cost, work.of_visits(int(fbbt.trail.state[2])))
            if not is_possible:
                failures += 1
                continue
        while position < len(variables) and current.lb[variables[position]] == current.ub[variables[position]]:
            position += 1
        if position == len(variables):
            yield current
            continue
        j = variables[position]
        lb, ub = float(current.lb[j]), float(current.ub[j])
        value = min(max(float(np.rint(target[j])), lb), ub)
        children = [(lb, value - 1), (value + 1, ub), (value, value)]
        stack += [(position, current, (lo, hi)) for lo, hi in children if lo <= hi]
        del stack[: -max(_MAX_STORED // len(box.lb), 3)]
