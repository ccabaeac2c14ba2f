"""Mixed-integer rounding (Marchand and Wolsey) of sums of rows: of tableau rows, which is Gomory's cut, and of paths.

The sum is formed here from the rows themselves, so the cut is valid whatever the multipliers are.
"""

from typing import NamedTuple

import numpy as np

from pyomo_minlpext import tolerances as tol
from pyomo_minlpext.compiled import Flags, Floats, Ints, inner, kernel
from pyomo_minlpext.cuts.buffer import CutBuffer, finish_cut, has_room
from pyomo_minlpext.problem.operators import INF, UNIT_ROUNDOFF
from pyomo_minlpext.problem.tape import Matrix

#: The fraction of the side must lie this far from a whole number.
_AWAY = 0.02
_MAX_DIVISORS = 6


class MirData(NamedTuple):
    """Columns are the variables, then the value of each row. A variable bound is x <= slope·x[partner] + const."""

    lo: Floats
    hi: Floats
    at: Floats
    integer: Flags
    #: Entry 2j is for the lower bound of variable j, and the next for its upper one. A partner of -1 is none.
    partner: Ints
    slope: Floats
    const: Floats


@inner
def _rounded(a: float, integer: bool, fraction: float) -> float:
    """The coefficient of a nonnegative term after rounding."""
    if integer:
        return np.floor(a) + max(a - np.floor(a) - fraction, 0.0) / (1.0 - fraction)
    return min(a, 0.0) / (1.0 - fraction)


@inner
def _price(c: MirData, j: int, a: float, mass: float) -> float:
    """What the side must gain if the term a·x[j] is dropped. ``mass`` is the size of the numbers that add up to a."""
    if abs(a) <= 8.0 * UNIT_ROUNDOFF * mass:  # zero, to the last digits of this variable's own coefficients
        return abs(a * c.at[j])
    return -a * (c.lo[j] if a > 0.0 else c.hi[j])


@inner
def _substitute(c: MirData, size: int, dense: Floats, ways: Floats, gaps: Floats, used: Ints) -> tuple[int, float]:
    """Write Σ dense·column <= 0 in the distances from the nearest bounds. Gives their number, and the side.

    A way is 1 from below and -1 from above, and twice that from a variable bound.
    """
    count, side, error = 0, 0.0, 0.0
    for whole in range(2):  # the continuous ones first, since they pass terms to their partners
        for j in range(len(dense)):
            a = dense[j]
            if a == 0.0 or c.integer[j] != whole:
                continue
            way = 1.0 if c.at[j] - c.lo[j] <= c.hi[j] - c.at[j] else -1.0
            end = c.lo[j] if way > 0.0 else c.hi[j]
            gap, entry = way * (c.at[j] - end), -1
            for e in range(2 * j, 2 * j + 2 if j < size and not whole and c.lo[j] < c.hi[j] else 0):
                if c.partner[e] >= 0:
                    own = (1.0 - 2.0 * (e & 1)) * (c.at[j] - c.slope[e] * c.at[c.partner[e]] - c.const[e])
                    if own < gap - tol.TIE or (own <= gap + tol.TIE and c.at[c.partner[e]] % 1.0 > tol.INTEGRALITY):
                        gap, entry = own, e
            if entry >= 0:
                way, end = 2.0 - 4.0 * (entry & 1), c.const[entry]
                dense[c.partner[entry]] += a * c.slope[entry]
            if abs(end) > tol.LARGEST_BOUND:
                return -1, 0.0
            side, error = side - a * end, error + abs(a * end)
            if c.lo[j] < c.hi[j]:
                used[count], ways[count], gaps[count] = j, way, max(gap, 0.0)
                count += 1
    return count, side + tol.LONG_SUM_ROUNDING * error


@inner
def _depth(
    c: MirData, dense: Floats, ways: Floats, gaps: Floats, used: Ints, count: int, side: float, divisor: float
) -> float:
    fraction = side / divisor - np.floor(side / divisor)
    if not (_AWAY < fraction < 1.0 - _AWAY and abs(side / divisor) < tol.LARGEST_CONSTANT):
        return -INF
    excess, norm = -np.floor(side / divisor), tol.SMALLEST_NORM
    for k in range(count):
        a = _rounded(np.sign(ways[k]) * dense[used[k]] / divisor, c.integer[used[k]], fraction)
        excess, norm = excess + a * gaps[k], norm + a * a
    return excess / np.sqrt(norm)


