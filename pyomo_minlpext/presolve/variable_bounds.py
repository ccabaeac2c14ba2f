"""Variable bounds: bounds on a continuous variable that depend on integers, such as ``x <= Σ uₖ·yₖ`` over sizes k.

The binaries fall into *groups*, in each of which at most one is 1: the selections, and single binaries. All that the
rows and probing say about one bound of a variable under the alternatives of one group is merged into one of them.
The *sides* of variable j are numbered 2j for its lower bound and 2j + 1 for its upper.
"""

from typing import NamedTuple

import numpy as np

from pyomo_minlpext import tolerances as tol
from pyomo_minlpext.core.compiled import Flags, Floats, Ints
from pyomo_minlpext.core.problem.disjunctions import NONE, Disjunction
from pyomo_minlpext.core.problem.problem import Box
from pyomo_minlpext.core.problem.tape import Matrix, ints, pointers, spans
from pyomo_minlpext.presolve.implications import Implications

#: The binaries of a longer selection are groups of their own, since each variable bound would have them all.
_LARGEST_GROUP = 40


class Groups(NamedTuple):
    """The groups. Each has an alternative for each of its binaries, and a last one in which all of them are zero."""

    #: By variable: its group or NONE, and its alternative in that.
    of_variable: Ints
    alternative: Ints
    #: Group g has the alternatives ``ptr[g]:ptr[g + 1]``. The binary of the last is NONE.
    ptr: Ints
    binary: Ints
    #: Whether the last alternative cannot occur.
    is_exact: Flags

    @classmethod
    def of(cls, selections: list[Disjunction], is_binary: Flags) -> "Groups":
        """Group the binaries by the selections that share none with an earlier one."""
        is_single = is_binary.copy()
        chosen = []
        for selection in selections:
            if len(selection.binaries) <= _LARGEST_GROUP and is_single[list(selection.binaries)].all():
                is_single[list(selection.binaries)] = False
                chosen.append(selection)
        chosen += [Disjunction((j,)) for j in np.flatnonzero(is_single).tolist()]
        ptr = pointers(len(selection.binaries) + 1 for selection in chosen)
        binary = ints(j for selection in chosen for j in (*selection.binaries, NONE))
        at = np.flatnonzero(binary != NONE)
        of_variable, alternative = np.full((2, len(is_binary)), NONE)
        of_variable[binary[at]] = np.searchsorted(ptr, at, "right") - 1
        alternative[binary[at]] = at - ptr[of_variable[binary[at]]]
        return cls(of_variable, alternative, ptr, binary, np.array([selection.exact for selection in chosen], bool))


class VariableBounds(NamedTuple):
    """Variable bounds ``±x <= const + Σ coef·y``, with the minus sign on a lower side."""

    groups: Groups
    #: The bounds on side s are the rows ``ptr[s]:ptr[s + 1]`` of ``forms``, whose ``hi`` is the constant.
    ptr: Ints
    forms: Matrix

    @classmethod
    def of(cls, rows: Matrix, implications: Implications, groups: Groups, integer: Flags, box: Box) -> "VariableBounds":
        """The variable bounds that follow from these rows and implications, within the global box."""
        sides, forms = _single_variable_rows(rows, integer)
        group = _common_group(forms, groups)
        merged, general = np.flatnonzero(group != NONE), np.flatnonzero((group == NONE) & (np.diff(forms.ptr) == 1))
        table = _Table(groups, integer, box, implications, sides[merged], forms.take(merged))
        found = [table.bounds(), (sides[general], forms.take(general))]
        sides = np.concatenate([each for each, _ in found])
        order = np.argsort(sides, kind="stable")
        ptr = np.searchsorted(sides[order], np.arange(2 * len(integer) + 1))
        return cls(groups, ptr, Matrix.stacked([each for _, each in found]).take(order))

    @classmethod
    def none(cls, integer: Flags) -> "VariableBounds":
        """No variable bounds, and no groups."""
        return cls(Groups.of([], integer & False), np.zeros(2 * len(integer) + 1, np.int64), Matrix.of([]))


def are_variable_bounds(rows: Matrix, groups: Groups, integer: Flags) -> Flags:
    """Whether each row has one continuous variable, and else one integer or the binaries of one group."""
    others = rows.with_entries(integer[rows.idx])
    has_one = np.diff(rows.ptr) - np.diff(others.ptr) == 1
    return has_one & ((np.diff(others.ptr) == 1) | (_common_group(others, groups) != NONE))


def _common_group(forms: Matrix, groups: Groups) -> Ints:
    """For each row, the group of all its variables, or NONE."""
    row = forms.row_of_entries()
    group = np.full(len(forms.hi), NONE)
    group[row] = groups.of_variable[forms.idx]
    group[row[group[row] != groups.of_variable[forms.idx]]] = NONE
    return group


