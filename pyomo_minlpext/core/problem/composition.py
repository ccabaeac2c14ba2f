"""The composition rules for curvature (Boyd and Vandenberghe, *Convex Optimization*, section 3.2).

A nonnegative sum or a maximum of convex functions is convex. So is f(g) for a convex f, if g is affine, or f rises and
g is convex, or f falls and g is concave.
"""

import math
from typing import NamedTuple

from pyomo_minlpext import tolerances as tol
from pyomo_minlpext.core.compiled import Flags, Floats, Ints, entries, inner, kernel
from pyomo_minlpext.core.problem.nodes import NodeArrays
from pyomo_minlpext.core.problem.operators import COS, INF, KINKED, MAX, MUL, PARTIAL, POW, SIN, SUM, shape
from pyomo_minlpext.core.problem.tape import Matrix

#: Curvatures as bit flags: an affine function is both convex and concave.
UNKNOWN, CONVEX, CONCAVE, AFFINE = 0, 1, 2, 3


class Composed(NamedTuple):
    """The bounds of all variables, and for each node its ``node_ranges`` and the curvature that these rules prove."""

    lb: Floats
    ub: Floats
    lows: Floats
    highs: Floats
    flags: Ints


def signed(flags: int, sign: float) -> int:
    """The curvature flags of a function after it is multiplied by ``sign``."""
    return flags if sign > 0 or flags in (UNKNOWN, AFFINE) else flags ^ AFFINE


_signed = inner(signed)


@kernel
def slope_sign(op: int, param: float, lo: float, hi: float) -> int:
    """1 if a univariate operator rises on ``[lo, hi]``, -1 if it falls, and 0 if neither is proved."""
    domain_lo, _, left_slope, right_slope, _, _ = shape(op, param)
    if max(lo, domain_lo) >= 0:
        return right_slope
    return left_slope if hi <= 0 or (left_slope == right_slope and not (op == POW and param < 0)) else 0


@kernel
def compose_univariate(op: int, param: float, of_argument: int, lo: float, hi: float, low: float, high: float) -> int:
    """The curvature of f(g), from that of g, the range ``[lo, hi]`` of g, and for a wave the range of f(g)."""
    domain_lo, domain_hi, _, _, left_curvature, right_curvature = shape(op, param)
    if (lo < domain_lo and not of_argument & CONCAVE) or (hi > domain_hi and not of_argument & CONVEX):
        return UNKNOWN  # the domain need not be convex
    # A pole may only be at an end of the argument's range, and the points that avoid it must form a convex set.
    has_pole = op == POW and param < 0 and domain_lo < 0 and lo <= 0 <= hi
    if has_pole and not ((lo == 0 and of_argument & CONCAVE != 0) or (hi == 0 and of_argument & CONVEX != 0)):
        return UNKNOWN
    sign = right_curvature if lo >= 0 else left_curvature if hi <= 0 or left_curvature == right_curvature else 0
    if op in (SIN, COS):  # the second derivative is minus the value
        sign = -1 if low >= 0 else 1 if high <= 0 else 0
    slope = slope_sign(op, param, lo, hi)
    if sign != 0 and (of_argument == AFFINE or (slope != 0 and of_argument & _signed(CONVEX, sign * slope) != 0)):
        return _signed(CONVEX, sign)
    return UNKNOWN


@kernel
def compose_nodes(nodes: NodeArrays, composed: Composed) -> None:
    """Write the curvature of each node."""
    lb, ub, lows, highs, flags = composed.lb, composed.ub, composed.lows, composed.highs, composed.flags
    for k in range(len(flags)):
        op, first = nodes.op[k], nodes.ptr[k]
        flags[k] = AFFINE if op == SUM else CONVEX if op == MAX else UNKNOWN
        if op in (SUM, MAX):
            for e in range(first, nodes.ptr[k + 1]):
                flags[k] &= _signed(AFFINE if nodes.args[e] >= 0 else flags[~nodes.args[e]], nodes.coefs[e])
        elif op != MUL and not math.isnan(lows[k]):
            arg = nodes.args[first]
            of_argument, lo, hi = (AFFINE, lb[arg], ub[arg]) if arg >= 0 else (flags[~arg], lows[~arg], highs[~arg])
            flags[k] = compose_univariate(op, nodes.param[k], of_argument, lo, hi, lows[k], highs[k])


@kernel
def mark_plain_rows(nodes: NodeArrays, composed: Composed, rows: Matrix, has_fixed: bool, is_plain: Flags) -> None:
    """Flag the linear rows, and each ``sum <= side`` that may bind and whose terms are convex, smooth and defined.

    No variable of such a sum is fixed. ``has_fixed`` says whether any of the problem's is.
    """
    for r in range(len(is_plain)):
        is_linear, is_convex, greatest = True, rows.lo[r] == -INF, 0.0
        for e in entries(rows.ptr, r):
            ref, coef = rows.idx[e], rows.val[e]
            if ref >= 0:
                greatest += coef * (composed.ub[ref] if coef > 0 else composed.lb[ref])
            else:
                greatest += coef * (composed.highs[~ref] if coef > 0 else composed.lows[~ref])
                is_linear = False
                is_convex &= _signed(composed.flags[~ref], coef) & CONVEX != 0
                is_convex &= nodes.operators[~ref] & (PARTIAL | KINKED) == 0
            j = ref if ref >= 0 else nodes.variable[~ref]
            is_convex &= composed.lb[j] < composed.ub[j] if j >= 0 else not has_fixed
        is_plain[r] = is_linear or (is_convex and greatest > rows.hi[r] + tol.DEFAULT_FEASIBILITY)
