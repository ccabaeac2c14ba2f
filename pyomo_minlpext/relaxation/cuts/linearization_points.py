"""Where to linearise a convex function g, so that the tangent separates a point from the set g <= 0.

The rules are a root search for the boundary, its closed form for a quadratic, and subgradient projection. See Gleixner,
"Separation, Propagation, Heuristics".

g is function ``f`` of the tape. Unless stated otherwise, points are in local coordinates: entry k is the k-th variable
of that function. ``w`` and ``slope`` are work arrays for the values and the derivatives of the tape's slots. A
``share`` is a position on a segment, from 0 at ``inside`` to 1 at ``outside``.
"""

import math

import numpy as np

from pyomo_minlpext import tolerances as tol
from pyomo_minlpext.core.compiled import Floats, allocating_kernel, inner, subroutine
from pyomo_minlpext.core.problem.derivatives import backward, forward, gather
from pyomo_minlpext.core.problem.tape import Tape


@inner
def value_between(tape: Tape, f: int, inside: Floats, outside: Floats, share: float, w: Floats) -> float:
    """Return g at the point ``inside + share·(outside - inside)``, and leave that point in ``w``."""
    for k in range(tape.var_ptr[f + 1] - tape.var_ptr[f]):
        w[k] = outside[k] if share == 1.0 else inside[k] + share * (outside[k] - inside[k])
    return forward(tape, f, w)


@subroutine
def boundary_share(tape: Tape, f: int, inside: Floats, outside: Floats, w: Floats) -> float:
    """Return the share at which g reaches zero, by a root search from ``inside``, where g is negative.

    A point where g is undefined counts as outside.
    """
    low, high = 0.0, 1.0
    value_low = value_between(tape, f, inside, outside, low, w)
    value_high = value_between(tape, f, inside, outside, high, w)
    depth, last_sign = -value_low, 0
    for step in range(100):
        # The Illinois rule, with a bisection now and then so that no function can stall it.
        share = low - value_low * (high - low) / (value_high - value_low)
        if not low < share < high or step % 3 == 2:
            share = 0.5 * (low + high)
        value = value_between(tape, f, inside, outside, share, w)
        if abs(value) <= tol.ROOT_SEARCH * min(depth, 1.0):
            return share
        if value < 0.0:
            low, value_low, value_high, last_sign = share, value, value_high * (0.5 if last_sign < 0 else 1.0), -1
        else:
            high, value_high, value_low, last_sign = share, value, value_low * (0.5 if last_sign > 0 else 1.0), 1
        if high - low <= tol.ROUNDING * high:
            break
    return high if value_high >= 0.0 else low


@inner
def gauge_share(tape: Tape, f: int, inside: Floats, outside: Floats, w: Floats, slope: Floats) -> float:
    """Return the share at which a quadratic g reaches zero, in closed form, or 1 if that is less.

    It is the reciprocal of the gauge of ``outside`` about ``inside``. Along the segment, g is
    ``-depth + linear·share + quadratic·share²``.
    """
    value = value_between(tape, f, inside, outside, 1.0, w)
    depth = -value_between(tape, f, inside, outside, 0.0, w)
    backward(tape, f, w, slope)
    linear = 0.0
    for k in range(tape.var_ptr[f + 1] - tape.var_ptr[f]):
        linear += slope[k] * (outside[k] - inside[k])
    quadratic = max(value + depth - linear, 0.0)
    root = math.sqrt(linear * linear + 4.0 * depth * quadratic)
    return min(2.0 * depth / (linear + root) if linear >= 0.0 else (root - linear) / (2.0 * quadratic), 1.0)


