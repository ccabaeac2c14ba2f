"""Facets of the convex and concave envelopes of the atoms over a box. They are valid only within that box.

A product w = x·y gets McCormick's inequalities. A function w = f(u), given by its operator ``op`` and parameter ``p``,
gets a tangent where it is convex, the chord where it is concave, and a line found by a search where its curvature
changes. ``sign`` 1 asks for a line below f, and -1 for one above: both are lines below g = sign·f.
"""

import math

import numpy as np

from pyomo_minlpext import tolerances as tol
from pyomo_minlpext.core.compiled import Floats, Ints, inner, kernel, subroutine
from pyomo_minlpext.core.problem.atoms import Atoms, atom_value
from pyomo_minlpext.core.problem.intervals import unary_range
from pyomo_minlpext.core.problem.operators import COMPOSITE, COS, INF, MUL, POW, SIN, TAN, derivatives, shape
from pyomo_minlpext.core.problem.problem import ABOVE, BELOW, Box
from pyomo_minlpext.relaxation.cuts.buffer import ENVELOPE, CutBuffer, Cuts, finish_cut, has_capacity
from pyomo_minlpext.relaxation.cuts.composite_envelopes import composite_line
from pyomo_minlpext.relaxation.cuts.separator import ALL_CUTS

#: A round adds this many times as many envelopes as other cuts.
ENVELOPE_FACTOR = 4
#: A periodic function gets lines over at most so many half waves, each of which is a piece of one curvature.
_MAX_HALF_WAVES = 8


@inner
def curvature_piece(op: int, p: float, start: float, end: float) -> tuple[float, int]:
    """Return how far from ``start``, up to ``end``, the curvature of f keeps its sign, and that sign."""
    if op in (SIN, COS, TAN):
        period, shift = (0.5 * math.pi if op == TAN else math.pi), (0.5 * math.pi if op == COS else 0.0)
        # A start within rounding error of an inflection belongs to the next piece, however far out it is.
        periods = (start - shift) / period
        passed = np.floor(periods + tol.MANY_ROUNDINGS + tol.ROUNDING * abs(periods))
        stop = min(shift + period * (passed + 1.0), end)
        return stop, 1 if derivatives(op, 0.5 * (start + stop), p)[2] > 0.0 else -1
    _, _, _, _, left, right = shape(op, p)
    return (0.0, left) if start < 0.0 < end and left != right else (end, left if start < 0.0 else right)


@subroutine
def _intercept_for_slope(op: int, p: float, sign: float, slope: float, lo: float, hi: float) -> tuple[float, float]:
    """Return a lower bound on g(u) - slope·u over [lo, hi], and about where the minimum lies.

    The line with this slope and that bound as its intercept lies below g. A concave piece has its minimum at an
    endpoint, and a convex piece is bisected. The bound is -inf if the pieces do not reach ``hi``.
    """
    best, minimiser, start = sign * derivatives(op, lo, p)[0] - slope * lo, lo, lo
    for _ in range(_MAX_HALF_WAVES + 1):
        stop, curvature = curvature_piece(op, p, start, hi)
        value, at = sign * derivatives(op, stop, p)[0] - slope * stop, stop
        if curvature * sign > 0:
            a, b = start, stop
            for _ in range(40):
                at = 0.5 * (a + b)
                f, df, _ = derivatives(op, at, p)
                # The minimiser is in [a, b], and the tangent at the middle bounds the function there.
                value = sign * f - slope * at - abs(sign * df - slope) * (b - at)
                a, b = (a, at) if sign * df > slope else (at, b)
        if not value >= best:
            best, minimiser = value, at
        if stop >= hi:
            return best, minimiser
        start = stop
    return -INF, minimiser


@subroutine
def _envelope_line(op: int, p: float, sign: float, lo: float, hi: float, at: float) -> tuple[float, float]:
    """Return the slope and intercept of a line below g on [lo, hi] that touches its convex envelope near ``at``.

    Both are NaN if none is found, as across a pole, over many periods, or where a chord would need huge numbers.
    """
    domain_lo, domain_hi, _, _, _, _ = shape(op, p)
    lo, hi = max(lo, domain_lo), min(hi, domain_hi)
    at = min(max(at, lo), hi)
    has_many_waves = op in (SIN, COS, TAN) and not hi - lo < _MAX_HALF_WAVES * math.pi
    if not lo < hi or (op == POW and p < 0.0 and lo < 0.0 < hi) or has_many_waves:
        return math.nan, math.nan
    if op == TAN and unary_range(op, p, lo, hi)[1] == INF:
        return math.nan, math.nan  # a pole
    stop, curvature = curvature_piece(op, p, lo, hi)
    if stop == hi and curvature * sign > 0:
        f, df, _ = derivatives(op, at, p)
        for step in range(12):  # move away from an endpoint where the slope is infinite
            if abs(f) < INF and abs(df) < tol.STEEPEST_TANGENT:
                break
            inwards = min(max(0.0, lo + min(1.0, 0.5 * (hi - lo))), hi - min(1.0, 0.5 * (hi - lo)))
            at += (inwards - at) * 10.0 ** (step - 11)
            f, df, _ = derivatives(op, at, p)
        return sign * df, sign * (f - df * at) - tol.ROUNDING * (abs(f) + abs(df * at))
    hi = hi if hi != 0.0 else -0.0  # so that a pole there is approached from the left
    g_lo, g_hi = sign * derivatives(op, lo, p)[0], sign * derivatives(op, hi, p)[0]
    if not (max(-lo, hi) < tol.LARGEST_BOUND and abs(g_lo) < tol.LARGEST_VALUE and abs(g_hi) < tol.LARGEST_VALUE):
        return math.nan, math.nan
    slope = (g_hi - g_lo) / (hi - lo)
    intercept = min(g_lo - slope * lo, g_hi - slope * hi)
    if stop < hi:
        # The height at ``at`` of the best line with a given slope is concave in that slope.
        low, high = -INF, INF
        best_height = -INF
        trial = slope
        slope_step = abs(slope) + abs(derivatives(op, at, p)[1]) + tol.SLOPE_SEARCH_STEP
        slope_step = slope_step if slope_step < tol.LARGEST_BOUND else 1.0
        for _ in range(30):
            trial_intercept, minimiser = _intercept_for_slope(op, p, sign, trial, lo, hi)
            if trial_intercept + trial * at > best_height:
                best_height, slope, intercept = trial_intercept + trial * at, trial, trial_intercept
            low, high = (trial, high) if minimiser < at else (low, trial)
            trial = 0.5 * (low + high)
            if high == INF or low == -INF:
                trial = low + slope_step if high == INF else high - slope_step
            slope_step *= 2.0
        intercept = intercept if best_height > -INF else math.nan
    return slope, intercept - tol.CHORD_ROUNDING * (abs(g_lo) + abs(g_hi) + abs(slope) * (abs(lo) + abs(hi)))


