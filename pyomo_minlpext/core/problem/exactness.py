"""Whether a point meets the rows exactly, but for rounding, and so can serve as evidence about the exact problem.

A point that is feasible only within the tolerance can lie far from any exact solution, and can have an objective that
none has. So a violation is measured as a distance here: by the step that would remove it.
"""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from pyomo_minlpext import tolerances as tol
from pyomo_minlpext.core.compiled import Floats
from pyomo_minlpext.core.problem.derivatives import gradients, values
from pyomo_minlpext.core.problem.problem import Problem, Row, holds_at
from pyomo_minlpext.core.problem.projection import Projection
from pyomo_minlpext.core.problem.tape import Tape, floats


def enforced_rows(problem: Problem, x: Floats) -> list[Row]:
    """The rows that have no indicator, or whose indicator holds at ``x``."""
    return [row for row in problem.rows if holds_at(row.indicator, x)]


def exact_points_near(problem: Problem, x: Floats) -> Iterator[Floats]:
    """Yield ``x`` or its projection onto the rows, and then one well inside the inequalities, each if it is exact."""
    x, no_offsets = np.clip(x, *problem.box()), np.zeros(problem.size)
    if is_exact(problem, x) or is_exact(problem, x := Projection(problem, no_offsets)(x)):
        yield x
    margins = [min(tol.WELL_INSIDE, 0.25 * (row.hi - row.lo)) for row in problem.rows]
    narrowed = [replace(row, lo=row.lo + margin, hi=row.hi - margin) for row, margin in zip(problem.rows, margins)]
    inside = Projection(problem.with_rows(narrowed), no_offsets)(x)
    if (inside != x).any() and is_exact(problem, inside):
        yield inside


def violations_at(problem: Problem, x: Floats) -> tuple[Tape, Floats, Floats, Floats]:
    """The tape of the enforced rows; each one's activity and violation; and the absolute slope of each entry."""
    rows = enforced_rows(problem, x)
    tape = Tape.of_rows(problem.graph, rows)
    activity = values(tape, x)
    violation = np.maximum(floats(row.lo for row in rows) - activity, activity - floats(row.hi for row in rows))
    return tape, activity, violation, np.abs(np.nan_to_num(gradients(tape, x), posinf=0.0, neginf=0.0))


def is_exact(problem: Problem, x: Floats, share: float = tol.MANY_ROUNDINGS) -> bool:
    """Whether each enforced row is defined at ``x``, and holds within this share of its continuous variables."""
    tape, activity, violation, slopes = violations_at(problem, x)
    sizes = np.where(problem.integer_mask(), 0.0, np.maximum(np.abs(x), 1.0))
    reach = np.bincount(tape.function_of_entries(), slopes * sizes[tape.var], len(activity))
    return bool((violation <= share * (reach + np.abs(activity))).all())
