"""Tangents of convex rows, extended over their indicators and strengthened in closed form.

For a convex g and any point p, g(p) + ∇g(p)·(x - p) <= 0 is valid for g(x) <= 0. Call that tangent α·x <= β. If the row
has an "on" literal T, and α·x <= b holds where T is false, then α·x <= β·T + b·(1 - T) is valid. For semicontinuous
variables this is the perspective cut of Frangioni and Gentile, and for an indicator constraint it is a big-M cut. The
module ``linearization_points`` chooses p, and ``disjunctive`` strengthens the cut over a selection.

g is function ``f`` of the tape. ``w`` and ``slope`` hold the values and the derivatives of its slots, of which the
first are its variables.
"""

import math
from typing import NamedTuple

import numpy as np

from pyomo_minlpext import tolerances as tol
from pyomo_minlpext.core.compiled import Flags, Floats, Ints, inner, kernel, subroutine
from pyomo_minlpext.core.problem.derivatives import backward, forward, rounding_errors
from pyomo_minlpext.core.problem.disjunctions import NONE, Disjunctions
from pyomo_minlpext.core.problem.operators import INF
from pyomo_minlpext.core.problem.tape import Tape
from pyomo_minlpext.relaxation.cuts.buffer import (
    ESH,
    GAUGE,
    GRADIENT,
    MT,
    PERSPECTIVE,
    PROJECTION,
    PUSH,
    ST,
    CutBuffer,
    finish_cut,
    has_capacity,
)
from pyomo_minlpext.relaxation.cuts.disjunctive import Scratch, strengthen
from pyomo_minlpext.relaxation.cuts.linearization_points import boundary_share, gauge_share, project, value_between

#: The most points of tangency that are tried for one cut. From the third on, each lies this many times nearer.
_FALLBACKS = 8
_APPROACH = 100.0
#: A slope of this size is steep.
_STEEP = 1e4
#: Where g is undefined at a point, its slope is taken at this share of the way from the anchor.
_INSIDE_DOMAIN = 0.99


class ConvexSets(NamedTuple):
    """The data for separating the rows g <= 0 that are the functions of a tape.

    The first five arrays are aligned with ``tape.var``. The other arrays have one entry for each function.
    """

    #: The box on which g is convex.
    lo: Floats
    hi: Floats
    #: The box that holds where the "on" literal is false.
    off_lo: Floats
    off_hi: Floats
    #: A point where g is low, from which the search for the boundary starts.
    anchor: Floats
    #: Whether g is negative at the anchor.
    is_interior: Flags
    #: The rule for the point of tangency: GRADIENT, ESH, GAUGE, PUSH or PROJECTION.
    rule: Ints
    #: The literal that stands for "on", as 2·variable + value. It is negative if the row has none.
    on_literal: Ints
    #: Whether the row is an indicator constraint, which holds only where its "on" literal does.
    has_indicator: Flags
    #: The column that relaxes an indicator constraint without a valid M, or NONE.
    slack: Ints
    #: The selection over which the row's cuts are strengthened, or NONE.
    selection: Ints
    #: The position among g's variables of its only nonlinear one if that is an integer, else NONE.
    secant: Ints
    #: Whether cuts are strengthened by single tightening, and not by multi tightening.
    single: bool


@inner
def _reach(at: float, lo: float, hi: float) -> float:
    """The distance from the point of tangency over which the cut's side covers a slope's rounding error."""
    return min(max(at - lo, hi - at), tol.REACH_OF_SLOPE_ERROR * max(abs(at), 1.0))


@subroutine
def _tangent(tape: Tape, f: int, lo: Floats, hi: Floats, w: Floats, slope: Floats, errors: Floats) -> float:
    """Compute the tangent slope·x <= rhs of g at the point in ``w``. Fill ``slope``, and return rhs, or NaN if none.

    The side pays for the rounding errors of the value and of the slopes. Later steps scale a cut up, and may cancel its
    largest terms, so those errors are never negligible in themselves.
    """
    value = forward(tape, f, w)
    if math.isnan(value) or not backward(tape, f, w, slope):
        return math.nan
    rhs = -value
    error = tol.ROUNDING * abs(value) + rounding_errors(tape, f, w, slope, errors)
    for k in range(tape.var_ptr[f + 1] - tape.var_ptr[f]):
        if abs(slope[k]) <= errors[k]:  # nothing is left of it but the error of a cancellation
            errors[k] += abs(slope[k])
            slope[k] = 0.0
        rhs += slope[k] * w[k]
        error += tol.ROUNDING * abs(slope[k] * w[k]) + errors[k] * _reach(w[k], lo[k], hi[k])
    return rhs + error


