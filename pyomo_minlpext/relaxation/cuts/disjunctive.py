"""Strengthened cuts in closed form, from the support functions of each alternative's box and ellipsoids.

If α·x <= bᵢ holds under alternative i, whose binary is yᵢ, then α·x <= Σ bᵢyᵢ (multi tightening) and α·x <= max bᵢ
(single tightening) hold everywhere. See Kronqvist and Misener, "A disjunctive cut strengthening technique for convex
MINLP". Here bᵢ bounds α·x over the set Sᵢ to which the alternative confines x.

Throughout, ``c`` is a disjunction, and its scope is the variables that its alternatives confine. ``single`` asks for
single tightening, and ``lb`` and ``ub`` are the box on which the cut has to be valid.
"""

import math
from typing import NamedTuple

import numpy as np

from pyomo_minlpext import tolerances as tol
from pyomo_minlpext.core.compiled import Floats, Ints, kernel, subroutine
from pyomo_minlpext.core.problem.disjunctions import NONE, Disjunctions, is_possible, weight_of
from pyomo_minlpext.core.problem.operators import INF
from pyomo_minlpext.relaxation.cuts.buffer import HULL, CutBuffer, finish_cut, has_capacity


class _Spare(NamedTuple):
    """Four arrays for any use, each long enough for any scope and for the slots of any function of the tape."""

    a: Floats
    b: Floats
    c: Floats
    d: Floats


class Scratch(NamedTuple):
    """Work arrays for the kernels of this module and of ``tangents``, so that they allocate nothing."""

    #: A cut's coefficients by variable. It is all zero between uses.
    dense: Floats
    #: The direction α and a point that maximises it, both aligned with a disjunction's scope.
    direction: Floats
    extreme: Floats
    #: The bound bᵢ of each alternative of a disjunction.
    disjunct_bounds: Floats
    #: The rounding error of each slope of a tangent.
    slope_errors: Floats
    spare: _Spare

    @classmethod
    def of(cls, disjunctions: Disjunctions, size: int, width: int) -> "Scratch":
        """Allocate the arrays for a problem with ``size`` variables, and for a tape with ``width`` slots."""
        longest = 1 + max(np.diff(disjunctions.alt_ptr).max(initial=0), np.diff(disjunctions.scope_ptr).max(initial=0))
        spare = _Spare(*np.zeros((4, max(longest, width))))
        return cls(np.zeros(size), np.zeros(longest), np.zeros(longest), np.zeros(longest), np.zeros(width), spare)


@subroutine
def support(disjunctions: Disjunctions, a: int, size: int, direction: Floats, extreme: Floats) -> float:
    """Return an upper bound on direction·x under alternative ``a``, over the first ``size`` variables of the scope.

    The bound is the smallest of the support functions of the box and of each ellipsoid, where the box supplies the
    variables that an ellipsoid lacks. ``extreme`` receives the maximiser over the set that gave the bound.
    """
    box_start, best = disjunctions.box_ptr[a], INF
    for e in range(disjunctions.ellipsoid_ptr[a] - 1, disjunctions.ellipsoid_ptr[a + 1]):
        # The first pass takes the box alone. Each ellipsoid then replaces the box on its own axes.
        first = last = 0
        if e >= disjunctions.ellipsoid_ptr[a]:
            first, last = disjunctions.axis_ptr[e], disjunctions.axis_ptr[e + 1]
        total = magnitude = squared_radius = squared_magnitude = 0.0
        axis = first
        for k in range(size):
            if axis < last and disjunctions.axis[axis] == k:
                at = disjunctions.centre[axis]
                row = disjunctions.shape_ptr[e] + (axis - first) * (last - first) - first
                for other in range(first, last):
                    term = direction[k] * disjunctions.shape_matrix[row + other] * direction[disjunctions.axis[other]]
                    squared_radius += term
                    squared_magnitude += abs(term)
                axis += 1
            elif direction[k] != 0.0:
                at = disjunctions.hi[box_start + k] if direction[k] > 0.0 else disjunctions.lo[box_start + k]
            else:
                continue
            total += direction[k] * at
            magnitude += abs(direction[k] * at)
        # The terms may cancel, so the rounding error is a share of their sizes, and not of the sum.
        radius = math.sqrt(max(squared_radius + tol.SUM_ROUNDING * squared_magnitude, 0.0))
        bound = total + radius + tol.SUM_ROUNDING * magnitude
        if bound < best:
            best = bound
            for k in range(size):
                extreme[k] = disjunctions.hi[box_start + k] if direction[k] > 0.0 else disjunctions.lo[box_start + k]
            for axis in range(first, last):
                row, step = disjunctions.shape_ptr[e] + (axis - first) * (last - first) - first, 0.0
                for other in range(first, last):
                    step += disjunctions.shape_matrix[row + other] * direction[disjunctions.axis[other]]
                extreme[disjunctions.axis[axis]] = disjunctions.centre[axis] + (step / radius if radius > 0.0 else 0.0)
    return best


