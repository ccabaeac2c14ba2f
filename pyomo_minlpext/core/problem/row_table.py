"""A problem's rows in arrays. They are built once, and shared by all the steps until a row is added or replaced."""

from collections.abc import Sequence
from functools import cached_property
from itertools import compress
from operator import attrgetter, is_

import numpy as np

from pyomo_minlpext.core.compiled import Flags, Floats, Ints
from pyomo_minlpext.core.problem.graph import Graph
from pyomo_minlpext.core.problem.nodes import FUNCTION_BIT, IS_NODE, reachable
from pyomo_minlpext.core.problem.operators import ANY
from pyomo_minlpext.core.problem.problem import ALWAYS, Problem, Row
from pyomo_minlpext.core.problem.tape import Matrix, Tape, ints

#: From this many rows on, it is quicker to find the changed ones than to read them all again.
_MANY_ROWS = 300


class RowTable:
    """Rows whose entries are refs. In a problem's table the last is the objective, without constant or sides.

    Each view of them is computed when it is first read. Nothing may write to the arrays.
    """

    def __init__(self, graph: Graph, matrix: Matrix, indicator: Ints, rows: Sequence[Row] = ()) -> None:
        self.graph = graph
        self.matrix = matrix
        self.indicator = indicator
        self.lengths: Ints = matrix.ptr[1:] - matrix.ptr[:-1]
        self.row_of_entries: Ints = np.arange(len(indicator)).repeat(self.lengths)
        self.is_linear: Flags = np.ones(len(indicator), bool)
        self.is_linear[self.row_of_entries[matrix.idx < 0]] = False
        #: The rows that the arrays were read from, if any.
        self.rows = rows

    @classmethod
    def of(cls, problem: Problem) -> "RowTable":
        """The table of a problem as it is now. Copies of the problem share it until their rows differ."""
        table = problem.table
        if table is None or not table.describes(problem):
            rows = [*problem.rows, Row(dict(problem.objective.terms))]
            if table is None or len(table.rows) < _MANY_ROWS or table.graph is not problem.graph:
                table = cls.of_rows(problem.graph, rows)
            else:
                table = table._updated(rows)
            problem.table = table
        return table

    @classmethod
    def of_rows(cls, graph: Graph, rows: list[Row]) -> "RowTable":
        """A new table of just these rows."""
        return cls(graph, Matrix.of(rows), ints(map(attrgetter("indicator"), rows)), rows)

    def describes(self, problem: Problem) -> bool:
        """Whether the problem has the very rows that the table was built from, and the same objective."""
        return (
            len(self.rows) == len(problem.rows) + 1
            and self.graph is problem.graph
            and all(map(is_, self.rows, problem.rows))
            and self.rows[-1].terms == problem.objective.terms
        )

    def extended(self, matrix: Matrix, indicator: Ints) -> "RowTable":
        """A new table that has further rows before the objective."""
        count = len(self.indicator) - 1
        order = np.concatenate([np.arange(count), np.arange(len(indicator)) + count + 1, [count]])
        return self._spliced(matrix, indicator, order)

    def nonlinear_part(self, further: list[Row]) -> "RowTable":
        """A new table of the nonlinear rows, and of some further ones."""
        rows = [self.rows[k] for k in self.nonlinear.tolist()]
        if further:
            return RowTable.of_rows(self.graph, rows + further)
        part = RowTable(self.graph, self.matrix.take(self.nonlinear), self.indicator[self.nonlinear], rows)
        part.tape = self.tape
        return part

    def _updated(self, rows: list[Row]) -> "RowTable":
        """A new table of some rows. Only those that this one lacks are read, and the others are copied."""
        known = ints(map(id, self.rows))
        wanted = ints(map(id, rows))
        by_id = known.argsort()
        order = by_id[np.minimum(known[by_id].searchsorted(wanted), len(known) - 1)]
        is_new = known[order] != wanted
        new = RowTable.of_rows(self.graph, list(compress(rows, is_new.tolist())))
        order[is_new] = len(known) + np.arange(len(new.rows))
        return self._spliced(new.matrix, new.indicator, order, rows)

    def _spliced(self, matrix: Matrix, indicator: Ints, order: Ints, rows: Sequence[Row] = ()) -> "RowTable":
        """A new table of the rows at some positions among its own, which further ones follow."""
        both = Matrix.stacked([self.matrix, matrix])
        return RowTable(self.graph, both.take(order), np.concatenate([self.indicator, indicator])[order], rows)

    @cached_property
    def linear_first(self) -> Ints:
        """The positions of the linear rows, and then those of the others."""
        return (~self.is_linear).argsort(kind="stable")

    @cached_property
    def linear(self) -> Matrix:
        """The linear rows."""
        return self.matrix.take(self.is_linear.nonzero()[0])

    @cached_property
    def nonlinear(self) -> Ints:
        """The positions of the nonlinear rows."""
        return (~self.is_linear).nonzero()[0]

    @cached_property
    def tape(self) -> Tape:
        """A function for the terms of each nonlinear row."""
        rows = self.matrix.take(self.nonlinear)
        return Tape.of_sums(self.graph, rows.ptr, rows.idx, rows.val, np.zeros(len(rows.lo)))

    @cached_property
    def switched(self) -> Ints:
        """The positions of the rows that have an indicator."""
        return (self.indicator != ALWAYS).nonzero()[0]

    def occurrences(self) -> tuple[Ints, Ints]:
        """The row and the variable of each occurrence: in the linear rows, in the others, and as an indicator."""
        rows = self.row_of_entries[self.is_linear[self.row_of_entries]], self.nonlinear[self.tape.function_of_entries()]
        variables = self.linear.idx, self.tape.var, self.indicator[self.switched] >> 1
        return np.concatenate([*rows, self.switched]), np.concatenate(variables)

    @cached_property
    def inside_nodes(self) -> tuple[Ints, Ints]:
        """The row and the variable of each occurrence inside a nonlinear term. A pair may be listed several times."""
        nodes = self.matrix.with_entries(self.matrix.idx < 0)
        keys = reachable(self.graph.arrays, self.graph.size, nodes.ptr, nodes.idx, ANY)
        keys = keys[keys & IS_NODE == 0]
        return keys >> FUNCTION_BIT, keys & (IS_NODE - 1)

    def entries_of(self, variables: Flags) -> Flags:
        """For each entry, whether it is one of the flagged variables."""
        return np.append(variables, False)[np.maximum(self.matrix.idx, -1)]

    def row_sums(self, entries: Floats | Flags) -> Floats:
        """For each row, the sum of its part of an array that is aligned with the entries."""
        return np.bincount(self.row_of_entries, entries, len(self.lengths)).astype(np.float64, copy=False)
