"""The hull of a disjunction, with as few copies of its variables as that takes.

Each variable is the sum of a *share* for each alternative, which is zero unless that one holds, and a row ``a·x <= b``
of alternative k becomes ``a·xₖ <= b·yₖ`` on its shares (Balas, "Disjunctive programming and a hierarchy of relaxations
for discrete optimization problems"). Most shares need no variable. One that is fixed, or defined by an equation, is a
form in yₖ and the other shares. One that only has bounds, or that one row bounds as it does a cost, lies between two
such forms, and then the variable lies between their sums. Both are exact projections.
"""

import math
from collections import Counter, defaultdict
from collections.abc import Iterable, Mapping
from typing import NamedTuple

import numpy as np

from pyomo_minlpext import tolerances as tol
from pyomo_minlpext.core.problem.graph import Form
from pyomo_minlpext.core.problem.operators import INF
from pyomo_minlpext.core.problem.problem import Bounds, Problem, Row
from pyomo_minlpext.core.problem.ranges import Ranges

#: The two ends of a range, by which pairs of them are indexed.
_LOW, _HIGH = 0, 1


class Case(NamedTuple):
    """An alternative as the hull takes it: where the form ``weight`` is 1, the rows and the bounds ``box`` hold."""

    weight: Form
    rows: list[Row]
    box: Bounds


class HullRow(NamedTuple):
    """The linear row ``form <= 0`` or ``form == 0``, and the alternatives' rows that it helps to state."""

    form: Form
    is_equation: bool
    origins: list[Row]


class HullSize(NamedTuple):
    """The size of a hull."""

    variables: int
    rows: int
    nonzeros: int


class _Copy(NamedTuple):
    """A new variable: ``variable - offset`` where ``weight`` is 1, and zero elsewhere."""

    variable: int
    offset: float
    weight: Form
    lo: float
    hi: float


class Curved(NamedTuple):
    """A nonlinear row of the alternative at ``position``. The caller writes it, on the copies."""

    position: int
    row: Row
    #: Each variable of the row as a copy plus a constant, which is all that is left where the alternative is off.
    values: dict[int, Form]

    def on_copies(self, problem: Problem) -> Row:
        """The row with the copies in place of its variables."""
        body = problem.graph.substitute(Form(self.row.terms), self.values)
        return Row.of(body, self.row.lo, self.row.hi, source=self.row.source)


