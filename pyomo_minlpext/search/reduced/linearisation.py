"""Encloses a function of one argument between two parallel lines, quickly enough to do so for every box anew.

The slope is that of the chord. An operator is convex or concave on known pieces, where its ends and a tangent bound it.
A composite function is sampled, and between two samples it leaves its chord by at most ``(b - a)²/8`` times its second
derivative. That comes from a table, which is filled once by interval arithmetic on small cells.
"""

import math
from typing import NamedTuple

import numpy as np

from pyomo_minlpext import tolerances as tol
from pyomo_minlpext.core.compiled import Floats, inner, kernel, new_records, subroutine
from pyomo_minlpext.core.problem.atoms import Composites, Sample
from pyomo_minlpext.core.problem.graph import Graph
from pyomo_minlpext.core.problem.operators import ABS, COS, INF, POW, SIN, derivatives, shape
from pyomo_minlpext.core.problem.tape import Tape, floats
from pyomo_minlpext.core.problem.univariate import second_derivative
from pyomo_minlpext.relaxation.cuts.composite_envelopes import composite_range, composite_value
from pyomo_minlpext.relaxation.cuts.envelopes import curvature_piece

#: The cells of all tables together, and the fewest and the most of one. Each is a power of two.
_ALL_CELLS = 32768
_MIN_CELLS = 64
_MAX_CELLS = 4096
#: The gaps between the samples of a composite function, unless its second derivative varies by less than this share.
_GAPS = 6
_EVEN_CURVATURE = 0.4
#: The most steps towards the point where an operator has the chord's slope, and the share of the sag that ends them.
_MAX_STEPS = 8
_ACCURACY = 0.05
#: A wave gets no slope over a longer range than this, which has at most so many pieces.
_LONGEST_WAVE = 2.0 * math.pi
_MAX_PIECES = 4


class CurvatureTables(NamedTuple):
    """For each table, a composite function and the range of its second derivative on equal cells of its argument."""

    #: Table t has the functions 2t and 2t + 1.
    composites: Composites
    first: Floats
    last: Floats
    cells: int
    #: Segment trees, table after table. Entry k covers the entries 2k and 2k + 1, and the cells are the second half.
    least: Floats
    most: Floats

    @classmethod
    def of(cls, graph: Graph, functions: list[tuple[int, float, float]]) -> "CurvatureTables":
        """The tables for some functions of variable 0, each with the ends of its range."""
        forms = [form for ref, _, _ in functions for form in (graph.form(ref), second_derivative(graph, ref, 0))]
        tape = Tape.of(graph, forms)
        composites = Composites(tape, np.zeros(tape.width), np.zeros(tape.width), new_records(Sample, 0))
        cells = min(max(_ALL_CELLS >> len(functions).bit_length(), _MIN_CELLS), _MAX_CELLS)
        least, most = np.zeros((2, 2 * cells * len(functions)))
        first, last = floats(lo for _, lo, _ in functions), floats(hi for _, _, hi in functions)
        tables = cls(composites, first, last, cells, least, most)
        _fill(tables)
        return tables


@kernel
def _fill(tables: CurvatureTables) -> None:
    least, most, cells = tables.least, tables.most, tables.cells
    for t in range(len(tables.first)):
        at, first, last = 2 * cells * t, tables.first[t], tables.last[t]
        width = (last - first) / cells
        # The cells overlap, so that no rounding picks one that misses a point.
        overlap = tol.SUM_ROUNDING * max(-first, last)
        for k in range(cells):
            a, b = max(first + k * width - overlap, first), min(first + (k + 1) * width + overlap, last)
            least[at + cells + k], most[at + cells + k] = composite_range(tables.composites, 2 * t + 1, a, b)
        for k in range(cells - 1, 0, -1):
            least[at + k] = min(least[at + 2 * k], least[at + 2 * k + 1])
            most[at + k] = max(most[at + 2 * k], most[at + 2 * k + 1])


@subroutine
def _curvature(tables: CurvatureTables, t: int, a: float, b: float) -> tuple[float, float]:
    """The range of the second derivative over [a, b], which lies within the table's range."""
    cells = tables.cells
    at = 2 * cells * t
    density = cells / max(tables.last[t] - tables.first[t], tol.NEAR_UNDERFLOW)
    left = cells + min(int((a - tables.first[t]) * density), cells - 1)
    right = cells + min(int((b - tables.first[t]) * density), cells - 1)
    least, most = INF, -INF
    for _ in range(cells):
        if left > right:
            break
        # Both ends lie within [a, b]'s cells, and what is between them is left to the next level.
        least = min(least, tables.least[at + left], tables.least[at + right])
        most = max(most, tables.most[at + left], tables.most[at + right])
        left, right = (left + 1) // 2, (right - 1) // 2
    return least, most


