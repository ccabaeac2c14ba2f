"""The presolver that tightens the variables' bounds by propagating the rows."""

from pyomo_minlpext.core.problem.problem import Box, Problem
from pyomo_minlpext.presolve.presolver import Presolved


def propagate_bounds(presolved: Presolved) -> int | None:
    """Run FBBT on the original rows, and return the number of bounds that moved. Convexity is proved on the result."""
    before, box = presolved.problem.box(), presolved.prober.box
    if not presolved.prober.propagate():
        return None
    presolved.problem.set_box(box)
    return int((box.lb > before.lb).sum() + (box.ub < before.ub).sum())


def box_with_bound_rows(problem: Problem) -> Box:
    """Return the variables' bounds, tightened by the rows that only bound one variable."""
    box = problem.box()
    for row in problem.rows:
        if row.is_bound():
            ((j, coef),) = row.terms.items()
            lo, hi = sorted((row.lo / coef, row.hi / coef))
            box.lb[j], box.ub[j] = max(box.lb[j], lo), min(box.ub[j], hi)
    return box
