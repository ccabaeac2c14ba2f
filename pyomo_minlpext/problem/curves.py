"""Proofs that a problem is unbounded along a curve.

One variable runs off to infinity. Each row that this would break is solved for a continuous variable that it has
linearly, so that y follows x² under the row y = x². ``asymptotics`` then decides how the other rows, the bounds and the
objective behave.
"""

import math
from fractions import Fraction

from pyomo_minlpext.compiled import Floats
from pyomo_minlpext.problem.asymptotics import Ray
from pyomo_minlpext.problem.derivatives import values
from pyomo_minlpext.problem.graph import Form
from pyomo_minlpext.problem.problem import ALWAYS, Problem, Row
from pyomo_minlpext.problem.rays import allowed_violation
from pyomo_minlpext.problem.tape import Tape

#: The most variables that are sent to infinity in turn, and the most rows that are solved for one of them.
_MAX_DIRECTIONS, _MAX_EQUATIONS = 20, 20


def has_unbounded_curve(problem: Problem, start: Floats) -> bool:
    """Whether a curve from the solution ``start`` is proved to stay feasible while the objective falls without limit.

    From some point on, each row must hold or be violated no more than at the start.
    """
    rows = [row for row in problem.rows if row.indicator == ALWAYS or start[row.indicator >> 1] == row.indicator & 1]
    variables = [set(problem.graph.variables(row.terms)) for row in rows]
    nonlinear = problem.graph.variables(ref for row in [*rows, Row(problem.objective.terms)] for ref in row.nonlinear())
    directions = [(j, step) for j in nonlinear for step in (1, -1) if math.isinf((problem.lb, problem.ub)[step > 0][j])]
    return any(_is_curve(problem, rows, variables, start, j, step) for j, step in directions[:_MAX_DIRECTIONS])


def _is_curve(problem: Problem, rows: list[Row], variables: list[set[int]], start: Floats, j: int, step: int) -> bool:
    """Whether sending variable j to infinity in steps of ``step`` gives such a curve. ``variables`` are each row's."""
    equations, solved = dict[int, Form](), set[int]()
    # A variable of a solved row is not solved for later, so no two equations depend on each other.
    taken = {j}
    for _ in range(_MAX_EQUATIONS + 1):
        curve, moving = Ray(problem.graph, start.tolist(), {j: Fraction(step)}, equations), {j, *equations}
        affected = (k for k in range(len(rows)) if k not in solved and not moving.isdisjoint(variables[k]))
        broken = next(((k, form) for k in affected if (form := _broken_side(problem, rows[k], curve, start))), None)
        if broken is None:
            bounds = [form for i in equations for form in Row({i: 1.0}, problem.lb[i], problem.ub[i]).as_inequalities()]
            within_bounds = all(map(curve.is_defined, equations)) and all(curve.stays_below(b, 0.0) for b in bounds)
            return within_bounds and curve.falls_without_limit(problem.objective)
        k, form = broken
        excluded = taken.union(problem.graph.variables(form.nonlinear_terms()))
        free = [
            i
            for i, coef in form.linear_part().terms.items()
            if i not in excluded and not problem.integer[i] and math.isinf((problem.ub, problem.lb)[coef > 0][i])
        ]
        if not free:
            return False
        equations[free[0]] = form
        solved.add(k)
        taken |= variables[k]
    return False


def _broken_side(problem: Problem, row: Row, curve: Ray, start: Floats) -> Form | None:
    """Return an inequality ``form <= 0`` of the row that is not proved to hold along the curve, or None."""
    inequalities = row.as_inequalities()
    for form, value in zip(inequalities, values(Tape.of(problem.graph, inequalities), start).tolist()):
        if not curve.stays_below(form, allowed_violation(form, value, start)):
            return form
    return None
