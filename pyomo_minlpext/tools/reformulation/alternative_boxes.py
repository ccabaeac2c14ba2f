"""The bounds that follow from each alternative of a disjunction, by probing, and from the disjunction as a whole."""

import numpy as np

from pyomo_minlpext import tolerances as tol
from pyomo_minlpext.core.control.budget import Budget, Status, Stop
from pyomo_minlpext.core.problem.disjunctions import NONE
from pyomo_minlpext.core.problem.graph import Form
from pyomo_minlpext.core.problem.problem import Bounds, Box, Problem, Row, literal
from pyomo_minlpext.core.propagation.fbbt import Fbbt
from pyomo_minlpext.core.propagation.probing import Prober, affordable_effort
from pyomo_minlpext.tools.reformulation.disjunctions import DisjunctionWithRows

#: The most rounds of probing.
_ROUNDS = 4
#: The effort after which no further round begins.
_EFFORT = 20_000_000

#: The boxes of a disjunction's alternatives. One that is impossible has none.
Boxes = dict[int, Bounds]


def own_boxes(problem: Problem, disjunctions: list[DisjunctionWithRows]) -> list[Boxes]:
    """For each disjunction, the bounds that follow from each alternative's own rows and the variables' bounds.

    Each alternative gets its own copies of the variables, so that its probe visits nothing else.
    """
    apart = Problem(problem.graph)
    #: From a disjunction's position and an alternative, to a binary that switches its rows and to its copies.
    alternatives: dict[tuple[int, int], tuple[int, dict[int, int]]] = {}
    for position, disjunction in enumerate(disjunctions):
        for row in disjunction.rows:
            variables = problem.graph.variables(row.body.terms)
            for k in row.enforced_by():
                if (position, k) not in alternatives:
                    alternatives[position, k] = apart.add_variable(0.0, 1.0, True), {}
                switch, copies = alternatives[position, k]
                for j in variables:
                    if j not in copies:
                        copies[j] = apart.add_variable(problem.lb[j], problem.ub[j], problem.integer[j])
                body = problem.graph.substitute(row.body, {j: Form({copies[j]: 1.0}) for j in variables})
                apart.rows.append(Row.of(body, -np.inf, row.sides[k], literal(switch, 1)))
    prober = Prober(Fbbt(apart, tol.DEFAULT_FEASIBILITY), apart.box())
    found: list[Boxes] = [{k: {} for k in disjunction.alternatives} for disjunction in disjunctions]
    for (position, k), (switch, copies) in alternatives.items():
        if (implied := prober.probe(literal(switch, 1))) is None:
            del found[position][k]
        else:
            found[position][k] = {j: implied[copy] for j, copy in copies.items() if copy in implied}
    return found


def follows_from(own: Boxes, disjunction: DisjunctionWithRows, given: Problem, box: Box) -> bool:
    """Whether a disjunction's boxes, within the global ``box``, are no tighter than those from its ``own`` rows."""
    if own.keys() != disjunction.boxes.keys():
        return False
    variables = set(disjunction.variables(given))
    tightened = {j for j in variables if box.lb[j] > given.lb[j] or box.ub[j] < given.ub[j]}
    for k, found in disjunction.boxes.items():
        for j in tightened | (found.keys() & variables):
            lo, hi = found.get(j, (box.lb[j], box.ub[j]))
            own_lo, own_hi = own[k].get(j, (given.lb[j], given.ub[j]))
            lo, hi = max(lo, box.lb[j]), min(hi, box.ub[j])
            if lo - tol.MANY_ROUNDINGS * abs(lo) > own_lo or hi + tol.MANY_ROUNDINGS * abs(hi) < own_hi:
                return False
    return True


def probe_alternatives(problem: Problem, disjunctions: list[DisjunctionWithRows], budget: Budget) -> Box:
    """Tighten the disjunctions' boxes, and return a box around all feasible points. Raises ``Stop`` if there are none.

    An alternative that is impossible loses its box. Once the time or the effort is used up, the others keep theirs.
    """
    box = problem.box()
    effort = 0
    max_effort = affordable_effort(sum(len(disjunction.alternatives) for disjunction in disjunctions))
    fbbt = Fbbt(problem.without_objective(), tol.DEFAULT_FEASIBILITY)
    for _ in range(_ROUNDS):
        before = box.copy()
        prober = Prober(fbbt, box)
        if not prober.propagate():
            raise Stop(Status.INFEASIBLE)
        for disjunction in disjunctions:
            for k in list(disjunction.boxes):
                if prober.effort < max_effort and not budget.passed_limit():
                    _probe(disjunction, k, prober)
            _confine(box, disjunction)
            _drop_other_binaries(problem, disjunction)
        effort += prober.effort
        if effort > _EFFORT or budget.passed_limit() or not (box.ub - box.lb < 0.95 * (before.ub - before.lb)).any():
            break
    return box


def _probe(disjunction: DisjunctionWithRows, k: int, prober: Prober) -> None:
    """Tighten the box of one alternative, or remove it."""
    literals = [literal(k, 1)] if k != NONE else [literal(y, 0) for y in disjunction.alternatives[:-1]]
    if (implied := prober.probe(*literals)) is None:
        del disjunction.boxes[k]
        if k != NONE:
            prober.box.ub[k] = 0.0
        return
    lb, ub = prober.box
    found = dict(implied)
    for j, (lo, hi) in disjunction.boxes[k].items():
        new_lo, new_hi = implied.get(j, (float(lb[j]), float(ub[j])))
        if max(lo, new_lo) <= min(hi, new_hi):
            found[j] = max(lo, new_lo), min(hi, new_hi)
    disjunction.boxes[k] = found


def _drop_other_binaries(problem: Problem, disjunction: DisjunctionWithRows) -> None:
    """Remove from a disjunction's boxes the binaries that are not in its rows, if it has any rows."""
    own = set(disjunction.variables(problem))
    if own:
        for k, found in disjunction.boxes.items():
            disjunction.boxes[k] = {j: bounds for j, bounds in found.items() if j in own or not problem.is_binary(j)}


def _confine(box: Box, disjunction: DisjunctionWithRows) -> None:
    """Confine the global box to the smallest one around those of a disjunction's alternatives."""
    lb, ub = box
    if not disjunction.boxes:
        raise Stop(Status.INFEASIBLE)
    boxes: list[Bounds] = list(disjunction.boxes.values())
    for j in set.intersection(*map(set, boxes)):
        lows, highs = zip(*(own[j] for own in boxes))
        # They may cross, since a probe may lag behind the global box. Rounding must not prove infeasibility.
        lb[j], ub[j] = sorted((max(lb[j], min(lows)), min(ub[j], max(highs))))
