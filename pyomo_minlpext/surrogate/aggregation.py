"""The rows to aggregate, each side as a scaled function g <= 0, and their weighted sums."""

import math
from typing import NamedTuple

import numpy as np

from pyomo_minlpext import tolerances as tol
from pyomo_minlpext.compiled import Floats
from pyomo_minlpext.problem.derivatives import values
from pyomo_minlpext.problem.graph import Form
from pyomo_minlpext.problem.operators import INF
from pyomo_minlpext.problem.problem import ALWAYS, Problem, Row, literal_value
from pyomo_minlpext.problem.ranges import Ranges
from pyomo_minlpext.problem.tape import Tape, floats


class Inequality(NamedTuple):
    """``form`` is ``scale·sign·(terms - side)`` of the row, where ``sign`` is 1 for its upper side."""

    row: Row
    sign: float
    scale: float
    form: Form


def can_aggregate(ranges: Ranges, row: Row) -> bool:
    """A switched row needs a big-M form, which must be defined where the row is off."""
    if row.indicator == ALWAYS:
        return True
    return ranges.is_finite(row.nonlinear()) and all(
        ranges.of_form(side)[1] < tol.LARGEST_BOUND for side in row.as_inequalities()
    )


class Aggregator:
    """Weights are an array with a line for each aggregation and a column for each side."""

    def __init__(self, problem: Problem, rows: list[Row]) -> None:
        """The problem's box gives the scales and the M values, so it should be the tightest known.

        Its rows are those that stay beside the aggregations.
        """
        ranges = Ranges(problem)
        self.inequalities = [
            _side(ranges, row, sign, side)
            for row in rows
            for sign, side in ((1.0, row.hi), (-1.0, row.lo))
            if abs(side) < INF
        ]
        self._tape = Tape.of(problem.graph, [side.form for side in self.inequalities])
        # Any weight on a row excludes a point at which it is undefined.
        self._undefined = floats(side.sign if side.row.hi < INF else 1.0 for side in self.inequalities)
        self._opposed = [
            i
            for i, (a, b) in enumerate(zip(self.inequalities, self.inequalities[1:]))
            if a.row is b.row and a.row.indicator == ALWAYS
        ]
        terms = [ref for row in problem.rows for ref in row.terms] + list(problem.objective.terms)
        held = set(problem.graph.variables(terms + [ref for row in rows for ref in row.nonlinear()]))
        slopes: dict[int, dict[int, float]] = {}
        for i, side in enumerate(self.inequalities):
            for j in (
                j for j in side.form.terms if j >= 0 and j not in held and problem.lb[j] == -problem.ub[j] == -INF
            ):
                slopes.setdefault(j, {})[i] = side.form.terms[j]
        self._loose = list(slopes)
        #: A free variable that nothing else holds can satisfy any aggregation in which it does not cancel.
        self.balances = [Row(terms, 0.0, 0.0) for terms in slopes.values()]

    def violations(self, x: Floats) -> Floats:
        """The value of each side, shrunk together if one is above 1 in size."""
        x = x.copy()
        x[self._loose] = 0.0
        found = values(self._tape, x)
        found = np.where(np.isnan(found), self._undefined, found)
        return found / np.abs(found).max(initial=1.0)

    def netted(self, weights: Floats) -> Floats:
        """Weights that add up to one, on one side of each row only. That is never weaker."""
        weights, opposed = (
            np.where(weights > tol.NEGLIGIBLE_WEIGHT * weights.max(initial=0.0), weights, 0.0),
            np.array(self._opposed, int),
        )
        both = np.minimum(weights[:, opposed], weights[:, opposed + 1])
        weights[:, opposed] -= both
        weights[:, opposed + 1] -= both
        total = weights.sum(axis=1, keepdims=True)
        # Rounded, so that weights which are meant to be equal let a free variable cancel.
        return np.round(weights / np.where(total > 0, total, 1.0), 12)

    def forms(self, weights: Floats) -> list[Form]:
        found = [Form() for _ in weights]
        for k, i in zip(*np.nonzero(weights)):
            found[k].add(self.inequalities[i].form, float(weights[k, i]))
        return found


def _side(ranges: Ranges, row: Row, sign: float, side: float) -> Inequality:
    lo, hi = ranges.of_form(Form(row.terms))
    size = hi - lo if tol.FIXED_RANGE < hi - lo < tol.LARGEST_BOUND else max(map(abs, row.terms.values()), default=1.0)
    scale = 2.0 ** -round(math.log2(size))
    form = Form(row.terms, -side).scaled(sign * scale)
    if row.indicator != ALWAYS:
        form.add(literal_value(row.indicator ^ 1), -max(ranges.of_form(form)[1], 0.0))
    return Inequality(row, sign, scale, form)
