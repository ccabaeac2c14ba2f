"""Finds a large diagonal that can be taken from a Gram matrix, such that the rest stays positive semidefinite.

The diagonal of greatest trace solves a semidefinite program (Frangioni and Gentile, "SDP diagonalizations and
perspective cuts for a class of nonseparable MIQP"). That only proposes it: the eigenvalues of the rest prove it.
"""

from contextlib import suppress

import numpy as np

from pyomo_minlpext import tolerances as tol
from pyomo_minlpext.core.compiled import Flags, Floats
from pyomo_minlpext.core.problem.connectivity import component_labels

#: The weights of the barrier, from the first to the last, and the most Newton steps for each.
_BARRIER_WEIGHTS = 0.3, 0.06, 0.012, 0.003
_STEPS = 8
#: A step is shortened at most so many times.
_SHORTENINGS = 20
#: No step is taken unless some wanted entry could be this share of the matrix's own.
_LEAST_SHARE = 0.005


def convex_diagonal(gram: Floats, error: float, known: Floats, is_wanted: Flags) -> Floats:
    """A diagonal that leaves the matrix semidefinite, and is as large as it can be where it is wanted.

    Entry (i, j) of ``gram`` may be off by ``error`` times the geometric mean of its two diagonal entries. ``known`` is
    such a diagonal too, and is used for the blocks that are singular.
    """
    diagonal = known.copy()
    rows, columns = gram.nonzero()
    labels = component_labels(rows, columns, len(gram))
    for label in np.flatnonzero(np.bincount(labels) > 1):
        block = np.flatnonzero(labels == label)
        sizes = gram.diagonal()[block]
        matrix = gram[np.ix_(block, block)] / np.sqrt(np.outer(sizes, sizes))
        with suppress(np.linalg.LinAlgError):
            shares = _large_diagonal(matrix, is_wanted[block])
            if least_eigenvalue(matrix - np.diag(shares), error) > 0:
                diagonal[block] = shares * sizes
    return diagonal


def least_eigenvalue(matrix: Floats, error: float) -> float:
    """A lower bound on the eigenvalues of a symmetric matrix, whose entries are at most one and off by ``error``."""
    # The entries' errors move an eigenvalue by no more than this, and LAPACK's own by far less.
    margin = 4 * len(matrix) * (error + tol.SUM_ROUNDING)
    return float(np.linalg.eigvalsh(matrix)[0]) - margin


def is_definite(matrix: Floats) -> bool:
    """Whether a symmetric matrix has a Cholesky factor. That suits a search, but is no proof."""
    try:
        np.linalg.cholesky(matrix)
    except np.linalg.LinAlgError:
        return False
    return True


def _large_diagonal(matrix: Floats, is_wanted: Flags) -> Floats:
    """Maximise the wanted entries by Newton's method on a barrier function. Raises ``LinAlgError`` if none is positive.

    Each entry is measured by the most that it could be alone, which makes the problem well scaled.
    """
    most = 1.0 / (np.linalg.inv(np.linalg.cholesky(matrix)) ** 2).sum(axis=0)
    scaled = matrix / np.sqrt(np.outer(most, most))
    least = np.linalg.eigvalsh(scaled)[0]
    if not least > 0:
        raise np.linalg.LinAlgError
    if most[is_wanted].max(initial=0.0) < _LEAST_SHARE:
        return 0.9 * least * most
    shares = np.full(len(most), 0.5 * least)
    weights = is_wanted * most / most[is_wanted].mean()
    for mu in _BARRIER_WEIGHTS:
        for _ in range(_STEPS):
            inverse = np.linalg.inv(scaled - np.diag(shares))
            gradient = weights / mu - inverse.diagonal() + 1.0 / shares
            step = np.linalg.solve(inverse**2 + np.diag(shares**-2.0), gradient)
            shares = _stepped(scaled, shares, step)
            if gradient @ step < 0.1 * len(shares):
                break
    return shares * most


def _stepped(matrix: Floats, shares: Floats, step: Floats) -> Floats:
    """The diagonal after as much of a step as leaves it well inside the barrier."""
    for _ in range(_SHORTENINGS):
        beyond = shares + 1.25 * step
        if beyond.min() > 0 and is_definite(matrix - np.diag(beyond)):
            return shares + step
        step = 0.6 * step
    return shares
