"""The branching rule of the semidefinite search."""

import math

import numpy as np

from pyomo_minlpext import tolerances as tol
from pyomo_minlpext.core.problem.problem import Box
from pyomo_minlpext.presolve.quadratic_program import QuadraticProgram
from pyomo_minlpext.relaxation.semidefinite.cube import Cube
from pyomo_minlpext.relaxation.semidefinite.relaxation import SemidefiniteRelaxation

#: The score of an integer counts so many times, since its split leaves a gap.
_INTEGER_WEIGHT = 2.0
#: An integer also gets this share of the greatest error, since it may decide products that it is not in.
_INTEGER_SHARE = 0.1
#: A score is multiplied by this power of the variable's variance.
_VARIANCE_POWER = 0.5
#: A range is split at this share of the way from its middle to the variable's mean.
_TOWARDS_MEAN = 0.5


def children_of(program: QuadraticProgram, box: Box, relaxation: SemidefiniteRelaxation) -> list[Box]:
    """The parts of a box that have to be searched, or none if it is too narrow to split.

    It is split along the variable whose products the relaxation misses most, by their weights in the Lagrangian,
    and whose own deviation is large.
    """
    cube = relaxation.cube
    moments = relaxation.factor.T @ relaxation.factor
    mean = moments[0] / max(moments[0, 0], tol.SMALL_SCALE)
    covariance = np.abs(moments - np.outer(moments[0], mean))
    errors = (np.abs(relaxation.product_weights()) * covariance).sum(axis=1)
    middle = cube.scaling.middle[cube.variables]
    radius = cube.scaling.radius[cube.variables]
    integer = program.integer[cube.variables]
    of_integers = _INTEGER_WEIGHT * errors + _INTEGER_SHARE * errors.max() + tol.PROOF_MARGIN
    scores = np.where(integer, of_integers, errors) * np.diag(covariance) ** _VARIANCE_POWER
    is_wide = integer | (radius > tol.PROOF_MARGIN * np.maximum(np.abs(middle), 1.0))
    is_candidate = is_wide & (cube.variables <= len(program.variables))
    if not (is_candidate.any() and np.isfinite(scores).all()):
        return []
    k = int(np.argmax(np.where(is_candidate, scores, -1.0)))
    j = cube.variables[k]
    at = middle[k] + radius[k] * _TOWARDS_MEAN * np.clip(mean[k], -1.0, 1.0)
    down = box.copy()
    up = box.copy()
    down.ub[j] = math.floor(at) if integer[k] else at
    up.lb[j] = math.floor(at) + 1 if integer[k] else at
    return [down] if cube.scaling.is_two_valued[j] and _is_even(program, box, cube) else [down, up]


def _is_even(program: QuadraticProgram, box: Box, cube: Cube) -> bool:
    """Whether this is the root of a program without constraints whose objective is the same at z and -z, as a cut is.

    The two values of a variable then have the same bound. Terms in z that small are within the margin of every bound.
    """
    is_root = np.array_equal(box, program.box)
    odd_part = cube.unit * np.abs(cube.cost[: cube.width]).sum()
    return is_root and len(program.functions.lo) == 1 and odd_part <= 0.25 * program.functions.error[0]
