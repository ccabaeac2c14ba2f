"""Strengthened cuts in closed form, from the support functions of each alternative's box and ellipsoids.

If α·x <= bᵢ holds under alternative i, then α·x <= Σ bᵢyᵢ (multi tightening) and α·x <= max bᵢ (single
tightening) hold everywhere. See Kronqvist and Misener, "A disjunctive cut strengthening technique for
convex MINLP".
"""

import math
from typing import NamedTuple

import numpy as np

from pyomo_minlpext.compiled import Floats, Ints, frequent, inner, kernel
from pyomo_minlpext.cuts.batch import HULL, Batch, finish, has_room
from pyomo_minlpext.problem.choices import NONE, Choices, is_open, weight_of
from pyomo_minlpext.problem.operators import INF


class Scratch(NamedTuple):
    """``dense`` has a zero for every variable between uses. The others are as long as any choice or function."""

    dense: Floats
    direction: Floats
    extreme: Floats
    sides: Floats
    spare: tuple[Floats, Floats, Floats, Floats]

    @classmethod
    def of(cls, choices: Choices, size: int, width: int) -> "Scratch":
        longest = 1 + max(np.diff(choices.alt_ptr).max(initial=0), np.diff(choices.scope_ptr).max(initial=0))
        a, b, c, d = np.zeros((4, max(longest, width)))
        return cls(np.zeros(size), np.zeros(longest), np.zeros(longest), np.zeros(longest), (a, b, c, d))


@inner
def support(choices: Choices, a: int, size: int, direction: Floats, extreme: Floats) -> float:
    """An upper bound on direction·x under alternative ``a``, and a point of a superset that attains it."""
    at, best = choices.box_ptr[a], INF
    for e in range(choices.ellipsoid_ptr[a] - 1, choices.ellipsoid_ptr[a + 1]):
        # The first pass takes the box alone. Each ellipsoid then stands in for the box on its own axes.
        first = last = 0
        if e >= choices.ellipsoid_ptr[a]:
            first, last = choices.axis_ptr[e], choices.axis_ptr[e + 1]
        total = square = 0.0
        axis = first
        for k in range(size):
            if axis < last and choices.axis[axis] == k:
                total += direction[k] * choices.centre[axis]
                row = choices.spread_ptr[e] + (axis - first) * (last - first) - first
                for other in range(first, last):
                    square += direction[k] * choices.spread[row + other] * direction[choices.axis[other]]
                axis += 1
            elif direction[k] != 0.0:
                total += direction[k] * (choices.hi[at + k] if direction[k] > 0.0 else choices.lo[at + k])
        radius = math.sqrt(max(square, 0.0))
        if total + radius < best:
            best = total + radius
            for k in range(size):
                extreme[k] = choices.hi[at + k] if direction[k] > 0.0 else choices.lo[at + k]
            for axis in range(first, last):
                row, step = choices.spread_ptr[e] + (axis - first) * (last - first) - first, 0.0
                for other in range(first, last):
                    step += choices.spread[row + other] * direction[choices.axis[other]]
                extreme[choices.axis[axis]] = choices.centre[axis] + (step / radius if radius > 0.0 else 0.0)
    return best + 1e-14 * abs(best)


@kernel
def combine(binaries: Ints, sides: Floats, single: bool, batch: Batch, length: int) -> tuple[int, float]:
    """Finish α·x <= Σ bᵢyᵢ, with α in the batch and free of the binaries. A closed alternative has b = -inf.

    Gives the new length and side. ``single`` puts the largest b everywhere.
    """
    start, largest = batch.ptr[batch.made[0]], -INF
    for a in range(len(binaries)):
        largest = max(largest, sides[a])
    base = largest
    if binaries[-1] == NONE and sides[len(binaries) - 1] > -INF and not single:
        base = sides[len(binaries) - 1]
    for a in range(0 if single else len(binaries)):
        gap = base - sides[a]
        if binaries[a] != NONE and sides[a] > -INF and gap != 0.0:
            batch.idx[start + length], batch.val[start + length] = binaries[a], gap
            length += 1
    return length, base + 4e-16 * abs(base)


