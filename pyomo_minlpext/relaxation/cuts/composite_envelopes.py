"""Lines below a composite function of one variable, such as a polynomial or a sigmoid, that touch its envelope.

The function g is sampled. Between two samples a and b it sags below its chord by at most ``(b - a)²/8 · max g''``, and
if it is convex there, by at most ``(b - a)/4 · (g'(b) - g'(a))``. So g lies above the polygon whose vertices are the
samples, each lowered by the sags beside it, and above any line below those vertices. The gaps that hold the line down
are bisected until their sags no longer matter.
"""

import math
from collections.abc import Sequence

from pyomo_minlpext import tolerances as tol
from pyomo_minlpext.core.compiled import inner, kernel, subroutine
from pyomo_minlpext.core.problem.atoms import Composites, Sample
from pyomo_minlpext.core.problem.derivatives import backward, forward
from pyomo_minlpext.core.problem.operators import INF
from pyomo_minlpext.core.propagation.fbbt_kernel import forward_ranges

#: The bisection ends once the sags are this share of the violation.
_ACCURACY = 0.03
#: Its most rounds.
_MAX_ROUNDS = 30


@subroutine
def composite_value(composites: Composites, f: int, u: float) -> tuple[float, float]:
    """The value of function ``f`` at ``u``, or NaN, and its rounding error. The slope is left in ``second[0]``."""
    tape, w, adjoint = composites.tape, composites.first, composites.second
    w[0], size = u, 0.0
    value = forward(tape, f, w)
    backward(tape, f, w, adjoint)
    # An error in a node changes the function by that error times the node's adjoint.
    for slot in range(1 + tape.node_ptr[f + 1] - tape.node_ptr[f]):
        size += abs(w[slot] * adjoint[slot]) if abs(adjoint[slot]) < INF else 0.0
    return value, tol.LONG_SUM_ROUNDING * size


@inner
def _sample(composites: Composites, f: int, sign: float, u: float, k: int) -> None:
    """Make sample k the point of g = sign·f at ``u``. Its value is NaN if g is undefined there."""
    value, error = composite_value(composites, f, u)
    sample = composites.samples[k]
    sample.u, sample.value, sample.slope = u, sign * value - error, sign * composites.second[0]


@subroutine
def composite_range(composites: Composites, f: int, lo: float, hi: float) -> tuple[float, float]:
    """The range of function ``f`` of the tape over [lo, hi]."""
    tape, composites.first[0], composites.second[0] = composites.tape, lo, hi
    if not forward_ranges(tape, f, composites.first, composites.second):
        return -INF, INF
    last = tape.var_ptr[f + 1] - tape.var_ptr[f] + tape.node_ptr[f + 1] - tape.node_ptr[f] - 1
    return composites.first[last], composites.second[last]


@subroutine
def _bound_sag(composites: Composites, f: int, sign: float, k: int, known_curvature: int) -> None:
    """Find the curvature and the sag of the gap after sample k."""
    left, right = composites.samples[k], composites.samples[k + 1]
    width, left.curvature, left.sag = right.u - left.u, known_curvature, INF
    if not known_curvature:
        low, high = composite_range(composites, f + 1, left.u, right.u)
        low, high = (low, high) if sign > 0.0 else (-high, -low)
        left.curvature, left.sag = -1 if high <= 0.0 else 1 if low >= 0.0 else 0, max(high, 0.0) * width * width / 8
    if left.curvature > 0 and abs(right.slope - left.slope) < INF:
        left.sag = min(left.sag, abs(right.slope - left.slope) * width / 4)
    if not left.sag < INF:  # an infinite slope or curvature, as a root has at zero
        low, high = composite_range(composites, f, left.u, right.u)
        left.sag = high - low
    left.sag *= tol.SAFETY_FACTOR


@inner
def _vertex(samples: Sequence[Sample], k: int) -> float:
    """The height of the polygon at sample k. The last sample has no sag of its own."""
    return samples[k].value - max(samples[k].sag, samples[max(k - 1, 0)].sag)


@subroutine
def _edge_below(samples: Sequence[Sample], count: int, at: float) -> tuple[float, float]:
    """The slope and intercept of the edge of the polygon's lower hull at ``at``.

    Each end of the edge in turn moves to the vertex on its side that lowers the edge most.
    """
    middle = 1
    for middle in range(1, count):
        if samples[middle].u > at:
            break
    left, right, slope, has_moved = middle - 1, middle, 0.0, True
    for _ in range(count):
        slope = (_vertex(samples, right) - _vertex(samples, left)) / (samples[right].u - samples[left].u)
        has_moved = False
        for k in range(count):
            a, b = (k, right) if k < middle else (left, k)
            other = (_vertex(samples, b) - _vertex(samples, a)) / (samples[b].u - samples[a].u)
            if other > slope if k < middle else other < slope:
                left, right, slope, has_moved = a, b, other, True
        if not has_moved:
            break
    intercept = INF
    for k in range(count):
        height, rise = _vertex(samples, k), slope * samples[k].u
        if not abs(height) < INF:
            return math.nan, math.nan
        intercept = min(intercept, height - rise - tol.CHORD_ROUNDING * (abs(height) + abs(rise)))
    return slope, intercept


@kernel
def composite_line(
    composites: Composites, f: int, sign: float, lo: float, hi: float, at: float, level: float
) -> tuple[float, float]:
    """Return the slope and intercept of a line below g = sign·f on [lo, hi], or NaN if none is found.

    At ``at`` the line is near enough to g's convex envelope to cut off most of what lies between that and ``level``.
    """
    samples, count, slope, intercept = composites.samples, 2, math.nan, math.nan
    if not (lo < hi and max(-lo, hi) < tol.LARGEST_BOUND):
        return slope, intercept
    _sample(composites, f, sign, lo, 0)
    _sample(composites, f, sign, hi, 1)
    samples[1].sag, at = 0.0, min(max(at, lo), hi)
    _bound_sag(composites, f, sign, 0, 0)
    for _ in range(_MAX_ROUNDS):
        slope, intercept = _edge_below(samples, count, at)
        violation, before = slope * at + intercept - level, count
        for k in range(count - 2, -1, -1):
            left, right = samples[k], samples[k + 1]
            slack = min(left.value - slope * left.u, right.value - slope * right.u) - intercept
            middle, curvature = 0.5 * (left.u + right.u), left.curvature
            matters = left.sag > max(0.5 * slack, _ACCURACY * violation, -violation) or not left.sag < INF
            if matters and count < len(samples) and left.u < middle < right.u:
                for later in range(count, k + 1, -1):
                    samples[later] = samples[later - 1]  # type: ignore[index]
                count += 1
                _sample(composites, f, sign, middle, k + 1)
                _bound_sag(composites, f, sign, k, curvature)
                _bound_sag(composites, f, sign, k + 1, curvature)
        if count == before:
            break
    return slope, intercept
