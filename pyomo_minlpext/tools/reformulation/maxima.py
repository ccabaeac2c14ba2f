"""Upper bounds on expressions over a problem's feasible set, such as a big-M needs."""

import heapq
import math

import numpy as np

from pyomo_minlpext import tolerances as tol
from pyomo_minlpext.core.problem.graph import Form
from pyomo_minlpext.core.problem.problem import Box
from pyomo_minlpext.core.problem.ranges import Ranges
from pyomo_minlpext.core.problem.tape import ints
from pyomo_minlpext.search.assembly.parts import Parts


def upper_bound(parts: Parts, form: Form, splits: int) -> float:
    """An upper bound on ``form`` over the feasible set, or -inf if that set is found to be empty.

    A linear form is maximised over the LP with rounds of cuts, which replaces the LP's cost. Any other form is bounded
    by interval arithmetic, over the global box split up to ``splits`` times.
    """
    if not form.is_linear():
        return _by_intervals(parts, form, splits)
    cost = np.zeros(len(parts.domain.box.lb))
    cost[list(form.terms)] = [-coef for coef in form.terms.values()]
    parts.relaxation.lp.set_cost(cost)
    solution = parts.relaxation.cut_loop(parts.domain.box, rounds=30, stall=tol.BOUND_GAIN)
    found = -math.inf if solution.is_pruned() else form.const - solution.bound
    return min(found, _by_intervals(parts, form, 0))


def _by_intervals(parts: Parts, form: Form, splits: int) -> float:
    """An upper bound on ``form`` by interval branch and bound.

    Up to ``splits`` times, the box with the largest bound is halved along the form's widest variable, and both halves
    are propagated.
    """
    problem = parts.formulation.lifted
    variables = ints(problem.graph.variables(form.terms))

    def entry(box: Box, tie_breaker: int) -> tuple[float, int, Box]:
        """The heap entry of a box. Its bound is negated, so that the largest comes first."""
        bounds = dict(zip(variables.tolist(), zip(box.lb[variables].tolist(), box.ub[variables].tolist())))
        return -Ranges(problem, bounds).of_form(form)[1], tie_breaker, box

    boxes = [entry(parts.domain.box, 0)]
    for split in range(splits):
        box = boxes[0][2]
        widths = (box.ub - box.lb)[variables]
        if not tol.NARROW_RANGE < widths.max(initial=0.0) < math.inf:
            break
        heapq.heappop(boxes)
        j = int(variables[np.argmax(widths)])
        low, high = box.copy(), box.copy()
        low.ub[j] = high.lb[j] = 0.5 * (box.lb[j] + box.ub[j])
        if problem.integer[j]:
            low.ub[j] = math.floor(low.ub[j])
            high.lb[j] = low.ub[j] + 1
        for k, half in enumerate((low, high), 1):
            if parts.domain.propagate(half, ints([j])):
                heapq.heappush(boxes, entry(half, 2 * split + k))
        if not boxes:
            return -math.inf
    return -boxes[0][0]
