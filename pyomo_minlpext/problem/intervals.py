"""Interval arithmetic, rounded outwards. An interval with ``lo > hi`` is empty."""

import math

from pyomo_minlpext import tolerances as tol
from pyomo_minlpext.compiled import inner, kernel
from pyomo_minlpext.problem.operators import COS, INF, POW, TAN, derivatives, inverse, shape


@inner
def outwards(lo: float, hi: float, error: float) -> tuple[float, float]:
    """Widen by a relative error. An end that overflowed inwards comes back to a finite number."""
    lo, hi = min(lo, tol.NEAR_OVERFLOW), max(hi, -tol.NEAR_OVERFLOW)
    return lo - error * abs(lo), hi + error * abs(hi)


@inner
def _times(a: float, b: float) -> float:
    return 0.0 if a == 0.0 or b == 0.0 else a * b


@kernel
def product_range(alo: float, ahi: float, blo: float, bhi: float) -> tuple[float, float]:
    """The range of a product."""
    p, q, r, s = _times(alo, blo), _times(alo, bhi), _times(ahi, blo), _times(ahi, bhi)
    return outwards(min(min(p, q), min(r, s)), max(max(p, q), max(r, s)), tol.ROUNDING)


@inner
def factor_range(lo: float, hi: float, blo: float, bhi: float) -> tuple[float, float]:
    """The range of a, given those of a·b and b."""
    if blo < 0.0 < bhi or (blo <= 0.0 <= bhi and lo <= 0.0 <= hi) or blo == bhi == 0.0:
        return -INF, INF
    return product_range(lo, hi, 1.0 / bhi if bhi != 0.0 else -INF, 1.0 / blo if blo != 0.0 else INF)


@inner
def _monotone_range(op: int, p: float, lo: float, hi: float) -> tuple[float, float]:
    a, b = derivatives(op, lo, p)[0], derivatives(op, hi, p)[0]
    if lo > hi or (lo == hi and abs(lo) <= 1.0 and math.isinf(a) and (lo == 0.0 or op != POW)):
        return INF, -INF  # nothing, or only a pole
    return outwards(min(a, b), max(a, b), tol.ROUNDING)


@inner
def _meets(lo: float, hi: float, at: float, period: float) -> bool:
    """Whether [lo, hi] may hold at + k·period."""
    margin = tol.SUM_ROUNDING * (1.0 + abs(lo) + abs(hi))
    return margin > 1.0 or at + period * math.ceil((lo - margin - at) / period) <= hi + margin


@inner
def _periodic_range(op: int, lo: float, hi: float) -> tuple[float, float]:
    a, b = derivatives(op, lo, 0.0)[0], derivatives(op, hi, 0.0)[0]
    a, b = outwards(min(a, b), max(a, b), tol.ROUNDING)
    if op == TAN:
        return (-INF, INF) if _meets(lo, hi, 0.5 * math.pi, math.pi) else (a, b)
    peak = 0.0 if op == COS else 0.5 * math.pi
    return (
        -1.0 if _meets(lo, hi, peak + math.pi, 2.0 * math.pi) else a,
        1.0 if _meets(lo, hi, peak, 2.0 * math.pi) else b,
    )


@inner
def _side(lo: float, hi: float, right: bool) -> tuple[float, float]:
    """The part on one side of zero. The sign of a zero end tells a pole which way to go."""
    if right:
        return (lo if lo > 0.0 else 0.0), (hi if hi != 0.0 else 0.0)
    return (lo if lo != 0.0 else -0.0), (hi if hi < 0.0 else -0.0)


@kernel
def unary_range(op: int, p: float, lo: float, hi: float) -> tuple[float, float]:
    """The range of a function over the part of [lo, hi] where it is defined."""
    first, last, slope, _, _, _ = shape(op, p)
    if slope == 0:
        return _periodic_range(op, lo, hi)
    low, high = INF, -INF
    for side in range(2):
        a, b = _side(max(lo, first), min(hi, last), side == 1)
        if side == 1 or a < 0.0:
            a, b = _monotone_range(op, p, a, b)
            low, high = min(low, a), max(high, b)
    return low, high


@kernel
def argument_range(op: int, p: float, lo: float, hi: float, flo: float, fhi: float) -> tuple[float, float]:
    """The hull of the points of [lo, hi] at which the function is defined and lies in [flo, fhi]."""
    first, last, left_slope, right_slope, _, _ = shape(op, p)
    if left_slope == 0:
        return lo, hi
    low, high = INF, -INF
    for side in range(2):
        a, b = _side(max(lo, first), min(hi, last), side == 1)
        bottom, top = _monotone_range(op, p, a, b)
        if (side == 0 and a >= 0.0) or max(bottom, flo) > min(top, fhi):
            continue
        slope = right_slope if side == 1 else left_slope
        for end in range(2):
            f = fhi if end == 1 else flo
            if f == (bottom if end == 1 else top) == 0.0 == (a if side == 1 else b) == derivatives(op, 0.0, p)[0]:
                a = b = 0.0  # the function leaves zero at once, as in x² <= 0
            elif bottom < f < top:
                # The value is moved outwards first, since an inverse can be steep.
                f = min(max(f + (2 * end - 1) * 4.0 * tol.ROUNDING * abs(f), bottom), top)
                u = inverse(op, f, p)
                if side == 0 and (op == POW or left_slope != right_slope):
                    u = -u
                if (slope > 0) == (end == 1):
                    b = b if math.isnan(u) else min(b, outwards(u, u, tol.INVERSE_ROUNDING)[1])
                else:
                    a = a if math.isnan(u) else max(a, outwards(u, u, tol.INVERSE_ROUNDING)[0])
        low, high = min(low, a, b), max(high, a, b)
    return low, high
