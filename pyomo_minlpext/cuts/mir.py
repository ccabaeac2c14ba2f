"""Mixed-integer rounding (MIR) of weighted sums of rows. On a row of the simplex tableau this gives Gomory's cut.

Take Σ aⱼzⱼ <= b over z >= 0, and let f be the fractional part of b, and fⱼ that of aⱼ. Then

    Σ_integer (⌊aⱼ⌋ + max(fⱼ - f, 0) / (1 - f))·zⱼ + Σ_continuous min(aⱼ, 0) / (1 - f)·zⱼ <= ⌊b⌋

is valid. A sum of rows is brought into that form by replacing each column with its distance z from a bound, and is
divided by a suitable number first. See Marchand and Wolsey, "Aggregation and mixed integer rounding to solve MIPs".

The sum is formed here from the rows themselves, so the cut is valid whatever the weights are.
"""

from typing import NamedTuple

import numpy as np

from pyomo_minlpext import tolerances as tol
from pyomo_minlpext.compiled import Flags, Floats, Ints, allocating_kernel, inner, subroutine
from pyomo_minlpext.cuts.buffer import CutBuffer, finish_cut, has_capacity
from pyomo_minlpext.problem.operators import INF, UNIT_ROUNDOFF
from pyomo_minlpext.problem.tape import Matrix

#: The right-hand side must lie this far from an integer.
_MIN_FRACTION = 0.02
#: The most coefficients that are tried as the divisor of one sum.
_MAX_DIVISORS = 6


class MirData(NamedTuple):
    """The columns that rounding works on: the variables, and then one column for the activity of each row.

    A variable bound limits a continuous variable, from below or above, by ``slope·x[partner] + const``, where the
    partner is an integer.
    """

    #: For each column: its bounds, its value at the LP's point, and whether it is integral.
    lo: Floats
    hi: Floats
    point: Floats
    integer: Flags
    #: The variable bounds. Entry 2j is the lower one of variable j, and 2j + 1 the upper. A partner of -1 means none.
    partner: Ints
    slope: Floats
    const: Floats


@inner
def _rounded(a: float, integer: bool, fraction: float) -> float:
    """Return the MIR coefficient of a nonnegative column. ``fraction`` is that of the right-hand side."""
    if integer:
        return np.floor(a) + max(a - np.floor(a) - fraction, 0.0) / (1.0 - fraction)
    return min(a, 0.0) / (1.0 - fraction)


@inner
def _cost_of_dropping(data: MirData, j: int, a: float, magnitude: float) -> float:
    """Return what must be added to the right-hand side if the term a·x[j] is dropped.

    ``magnitude`` is the sum of the absolute values of the numbers that were added up to give ``a``.
    """
    if abs(a) <= 8.0 * UNIT_ROUNDOFF * magnitude:  # zero, to the last digits of this variable's own coefficients
        return abs(a * data.point[j])
    return -a * (data.lo[j] if a > 0.0 else data.hi[j])


@subroutine
def _substitute_bounds(
    data: MirData, size: int, dense: Floats, directions: Floats, distances: Floats, columns: Ints
) -> tuple[int, float]:
    """Rewrite Σ dense·column <= 0 in the distances of the columns from their nearest bounds.

    Return the number of terms and the right-hand side. The number is -1 if a column has no bound of moderate size.
    ``size`` is the number of variables.

    For term k, ``columns[k]`` receives its column and ``distances[k]`` the distance at the LP's point.
    ``directions[k]`` receives 1 for a lower bound and -1 for an upper one, or twice that for a variable bound, which
    also changes its partner's entry of ``dense``. Fixed columns only move the right-hand side.
    """
    count, rhs, error = 0, 0.0, 0.0
    for integral in range(2):  # the continuous ones first, since they pass terms to their partners
        for j in range(len(dense)):
            a = dense[j]
            if a == 0.0 or data.integer[j] != integral:
                continue
            direction = 1.0 if data.point[j] - data.lo[j] <= data.hi[j] - data.point[j] else -1.0
            bound = data.lo[j] if direction > 0.0 else data.hi[j]
            distance, entry = direction * (data.point[j] - bound), -1
            for e in range(2 * j, 2 * j + 2 if j < size and not integral and data.lo[j] < data.hi[j] else 0):
                if data.partner[e] >= 0:
                    slack = (1.0 - 2.0 * (e & 1)) * (
                        data.point[j] - data.slope[e] * data.point[data.partner[e]] - data.const[e]
                    )
                    if slack < distance - tol.TIE or (
                        slack <= distance + tol.TIE and data.point[data.partner[e]] % 1.0 > tol.INTEGRALITY
                    ):
                        distance, entry = slack, e
            if entry >= 0:
                direction, bound = 2.0 - 4.0 * (entry & 1), data.const[entry]
                dense[data.partner[entry]] += a * data.slope[entry]
            if abs(bound) > tol.LARGEST_BOUND:
                return -1, 0.0
            rhs, error = rhs - a * bound, error + abs(a * bound)
            if data.lo[j] < data.hi[j]:
                columns[count], directions[count], distances[count] = j, direction, max(distance, 0.0)
                count += 1
    return count, rhs + tol.LONG_SUM_ROUNDING * error


