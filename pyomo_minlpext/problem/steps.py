"""The step in which a linear form of integer variables moves."""

import math
from fractions import Fraction

from pyomo_minlpext import tolerances as tol
from pyomo_minlpext.problem.graph import Form
from pyomo_minlpext.problem.problem import Problem


def step_of(problem: Problem, form: Form) -> float:
    """Return a number that divides the difference of any two values of the form, or zero if none is known.

    There is one if the form is linear in integer variables, with coefficients that are simple fractions.
    """
    terms = form.terms
    if not terms or not all(ref >= 0 and problem.integer[ref] for ref in terms):
        return 0.0
    coefs = set(terms.values())
    fractions = [Fraction(coef).limit_denominator(1000) for coef in coefs]
    if any(abs(float(fraction) - coef) > tol.ROUNDING * abs(coef) for fraction, coef in zip(fractions, coefs)):
        return 0.0
    return math.gcd(*(f.numerator for f in fractions)) / math.lcm(*(f.denominator for f in fractions))