def _single_variable_rows(rows: Matrix, integer: Flags) -> tuple[Ints, Matrix]:
    """The finite sides of the rows with one continuous variable, solved for it: its sides, and their forms."""
    single = np.flatnonzero(rows.row_sums(~integer[rows.idx]) == 1)
    upper, lower = single[rows.hi[single] < np.inf], single[rows.lo[single] > -np.inf]
    rows = rows.take(np.append(upper, lower))
    sign = np.where(np.arange(len(rows.hi)) < len(upper), 1.0, -1.0)
    is_continuous = ~integer[rows.idx]
    pivot = sign * rows.val[is_continuous]
    forms = rows.with_entries(~is_continuous)
    with np.errstate(all="ignore"):
        factor = sign / np.abs(pivot)
        const = factor * np.where(sign > 0, rows.hi, rows.lo)
        forms = forms._replace(val=-forms.val * factor[forms.row_of_entries()], hi=const)
        size = np.abs(const) + forms.row_sums(np.abs(forms.val))
    kept = np.flatnonzero(size < tol.LARGEST_BOUND)
    forms = forms._replace(hi=const + tol.FEW_ROUNDINGS * size)
    return (2 * rows.idx[is_continuous] + (pivot > 0))[kept], forms.take(kept)


class _Table:
    """For pairs of a side and a group, the least known bound on ``±x`` under each alternative of the group."""

    def __init__(
        self, groups: Groups, integer: Flags, box: Box, implications: Implications, sides: Ints, forms: Matrix
    ) -> None:
        self._groups = groups
        always = np.column_stack([-box.lb, box.ub]).ravel()
        implied = np.column_stack([-implications.lo, implications.hi]).ravel()
        implied_side = (2 * implications.variable[:, None] + np.arange(2)).ravel()
        literal = np.repeat(implications.literal, 2)
        is_useful = (implied < always[implied_side]) & ~integer[implied_side >> 1]
        is_useful &= groups.of_variable[literal >> 1] != NONE
        implied, literal = implied[is_useful], literal[is_useful]

        group = groups.of_variable[np.append(forms.idx[forms.ptr[:-1]], literal >> 1)]
        count = max(len(groups.is_exact), 1)
        pairs, pair = np.unique(np.append(sides, implied_side[is_useful]) * count + group, return_inverse=True)
        self._side, self._group = np.divmod(pairs, count)
        self._lengths = np.diff(groups.ptr)[self._group]
        self._ptr = pointers(self._lengths)
        self._cells = np.repeat(always[self._side], self._lengths)
        self._enter_rows(pair[: len(sides)], forms)
        self._enter_implications(pair[len(sides) :], literal, implied)

    def _enter_rows(self, pair: Ints, forms: Matrix) -> None:
        lengths = self._lengths[pair]
        values = np.repeat(forms.hi, lengths)
        np.add.at(values, pointers(lengths)[forms.row_of_entries()] + self._groups.alternative[forms.idx], forms.val)
        np.minimum.at(self._cells, spans(self._ptr[pair], lengths), values)

    def _enter_implications(self, pair: Ints, literal: Ints, implied: Floats) -> None:
        own_cell = self._ptr[pair] + self._groups.alternative[literal >> 1]
        is_one = (literal & 1) == 1
        np.minimum.at(self._cells, own_cell[is_one], implied[is_one])
        # A binary is zero under all the other alternatives.
        lengths = self._lengths[pair[~is_one]]
        cell = spans(self._ptr[pair[~is_one]], lengths)
        is_other = cell != np.repeat(own_cell[~is_one], lengths)
        np.minimum.at(self._cells, cell[is_other], np.repeat(implied[~is_one], lengths)[is_other])

    def bounds(self) -> tuple[Ints, Matrix]:
        """The sides and the forms of the pairs whose bounds are moderate and differ among the alternatives."""
        groups, cells, last = self._groups, self._cells, self._ptr[1:] - 1
        if not len(last):
            return self._side, Matrix.of([])
        # Any value is valid for an alternative that cannot occur. The least one makes the coefficients nonnegative.
        cells[last] = np.where(groups.is_exact[self._group], np.minimum.reduceat(cells, self._ptr[:-1]), cells[last])
        size = np.maximum.reduceat(np.abs(cells), self._ptr[:-1])
        cells = np.clip(cells, -tol.LARGEST_BOUND, tol.LARGEST_BOUND)
        coefs = cells - np.repeat(cells[last], self._lengths)
        # A tiny difference goes into the constant.
        is_tiny = np.abs(coefs) <= tol.SMALL_LOSS * np.repeat(size, self._lengths)
        const = cells[last] + np.maximum.reduceat(coefs * is_tiny, self._ptr[:-1]) + tol.FEW_ROUNDINGS * size
        binaries = groups.binary[spans(groups.ptr[self._group], self._lengths)]
        forms = Matrix(self._ptr, binaries, coefs, np.full(len(last), -np.inf), const).with_entries(~is_tiny)
        kept = np.flatnonzero((np.diff(forms.ptr) > 0) & (size < tol.LARGEST_BOUND))
        return self._side[kept], forms.take(kept)
