"""A quadratic program on a box, restated in variables z that range over [-1, 1], and lifted to Y = z·zᵀ."""

import math
from typing import NamedTuple

import numpy as np

from pyomo_minlpext import tolerances as tol
from pyomo_minlpext.core.compiled import Flags, Floats, Ints, entries, kernel
from pyomo_minlpext.core.problem.problem import Box
from pyomo_minlpext.core.problem.tape import Matrix
from pyomo_minlpext.presolve.quadratic_program import QuadraticProgram, Quadratics
from pyomo_minlpext.relaxation.semidefinite.low_rank import BLOCK


class Scaling(NamedTuple):
    """The map y = middle + radius·z[position]. A fixed variable has no radius, and the position 0, where z is 1."""

    position: Ints
    middle: Floats
    radius: Floats
    #: Whether the variable can only be at its bounds, so that z² = 1.
    is_two_valued: Flags


class Face(NamedTuple):
    """The subspace in which linear equations leave z. Its ``normals`` are orthonormal rows."""

    normals: Floats
    #: A bound on the length of normals·z at any solution.
    error: float

    def projected(self, rows: Floats) -> Floats:
        """The rows of a matrix, each projected onto the subspace."""
        return rows - rows @ self.normals.T @ self.normals if len(self.normals) else rows

    def restricted(self, matrix: Floats) -> Floats:
        """The matrix P·S·P for a symmetric S, where P is the projection."""
        return self.projected(self.projected(matrix).T)


