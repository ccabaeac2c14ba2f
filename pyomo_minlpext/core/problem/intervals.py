"""Interval arithmetic, rounded outwards (Moore, *Interval Analysis*). An interval with ``lo > hi`` is empty.

``product_range`` and ``unary_range`` bound a result from its arguments. ``factor_range`` and ``argument_range`` go
backwards, and bound an argument from the result. ``op`` is a univariate operator, and ``p`` the exponent of a power.
"""

import math

from pyomo_minlpext import tolerances as tol
from pyomo_minlpext.core.compiled import inner, kernel
from pyomo_minlpext.core.problem.operators import COS, INF, POW, TAN, derivatives, inverse, shape


@inner
def outwards(lo: float, hi: float, error: float) -> tuple[float, float]:
    """Widen [lo, hi] by a relative error. If ``lo`` overflowed to +inf, or ``hi`` to -inf, it becomes finite again."""
    lo, hi = min(lo, tol.NEAR_OVERFLOW), max(hi, -tol.NEAR_OVERFLOW)
    return lo - error * abs(lo), hi + error * abs(hi)


@inner
def _times(a: float, b: float) -> float:
    """The product of two interval bounds, in which zero times infinity is zero."""
    return 0.0 if a == 0.0 or b == 0.0 else a * b


@kernel
def product_range(alo: float, ahi: float, blo: float, bhi: float) -> tuple[float, float]:
    """The range of a·b, for a in [alo, ahi] and b in [blo, bhi]."""
    p, q, r, s = _times(alo, blo), _times(alo, bhi), _times(ahi, blo), _times(ahi, bhi)
    return outwards(min(min(p, q), min(r, s)), max(max(p, q), max(r, s)), tol.ROUNDING)


@inner
def factor_range(lo: float, hi: float, blo: float, bhi: float) -> tuple[float, float]:
    """An interval that holds a, given that a·b lies in [lo, hi] and b in [blo, bhi]."""
    if blo < 0.0 < bhi or (blo <= 0.0 <= bhi and lo <= 0.0 <= hi) or blo == bhi == 0.0:
        return -INF, INF
    return product_range(lo, hi, 1.0 / bhi if bhi != 0.0 else -INF, 1.0 / blo if blo != 0.0 else INF)


@inner
def _monotone_range(op: int, p: float, lo: float, hi: float) -> tuple[float, float]:
    """The range of a function over an interval on which it is monotone."""
    a, b = derivatives(op, lo, p)[0], derivatives(op, hi, p)[0]
    if lo > hi or (lo == hi and abs(lo) <= 1.0 and math.isinf(a) and (lo == 0.0 or op != POW)):
        return INF, -INF  # the interval is empty, or holds only a pole
    return outwards(min(a, b), max(a, b), tol.ROUNDING)


@inner
def _may_contain(lo: float, hi: float, point: float, period: float) -> bool:
    """Whether [lo, hi] may contain point + k·period for some integer k, allowing for rounding."""
    margin = tol.SUM_ROUNDING * (1.0 + abs(lo) + abs(hi))
    return margin > 1.0 or point + period * math.ceil((lo - margin - point) / period) <= hi + margin


@inner
def _periodic_range(op: int, lo: float, hi: float) -> tuple[float, float]:
    """The range of sin, cos or tan over [lo, hi]."""
    a, b = derivatives(op, lo, 0.0)[0], derivatives(op, hi, 0.0)[0]
    a, b = outwards(min(a, b), max(a, b), tol.ROUNDING)
    if op == TAN:
        return (-INF, INF) if _may_contain(lo, hi, 0.5 * math.pi, math.pi) else (a, b)
    peak = 0.0 if op == COS else 0.5 * math.pi
    lowest = -1.0 if _may_contain(lo, hi, peak + math.pi, 2.0 * math.pi) else a
    highest = 1.0 if _may_contain(lo, hi, peak, 2.0 * math.pi) else b
    return lowest, highest


@inner
def _half(lo: float, hi: float, right: bool) -> tuple[float, float]:
    """The nonnegative part of [lo, hi] if ``right``, and otherwise the nonpositive part.

    A bound of zero gets the sign of that half, so that a pole there evaluates to the correct infinity.
    """
    if right:
        return (lo if lo > 0.0 else 0.0), (hi if hi != 0.0 else 0.0)
    return (lo if lo != 0.0 else -0.0), (hi if hi < 0.0 else -0.0)


@kernel
def unary_range(op: int, p: float, lo: float, hi: float) -> tuple[float, float]:
    """The range of a univariate function over the part of [lo, hi] where it is defined.

    A function that is not periodic is monotone on each side of zero, so the two halves are evaluated at their bounds.
    """
    domain_lo, domain_hi, slope, _, _, _ = shape(op, p)
    if slope == 0:
        return _periodic_range(op, lo, hi)
    low, high = INF, -INF
    for half in range(2):
        a, b = _half(max(lo, domain_lo), min(hi, domain_hi), half == 1)
        if half == 1 or a < 0.0:
            a, b = _monotone_range(op, p, a, b)
            low, high = min(low, a), max(high, b)
    return low, high


@kernel
def argument_range(op: int, p: float, lo: float, hi: float, flo: float, fhi: float) -> tuple[float, float]:
    """An interval that holds all points of [lo, hi] at which the function is defined and lies in [flo, fhi].

    The function is inverted on each side of zero, where it is monotone. A periodic function tightens nothing.
    """
    domain_lo, domain_hi, left_slope, right_slope, _, _ = shape(op, p)
    if left_slope == 0:
        return lo, hi
    low, high = INF, -INF
    for half in range(2):
        a, b = _half(max(lo, domain_lo), min(hi, domain_hi), half == 1)
        range_lo, range_hi = _monotone_range(op, p, a, b)
        if (half == 0 and a >= 0.0) or max(range_lo, flo) > min(range_hi, fhi):
            continue
        slope = right_slope if half == 1 else left_slope
        for end in range(2):
            f = fhi if end == 1 else flo
            inner_value = range_lo if end == 1 else range_hi
            inner_argument = a if half == 1 else b
            if f == inner_value == 0.0 == inner_argument == derivatives(op, 0.0, p)[0]:
                a = b = 0.0  # only the argument zero gives the value zero, as in x² <= 0
            elif range_lo < f < range_hi:
                # The value is moved outwards first, since an inverse can be steep.
                f = min(max(f + (2 * end - 1) * 4.0 * tol.ROUNDING * abs(f), range_lo), range_hi)
                u = inverse(op, f, p)
                if half == 0 and (op == POW or left_slope != right_slope):
                    u = -u
                if (slope > 0) == (end == 1):
                    b = b if math.isnan(u) else min(b, outwards(u, u, tol.INVERSE_ROUNDING)[1])
                else:
                    a = a if math.isnan(u) else max(a, outwards(u, u, tol.INVERSE_ROUNDING)[0])
        low, high = min(low, a, b), max(high, a, b)
    return low, high
