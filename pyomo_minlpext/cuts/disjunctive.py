"""Strengthened cuts in closed form, from the support functions of each alternative's box and ellipsoids.

If α·x <= bᵢ holds under alternative i, then α·x <= Σ bᵢyᵢ (multi tightening) and α·x <= max bᵢ (single
tightening) hold everywhere. See Kronqvist and Misener, "A disjunctive cut strengthening technique for
convex MINLP".
"""

import math
from typing import NamedTuple

import numpy as np

from pyomo_minlpext import tolerances as tol
from pyomo_minlpext.compiled import Floats, Ints, frequent, inner, kernel
from pyomo_minlpext.cuts.buffer import HULL, CutBuffer, finish_cut, has_room
from pyomo_minlpext.problem.disjunctions import NONE, Disjunctions, is_possible, weight_of
from pyomo_minlpext.problem.operators import INF


class Scratch(NamedTuple):
    """``dense`` has a zero for every variable between uses. The others are as long as any choice or function."""

    dense: Floats
    direction: Floats
    extreme: Floats
    disjunct_bounds: Floats
    spare: tuple[Floats, Floats, Floats, Floats]

    @classmethod
    def of(cls, disjunctions: Disjunctions, size: int, width: int) -> "Scratch":
        longest = 1 + max(np.diff(disjunctions.alt_ptr).max(initial=0), np.diff(disjunctions.scope_ptr).max(initial=0))
        a, b, c, d = np.zeros((4, max(longest, width)))
        return cls(np.zeros(size), np.zeros(longest), np.zeros(longest), np.zeros(longest), (a, b, c, d))


@inner
def support(disjunctions: Disjunctions, a: int, size: int, direction: Floats, extreme: Floats) -> float:
    """An upper bound on direction·x under alternative ``a``, and a point of a superset that attains it."""
    at, best = disjunctions.box_ptr[a], INF
    for e in range(disjunctions.ellipsoid_ptr[a] - 1, disjunctions.ellipsoid_ptr[a + 1]):
        # The first pass takes the box alone. Each ellipsoid then stands in for the box on its own axes.
        first = last = 0
        if e >= disjunctions.ellipsoid_ptr[a]:
            first, last = disjunctions.axis_ptr[e], disjunctions.axis_ptr[e + 1]
        total = square = 0.0
        axis = first
        for k in range(size):
            if axis < last and disjunctions.axis[axis] == k:
                total += direction[k] * disjunctions.centre[axis]
                row = disjunctions.spread_ptr[e] + (axis - first) * (last - first) - first
                for other in range(first, last):
                    square += direction[k] * disjunctions.spread[row + other] * direction[disjunctions.axis[other]]
                axis += 1
            elif direction[k] != 0.0:
                total += direction[k] * (disjunctions.hi[at + k] if direction[k] > 0.0 else disjunctions.lo[at + k])
        radius = math.sqrt(max(square, 0.0))
        if total + radius < best:
            best = total + radius
            for k in range(size):
                extreme[k] = disjunctions.hi[at + k] if direction[k] > 0.0 else disjunctions.lo[at + k]
            for axis in range(first, last):
                row, step = disjunctions.spread_ptr[e] + (axis - first) * (last - first) - first, 0.0
                for other in range(first, last):
                    step += disjunctions.spread[row + other] * direction[disjunctions.axis[other]]
                extreme[disjunctions.axis[axis]] = disjunctions.centre[axis] + (step / radius if radius > 0.0 else 0.0)
    return best + tol.SUM_ROUNDING * abs(best)


@kernel
def combine(binaries: Ints, disjunct_bounds: Floats, single: bool, buffer: CutBuffer, length: int) -> tuple[int, float]:
    """Finish α·x <= Σ bᵢyᵢ, with α in the batch and free of the binaries. A closed alternative has b = -inf.

    Gives the new length and side. ``single`` puts the largest b everywhere.
    """
    start, largest = buffer.ptr[buffer.made[0]], -INF
    for a in range(len(binaries)):
        largest = max(largest, disjunct_bounds[a])
    base = largest
    if binaries[-1] == NONE and disjunct_bounds[len(binaries) - 1] > -INF and not single:
        base = disjunct_bounds[len(binaries) - 1]
    for a in range(0 if single else len(binaries)):
        gap = base - disjunct_bounds[a]
        if binaries[a] != NONE and disjunct_bounds[a] > -INF and gap != 0.0:
            buffer.idx[start + length], buffer.val[start + length] = binaries[a], gap
            length += 1
    return length, base + tol.FEW_ROUNDINGS * abs(base)


