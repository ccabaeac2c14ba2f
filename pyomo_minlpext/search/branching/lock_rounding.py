"""Rounding of the fractional integers that need no branching, because no row locks them at the current point.

An integer without a cost is rounded if all its rows still hold with the rest of the point as it is. Two boxes that must
not overlap, and do not, are an example: big-M lets their binaries be fractional, but branching on them gains nothing.
"""

from typing import NamedTuple

import numpy as np

from pyomo_minlpext import tolerances as tol
from pyomo_minlpext.core.compiled import Flags, Floats, Ints, inner, kernel, subroutine
from pyomo_minlpext.core.problem.disjunctions import NONE
from pyomo_minlpext.core.problem.problem import ALWAYS, Row
from pyomo_minlpext.core.problem.tape import Matrix, ints, pointers
from pyomo_minlpext.presolve.formulation import Formulation


class Columns(NamedTuple):
    """The linear rows by column, and which variables and selections may be rounded."""

    #: Variable j is in the linear rows ``row[ptr[j]:ptr[j + 1]]``.
    ptr: Ints
    row: Ints
    #: For each variable, the first of its selections whose binaries are all movable, or NONE.
    selection: Ints
    #: Whether a variable is an integer on which only linear rows depend: no cost, nonlinear row or indicator
    #: constraint.
    movable: Flags
    #: Selection s has the binaries ``member[member_ptr[s]:member_ptr[s + 1]]``.
    member_ptr: Ints
    member: Ints
    #: For a movable integer outside the selections, the other one in a row that has just two such, or NONE. Two
    #: binaries often encode a choice among four alternatives, and then neither can be rounded alone.
    partner: Ints

    @classmethod
    def of(cls, formulation: Formulation) -> "Columns":
        """Build the arrays for a formulation."""
        lifted = formulation.lifted
        rows = formulation.linear
        selections = formulation.selections
        nonlinear = [row for row in lifted.rows if not row.is_linear()]
        nonlinear += [Row({atom.expression: 1.0, atom.result: -1.0}, indicator=atom.indicator) for atom in lifted.atoms]
        movable = formulation.integer & ~formulation.has_cost
        movable[lifted.graph.variables(ref for row in nonlinear for ref in row.terms)] = False
        movable[ints(row.indicator >> 1 for row in nonlinear if row.indicator != ALWAYS)] = False
        movable[ints(indicator >> 1 for indicator in formulation.slacks)] = False
        selection = np.full(lifted.size, NONE)
        for s, members in reversed(list(enumerate(ints(each.binaries) for each in selections))):
            selection[members] = s if movable[members].all() else selection[members]
        order = np.argsort(rows.idx, kind="stable")
        return cls(
            np.searchsorted(rows.idx[order], np.arange(lifted.size + 1)),
            rows.row_of_entries()[order],
            selection,
            movable,
            pointers(len(each.binaries) for each in selections),
            ints(j for each in selections for j in each.binaries),
            _partners(rows, movable & (selection == NONE)),
        )


def _partners(rows: Matrix, is_candidate: Flags) -> Ints:
    """For each candidate, the other one in the first of its rows that has just two."""
    of_entries = rows.row_of_entries()
    partner = np.full(len(is_candidate), NONE)
    counts = np.bincount(of_entries[is_candidate[rows.idx]], minlength=len(rows.lo))
    pairs = rows.idx[is_candidate[rows.idx] & (counts[of_entries] == 2)].reshape(-1, 2)
    variables, first = np.unique(pairs, return_index=True)
    partner[variables] = pairs.ravel()[first ^ 1]
    return partner


@inner
def _is_feasible_for(rows: Matrix, columns: Columns, j: int, x: Floats, lb: Floats, ub: Floats) -> bool:
    """Whether ``x`` satisfies the bounds of variable j and all the linear rows that contain it."""
    if not lb[j] <= x[j] <= ub[j]:
        return False
    for k in range(columns.ptr[j], columns.ptr[j + 1]):
        r = columns.row[k]
        activity = 0.0
        for e in range(rows.ptr[r], rows.ptr[r + 1]):
            activity += rows.val[e] * x[rows.idx[e]]
        if not rows.lo[r] - tol.LP_FEASIBILITY <= activity <= rows.hi[r] + tol.LP_FEASIBILITY:
            return False
    return True