@subroutine
def _secant(tape: Tape, f: int, k: int, lo: Floats, hi: Floats, w: Floats, slope: Floats, errors: Floats) -> float:
    """Compute the cut of ``_tangent``, but with the chord between two neighbouring integers for the k-th variable.

    A convex function lies above that chord at all integers. The result is the tangent itself if the difference of the
    two values has too few digits to improve on it.
    """
    given = w[k]
    below = max(min(np.floor(given), hi[k] - 1.0), lo[k])
    w[k] = below + 1.0
    next_value = forward(tape, f, w)
    backward(tape, f, w, slope)
    chord_error = rounding_errors(tape, f, w, slope, errors)
    w[k] = below
    chord = next_value - forward(tape, f, w)
    rhs = _tangent(tape, f, lo, hi, w, slope, errors)
    chord_error += rounding_errors(tape, f, w, slope, errors) + tol.ONE_ROUNDING * abs(chord)
    error = chord_error * _reach(below, lo[k], hi[k]) + tol.ROUNDING * abs(chord * below)
    if error < tol.SECANT_ERROR_SHARE * (chord - slope[k]):
        rhs += (chord - slope[k]) * below + error
        slope[k] = chord
        return rhs
    w[k] = given
    return _tangent(tape, f, lo, hi, w, slope, errors)


@subroutine
def _write_tangent(
    tape: Tape, sets: ConvexSets, f: int, slope: Floats, rhs: float, lb: Floats, ub: Floats, buffer: CutBuffer
) -> tuple[int, float, bool]:
    """Write the tangent slope·x <= rhs into the buffer as α·x <= rhs·T + off·(1 - T), where T is the "on" literal.

    ``off`` bounds α·x where T is false. The plain tangent is written if there is no literal, if it is fixed to true, or
    if the row always holds and ``off`` is no better than ``rhs``. A row with a slack column is relaxed by that column
    in place of a big M.

    Return the cut's length, its right-hand side, and whether it is a perspective cut, which is so if ``off < rhs``.
    """
    start, first = buffer.ptr[buffer.finished[0]], tape.var_ptr[f]
    length = literal_position = tape.var_ptr[f + 1] - first
    on_literal = sets.on_literal[f]
    off = 0.0
    for k in range(length):
        j = buffer.idx[start + k] = tape.var[first + k]
        buffer.val[start + k] = slope[k]
        literal_position = k if j == on_literal >> 1 else literal_position
        if slope[k] != 0.0:
            bound = min(ub[j], sets.off_hi[first + k]) if slope[k] > 0.0 else max(lb[j], sets.off_lo[first + k])
            off += slope[k] * bound + tol.ROUNDING * abs(slope[k] * bound)
    is_always_on = on_literal < 0 or lb[on_literal >> 1] == ub[on_literal >> 1] == on_literal & 1
    if is_always_on or not (sets.has_indicator[f] or off < rhs):
        return length, rhs, False
    if sets.slack[f] != NONE and off > rhs:
        buffer.idx[start + length], buffer.val[start + length] = sets.slack[f], -1.0
        return length + 1, rhs, False
    if literal_position == length:
        buffer.idx[start + literal_position], buffer.val[start + literal_position] = on_literal >> 1, 0.0
        length += 1
    buffer.val[start + literal_position] += off - rhs if on_literal & 1 else rhs - off
    error = tol.FEW_ROUNDINGS * max(abs(off), abs(rhs), abs(buffer.val[start + literal_position]))
    return length, (off if on_literal & 1 else rhs) + error, off < rhs


@inner
def _on_point(tape: Tape, sets: ConvexSets, f: int, weight: float, x: Floats, point: Floats, slope: Floats) -> bool:
    """Split x into weight·on + (1 - weight)·off, and write the "on" point, clipped to the row's box, into ``point``.

    ``weight`` is the value of the "on" literal at x. The "off" point maximises slope·x over the box that holds where
    the literal is false. Return whether that point is finite; if not, ``point`` is of no use.
    """
    first, finite = tape.var_ptr[f], True
    for k in range(tape.var_ptr[f + 1] - first):
        value, lo, hi = x[tape.var[first + k]], sets.off_lo[first + k], sets.off_hi[first + k]
        off = hi if slope[k] > 0.0 else lo if slope[k] < 0.0 else min(max(value, lo), hi)
        finite &= abs(off) < INF
        point[k] = min(max((value - (1.0 - weight) * off) / weight, sets.lo[first + k]), sets.hi[first + k])
    return finite


@inner
def _value_within_box(tape: Tape, sets: ConvexSets, f: int, x: Floats, point: Floats, w: Floats) -> float:
    """Write ``x``, clipped to the box on which g is convex, into ``point``, and return g there."""
    first = tape.var_ptr[f]
    for k in range(tape.var_ptr[f + 1] - first):
        w[k] = point[k] = min(max(x[tape.var[first + k]], sets.lo[first + k]), sets.hi[first + k])
    return forward(tape, f, w)


