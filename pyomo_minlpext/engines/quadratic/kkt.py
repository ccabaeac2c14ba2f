"""The state of a convex QP, and the inverse of its KKT matrix.

The QP minimises ½·xᵀHx + cost·x over a box and linear rows, where H need only be positive semidefinite. Variable j has
the number j, and the row at position k has the number of variables plus k. The *members* are the variables that are
not held at a value, and the active rows. Each has a *slot* in the symmetric matrix K = [[H, Aᵀ], [A, 0]], which is
kept nonsingular. Its unknowns are a variable's value, and a row's multiplier with the sign reversed.

``inverse`` holds K⁻¹. To join the members, an outsider first gets a slot that *borders* it: with its column κ of the
whole matrix, that has -K⁻¹κ, and κᵀK⁻¹κ less its own entry on the diagonal. Joining and leaving are then both a
principal pivot, as in Goodnight, *A tutorial on the SWEEP operator* (1979).

The rows have *columns* of their own. A column stands for one variable, or for the difference of a variable and its
*mirror*. A column that no row has may do without a variable.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from pyomo_minlpext import tolerances as tol
from pyomo_minlpext.core.compiled import Flags, Floats, Ints, entries, inlined, inner, new_records, subroutine
from pyomo_minlpext.core.problem.tape import Matrix

#: The slot of an outsider, and a variable that a column does not have.
NONE = -1
#: A diagonal pivot must be this share of the largest entry in its column.
_DIAGONAL_SHARE = 0.1
#: The most members. An inversion then takes about a second.
_MAX_MEMBERS = 1000


class KktState:
    """The numbers of the slots in use and of the rows, and the multiplications so far."""

    slots: int
    rows: int
    effort: int
    #: No step is begun beyond this effort.
    last_effort: int
    #: Whether ``inverse`` has to be computed anew.
    is_stale: bool


class Kkt(NamedTuple):
    """A QP with its members and its point."""

    state: Sequence[KktState]
    #: The row at position k is row ``lp_rows[k]`` of ``rows``.
    rows: Matrix
    lp_rows: Ints
    #: By column: its variable, its mirror, and work space.
    variable: Ints
    mirror: Ints
    sums: Floats
    #: By variable: its column, and -1 if it is a mirror or else 1.
    columns: Ints
    signs: Floats
    #: H, row by row. Outside ``first[j]:last[j]``, row j is zero.
    hessian: Floats
    first: Ints
    last: Ints
    #: By variable: the problem, the point with its reduced costs, their rates along ``step``, and the slot.
    cost: Floats
    lb: Floats
    ub: Floats
    x: Floats
    reduced: Floats
    rates: Floats
    slot: Ints
    #: By slot: the number of its variable or row, and whether that is a member.
    owner: Ints
    is_member: Flags
    #: For the slot of a row: its multiplier, and 1 if it is at its lower side or -1 if at its upper.
    multiplier: Floats
    side: Floats
    #: By slot: a direction of the unknowns, and work space.
    step: Floats
    line: Floats
    other_line: Floats
    inverse: Floats

    @classmethod
    def of(cls, hessian: Floats, pattern: Flags, cost: Floats, columns: Ints, signs: Floats, width: int) -> "Kkt":
        """A QP on so many columns, without rows. ``pattern`` marks the Hessian's entries that may ever be nonzero."""
        size = len(cost)
        # No more rows can be active than there are variables, and a pivot borders two outsiders at most.
        slots = min(2 * size, _MAX_MEMBERS) + 2
        variable, mirror = np.full((2, width), NONE)
        variable[columns[signs > 0]] = np.flatnonzero(signs > 0)
        mirror[columns[signs < 0]] = np.flatnonzero(signs < 0)
        last = (pattern * np.arange(1, size + 1)).max(axis=1, initial=0)
        first = np.minimum(size - (pattern * np.arange(size, 0, -1)).max(axis=1, initial=0), last)
        lb, ub, x, reduced, rates = np.zeros((5, size))
        multiplier, side, step, line, other_line = np.zeros((5, slots))
        return cls(
            new_records(KktState),
            Matrix.of([]),
            np.zeros(0, np.int64),
            variable,
            mirror,
            np.zeros(width),
            columns,
            signs,
            hessian.ravel(),
            first,
            last,
            cost,
            lb,
            ub,
            x,
            reduced,
            rates,
            np.full(size, NONE),
            np.zeros(slots, np.int64),
            np.zeros(slots, bool),
            multiplier,
            side,
            step,
            line,
            other_line,
            np.empty(slots * slots),
        )