class Cube:
    """The objective as offset + unit·⟨cost, Y⟩, the constraints as rows on Y, and the linear equations as a face.

    Y is a flat array with rows of the length ``width``, and only its upper triangle is read.
    """

    def __init__(self, program: QuadraticProgram, equations: "Equations", box: Box, tolerance: float) -> None:
        is_free = box.lb < box.ub
        #: The program's variable for each z.
        self.variables = np.append(0, np.flatnonzero(is_free))
        self.size = len(self.variables)
        self.width = -(-self.size // BLOCK) * BLOCK
        middle = 0.5 * (box.lb + box.ub)
        is_two_valued = program.integer & (box.ub - box.lb == 1)
        radius = np.maximum(box.ub - middle, middle - box.lb)
        radius = np.where(is_free & ~program.integer, np.nextafter(radius, math.inf), radius)
        self.scaling = Scaling(np.where(is_free, np.cumsum(is_free), 0), middle, radius, is_two_valued)
        self.face = equations.face(self.scaling, self.variables)

        functions = program.functions
        count = len(functions.lo)
        room = len(functions.coef) + min(2 * len(functions.coef), count * self.size)
        rows = Matrix(np.zeros(count + 1, np.int64), np.empty(room, np.int64), np.empty(room), *np.empty((2, count)))
        #: The factor by which each function was divided.
        self.norms = np.ones(count)
        constant, is_feasible = _restate(
            functions, equations.mask, self.scaling, self.width, tolerance, rows, self.norms, np.zeros(self.size)
        )
        #: False if intervals show that no point of the box meets the constraints.
        self.is_feasible = is_feasible
        first, last = rows.ptr[1], rows.ptr[-1]
        self.rows = Matrix(rows.ptr[1:] - first, rows.idx[first:last], rows.val[first:last], rows.lo[1:], rows.hi[1:])
        self.offset = constant - 2 * functions.error[0]
        cost = np.zeros((self.width, self.width))
        cost.ravel()[rows.idx[:first]] = rows.val[:first]
        # Only the cost's part on the face matters, so it is that whose rows get a length of about one.
        on_face = self.face.restricted((cost + cost.T)[: self.size, : self.size])
        norm = max(float(np.linalg.norm(on_face)), tol.SMALL_SCALE) / math.sqrt(2 * self.size)
        self.cost = cost.ravel() / norm
        self.unit = self.norms[0] * norm
        #: The objective lies within this distance of the offset on the whole box.
        self.spread = self.unit * float(np.abs(self.cost).sum()) + 4 * functions.error[0]

    def points(self, z: Floats) -> Floats:
        """The program's variables for a z, or for each row of a matrix whose first column takes the place of 1."""
        position, middle, radius, _ = self.scaling
        return z[..., :1] * middle + z[..., position] * radius

    def scaled(self, y: Floats) -> Floats:
        """The inverse of ``points``, for each row of a matrix."""
        free = self.variables[1:]
        return np.hstack([y[:, :1], (y[:, free] - y[:, :1] * self.scaling.middle[free]) / self.scaling.radius[free]])


class Equations:
    """The linear equations of a program, as the rows of a dense matrix that is zero at each solution y."""

    def __init__(self, program: QuadraticProgram) -> None:
        functions = program.functions
        #: Which of the functions they are.
        self.mask = functions.are_linear_equations()
        owners = functions.owners()
        terms = self.mask[owners]
        matrix = np.zeros((self.mask.sum(), program.size))
        matrix[np.cumsum(self.mask)[owners[terms]] - 1, functions.right[terms]] = functions.coef[terms]
        matrix[:, 0] -= functions.hi[self.mask]
        norms = np.linalg.norm(matrix * (program.box.ub - program.box.lb), axis=1)
        norms[norms == 0] = math.inf
        self._matrix = matrix / norms[:, None]
        self._errors = (2 * functions.error + tol.QUADRATIC_ROUNDING * np.abs(functions.hi))[self.mask] / norms

    def face(self, scaling: Scaling, variables: Ints) -> Face:
        """The face for some scaled variables. Combinations of the equations that nearly vanish there are left out."""
        if not len(self._matrix):
            return Face(np.empty((0, len(variables))), 0.0)
        matrix = self._matrix[:, variables] * scaling.radius[variables]
        matrix[:, 0] = self._matrix @ scaling.middle
        vectors, singular_values, _ = np.linalg.svd(matrix, full_matrices=False)
        is_clear = singular_values > tol.LEAST_FACE_SINGULAR_VALUE * max(singular_values[0], 1.0)
        # Whatever these weights are, the normals are combinations of the equations, up to the rounding of the product.
        weights = (vectors[:, is_clear] / singular_values[is_clear]).T
        return Face(weights @ matrix, float(np.linalg.norm(np.abs(weights) @ self._errors)))


@kernel
def _restate(
    functions: Quadratics,
    is_skipped: Flags,
    scaling: Scaling,
    width: int,
    tolerance: float,
    rows: Matrix,
    norms: Floats,
    linear: Floats,
) -> tuple[float, bool]:
    """Write each function as a row of norm one. Return the first one's constant, and whether all rows can be met.

    A constraint that is skipped, or that holds on the whole cube within its error, gets an empty row.
    """
    position, middle, radius, is_two_valued = scaling
    first_constant = 0.0
    end = 0
    for k in range(len(functions.lo)):
        start = end
        constant = 0.0
        for p in entries(functions.ptr, k):
            i, j, coef = functions.left[p], functions.right[p], functions.coef[p]
            constant += coef * middle[i] * middle[j]
            linear[position[i]] += coef * radius[i] * middle[j]
            linear[position[j]] += coef * middle[i] * radius[j]
            if i == j and is_two_valued[i]:
                constant += coef * radius[i] * radius[i]
            elif position[i] > 0 and position[j] > 0:
                rows.idx[end] = position[i] * width + position[j]
                rows.val[end] = coef * radius[i] * radius[j]
                end += 1
        for j in range(1, len(linear)):
            if linear[j] != 0.0:
                rows.idx[end] = j
                rows.val[end] = linear[j]
                linear[j] = 0.0
                end += 1
        spread = 0.0
        squares = 0.0
        for p in range(start, end):
            spread += abs(rows.val[p])
            squares += rows.val[p] ** 2
        error = 2 * functions.error[k]
        lo = functions.lo[k] - constant - error - tol.QUADRATIC_ROUNDING * abs(functions.lo[k])
        hi = functions.hi[k] - constant + error + tol.QUADRATIC_ROUNDING * abs(functions.hi[k])
        if lo - tolerance > spread or hi + tolerance < -spread:
            return first_constant, False
        if k == 0:
            first_constant = constant
        elif is_skipped[k] or spread <= tolerance or (lo <= -spread and spread <= hi):
            end = start
            lo = -np.inf
            hi = np.inf
        norms[k] = math.sqrt(squares) if squares > 0.0 else 1.0
        for p in range(start, end):
            rows.val[p] /= norms[k]
        rows.lo[k] = lo / norms[k]
        rows.hi[k] = hi / norms[k]
        rows.ptr[k + 1] = end
    return first_constant, True
