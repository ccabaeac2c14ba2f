"""A primal active-set method for a convex QP in a few variables on the cube [-1, 1]ⁿ. Its result is not trusted."""

from typing import NamedTuple

import numpy as np

from pyomo_minlpext import tolerances as tol
from pyomo_minlpext.core.compiled import Flags, Floats, kernel, subroutine


class BoxQp(NamedTuple):
    """The dense Hessian by rows, the point, and work space."""

    hessian: Floats
    point: Floats
    is_free: Flags
    gradient: Floats
    step: Floats
    factors: Floats

    @classmethod
    def empty(cls, size: int) -> "BoxQp":
        """A QP with room for so many variables."""
        point, gradient, step = np.zeros((3, size))
        hessian, factors = np.zeros((2, size * size))
        return cls(hessian, point, np.zeros(size, bool), gradient, step, factors)


@subroutine
def _newton_step(qp: BoxQp) -> None:
    """Write the step to the minimum over the free variables, by Gaussian elimination. A flat direction goes far."""
    n, factors, step = len(qp.point), qp.factors, qp.step
    for i in range(n):
        for j in range(n):
            factors[i * n + j] = qp.hessian[i * n + j] if qp.is_free[i] and qp.is_free[j] else 0.0
        factors[i * n + i] += tol.PROOF_MARGIN * (qp.hessian[i * n + i] + abs(qp.gradient[i])) + tol.NEAR_UNDERFLOW
        step[i] = -qp.gradient[i] if qp.is_free[i] else 0.0
    for i in range(n):
        for row in range(i + 1, n):
            ratio = factors[row * n + i] / factors[i * n + i]
            step[row] -= ratio * step[i]
            for j in range(i, n):
                factors[row * n + j] -= ratio * factors[i * n + j]
    for i in range(n - 1, -1, -1):
        for j in range(i + 1, n):
            step[i] -= factors[i * n + j] * step[j]
        step[i] /= factors[i * n + i]


@kernel
def minimise_on_cube(qp: BoxQp, cost: Floats) -> None:
    """Move ``point`` from the origin to the minimum of cost·d + ½·d·hessian·d."""
    n, point = len(cost), qp.point
    point[:] = 0.0
    qp.is_free[:] = True
    for j in range(n):
        qp.gradient[j] = cost[j]
    for _ in range(3 * n):
        _newton_step(qp)
        length = 1.0
        blocking = -1
        for j in range(n):
            if not abs(qp.step[j]) < tol.NEAR_OVERFLOW:
                return
            if abs(point[j] + length * qp.step[j]) > 1.0 and qp.step[j] != 0.0:
                length = (np.sign(qp.step[j]) - point[j]) / qp.step[j]
                blocking = j
        for j in range(n):
            point[j] += length * qp.step[j]
            for i in range(n):
                qp.gradient[i] += length * qp.step[j] * qp.hessian[i * n + j]
        if blocking >= 0:
            qp.is_free[blocking] = False
            continue
        released = -1
        pull = 0.0
        for j in range(n):
            if not qp.is_free[j] and qp.gradient[j] * point[j] > pull:
                released, pull = j, qp.gradient[j] * point[j]
        if released < 0:
            return
        qp.is_free[released] = True