@kernel
def combine(binaries: Ints, disjunct_bounds: Floats, single: bool, buffer: CutBuffer, length: int) -> tuple[int, float]:
    """Complete the cut under construction to α·x <= Σ bᵢyᵢ. Return its new length and its right-hand side.

    The buffer holds the ``length`` terms of α, none of them in ``binaries``. ``disjunct_bounds`` are the bᵢ, with -inf
    for an alternative that is ruled out. Since exactly one alternative holds, the cut is written as
    ``α·x + Σ (base - bᵢ)·yᵢ <= base``. The base is the b of the alternative without a binary if that is possible, and
    else the largest b. With ``single`` the cut is α·x <= max bᵢ.
    """
    start, largest = buffer.ptr[buffer.finished[0]], -INF
    for a in range(len(binaries)):
        largest = max(largest, disjunct_bounds[a])
    base = largest
    if binaries[-1] == NONE and disjunct_bounds[len(binaries) - 1] > -INF and not single:
        base = disjunct_bounds[len(binaries) - 1]
    for a in range(0 if single else len(binaries)):
        coef = base - disjunct_bounds[a]
        if binaries[a] != NONE and disjunct_bounds[a] > -INF and coef != 0.0:
            buffer.idx[start + length] = binaries[a]
            buffer.val[start + length] = coef - tol.FEW_ROUNDINGS * abs(coef)
            length += 1
    return length, base + tol.FEW_ROUNDINGS * abs(base)


@subroutine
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
    """Strengthen the valid cut under construction over disjunction ``c``.

    Return its new length, its new right-hand side, and whether it became stronger. Terms outside the scope are bounded
    over ``lb`` and ``ub``. With ``rhs`` infinite, this makes a cut from a mere direction.
    """
    start, dense = buffer.ptr[buffer.finished[0]], work.dense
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
    outside_scope = 0.0
    for k in range(start, start + length):
        j = buffer.idx[k]
        if dense[j] != 0.0:
            term = dense[j] * (ub[j] if dense[j] > 0.0 else lb[j])
            outside_scope += term + tol.ROUNDING * abs(term)
        dense[j] = 0.0
    gained, largest = False, -INF
    for a in range(count):
        binary_coef, work.disjunct_bounds[a] = work.disjunct_bounds[a], -INF
        if is_possible(disjunctions, c, first + a, lb, ub):
            upper_bound = outside_scope + support(disjunctions, first + a, size, work.direction, work.extreme)
            gained |= upper_bound < rhs - binary_coef - tol.TIE * abs(upper_bound)
            implied = rhs - binary_coef + tol.ONE_ROUNDING * (abs(rhs) + abs(binary_coef))
            work.disjunct_bounds[a] = min(upper_bound, implied)
            largest = max(largest, work.disjunct_bounds[a] + binary_coef)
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


