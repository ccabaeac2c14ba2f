"""Whether a point meets the rows exactly, but for rounding, and so can serve as evidence about the exact problem.

A point that is feasible only within the tolerance can lie far from any exact solution, and can have an objective that
none has. So a violation is measured as a distance here: by the step that would remove it.
"""

import numpy as np

from pyomo_minlpext import tolerances as tol
from pyomo_minlpext.compiled import Floats
from pyomo_minlpext.problem.derivatives import gradients, values
from pyomo_minlpext.problem.graph import Form
from pyomo_minlpext.problem.problem import ALWAYS, Problem, Row
from pyomo_minlpext.problem.projection import Projection
from pyomo_minlpext.problem.tape import Tape, floats


def enforced_rows(problem: Problem, x: Floats) -> list[Row]:
    """The rows that have no indicator, or whose indicator holds at ``x``."""
    return [row for row in problem.rows if row.indicator == ALWAYS or x[row.indicator >> 1] == row.indicator & 1]


def exact_point_near(problem: Problem, x: Floats) -> Floats | None:
    """Return ``x`` within the bounds if it is exact there, or else its projection if that is. None if neither is."""
    x = np.clip(x, *problem.box())
    if is_exact(problem, x):
        return x
    x = Projection(problem, np.zeros(problem.size))(x)
    return x if is_exact(problem, x) else None


def is_exact(problem: Problem, x: Floats, share: float = tol.MANY_ROUNDINGS) -> bool:
    """Whether each enforced row is defined at ``x``, and holds within this share of its continuous variables."""
    rows = enforced_rows(problem, x)
    tape = Tape.of(problem.graph, [Form(row.terms) for row in rows])
    activity = values(tape, x)
    violation = np.maximum(floats(row.lo for row in rows) - activity, activity - floats(row.hi for row in rows))
    slopes = np.abs(np.nan_to_num(gradients(tape, x), posinf=0.0, neginf=0.0))
    sizes = np.where(problem.integer_mask(), 0.0, np.maximum(np.abs(x), 1.0))
    reach = np.bincount(tape.function_of_entries(), slopes * sizes[tape.var], len(rows))
    return bool((violation <= share * (reach + np.abs(activity))).all())
