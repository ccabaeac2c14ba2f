"""The iterate of the interior-point method, and its Newton step.

Each row ``lo <= c(x) <= hi`` is written as ``c(x) = s``, with a slack s between its sides. The equations are relaxed to
``c(x) - s = δ·(y⁺ - y)``, where y and y⁺ are the multipliers before and after the step. The slacks and y⁺ can then be
eliminated, which leaves one dense system in x. It is positive definite exactly if the whole system has the inertia of a
minimum, so a Cholesky factorisation also tells when to add to the Hessian's diagonal.
"""

from typing import NamedTuple

import numpy as np

from pyomo_minlpext import tolerances as tol
from pyomo_minlpext.core.compiled import Floats, entries, inner, subroutine
from pyomo_minlpext.core.problem.operators import INF
from pyomo_minlpext.engines.interior.functions import Functions, add_hessian

#: The most factorisations for one step, each with a larger shift of the diagonal.
_MAX_SHIFTS = 40


class Iterate(NamedTuple):
    """A primal-dual point with its step. The *unknowns* are the n + 1 columns and then the slacks."""

    #: By unknown: its bounds, its value, its step, a trial value, and the multipliers of its bounds.
    lo: Floats
    hi: Floats
    value: Floats
    step: Floats
    trial: Floats
    lower: Floats
    upper: Floats
    #: By unknown: the slope and the primal-dual curvature of its barrier terms.
    slope: Floats
    curvature: Floats
    #: By function, as ``add_hessian`` takes them: the multipliers, and those after a full step.
    y: Floats
    next_y: Floats
    #: By row: the length of its gradient at the start, and its weight in the system in x.
    size: Floats
    weight: Floats
    #: That system and its factors, as upper triangles of square matrices of order n + 1.
    matrix: Floats
    factors: Floats

    @classmethod
    def empty(cls, columns: int, rows: int) -> "Iterate":
        """Zeros for an NLP with so many free variables and rows."""
        by_unknown = np.zeros((9, columns + 1 + rows))
        by_function = np.zeros((2, rows + 2))
        by_row = np.zeros((2, rows))
        squares = np.empty((2, (columns + 1) ** 2))
        return cls._make([*by_unknown, *by_function, *by_row, *squares])


@subroutine
def _factorise(matrix: Floats, factors: Floats, n: int, shift: float) -> bool:
    """Write the factor U of ``matrix + shift·I = Uᵀ·diag(U)⁻¹·U``. Return False if that is not positive definite."""
    for e in range(len(matrix)):
        factors[e] = matrix[e]
    for k in range(n):
        pivot_row = factors[k * (n + 1) : k * (n + 1) + n]
        pivot_row[k] += shift
        if not pivot_row[k] > tol.SUM_ROUNDING * abs(matrix[k * (n + 2)]):
            return False
        for i in range(k + 1, n):
            if pivot_row[i] != 0.0:
                source, target, ratio = pivot_row[i:], factors[i * (n + 2) :], pivot_row[i] / pivot_row[k]
                for j in range(len(source)):
                    target[j] -= ratio * source[j]
    return True


@inner
def _substitute(factors: Floats, n: int, x: Floats) -> None:
    """Replace a right-hand side by the solution of the factorised system."""
    for k in range(n):
        ratio = x[k] / factors[k * (n + 2)]
        for j in range(k + 1, n):
            x[j] -= ratio * factors[k * (n + 1) + j]
    for k in range(n - 1, -1, -1):
        for j in range(k + 1, n):
            x[k] -= factors[k * (n + 1) + j] * x[j]
        x[k] /= factors[k * (n + 2)]


@subroutine
def _build_system(functions: Functions, at: Iterate, mu: float, delta: float, anchor: float) -> None:
    """Write the system in x to ``matrix`` and ``step``, and the multipliers for a zero step to ``next_y``."""
    n, m, (ptr, idx, val, _, _) = len(functions.variables), len(at.size), functions.jacobian
    for e in range(len(at.matrix)):
        at.matrix[e] = 0.0
    add_hessian(functions, at.y, at.matrix)
    for k in range(len(at.value)):
        below, above = at.value[k] - at.lo[k], at.hi[k] - at.value[k]
        at.slope[k], at.curvature[k] = 0.0, INF
        if at.lo[k] < at.hi[k]:
            # A small pull towards a single bound keeps its barrier from driving the unknown off to infinity.
            pull = tol.INTERIOR_PULL * ((above == INF) - (below == INF))
            at.slope[k] = mu * (1.0 / above - 1.0 / below + pull)
            at.curvature[k] = at.lower[k] / below + at.upper[k] / above
        at.step[k] = -at.slope[k]
        if k < n:
            at.matrix[k * (n + 2)] += at.curvature[k]
    at.next_y[m] = at.y[m]
    for r in range(m):
        k, relaxation = n + 1 + r, delta * at.size[r] ** 2
        at.weight[r] = 1.0 / (1.0 / at.curvature[k] + relaxation)
        residual = functions.values[r] - at.value[k] + at.slope[k] / at.curvature[k]
        at.next_y[r] = at.weight[r] * (residual + anchor * relaxation * at.y[r])
        for e in entries(ptr, r):
            if idx[e] < n:
                for other in entries(ptr, r):
                    if idx[e] <= idx[other] < n:
                        at.matrix[idx[e] * (n + 1) + idx[other]] += at.weight[r] * val[e] * val[other]
    for r in range(m + 1):
        for e in entries(ptr, r):
            at.step[idx[e]] -= at.next_y[r] * val[e]


@subroutine
def newton_step(functions: Functions, at: Iterate, mu: float, delta: float, anchor: float, shift: float) -> float:
    """Fill ``step`` and ``next_y`` for the barrier parameter ``mu``, and return what was added to the diagonal.

    ``shift`` is what the last step added, and the result is infinite if nothing helps. With ``anchor`` zero rather than
    one, the equations are ``c(x) - s = δ·y⁺``, so that the step lowers a penalty on their squares.
    """
    n, (ptr, idx, val, _, _), added = len(functions.variables), functions.jacobian, 0.0
    _build_system(functions, at, mu, delta, anchor)
    for attempt in range(1, _MAX_SHIFTS + 1):
        if _factorise(at.matrix, at.factors, n, added):
            break
        added = 8.0 * added if added else max(shift / 3.0, tol.INTERIOR_LEAST_SHIFT)
        if added > tol.SOLVER_INFINITY or attempt == _MAX_SHIFTS:
            return INF
    _substitute(at.factors, n, at.step)
    at.step[n] = 0.0
    for r in range(len(at.size)):
        for e in entries(ptr, r):
            at.next_y[r] += at.weight[r] * val[e] * at.step[idx[e]]
        at.step[n + 1 + r] = (at.next_y[r] - at.slope[n + 1 + r]) / at.curvature[n + 1 + r]
    return added