class Hull:
    """The hull of alternatives of which exactly one holds. It changes the problem only in ``add_variables``."""

    def __init__(self, problem: Problem, cases: list[Case]) -> None:
        self._problem = problem
        self.rows: list[HullRow] = []
        self.curved: list[Curved] = []
        #: The ids of the alternatives' rows that the hull does not imply. They have to stay.
        self.unstated: set[int] = set()
        #: The variables that it does not tie down, for want of bounds or because one of their rows was relaxed.
        self._loose: set[int] = set()
        self._binaries = {y for case in cases for y in case.weight.terms}
        self._copies: list[_Copy] = []
        variables = {id(row): problem.graph.variables(row.terms) for case in cases for row in case.rows}
        scope = {j for own in variables.values() for j in own}
        shares: dict[int, list[_Shares]] = defaultdict(list)
        for position, case in enumerate(cases):
            own = _Shares(self, problem, case, variables)
            self.curved += [Curved(position, row, own.on_copies(variables[id(row)])) for row in own.curved]
            for j in scope.intersection(own.box):
                shares[j].append(own)
        for j in sorted(scope):
            self._link(j, shares[j], len(shares[j]) == len(cases))
        self.unstated.update(key for key, own in variables.items() if not self._loose.isdisjoint(own))

    def size(self) -> HullSize:
        """The numbers of the new variables and rows, and of the rows' terms."""
        lengths = [len(row.form.terms) for row in self.rows] + [len(each.values) for each in self.curved]
        return HullSize(len(self._copies), len(lengths), sum(lengths))

    def add_variables(self) -> None:
        """Append the copies to the problem, which must not have grown since the hull was built."""
        for j, offset, weight, lo, hi in self._copies:
            definition = self._problem.graph.product(Form({j: 1.0}, -offset), weight)
            self._problem.add_variable(lo, hi, definition=definition)

    def add_row(self, form: Form, variables: Iterable[int], origins: list[Row], is_equation: bool = False) -> None:
        """Add a row on the shares of some variables, unless it says nothing.

        A binary's tiny coefficient may be the rounding by which its alternative misses a row, and would rule that
        alternative out. So the row is relaxed by that term, and the variables' own rows decide.
        """
        tiny = {y: coef for y, coef in form.terms.items() if y in self._binaries and abs(coef) <= tol.EMPTY_ROW}
        if tiny:
            self._loose.update(variables)
            for sign in (1.0, -1.0) if is_equation else (1.0,):
                relaxed = form.minus(Form(tiny)).scaled(sign)
                relaxed.const += sum(min(sign * coef, 0.0) for coef in tiny.values())
                self.add_row(relaxed, (), origins)
        elif form.terms or form.const > 0 or (is_equation and form.const):
            self.rows.append(HullRow(form, is_equation, origins))

    def add_copy(self, j: int, lo: float, hi: float, weight: Form) -> Form:
        """Add a copy of x[j] within these bounds, and return it plus its offset.

        The offset lies in the range, so a function that is defined there is so where the alternative is off too. If
        it is one of the bounds, that needs no row.
        """
        offset = _offset_in(lo, hi)
        copy = self._problem.size + len(self._copies)
        self._copies.append(_Copy(j, offset, weight, lo - offset, hi - offset))
        for sign, bound in ((-1.0, lo), (1.0, hi)):
            if bound != offset:
                self.rows.append(HullRow(Form({copy: sign}).add(weight, sign * (offset - bound)), False, []))
        return Form({copy: 1.0}, offset)

    def _link(self, j: int, shares: list["_Shares"], is_everywhere: bool) -> None:
        """Put x[j] between the sums of its shares' ends. It is loose if one of those is infinite.

        An alternative that is not among ``shares`` has the variable's own bounds.
        """
        origins = [row for own in shares for row in own.absorbed.get(j, ())]
        sums: list[Form | None] = []
        for end, bound in enumerate((self._problem.lb[j], self._problem.ub[j])):
            ends = [own.end(j, end) for own in shares]
            parts = [(1.0, each) for each in ends if each is not None]
            is_finite = len(parts) == len(ends) and (is_everywhere or abs(bound) <= tol.LARGEST_BOUND)
            if not is_everywhere:
                parts += [(bound, Form(const=1.0)), *((-bound, own.weight) for own in shares)]
            sums.append(_sum([(-1.0, Form({j: 1.0})), *parts]) if is_finite else None)
        low, high = sums
        if low is None or high is None:
            self._loose.add(j)
        elif (low.terms, low.const) == (high.terms, high.const):
            self.add_row(low, [j], origins, is_equation=True)
            return
        for end, total in enumerate(sums):
            if total is not None and any(own.confines(j, end) for own in shares):
                self.add_row(total if end == _LOW else total.scaled(-1.0), [j], origins)


