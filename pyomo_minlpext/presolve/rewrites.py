"""Rewrites of an inequality ``form <= 0`` that keep its solutions, and may show that it is convex.

Each returns the new form, or None where it does not apply.
"""

import math
from itertools import chain

from pyomo_minlpext.core.problem.curvature import Curvature
from pyomo_minlpext.core.problem.graph import Form
from pyomo_minlpext.core.problem.intervals import argument_range
from pyomo_minlpext.core.problem.operators import INF, LOG, POW, UNIT_ROUNDOFF
from pyomo_minlpext.core.problem.quadratic import blocks, complete_squares, expand, is_bilinear, sum_of_squares
from pyomo_minlpext.core.problem.structures import monomial_factors


def as_cone(curvature: Curvature, form: Form) -> Form | None:
    """Rewrite ``Σ squares + c <= w·r²`` as the second-order cone ``‖·‖ <= √w·|r|``, if r keeps its sign on the box.

    Rotated cones are included, since the squares are completed first.
    """
    graph = curvature.graph
    if is_bilinear(graph, form) and len(blocks(expand(graph, form)[0])) > 1:  # each block has a negative square
        return None
    squares, const = complete_squares(graph, form) or ([], 0.0)
    negative = [square for square in squares if square.weight < 0]
    if len(negative) != 1 or const < 0:
        return None
    ((weight, radius),) = negative
    lo, hi = curvature.ranges.of_form(radius)
    noise = 8 * UNIT_ROUNDOFF * abs(radius.const)
    if lo < -noise and hi > noise:
        return None
    norm = graph.power(sum_of_squares(graph, [square for square in squares if square.weight > 0], const), 0.5)
    return norm.add(radius, -math.sqrt(-weight) if lo >= -noise else math.sqrt(-weight))


def invert_monotone(curvature: Curvature, form: Form) -> Form | None:
    """Rewrite ``h(u) <= c`` as a bound on u, for a monotone h. The domain of h is not part of the result."""
    if len(form.terms) != 1:
        return None
    ((ref, coef),) = form.terms.items()
    graph = curvature.graph
    if ref >= 0 or graph[ref].op < POW or not (slope := curvature.monotonicity(ref)):
        return None
    op, (argument,), _, param = graph[ref]
    side = -form.const / coef
    allowed = (-INF, side) if coef > 0 else (side, INF)
    lo, hi = argument_range(op, param, *curvature.ranges.of(argument), *allowed)
    sign, bound = (1.0, hi) if slope * coef > 0 else (-1.0, lo)
    return Form(const=-sign * bound).add(graph.form(argument), sign) if lo <= hi and math.isfinite(bound) else None


def in_logarithms(curvature: Curvature, form: Form) -> Form | None:
    """Rewrite a product of powers that is compared with a positive constant as a sum of logarithms."""
    if len(form.terms) != 1:
        return None
    ((ref, coef),) = form.terms.items()
    factors = monomial_factors(curvature.ranges, ref)
    side = -form.const / coef
    if not factors or len(factors) < 2 or side <= 0:
        return None
    # A factor may be zero only where that violates the row, since it has no logarithm.
    if any(curvature.ranges.of(base)[0] <= 0 < coef * exponent for base, exponent in factors.items()):
        return None
    total = Form(const=-math.log(side))
    for base, exponent in factors.items():
        total.add(curvature.graph.unary(LOG, Form({base: 1.0})), exponent)
    return total.scaled(math.copysign(1.0, coef))


#: The rewrites in the order in which they are tried, by the name under which they are reported.
REWRITES = {"second-order cone": as_cone, "monotone function": invert_monotone, "sum of logarithms": in_logarithms}


def convex_as_a_whole(curvature: Curvature, form: Form) -> Form | None:
    """Return the form, or a rewrite that keeps its domain, as a sum of proved convex terms without new variables.

    Returns None if there is none.
    """
    for other in chain([form], (rewrite(curvature, form) for rewrite in REWRITES.values())):
        keeps_domain = other and not curvature.ranges.domain_inequalities(form.terms, other.terms)
        if other and keeps_domain and (proved := curvature.convex_form(other)):
            return proved
    return None
