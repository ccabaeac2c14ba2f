"""Linear bounds on the functions of a ``Program`` over a box.

The forward pass gives each operation a linear part in its arguments, and a range for the *rest*. From those each slot
gets an affine form in the box's coordinates d ∈ [-1, 1]ⁿ with an error (Comba and Stolfi, affine arithmetic), which
narrows its interval. The backward pass substitutes the linear parts into a weighted sum of slots, from the last to the
first. Each rest then counts once, with its net weight, so errors that cancel between paths do cancel. All of this holds
at the points of the box where every slot is defined and within the program's range for it.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from pyomo_minlpext import tolerances as tol
from pyomo_minlpext.core.compiled import Floats, entries, inner, kernel, new_records
from pyomo_minlpext.core.problem.intervals import product_range, unary_range
from pyomo_minlpext.core.problem.operators import COMPOSITE, INF, MUL, POW, SUM
from pyomo_minlpext.search.reduced.linearisation import enclose_composite, enclose_operator
from pyomo_minlpext.search.reduced.program import Program

#: An operation keeps its linear part only if the rest is narrower than this share of its own range.
_USEFUL_SHARE = 0.95


class Slot:
    """What is known of one slot on the box."""

    lo: float
    hi: float
    #: The value is within ``error`` of ``centre + gradient·d``, and ``spread`` is the sum of the gradient's sizes.
    centre: float
    error: float
    spread: float
    #: The range of the value less its linear part.
    rest_lo: float
    rest_hi: float
    #: The slot's weight in the backward pass.
    weight: float


class Enclosures(NamedTuple):
    """The slots, their gradients one after the other, and the slope of each operation by each of its arguments."""

    slots: Sequence[Slot]
    gradients: Floats
    slopes: Floats

    @classmethod
    def of(cls, program: Program) -> "Enclosures":
        """Room for a program."""
        count = len(program.op)
        return cls(new_records(Slot, count), np.zeros(count * program.size), program.coef.copy())


@inner
def _magnitude(slot: Slot) -> float:
    return max(-slot.lo, slot.hi)


@inner
def _linearise_sum(program: Program, slots: Sequence[Slot], k: int) -> None:
    low = high = slots[k].rest_lo = slots[k].rest_hi = program.param[k]
    low_size = high_size = abs(low)
    for e in entries(program.ptr, k):
        coef, argument = program.coef[e], slots[program.arg[e]]
        least, most = min(coef * argument.lo, coef * argument.hi), max(coef * argument.lo, coef * argument.hi)
        low += min(least, tol.NEAR_OVERFLOW)
        high += max(most, -tol.NEAR_OVERFLOW)
        low_size += abs(min(least, tol.NEAR_OVERFLOW))
        high_size += abs(max(most, -tol.NEAR_OVERFLOW))
    # The first part covers the rounding of the coefficients, when an equation was solved for this slot.
    share = tol.SUM_ROUNDING + tol.ROUNDING_PER_TERM * (program.ptr[k + 1] - program.ptr[k])
    slots[k].lo, slots[k].hi = low - share * low_size, high + share * high_size


@inner
def _linearise_other(program: Program, enclosures: Enclosures, k: int) -> None:
    """Give a product or a univariate function its range, its slopes and its rest."""
    op, e, slot, slopes = program.op[k], program.ptr[k], enclosures.slots[k], enclosures.slopes
    u = enclosures.slots[program.arg[e]]
    if op == MUL:  # u·v = b·u + a·v - a·b + (u - a)·(v - b)
        v = enclosures.slots[program.arg[e + 1]]
        slot.lo, slot.hi = product_range(u.lo, u.hi, v.lo, v.hi)
        a, b = 0.5 * (u.lo + u.hi), 0.5 * (v.lo + v.hi)
        radius = 0.25 * (u.hi - u.lo) * (v.hi - v.lo) + tol.ROUNDING * _magnitude(slot)
        slopes[e], slopes[e + 1] = b, a
        slot.rest_lo, slot.rest_hi = -a * b - radius, -a * b + radius
    elif op == COMPOSITE:
        # A table covers its argument's range on the whole problem's box.
        t = int(program.param[k])
        lo = min(max(u.lo, program.tables.first[t]), program.tables.last[t])
        hi = max(min(u.hi, program.tables.last[t]), lo)
        slopes[e], slot.rest_lo, slot.rest_hi, slot.lo, slot.hi = enclose_composite(program.tables, t, lo, hi)
    else:
        slot.lo, slot.hi = unary_range(op, program.param[k], u.lo, u.hi)
        slot.rest_lo, slot.rest_hi = -INF, INF
        if 0.0 <= slot.hi - slot.lo < tol.NEAR_OVERFLOW:
            slopes[e], slot.rest_lo, slot.rest_hi = enclose_operator(op, program.param[k], u.lo, u.hi)
    if not slot.rest_hi - slot.rest_lo < _USEFUL_SHARE * (slot.hi - slot.lo):
        slot.rest_lo, slot.rest_hi = slot.lo, slot.hi
        for i in entries(program.ptr, k):
            slopes[i] = 0.0


@inner
def _confine(slot: Slot, lo: float, hi: float) -> None:
    """Confine a slot to its range. A value that misses it only as rounded data would is moved to its end."""
    if slot.lo < lo:
        slot.rest_hi += tol.ROW_WIDENING
        slot.error += tol.ROW_WIDENING
        slot.lo = lo
        slot.hi = max(slot.hi, min(slot.hi + tol.ROW_WIDENING, lo))
    if slot.hi > hi:
        slot.rest_lo -= tol.ROW_WIDENING
        slot.error += tol.ROW_WIDENING
        slot.hi = hi
        slot.lo = min(slot.lo, max(slot.lo - tol.ROW_WIDENING, hi))


@kernel
def enclose(program: Program, enclosures: Enclosures, lb: Floats, ub: Floats) -> bool:
    """The forward pass. Return False if some slot is undefined, or outside its range, on the whole box."""
    n, slots, gradients = program.size, enclosures.slots, enclosures.gradients
    for j in range(n):
        slot = slots[j]
        slot.lo, slot.hi = lb[j], ub[j]
        slot.centre = 0.5 * (lb[j] + ub[j])
        slot.spread = gradients[j * n + j] = 0.5 * (ub[j] - lb[j])
        slot.error = tol.FEW_ROUNDINGS * _magnitude(slot)
    for k in range(n, len(slots)):
        slot = slots[k]
        if program.op[k] == SUM:
            _linearise_sum(program, slots, k)
        else:
            _linearise_other(program, enclosures, k)
        centre, error = 0.5 * (slot.rest_lo + slot.rest_hi), 0.5 * (slot.rest_hi - slot.rest_lo)
        size = abs(centre) + error
        own = np.uint64(k * n)
        for j in range(np.uint64(n)):
            gradients[own + j] = 0.0
        for e in entries(program.ptr, k):
            slope, argument, other = enclosures.slopes[e], slots[program.arg[e]], np.uint64(program.arg[e] * n)
            if slope != 0.0:
                centre += slope * argument.centre
                error += abs(slope) * argument.error
                size += abs(slope) * (abs(argument.centre) + argument.spread + argument.error)
                for j in range(np.uint64(n)):
                    gradients[own + j] += slope * gradients[other + j]
        spread = 0.0
        for j in range(np.uint64(n)):
            spread += abs(gradients[own + j])
        error += (tol.SUM_ROUNDING + tol.ROUNDING_PER_TERM * (program.ptr[k + 1] - program.ptr[k])) * size
        if size < tol.NEAR_OVERFLOW:
            slot.lo, slot.hi = max(slot.lo, centre - spread - error), min(slot.hi, centre + spread + error)
        else:
            centre, spread, error = 0.0, 0.0, INF
            for j in range(np.uint64(n)):
                gradients[own + j] = 0.0
        slot.centre, slot.spread, slot.error = centre, spread, error
        _confine(slot, program.lo[k], program.hi[k])
        if slot.lo > slot.hi:
            return False
    return True


@inner
def is_square(program: Program, k: int) -> bool:
    """Whether slot k is the square of another."""
    return program.op[k] == POW and program.param[k] == 2.0


@inner
def estimate(enclosures: Enclosures, k: int, d: Floats) -> float:
    """The value of a slot's affine form at the coordinates d."""
    value = enclosures.slots[k].centre
    for j in range(len(d)):
        value += enclosures.gradients[k * len(d) + j] * d[j]
    return value


