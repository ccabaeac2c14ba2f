"""Weighted sums of rows, from which ``mir`` and ``paths`` derive cuts.

The *columns* are the variables, and then the activity of each row. So a row is the equation ``a·x - activity = 0``, and
any sum of rows is zero, whatever the weights are. The sides of columns are numbered as in ``variable_bounds``.
"""

from typing import NamedTuple

import numpy as np

from pyomo_minlpext import tolerances as tol
from pyomo_minlpext.core.compiled import Flags, Floats, Ints, inner, kernel, subroutine
from pyomo_minlpext.core.problem.disjunctions import NONE
from pyomo_minlpext.core.problem.operators import UNIT_ROUNDOFF
from pyomo_minlpext.core.problem.tape import Matrix, row_activity
from pyomo_minlpext.presolve.variable_bounds import Groups, VariableBounds
from pyomo_minlpext.relaxation.cuts.buffer import CutBuffer, finish_cut, has_capacity


class SparseSum(NamedTuple):
    """A sum of terms, of which the first ``length[0]`` entries of ``pattern`` list the columns."""

    length: Ints
    pattern: Ints
    #: By column: the coefficient, and the sum of the absolute values that were added up to it.
    val: Floats
    magnitude: Floats

    @classmethod
    def empty(cls, size: int) -> "SparseSum":
        """The sum of no terms over so many columns."""
        return cls(np.zeros(1, np.int64), np.zeros(size, np.int64), np.zeros(size), np.zeros(size))


class Columns(NamedTuple):
    """Rows and their columns at an LP's point, which ``load_point`` sets."""

    rows: Matrix
    bounds: VariableBounds
    #: By column: its bounds, its value, whether it is integral, and its squared norm in the variables.
    lo: Floats
    hi: Floats
    point: Floats
    integer: Flags
    norm: Floats
    #: By side: the variable bound that is nearest to the point, or NONE if the plain bound is, and the distance.
    nearest: Ints
    slack: Floats

    @classmethod
    def of(cls, rows: Matrix, bounds: VariableBounds, integer: Flags) -> "Columns":
        """The columns of some rows. A row of integers with integral coefficients has an integral activity."""
        integral = rows.row_sums(~integer[rows.idx] | (rows.val % 1 != 0)) == 0
        zeros = np.zeros(len(integer))
        count = len(integer) + len(integral)
        return cls(
            rows,
            bounds,
            np.append(zeros, np.where(integral, np.ceil(rows.lo - tol.INTEGRALITY), rows.lo)),
            np.append(zeros, np.where(integral, np.floor(rows.hi + tol.INTEGRALITY), rows.hi)),
            np.zeros(count),
            np.append(integer, integral),
            np.append(zeros + 1, rows.row_sums(rows.val**2)),
            np.full(2 * count, NONE),
            np.zeros(2 * count),
        )


@inner
def variable_count(columns: Columns) -> int:
    """The number of the columns that are variables."""
    return len(columns.point) - len(columns.rows.lo)


@kernel
def load_point(columns: Columns, x: Floats, lb: Floats, ub: Floats) -> None:
    """Set the point and the variables' bounds, on which the cuts will then be valid, and find the nearest bounds."""
    forms = columns.bounds.forms
    for j in range(len(x)):
        columns.lo[j] = lb[j]
        columns.hi[j] = ub[j]
        columns.point[j] = x[j]
    for r in range(len(columns.rows.lo)):
        columns.point[len(x) + r] = row_activity(columns.rows, r, x)
    for j in range(len(columns.point)):
        columns.slack[2 * j] = columns.point[j] - columns.lo[j]
        columns.slack[2 * j + 1] = columns.hi[j] - columns.point[j]
    for side in range(2 * len(x)):
        columns.nearest[side] = NONE
        for b in range(columns.bounds.ptr[side], columns.bounds.ptr[side + 1]):
            slack = forms.hi[b] + row_activity(forms, b, x) - sign_of(side) * x[side >> 1]
            # The first that is as near as the plain bound replaces that, since it is nearer elsewhere.
            if slack < columns.slack[side] + (tol.SLACK_ROW if columns.nearest[side] == NONE else 0.0):
                columns.nearest[side] = b
                columns.slack[side] = slack


@inner
def sign_of(side: int) -> float:
    """1 for an upper side, and -1 for a lower one."""
    return 2.0 * (side & 1) - 1.0


