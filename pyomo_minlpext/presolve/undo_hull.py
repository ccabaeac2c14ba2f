"""The presolver that folds the copies of ``gdp.hull`` back into the variables that they were taken from.

The model may have been edited since, so a hull is recognised by its algebra alone. A *copy* is a variable that its own
bounds and rows hold at zero unless one binary of a selection is 1. Where an equation makes x the sum of copies with
different binaries, each copy is x times its binary. A row on one alternative's copies, an ε-perspective too, then says
something about x where that binary is 1, and nothing where it is 0.
"""

from collections import defaultdict
from typing import NamedTuple

from pyomo_minlpext import tolerances as tol
from pyomo_minlpext.core.problem.disjunctions import NONE
from pyomo_minlpext.core.problem.graph import Form
from pyomo_minlpext.core.problem.problem import ALWAYS, Problem, Row, literal
from pyomo_minlpext.core.problem.ranges import Ranges
from pyomo_minlpext.presolve.domains import domains_lost_by_substitution
from pyomo_minlpext.presolve.linear.reducer import Reducer
from pyomo_minlpext.presolve.presolver import Presolved
from pyomo_minlpext.presolve.squares import is_miqp


class _Copy(NamedTuple):
    """A variable that is zero unless ``owner`` is 1.

    With NONE as its owner it serves all the alternatives that do not use the original: it is zero where one of
    ``others`` is 1, and elsewhere has the range ``bounds``.
    """

    owner: int
    others: frozenset[int]
    bounds: tuple[float, float]


class _Folded(NamedTuple):
    """The indicator constraints that replace the rows at ``positions``, and the value of each copy."""

    rows: list[Row]
    positions: set[int]
    values: dict[int, Form]


def undo_hull(presolved: Presolved) -> int:
    """Fold the hulls of transformed disjunctions, and count their copies. It must run on the declared bounds."""
    problem = presolved.problem
    switches = problem.transformed_binaries()
    if not switches and is_miqp(problem):  # copies slow a QP far more than an LP, whoever has written them
        switches = set(problem.binary_mask().nonzero()[0].tolist())
    selections = [set(row.terms) for row in problem.rows if _is_exact_selection(row, switches)] if switches else []
    if not selections:
        return 0
    folder = _Folder(problem, switches)
    folded = [found for found in map(folder.fold, selections) if found is not None]
    if not folded:
        return 0
    reducer = Reducer(presolved)
    for _, positions, values in folded:
        for k in positions:
            reducer.remove(k)
        for copy, value in values.items():
            reducer.eliminate(copy, value)
    reducer.finish()
    problem.rows += [row for each in folded for row in each.rows]
    presolved.renew_prober()
    return sum(len(each.values) for each in folded)


def _is_exact_selection(row: Row, switches: set[int]) -> bool:
    is_sum = row.lo == row.hi != 0 and all(j in switches and coef == row.hi for j, coef in row.terms.items())
    return is_sum and row.indicator == ALWAYS and len(row.terms) > 1