class _Shares:
    """Works out one alternative's share of each variable, and gives the hull the rows on those."""

    def __init__(self, hull: Hull, problem: Problem, case: Case, variables: Mapping[int, list[int]]) -> None:
        self._hull = hull
        self._problem = problem
        self.weight = case.weight
        #: The alternative's bounds, for the variables of its rows and those that it confines.
        self.box: Bounds = {}
        for j in {j for row in case.rows for j in variables[id(row)]}.union(case.box):
            lo, hi = case.box.get(j, (-INF, INF))
            # No row can carry a huge bound, so nothing may rest on one that is not the variable's own.
            lo = lo if abs(lo) <= tol.LARGEST_BOUND else -INF
            hi = hi if abs(hi) <= tol.LARGEST_BOUND else INF
            lo, hi = sorted((max(lo, problem.lb[j]), min(hi, problem.ub[j])))
            # A range that is only rounding noise would give coefficients that are, and rule the alternative out.
            margin = tol.NARROW_RANGE * self._size_of(j, lo, hi)
            self.box[j] = (lo - margin, hi + margin) if 0 < hi - lo < margin else (lo, hi)
        #: For each variable, the rows that went into the ends of its share.
        self.absorbed: dict[int, list[Row]] = defaultdict(list)
        #: The shares that are forms, the ends that a row gives to others, and the copies with their offsets.
        self._exact: dict[int, Form] = {}
        self._ends: dict[tuple[int, int], Form] = {}
        self._copies: dict[int, Form] = {}
        rows = [row for row in case.rows if not self._is_absorbed_in_box(row)]
        self._ranges = Ranges(problem, self.box)
        rows = [row for row in rows if not self._holds_on_box(row)]
        self._counts = Counter(j for row in rows for j in variables[id(row)])
        self.curved: list[Row] = []
        for row in (row for row in rows if not row.is_linear()):
            if all(map(self._is_bounded, variables[id(row)])):
                self.curved.append(row)
                self.on_copies(variables[id(row)])
            else:
                hull.unstated.add(id(row))
        linear = _with_equations([row for row in rows if row.is_linear()])
        self._counts.subtract(j for row, origins in linear for j in row.terms if len(origins) > 1)
        for row, origins in sorted(linear, key=lambda pair: pair[0].lo != pair[0].hi):
            self._state(row, origins)

    def on_copies(self, variables: list[int]) -> dict[int, Form]:
        """Return each of these variables as its copy plus a constant. It gets a copy if it has none yet."""
        for j in variables:
            if j not in self._copies:
                self._copies[j] = copy = self._hull.add_copy(j, *self.box[j], self.weight)
                self._exact[j] = Form(dict(copy.terms)).add(self.weight, copy.const)
        return {j: self._copies[j] for j in variables}

    def end(self, j: int, end: int) -> Form | None:
        """One end of the share of x[j], or None if it is infinite."""
        if j in self._exact or (j, end) in self._ends:
            return self._exact.get(j) or self._ends[j, end]
        bound = self.box[j][end]
        return self.weight.scaled(bound) if abs(bound) <= tol.LARGEST_BOUND else None

    def confines(self, j: int, end: int) -> bool:
        """Whether one end of the share of x[j] says more than the variable's own bound."""
        lo, hi = self.box[j]
        is_tighter = lo > self._problem.lb[j] if end == _LOW else hi < self._problem.ub[j]
        return is_tighter or j in self._exact or (j, end) in self._ends

    def _size_of(self, j: int, lo: float, hi: float) -> float:
        """The size of x[j], against which a range counts as narrow."""
        return max(abs(lo), abs(hi), min(max(-self._problem.lb[j], self._problem.ub[j]), 1.0))

    def _is_fixed(self, j: int) -> bool:
        return self.box[j][_LOW] == self.box[j][_HIGH]

    def _is_absorbed_in_box(self, row: Row) -> bool:
        """Tighten the box by a row that bounds one variable, unless that bound is huge or leaves next to no room."""
        if not row.is_bound():
            return False
        ((j, coef),) = row.terms.items()
        lo, hi = sorted((row.lo / coef, row.hi / coef))
        if any(tol.LARGEST_BOUND < abs(bound) < INF for bound in (lo, hi)):
            return False
        lo, hi = max(lo, self.box[j][_LOW]), min(hi, self.box[j][_HIGH])
        if lo != hi and hi - lo < tol.FIXED_RANGE * self._size_of(j, lo, hi):
            return False
        self.box[j] = lo, hi
        self.absorbed[j].append(row)
        return True

    def _holds_on_box(self, row: Row) -> bool:
        least, most = self._ranges.of_form(Form(row.terms))
        return row.lo <= least and most <= row.hi and self._ranges.is_finite(row.nonlinear())

    def _is_bounded(self, j: int) -> bool:
        return self._ranges.max_abs(j) <= tol.LARGEST_BOUND

    def _share(self, j: int) -> Form:
        """The share of x[j] as a form, for which it may need a copy."""
        if j not in self._exact and self._is_fixed(j):
            self._exact[j] = self.weight.scaled(self.box[j][_LOW])
        elif j not in self._exact:
            self.on_copies([j])
        return self._exact[j]

    def _state(self, row: Row, origins: list[Row]) -> None:
        """State a linear row: in the share of one of its variables if it can be solved for one, and else as rows."""
        pivot = self._pivot(row)
        if not all(self._is_bounded(j) for j in row.terms if j != pivot):
            self._hull.unstated.update(map(id, origins))
        elif pivot is not None:
            self._solve_for(pivot, row)
            self.absorbed[pivot] += origins
        else:
            for form in row.as_inequalities()[: 1 if row.lo == row.hi else 2]:
                self._hull.add_row(self._on_shares(form), row.terms, origins, row.lo == row.hi)

    def _on_shares(self, form: Form) -> Form:
        return _sum([(form.const, self.weight), *((coef, self._share(j)) for j, coef in form.terms.items())])

    def _pivot(self, row: Row) -> int | None:
        """The variable that an equation is to define, or that an inequality alone bounds on one side."""
        largest = max(map(abs, row.terms.values()), default=0.0)
        candidates = [
            j
            for j, coef in row.terms.items()
            if j not in self._exact and not self._is_fixed(j) and abs(coef) * tol.LARGEST_RATIO >= largest
        ]
        if row.lo == row.hi:
            return min(candidates, key=lambda j: (self._counts[j], len(self._binding_ends(j, row))), default=None)
        if row.lo > -INF and row.hi < INF:
            return None
        # With the box's own bound on that side too, the share's end would be the larger of two forms.
        alone = (j for j in candidates if self._counts[j] == 1)
        return next((j for j in alone if _bounded_end(j, row) not in self._binding_ends(j, row)), None)

    def _binding_ends(self, j: int, row: Row) -> list[int]:
        """The bounds of x[j] that its value from the row, taken as an equation, could violate."""
        least, most = self._ranges.of_form(_solved(j, row))
        lo, hi = self.box[j]
        passes = least < lo - tol.SUM_ROUNDING * abs(lo), most > hi + tol.SUM_ROUNDING * abs(hi)
        return [end for end in (_LOW, _HIGH) if passes[end]]

    def _solve_for(self, j: int, row: Row) -> None:
        """Make the row's value of x[j] its share, or one end of that, and keep that value within the box."""
        value = self._on_shares(_solved(j, row))
        if row.lo == row.hi:
            self._exact[j] = value
        else:
            self._ends[j, _bounded_end(j, row)] = value
        for end in self._binding_ends(j, row):
            bound = self.box[j][end]
            if abs(bound) <= tol.LARGEST_BOUND:
                sign = 1.0 if end == _HIGH else -1.0
                excess = _sum([(sign, value), (-sign * bound, self.weight)])
                self._hull.add_row(excess, [j], self.absorbed[j][:])


