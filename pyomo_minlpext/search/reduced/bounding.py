"""Bounds the objective on one box, narrows the box, and chooses the variable to split.

The bound is one backward pass over the Lagrangian, and holds for any multipliers and any points of tangency. Those come
from two small models. A QP has the squares of the objective's affine forms, as in the Gauss-Newton method, so a sum of
squares is bounded by its least value under the linearised residuals. An LP has the affine forms of the rows.
"""

from typing import NamedTuple

import numpy as np

from pyomo_minlpext import tolerances as tol
from pyomo_minlpext.core.compiled import Floats, Ints, entries, inner, kernel, subroutine
from pyomo_minlpext.core.problem.operators import INF, SUM
from pyomo_minlpext.engines.small_lp import SmallLp, finish_row, has_room, solve, start
from pyomo_minlpext.search.branching.violations import is_splittable
from pyomo_minlpext.search.reduced.box_qp import BoxQp, minimise_on_cube
from pyomo_minlpext.search.reduced.enclosures import Enclosures, bound_below, enclose, is_square
from pyomo_minlpext.search.reduced.program import Program

#: The most rows of the LP, and the price of violating them all, over the objective's range.
_MAX_ROWS = 200
_PENALTY = 1e3
#: The widest variable is split once its share of its range is so many times that of the one with the best score.
_MAX_ASPECT = 64.0


class Bounder(NamedTuple):
    """A program with the work space for its boxes."""

    program: Program
    enclosures: Enclosures
    qp: BoxQp
    lp: SmallLp
    #: The slot of each row of the LP, or its complement for a lower side.
    sources: Ints
    #: By variable: the gradient of a bound, the coordinates that are left of [-1, 1], and the score for splitting.
    gradient: Floats
    least: Floats
    most: Floats
    scores: Floats
    #: The width by which each variable is measured, or zero if it occurs only linearly and is continuous.
    widths: Floats

    @classmethod
    def of(cls, program: Program, widths: Floats) -> "Bounder":
        """The work space for a program."""
        n = program.size
        lp = SmallLp.empty(n + 1, _MAX_ROWS)
        lp.lb[:n] = -1.0
        lp.ub[:] = lp.widths[:] = 1.0
        gradient, least, most, scores = np.zeros((4, n))
        sources = np.zeros(_MAX_ROWS, np.int64)
        return cls(program, Enclosures.of(program), BoxQp.empty(n), lp, sources, gradient, least, most, scores, widths)


@inner
def _weigh_objective(bounder: Bounder) -> None:
    slots = bounder.enclosures.slots
    for k in range(len(slots)):
        slots[k].weight = 0.0
    slots[bounder.program.objective].weight = 1.0


@subroutine
def _add_squares(bounder: Bounder) -> bool:
    """Fill the QP's Hessian from the squares with a positive weight, and return whether there is any."""
    program, enclosures, hessian = bounder.program, bounder.enclosures, bounder.qp.hessian
    n, has_any = program.size, False
    hessian[:] = 0.0
    for k in range(n, len(program.op)):
        if is_square(program, k) and enclosures.slots[k].weight > 0.0:
            has_any = True
            at = program.arg[program.ptr[k]] * n
            for i in range(n):
                factor = 2.0 * enclosures.slots[k].weight * enclosures.gradients[at + i]
                for j in range(n):
                    hessian[i * n + j] += factor * enclosures.gradients[at + j]
    return has_any


@subroutine
def _narrow(bounder: Bounder, gradient: Floats, sign: float, side: float) -> None:
    """Narrow the coordinates to those that meet sign·gradient·d <= side for some values of the others."""
    if not side < INF:
        return
    slack = side
    for j in range(len(gradient)):
        slack += abs(gradient[j])
    slack += tol.SUM_ROUNDING * (abs(side) + slack - side)
    for j in range(len(gradient)):
        if sign * gradient[j] > 0.0:
            bounder.most[j] = min(bounder.most[j], slack / abs(gradient[j]) - 1.0)
        elif sign * gradient[j] < 0.0:
            bounder.least[j] = max(bounder.least[j], 1.0 - slack / abs(gradient[j]))


@subroutine
def _solve_lp(bounder: Bounder) -> bool:
    """Minimise the gradient under the rows that may bind, and narrow the box by each. Return whether there is any."""
    program, enclosures, lp = bounder.program, bounder.enclosures, bounder.lp
    n = program.size
    for j in range(n):
        lp.cost[j] = -bounder.gradient[j]
    # One more variable relaxes all rows at a high price, so that rows which conflict get large multipliers.
    objective = enclosures.slots[program.objective]
    lp.cost[n] = -_PENALTY * (objective.hi - objective.lo if 0.0 < objective.hi - objective.lo < INF else 1.0)
    start(lp, n + 1)
    for k in program.rows:
        slot = enclosures.slots[k]
        for sign in (1.0, -1.0):
            limit = program.hi[k] if sign > 0.0 else -program.lo[k]
            side = limit - sign * slot.centre + slot.error + tol.ROUNDING * abs(limit)
            if side < slot.spread:
                _narrow(bounder, enclosures.gradients[k * n : (k + 1) * n], sign, side)
                if has_room(lp):
                    first = lp.rows.ptr[lp.state[0].rows]
                    for j in range(n):
                        lp.rows.idx[first + j] = j
                        lp.rows.val[first + j] = sign * enclosures.gradients[k * n + j]
                    lp.rows.idx[first + n] = n
                    lp.rows.val[first + n] = -2.0 * slot.spread
                    bounder.sources[lp.state[0].rows] = k if sign > 0.0 else ~k
                    finish_row(lp, first + n + 1, side)
    if lp.state[0].rows:
        solve(lp)
    return lp.state[0].rows > 0