@inner
def strengthen(
    disjunctions: Disjunctions,
    c: int,
    single: bool,
    buffer: CutBuffer,
    length: int,
    rhs: float,
    lb: Floats,
    ub: Floats,
    work: Scratch,
) -> tuple[int, float, bool]:
    """Tighten the valid cut under construction over choice ``c``. Says whether that gained anything."""
    start, dense = buffer.ptr[buffer.made[0]], work.dense
    first, count = disjunctions.alt_ptr[c], disjunctions.alt_ptr[c + 1] - disjunctions.alt_ptr[c]
    scope, size = disjunctions.scope_ptr[c], disjunctions.scope_ptr[c + 1] - disjunctions.scope_ptr[c]
    binaries = disjunctions.binary[first : first + count]
    for k in range(start, start + length):
        dense[buffer.idx[k]] = buffer.val[k]
    for k in range(size):
        work.direction[k] = dense[disjunctions.scope[scope + k]]
        dense[disjunctions.scope[scope + k]] = 0.0
    for a in range(count):
        work.disjunct_bounds[a] = 0.0
        if binaries[a] != NONE:
            work.disjunct_bounds[a], dense[binaries[a]] = dense[binaries[a]], 0.0
    rest = 0.0
    for k in range(start, start + length):
        j = buffer.idx[k]
        if dense[j] != 0.0:
            term = dense[j] * (ub[j] if dense[j] > 0.0 else lb[j])
            rest += term + tol.ROUNDING * abs(term)
        dense[j] = 0.0
    gained, largest = False, -INF
    for a in range(count):
        own, work.disjunct_bounds[a] = work.disjunct_bounds[a], -INF
        if is_possible(disjunctions, c, first + a, lb, ub):
            most = rest + support(disjunctions, first + a, size, work.direction, work.extreme)
            gained |= most < rhs - own - tol.TIE * abs(most)
            work.disjunct_bounds[a] = min(most, rhs - own + tol.ONE_ROUNDING * abs(rhs))
            largest = max(largest, work.disjunct_bounds[a] + own)
    if single and gained:
        return length, min(rhs, largest + tol.FEW_ROUNDINGS * abs(largest)), largest < rhs
    if not gained:
        return length, rhs, False
    for a in range(count):
        if binaries[a] != NONE:
            dense[binaries[a]] = 1.0
    kept = 0
    for k in range(start, start + length):
        if dense[buffer.idx[k]] == 0.0:
            buffer.idx[start + kept], buffer.val[start + kept] = buffer.idx[k], buffer.val[k]
            kept += 1
    for a in range(count):
        dense[binaries[a]] = 0.0
    length, rhs = combine(binaries, work.disjunct_bounds, False, buffer, kept)
    return length, rhs, True


@inner
def _deepest_direction(
    disjunctions: Disjunctions, c: int, x: Floats, work: Scratch, near: Floats, far: Floats, best: Floats
) -> float:
    """The direction in which x lies furthest outside Σ yᵢ·Sᵢ, by Gilbert's nearest-point method."""
    scope, size, direction = disjunctions.scope_ptr[c], disjunctions.ellipsoid_dims[c], work.direction
    for k in range(size):
        near[k] = 0.0
    for a in range(disjunctions.alt_ptr[c], disjunctions.alt_ptr[c + 1]):
        weight, at = weight_of(disjunctions, c, a, x), disjunctions.box_ptr[a]
        for k in range(size if weight > tol.NEGLIGIBLE_WEIGHT else 0):
            near[k] += weight * 0.5 * (disjunctions.lo[at + k] + disjunctions.hi[at + k])
    deepest = 0.0
    for _ in range(12):
        norm = depth = 0.0
        for k in range(size):
            direction[k], far[k] = x[disjunctions.scope[scope + k]] - near[k], 0.0
            norm += direction[k] * direction[k]
            depth += direction[k] * x[disjunctions.scope[scope + k]]
        norm = math.sqrt(norm)
        if (
            not 1.02 * deepest + tol.EFFICACY_TO_CONVERGE < norm < INF
        ):  # the distance to a point of the set bounds every depth
            break
        for a in range(disjunctions.alt_ptr[c], disjunctions.alt_ptr[c + 1]):
            weight = weight_of(disjunctions, c, a, x)
            if weight > tol.NEGLIGIBLE_WEIGHT:
                depth -= weight * support(disjunctions, a, size, direction, work.extreme)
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
    disjunctions: Disjunctions,
    single: bool,
    x: Floats,
    lb: Floats,
    ub: Floats,
    least: float,
    buffer: CutBuffer,
    work: Scratch,
) -> None:
    """Cut ``x`` off the hull of each choice: in the deepest direction, and along each variable."""
    near, far, best, _ = work.spare
    for c in range(len(disjunctions.ellipsoid_dims)):
        scope, size = disjunctions.scope_ptr[c], disjunctions.scope_ptr[c + 1] - disjunctions.scope_ptr[c]
        room = size + disjunctions.alt_ptr[c + 1] - disjunctions.alt_ptr[c]
        curved = (
            disjunctions.ellipsoid_dims[c]
            if _deepest_direction(disjunctions, c, x, work, near, far, best) > least
            else 0
        )
        for k in range(size):
            near[k] = far[k] = 0.0
        for a in range(disjunctions.alt_ptr[c], disjunctions.alt_ptr[c + 1] if size else 0):
            weight, at = weight_of(disjunctions, c, a, x), disjunctions.box_ptr[a]
            for k in range(size if weight > tol.NEGLIGIBLE_WEIGHT else 0):
                near[k] += weight * disjunctions.lo[at + k]
                far[k] += weight * disjunctions.hi[at + k]
        for k in range(-1 if curved else 0, size):
            if not has_room(buffer, room):
                return
            start, length = buffer.ptr[buffer.made[0]], 0
            if k < 0:
                for length in range(1, curved + 1):
                    buffer.idx[start + length - 1] = disjunctions.scope[scope + length - 1]
                    buffer.val[start + length - 1] = best[length - 1]
            elif k >= curved:
                j = disjunctions.scope[scope + k]
                if max(near[k] - x[j], x[j] - far[k]) > max(least, tol.EFFICACY_AT_ROOT * abs(x[j])):
                    buffer.idx[start], buffer.val[start], length = j, (1.0 if x[j] > far[k] else -1.0), 1
            if length:
                length, rhs = strengthen(disjunctions, c, single, buffer, length, INF, lb, ub, work)[:2]
                finish_cut(buffer, length, rhs, HULL, c, lb, ub, x, least)
