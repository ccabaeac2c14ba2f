"""Newton steps that bring a nearly feasible point onto its rows to the last digits.

A row in large units has to be met far more exactly, relative to its terms, than LPs and local solvers do.
"""

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import lsqr

from pyomo_minlpext import tolerances as tol
from pyomo_minlpext.compiled import Floats
from pyomo_minlpext.problem.derivatives import gradients, values
from pyomo_minlpext.problem.graph import Form
from pyomo_minlpext.problem.operators import UNIT_ROUNDOFF
from pyomo_minlpext.problem.problem import ALWAYS, Problem
from pyomo_minlpext.problem.tape import Tape, floats, ints

_STEPS = 6
#: Up to this many entries, the least-squares problem of a step is solved densely.
_MAX_DENSE = 40_000


class Projection:
    """Moves the continuous variables as little as it can. The caller checks the result."""

    def __init__(self, problem: Problem, resolution: Floats) -> None:
        """``resolution`` is the rounding error that each variable gets on its way back to the user's units."""
        self._tape = Tape.of(problem.graph, [Form(row.terms) for row in problem.rows])
        self._lo, self._hi = floats(row.lo for row in problem.rows), floats(row.hi for row in problem.rows)
        self._indicator = ints(row.indicator for row in problem.rows)
        self._box, self._continuous, self._resolution = problem.box(), ~problem.integer_mask(), resolution

    def __call__(self, x: Floats) -> Floats:
        tape, (lb, ub), indicator = self._tape, self._box, self._indicator
        enforced = (indicator == ALWAYS) | (x[indicator >> 1] == indicator & 1)
        held, free = np.zeros(len(indicator), dtype=bool), self._continuous & (lb < x) & (x < ub)
        for _ in range(_STEPS):
            level, slopes = values(tape, x), np.nan_to_num(gradients(tape, x), posinf=0.0, neginf=0.0)
            jacobian = sparse.csr_matrix((slopes, tape.var, tape.var_ptr), shape=(len(level), len(x)))
            # An inequality is aimed at from inside, by more than its value can be rounded.
            noise = abs(jacobian) @ (self._continuous * (UNIT_ROUNDOFF * np.abs(x) + self._resolution))
            margin = np.minimum(8 * (noise + UNIT_ROUNDOFF * np.abs(level)), 0.5 * (self._hi - self._lo))
            missing = np.where(enforced, np.clip(level, self._lo + margin, self._hi - margin) - level, 0.0)
            if not np.isfinite(missing).all() or (np.abs(missing) <= 0.5 * np.maximum(margin, noise)).all():
                break
            held |= (missing != 0) | (enforced & (self._lo == self._hi))
            if not free.any():
                free = self._continuous & (lb < ub)
            step = _least_step(jacobian[held][:, free], missing[held])
            x = x.copy()
            x[free] += step
            free &= (lb < x) & (x < ub)
            np.clip(x, lb, ub, out=x)
        return x


def _least_step(jacobian: sparse.csr_matrix, missing: Floats) -> Floats:
    norms = np.sqrt(np.asarray(jacobian.multiply(jacobian).sum(axis=1)).ravel())
    weights = 1.0 / np.where(norms > 0, norms, np.inf)
    matrix = sparse.diags(weights) @ jacobian
    if matrix.shape[0] * matrix.shape[1] <= _MAX_DENSE:
        return np.linalg.lstsq(matrix.toarray(), weights * missing, rcond=tol.PROJECTION_RANK)[0]
    return lsqr(matrix, weights * missing, atol=tol.PROJECTION_CONVERGED, btol=tol.PROJECTION_CONVERGED, iter_lim=200)[
        0
    ]