@subroutine
def _weigh_rows(bounder: Bounder) -> float:
    """Give the LP's active rows their multipliers as weights, and return the constant of the Lagrangian."""
    program, lp = bounder.program, bounder.lp
    constant = 0.0
    for position in range(program.size + 1):
        r = lp.active[position]
        if r >= 0 and lp.multipliers[position] > 0.0:
            multiplier, source = lp.multipliers[position] * lp.weights[r], bounder.sources[r]
            bounder.enclosures.slots[max(source, ~source)].weight += multiplier if source >= 0 else -multiplier
            part = multiplier * (-program.hi[source] if source >= 0 else program.lo[~source])
            constant += part - tol.SUM_ROUNDING * abs(part)
    return constant


@inner
def _least_on_cube(constant: float, gradient: Floats) -> float:
    for j in range(len(gradient)):
        constant -= abs(gradient[j])
    return constant if constant < INF else -INF


@kernel
def bound_box(bounder: Bounder, lb: Floats, ub: Floats, cutoff: float) -> float:
    """Return a lower bound on the objective in a box, and narrow the box in place to the points below the cutoff.

    The bound is infinite if there are none. The QP's ``point`` is left at the coordinates where the bound is least.
    """
    program, enclosures, qp, gradient = bounder.program, bounder.enclosures, bounder.qp, bounder.gradient
    if not enclose(program, enclosures, lb, ub) or enclosures.slots[program.objective].lo >= cutoff:
        return INF
    bounder.least[:] = -1.0
    bounder.most[:] = 1.0
    qp.point[:] = 0.0
    _weigh_objective(bounder)
    constant = bound_below(program, enclosures, qp.point, gradient)
    bound = max(enclosures.slots[program.objective].lo, _least_on_cube(constant, gradient))
    if constant > -INF:
        _narrow(bounder, gradient, 1.0, cutoff - constant)
        if _add_squares(bounder) and bound < cutoff:
            minimise_on_cube(qp, gradient)
            _weigh_objective(bounder)
            constant = bound_below(program, enclosures, qp.point, gradient)
            bound = max(bound, _least_on_cube(constant, gradient))
            _narrow(bounder, gradient, 1.0, cutoff - constant)
    else:
        gradient[:] = 0.0
    if bound < cutoff and _solve_lp(bounder):
        _weigh_objective(bounder)
        constant = _weigh_rows(bounder)
        constant += bound_below(program, enclosures, qp.point, gradient)
        bound = max(bound, _least_on_cube(constant, gradient))
        _narrow(bounder, gradient, 1.0, cutoff - constant)
    for j in range(program.size):
        slot = enclosures.slots[j]
        lb[j] = max(lb[j], slot.centre + bounder.least[j] * slot.spread - 2 * slot.error)
        ub[j] = min(ub[j], slot.centre + bounder.most[j] * slot.spread + 2 * slot.error)
        if program.integer[j]:
            lb[j], ub[j] = np.ceil(lb[j]), np.floor(ub[j])
        if lb[j] > ub[j]:
            return INF
    return bound if bound < cutoff and bound <= enclosures.slots[program.objective].hi else INF


@subroutine
def variable_to_split(bounder: Bounder, lb: Floats, ub: Floats) -> int:
    """After ``bound_box``, the variable that has most of the weighted rests, or -1 if none can be split."""
    program, enclosures, scores = bounder.program, bounder.enclosures, bounder.scores
    n, slots = program.size, enclosures.slots
    scores[:] = 0.0
    for k in range(n, len(slots)):
        if program.op[k] != SUM and slots[k].weight != 0.0 and not (is_square(program, k) and slots[k].weight > 0.0):
            loss = abs(slots[k].weight) * (slots[k].rest_hi - slots[k].rest_lo)
            for e in entries(program.ptr, k):
                argument = program.arg[e]
                for j in range(n if slots[argument].spread > 0.0 and loss < INF else 0):
                    scores[j] += loss * abs(enclosures.gradients[argument * n + j]) / slots[argument].spread
    best = widest = -1
    best_score = best_share = widest_share = 0.0
    for j in range(n):
        if bounder.widths[j] > 0.0 and is_splittable(lb[j], ub[j]):
            share = (ub[j] - lb[j]) / bounder.widths[j]
            score = scores[j] * (ub[j] - lb[j]) / slots[j].spread
            if share > widest_share:
                widest, widest_share = j, share
            if score > best_score:
                best, best_score, best_share = j, score, share
    return best if _MAX_ASPECT * best_share > widest_share else widest