@inner
def _efficacy(
    data: MirData,
    dense: Floats,
    directions: Floats,
    distances: Floats,
    columns: Ints,
    count: int,
    rhs: float,
    divisor: float,
) -> float:
    """Return the efficacy of the MIR cut of the sum divided by ``divisor``, or -inf if that cannot be rounded safely.

    The arguments are the results of ``_substitute_bounds``, and the efficacy is measured in its distances.
    """
    fraction = rhs / divisor - np.floor(rhs / divisor)
    if not (_MIN_FRACTION < fraction < 1.0 - _MIN_FRACTION and abs(rhs / divisor) < tol.LARGEST_CONSTANT):
        return -INF
    violation, squared_norm = -np.floor(rhs / divisor), tol.SMALLEST_NORM
    for k in range(count):
        a = _rounded(np.sign(directions[k]) * dense[columns[k]] / divisor, data.integer[columns[k]], fraction)
        violation, squared_norm = violation + a * distances[k], squared_norm + a * a
    return violation / np.sqrt(squared_norm)


@allocating_kernel
def round_sums(
    rows: Matrix, sums: Matrix, data: MirData, origin: int, max_length: int, min_efficacy: float, buffer: CutBuffer
) -> None:
    """Add MIR cuts to the buffer. Each row of ``sums`` holds weights on ``rows``, and gives up to one cut per sign.

    The divisor is the one of highest efficacy among 1 and the coefficients of a few integers that lie off their bounds;
    halving it is then tried up to three times. A cut with more than ``max_length`` terms is dropped.
    """
    size = len(data.point) - len(rows.lo)
    dense, cut, magnitude = np.zeros(len(data.point)), np.zeros(size), np.zeros(size)
    directions, distances, columns = (
        np.empty(len(data.point)),
        np.empty(len(data.point)),
        np.empty(len(data.point), np.int64),
    )
    for attempt in range(2 * len(sums.lo)):
        s, sign, largest = attempt >> 1, 1.0 - 2.0 * (attempt & 1), 0.0
        for j in range(len(dense)):
            dense[j] = 0.0
        for j in range(size):
            magnitude[j] = 0.0
        for k in range(sums.ptr[s], sums.ptr[s + 1]):
            r, weight = sums.idx[k], sign * sums.val[k]
            dense[size + r] -= weight
            for e in range(rows.ptr[r], rows.ptr[r + 1]):
                dense[rows.idx[e]] += weight * rows.val[e]
                magnitude[rows.idx[e]] += abs(weight * rows.val[e])
                largest = max(largest, abs(weight * rows.val[e]))
        rhs_relaxation = 0.0
        for j in range(size):
            if (
                abs(dense[j]) < tol.TINY_COEFFICIENT * largest
                and abs(_cost_of_dropping(data, j, dense[j], magnitude[j])) < tol.SMALL_LOSS * largest
            ):
                rhs_relaxation += _cost_of_dropping(data, j, dense[j], magnitude[j])
                dense[j] = 0.0
        count, sum_rhs = _substitute_bounds(data, size, dense, directions, distances, columns)
        sum_rhs += rhs_relaxation
        divisor, best_efficacy, tried = (
            1.0,
            _efficacy(data, dense, directions, distances, columns, count, sum_rhs, 1.0),
            0,
        )
        for k in range(count + 3):
            trial = abs(dense[columns[k]]) if k < count else 0.5 * divisor
            if k >= count or (data.integer[columns[k]] and distances[k] > tol.INTEGRALITY and tried < _MAX_DIVISORS):
                tried += 1
                efficacy = (
                    _efficacy(data, dense, directions, distances, columns, count, sum_rhs, trial)
                    if trial > tol.SMALLEST_DIVISOR * largest
                    else -INF
                )
                if efficacy > best_efficacy + tol.TIE:
                    divisor, best_efficacy = trial, efficacy
        if count <= 0 or not best_efficacy > tol.EFFICACY_AT_ROOT:
            continue
        # Round, and write the cut in the variables again: undo the bound substitution and expand the rows' columns.
        rhs = np.floor(sum_rhs / divisor)
        fraction, error = sum_rhs / divisor - rhs, abs(rhs)
        for j in range(size):
            cut[j] = magnitude[j] = 0.0
        for k in range(count):
            j, direction = columns[k], np.sign(directions[k])
            a, bound = (
                direction * _rounded(direction * dense[j] / divisor, data.integer[j], fraction),
                data.lo[j] if direction > 0.0 else data.hi[j],
            )
            if abs(directions[k]) > 1.0:
                e = 2 * j + (direction < 0.0)
                cut[data.partner[e]], bound = cut[data.partner[e]] - a * data.slope[e], data.const[e]
            rhs, error = rhs + a * bound, error + abs(a * bound)
            if j < size:
                cut[j] += a
                magnitude[j] += abs(a)
            for e in range(rows.ptr[max(j - size, 0)], rows.ptr[j - size + 1] if j >= size else 0):
                cut[rows.idx[e]] += a * rows.val[e]
                magnitude[rows.idx[e]] += abs(a * rows.val[e])
        if not has_capacity(buffer, size):
            return
        start, length, largest = buffer.ptr[buffer.finished[0]], 0, 0.0
        for j in range(size):
            largest = max(largest, abs(cut[j]))
        for j in range(size):
            if abs(cut[j]) >= tol.SMALL_MIR_COEFFICIENT * largest and cut[j] != 0.0:
                buffer.idx[start + length], buffer.val[start + length] = j, cut[j]
                length += 1
            else:
                rhs += _cost_of_dropping(data, j, cut[j], magnitude[j])
        if 0 < length <= max_length:
            finish_cut(
                buffer,
                length,
                rhs + tol.MIR_ROUNDING * error + tol.PROOF_MARGIN * largest,
                origin,
                -1,
                data.lo,
                data.hi,
                data.point,
                min_efficacy,
            )
