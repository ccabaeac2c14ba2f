"""Each alternative's own rows: what the rows that a disjunction switches say where that alternative holds."""

from collections import defaultdict
from collections.abc import Collection, Iterator
from typing import NamedTuple

from pyomo_minlpext.core.problem.disjunctions import NONE, Disjunction
from pyomo_minlpext.core.problem.graph import Form
from pyomo_minlpext.core.problem.problem import ALWAYS, Problem, Row
from pyomo_minlpext.core.problem.ranges import Ranges


class Switched(NamedTuple):
    """A problem's row, and what it says under each alternative, without an indicator or the disjunction's binaries.

    An alternative is left out if the variables' bounds imply that, as they do a big-M row that is switched off.
    """

    origin: Row
    rows: dict[int, Row]


class OwnRows:
    """Looks up the rows that a disjunction switches, in time for their number.

    Those are the indicator constraints of its binaries, and the rows whose only binary terms are its binaries.
    """

    def __init__(self, problem: Problem, rows: list[Row]) -> None:
        self._problem = problem
        #: Each row with its binary terms, listed under its indicator, or else under the first of those.
        self._rows_of: dict[int, list[tuple[Row, list[int]]]] = defaultdict(list)
        is_binary = problem.binary_mask().tolist()
        for row in rows:
            binaries = [j for j in row.terms if j >= 0 and is_binary[j]]
            if row.indicator != ALWAYS:
                self._rows_of[row.indicator >> 1].append((row, binaries))
            elif 0 < len(binaries) < len(row.terms):
                self._rows_of[binaries[0]].append((row, binaries))

    def origins(self, binaries: Collection[int]) -> Iterator[Row]:
        """Yield the rows that the disjunction with these binaries switches, as they are."""
        members = set(binaries)
        for y in binaries:
            for row, terms in self._rows_of.get(y, ()):
                if row.indicator != ALWAYS or members.issuperset(terms):
                    yield row

    def switched_by(self, disjunction: Disjunction) -> list[Switched]:
        """Return the rows that a disjunction switches. One with a binary inside a nonlinear term is not among them."""
        members = set(disjunction.binaries)
        ranges = Ranges(self._problem)
        found = []
        for row in self.origins(disjunction.binaries):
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