@kernel
def separate_atoms(
    atoms: Atoms, chosen: Ints, x: Floats, lb: Floats, ub: Floats, min_efficacy: float, buffer: CutBuffer
) -> None:
    """Add to the buffer the facets of some atoms' envelopes over [lb, ub] that cut ``x`` off by over ``min_efficacy``.

    An atom with an indicator is skipped unless the bounds fix that indicator to true. If ``min_efficacy`` is -inf,
    facets are added whether violated or not, and a function gets them at both bounds of its argument as well as at
    ``x``.
    """
    for k in chosen:
        indicator, w, i, j = atoms.indicator[k], atoms.result[k], atoms.left[k], atoms.right[k]
        if indicator >= 0 and not lb[indicator >> 1] == ub[indicator >> 1] == indicator & 1:
            continue
        excess = atom_value(atoms, k, x) - x[w]
        for overestimate in range(2):
            sign, previous_slope = 1.0 - 2.0 * overestimate, math.nan
            if not atoms.directions[k] & (BELOW if overestimate else ABOVE) or sign * excess <= min_efficacy:
                continue
            tangents = 1 if min_efficacy > -INF else 3
            for facet in range(2 if atoms.op[k] == MUL else tangents):
                if not has_capacity(buffer, 3):
                    return
                start = buffer.ptr[buffer.finished[0]]
                buffer.idx[start], buffer.val[start], buffer.idx[start + 1] = w, -sign, i
                if atoms.op[k] == MUL:  # McCormick: sign·(x - a)·(y - b) >= 0 at the corner (a, b)
                    a, b = (ub[i] if facet else lb[i]), (ub[j] if facet != overestimate else lb[j])
                    buffer.val[start + 1], buffer.idx[start + 2], buffer.val[start + 2] = sign * b, j, sign * a
                    if max(abs(a), abs(b)) < tol.LARGEST_BOUND:
                        side = sign * a * b + tol.ONE_ROUNDING * abs(a * b)
                        finish_cut(buffer, 3, side, ENVELOPE, k, lb, ub, x, min_efficacy)
                    continue
                point = (x[i], lb[i], ub[i])[facet]
                if abs(point) < tol.LARGEST_BOUND:
                    if atoms.op[k] == COMPOSITE:
                        level = sign * x[w] if min_efficacy > -INF else -INF
                        number = int(atoms.param[k])
                        slope, intercept = composite_line(atoms.composites, number, sign, lb[i], ub[i], point, level)
                    else:
                        slope, intercept = _envelope_line(atoms.op[k], atoms.param[k], sign, lb[i], ub[i], point)
                    buffer.val[start + 1] = slope
                    if slope != previous_slope:
                        finish_cut(buffer, 2, -intercept, ENVELOPE, k, lb, ub, x, min_efficacy)
                    previous_slope = slope


def envelope_buffer(atoms: Atoms) -> CutBuffer:
    """A buffer with room for all the facets of one round."""
    return CutBuffer.empty(6 * len(atoms.op) + 1, 18 * len(atoms.op) + 3)


class EnvelopeSeparator:
    """The separator of the atoms' envelopes. Its cuts are local."""

    def __init__(self, atoms: Atoms) -> None:
        self._atoms = atoms
        self._all = np.arange(len(atoms.op))
        self._buffer = envelope_buffer(atoms)

    def __call__(self, x: Floats, box: Box, min_efficacy: float, max_cuts: int) -> Cuts | None:
        """Return the facets over ``box`` that separate ``x``: at most ``max_cuts``, chosen by efficacy."""
        separate_atoms(self._atoms, self._all, x, *box, min_efficacy, self._buffer)
        return Cuts.best_of(self._buffer, max_cuts)


def initial_envelopes(atoms: Atoms, box: Box) -> Cuts | None:
    """Return facets of every atom's envelopes over the box, violated or not, so that an LP starts out bounded."""
    clipped = box.clipped(1e3)
    return EnvelopeSeparator(atoms)(0.5 * (clipped.lb + clipped.ub), box, -math.inf, ALL_CUTS)
