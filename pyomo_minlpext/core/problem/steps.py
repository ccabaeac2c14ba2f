"""The step in which a form of integer variables moves, and the grid on which a problem's optimum lies."""

import math
from fractions import Fraction
from typing import NamedTuple

from pyomo_minlpext import tolerances as tol
from pyomo_minlpext.core.problem.graph import Form
from pyomo_minlpext.core.problem.operators import INF, NOT_POLYNOMIAL, SUM
from pyomo_minlpext.core.problem.problem import ALWAYS, Problem, Row
from pyomo_minlpext.core.problem.ranges import Ranges

#: No origin of a difference is taken to lie further out, so that a small constant that is meant stays.
_LARGEST_ORIGIN = 1e4


class Grid(NamedTuple):
    """The numbers ``origin + k·step`` for all integers k."""

    origin: float
    step: float

    def below(self, value: float) -> float:
        """The greatest of them that is less than a value."""
        return self.origin + self.step * (math.ceil((value - self.origin) / self.step) - 1)


def step_of(problem: Problem, form: Form) -> float:
    """Return a number that divides the difference of any two values of the form, or zero if none is known.

    There is one if the form's terms take only integer values, and have coefficients that are simple fractions.
    """
    return _common_divisor(set(form.terms.values())) if form.terms and _are_integral(problem, form.terms) else 0.0


def in_whole_numbers(problem: Problem, form: Form, strict: bool) -> Row | None:
    """Return ``form <= 0`` or ``form < 0`` as a row with moderate integer coefficients, or None if there is none."""
    step = step_of(problem, form)
    if not step or max(map(abs, form.terms.values())) > tol.LARGEST_M * step:
        return None
    side = -form.const / step
    if abs(side - round(side)) <= tol.ROUNDING * max(abs(side), _cancelled_size(problem, form) / step):
        side = round(side)
    terms = {ref: float(round(coef / step)) for ref, coef in form.terms.items()}
    return Row(terms, hi=float(math.ceil(side) - 1 if strict else math.floor(side)))


def _cancelled_size(problem: Problem, form: Form) -> float:
    """The size of the rounded products that may have cancelled in the constant, as in (a - 60)/7 - (b - 60)/9."""
    ranges = Ranges(problem)
    sizes = [(abs(coef), ranges.max_abs(ref)) for ref, coef in form.terms.items() if coef % 1]
    return sum(coef * min(size, _LARGEST_ORIGIN) for coef, size in sizes) if len(sizes) > 1 else 0.0


def _common_divisor(numbers: set[float]) -> float:
    """The greatest common divisor of some simple fractions, or zero if one of the numbers is none."""
    fractions = []
    for number in numbers:
        fractions.append(Fraction(number).limit_denominator(1000))
        if abs(float(fractions[-1]) - number) > tol.ROUNDING * abs(number):
            return 0.0
    return math.gcd(*(f.numerator for f in fractions)) / math.lcm(*(f.denominator for f in fractions))


def _are_integral(problem: Problem, terms: dict[int, float]) -> bool:
    """Whether the terms are built from integer variables and integers by sums, products and natural powers."""
    graph = problem.graph
    if graph.containing(terms, NOT_POLYNOMIAL) or not all(problem.integer[j] for j in graph.variables(terms)):
        return False
    return not any(c % 1 for ref in graph.find(terms, 1 << SUM) for c in (graph[ref].param, *graph[ref].coefs))


def grid_of_optimum(problem: Problem) -> Grid | None:
    """A grid on which the optimal value lies, if one is known."""
    form = _objective_at_optimum(problem)
    if not form.terms or not _are_integral(problem, form.terms):
        return None
    # Scaling may have divided the coefficients by a power of two.
    coefs = set(form.terms.values())
    unit = 2.0 ** math.frexp(min(map(abs, coefs)))[1]
    step = _common_divisor(coefs) or unit * _common_divisor({coef / unit for coef in coefs})
    return Grid(form.const, step) if step else None


def _objective_at_optimum(problem: Problem) -> Form:
    """The objective, in which a lone continuous variable is replaced by the one row that has it.

    That row is an equation, or else it is all that keeps the objective from falling, so it holds as one at an optimum.
    """
    objective = problem.objective
    if len(objective.terms) != 1 or (z := min(objective.terms)) < 0 or problem.integer[z]:
        return objective
    rows = [row for row in problem.rows if z in row.terms]
    if len(rows) != 1 or rows[0].indicator != ALWAYS:
        return objective
    row, ratio = rows[0], objective.terms[z] / rows[0].terms[z]
    side, bound = row.lo if ratio > 0 else row.hi, problem.lb[z] if objective.terms[z] > 0 else problem.ub[z]
    rest = Form({ref: -ratio * coef for ref, coef in row.terms.items() if ref != z}, objective.const + ratio * side)
    if abs(side) == INF or not _are_integral(problem, rest.terms):
        return objective
    if row.lo == row.hi:
        return rest
    is_free = abs(bound) == INF and z not in problem.graph.variables(ref for r in problem.rows for ref in r.nonlinear())
    return rest if is_free else objective
