"""Other ways to write ``form <= 0`` with the same solutions. Each gives None where it does not apply."""

import math
from itertools import chain

from pyomo_minlpext.problem.curvature import Curvature
from pyomo_minlpext.problem.graph import Form
from pyomo_minlpext.problem.intervals import argument_range
from pyomo_minlpext.problem.operators import INF, LOG, POW, UNIT_ROUNDOFF
from pyomo_minlpext.problem.quadratic import complete_squares, sum_of_squares
from pyomo_minlpext.problem.structures import monomial_factors


def as_cone(curvature: Curvature, form: Form) -> Form | None:
    """Σ squares + c <= w·r² is ‖·‖ <= √w·|r|, and convex where r keeps its sign. Rotated cones included."""
    graph = curvature.graph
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
    """h(u) <= c as a bound on u, for a monotone h. The domain of h is not part of the result."""
    if len(form.terms) != 1:
        return None
    ((ref, coef),) = form.terms.items()
    graph = curvature.graph
    if ref >= 0 or graph[ref].op < POW or not (slope := curvature.slope(ref)):
        return None
    op, (argument,), _, param = graph[ref]
    side = -form.const / coef
    allowed = (-INF, side) if coef > 0 else (side, INF)
    lo, hi = argument_range(op, param, *curvature.ranges.of(argument), *allowed)
    sign, end = (1.0, hi) if slope * coef > 0 else (-1.0, lo)
    return Form(const=-sign * end).add(graph.form(argument), sign) if lo <= hi and math.isfinite(end) else None


def in_logarithms(curvature: Curvature, form: Form) -> Form | None:
    """A product of powers against a positive constant, as a sum of logarithms."""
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
    return logarithm_of(curvature, factors).add(Form(const=-math.log(side))).scaled(math.copysign(1.0, coef))


def logarithm_of(curvature: Curvature, factors: dict[int, float]) -> Form:
    total = Form()
    for base, exponent in factors.items():
        total.add(curvature.graph.apply(LOG, Form({base: 1.0})), exponent)
    return total


REWRITES = {"second-order cone": as_cone, "monotone function": invert_monotone, "sum of logarithms": in_logarithms}


def convex_as_a_whole(curvature: Curvature, form: Form) -> Form | None:
    """The form, or a rewrite that keeps its domain, if that is proved convex without a new variable."""
    limits = set(curvature.ranges.domain_limits(form.terms))
    for other in chain([form], (rewrite(curvature, form) for rewrite in REWRITES.values())):
        if other and limits <= set(curvature.ranges.domain_limits(other.terms)):
            proved, left = curvature.convex_terms(other)
            if not left.terms:
                return proved
    return None
