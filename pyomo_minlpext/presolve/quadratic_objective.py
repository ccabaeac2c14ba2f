"""The convex quadratic part of an objective, as the QP at the nodes takes it: a matrix, and perspective terms."""

from typing import NamedTuple

import numpy as np

from pyomo_minlpext import tolerances as tol
from pyomo_minlpext.core.compiled import Flags, Floats, Ints
from pyomo_minlpext.core.problem.problem import Problem
from pyomo_minlpext.presolve.diagonals import convex_diagonal, least_eigenvalue
from pyomo_minlpext.presolve.implications import Implications
from pyomo_minlpext.presolve.squares import Squares


class PerspectiveTerms(NamedTuple):
    """The terms ``weight·x[variable]²``. Unless the literal ``on`` holds, the variable is within ``leak`` of zero."""

    variable: Ints
    weight: Floats
    on: Ints
    leak: Floats


class QuadraticObjective(NamedTuple):
    """The function zᵀ·matrix·z + 2·linear·z + constant of z = x[variables], plus the perspective terms.

    Wherever the binaries are 0 or 1 it equals a sum of squares, up to the errors of its coefficients.
    """

    variables: Ints
    #: Row by row. But for those errors, it stays positive semidefinite if ``convexity`` is taken from its diagonal.
    matrix: Floats
    linear: Floats
    constant: float
    convexity: Floats
    #: The coefficient of z[i]·z[j] is at most sizes[i]·sizes[j], where one more variable stands for the constant one.
    sizes: Floats
    #: This share of such products covers the errors of the coefficients, and those of a sum over the variables.
    error: float
    #: Whether a variable's range is so wide that its slope's error is better paid for by curvature than by that range.
    is_wide: Flags
    #: A lower bound on the eigenvalues of the wide variables' part of the matrix, with each measured by its size.
    wide_curvature: float
    perspective: PerspectiveTerms

    @classmethod
    def of(cls, squares: Squares, problem: Problem, implications: Implications) -> "QuadraticObjective":
        """The objective for some squares, with as much of the diagonal in stronger terms as leaves the rest convex.

        Those are the perspective terms, and x in the place of x² for a binary.
        """
        variables, weights, bases = squares
        gram = squares.gram()
        matrix = gram[:-1, :-1]
        error = squares.error()
        on, leak = _switches(variables, problem, implications)
        is_binary = problem.binary_mask()[variables]
        is_switched = (on >= 0) & ~is_binary
        is_alone = np.count_nonzero(bases[:, :-1], axis=1) == 1
        known = (1.0 - error) * (weights[is_alone] @ bases[is_alone, :-1] ** 2)
        diagonal = convex_diagonal(matrix, error, known, is_switched | problem.integer_mask()[variables])
        lb, ub = problem.box()
        is_wide = (ub - lb)[variables] > tol.QP_WIDE_RANGE
        moved = np.where(is_switched | is_binary, diagonal, 0.0) * (1.0 - tol.QP_KEPT_IF_WIDE * is_wide)
        matrix = matrix - np.diag(moved)
        sizes = np.sqrt(gram.diagonal())
        wide = np.flatnonzero(is_wide)
        wide_part = matrix[np.ix_(wide, wide)] / np.outer(sizes[wide], sizes[wide])
        sizes[-1] += sizes[:-1][is_binary].max(initial=0.0)
        terms = np.flatnonzero(is_switched & (diagonal > 0))
        return cls(
            variables,
            matrix.ravel(),
            gram[-1, :-1] + 0.5 * is_binary * diagonal,
            float(gram[-1, -1]),
            diagonal - moved,
            sizes,
            error,
            is_wide,
            least_eigenvalue(wide_part, error) if len(wide) else 0.0,
            PerspectiveTerms(variables[terms], moved[terms], on[terms], leak[terms]),
        )


def _switches(variables: Ints, problem: Problem, implications: Implications) -> tuple[Ints, Floats]:
    """For each variable, a literal without which it is zero, or -1, and how far from zero it may be then.

    Of several, that whose negation implies the fewest bounds is the most direct.
    """
    literal, variable, lo, hi = implications
    leaks = np.maximum(np.abs(lo), np.abs(hi))
    lb, ub = problem.box()
    is_off = (leaks <= tol.FIXED_RANGE) & problem.binary_mask()[literal >> 1] & (lb < ub)[variable]
    found = np.flatnonzero(is_off)
    found = found[np.argsort(-np.bincount(literal)[literal[found]], kind="stable")]
    chosen = np.full(problem.size, -1)
    chosen[variable[found]] = found
    return np.append(literal ^ 1, -1)[chosen[variables]], np.append(leaks, 0.0)[chosen[variables]]
