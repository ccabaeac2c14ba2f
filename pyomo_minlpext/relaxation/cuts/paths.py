"""Path cuts (Van Roy and Wolsey, "Valid inequalities and separation for uncapacitated fixed charge networks").

Let a chain of sums of rows say Σⱼ aᵢⱼ·zⱼ >= bᵢ for z >= 0, with 0 = b₀ < b₁ < ... < bₗ. Let aⱼ be the largest
coefficient of column j, and i the first sum in which it is positive. Then

    Σⱼ min(aⱼ·zⱼ, bₗ - bᵢ₋₁) >= bₗ,

since the sum before the first term that reaches its cap supplies bᵢ₋₁. Each term is bounded by aⱼ·zⱼ, or by its value
at the variable bound under each alternative. In lot sizing these are the (l, S) inequalities.
"""

from typing import NamedTuple

import numpy as np

from pyomo_minlpext import tolerances as tol
from pyomo_minlpext.core.compiled import Floats, inner, subroutine
from pyomo_minlpext.core.problem.disjunctions import NONE
from pyomo_minlpext.relaxation.cuts.buffer import PATH, CutBuffer
from pyomo_minlpext.relaxation.cuts.row_sums import (
    Columns,
    SparseSum,
    add_column,
    add_term,
    clear,
    cost_of_dropping,
    has_cancelled,
    plain_bound,
    sign_of,
    write_cut,
)


class Path(NamedTuple):
    """The state of a path inequality while rows are added to its chain."""

    #: The largest coefficient of each column's distance from its base.
    inflows: SparseSum
    #: By column: the demand before its first sum.
    earlier: Floats
    #: One entry: the demand of the last sum.
    demand: Floats

    @classmethod
    def empty(cls, size: int) -> "Path":
        """The path of no sums over so many columns."""
        return cls(SparseSum.empty(size), np.zeros(size), np.zeros(1))


@inner
def start_path(path: Path) -> None:
    """Forget the sums so far."""
    clear(path.inflows)
    path.demand[0] = 0.0


@inner
def base_side(columns: Columns, j: int) -> int:
    """The side of a column whose constant bound serves as its origin: one that is zero, or else the nearer one."""
    if columns.lo[j] == 0.0:
        return 2 * j
    return 2 * j + (columns.hi[j] == 0.0 or columns.hi[j] - columns.point[j] < columns.point[j] - columns.lo[j])


@subroutine
def extend_path(path: Path, total: SparseSum, sign: float, columns: Columns) -> bool:
    """Append the sum ``sign·total >= 0`` if its demand exceeds the last one, and return whether it did."""
    demand = error = 0.0
    for j in total.pattern[: total.length[0]]:
        side = base_side(columns, j)
        amount = -sign * total.val[j] * sign_of(side) * plain_bound(columns, side)
        if has_cancelled(total, j):
            amount = -cost_of_dropping(total, columns, j, sign)
        demand += amount
        error += abs(amount)
    demand -= tol.LONG_SUM_ROUNDING * error
    if not demand > path.demand[0] + tol.SMALLEST_EXCESS * error:
        return False
    for j in total.pattern[: total.length[0]]:
        a = -sign * total.val[j] * sign_of(base_side(columns, j))
        if a > path.inflows.val[j] and columns.lo[j] < columns.hi[j] and not has_cancelled(total, j):
            if path.inflows.val[j] == 0.0:
                path.earlier[j] = path.demand[0]
            add_term(path.inflows, j, a)
            path.inflows.val[j] = a
    path.demand[0] = demand
    return True


@subroutine
def _add_inflow(path: Path, columns: Columns, j: int, cut: SparseSum, writes: bool) -> tuple[float, float]:
    """The least bound on a column's term at the point, and its constant. ``writes`` takes the rest from the cut."""
    forms = columns.bounds.forms
    side = base_side(columns, j)
    base = plain_bound(columns, side)
    a = path.inflows.val[j]
    cap = path.demand[0] - path.earlier[j]
    if columns.integer[j] and base == np.floor(base):
        a = min(a, cap)
    value = a * (base - sign_of(side) * columns.point[j])
    b = columns.nearest[side ^ 1]
    if b != NONE and columns.bounds.groups.of_variable[forms.idx[forms.ptr[b]]] != NONE:
        reach = forms.hi[b] + base
        const = switched = min(a * reach, cap)
        for e in range(forms.ptr[b], forms.ptr[b + 1]):
            switched += (min(a * (reach + forms.val[e]), cap) - const) * columns.point[forms.idx[e]]
        if switched <= value + tol.TIE * cap:
            for e in range(forms.ptr[b], forms.ptr[b + 1] if writes else 0):
                add_term(cut, forms.idx[e], const - min(a * (reach + forms.val[e]), cap))
            return switched, const + tol.FEW_ROUNDINGS * a * (abs(forms.hi[b]) + abs(base))
    if writes:
        add_column(cut, columns, j, a * sign_of(side))
    return value, a * base


@subroutine
def separate_path(
    path: Path, columns: Columns, cut: SparseSum, max_length: int, min_efficacy: float, buffer: CutBuffer
) -> None:
    """Add the path's most violated cut to the buffer, if there is one. ``cut`` is empty work space."""
    inflows = path.inflows.pattern[: path.inflows.length[0]]
    supply = 0.0
    for j in inflows:
        supply += _add_inflow(path, columns, j, cut, False)[0]
    if supply < (1.0 - min_efficacy) * path.demand[0]:
        rhs = -path.demand[0]
        error = path.demand[0]
        for j in inflows:
            const = _add_inflow(path, columns, j, cut, True)[1]
            rhs += const
            error += abs(const)
        write_cut(cut, rhs + tol.MIR_ROUNDING * error, columns, PATH, max_length, min_efficacy, buffer)