@subroutine
def _round_selection(rows: Matrix, columns: Columns, s: int, x: Floats, lb: Floats, ub: Floats, saved: Floats) -> bool:
    """Round the binaries of selection s in ``x``, and return whether that was possible.

    Each binary is tried as the only one at 1, and then all at 0. If nothing is feasible, ``x`` is restored from the
    scratch array ``saved``.
    """
    first, last = columns.member_ptr[s], columns.member_ptr[s + 1]
    for k in range(first, last):
        saved[k - first] = x[columns.member[k]]
        x[columns.member[k]] = 0.0
    for chosen in range(first, last + 1):
        if chosen < last:
            x[columns.member[chosen]] = 1.0
        feasible = chosen == last or _is_feasible_for(rows, columns, columns.member[chosen], x, lb, ub)
        for k in range(first, last):
            feasible = feasible and _is_feasible_for(rows, columns, columns.member[k], x, lb, ub)
        if feasible:
            return True
        if chosen < last:
            x[columns.member[chosen]] = 0.0
    for k in range(first, last):
        x[columns.member[k]] = saved[k - first]
    return False


@subroutine
def _round_pair(rows: Matrix, columns: Columns, j: int, x: Floats, lb: Floats, ub: Floats) -> None:
    """Set variable j and its partner in ``x`` to any two values of 0 and 1 that the rows allow, if there are such."""
    k = columns.partner[j]
    own, other = x[j], x[k]
    for bits in range(4):
        x[j], x[k] = bits & 1, bits >> 1
        if _is_feasible_for(rows, columns, j, x, lb, ub) and _is_feasible_for(rows, columns, k, x, lb, ub):
            return
    x[j], x[k] = own, other


class LockRounding(NamedTuple):
    """The integers to branch on, the rows that may lock them, and work arrays."""

    integers: Ints
    rows: Matrix
    columns: Columns
    #: Room for the integers that are fractional before rounding and after it, and for the values of a selection.
    fractional: Ints
    remaining: Ints
    saved: Floats

    @classmethod
    def of(cls, formulation: Formulation) -> "LockRounding":
        """Build the arrays for a formulation."""
        size = formulation.lifted.size
        fractional, remaining = np.zeros((2, size), np.int64)
        return cls(
            formulation.integers, formulation.linear, Columns.of(formulation), fractional, remaining, np.zeros(size)
        )


@kernel
def round_by_locks(rounding: LockRounding, fractional: Ints, x: Floats, lb: Floats, ub: Floats) -> int:
    """Round in ``x`` those of the ``fractional`` variables that the rows allow, and return how many stay fractional.

    These are written to the start of ``remaining``. The binaries of a selection are rounded together, and so are
    partners. Any other integer is tried down and then up.
    """
    _, rows, columns, _, remaining, saved = rounding
    count = 0
    tried = NONE
    for j in fractional:
        value = x[j]
        s = columns.selection[j]
        if s != NONE and s != tried and value != np.rint(value):
            _round_selection(rows, columns, s, x, lb, ub, saved)
            tried = s
        is_pair = columns.partner[j] != NONE and ub[j] <= 1.0 and ub[columns.partner[j]] <= 1.0
        if is_pair and value != np.rint(value):
            _round_pair(rows, columns, j, x, lb, ub)
        for direction in range(2 if s == NONE and columns.movable[j] and not is_pair else 0):
            x[j] = np.floor(value) + direction
            if _is_feasible_for(rows, columns, j, x, lb, ub):
                break
            x[j] = value
        if x[j] != np.rint(x[j]):
            remaining[count] = j
            count += 1
    return count
