"""A problem's rows by row and by column, as arrays from which the reductions pick their candidates."""

from functools import cached_property

import numpy as np

from pyomo_minlpext.core.compiled import Flags, Floats, Ints
from pyomo_minlpext.core.problem.problem import ALWAYS, Problem
from pyomo_minlpext.core.problem.tape import Matrix, ints


class RowIndex:
    """The rows of a problem as they are now. It does not follow later changes, so it only ever suggests candidates."""

    def __init__(self, problem: Problem) -> None:
        full, self._size = Matrix.of(problem.rows), problem.size
        row_of_entries, is_variable = full.row_of_entries(), full.idx >= 0
        #: The row of each entry of ``matrix``, which holds the terms that are variables.
        self.row_of_entries: Ints = row_of_entries[is_variable]
        ptr = np.searchsorted(self.row_of_entries, np.arange(len(full.lo) + 1))
        self.matrix = Matrix(ptr, full.idx[is_variable], full.val[is_variable], full.lo, full.hi)
        #: For each row: the number of its linear terms, whether it has no others, and its indicator.
        self.lengths: Ints = np.diff(ptr)
        self.is_linear: Flags = self.lengths == np.diff(full.ptr)
        self.indicator = ints(row.indicator for row in problem.rows)
        #: For each variable: the number of rows that have it as a term, and whether it is the indicator of one.
        self.counts: Ints = np.bincount(self.matrix.idx, minlength=problem.size)
        self.is_indicator = self._flags(self.indicator[self.indicator != ALWAYS] >> 1)
        self._nonlinear_entries = row_of_entries[~is_variable], full.idx[~is_variable]
        self._graph, nodes = problem.graph, [*full.idx[~is_variable].tolist(), *problem.objective.nonlinear_terms()]
        #: For each variable, whether it occurs inside a nonlinear term.
        self.is_nonlinear = self._flags(ints(problem.graph.variables(nodes)))

    def _flags(self, variables: Ints) -> Flags:
        return np.bincount(variables, minlength=self._size) > 0

    @cached_property
    def _columns(self) -> tuple[list[int], Ints]:
        return [0, *np.cumsum(self.counts).tolist()], self.row_of_entries[np.argsort(self.matrix.idx, kind="stable")]

    def column(self, j: int) -> list[int]:
        """The rows that have variable j as a term."""
        ptr, rows = self._columns
        return rows[ptr[j] : ptr[j + 1]].tolist()

    def rows_with(self, variables: Flags) -> Flags:
        """For each row, whether one of the flagged variables is among its terms."""
        return self.row_sums(variables[self.matrix.idx]) > 0

    def rows_containing(self, variables: Flags) -> list[int]:
        """The rows that have one of the flagged variables inside a nonlinear term."""
        if not (variables & self.is_nonlinear).any():
            return []
        (rows, refs), reached = self._nonlinear_entries, set(np.flatnonzero(variables).tolist())
        for ref in self._graph.below(refs.tolist()):
            if not reached.isdisjoint(self._graph[ref].args):
                reached.add(ref)
        return np.unique(rows[np.isin(refs, ints(reached))]).tolist()

    def row_sums(self, entries: Floats | Flags) -> Floats:
        """For each row, the sum of its part of an array that is aligned with the matrix's entries."""
        return np.bincount(self.row_of_entries, entries, len(self.lengths)).astype(np.float64)

    def column_sums(self, entries: Floats | Flags) -> Floats:
        """For each variable, the sum of its part of an array that is aligned with the matrix's entries."""
        return np.bincount(self.matrix.idx, entries, self._size).astype(np.float64)
