"""Tangents of convex rows, carried over their switch and strengthened in closed form."""

import math
from typing import NamedTuple

import numpy as np

from pyomo_minlpext import tolerances as tol
from pyomo_minlpext.compiled import Flags, Floats, Ints, frequent, inner
from pyomo_minlpext.cuts.buffer import (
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
    has_room,
)
from pyomo_minlpext.cuts.disjunctive import Scratch, strengthen
from pyomo_minlpext.cuts.linearization_points import boundary_share, gauge_share, project, value_between
from pyomo_minlpext.problem.derivatives import backward, forward
from pyomo_minlpext.problem.disjunctions import NONE, Disjunctions
from pyomo_minlpext.problem.operators import INF
from pyomo_minlpext.problem.tape import Tape


class ConvexSets(NamedTuple):
    """What goes with the functions g <= 0 of a tape. The first five arrays are aligned with its variables."""

    #: The box on which g is convex; the box that holds where the toggle does not; a point where g is low.
    lo: Floats
    hi: Floats
    off_lo: Floats
    off_hi: Floats
    anchor: Floats
    is_interior: Flags
    rule: Ints
    on_literal: Ints
    #: Whether the row holds only where its toggle does.
    has_indicator: Flags
    slack: Ints
    selection: Ints
    #: The place of the only nonlinear variable if that is an integer, else NONE.
    secant: Ints
    single: bool


@inner
def _tangent(tape: Tape, f: int, secant: int, lo: Floats, hi: Floats, w: Floats, slope: Floats) -> float:
    """The side of the cut slope·x <= side that touches g at the point in ``w``. NaN if there is none."""
    count = tape.var_ptr[f + 1] - tape.var_ptr[f]
    next_level = 0.0
    if secant != NONE:  # a convex function lies above its chord between neighbouring integers
        w[secant] = max(min(np.floor(w[secant]), hi[secant] - 1.0), lo[secant]) + 1.0
        next_level = forward(tape, f, w)
        w[secant] -= 1.0
    level = forward(tape, f, w)
    if math.isnan(level) or not backward(tape, f, w, slope):
        return math.nan
    if secant != NONE:
        slope[secant] = next_level - level
    side, size = -level, abs(level)
    for k in range(count):
        side += slope[k] * w[k]
        size += abs(slope[k] * w[k])
    return side + tol.ROUNDING * size


@inner
def _write(
    tape: Tape, sets: ConvexSets, f: int, slope: Floats, side: float, lb: Floats, ub: Floats, buffer: CutBuffer
) -> tuple[int, float, bool]:
    """Start the cut α·x <= side·T + b·(1 - T), where T is the toggle and b bounds α·x where it is off.

    For a semicontinuous row this is the perspective cut, and for a switched one the big-M cut.
    """
    start, first = buffer.ptr[buffer.made[0]], tape.var_ptr[f]
    length = place = tape.var_ptr[f + 1] - first
    on_literal = sets.on_literal[f]
    off = 0.0
    for k in range(length):
        j = buffer.idx[start + k] = tape.var[first + k]
        buffer.val[start + k] = slope[k]
        place = k if j == on_literal >> 1 else place
        if slope[k] != 0.0:
            end = min(ub[j], sets.off_hi[first + k]) if slope[k] > 0.0 else max(lb[j], sets.off_lo[first + k])
            off += slope[k] * end + tol.ROUNDING * abs(slope[k] * end)
    if (
        on_literal < 0
        or lb[on_literal >> 1] == ub[on_literal >> 1] == on_literal & 1
        or not (sets.has_indicator[f] or off < side)
    ):
        return length, side, False
    if sets.slack[f] != NONE and off > side:
        buffer.idx[start + length], buffer.val[start + length] = sets.slack[f], -1.0
        return length + 1, side, False
    if place == length:
        buffer.idx[start + place], buffer.val[start + place] = on_literal >> 1, 0.0
        length += 1
    buffer.val[start + place] += off - side if on_literal & 1 else side - off
    return length, (off if on_literal & 1 else side) + tol.FEW_ROUNDINGS * max(abs(off), abs(side)), off < side


