"""The bound that any multipliers of a semidefinite relaxation prove, however inaccurate they are.

With S = cost + Σ multiplier·row, every solution z has zᵀ·cost·z >= zᵀSz - Σ multiplier·side. It lies on the face and in
the cube, so zᵀSz is at least the number of variables times the least eigenvalue of S on the face, if that is negative
(Jansson, Chaykin and Keil, "Rigorous error bounds for the optimal value in semidefinite programming").
"""

import math
from typing import NamedTuple

import numpy as np

from pyomo_minlpext import tolerances as tol
from pyomo_minlpext.core.compiled import Floats
from pyomo_minlpext.core.problem.tape import Matrix
from pyomo_minlpext.relaxation.semidefinite.cube import Cube


class DualBound(NamedTuple):
    """A safe bound on the cube's ``cost``, and its parts."""

    bound: float
    #: The value -Σ multiplier·side, and what a negative eigenvalue takes from it.
    value: float
    loss: float
    #: Those of S on the face, in rising order.
    eigenvalues: Floats
    eigenvectors: Floats


def dual_value(rows: Matrix, multipliers: Floats) -> float:
    """The sum -Σ multiplier·side. A positive multiplier belongs to the upper side, and a negative one to the lower."""
    return -float(multipliers @ _sides(rows, multipliers))


def weighted_sum(cube: Cube, rows: Matrix, multipliers: Floats) -> Floats:
    """The symmetric matrix S."""
    terms = rows.val * multipliers.repeat(np.diff(rows.ptr))
    upper = (cube.cost + np.bincount(rows.idx, terms, len(cube.cost))).reshape(cube.width, -1)[: cube.size, : cube.size]
    return 0.5 * (upper + upper.T)


def dual_bound(cube: Cube, rows: Matrix, multipliers: Floats) -> DualBound:
    """The bound from multipliers of rows that hold at every solution in the cube."""
    matrix = weighted_sum(cube, rows, multipliers)
    eigenvalues, eigenvectors = np.linalg.eigh(cube.face.restricted(matrix))
    value = dual_value(rows, multipliers)
    loss = cube.size * max(-float(eigenvalues[0]), 0.0)
    norm = float(np.linalg.norm(matrix))
    sizes = rows.row_sums(np.abs(rows.val)) + np.abs(_sides(rows, multipliers))
    rounding = tol.SEMIDEFINITE_ROUNDING * (np.abs(cube.cost).sum() + np.abs(multipliers) @ sizes + cube.size * norm)
    # A solution may lie this far from its projection onto the face, where the normals are only nearly orthonormal.
    distance = 2 * cube.face.error
    off_face = norm * distance * (2 * math.sqrt(cube.size) + 3 * distance)
    return DualBound(float(value - loss - rounding - off_face), value, loss, eigenvalues, eigenvectors)


def _sides(rows: Matrix, multipliers: Floats) -> Floats:
    return np.where(multipliers > 0, rows.hi, np.where(multipliers < 0, rows.lo, 0.0))
