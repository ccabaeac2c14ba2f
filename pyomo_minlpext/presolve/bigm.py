"""The linear rows of the LP: big-M rows for the indicator constraints, and coefficient tightening for the others.

A constraint ``a·x <= b`` with the indicator y becomes ``a·x - b <= M·(1 - y)``. The smallest valid M is the maximum of
``a·x - b`` where y = 0, which is bounded here over the box that probing found for y = 0. The same boxes tighten the
coefficients of binaries in the user's own rows (Savelsbergh, "Preprocessing and probing techniques for mixed integer
programming problems").
"""

import math
from typing import NamedTuple

import numpy as np

from pyomo_minlpext import tolerances as tol
from pyomo_minlpext.core.compiled import Flags, Floats, Ints, entries, inner, kernel, subroutine
from pyomo_minlpext.core.problem.disjunctions import NONE
from pyomo_minlpext.core.problem.operators import INF
from pyomo_minlpext.core.problem.problem import ALWAYS, Problem, Row, literal_value
from pyomo_minlpext.core.problem.row_table import RowTable
from pyomo_minlpext.core.problem.tape import Matrix
from pyomo_minlpext.presolve.implications import Implications, position_of

#: A row is scaled down until its coefficients are below 2 to this power.
_LARGEST_EXPONENT = 40
#: In a row with up to so many binaries each is tried on its probed box. In a longer one, at most so many are tightened.
_FEW_BINARIES, _MAX_TIGHTENED = 4, 50


class BigM:
    """Builds the LP's linear rows from those of a problem, with the bounds that probing has found.

    An indicator constraint without a valid M of moderate size gets a slack variable instead, which is zero once the
    indicator holds. The LP may use the slack freely, and branching on the indicator enforces the constraint.
    """

    def __init__(self, problem: Problem, implications: Implications) -> None:
        self._problem = problem
        self._implications = implications
        #: The slack variable of each indicator that needs one.
        self.slacks: dict[int, int] = {}

    def slack(self, indicator: int) -> int:
        """Return the indicator's slack variable. The first call adds it to the problem, with the row that zeroes it."""
        if indicator not in self.slacks:
            definition = literal_value(indicator ^ 1).scaled(tol.FREE_SLACK)
            self.slacks[indicator] = self._problem.add_variable(0.0, INF, definition=definition)
            self._problem.rows.append(Row({self.slacks[indicator]: 1.0}, -INF, 0.0, indicator, "an indicator"))
        return self.slacks[indicator]

    def slacks_of_nonlinear_rows(self, rows: RowTable) -> Ints:
        """The slack of each nonlinear row, or NONE. It needs one if its variables can be huge where it is off."""
        slacks = np.full(len(rows.indicator), NONE)
        if len(rows.switched):
            row = rows.tape.function_of_entries()
            lo, hi = self._implications.bounds(rows.indicator[row] ^ 1, rows.tape.var, self._problem.box())
            needy = np.unique(row[(np.maximum(-lo, hi) > 0.1 * tol.LARGEST_M) & (rows.indicator[row] != ALWAYS)])
            slacks[needy] = list(map(self.slack, rows.indicator[needy].tolist()))
        return slacks

    def linear_rows(self, tighten: bool) -> Matrix:
        """Return the problem's linear rows without indicators, leaving out those that the bounds make redundant.

        With ``tighten``, the coefficients of binaries in the unconditional inequalities are tightened too.
        """
        problem = self._problem
        table = RowTable.of(problem)
        indicator = table.indicator[table.is_linear]
        known = _Known(*problem.box(), problem.binary_mask(), self._implications, np.empty(table.lengths.max()))
        count = 2 * len(indicator)
        size = 2 * len(table.linear.idx) + count
        rows = Matrix(np.zeros(count + 1, np.int64), np.empty(size, np.int64), np.empty(size), *np.empty((2, count)))
        rows = rows.take(np.arange(_write_rows(table.linear, indicator, known, tighten, rows)))
        needs_slack = rows.idx < 0
        rows.idx[needs_slack] = [self.slack(~code) for code in rows.idx[needs_slack].tolist()]
        return rows


class _Known(NamedTuple):
    """What is known about the variables, and work space for one row."""

    lb: Floats
    ub: Floats
    is_binary: Flags
    implications: Implications
    priority: Floats


@subroutine
def _greatest(known: _Known, idx: Ints, val: Floats, sign: float, side: float, condition: int) -> float:
    """An upper bound on ``sign·val·x[idx] - side`` where a literal holds. Large terms may cancel without loss."""
    total = -side
    lost = 0.0
    for k in range(len(idx)):
        j = idx[k]
        lo, hi = known.lb[j], known.ub[j]
        if j == condition >> 1:
            lo = hi = condition & 1
        elif condition != ALWAYS:
            at = position_of(known.implications, condition, j)
            if at >= 0:
                lo, hi = max(lo, known.implications.lo[at]), min(hi, known.implications.hi[at])
        coef = sign * val[k]
        term = max(coef * (hi if coef > 0.0 else lo), -tol.NEAR_OVERFLOW)
        if term >= tol.NEAR_OVERFLOW:
            return INF
        # Neumaier's summation keeps what each addition rounds away.
        lost += total - (total + term) + term if abs(total) >= abs(term) else term - (total + term) + total
        total += term
    return total + lost


