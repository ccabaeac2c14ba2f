"""Proofs that a problem is unbounded along a curve.

One variable runs off to infinity, or up to a pole. Each row that this would break is solved for a continuous variable
that it has linearly, so that y follows x² under the row y = x². ``asymptotics`` then decides how the other rows, the
bounds and the objective behave.
"""

import math
from collections.abc import Iterator
from fractions import Fraction
from itertools import islice

from pyomo_minlpext.core.compiled import Floats
from pyomo_minlpext.core.problem.asymptotics import Ray
from pyomo_minlpext.core.problem.discontinuities import JumpRow, singularities_of
from pyomo_minlpext.core.problem.exactness import enforced_rows
from pyomo_minlpext.core.problem.graph import Form
from pyomo_minlpext.core.problem.problem import Problem, Row, holds_at
from pyomo_minlpext.core.problem.rays import is_unbounded_along

#: The most variables that are sent to infinity in turn, and the most rows that are solved for one of them.
_MAX_DIRECTIONS, _MAX_EQUATIONS = 20, 20


def has_unbounded_curve(problem: Problem, start: Floats) -> bool:
    """Whether a curve from the exact point ``start`` is proved feasible, and lowers the objective without limit."""
    rows = enforced_rows(problem, start)
    variables = [set(problem.graph.variables(row.terms)) for row in rows]
    nonlinear = problem.graph.variables(ref for row in [*rows, Row(problem.objective.terms)] for ref in row.nonlinear())
    directions = [(j, step) for j in nonlinear for step in (1, -1) if math.isinf((problem.lb, problem.ub)[step > 0][j])]
    courses = [(j, step, dict[int, Fraction]()) for j, step in directions[:_MAX_DIRECTIONS]]
    courses += islice(_courses_to_poles(problem, start), _MAX_DIRECTIONS)
    return any(_is_curve(problem, rows, variables, start, *course) for course in courses)


def _courses_to_poles(problem: Problem, start: Floats) -> Iterator[tuple[int, int, dict[int, Fraction]]]:
    """Yield each variable that can reach the pole of an affine sum within its bounds, a side, and ``Ray``'s limits.

    The pole counts as lying at a bound if it is nearer to that than to any other float.
    """
    for each in singularities_of(problem):
        distance = each.distance
        if each.exponent or not distance.is_linear() or not holds_at(each.indicator, start):
            continue
        parts = {j: Fraction(coef) * Fraction(start[j]) for j, coef in distance.terms.items()}
        total = sum(parts.values(), Fraction(distance.const))
        for j, coef in distance.terms.items():
            pole = (parts[j] - total) / Fraction(coef)
            if not problem.integer[j] and problem.lb[j] <= float(pole) <= problem.ub[j]:
                sides = (1, problem.ub[j]), (-1, problem.lb[j])
                yield from ((j, step, {j: pole}) for step, bound in sides if float(pole) != bound)


def _is_curve(
    problem: Problem,
    rows: list[Row],
    variables: list[set[int]],
    start: Floats,
    j: int,
    step: int,
    pole: dict[int, Fraction],
) -> bool:
    """Whether variable j gives such a curve, as it goes to infinity or to its ``pole`` on the side ``step``.

    ``variables`` are each row's.
    """
    equations, solved = dict[int, Form](), set[int]()
    # A variable of a solved row is not solved for later, so no two equations depend on each other.
    taken = {j}
    for _ in range(_MAX_EQUATIONS + 1):
        curve, moving = Ray(problem.graph, start.tolist(), {j: Fraction(step)}, equations, limits=pole), {j, *equations}
        affected = (k for k in range(len(rows)) if k not in solved and not moving.isdisjoint(variables[k]))
        broken = next(((k, form) for k in affected if (form := _broken_side(rows[k], curve))), None)
        if broken is None:
            bounds = [Row({i: 1.0}, problem.lb[i], problem.ub[i]) for i in equations]
            others = [row for k, row in enumerate(rows) if k not in solved]
            return is_unbounded_along(problem, others + bounds, start, {j: Fraction(step)}, equations, pole)
        k, form = broken
        excluded = taken.union(problem.graph.variables(form.nonlinear_terms()))
        limits = {i: problem.lb[i] if coef > 0 else problem.ub[i] for i, coef in form.linear_part().terms.items()}
        free = [i for i in limits if i not in excluded and not problem.integer[i] and (pole or math.isinf(limits[i]))]
        if not free or isinstance(rows[k], JumpRow):  # a curve along a jump may lie on its other side
            return False
        equations[free[0]] = form
        solved.add(k)
        taken |= variables[k]
    return False


def _broken_side(row: Row, curve: Ray) -> Form | None:
    """Return an inequality ``form <= 0`` of the row that is not proved to hold along the curve, or None."""
    sides = row.as_inequalities()
    return next((form for form in sides if not (curve.never_rises(form) or curve.stays_below(form, 0.0))), None)
