"""The semidefinite relaxation on one box, with triangle inequalities, improved in rounds.

Each round adds violated triangles, takes some steps on the augmented Lagrangian, and moves the multipliers. These give
a safe bound, so a search can stop after any round. The eigenvectors that spoil the bound become new rows of the factor
(Wang and Hu, "Solving low-rank semidefinite programs via manifold optimization").
"""

import math
from typing import NamedTuple

import numpy as np

from pyomo_minlpext.core.compiled import Floats, Ints
from pyomo_minlpext.core.control import work
from pyomo_minlpext.core.problem.tape import Matrix
from pyomo_minlpext.relaxation.semidefinite.cube import Cube
from pyomo_minlpext.relaxation.semidefinite.dual_bound import DualBound, dual_bound, dual_value, weighted_sum
from pyomo_minlpext.relaxation.semidefinite.low_rank import Gradient, Lagrangian, Steps, minimise, set_penalties
from pyomo_minlpext.relaxation.semidefinite.triangles import Triangles

#: The new triangles of a round, for each variable.
_TRIANGLES_PER_VARIABLE = 3
#: The most steps of a round. It ends early if a step promises less than this share of the residual for each variable.
_STEPS = 40
_LEAST_SLOPE = 0.02
#: The penalty at first, its range, and the factors by which it rises and falls.
_FIRST_PENALTY = 2.5
_LEAST_PENALTY = 0.003
_MAX_PENALTY = 1200.0
_RISE = 2.0
_FALL = 1.3
#: The factor on the penalty for the diagonal, and the further one for Y₀₀.
_DIAGONAL_WEIGHT = 6.0
_CORNER_WEIGHT = 10.0
#: The penalty rises after a round that took less than this share of its steps, or whose loss was below this share of
#: the distance to the target, or whose residual was above this share of the loss.
_QUICK_ROUND = 0.7
_HARMLESS_LOSS = 0.3
_LARGE_RESIDUAL = 0.3
#: Otherwise it falls if the residual was below this share.
_SMALL_RESIDUAL = 0.03
#: The preconditioner's shares of the dual matrix, of the penalties' curvature, and of the identity.
_DUAL_SHARE = 1.2
_CURVATURE_SHARE = 0.12
_IDENTITY_SHARE = 0.01
#: A row of the factor is dropped below the first length, and is spare below the second. Up to so many are spare.
_DROPPED_LENGTH = 0.005
_SPARE_LENGTH = 0.03
_SPARE_ROWS = 8
#: A new row needs an eigenvalue of this share of the least, and starts with at most this length.
_EIGENVALUE_SHARE = 0.3
_NEW_LENGTH = 0.3


class WarmStart(NamedTuple):
    """Where a relaxation has ended, for those on parts of its box. The multipliers are in the objective's own units."""

    #: The program's variable for each z, and the radius of each of the program's variables.
    variables: Ints
    radius: Floats
    #: The factor V, with a column for each of the program's variables.
    factor: Floats
    diagonal: Floats
    constraints: Floats
    triangles: Triangles