@subroutine
def _deepest_direction(
    disjunctions: Disjunctions, c: int, x: Floats, work: Scratch, nearest: Floats, support_point: Floats, best: Floats
) -> float:
    """Find the direction in which x lies furthest outside Σ yᵢ·Sᵢ, where the weights yᵢ are read from x.

    Return the distance by which that direction separates x, or 0 if none was found. ``best`` receives it as a unit
    vector. Only the variables that lie in ellipsoids take part.

    This is a few steps of Gilbert's nearest-point method. ``nearest`` is the point of the set that is closest to x so
    far. Each step moves it towards ``support_point``, the set's extreme point in the direction of x.
    """
    scope, size, direction = disjunctions.scope_ptr[c], disjunctions.ellipsoid_dims[c], work.direction
    for k in range(size):
        nearest[k] = 0.0
    for a in range(disjunctions.alt_ptr[c], disjunctions.alt_ptr[c + 1]):
        weight, box_start = weight_of(disjunctions, c, a, x), disjunctions.box_ptr[a]
        for k in range(size if weight > tol.NEGLIGIBLE_WEIGHT else 0):
            nearest[k] += weight * 0.5 * (disjunctions.lo[box_start + k] + disjunctions.hi[box_start + k])
    deepest = 0.0
    for _ in range(12):
        norm = depth = 0.0
        for k in range(size):
            direction[k], support_point[k] = x[disjunctions.scope[scope + k]] - nearest[k], 0.0
            norm += direction[k] * direction[k]
            depth += direction[k] * x[disjunctions.scope[scope + k]]
        norm = math.sqrt(norm)
        # No direction separates x by more than its distance from a point of the set.
        if not 1.02 * deepest + tol.EFFICACY_TO_CONVERGE < norm < INF:
            break
        for a in range(disjunctions.alt_ptr[c], disjunctions.alt_ptr[c + 1]):
            weight = weight_of(disjunctions, c, a, x)
            if weight > tol.NEGLIGIBLE_WEIGHT:
                depth -= weight * support(disjunctions, a, size, direction, work.extreme)
                for k in range(size):
                    support_point[k] += weight * work.extreme[k]
        if depth > deepest * norm:
            deepest = depth / norm
            for k in range(size):
                best[k] = direction[k] / norm
        along = squared_norm = 0.0
        for k in range(size):
            along += (support_point[k] - nearest[k]) * direction[k]
            squared_norm += (support_point[k] - nearest[k]) ** 2
        if not along > 0.0:
            break
        for k in range(size):
            nearest[k] += min(along / squared_norm, 1.0) * (support_point[k] - nearest[k])
    return deepest


@kernel
def separate_hulls(
    disjunctions: Disjunctions,
    single: bool,
    x: Floats,
    lb: Floats,
    ub: Floats,
    min_efficacy: float,
    buffer: CutBuffer,
    work: Scratch,
) -> None:
    """Add cuts to the buffer that separate ``x`` from the convex hull of each disjunction.

    The variables that lie in ellipsoids get one cut, in the deepest direction. Each other variable of the scope is
    tested against Σ yᵢ·loᵢ <= x <= Σ yᵢ·hiᵢ, and so are all if there is no such cut.
    """
    lower, upper, best, _ = work.spare
    for c in range(len(disjunctions.ellipsoid_dims)):
        scope, size = disjunctions.scope_ptr[c], disjunctions.scope_ptr[c + 1] - disjunctions.scope_ptr[c]
        max_length = size + disjunctions.alt_ptr[c + 1] - disjunctions.alt_ptr[c]
        depth = _deepest_direction(disjunctions, c, x, work, lower, upper, best)
        dims = disjunctions.ellipsoid_dims[c] if depth > min_efficacy else 0
        for k in range(size):
            lower[k] = upper[k] = 0.0
        for a in range(disjunctions.alt_ptr[c], disjunctions.alt_ptr[c + 1] if size else 0):
            weight, box_start = weight_of(disjunctions, c, a, x), disjunctions.box_ptr[a]
            for k in range(size if weight > tol.NEGLIGIBLE_WEIGHT else 0):
                lower[k] += weight * disjunctions.lo[box_start + k]
                upper[k] += weight * disjunctions.hi[box_start + k]
        # k = -1 stands for the deepest direction, and any other k for that variable of the scope.
        for k in range(-1 if dims else 0, size):
            if not has_capacity(buffer, max_length):
                return
            start, length = buffer.ptr[buffer.finished[0]], 0
            if k < 0:
                for length in range(1, dims + 1):
                    buffer.idx[start + length - 1] = disjunctions.scope[scope + length - 1]
                    buffer.val[start + length - 1] = best[length - 1]
            elif k >= dims:
                j = disjunctions.scope[scope + k]
                if max(lower[k] - x[j], x[j] - upper[k]) > max(min_efficacy, tol.EFFICACY_AT_ROOT * abs(x[j])):
                    buffer.idx[start], buffer.val[start], length = j, (1.0 if x[j] > upper[k] else -1.0), 1
            if length:
                length, rhs = strengthen(disjunctions, c, single, buffer, length, INF, lb, ub, work)[:2]
                finish_cut(buffer, length, rhs, HULL, c, lb, ub, x, min_efficacy)