@subroutine
def enclose_composite(
    tables: CurvatureTables, t: int, lo: float, hi: float
) -> tuple[float, float, float, float, float]:
    """Return a slope s, the range of f(u) - s·u, and the range of f(u), for the function of table t on [lo, hi]."""
    before, error = composite_value(tables.composites, 2 * t, lo)
    end, end_error = composite_value(tables.composites, 2 * t, hi)
    slope = (end - before) / (hi - lo) if hi > lo else 0.0
    least, most = _curvature(tables, t, lo, hi)
    gaps = 1 if most - least <= _EVEN_CURVATURE * max(-least, most) else _GAPS
    rest_lo = low = INF
    rest_hi = high = -INF
    a = lo
    for gap in range(1, gaps + 1):
        b = min(lo + (hi - lo) * gap / gaps, hi) if gap < gaps else hi
        after, own_error = composite_value(tables.composites, 2 * t, b) if gap < gaps else (end, end_error)
        if gaps > 1:
            least, most = _curvature(tables, t, a, b)
        reach = tol.SAFETY_FACTOR * (b - a) ** 2 / 8
        error = max(error, own_error, tol.ROUNDING * abs(slope) * max(-lo, hi))
        sag, bulge = max(most, 0.0) * reach + 2 * error, max(-least, 0.0) * reach + 2 * error
        if not abs(before) + abs(after) + sag + bulge < INF:
            return 0.0, -INF, INF, -INF, INF
        rest_lo = min(rest_lo, min(before - slope * a, after - slope * b) - sag)
        rest_hi = max(rest_hi, max(before - slope * a, after - slope * b) + bulge)
        low, high = min(low, min(before, after) - sag), max(high, max(before, after) + bulge)
        a, before = b, after
    return slope, rest_lo, rest_hi, low, high


@inner
def _least_on_piece(op: int, p: float, sign: float, slope: float, a: float, b: float) -> float:
    """A lower bound on g(u) = sign·(f(u) - slope·u) between a and b, where g is convex."""
    f_a, df_a, _ = derivatives(op, a, p)
    f_b, df_b, _ = derivatives(op, b, p)
    ends = min(sign * (f_a - slope * a), sign * (f_b - slope * b))
    falling, rising = sign * (df_a - slope), sign * (df_b - slope)
    if falling >= 0.0 or rising <= 0.0:
        return ends
    bound = -INF
    for step in range(_MAX_STEPS):
        u = a - falling * (b - a) / (rising - falling)
        u = u if a < u < b and step % 2 == 0 else 0.5 * (a + b)
        f, df, _ = derivatives(op, u, p)
        value, rise = sign * (f - slope * u), sign * (df - slope)
        # The minimum lies downhill from u, and above the tangent.
        slack = abs(rise) * (u - a if rise > 0.0 else b - u)
        bound = max(bound, value - slack)
        if slack <= _ACCURACY * (ends - value):
            break
        if rise > 0.0:
            b, rising = u, rise
        else:
            a, falling = u, rise
    return min(bound, ends)


@subroutine
def enclose_operator(op: int, p: float, lo: float, hi: float) -> tuple[float, float, float]:
    """Return a slope s and the range of f(u) - s·u where f is defined on [lo, hi]. The operator's range is finite."""
    domain_lo, domain_hi, _, _, _, _ = shape(op, p)
    lo, hi = max(lo, domain_lo), min(hi, domain_hi)
    has_pole = op == POW and p < 0.0 and lo <= 0.0 <= hi
    if has_pole or not 0.0 < hi - lo < (_LONGEST_WAVE if op in (SIN, COS) else INF):
        return 0.0, -INF, INF
    f_lo, f_hi = derivatives(op, lo, p)[0], derivatives(op, hi, p)[0]
    slope = (f_hi - f_lo) / (hi - lo)
    least, most = min(f_lo - slope * lo, f_hi - slope * hi), max(f_lo - slope * lo, f_hi - slope * hi)
    start = lo
    if op == ABS:
        least = min(least, 0.0) if lo < 0.0 < hi else least
        start = hi
    elif op == POW and p == 2.0:
        least = -0.25 * slope * slope
        start = hi
    for _ in range(_MAX_PIECES):
        if start >= hi:
            error = tol.SUM_ROUNDING * (abs(f_lo) + abs(f_hi) + abs(slope) * max(-lo, hi) + most - least)
            return slope, least - error, most + error
        stop, curvature = curvature_piece(op, p, start, hi)
        inner_extreme = curvature * _least_on_piece(op, p, float(curvature), slope, start, stop)
        at_stop = derivatives(op, stop, p)[0] - slope * stop if stop < hi else inner_extreme
        least, most = min(least, inner_extreme, at_stop), max(most, inner_extreme, at_stop)
        start = stop
    return 0.0, -INF, INF
