"""The presolver that tightens the variables' bounds by propagating the rows."""

import numpy as np

from pyomo_minlpext.core.problem.problem import ALWAYS, Box, Problem
from pyomo_minlpext.core.problem.row_table import RowTable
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
    table = RowTable.of(problem)
    matrix = table.matrix
    rows = ((table.lengths == 1) & table.is_linear & (table.indicator == ALWAYS))[:-1].nonzero()[0]
    if not len(rows):
        return box
    rows = rows[matrix.val[matrix.ptr[rows]] != 0]
    variables = matrix.idx[matrix.ptr[rows]]
    ends = np.array([matrix.lo[rows], matrix.hi[rows]]) / matrix.val[matrix.ptr[rows]]
    np.maximum.at(box.lb, variables, ends.min(axis=0))
    np.minimum.at(box.ub, variables, ends.max(axis=0))
    return box