@inner
def _on_point(tape: Tape, sets: ConvexSets, f: int, weight: float, x: Floats, point: Floats, slope: Floats) -> bool:
    """Read x as a mix of an "on" point and the most extreme "off" point, and give the former."""
    first, finite = tape.var_ptr[f], True
    for k in range(tape.var_ptr[f + 1] - first):
        at, lo, hi = x[tape.var[first + k]], sets.off_lo[first + k], sets.off_hi[first + k]
        off = hi if slope[k] > 0.0 else lo if slope[k] < 0.0 else min(max(at, lo), hi)
        finite &= abs(off) < INF
        point[k] = min(max((at - (1.0 - weight) * off) / weight, sets.lo[first + k]), sets.hi[first + k])
    return finite


@frequent
def separate_tangents(
    tape: Tape,
    sets: ConvexSets,
    disjunctions: Disjunctions,
    functions: Ints,
    x: Floats,
    lb: Floats,
    ub: Floats,
    least: float,
    buffer: CutBuffer,
    work: Scratch,
) -> None:
    """At most one cut per function. A negative ``least`` asks for the tangents of the rows active at ``x``."""
    point, moved, w, slope = work.spare
    for f in functions:
        first, count = tape.var_ptr[f], tape.var_ptr[f + 1] - tape.var_ptr[f]
        lo, hi, anchor = sets.lo[first:], sets.hi[first:], sets.anchor[first:]
        on_literal, weight = sets.on_literal[f], 1.0
        if on_literal >= 0:
            weight = x[on_literal >> 1] if on_literal & 1 else 1.0 - x[on_literal >> 1]
        if not has_room(buffer, count + len(work.disjunct_bounds) + 2):
            return
        # First from the "on" point, if the toggle is fractional, then from the point itself.
        for attempt in range(0 if tol.ZERO_WEIGHT < weight < 1.0 - tol.ZERO_WEIGHT else 1, 2):
            if sets.has_indicator[f] and weight <= tol.ZERO_WEIGHT:
                break
            for k in range(count):
                w[k] = point[k] = min(max(x[tape.var[first + k]], lo[k]), hi[k])
            level = forward(tape, f, w)
            if attempt == 0:
                if math.isnan(level):
                    value_between(tape, f, anchor, point, 0.99, w)
                backward(tape, f, w, slope)
                if not _on_point(tape, sets, f, weight, x, point, slope):
                    continue
                level = value_between(tape, f, point, point, 1.0, w)
            if level <= min(least, 0.0):
                continue
            # The row's own rule; then the root search; then ever smaller steps away from the point.
            done, rule, secant = False, sets.rule[f] if least > 0.0 else GRADIENT, sets.secant[f]
            for fallback in range(8):
                share, target = 1.0, point
                if fallback > 1:
                    share = 1.0 - 100.0 ** (1 - fallback)
                elif fallback == 1:
                    rule, secant = ESH, NONE
                if rule == PROJECTION:
                    project(tape, f, point, lo, hi, moved, w, slope)
                    target = moved
                elif rule == ESH and sets.is_interior[f] and fallback <= 1:
                    share = boundary_share(tape, f, anchor, point, w)
                elif rule in (GAUGE, PUSH) and sets.is_interior[f]:
                    share = gauge_share(tape, f, anchor, point, w, slope)
                else:
                    rule = GRADIENT
                value_between(tape, f, anchor, target, share, w)
                side = _tangent(tape, f, secant, lo, hi, w, slope)
                length, rhs, lifted = _write(tape, sets, f, slope, side, lb, ub, buffer)
                origin = PERSPECTIVE if lifted else rule
                if sets.selection[f] != NONE and rhs < INF:
                    c = sets.selection[f]
                    length, rhs, lifted = strengthen(disjunctions, c, sets.single, buffer, length, rhs, lb, ub, work)
                    origin = (ST if sets.single else MT) if lifted else origin
                done = finish_cut(buffer, length, rhs, origin, f, lb, ub, x, least)
                # A cut that is merely shallow is no reason to try again.
                steepest = 0.0
                for k in range(count):
                    steepest = max(steepest, abs(slope[k]))
                if done or (not math.isnan(side) and steepest < 1e4 and not math.isnan(level) and fallback < 2):
                    break
            if done:
                break