@kernel
def _write_rows(given: Matrix, indicator: Ints, known: _Known, tighten: bool, rows: Matrix) -> int:
    """Write the LP's rows, and return their number. The slack of an indicator is written as ``~indicator``."""
    count = 0
    for r in range(len(indicator)):
        condition = indicator[r]
        if condition != ALWAYS and known.lb[condition >> 1] == known.ub[condition >> 1] != condition & 1:
            continue
        is_split = condition != ALWAYS or (tighten and given.lo[r] < given.hi[r])
        for half in range(1 + is_split):
            lo, hi = -INF if is_split else given.lo[r], -given.lo[r] if half else given.hi[r]
            if lo == -INF and hi == INF:
                continue
            start = end = rows.ptr[count]
            for e in entries(given.ptr, r):
                rows.idx[end], rows.val[end] = given.idx[e], -given.val[e] if half else given.val[e]
                end += given.val[e] != 0.0
            if condition != ALWAYS and known.lb[condition >> 1] < known.ub[condition >> 1]:
                end, hi = _relax(known, rows, start, end, hi, condition)
            elif condition == ALWAYS and is_split and end - start > 1:
                hi = _tighten(known, rows.idx[start:end], rows.val[start:end], hi)
            if end > start and _may_bind(known, rows.idx[start:end], rows.val[start:end], lo, hi):
                # An LP engine would refuse a huge coefficient.
                excess = np.floor(np.log2(_largest(rows.val[start:end]))) + 1.0 - _LARGEST_EXPONENT
                factor = 2.0**-excess if excess > 0.0 else 1.0
                for e in range(start, end):
                    rows.val[e] *= factor
                rows.ptr[count + 1], rows.lo[count], rows.hi[count] = end, factor * lo, factor * hi
                count += 1
    return count


@inner
def _largest(val: Floats) -> float:
    largest = 0.0
    for coef in val:
        largest = max(largest, abs(coef))
    return largest


@inner
def _may_bind(known: _Known, idx: Ints, val: Floats, lo: float, hi: float) -> bool:
    """Whether a row has a slack, or cuts off a part of the box."""
    return (
        idx[-1] < 0
        or (hi < INF and _greatest(known, idx, val, 1.0, hi, ALWAYS) > 0.0)
        or (lo > -INF and _greatest(known, idx, val, -1.0, -lo, ALWAYS) > 0.0)
    )


@inner
def _relax(known: _Known, rows: Matrix, start: int, end: int, side: float, indicator: int) -> tuple[int, float]:
    """Add the term to an inequality that relaxes it where its indicator does not hold. Return its end and its side."""
    big_m = _greatest(known, rows.idx[start:end], rows.val[start:end], 1.0, side, indicator ^ 1)
    largest = _largest(rows.val[start:end]) if end > start else INF
    limit = tol.LARGEST_M * largest
    if big_m > limit:
        rows.idx[end], rows.val[end] = ~indicator, -1.0
        return end + 1, side
    # A row that misses its side by a rounding would have an M of that size, and then rule its indicator out.
    if big_m > 0.0:
        big_m = max(big_m, tol.CANCELLED_SHARE * min(largest, 1.0))
    # M is negative if the row has slack where it is off. It is limited then too, or the row would lose digits.
    big_m = max(big_m, -limit)
    at = end
    rows.idx[end], rows.val[end] = indicator >> 1, 0.0
    for e in range(start, end):
        at = e if rows.idx[e] == indicator >> 1 else at
    rows.val[at] += big_m if indicator & 1 else -big_m
    end += at == end
    if rows.val[at] == 0.0:
        end -= 1
        rows.idx[at], rows.val[at] = rows.idx[end], rows.val[end]
    return end, side + big_m if indicator & 1 else side


@inner
def _tighten(known: _Known, idx: Ints, val: Floats, side: float) -> float:
    """Tighten the coefficients of the binaries in an inequality in place, and return its new side.

    If the row has slack on the whole box of the value that relaxes it, the binary's coefficient shrinks by that
    slack. The row stays the same for the other value. Of many binaries, only those with the largest coefficients are
    tried, and only if those exceed the row's greatest excess.
    """
    binaries = 0
    for j in idx:
        binaries += known.is_binary[j]
    excess = _greatest(known, idx, val, 1.0, side, ALWAYS) if binaries > _FEW_BINARIES else 0.0
    for k in range(len(idx)):
        is_tried = known.is_binary[idx[k]] and (binaries <= _FEW_BINARIES or abs(val[k]) > excess > 0.0)
        known.priority[k] = 0.0 if not is_tried else 1.0 if binaries <= _FEW_BINARIES else abs(val[k])
    for _ in range(min(binaries, _MAX_TIGHTENED)):
        k = 0
        for other in range(len(idx)):
            k = other if known.priority[other] > known.priority[k] else k
        if known.priority[k] == 0.0:
            break
        known.priority[k] = 0.0
        coef = val[k]
        max_value = _greatest(known, idx, val, 1.0, side, 2 * idx[k] + (coef < 0.0))
        if -abs(coef) <= max_value < -tol.BOUND_GAIN * abs(coef):
            # It does not shrink to next to nothing, which would magnify the rounding of the model's data.
            least = tol.CANCELLED_SHARE * min(abs(coef), 1.0)
            val[k] = math.copysign(max(abs(coef) + max_value * (1 - tol.LONG_SUM_ROUNDING), least), coef)
            # A large M and the side cancel exactly, so the row keeps its digits where the binary enforces it.
            side = side - coef + val[k] if coef > 0.0 else side
    return side