@kernel
def bound_below(program: Program, enclosures: Enclosures, d: Floats, gradient: Floats) -> float:
    """The backward pass. Return c and write ``gradient``, so that c + gradient·d is below the slots' weighted sum.

    The weights are replaced by the net ones. A square with a positive one gets its tangent at the coordinates ``d``.
    """
    n, slots = program.size, enclosures.slots
    constant = size = 0.0
    for k in range(len(slots) - 1, n - 1, -1):
        slot = slots[k]
        weight = slot.weight
        if weight == 0.0:
            continue
        rest = slot.rest_lo if weight > 0.0 else slot.rest_hi
        for e in entries(program.ptr, k):
            slope, argument = enclosures.slopes[e], slots[program.arg[e]]
            if weight > 0.0 and is_square(program, k) and argument.error < INF:
                at = estimate(enclosures, program.arg[e], d)
                slope, rest = 2.0 * at, -at * at
            if slope != 0.0:
                argument.weight += weight * slope
                size += (abs(weight * slope) + abs(argument.weight)) * _magnitude(argument)
        constant += weight * rest
        size += abs(weight * rest) + abs(constant)
    for j in range(n):
        gradient[j] = slots[j].weight * slots[j].spread
        constant += slots[j].weight * slots[j].centre
        size += abs(constant) + n * abs(slots[j].weight) * _magnitude(slots[j])
    return constant - tol.SUM_ROUNDING * size if math.isfinite(size) else -INF