@inner
def strengthen(
    choices: Choices,
    c: int,
    single: bool,
    batch: Batch,
    length: int,
    rhs: float,
    lb: Floats,
    ub: Floats,
    work: Scratch,
) -> tuple[int, float, bool]:
    """Tighten the valid cut under construction over choice ``c``. Says whether that gained anything."""
    start, dense = batch.ptr[batch.made[0]], work.dense
    first, count = choices.alt_ptr[c], choices.alt_ptr[c + 1] - choices.alt_ptr[c]
    scope, size = choices.scope_ptr[c], choices.scope_ptr[c + 1] - choices.scope_ptr[c]
    binaries = choices.binary[first : first + count]
    for k in range(start, start + length):
        dense[batch.idx[k]] = batch.val[k]
    for k in range(size):
        work.direction[k] = dense[choices.scope[scope + k]]
        dense[choices.scope[scope + k]] = 0.0
    for a in range(count):
        work.sides[a] = 0.0
        if binaries[a] != NONE:
            work.sides[a], dense[binaries[a]] = dense[binaries[a]], 0.0
    rest = 0.0
    for k in range(start, start + length):
        j = batch.idx[k]
        if dense[j] != 0.0:
            term = dense[j] * (ub[j] if dense[j] > 0.0 else lb[j])
            rest += term + 1e-15 * abs(term)
        dense[j] = 0.0
    gained, largest = False, -INF
    for a in range(count):
        own, work.sides[a] = work.sides[a], -INF
        if is_open(choices, c, first + a, lb, ub):
            most = rest + support(choices, first + a, size, work.direction, work.extreme)
            gained |= most < rhs - own - 1e-9 * abs(most)
            work.sides[a] = min(most, rhs - own + 2e-16 * abs(rhs))
            largest = max(largest, work.sides[a] + own)
    if single and gained:
        return length, min(rhs, largest + 4e-16 * abs(largest)), largest < rhs
    if not gained:
        return length, rhs, False
    for a in range(count):
        if binaries[a] != NONE:
            dense[binaries[a]] = 1.0
    kept = 0
    for k in range(start, start + length):
        if dense[batch.idx[k]] == 0.0:
            batch.idx[start + kept], batch.val[start + kept] = batch.idx[k], batch.val[k]
            kept += 1
    for a in range(count):
        dense[binaries[a]] = 0.0
    length, rhs = combine(binaries, work.sides, False, batch, kept)
    return length, rhs, True


@inner
def _deepest_direction(
    choices: Choices, c: int, x: Floats, work: Scratch, near: Floats, far: Floats, best: Floats
) -> float:
    """The direction in which x lies furthest outside Σ yᵢ·Sᵢ, by Gilbert's nearest-point method."""
    scope, size, direction = choices.scope_ptr[c], choices.round[c], work.direction
    for k in range(size):
        near[k] = 0.0
    for a in range(choices.alt_ptr[c], choices.alt_ptr[c + 1]):
        weight, at = weight_of(choices, c, a, x), choices.box_ptr[a]
        for k in range(size if weight > 1e-9 else 0):
            near[k] += weight * 0.5 * (choices.lo[at + k] + choices.hi[at + k])
    deepest = 0.0
    for _ in range(12):
        norm = depth = 0.0
        for k in range(size):
            direction[k], far[k] = x[choices.scope[scope + k]] - near[k], 0.0
            norm += direction[k] * direction[k]
            depth += direction[k] * x[choices.scope[scope + k]]
        norm = math.sqrt(norm)
        if not 1.02 * deepest + 1e-7 < norm < INF:  # the distance to a point of the set bounds every depth
            break
        for a in range(choices.alt_ptr[c], choices.alt_ptr[c + 1]):
            weight = weight_of(choices, c, a, x)
            if weight > 1e-9:
                depth -= weight * support(choices, a, size, direction, work.extreme)
                for k in range(size):
                    far[k] += weight * work.extreme[k]
        if depth > deepest * norm:
            deepest = depth / norm
            for k in range(size):
                best[k] = direction[k] / norm
        along = square = 0.0
        for k in range(size):
            along += (far[k] - near[k]) * direction[k]
            square += (far[k] - near[k]) ** 2
        if not along > 0.0:
            break
        for k in range(size):
            near[k] += min(along / square, 1.0) * (far[k] - near[k])
    return deepest


@frequent
def separate_hulls(
    choices: Choices, single: bool, x: Floats, lb: Floats, ub: Floats, least: float, batch: Batch, work: Scratch
) -> None:
    """Cut ``x`` off the hull of each choice: in the deepest direction, and along each variable."""
    near, far, best, _ = work.spare
    for c in range(len(choices.round)):
        scope, size = choices.scope_ptr[c], choices.scope_ptr[c + 1] - choices.scope_ptr[c]
        room = size + choices.alt_ptr[c + 1] - choices.alt_ptr[c]
        curved = choices.round[c] if _deepest_direction(choices, c, x, work, near, far, best) > least else 0
        for k in range(size):
            near[k] = far[k] = 0.0
        for a in range(choices.alt_ptr[c], choices.alt_ptr[c + 1] if size else 0):
            weight, at = weight_of(choices, c, a, x), choices.box_ptr[a]
            for k in range(size if weight > 1e-9 else 0):
                near[k] += weight * choices.lo[at + k]
                far[k] += weight * choices.hi[at + k]
        for k in range(-1 if curved else 0, size):
            if not has_room(batch, room):
                return
            start, length = batch.ptr[batch.made[0]], 0
            if k < 0:
                for length in range(1, curved + 1):
                    batch.idx[start + length - 1] = choices.scope[scope + length - 1]
                    batch.val[start + length - 1] = best[length - 1]
            elif k >= curved:
                j = choices.scope[scope + k]
                if max(near[k] - x[j], x[j] - far[k]) > max(least, 1e-6 * abs(x[j])):
                    batch.idx[start], batch.val[start], length = j, (1.0 if x[j] > far[k] else -1.0), 1
            if length:
                length, rhs = strengthen(choices, c, single, batch, length, INF, lb, ub, work)[:2]
                finish(batch, length, rhs, HULL, c, lb, ub, x, least)
