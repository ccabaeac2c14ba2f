"""A convex underestimator of a polynomial that grows in every unbounded direction.

Intervals and envelopes see only inf - inf there, so without it branching could never prune the unbounded boxes. Each
monomial is bounded from below by powers of single variables, which leaves a polynomial in each |xⱼ|. If its leading
term c·xⱼ^d is even and positive, that polynomial is at least c/2·xⱼ^d plus a constant.
"""

import math
from collections import Counter, defaultdict

import numpy as np

from pyomo_minlpext import tolerances as tol
from pyomo_minlpext.core.problem.graph import Form
from pyomo_minlpext.core.problem.polynomials import multiplied_out
from pyomo_minlpext.core.problem.products import product_of
from pyomo_minlpext.core.problem.quadratic import is_bilinear
from pyomo_minlpext.core.problem.ranges import Ranges

#: The expansion gives up after so many products, and some for each term, or on a polynomial of a higher degree.
_MAX_PRODUCTS, _HIGHEST_DEGREE = 2000, 12


def convex_minorant(ranges: Ranges, form: Form) -> Form | None:
    """Return a convex function below the form: even powers of the unbounded variables, plus an affine part.

    Returns None if the nonlinear terms have no unbounded variable, or if no such function is found.
    """
    graph = ranges.problem.graph
    if is_bilinear(graph, form):
        return None
    unbounded = {j for j in graph.variables(form.nonlinear_terms()) if not math.isfinite(ranges.max_abs(j))}
    max_products = _MAX_PRODUCTS + _HIGHEST_DEGREE * len(form.terms)
    expanded = multiplied_out(graph, [form], max_products, _HIGHEST_DEGREE) if unbounded else None
    polynomial = {factors: coef for factors, coef in expanded[0].items() if coef} if expanded else {}
    if max(map(len, polynomial), default=math.inf) > _HIGHEST_DEGREE:
        return None
    result, univariate = Form(), defaultdict[int, np.ndarray](lambda: np.zeros(_HIGHEST_DEGREE + 1))
    for factors, coef in polynomial.items():
        powers = Counter(j for j in factors if j in unbounded)
        others = [ref for ref in factors if ref not in unbounded]
        if not powers and len(others) == 1 and others[0] >= 0:
            result.add_term(others[0], coef)
        elif not powers:
            factors_left = (graph.power(Form({ref: 1.0}), float(power)) for ref, power in Counter(others).items())
            result.const += ranges.of_form(product_of(graph, factors_left).scaled(coef))[0]
        elif coef > 0 and not others and not any(power % 2 for power in powers.values()):
            univariate[factors[0]][len(factors)] += coef * (len(powers) == 1)
        else:  # by the weighted AM-GM inequality, |Π xᵢ^aᵢ| <= Σ (aᵢ / d)·|xᵢ|^d, where d = Σ aᵢ
            size, degree = abs(coef) * math.prod(ranges.max_abs(ref) for ref in others), powers.total()
            for j, power in powers.items():
                univariate[j][degree] -= size * power / degree
    for j, coefs in univariate.items():
        coefs = np.trim_zeros(coefs, "b")
        if not len(coefs) or not np.isfinite(coefs).all() or coefs[-1] < tol.SMALL_LEADING_TERM * np.abs(coefs).max():
            return None
        coefs[-1] *= 0.5  # one half stays, and the other outgrows the lower powers
        result.add(graph.power(Form({j: 1.0}), len(coefs) - 1.0), coefs[-1]).const += _lower_bound(coefs)
    return result if univariate and result.const > -tol.LARGEST_VALUE else None


def _lower_bound(coefs: np.ndarray) -> float:
    """Return a lower bound on ``Σ coefs[k]·t^k`` for t >= 0, where the leading coefficient is positive.

    Each negative term is paired with an equal share of the leading one, and each pair is minimised in closed form.
    """
    degree, negative = len(coefs) - 1, np.flatnonzero(coefs < 0)
    share = coefs[-1] / max(len(negative), 1)
    minimisers = (-negative * coefs[negative] / (degree * share)) ** (1.0 / (degree - negative))
    return tol.SAFETY_FACTOR * float((share * minimisers**degree + coefs[negative] * minimisers**negative).sum())
