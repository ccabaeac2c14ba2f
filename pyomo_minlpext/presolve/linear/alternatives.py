"""The presolver that merges the rows in which the alternatives of a disjunction bound the same linear form.

If ``f <= uₖ`` holds under alternative k, then ``f <= Σ uₖ·yₖ`` says all of that in one row, which is the hull of them.
Where every alternative fixes f, the row is an equation.
"""

import math
from dataclasses import dataclass, field

import numpy as np

from pyomo_minlpext import tolerances as tol
from pyomo_minlpext.core.problem.disjunctions import NONE, Disjunction
from pyomo_minlpext.core.problem.graph import Form
from pyomo_minlpext.core.problem.operators import INF
from pyomo_minlpext.core.problem.own_rows import OwnRows, Switched
from pyomo_minlpext.core.problem.problem import ALWAYS, Problem, Row
from pyomo_minlpext.core.problem.ranges import Ranges
from pyomo_minlpext.core.problem.row_table import RowTable
from pyomo_minlpext.presolve.linear.rounds import is_worth_reducing, renew_bounds
from pyomo_minlpext.presolve.presolver import Presolved
from pyomo_minlpext.presolve.recovery import all_disjunctions

#: The modulus of a variable's hash. Sums of such hashes are exact.
_PRIME = 2**31 - 1

_Terms = tuple[tuple[int, float], ...]
_Range = tuple[float, float]


@dataclass
class _Shape:
    """The rows of a disjunction that are multiples of one linear form."""

    origins: list[Row] = field(default_factory=list)
    #: The range that they state for the form, by alternative.
    ranges: dict[int, _Range] = field(default_factory=dict)
    #: The number of their sides, and how far rounding may have moved one.
    sides: int = 0
    error: float = 0.0


def merge_alternatives(presolved: Presolved) -> int | None:
    """Merge the rows of each disjunction where that leaves fewer, and count the rows that this replaces."""
    problem = presolved.problem
    if not is_worth_reducing(problem) or not any(problem.integer) or not any(may_merge := _may_merge(problem)):
        return 0
    own_rows = OwnRows(problem)
    replaced: dict[int, Row] = {}
    merged: list[Row] = []
    for disjunction in all_disjunctions(problem):
        positions = [k for k in own_rows.positions(disjunction.binaries) if may_merge[k]]
        switched = [each for each in own_rows.switched_by(disjunction, positions) if id(each.origin) not in replaced]
        merger = _Merger(problem, disjunction, switched)
        replaced.update((id(row), row) for row in merger.replaced)
        merged += merger.rows
    if not replaced:
        return 0
    # A row may have been left out since the propagated bounds imply it, and those may have come from that row.
    for j in {j for row in replaced.values() for j in row.terms}:
        presolved.declared.lb[j], presolved.declared.ub[j] = problem.lb[j], problem.ub[j]
    presolved.former_indicators.update(row.indicator >> 1 for row in replaced.values() if row.indicator != ALWAYS)
    problem.rows = [row for row in problem.rows if id(row) not in replaced] + merged
    return len(replaced) if renew_bounds(presolved) else None


def _may_merge(problem: Problem) -> list[bool]:
    """Flag the linear rows that a binary switches, unless no two of their sides are on the same other variables.

    A row that could be the one which says that some binaries are a selection is not flagged.
    """
    table = RowTable.of(problem)
    lb, ub = problem.box()
    is_binary = problem.binary_mask()
    has_continuous = table.row_sums(table.entries_of(~problem.integer_mask() & (lb < ub))) > 0
    is_big_m = has_continuous & (table.row_sums(table.entries_of(is_binary)) > 0)
    is_candidate = table.is_linear & ((table.indicator != ALWAYS) | is_big_m)
    hashes = table.row_sums(table.entries_of(~is_binary) * (1.0 + table.matrix.idx**2 % _PRIME))
    sides = np.concatenate([hashes[is_candidate & np.isfinite(side)] for side in (table.matrix.lo, table.matrix.hi)])
    return is_candidate.tolist() if len(np.unique(sides)) < len(sides) else []