def _offset_in(lo: float, hi: float) -> float:
    """A number of few digits in a range, near its point nearest to zero.

    A propagated bound has noise in its last digits. Subtracted from a side, that would become a binary's coefficient.
    """
    nearest = min(max(0.0, lo), hi)
    if float(np.float32(nearest)) == nearest:
        return nearest
    inside = nearest + math.copysign(min((hi - lo) / 2, abs(nearest)), nearest)
    return min(max(float(np.float32(inside)), lo), hi)


def _solved(j: int, row: Row) -> Form:
    """The value of x[j] at which a linear equation or inequality is tight."""
    side = row.hi if row.hi < INF else row.lo
    return Form({i: -coef / row.terms[j] for i, coef in row.terms.items() if i != j}, side / row.terms[j])


def _bounded_end(j: int, row: Row) -> int:
    """The end at which an inequality bounds x[j]."""
    return _HIGH if (row.terms[j] > 0) == (row.hi < INF) else _LOW


def _with_equations(rows: list[Row]) -> list[tuple[Row, list[Row]]]:
    """Each linear row with those that it stands for: itself, or two inequalities that are an equation's halves."""
    found: list[tuple[Row, list[Row]]] = []
    positions: dict[tuple[float, frozenset[tuple[int, float]]], int] = {}
    for row in rows:
        forms = row.as_inequalities()
        if len(forms) == 1:
            (form,) = forms
            opposite = positions.pop((-form.const, frozenset(form.scaled(-1.0).terms.items())), None)
            if opposite is not None:
                found[opposite] = Row.of(form, 0.0, 0.0), [found[opposite][0], row]
                continue
            positions[form.const, frozenset(form.terms.items())] = len(found)
        found.append((row, [row]))
    return found


def _sum(parts: Iterable[tuple[float, Form]]) -> Form:
    """A weighted sum of forms. A term that cancels down to its rounding error is zero."""
    total = Form()
    sizes: dict[int, float] = defaultdict(float)
    size_of_const = 0.0
    for weight, form in parts:
        total.add(form, weight)
        size_of_const += abs(weight * form.const)
        for j, coef in form.terms.items():
            sizes[j] += abs(weight * coef)
    terms = {j: coef for j, coef in total.terms.items() if abs(coef) > tol.SUM_ROUNDING * sizes[j]}
    return Form(terms, total.const if abs(total.const) > tol.SUM_ROUNDING * size_of_const else 0.0)