@kernel
def round_sums(
    rows: Matrix, sums: Matrix, c: MirData, origin: int, longest: int, least: float, buffer: CutBuffer
) -> None:
    """For each row of ``sums``, which weights the ``rows``, the deepest cut over both signs and a few divisors."""
    size = len(c.at) - len(rows.lo)
    dense, cut, mass = np.zeros(len(c.at)), np.zeros(size), np.zeros(size)
    ways, gaps, used = np.empty(len(c.at)), np.empty(len(c.at)), np.empty(len(c.at), np.int64)
    for attempt in range(2 * len(sums.lo)):
        s, sign, largest = attempt >> 1, 1.0 - 2.0 * (attempt & 1), 0.0
        for j in range(len(dense)):
            dense[j] = 0.0
        for j in range(size):
            mass[j] = 0.0
        for k in range(sums.ptr[s], sums.ptr[s + 1]):
            r, weight = sums.idx[k], sign * sums.val[k]
            dense[size + r] -= weight
            for e in range(rows.ptr[r], rows.ptr[r + 1]):
                dense[rows.idx[e]] += weight * rows.val[e]
                mass[rows.idx[e]] += abs(weight * rows.val[e])
                largest = max(largest, abs(weight * rows.val[e]))
        given_up = 0.0
        for j in range(size):
            if (
                abs(dense[j]) < tol.TINY_COEFFICIENT * largest
                and abs(_price(c, j, dense[j], mass[j])) < tol.SMALL_LOSS * largest
            ):
                given_up += _price(c, j, dense[j], mass[j])
                dense[j] = 0.0
        count, side = _substitute(c, size, dense, ways, gaps, used)
        side += given_up
        divisor, deepest, tried = 1.0, _depth(c, dense, ways, gaps, used, count, side, 1.0), 0
        for k in range(count + 3):
            trial = abs(dense[used[k]]) if k < count else 0.5 * divisor
            if k >= count or (c.integer[used[k]] and gaps[k] > tol.INTEGRALITY and tried < _MAX_DIVISORS):
                tried += 1
                depth = (
                    _depth(c, dense, ways, gaps, used, count, side, trial)
                    if trial > tol.SMALLEST_DIVISOR * largest
                    else -INF
                )
                if depth > deepest + tol.TIE:
                    divisor, deepest = trial, depth
        if count <= 0 or not deepest > tol.EFFICACY_AT_ROOT:
            continue
        rhs = np.floor(side / divisor)
        fraction, error = side / divisor - rhs, abs(rhs)
        for j in range(size):
            cut[j] = mass[j] = 0.0
        for k in range(count):
            j, way = used[k], np.sign(ways[k])
            a, end = way * _rounded(way * dense[j] / divisor, c.integer[j], fraction), c.lo[j] if way > 0.0 else c.hi[j]
            if abs(ways[k]) > 1.0:
                e = 2 * j + (way < 0.0)
                cut[c.partner[e]], end = cut[c.partner[e]] - a * c.slope[e], c.const[e]
            rhs, error = rhs + a * end, error + abs(a * end)
            if j < size:
                cut[j] += a
                mass[j] += abs(a)
            for e in range(rows.ptr[max(j - size, 0)], rows.ptr[j - size + 1] if j >= size else 0):
                cut[rows.idx[e]] += a * rows.val[e]
                mass[rows.idx[e]] += abs(a * rows.val[e])
        if not has_room(buffer, size):
            return
        start, length, largest = buffer.ptr[buffer.made[0]], 0, 0.0
        for j in range(size):
            largest = max(largest, abs(cut[j]))
        for j in range(size):
            if abs(cut[j]) >= tol.SMALL_MIR_COEFFICIENT * largest and cut[j] != 0.0:
                buffer.idx[start + length], buffer.val[start + length] = j, cut[j]
                length += 1
            else:
                rhs += _price(c, j, cut[j], mass[j])
        if 0 < length <= longest:
            finish_cut(
                buffer,
                length,
                rhs + tol.MIR_ROUNDING * error + tol.PROOF_MARGIN * largest,
                origin,
                -1,
                c.lo,
                c.hi,
                c.at,
                least,
            )
