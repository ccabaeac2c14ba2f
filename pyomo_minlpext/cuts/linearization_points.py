"""Where to linearise a convex function g, so that the tangent separates a point from g <= 0.

Points are in the function's local coordinates. ``w`` and ``slope`` are scratch slots of the tape.
"""

import math

import numpy as np

from pyomo_minlpext import tolerances as tol
from pyomo_minlpext.compiled import Floats, inner, kernel
from pyomo_minlpext.problem.derivatives import backward, forward, gather
from pyomo_minlpext.problem.tape import Tape


@inner
def value_between(tape: Tape, f: int, inside: Floats, outside: Floats, share: float, w: Floats) -> float:
    """Evaluate at the given share of the way from ``inside`` to ``outside``, leaving that point in ``w``."""
    for k in range(tape.var_ptr[f + 1] - tape.var_ptr[f]):
        w[k] = outside[k] if share == 1.0 else inside[k] + share * (outside[k] - inside[k])
    return forward(tape, f, w)


@inner
def boundary_share(tape: Tape, f: int, inside: Floats, outside: Floats, w: Floats) -> float:
    """Root search: how far along the segment g reaches zero. An undefined point counts as outside."""
    low, high = 0.0, 1.0
    below = value_between(tape, f, inside, outside, low, w)
    above = value_between(tape, f, inside, outside, high, w)
    depth, last = -below, 0
    for step in range(100):
        # The Illinois rule, with a bisection now and then so that no function can stall it.
        share = low - below * (high - low) / (above - below)
        if not low < share < high or step % 3 == 2:
            share = 0.5 * (low + high)
        level = value_between(tape, f, inside, outside, share, w)
        if abs(level) <= tol.ROOT_SEARCH * min(depth, 1.0):
            return share
        if level < 0.0:
            low, below, above, last = share, level, above * (0.5 if last < 0 else 1.0), -1
        else:
            high, above, below, last = share, level, below * (0.5 if last > 0 else 1.0), 1
        if high - low <= tol.ROUNDING * high:
            break
    return high if above >= 0.0 else low


@inner
def gauge_share(tape: Tape, f: int, inside: Floats, outside: Floats, w: Floats, slope: Floats) -> float:
    """The same for a quadratic, in closed form: the reciprocal of the gauge about ``inside``."""
    level = value_between(tape, f, inside, outside, 1.0, w)
    depth = -value_between(tape, f, inside, outside, 0.0, w)
    backward(tape, f, w, slope)
    linear = 0.0
    for k in range(tape.var_ptr[f + 1] - tape.var_ptr[f]):
        linear += slope[k] * (outside[k] - inside[k])
    curved = max(level + depth - linear, 0.0)
    root = math.sqrt(linear * linear + 4.0 * depth * curved)
    return min(2.0 * depth / (linear + root) if linear >= 0.0 else (root - linear) / (2.0 * curved), 1.0)


@inner
def project(tape: Tape, f: int, point: Floats, lo: Floats, hi: Floats, best: Floats, w: Floats, slope: Floats) -> None:
    """Subgradient projection: step onto each tangent while the next lies further from ``point``."""
    count = tape.var_ptr[f + 1] - tape.var_ptr[f]
    for k in range(count):
        w[k] = best[k] = point[k]
    furthest = 0.0
    for _ in range(10):
        level = forward(tape, f, w)
        if not (level > 0.0 and backward(tape, f, w, slope)):
            return
        square, reach = 0.0, level
        for k in range(count):
            square += slope[k] * slope[k]
            reach += slope[k] * (point[k] - w[k])
        if not reach > furthest * math.sqrt(square) > -1.0 or square == 0.0:
            return
        furthest = reach / math.sqrt(square)
        for k in range(count):
            best[k] = w[k]
            w[k] = min(max(w[k] - level * slope[k] / square, lo[k]), hi[k])


@kernel
def find_anchors(tape: Tape, lo: Floats, hi: Floats, anchor: Floats) -> Floats:
    """For each function, a point of its box where it is defined and low. Gives the values there."""
    levels = np.empty(len(tape.var_ptr) - 1)
    w, slope = np.empty(tape.width), np.empty(tape.width)
    draw = 0.5
    for f in range(len(levels)):
        start, count = tape.var_ptr[f], tape.var_ptr[f + 1] - tape.var_ptr[f]
        level = math.nan
        for attempt in range(60):
            for k in range(count):
                near, reach = min(max(0.0, lo[start + k]), hi[start + k]), 4.0 * 1.3**attempt
                a, b = max(lo[start + k], near - reach), min(hi[start + k], near + reach)
                draw = (draw * 997.0 + 0.6180339887) % 1.0
                w[k] = anchor[start + k] = a + (b - a) * (draw if attempt else 0.53)
            level = forward(tape, f, w)
            if not math.isnan(level) and backward(tape, f, w, slope):
                break
        length = 1.0
        for _ in range(200):
            # Steps aim at a level below zero, and are kept off the bounds, where slopes may be infinite.
            square = 0.0
            for k in range(count):
                square += slope[k] * slope[k]
            if level <= -1.0 or not square > 0.0 or length < tol.DESCENT_STEP:
                break
            for k in range(count):
                at = anchor[start + k]
                step = at - length * (level + 2.0) * slope[k] / square
                w[k] = min(max(step, at - 0.9 * (at - lo[start + k])), at + 0.9 * (hi[start + k] - at))
            trial = forward(tape, f, w)
            if trial < level - tol.DESCENT_GAIN * abs(level):
                level, length = trial, 2.0 * length
                backward(tape, f, w, slope)
                for k in range(count):
                    anchor[start + k] = w[k]
            else:
                length *= 0.25
        levels[f] = level
    return levels


@kernel
def common_boundary(tape: Tape, inside: Floats, outside: Floats) -> float:
    """The share of the way to ``outside`` at which the first of all the functions reaches zero."""
    a, b, w = np.empty(tape.width), np.empty(tape.width), np.empty(tape.width)
    share = 1.0
    for f in range(len(tape.var_ptr) - 1):
        gather(tape, f, inside, a)
        gather(tape, f, outside, b)
        if not value_between(tape, f, a, b, share, w) <= 0.0:
            share = min(share, boundary_share(tape, f, a, b, w))
    return share
