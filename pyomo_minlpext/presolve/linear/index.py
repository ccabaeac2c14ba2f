"""The terms of a problem's rows that are variables, by row and by column. The reductions pick their candidates here."""

from functools import cached_property

import numpy as np

from pyomo_minlpext.core.compiled import Flags, Floats, Ints
from pyomo_minlpext.core.problem.problem import Problem
from pyomo_minlpext.core.problem.row_table import RowTable
from pyomo_minlpext.core.problem.tape import Matrix, grouped


class RowIndex:
    """The rows of a problem as they are now. It does not follow later changes, so it only ever suggests candidates."""

    def __init__(self, problem: Problem) -> None:
        self._table = table = RowTable.of(problem)
        self._size = problem.size
        terms = table.matrix.with_entries(table.matrix.idx >= 0)
        end = terms.ptr[-2]
        #: The terms that are variables, without the objective's, and the row of each.
        self.matrix = Matrix(terms.ptr[:-1], terms.idx[:end], terms.val[:end], terms.lo[:-1], terms.hi[:-1])
        self.row_of_entries = self.matrix.row_of_entries()
        #: For each row: the number of those terms, whether it has no others, and its indicator.
        self.lengths: Ints = np.diff(self.matrix.ptr)
        self.is_linear = table.is_linear[:-1]
        self.indicator = table.indicator[:-1]
        #: The rows that have an indicator.
        self.switched = table.switched
        #: For each variable: its cost, the number of rows that have it as a term, whether it is the indicator of one,
        #: and whether it occurs inside a nonlinear term.
        self.cost = np.bincount(terms.idx[end:], terms.val[end:], problem.size)
        self.counts: Ints = np.bincount(self.matrix.idx, minlength=problem.size)
        self.is_indicator = self._flags(table.indicator[table.switched] >> 1)
        self.is_nonlinear = self._flags(table.inside_nodes[1])

    def _flags(self, variables: Ints) -> Flags:
        return np.bincount(variables, minlength=self._size) > 0

    @cached_property
    def _columns(self) -> tuple[Ints, Ints]:
        ptr, order = grouped(self.matrix.idx, self._size)
        return ptr, self.row_of_entries[order]

    def column(self, j: int) -> list[int]:
        """The rows that have variable j as a term."""
        ptr, rows = self._columns
        return rows[ptr[j] : ptr[j + 1]].tolist()

    def rows_containing(self, variables: Flags) -> list[int]:
        """The rows that have one of the flagged variables inside a nonlinear term."""
        rows, inside = self._table.inside_nodes
        return np.unique(rows[variables[inside] & (rows < len(self.lengths))]).tolist()

    def column_sums(self, entries: Floats | Flags) -> Floats:
        """For each variable, the sum of its part of an array that is aligned with the matrix's entries."""
        return np.bincount(self.matrix.idx, entries, self._size).astype(np.float64, copy=False)