@inner
def plain_bound(columns: Columns, side: int) -> float:
    """The constant upper bound on the column times the side's sign."""
    return columns.hi[side >> 1] if side & 1 else -columns.lo[side >> 1]


@inner
def add_term(total: SparseSum, j: int, a: float) -> None:
    """Add a times column j."""
    if a != 0.0:
        if total.magnitude[j] == 0.0:
            total.pattern[total.length[0]] = j
            total.length[0] += 1
        total.val[j] += a
        total.magnitude[j] += abs(a)


@subroutine
def add_form(total: SparseSum, rows: Matrix, r: int, weight: float) -> None:
    """Add a multiple of the terms of a row."""
    for e in range(rows.ptr[r], rows.ptr[r + 1]):
        add_term(total, rows.idx[e], weight * rows.val[e])


@inner
def add_row(total: SparseSum, columns: Columns, r: int, weight: float) -> None:
    """Add a multiple of a row's equation."""
    add_form(total, columns.rows, r, weight)
    add_term(total, variable_count(columns) + r, -weight)


@subroutine
def add_column(cut: SparseSum, columns: Columns, j: int, a: float) -> None:
    """Add a times column j to a sum of variables."""
    if j < variable_count(columns):
        add_term(cut, j, a)
    elif a != 0.0:
        add_form(cut, columns.rows, j - variable_count(columns), a)


@subroutine
def clear(total: SparseSum) -> None:
    """Remove all terms."""
    for j in total.pattern[: total.length[0]]:
        total.val[j] = total.magnitude[j] = 0.0
    total.length[0] = 0


@inner
def has_cancelled(total: SparseSum, j: int) -> bool:
    """Whether a coefficient is zero, to the last digits of the numbers that were added up to it."""
    return abs(total.val[j]) <= 8.0 * UNIT_ROUNDOFF * total.magnitude[j]


@inner
def cost_of_dropping(total: SparseSum, columns: Columns, j: int, sign: float) -> float:
    """What must be added to the right-hand side of ``sign·total <= rhs`` if the term of column j is dropped."""
    a = sign * total.val[j]
    if has_cancelled(total, j):
        return abs(a * columns.point[j])
    return -a * (columns.lo[j] if a > 0.0 else columns.hi[j])


@subroutine
def _thin_out(cut: SparseSum, groups: Groups) -> float:
    """Subtract from the binaries of each exact group the coefficient that most have. Return the sum of those."""
    shift = 0.0
    for j in cut.pattern[: cut.length[0]]:
        group, a = groups.of_variable[j], cut.val[j]
        if group != NONE and groups.is_exact[group] and a != 0.0:
            members = groups.binary[groups.ptr[group] : groups.ptr[group + 1] - 1]
            saved = 0
            for y in members:
                saved += int(abs(cut.val[y] - a) <= tol.SMALL_LOSS * abs(a)) - int(cut.val[y] == 0.0)
            if saved > 0:
                shift += a
                for y in members:
                    add_term(cut, y, -a)
    return shift


@subroutine
def write_cut(
    cut: SparseSum, rhs: float, columns: Columns, origin: int, max_length: int, min_efficacy: float, buffer: CutBuffer
) -> None:
    """Move ``cut <= rhs`` to the buffer, if it has at most ``max_length`` terms without its small ones."""
    shift = _thin_out(cut, columns.bounds.groups)
    rhs += tol.LONG_SUM_ROUNDING * abs(shift) - shift
    pattern = cut.pattern[: cut.length[0]]
    if has_capacity(buffer, len(pattern)):
        start = buffer.ptr[buffer.finished[0]]
        length = 0
        largest = 0.0
        for j in pattern:
            largest = max(largest, abs(cut.val[j]))
        for j in pattern:
            if abs(cut.val[j]) > tol.SMALL_MIR_COEFFICIENT * largest and not has_cancelled(cut, j):
                buffer.idx[start + length] = j
                buffer.val[start + length] = cut.val[j]
                length += 1
            else:
                rhs += cost_of_dropping(cut, columns, j, 1.0)
        if 0 < length <= max_length:
            rhs += tol.PROOF_MARGIN * largest
            finish_cut(buffer, length, rhs, origin, -1, columns.lo, columns.hi, columns.point, min_efficacy)
    clear(cut)