class _Merger:
    """The merged ``rows`` of one disjunction, and those that they have ``replaced``."""

    def __init__(self, problem: Problem, disjunction: Disjunction, switched: list[Switched]) -> None:
        self._problem, self._disjunction = problem, disjunction
        self.rows: list[Row] = []
        self.replaced: list[Row] = []
        self._shapes = _shapes_of(switched)
        for terms, shape in self._shapes.items():
            if shape.sides > 1:
                self._merge(terms, shape)

    def _range(self, terms: _Terms, alternative: int) -> _Range:
        """The range of a form under an alternative, from its own rows and those of its variables."""
        least = most = 0.0
        for j, coef in terms:
            lo, hi = self._stated(((j, 1.0),), alternative)
            lo, hi = max(lo, self._problem.lb[j]), min(hi, self._problem.ub[j])
            least += coef * (lo if coef > 0 else hi)
            most += coef * (hi if coef > 0 else lo)
        lo, hi = self._stated(terms, alternative)
        return max(lo, least), min(hi, most)

    def _stated(self, terms: _Terms, alternative: int) -> _Range:
        return self._shapes[terms].ranges.get(alternative, (-INF, INF)) if terms in self._shapes else (-INF, INF)

    def _merge(self, terms: _Terms, shape: _Shape) -> None:
        ranges = {k: self._range(terms, k) for k in self._disjunction.alternatives()}
        if not all(lo <= hi + shape.error for lo, hi in ranges.values()):  # probing will rule that alternative out
            return
        lows = {k: lo for k, (lo, _) in ranges.items()}
        highs = {k: hi for k, (_, hi) in ranges.items()}
        if all(hi - lo <= shape.error for lo, hi in ranges.values()):
            sides = [({k: min(pair, key=abs) for k, pair in ranges.items()}, 0.0, 0.0)]
        else:
            least, most = Ranges(self._problem).of_form(Form(dict(terms)))
            sides = [(lows, 0.0, INF)] if any(lo > least for lo, _ in shape.ranges.values()) else []
            sides += [(highs, -INF, 0.0)] if any(hi < most for _, hi in shape.ranges.values()) else []
        is_moderate = all(abs(value) <= tol.LARGEST_CONSTANT for values, _, _ in sides for value in values.values())
        if not is_moderate or len(sides) >= shape.sides:
            return
        source = shape.origins[0].source
        self.rows += [
            Row.of(Form(dict(terms)).minus(self._mean(values)), lo, hi, source=source) for values, lo, hi in sides
        ]
        self.replaced += shape.origins

    def _mean(self, values: dict[int, float]) -> Form:
        """The form that has these values under the alternatives, with as few terms as may be."""
        base = values[NONE] if NONE in values else min(values.values(), key=abs)
        noise = tol.MANY_ROUNDINGS * abs(base)
        return Form({k: value - base for k, value in values.items() if abs(value - base) > noise}, base)


def _shapes_of(switched: list[Switched]) -> dict[_Terms, _Shape]:
    """Sort rows by their forms. A single term is scaled to one, and any other by an exact power of two."""
    shapes: dict[_Terms, _Shape] = {}
    for origin, rows in switched:
        if not rows or not (terms := sorted(next(iter(rows.values())).terms.items())):
            continue
        first = terms[0][1]
        unit = first if len(terms) == 1 else math.copysign(2.0 ** math.frexp(first)[1] / 2, first)
        shape = shapes.setdefault(tuple((j, coef / unit) for j, coef in terms), _Shape())
        shape.origins.append(origin)
        sides = [abs(side / unit) for side in (origin.lo, origin.hi) if abs(side) < INF]
        shape.sides += len(sides)
        shape.error = max(shape.error, tol.FEW_ROUNDINGS * 2 * min(max(sides), tol.LARGEST_CONSTANT))
        for k, row in rows.items():
            lo, hi = sorted((row.lo / unit, row.hi / unit))
            known_lo, known_hi = shape.ranges.get(k, (-INF, INF))
            shape.ranges[k] = max(lo, known_lo), min(hi, known_hi)
    return shapes
