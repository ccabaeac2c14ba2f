"""Each alternative's own rows: what the rows that a disjunction switches say where that alternative holds."""

import math
from collections.abc import Collection
from typing import NamedTuple

import numpy as np

from pyomo_minlpext.core.compiled import Flags, Ints
from pyomo_minlpext.core.problem.disjunctions import NONE, Disjunction
from pyomo_minlpext.core.problem.graph import Form
from pyomo_minlpext.core.problem.problem import ALWAYS, Problem, Row
from pyomo_minlpext.core.problem.ranges import Ranges
from pyomo_minlpext.core.problem.row_table import RowTable
from pyomo_minlpext.core.problem.tape import grouped


class Switched(NamedTuple):
    """A problem's row, and what it says under each alternative, without an indicator or the disjunction's binaries.

    An alternative is left out if the variables' bounds imply that, as they do a big-M row that is switched off.
    """

    origin: Row
    rows: dict[int, Row]


def switches_of(table: RowTable, is_binary: Flags, most: float = math.inf) -> tuple[Ints, Ints]:
    """Return the rows that a binary switches, and that binary for each. The objective is not among them.

    It is the row's indicator, or else the first of the ``most`` binaries that it may have beside other terms.
    """
    binaries = table.matrix.with_entries(table.entries_of(is_binary))
    counts = np.diff(binaries.ptr)
    switch = table.indicator >> 1
    is_big_m = (table.indicator == ALWAYS) & (counts > 0) & (counts <= most) & (counts < table.lengths)
    switch[is_big_m] = binaries.idx[binaries.ptr[:-1][is_big_m]]
    rows = (switch[:-1] >= 0).nonzero()[0]
    return rows, switch[rows]


class OwnRows:
    """Looks up the rows that a disjunction switches, in time for their number.

    Those are the indicator constraints of its binaries, and the rows whose only binary terms are its binaries.
    """

    def __init__(self, problem: Problem, rows: list[Row] | None = None) -> None:
        """Look among these ``rows``, or else among the problem's."""
        self._problem = problem
        table = RowTable.of(problem) if rows is None else RowTable.of_rows(problem.graph, [*rows, Row({})])
        self._rows = table.rows
        is_binary = problem.binary_mask()
        self._counts = table.row_sums(table.entries_of(is_binary)).astype(int).tolist()
        switched, switches = switches_of(table, is_binary)
        #: The binaries that switch a row.
        self.switches: list[int] = np.unique(switches).tolist()
        ptr, order = grouped(switches, problem.size)
        self._ptr, self._positions = ptr.tolist(), switched[order].tolist()

    def positions(self, binaries: Collection[int]) -> list[int]:
        """The positions of the rows that the disjunction with these binaries switches."""
        members = set(binaries)
        rows, counts = self._rows, self._counts
        return [
            k
            for y in binaries
            for k in self._positions[self._ptr[y] : self._ptr[y + 1]]
            if counts[k] == 1 or rows[k].indicator != ALWAYS or counts[k] == len(members.intersection(rows[k].terms))
        ]

    def origins(self, binaries: Collection[int]) -> list[Row]:
        """Those rows, as they are."""
        return [self._rows[k] for k in self.positions(binaries)]

    def switched_by(self, disjunction: Disjunction, positions: list[int] | None = None) -> list[Switched]:
        """Return the rows that a disjunction switches, or those of them at some ``positions``.

        One with a binary inside a nonlinear term is not among them.
        """
        members = set(disjunction.binaries)
        ranges = Ranges(self._problem)
        found = []
        for position in self.positions(disjunction.binaries) if positions is None else positions:
            row = self._rows[position]
            nonlinear = row.nonlinear()
            if nonlinear and not members.isdisjoint(self._problem.graph.variables(nonlinear)):
                continue
            terms = {ref: coef for ref, coef in row.terms.items() if ref not in members}
            least, most = ranges.of_form(Form(terms))
            has_domain = bool(nonlinear) and not ranges.is_finite(nonlinear)
            rows = {}
            for k in _enforcing(row, disjunction):
                shift = row.terms.get(k, 0.0) if k != NONE else 0.0
                if has_domain or least < row.lo - shift or most > row.hi - shift:
                    rows[k] = Row(terms, row.lo - shift, row.hi - shift, ALWAYS, row.source, row.convex_on)
            found.append(Switched(row, rows))
        return found


def _enforcing(row: Row, disjunction: Disjunction) -> tuple[int, ...]:
    """The alternatives under which a row's indicator holds."""
    if row.indicator == ALWAYS:
        return disjunction.alternatives()
    binary = row.indicator >> 1
    return (binary,) if row.indicator & 1 else tuple(k for k in disjunction.alternatives() if k != binary)