class SemidefiniteRelaxation:
    """Minimises the cube's cost over the matrices Y = VᵀV that meet its rows, its face, and the triangles."""

    def __init__(self, cube: Cube, start: WarmStart | None, rng: np.random.Generator) -> None:
        self.cube = cube
        #: The best safe bound on the objective so far.
        self.bound = cube.offset - cube.spread
        #: The Lagrangian at the present point, which the bound approaches, and how far the last round's lay below it.
        self.estimate = -math.inf
        self.loss = math.inf
        self._rows = Matrix.stacked([_diagonal_rows(cube), cube.rows])
        self._penalty = _FIRST_PENALTY
        #: The squared change of the multipliers in the last round, over the penalties.
        self._residual = 1.0
        #: The dual matrix with its eigenvalues made positive.
        self._dual_curvature = np.eye(cube.size)
        self._separates = start is not None
        if start is None:
            rank = math.ceil(math.sqrt(cube.size))
            self.factor = cube.face.projected(rng.standard_normal((rank, cube.size)) / math.sqrt(rank))
            self._multipliers = np.append(np.ones(cube.size), np.zeros(len(cube.rows.lo)))
            self._multipliers[0] = cube.size
            self._triangles = Triangles.none()
        else:
            self._take_over(start)

    def _take_over(self, start: WarmStart) -> None:
        cube = self.cube
        factor = cube.scaled(start.factor)
        self.factor = cube.face.projected(factor / np.maximum(np.linalg.norm(factor, axis=0), 1.0))
        # A multiplier shrinks with the ranges of its variables, as the objective's terms do.
        ratio = np.append(1.0, cube.scaling.radius[cube.variables[1:]] / start.radius[cube.variables[1:]])
        constraints = np.where(np.diff(cube.rows.ptr) > 0, start.constraints * cube.norms[1:], 0.0) / cube.unit
        self._multipliers = np.append(start.diagonal[cube.variables] * ratio**2 / cube.unit, constraints)
        # The multiplier of Y₀₀ = 1 is the one that makes the dual value equal to the cost.
        cost = cube.cost.reshape(cube.width, -1)[: cube.size, : cube.size]
        self._multipliers[0] = dual_value(cube.rows, constraints) - np.vdot(self.factor @ cost, self.factor)
        # A variable that is now fixed is z₀ or -z₀, by the side of its mean on which it has been fixed.
        position = cube.scaling.position[start.variables]
        mean = start.factor[:, 0] @ start.factor[:, start.variables]
        sign = np.where((position == 0) & (cube.scaling.middle[start.variables] < mean), -1.0, 1.0)
        sign[0] = 1.0
        triangles = start.triangles.renamed(position, sign)
        multipliers = triangles.multipliers * ratio[triangles.corners].prod(axis=1) / cube.unit
        self._triangles = triangles._replace(multipliers=multipliers)

    def warm_start(self) -> WarmStart:
        """Its present state."""
        cube = self.cube
        diagonal = np.zeros(len(cube.scaling.position))
        diagonal[cube.variables] = self._multipliers[: cube.size] * cube.unit
        constraints = self._multipliers[cube.size :] * cube.unit / cube.norms[1:]
        triangles = self._triangles._replace(multipliers=self._triangles.multipliers * cube.unit)
        return WarmStart(
            cube.variables, cube.scaling.radius, cube.points(self.factor), diagonal, constraints, triangles
        )

    def product_weights(self) -> Floats:
        """The weight of each product in the objective and in the constraints, by their multipliers."""
        return weighted_sum(self.cube, self.cube.rows, self._multipliers[self.cube.size :])

    def improve(self, target: float) -> float:
        """Run one round towards a bound of ``target``, and return its work. It may raise ``LinAlgError``."""
        cube = self.cube
        if self._separates:
            moments = self.factor.T @ self.factor
            self._triangles = self._triangles.with_violated(moments, _TRIANGLES_PER_VARIABLE * cube.size)
        self._separates = True
        rows = Matrix.stacked([self._rows, self._triangles.rows(cube.width)])
        multipliers, evaluations = self._descend(rows, np.append(self._multipliers, self._triangles.multipliers))
        self._multipliers, of_triangles = np.split(multipliers, [len(self._multipliers)])
        self._triangles = self._triangles._replace(multipliers=of_triangles).chosen(of_triangles > 0)

        dual = dual_bound(cube, rows, multipliers)
        self.bound = max(self.bound, cube.offset + cube.unit * dual.bound)
        remainder = np.square(self.factor @ dual.eigenvectors).sum(axis=0) @ dual.eigenvalues
        self.estimate = cube.offset + cube.unit * (dual.value + float(remainder))
        self.loss = cube.unit * dual.loss
        self._dual_curvature = (dual.eigenvectors * np.abs(dual.eigenvalues)) @ dual.eigenvectors.T
        is_easy = evaluations < _QUICK_ROUND * _STEPS or self.loss < _HARMLESS_LOSS * (target - self.estimate)
        if is_easy or self._residual > _LARGE_RESIDUAL * dual.loss:
            self._penalty = min(self._penalty * _RISE, _MAX_PENALTY)
        elif self._residual < _SMALL_RESIDUAL * dual.loss:
            self._penalty = max(self._penalty / _FALL, _LEAST_PENALTY)
        self._adapt_rank(dual)
        return work.of_semidefinite_round(cube.size, len(self.factor), len(rows.idx), evaluations)

    def _descend(self, rows: Matrix, multipliers: Floats) -> tuple[Floats, int]:
        """Take the steps of a round. Return the next multipliers, and the number of evaluations."""
        size, width = self.cube.size, self.cube.width
        penalties = np.full(len(multipliers), self._penalty)
        penalties[:size] *= _DIAGONAL_WEIGHT
        penalties[0] *= _CORNER_WEIGHT
        estimates = np.empty(len(multipliers))
        function = Lagrangian(self.cube.cost, rows, multipliers, penalties, estimates, *np.empty((2, width * width)))
        rank = len(self.factor)
        factor = np.zeros((rank + rank % 2, width))
        factor[:rank, :size] = self.factor
        curvature = np.zeros((width, width))
        set_penalties(function, factor.T.ravel(), width, curvature.ravel(), Gradient.of(width, len(factor)))
        metric = np.zeros((width, width))
        metric[:size, :size] = self._preconditioner((curvature + np.triu(curvature, 1).T)[:size, :size])
        least_slope = _LEAST_SLOPE * self._residual / size
        steps = Steps.of(factor.size)
        evaluations = minimise(function, factor.ravel(), metric.ravel(), steps, width, least_slope, _STEPS)
        self.factor = factor[:, :size]
        self._residual = float((np.square(estimates - multipliers) / penalties).sum())
        return estimates, evaluations

    def _preconditioner(self, curvature: Floats) -> Floats:
        """The inverse, on the face, of an estimate of the Hessian for one row of V."""
        hessian = _DUAL_SHARE * self._dual_curvature + _CURVATURE_SHARE * curvature
        inverse = np.linalg.inv(hessian + _IDENTITY_SHARE * np.eye(len(hessian))).astype(float)
        normals = self.cube.face.normals
        if len(normals):
            half = normals @ inverse
            inverse -= half.T @ np.linalg.solve(half @ normals.T, half)
        return inverse

    def _adapt_rank(self, dual: DualBound) -> None:
        """Make the rows of V orthogonal, drop the tiny ones, and add directions in which the Lagrangian falls."""
        squares, rotation = np.linalg.eigh(self.factor @ self.factor.T)
        rotated = rotation.T @ self.factor
        is_kept = squares >= min(_DROPPED_LENGTH**2, squares[-1])
        is_used = squares > _SPARE_LENGTH**2
        directions = dual.eigenvectors[:, dual.eigenvalues < min(_EIGENVALUE_SHARE * dual.eigenvalues[0], 0.0)].T
        is_new = (np.square(directions @ rotated[is_used].T) / squares[is_used]).sum(axis=1) < 0.5
        room = max(_SPARE_ROWS - (is_kept & ~is_used).sum(), 0)
        length = _NEW_LENGTH * math.sqrt(min(0.4 * dual.loss / self._penalty, 1.0))
        self.factor = self.cube.face.projected(np.vstack([rotated[is_kept], length * directions[is_new][:room]]))


def _diagonal_rows(cube: Cube) -> Matrix:
    """The row Y₀₀ = 1, and Yᵢᵢ <= Y₀₀ for each other variable, with equality if it has only two values."""
    size = cube.size
    places = np.zeros((size, 2), np.int64)
    places[:, 0] = np.arange(size) * (cube.width + 1)
    coefs = np.tile([1.0, -1.0], (size, 1))
    lo = np.where(cube.scaling.is_two_valued[cube.variables], 0.0, -math.inf)
    hi = np.zeros(size)
    coefs[0, 1] = 0.0
    lo[0] = hi[0] = 1.0
    return Matrix(2 * np.arange(size + 1), places.ravel(), coefs.ravel(), lo, hi)