@inner
def add_multiple(target: Floats, factor: float, source: Floats) -> None:
    """Add a multiple of ``source``, which may be longer, to ``target``."""
    for i in range(len(target)):
        target[i] += factor * source[i]


@inner
def fill(target: Floats, value: float) -> None:
    """Set all the entries of an array."""
    for i in range(len(target)):
        target[i] = value


@inner
def may_step(kkt: Kkt) -> bool:
    """Whether there is room for two more slots, and effort left."""
    state = kkt.state[0]
    return state.slots + 2 <= len(kkt.owner) and state.effort <= state.last_effort


@inlined
def line_of(kkt: Kkt, a: int) -> Floats:
    """The row of ``inverse`` for slot a."""
    start = a * len(kkt.owner)
    return kkt.inverse[start : start + kkt.state[0].slots]


@inner
def row_of(kkt: Kkt, number: int) -> int:
    """The index in ``rows`` of the row with this number."""
    return kkt.lp_rows[number - len(kkt.x)]


@inner
def active_side(kkt: Kkt, a: int) -> float:
    """The value at which the row in slot a is held."""
    r = row_of(kkt, kkt.owner[a])
    return kkt.rows.lo[r] if kkt.side[a] > 0.0 else kkt.rows.hi[r]


@subroutine
def write_point(kkt: Kkt, point: Floats) -> None:
    """Write the value of each column that has a variable."""
    for j in kkt.columns:
        point[j] = 0.0
    for j in range(len(kkt.x)):
        point[kkt.columns[j]] += kkt.signs[j] * kkt.x[j]


@inner
def _add_hessian_row(kkt: Kkt, j: int, factor: float, target: Floats) -> None:
    first = kkt.first[j]
    add_multiple(target[first : kkt.last[j]], factor, kkt.hessian[j * len(kkt.x) + first :])
    kkt.state[0].effort += kkt.last[j] - first


@subroutine
def _sum_active_rows(kkt: Kkt, weights: Floats, sign: float, target: Floats) -> None:
    """Write the sum of the rows that have slots, with ``sign`` times their ``weights``."""
    rows = kkt.rows
    sums = kkt.sums
    for j in kkt.columns:
        sums[j] = 0.0
    for a in range(kkt.state[0].slots):
        if kkt.owner[a] >= len(kkt.x) and weights[a] != 0.0:
            r = row_of(kkt, kkt.owner[a])
            weight = sign * weights[a]
            for e in entries(rows.ptr, r):
                sums[np.uint64(rows.idx[e])] += weight * rows.val[e]
    for j in range(len(kkt.x)):
        target[j] = kkt.signs[j] * sums[np.uint64(kkt.columns[j])]


@subroutine
def compute_reduced_costs(kkt: Kkt) -> None:
    """Compute the reduced costs from the point and the multipliers."""
    _sum_active_rows(kkt, kkt.multiplier, -1.0, kkt.reduced)
    add_multiple(kkt.reduced, 1.0, kkt.cost)
    for j in range(len(kkt.x)):
        if kkt.x[j] != 0.0:
            _add_hessian_row(kkt, j, kkt.x[j], kkt.reduced)


@subroutine
def find_direction(kkt: Kkt, a: int, sign: float) -> float:
    """Fill ``step`` and ``rates`` for a change by ``sign`` in slot a, and return the largest step, or else one.

    What changes is an outsider's unknown, or a member's reduced cost or activity. The other members' stay as they are.
    """
    line = line_of(kkt, a)
    largest = 1.0
    for b in range(len(line)):
        kkt.step[b] = sign * line[b] if abs(line[b]) > tol.QP_ZERO else 0.0
        largest = max(largest, abs(line[b])) if b != a else largest
    if not kkt.is_member[a]:
        kkt.step[a] = sign
    _sum_active_rows(kkt, kkt.step, 1.0, kkt.rates)
    for b in range(len(line)):
        if kkt.owner[b] < len(kkt.x) and kkt.step[b] != 0.0:
            _add_hessian_row(kkt, kkt.owner[b], kkt.step[b], kkt.rates)
    return largest