@subroutine
def project(tape: Tape, f: int, point: Floats, lo: Floats, hi: Floats, best: Floats, w: Floats, slope: Floats) -> None:
    """Approach the projection of ``point`` onto g <= 0, and write the best point of tangency into ``best``.

    Each step projects onto the current tangent and then onto the box [lo, hi]. The steps go on while each tangent cuts
    ``point`` off by a greater distance than the last.
    """
    count = tape.var_ptr[f + 1] - tape.var_ptr[f]
    for k in range(count):
        w[k] = best[k] = point[k]
    best_efficacy = 0.0
    for _ in range(10):
        value = forward(tape, f, w)
        if not (value > 0.0 and backward(tape, f, w, slope)):
            return
        squared_norm, violation = 0.0, value
        for k in range(count):
            squared_norm += slope[k] * slope[k]
            violation += slope[k] * (point[k] - w[k])
        if not violation > best_efficacy * math.sqrt(squared_norm) > -1.0 or squared_norm == 0.0:
            return
        best_efficacy = violation / math.sqrt(squared_norm)
        for k in range(count):
            best[k] = w[k]
            w[k] = min(max(w[k] - value * slope[k] / squared_norm, lo[k]), hi[k])


@allocating_kernel
def find_anchors(tape: Tape, lo: Floats, hi: Floats, anchor: Floats) -> Floats:
    """Find for each function an anchor: a point of its box where it is defined and low. Return the values there.

    The boxes ``lo`` and ``hi``, and ``anchor``, which receives the points, are aligned with ``tape.var``. Pseudo-random
    points are tried until the function and its gradient are defined. Gradient steps then lower the value to -1 if they
    can. An anchor with a negative value is an interior point. The value is NaN if no defined point was found.
    """
    values = np.empty(len(tape.var_ptr) - 1)
    w, slope = np.empty(tape.width), np.empty(tape.width)
    draw = 0.5
    for f in range(len(values)):
        start, count = tape.var_ptr[f], tape.var_ptr[f + 1] - tape.var_ptr[f]
        value = math.nan
        for attempt in range(60):
            for k in range(count):
                nearest_to_zero, radius = min(max(0.0, lo[start + k]), hi[start + k]), 4.0 * 1.3**attempt
                a, b = max(lo[start + k], nearest_to_zero - radius), min(hi[start + k], nearest_to_zero + radius)
                draw = (draw * 997.0 + 0.6180339887) % 1.0
                w[k] = anchor[start + k] = a + (b - a) * (draw if attempt else 0.53)
            value = forward(tape, f, w)
            if not math.isnan(value) and backward(tape, f, w, slope):
                break
        step_length = 1.0
        for _ in range(200):
            # Steps aim at a value below zero, and are kept off the bounds, where slopes may be infinite.
            squared_norm = 0.0
            for k in range(count):
                squared_norm += slope[k] * slope[k]
            if value <= -1.0 or not squared_norm > 0.0 or step_length < tol.DESCENT_STEP:
                break
            for k in range(count):
                at = anchor[start + k]
                target = at - step_length * (value + 2.0) * slope[k] / squared_norm
                w[k] = min(max(target, at - 0.9 * (at - lo[start + k])), at + 0.9 * (hi[start + k] - at))
            trial = forward(tape, f, w)
            if trial < value - tol.DESCENT_GAIN * abs(value):
                value, step_length = trial, 2.0 * step_length
                backward(tape, f, w, slope)
                for k in range(count):
                    anchor[start + k] = w[k]
            else:
                step_length *= 0.25
        values[f] = value
    return values


@allocating_kernel
def common_boundary(tape: Tape, inside: Floats, outside: Floats) -> float:
    """Return the share at which the first of the tape's functions reaches zero, or 1 if none does before.

    Here ``inside`` and ``outside`` hold all variables, and are not in local coordinates.
    """
    a, b, w = np.empty(tape.width), np.empty(tape.width), np.empty(tape.width)
    share = 1.0
    for f in range(len(tape.var_ptr) - 1):
        gather(tape, f, inside, a)
        gather(tape, f, outside, b)
        if not value_between(tape, f, a, b, share, w) <= 0.0:
            share = min(share, boundary_share(tape, f, a, b, w))
    return share
