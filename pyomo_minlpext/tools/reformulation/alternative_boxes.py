"""The bounds that follow from each alternative of a choice, by probing, and from the choice as a whole."""

import numpy as np

from pyomo_minlpext import tolerances as tol
from pyomo_minlpext.core.control.budget import Budget, Status, Stop
from pyomo_minlpext.core.problem.disjunctions import NONE
from pyomo_minlpext.core.problem.graph import Form
from pyomo_minlpext.core.problem.problem import Bounds, Box, Problem, Row, literal
from pyomo_minlpext.core.propagation.fbbt import Fbbt
from pyomo_minlpext.core.propagation.probing import Prober, affordable_effort
from pyomo_minlpext.tools.reformulation.choices import Choice

#: The most rounds of probing, and the effort after which no further one begins.
_ROUNDS, _EFFORT = 4, 20_000_000

#: The boxes of a choice's alternatives. One that is impossible has none.
Boxes = dict[int, Bounds]


class _ForgetfulProber(Prober):
    """A prober without a cache. Each alternative is probed once, and may fix all the binaries nested around it."""

    def implied(self, *literals: int) -> Bounds | None:
        """The bounds of the variables that tighten when all the literals hold, or None if they cannot all hold."""
        return self._probe(literals)


def own_boxes(problem: Problem, choices: list[Choice]) -> list[Boxes]:
    """For each choice, the bounds that follow from each alternative's own rows and the variables' bounds.

    Each alternative gets its own copies of the variables, so that its probe visits nothing else.
    """
    apart = Problem(problem.graph)
    #: For each alternative with rows: its choice's position, itself, a binary that switches them, and the copies.
    alternatives: dict[tuple[int, int], tuple[int, dict[int, int]]] = {}
    for position, choice in enumerate(choices):
        for row in choice.rows:
            variables = problem.graph.variables(row.body.terms)
            for k in row.tightest():
                if (position, k) not in alternatives:
                    alternatives[position, k] = apart.add_variable(0.0, 1.0, True), {}
                switch, copies = alternatives[position, k]
                for j in variables:
                    if j not in copies:
                        copies[j] = apart.add_variable(problem.lb[j], problem.ub[j], problem.integer[j])
                body = problem.graph.substitute(row.body, {j: Form({copies[j]: 1.0}) for j in variables})
                apart.rows.append(Row.of(body, -np.inf, row.sides[k], literal(switch, 1)))
    prober = Prober(Fbbt(apart, tol.DEFAULT_FEASIBILITY), apart.box())
    found: list[Boxes] = [{k: {} for k in choice.alternatives} for choice in choices]
    for (position, k), (switch, copies) in alternatives.items():
        if (implied := prober.implied(literal(switch, 1))) is None:
            del found[position][k]
        else:
            found[position][k] = {j: implied[copy] for j, copy in copies.items() if copy in implied}
    return found


def follows_from(own: Boxes, choice: Choice, given: Problem, box: Box) -> bool:
    """Whether a choice's boxes, within the global ``box``, say no more of its variables than its ``own`` boxes do."""
    if own.keys() != choice.boxes.keys():
        return False
    variables = set(choice.variables(given))
    tightened = {j for j in variables if box.lb[j] > given.lb[j] or box.ub[j] < given.ub[j]}
    for k, found in choice.boxes.items():
        for j in tightened | (found.keys() & variables):
            lo, hi = found.get(j, (box.lb[j], box.ub[j]))
            own_lo, own_hi = own[k].get(j, (given.lb[j], given.ub[j]))
            lo, hi = max(lo, box.lb[j]), min(hi, box.ub[j])
            if lo - tol.MANY_ROUNDINGS * abs(lo) > own_lo or hi + tol.MANY_ROUNDINGS * abs(hi) < own_hi:
                return False
    return True


def probe_alternatives(problem: Problem, choices: list[Choice], budget: Budget) -> Box:
    """Tighten the choices' boxes, and return a box around all feasible points. Raises ``Stop`` if there are none.

    An alternative that is impossible loses its box. Once the time or the effort is used up, the others keep theirs.
    """
    box = problem.box()
    effort = 0
    max_effort = affordable_effort(sum(len(choice.alternatives) for choice in choices))
    fbbt = Fbbt(problem.without_objective(), tol.DEFAULT_FEASIBILITY)
    for _ in range(_ROUNDS):
        before, prober = box.copy(), _ForgetfulProber(fbbt, box)
        if not prober.propagate():
            raise Stop(Status.INFEASIBLE)
        for choice in choices:
            for k in list(choice.boxes):
                if prober.effort < max_effort and not budget.passed_limit():
                    _probe(choice, k, prober)
            _confine(box, choice)
            _drop_other_binaries(problem, choice)
        effort += prober.effort
        if effort > _EFFORT or budget.passed_limit() or not (box.ub - box.lb < 0.95 * (before.ub - before.lb)).any():
            break
    return box


def _probe(choice: Choice, k: int, prober: Prober) -> None:
    """Tighten the box of one alternative, or remove it."""
    literals = [literal(k, 1)] if k != NONE else [literal(y, 0) for y in choice.alternatives[:-1]]
    if (implied := prober.implied(*literals)) is None:
        del choice.boxes[k]
        if k != NONE:
            prober.box.ub[k] = 0.0
        return
    lb, ub = prober.box
    found = dict(implied)
    for j, (lo, hi) in choice.boxes[k].items():
        new_lo, new_hi = implied.get(j, (float(lb[j]), float(ub[j])))
        if max(lo, new_lo) <= min(hi, new_hi):
            found[j] = max(lo, new_lo), min(hi, new_hi)
    choice.boxes[k] = found


def _drop_other_binaries(problem: Problem, choice: Choice) -> None:
    """Remove from a choice's boxes the binaries that are not in its rows, if it has any rows."""
    own = set(choice.variables(problem))
    for k, found in choice.boxes.items() if own else ():
        choice.boxes[k] = {j: bounds for j, bounds in found.items() if j in own or not problem.is_binary(j)}


def _confine(box: Box, choice: Choice) -> None:
    """Confine the global box to the smallest one around those of a choice's alternatives."""
    lb, ub = box
    if not choice.boxes:
        raise Stop(Status.INFEASIBLE)
    boxes: list[Bounds] = list(choice.boxes.values())
    for j in set.intersection(*map(set, boxes)):
        lb[j], ub[j] = max(lb[j], min(own[j][0] for own in boxes)), min(ub[j], max(own[j][1] for own in boxes))
        if lb[j] > ub[j]:  # a probe may lag behind the global box, and rounding decides nothing
            lb[j], ub[j] = np.sort([lb[j], ub[j]])
