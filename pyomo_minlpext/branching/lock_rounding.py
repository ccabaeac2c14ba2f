"""Fractional integers that need no branching, because the rest of the point already suits a whole value.

Two boxes that do not overlap are an example: big-M lets their binaries be fractional, but a branch gains nothing.
"""

from typing import NamedTuple

import numpy as np

from pyomo_minlpext import tolerances as tol
from pyomo_minlpext.compiled import Flags, Floats, Ints, frequent, inner
from pyomo_minlpext.presolve.formulation import Formulation
from pyomo_minlpext.problem.disjunctions import NONE
from pyomo_minlpext.problem.problem import ALWAYS, Box
from pyomo_minlpext.problem.tape import Matrix, ints, pointers


class Columns(NamedTuple):
    """By variable: its linear rows, its selection or NONE, and whether nothing but those rows depends on it."""

    ptr: Ints
    row: Ints
    selection: Ints
    movable: Flags
    member_ptr: Ints
    member: Ints

    @classmethod
    def of(cls, formulation: Formulation) -> "Columns":
        lifted, rows, selections = formulation.lifted, formulation.linear, formulation.selections
        curved = [row for row in lifted.rows if not row.is_linear()] + [atom.row(lifted.graph) for atom in lifted.atoms]
        movable = formulation.integer & (formulation.cost == 0)
        movable[lifted.graph.variables(ref for row in curved for ref in row.terms)] = False
        movable[ints(row.indicator >> 1 for row in curved if row.indicator != ALWAYS)] = False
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
        )


@inner
def _fits(rows: Matrix, columns: Columns, j: int, x: Floats, lb: Floats, ub: Floats) -> bool:
    if not lb[j] <= x[j] <= ub[j]:
        return False
    for k in range(columns.ptr[j], columns.ptr[j + 1]):
        r, level = columns.row[k], 0.0
        for e in range(rows.ptr[r], rows.ptr[r + 1]):
            level += rows.val[e] * x[rows.idx[e]]
        if not rows.lo[r] - tol.LP_FEASIBILITY <= level <= rows.hi[r] + tol.LP_FEASIBILITY:
            return False
    return True


@inner
def _select(rows: Matrix, columns: Columns, s: int, x: Floats, lb: Floats, ub: Floats, saved: Floats) -> bool:
    """Try each member as the only one, and then none."""
    first, last = columns.member_ptr[s], columns.member_ptr[s + 1]
    for k in range(first, last):
        saved[k - first], x[columns.member[k]] = x[columns.member[k]], 0.0
    for chosen in range(first, last + 1):
        if chosen < last:
            x[columns.member[chosen]] = 1.0
        fits = chosen == last or _fits(rows, columns, columns.member[chosen], x, lb, ub)
        for k in range(first, last):
            fits = fits and _fits(rows, columns, columns.member[k], x, lb, ub)
        if fits:
            return True
        if chosen < last:
            x[columns.member[chosen]] = 0.0
    for k in range(first, last):
        x[columns.member[k]] = saved[k - first]
    return False


@frequent
def _round_by_locks(
    rows: Matrix, columns: Columns, fractional: Ints, x: Floats, lb: Floats, ub: Floats, saved: Floats, left: Ints
) -> int:
    count, tried = 0, NONE
    for j in fractional:
        value, s = x[j], columns.selection[j]
        if s != NONE and s != tried and value != np.rint(value):
            _select(rows, columns, s, x, lb, ub, saved)
            tried = s
        for way in range(2 if s == NONE and columns.movable[j] else 0):
            x[j] = np.floor(value) + way
            if _fits(rows, columns, j, x, lb, ub):
                break
            x[j] = value
        if x[j] != np.rint(x[j]):
            left[count] = j
            count += 1
    return count


class LockRounding:
    def __init__(self, formulation: Formulation) -> None:
        self._rows, self._columns = formulation.linear, Columns.of(formulation)
        self._saved, self._is_idle = np.empty(formulation.lifted.size), not self._columns.movable.any()

    def round(self, x: Floats, fractional: Ints, box: Box) -> tuple[Floats, Ints]:
        """The point with all made whole that the rows allow at no cost, and the integers that stay fractional."""
        if self._is_idle:
            return x, fractional
        x, left = x.copy(), np.empty(len(fractional), np.int64)
        return x, left[: _round_by_locks(self._rows, self._columns, fractional, x, *box, self._saved, left)]