@subroutine
def move_unknowns(kkt: Kkt, length: float) -> None:
    """Move the point and the multipliers along ``step``."""
    for a in range(kkt.state[0].slots):
        if kkt.owner[a] < len(kkt.x):
            kkt.x[kkt.owner[a]] += length * kkt.step[a]
        else:
            kkt.multiplier[a] -= length * kkt.step[a]


@subroutine
def _write_column(kkt: Kkt, number: int, column: Floats) -> None:
    """Write the entries of the whole matrix between a variable or a row and the owners of the slots."""
    rows = kkt.rows
    size = len(kkt.x)
    fill(column, 0.0)
    if number >= size:
        for e in entries(rows.ptr, row_of(kkt, number)):
            for j in (kkt.variable[rows.idx[e]], kkt.mirror[rows.idx[e]]):
                if j != NONE and kkt.slot[j] != NONE:
                    column[kkt.slot[j]] += kkt.signs[j] * rows.val[e]
        return
    for a in range(len(column)):
        if kkt.owner[a] < size:
            column[a] = kkt.hessian[number * size + kkt.owner[a]]
            continue
        for e in entries(rows.ptr, row_of(kkt, kkt.owner[a])):
            if rows.idx[e] == kkt.columns[number]:
                column[a] += kkt.signs[number] * rows.val[e]


@subroutine
def slot_for(kkt: Kkt, number: int) -> int:
    """The slot of a variable or a row. An outsider gets a new one, which borders the inverse."""
    state = kkt.state[0]
    a = state.slots
    for b in range(a):
        if kkt.owner[b] == number:
            return b
    state.slots += 1
    kkt.owner[a] = number
    kkt.is_member[a] = False
    kkt.multiplier[a] = kkt.step[a] = 0.0
    if number < len(kkt.x):
        kkt.slot[number] = a
    column = kkt.line[: a + 1]
    _write_column(kkt, number, column)
    line = line_of(kkt, a)
    for b in range(a + 1):
        line[b] = 0.0 if kkt.is_member[b] else -column[b]
    for b in range(a):
        if kkt.is_member[b] and column[b] != 0.0:
            add_multiple(line[:a], -column[b], line_of(kkt, b))
            state.effort += a
    for b in range(a):
        line[a] -= column[b] * line[b] if kkt.is_member[b] else 0.0
        kkt.inverse[b * len(kkt.owner) + a] = line[b]
    return a


@subroutine
def drop_outsiders(kkt: Kkt) -> None:
    """Take the slots from all that are no members. The last slot moves into each gap."""
    state = kkt.state[0]
    width = len(kkt.owner)
    for a in range(state.slots - 1, -1, -1):
        if kkt.is_member[a]:
            continue
        if kkt.owner[a] < len(kkt.x):
            kkt.slot[kkt.owner[a]] = NONE
        last = state.slots = state.slots - 1
        if a == last:
            continue
        kkt.owner[a] = kkt.owner[last]
        kkt.is_member[a] = True
        kkt.multiplier[a] = kkt.multiplier[last]
        kkt.side[a] = kkt.side[last]
        if kkt.owner[a] < len(kkt.x):
            kkt.slot[kkt.owner[a]] = a
        for b in range(last):
            kkt.inverse[a * width + b] = kkt.inverse[b * width + a] = kkt.inverse[last * width + b]
        kkt.inverse[a * width + a] = kkt.inverse[last * width + last]


@inner
def _take_line(kkt: Kkt, a: int, copy: Floats) -> float:
    """Begin a pivot in slot a: copy its line, and return 1 if its owner leaves the members or -1 if it joins them."""
    line = line_of(kkt, a)
    for b in range(len(line)):
        copy[b] = line[b] if abs(line[b]) > tol.QP_ZERO else 0.0
    kkt.is_member[a] = not kkt.is_member[a]
    return -1.0 if kkt.is_member[a] else 1.0


