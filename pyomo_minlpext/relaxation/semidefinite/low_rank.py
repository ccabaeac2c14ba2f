"""Minimises the augmented Lagrangian of a semidefinite program over the factors V of its matrix Y = VᵀV.

V has few rows, so a step costs some thin matrix products and no eigenvalues (Burer and Monteiro, "A nonlinear
programming algorithm for solving semidefinite programs via low-rank factorization"). Nothing here has to be accurate,
since the bound is computed afterwards from the multipliers alone.

A matrix is a flat array whose rows have the length ``width``. That is a multiple of ``BLOCK``, and the rank is even.
"""

from typing import NamedTuple

import numpy as np

from pyomo_minlpext import tolerances as tol
from pyomo_minlpext.core.compiled import Flags, Floats, Ints, dense_kernel, entries, inner, kernel
from pyomo_minlpext.core.problem.tape import Matrix

#: A product takes this many rows of its right factor at a time.
BLOCK = 4
#: The steps that L-BFGS remembers.
MEMORY = 4
#: A step must gain this share of what its slope promises, and is shortened at most so many times.
_SUFFICIENT_GAIN = 0.01
_MAX_SHORTENINGS = 12
#: The first inverse Hessian is at most this multiple of the preconditioner.
_MAX_SCALE = 4.0
#: This is added to the squared length of a row's gradient, which may vanish.
_LEAST_SQUARES = 0.2
#: A row without a multiplier counts with this share of its curvature, since it may become active.
_INACTIVE_SHARE = 0.3


class Lagrangian(NamedTuple):
    """The function ⟨cost, Y⟩ plus the penalties of the rows, whose columns are places in the upper triangle of Y."""

    cost: Floats
    rows: Matrix
    multipliers: Floats
    penalties: Floats
    #: At the last point that was evaluated: the next multipliers, Y's upper triangle, and twice the derivative by Y.
    estimates: Floats
    moments: Floats
    slack: Floats


class Gradient(NamedTuple):
    """Room for the gradient of one row, in the shape of Vᵀ, with a list and a mask of the variables that it has."""

    values: Floats
    touched: Ints
    is_touched: Flags

    @classmethod
    def of(cls, width: int, rank: int) -> "Gradient":
        """A zero gradient."""
        return cls(np.zeros(width * rank), np.zeros(width, np.int64), np.zeros(width, bool))


class Steps(NamedTuple):
    """The arrays of L-BFGS. Each has the shape of V, or of ``MEMORY`` of them."""

    gradient: Floats
    direction: Floats
    scratch: Floats
    moves: Floats
    changes: Floats
    #: For each remembered step, the inverse of move·change, and its weight in the direction.
    curvatures: Floats
    weights: Floats

    @classmethod
    def of(cls, length: int) -> "Steps":
        """Arrays for a V with so many entries."""
        lengths = length, length, length, MEMORY * length, MEMORY * length, MEMORY, MEMORY
        return cls(*map(np.zeros, lengths))


@dense_kernel
def _multiply(left: Floats, right: Floats, out: Floats, width: int) -> None:
    """Set ``out`` to ``left`` times the square matrix ``right``."""
    out[:] = 0.0
    for k in range(0, len(left), 2 * width):
        first = out[k : k + width]
        second = out[k + width : k + 2 * width]
        for i in range(0, width, BLOCK):
            a0, a1, a2, a3 = left[k + i], left[k + i + 1], left[k + i + 2], left[k + i + 3]
            at = k + width + i
            b0, b1, b2, b3 = left[at], left[at + 1], left[at + 2], left[at + 3]
            r0 = right[i * width :]
            r1 = right[(i + 1) * width :]
            r2 = right[(i + 2) * width :]
            r3 = right[(i + 3) * width :]
            for j in range(width):
                x0, x1, x2, x3 = r0[j], r1[j], r2[j], r3[j]
                first[j] += a0 * x0 + a1 * x1 + a2 * x2 + a3 * x3
                second[j] += b0 * x0 + b1 * x1 + b2 * x2 + b3 * x3


@dense_kernel
def _gram(factor: Floats, out: Floats, width: int) -> None:
    """Set the upper triangle of ``out`` to VᵀV."""
    out[:] = 0.0
    for i in range(0, width, BLOCK):
        o0 = out[i * width + i :]
        o1 = out[(i + 1) * width + i :]
        o2 = out[(i + 2) * width + i :]
        o3 = out[(i + 3) * width + i :]
        for k in range(0, len(factor), 2 * width):
            first = factor[k + i :]
            second = factor[k + width + i :]
            a0, a1, a2, a3 = first[0], first[1], first[2], first[3]
            b0, b1, b2, b3 = second[0], second[1], second[2], second[3]
            for j in range(width - i):
                x, y = first[j], second[j]
                o0[j] += a0 * x + b0 * y
                o1[j] += a1 * x + b1 * y
                o2[j] += a2 * x + b2 * y
                o3[j] += a3 * x + b3 * y


@dense_kernel
def _dot(left: Floats, right: Floats) -> float:
    total = 0.0
    for j in range(len(left)):
        total += left[j] * right[j]
    return total


@dense_kernel
def _add(target: Floats, weight: float, source: Floats) -> None:
    for j in range(len(target)):
        target[j] += weight * source[j]


@inner
def _copy(target: Floats, weight: float, source: Floats) -> None:
    for j in range(len(target)):
        target[j] = weight * source[j]


