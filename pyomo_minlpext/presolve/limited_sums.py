"""The limits that linear rows put on sums, for a variable that stands for such a sum.

Propagation cannot find them: ``x <= y`` narrows neither variable, but halves the range of ``y - x`` in ``sin(y - x)``.
"""

import math

from pyomo_minlpext import tolerances as tol
from pyomo_minlpext.core.problem.graph import Form
from pyomo_minlpext.core.problem.problem import ALWAYS, Problem

#: Longer rows are not looked at.
_MAX_TERMS = 8

_Key = frozenset[tuple[int, float]]


def _normalised(terms: dict[int, float]) -> tuple[_Key, float]:
    """A sum as a key times a unit. The unit is plus or minus a power of two, so that dividing by it is exact."""
    first = terms[min(terms)]
    unit = math.copysign(2.0 ** (math.frexp(first)[1] - 1), first)
    return frozenset((j, coef / unit) for j, coef in terms.items()), unit


class LimitedSums:
    """The short sums that a problem's rows limit wherever its binaries stand."""

    def __init__(self, problem: Problem) -> None:
        self._problem = problem
        self._limits: dict[_Key, list[list[float]]] = {}
        for row in problem.rows:
            if 1 < len(row.terms) <= _MAX_TERMS and row.indicator == ALWAYS and row.is_linear():
                key, unit = _normalised(row.terms)
                self._limits.setdefault(key, []).append(sorted((row.lo / unit, row.hi / unit)))

    def tighten(self, j: int, form: Form) -> None:
        """Tighten the bounds of a variable that equals a linear form."""
        if not 1 < len(form.terms) <= _MAX_TERMS:
            return
        problem = self._problem
        key, unit = _normalised(form.terms)
        for sides in self._limits.get(key, ()):
            lo, hi = sorted(side * unit + form.const for side in sides)
            lo = max(problem.lb[j], lo - tol.SUM_ROUNDING * abs(lo))
            hi = min(problem.ub[j], hi + tol.SUM_ROUNDING * abs(hi))
            if lo <= hi:  # otherwise the LP will find that the row cannot hold
                problem.lb[j] = lo
                problem.ub[j] = hi