@subroutine
def pivot(kkt: Kkt, a: int) -> None:
    """Let the owner of slot a join the members, or leave them."""
    state = kkt.state[0]
    column = kkt.line
    own = line_of(kkt, a)
    reciprocal = 1.0 / own[a]
    sign = _take_line(kkt, a, column)
    for b in range(state.slots):
        factor = column[b] * reciprocal
        line = line_of(kkt, b)
        if factor != 0.0 and b != a:
            add_multiple(line, -factor, column)
            state.effort += state.slots
        line[a] = own[b] = sign * factor
    own[a] = -reciprocal


@subroutine
def pivot_pair(kkt: Kkt, a: int, b: int) -> None:
    """Pivot in two slots at once, which works even if both diagonal entries are zero."""
    state = kkt.state[0]
    line_a, line_b = line_of(kkt, a), line_of(kkt, b)
    determinant = line_a[a] * line_b[b] - line_a[b] * line_a[b]
    aa, ab, bb = line_b[b] / determinant, -line_a[b] / determinant, line_a[a] / determinant
    column_a, column_b = kkt.line, kkt.other_line
    sign_a, sign_b = _take_line(kkt, a, column_a), _take_line(kkt, b, column_b)
    for c in range(state.slots):
        factor_a = column_a[c] * aa + column_b[c] * ab
        factor_b = column_a[c] * ab + column_b[c] * bb
        line = line_of(kkt, c)
        if (factor_a != 0.0 or factor_b != 0.0) and c != a and c != b:
            for i in range(len(line)):
                line[i] -= factor_a * column_a[i] + factor_b * column_b[i]
            state.effort += state.slots
        line[a] = line_a[c] = sign_a * factor_a
        line[b] = line_b[c] = sign_b * factor_b
    line_a[a], line_b[b] = -aa, -bb
    line_a[b] = line_b[a] = -sign_a * sign_b * ab


@inner
def _largest_beside(kkt: Kkt, a: int) -> tuple[int, float]:
    """The other outsider's slot with the largest entry in the line of slot a, and that entry's size."""
    line = line_of(kkt, a)
    best, largest = a, 0.0
    for b in range(len(line)):
        if abs(line[b]) > largest and b != a and not kkt.is_member[b]:
            best, largest = b, abs(line[b])
    return best, largest


@subroutine
def invert(kkt: Kkt) -> None:
    """Compute the inverse anew, with the pivots of Bunch and Kaufman. Members that would make K singular leave."""
    state = kkt.state[0]
    for a in range(state.slots):
        line = line_of(kkt, a)
        _write_column(kkt, kkt.owner[a], line)
        for b in range(len(line)):
            line[b] = -line[b]
        kkt.is_member[a] = False
    for a in range(state.slots):
        for _ in range(state.slots):
            if kkt.is_member[a]:
                break
            b, beside = _largest_beside(kkt, a)
            own = abs(line_of(kkt, a)[a])
            if not max(own, beside) > tol.QP_PIVOT:
                break
            if own >= _DIAGONAL_SHARE * beside:
                pivot(kkt, a)
            elif abs(line_of(kkt, b)[b]) >= _DIAGONAL_SHARE * _largest_beside(kkt, b)[1]:
                pivot(kkt, b)
            elif own * abs(line_of(kkt, b)[b]) > 0.5 * beside * beside:
                pivot(kkt, a)
            else:
                pivot_pair(kkt, a, b)
    drop_outsiders(kkt)
    state.is_stale = False


@subroutine
def clear(kkt: Kkt) -> None:
    """Start again without members, from the point of the box that is nearest to zero."""
    kkt.state[0].slots = 0
    kkt.state[0].is_stale = False
    for j in range(len(kkt.x)):
        kkt.slot[j] = NONE
        kkt.x[j] = min(max(0.0, kkt.lb[j]), kkt.ub[j])
        kkt.reduced[j] = kkt.cost[j]