@kernel
def _evaluate(function: Lagrangian, factor: Floats, width: int) -> float:
    """Return the function's value at V, and fill in its estimates, moments and slack."""
    moments, slack = function.moments, function.slack
    ptr, idx, val, lo, hi = function.rows
    multipliers, penalties, estimates = function.multipliers, function.penalties, function.estimates
    _gram(factor, moments, width)
    _copy(slack, 1.0, function.cost)
    squares = 0.0
    for k in range(len(lo)):
        shifted = multipliers[k] / penalties[k]
        for p in entries(ptr, k):
            shifted += val[p] * moments[np.uint64(idx[p])]
        excess = shifted - min(max(shifted, lo[k]), hi[k])
        estimate = penalties[k] * excess
        estimates[k] = estimate
        if estimate != 0.0:
            squares += estimate * excess
            for p in entries(ptr, k):
                slack[np.uint64(idx[p])] += estimate * val[p]
    for i in range(width):
        slack[i * width + i] *= 2.0
        for j in range(i):
            slack[np.uint64(i * width + j)] = slack[np.uint64(j * width + i)]
    return _dot(function.cost, moments) + 0.5 * squares


@inner
def _find_direction(steps: Steps, metric: Floats, width: int, taken: int, scale: float) -> None:
    """The two loops of L-BFGS, after so many steps were ``taken``. The first inverse Hessian is scale·metric."""
    length = len(steps.gradient)
    count = min(taken, MEMORY)
    _copy(steps.scratch, -1.0, steps.gradient)
    for age in range(count):
        k = (taken - 1 - age) % MEMORY
        steps.weights[k] = steps.curvatures[k] * _dot(steps.scratch, steps.moves[k * length :])
        _add(steps.scratch, -steps.weights[k], steps.changes[k * length :])
    _copy(steps.scratch, scale, steps.scratch)
    _multiply(steps.scratch, metric, steps.direction, width)
    for age in range(count - 1, -1, -1):
        k = (taken - 1 - age) % MEMORY
        weight = steps.weights[k] - steps.curvatures[k] * _dot(steps.direction, steps.changes[k * length :])
        _add(steps.direction, weight, steps.moves[k * length :])


@kernel
def minimise(
    function: Lagrangian,
    factor: Floats,
    metric: Floats,
    steps: Steps,
    width: int,
    least_slope: float,
    max_steps: int,
) -> int:
    """Improve V in place, until a step promises less than ``least_slope``. Return the number of evaluations.

    ``metric`` is the preconditioner. The rows of V move only within its range.
    """
    length = len(factor)
    value = _evaluate(function, factor, width)
    _multiply(factor, function.slack, steps.gradient, width)
    evaluations = 1
    taken = 0
    scale = 1.0
    for _ in range(max_steps):
        _find_direction(steps, metric, width, taken, scale)
        slope = _dot(steps.gradient, steps.direction)
        if not slope < -least_slope:
            break
        size = 1.0
        _add(factor, size, steps.direction)
        before = value
        for _shortening in range(_MAX_SHORTENINGS):
            value = _evaluate(function, factor, width)
            evaluations += 1
            if value <= before + _SUFFICIENT_GAIN * size * slope:
                break
            shorter = size * max(0.1, 0.5 * size * slope / (size * slope + before - value))
            _add(factor, shorter - size, steps.direction)
            size = shorter
        if not value < before:
            break
        k = taken % MEMORY
        move = steps.moves[k * length : (k + 1) * length]
        change = steps.changes[k * length : (k + 1) * length]
        _copy(move, size, steps.direction)
        _copy(change, -1.0, steps.gradient)
        _multiply(factor, function.slack, steps.gradient, width)
        _add(change, 1.0, steps.gradient)
        curvature = _dot(move, change)
        if curvature > -tol.SMALL_SCALE * size * slope:
            steps.curvatures[k] = 1.0 / curvature
            taken += 1
            # The step that would have been best along this direction shows whether the scale suits.
            scale *= min(max(-size * size * slope / curvature, 0.5), 2.0) ** 0.5
            scale = min(scale, _MAX_SCALE)
        else:
            taken = 0
    return evaluations


@dense_kernel
def set_penalties(function: Lagrangian, columns: Floats, width: int, curvature: Floats, work: Gradient) -> None:
    """Divide each row's penalty by the squared length of its gradient G by V, and add penalty·GᵀG to ``curvature``.

    That is the upper triangle of the Gauss-Newton matrix, summed over the rows of V. ``columns`` holds Vᵀ.
    """
    ptr, idx, val, lo, hi = function.rows
    gradient, touched, is_touched = work
    rank = len(columns) // width
    for k in range(len(lo)):
        count = 0
        for p in entries(ptr, k):
            i = idx[p] // width
            j = idx[p] - i * width
            for one, other in ((i, j), (j, i)):
                if not is_touched[one]:
                    is_touched[one] = True
                    touched[count] = one
                    count += 1
                for r in range(rank):
                    gradient[np.uint64(one * rank + r)] += val[p] * columns[np.uint64(other * rank + r)]
        squares = _LEAST_SQUARES
        for a in range(count):
            own = gradient[touched[a] * rank :]
            for r in range(rank):
                squares += own[r] * own[r]
        function.penalties[k] /= squares
        is_active = function.multipliers[k] != 0.0 or lo[k] == hi[k]
        weight = function.penalties[k] * (1.0 if is_active else _INACTIVE_SHARE)
        for a in range(count):
            i = touched[a]
            own = gradient[i * rank : (i + 1) * rank]
            for b in range(a, count):
                j = touched[b]
                curvature[min(i, j) * width + max(i, j)] += weight * _dot(own, gradient[j * rank :])
            own[:] = 0.0
            is_touched[i] = False
