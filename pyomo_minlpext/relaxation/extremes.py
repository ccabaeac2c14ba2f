"""Upper bounds on expressions over a problem's feasible set, such as a big-M needs."""

import heapq
import math

import numpy as np

from pyomo_minlpext.problem.graph import Form
from pyomo_minlpext.problem.problem import Box
from pyomo_minlpext.problem.ranges import Ranges
from pyomo_minlpext.problem.tape import ints
from pyomo_minlpext.relaxation.lp import Answer
from pyomo_minlpext.relaxation.outer import OuterApproximation


def upper_bound(outer: OuterApproximation, form: Form, splits: int) -> float:
    """By LPs for a linear form, else by intervals over up to ``splits`` + 1 propagated boxes."""
    if not form.is_linear():
        return _by_intervals(outer, form, splits)
    cost = np.zeros(len(outer.box.lb))
    cost[list(form.terms)] = [-coef for coef in form.terms.values()]
    outer.lp.set_cost(cost)
    solution = outer.tighten(outer.box, rounds=30, stall=1e-6)
    found = -math.inf if solution.answer == Answer.EMPTY else form.const - solution.bound
    return min(found, _by_intervals(outer, form, 0))


def _by_intervals(outer: OuterApproximation, form: Form, splits: int) -> float:
    problem = outer.formulation.lifted
    variables = ints(problem.graph.variables(form.terms))

    def entry(box: Box, ticket: int) -> tuple[float, int, Box]:
        bounds = dict(zip(variables.tolist(), zip(box.lb[variables].tolist(), box.ub[variables].tolist())))
        return -Ranges(problem, bounds).of_form(form)[1], ticket, box

    boxes = [entry(outer.box, 0)]
    for split in range(splits):
        box = boxes[0][2]
        widths = (box.ub - box.lb)[variables]
        if not 1e-6 < widths.max(initial=0.0) < math.inf:
            break
        heapq.heappop(boxes)
        j = int(variables[np.argmax(widths)])
        low, high = box.copy(), box.copy()
        low.ub[j] = high.lb[j] = 0.5 * (box.lb[j] + box.ub[j])
        if problem.integer[j]:
            low.ub[j] = math.floor(low.ub[j])
            high.lb[j] = low.ub[j] + 1
        for side, half in enumerate((low, high), 1):
            if outer.propagate(half, ints([j])):
                heapq.heappush(boxes, entry(half, 2 * split + side))
        if not boxes:
            return -math.inf
    return -boxes[0][0]
