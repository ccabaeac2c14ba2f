"""The bounds that follow from each alternative of a choice, by probing, and from the choice as a whole."""

import numpy as np

from pyomo_minlpext import tolerances as tol
from pyomo_minlpext.control.budget import Budget, Status, Stop
from pyomo_minlpext.problem.disjunctions import NONE
from pyomo_minlpext.problem.problem import Bounds, Box, Problem, literal
from pyomo_minlpext.propagation.fbbt import Fbbt
from pyomo_minlpext.propagation.probing import Prober
from pyomo_minlpext.reformulation.choices import Choice

#: The most rounds of probing, and the effort after which no further one begins.
_ROUNDS, _EFFORT = 4, 20_000_000


def probe_alternatives(problem: Problem, choices: list[Choice], budget: Budget) -> Box:
    """Give each choice its boxes, and return a box around all feasible points. Raises ``Stop`` if there are none.

    An alternative that is impossible gets no box. Once the time is up, the others get empty ones.
    """
    box, effort = problem.box(), 0
    fbbt = Fbbt(problem.without_objective(), tol.DEFAULT_FEASIBILITY)
    for choice in choices:
        choice.boxes = {k: {} for k in choice.alternatives}
    for _ in range(_ROUNDS):
        before, prober = box.copy(), Prober(fbbt, box)
        if not prober.propagate():
            raise Stop(Status.INFEASIBLE)
        for choice in choices:
            if budget.passed_limit():
                return box
            _probe(choice, prober)
        effort += prober.effort
        if effort > _EFFORT or not (box.ub - box.lb < 0.95 * (before.ub - before.lb)).any():
            break
    return box


def _probe(choice: Choice, prober: Prober) -> None:
    """Probe the alternatives that are left, and confine the global box to the smallest one around theirs."""
    lb, ub = prober.box
    for k in list(choice.boxes):
        literals = [literal(k, 1)] if k != NONE else [literal(y, 0) for y in choice.alternatives[:-1]]
        if (implied := prober.implied(*literals)) is not None:
            choice.boxes[k] = implied
            continue
        del choice.boxes[k]
        if k != NONE:
            ub[k] = 0.0
    if not choice.boxes:
        raise Stop(Status.INFEASIBLE)
    boxes: list[Bounds] = list(choice.boxes.values())
    for j in set.intersection(*map(set, boxes)):
        lb[j], ub[j] = max(lb[j], min(own[j][0] for own in boxes)), min(ub[j], max(own[j][1] for own in boxes))
        if lb[j] > ub[j]:  # a probe may lag behind the global box, and rounding decides nothing
            lb[j], ub[j] = np.sort([lb[j], ub[j]])