@inner
def _move_to_tangency(tape: Tape, sets: ConvexSets, f: int, rule: int, fallback: int, work: Scratch) -> int:
    """Evaluate g at the point of tangency for the point in ``work``, and return the rule that has given it.

    The first fallback is the root search. The later ones lie between the anchor and the point, ever nearer to that.
    """
    point, projected, w, slope = work.spare
    first = tape.var_ptr[f]
    anchor = sets.anchor[first:]
    share = 1.0 if fallback <= 1 else 1.0 - _APPROACH ** (1 - fallback)
    target = point
    if rule == PROJECTION:
        project(tape, f, point, sets.lo[first:], sets.hi[first:], projected, w, slope)
        target = projected
    elif rule == ESH and sets.is_interior[f] and fallback <= 1:
        share = boundary_share(tape, f, anchor, point, w)
    elif rule in (GAUGE, PUSH) and sets.is_interior[f]:
        share = gauge_share(tape, f, anchor, point, w, slope)
    else:
        rule = GRADIENT
    value_between(tape, f, anchor, target, share, w)
    return rule


@inner
def _is_steep(slope: Floats, count: int) -> bool:
    """Whether one of the first ``count`` slopes is too steep for a good cut."""
    steepest = 0.0
    for k in range(count):
        steepest = max(steepest, abs(slope[k]))
    return not steepest < _STEEP


@subroutine
def _cut_off_point(
    tape: Tape,
    sets: ConvexSets,
    disjunctions: Disjunctions,
    f: int,
    value: float,
    x: Floats,
    lb: Floats,
    ub: Floats,
    min_efficacy: float,
    buffer: CutBuffer,
    work: Scratch,
) -> bool:
    """Add a tangent for the point in ``work``, where g has this ``value``. Return whether one cuts ``x`` off."""
    _, _, w, slope = work.spare
    first = tape.var_ptr[f]
    lo, hi = sets.lo[first:], sets.hi[first:]
    rule = sets.rule[f] if min_efficacy > 0.0 else GRADIENT
    for fallback in range(_FALLBACKS):
        rule = _move_to_tangency(tape, sets, f, ESH if fallback == 1 else rule, fallback, work)
        if fallback or sets.secant[f] == NONE:
            tangent_rhs = _tangent(tape, f, lo, hi, w, slope, work.slope_errors)
        else:
            tangent_rhs = _secant(tape, f, sets.secant[f], lo, hi, w, slope, work.slope_errors)
        length, rhs, strengthened = _write_tangent(tape, sets, f, slope, tangent_rhs, lb, ub, buffer)
        origin = PERSPECTIVE if strengthened else rule
        if sets.selection[f] != NONE and rhs < INF:
            c = sets.selection[f]
            length, rhs, strengthened = strengthen(disjunctions, c, sets.single, buffer, length, rhs, lb, ub, work)
            origin = (ST if sets.single else MT) if strengthened else origin
        if finish_cut(buffer, length, rhs, origin, f, lb, ub, x, min_efficacy):
            return True
        # The fallbacks are for undefined or steep tangents, and not for a cut whose efficacy is merely low.
        is_undefined = math.isnan(tangent_rhs) or math.isnan(value)
        if fallback < 2 and not is_undefined and not _is_steep(slope, tape.var_ptr[f + 1] - first):
            break
    return False


@kernel
def separate_tangents(
    tape: Tape,
    sets: ConvexSets,
    disjunctions: Disjunctions,
    functions: Ints,
    x: Floats,
    lb: Floats,
    ub: Floats,
    min_efficacy: float,
    buffer: CutBuffer,
    work: Scratch,
) -> None:
    """Add to the buffer at most one cut for each of ``functions``, if it cuts ``x`` off by over ``min_efficacy``.

    The cuts are valid on the box [lb, ub]. A negative ``min_efficacy`` asks for the gradient cuts of all rows that are
    violated or nearly active at ``x``.
    """
    point, _, w, slope = work.spare
    for f in functions:
        count = tape.var_ptr[f + 1] - tape.var_ptr[f]
        if not has_capacity(buffer, count + len(work.disjunct_bounds) + 2):
            return
        on_literal = sets.on_literal[f]
        weight = 1.0
        if on_literal >= 0:
            weight = x[on_literal >> 1] if on_literal & 1 else 1.0 - x[on_literal >> 1]
        if sets.has_indicator[f] and weight <= tol.ZERO_WEIGHT:
            continue
        # Separate the "on" point first, if the literal is fractional, and then x itself.
        for attempt in range(0 if tol.ZERO_WEIGHT < weight < 1.0 - tol.ZERO_WEIGHT else 1, 2):
            value = _value_within_box(tape, sets, f, x, point, w)
            if attempt == 0:
                if math.isnan(value):
                    value_between(tape, f, sets.anchor[tape.var_ptr[f] :], point, _INSIDE_DOMAIN, w)
                backward(tape, f, w, slope)
                if not _on_point(tape, sets, f, weight, x, point, slope):
                    continue
                value = value_between(tape, f, point, point, 1.0, w)
            if value <= min(min_efficacy, 0.0):
                continue
            if _cut_off_point(tape, sets, disjunctions, f, value, x, lb, ub, min_efficacy, buffer, work):
                break