class _Folder:
    """Finds the hull of one selection at a time. It changes nothing."""

    def __init__(self, problem: Problem, switches: set[int]) -> None:
        self._problem = problem
        self._ranges = Ranges(problem)
        # Pyomo gives copies to a variable that its bounds fix at zero too, but no rows that would show them as such.
        fixed = {j for j, lb in enumerate(problem.lb) if lb == problem.ub[j] and not problem.integer[j]}
        self._variables = [set(problem.graph.variables(row.terms)).difference(fixed) for row in problem.rows]
        self._rows_of: dict[int, list[int]] = defaultdict(list)
        for k, variables in enumerate(self._variables):
            for j in variables:
                self._rows_of[j].append(k)
        forms = [problem.objective, *problem.definitions.values(), *(form for _, form in problem.dependents)]
        needed = set(problem.graph.variables(ref for form in forms for ref in form.terms))
        needed.update(problem.definition_refs, (j for j, _ in problem.dependents), fixed)
        #: For each variable that could be eliminated, the linear rows that have only it beside some switches.
        self._bounding: dict[int, list[Row]] = defaultdict(list)
        for row in problem.rows:
            others = [ref for ref in row.terms if ref not in switches]
            is_bound = row.indicator == ALWAYS and len(others) == 1 and others[0] >= 0
            if is_bound and not problem.integer[others[0]] and others[0] not in needed:
                self._bounding[others[0]].append(row)
        #: Those variables with the switches in these rows, under the first of the switches.
        self._candidates: dict[int, list[tuple[int, frozenset[int]]]] = defaultdict(list)
        for j, rows in self._bounding.items():
            if named := frozenset(y for row in rows for y in row.terms if y != j):
                self._candidates[min(named)].append((j, named))
        #: The rows of the hulls that were found.
        self._taken: set[int] = set()

    def fold(self, binaries: set[int]) -> _Folded | None:
        """Return what replaces the hull of an exact selection. None if it has none, or if a copy has another use."""
        near = ((j, named) for y in binaries for j, named in self._candidates[y] if named <= binaries)
        copies = {j: copy for j, named in near if (copy := self._as_copy(j, named)) is not None}
        folded = _Folded([], set(), {})
        originals: dict[int, Form] = {}
        for k in sorted({k for j in copies for k in self._rows_of[j]}):
            if originals.keys().isdisjoint(self._variables[k]):
                originals |= self._read_link(k, copies, binaries, folded)
        for k in sorted({k for j in originals for k in self._rows_of[j]} - folded.positions):
            if not self._read_own_row(k, copies, originals, binaries, folded):
                return None
        if not originals or not self._taken.isdisjoint(folded.positions):
            return None
        self._taken |= folded.positions
        return folded

    def _as_copy(self, j: int, named: frozenset[int]) -> _Copy | None:
        """Return the variable as a copy, if its rows with only the ``named`` binaries of one selection make it one."""
        rows = self._bounding[j]
        elsewhere = self._range_under(NONE, j, rows)
        if len(named) == 1 and elsewhere == (0.0, 0.0):
            return _Copy(min(named), frozenset(), (self._problem.lb[j], self._problem.ub[j]))
        if all(self._range_under(y, j, rows) == (0.0, 0.0) for y in named):
            return _Copy(NONE, named, elsewhere)
        return None

    def _range_under(self, binary: int, j: int, rows: list[Row]) -> tuple[float, float]:
        """The range that such rows leave a variable where one binary is 1. NONE stands for one that they lack."""
        lo, hi = self._problem.lb[j], self._problem.ub[j]
        for row in rows:
            shift = row.terms.get(binary, 0.0)
            low, high = sorted((side - shift) / row.terms[j] for side in (row.lo, row.hi))
            lo, hi = max(lo, low), min(hi, high)
        return lo, hi

    def _read_link(self, k: int, copies: dict[int, _Copy], binaries: set[int], folded: _Folded) -> dict[int, Form]:
        """If row k makes a variable the sum of copies, fold it. Return each copy's value where it is not zero."""
        problem, row = self._problem, self._problem.rows[k]
        parts = {j: copies[j] for j in row.terms if j in copies}
        rest = [j for j in row.terms if j not in parts]
        if row.indicator != ALWAYS or row.lo != row.hi or len(rest) != 1 or rest[0] < 0 or rest[0] in binaries:
            return {}
        owners = {copy.owner for copy in parts.values()}
        shared = [copy for copy in parts.values() if copy.owner == NONE]
        if len(owners) < len(parts) or (shared and not shared[0].others >= owners - {NONE}):
            return {}
        remainder = Form({rest[0]: -row.terms[rest[0]]}, row.hi)
        originals = {j: remainder.scaled(1 / row.terms[j]) for j in parts}
        bounds = {j: Row.of(originals[j], *copy.bounds, source=row.source) for j, copy in parts.items()}
        if not all(self._is_implied(bounds[j]) for j, copy in parts.items() if copy.owner == NONE):
            return {}
        for j, copy in parts.items():
            weight = Form(dict.fromkeys(copy.others, -1.0), 1.0) if copy.owner == NONE else Form({copy.owner: 1.0})
            folded.values[j] = problem.graph.product(originals[j], weight)
            if copy.owner != NONE:
                self._add(bounds[j], copy.owner, folded)
        # Under an alternative without a copy, the sum is zero.
        for y in sorted((shared[0].others if shared else binaries) - owners):
            self._add(Row.of(remainder.scaled(-1.0), 0.0, 0.0, source=row.source), y, folded)
        folded.positions.add(k)
        return originals

    def _read_own_row(
        self, k: int, copies: dict[int, _Copy], originals: dict[int, Form], binaries: set[int], folded: _Folded
    ) -> bool:
        """Fold row k, which has a copy. Return False unless all its variables belong to one alternative."""
        graph, row = self._problem.graph, self._problem.rows[k]
        own = self._variables[k] - binaries
        if row.indicator != ALWAYS or not own <= originals.keys():
            return False
        folded.positions.add(k)
        owners = {copies[j].owner for j in own}
        if NONE in owners:  # its bounds are known to be implied
            return any(row is each for each in self._bounding[min(own)])
        owners |= self._variables[k] & binaries
        if len(owners) > 1:
            return False
        (owner,) = owners
        off = Ranges(self._problem, dict.fromkeys(self._variables[k], (0.0, 0.0)))
        least, most = off.of_form(Form(row.terms))
        if not off.is_finite(row.nonlinear()) or least < row.lo - tol.EMPTY_ROW or most > row.hi + tol.EMPTY_ROW:
            return False
        values = {j: originals[j] for j in own} | {owner: Form(const=1.0)}
        on = graph.substitute(Form(row.terms), values)
        for found in (
            Row.of(on, row.lo, row.hi, source=row.source),
            *domains_lost_by_substitution(graph, row, values, on),
        ):
            self._add(found, owner, folded)
        return True

    def _add(self, row: Row, binary: int, folded: _Folded) -> None:
        if not self._is_implied(row):
            row.indicator = literal(binary, 1)
            folded.rows.append(row)

    def _is_implied(self, row: Row) -> bool:
        """Whether the bounds imply a row, but for the rounding of its sides."""
        least, most = self._ranges.of_form(Form(row.terms))
        holds_below = least >= row.lo - tol.SUM_ROUNDING * abs(row.lo)
        holds_above = most <= row.hi + tol.SUM_ROUNDING * abs(row.hi)
        return holds_below and holds_above and self._ranges.is_finite(row.nonlinear())
