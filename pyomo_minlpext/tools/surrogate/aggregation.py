"""The rows to aggregate as scaled inequalities gᵢ(x) <= 0, and their weighted sums Σ λᵢgᵢ(x) <= 0."""

import math
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from pyomo_minlpext import tolerances as tol
from pyomo_minlpext.core.compiled import Floats
from pyomo_minlpext.core.problem.derivatives import values
from pyomo_minlpext.core.problem.graph import Form
from pyomo_minlpext.core.problem.operators import INF
from pyomo_minlpext.core.problem.problem import ALWAYS, Problem, Row, literal_value
from pyomo_minlpext.core.problem.ranges import Ranges
from pyomo_minlpext.core.problem.tape import Tape, floats, ints


class Inequality(NamedTuple):
    """One side of a row, as the inequality ``form <= 0``.

    ``form`` is ``scale·sign·(terms - side)``, where ``sign`` is 1 for the upper side and -1 for the lower. For an
    indicator constraint it also has a big-M term.
    """

    row: Row
    sign: float
    scale: float
    form: Form


def can_aggregate(ranges: Ranges, row: Row) -> bool:
    """Whether the row can be written as inequalities that hold everywhere.

    An indicator constraint needs a big-M form for that: a finite M, and terms that are defined where it is off.
    """
    if row.indicator == ALWAYS:
        return True
    has_m = all(ranges.of_form(inequality)[1] < tol.LARGEST_BOUND for inequality in row.as_inequalities())
    return has_m and ranges.is_finite(row.nonlinear())


class Aggregator:
    """Builds the weighted sums of the rows' inequalities, and evaluates the inequalities at a point.

    Weights are a matrix with a row for each aggregation and a column for each of ``inequalities``.
    """

    def __init__(self, problem: Problem, rows: list[Row]) -> None:
        """``rows`` are to be aggregated, and ``problem`` has the rows that stay beside the aggregations.

        The problem's box gives the scales and the M values, so it should be the tightest known.
        """
        ranges = Ranges(problem)
        self.inequalities = [
            _scaled_inequality(ranges, row, sign, side)
            for row in rows
            for sign, side in ((1.0, row.hi), (-1.0, row.lo))
            if abs(side) < INF
        ]
        self._tape = Tape.of(problem.graph, [inequality.form for inequality in self.inequalities])
        #: The value of each inequality where its row is undefined. Such a point counts as 1 beyond the upper side, or
        #: beyond the lower side if that is the only one, so that weights can cut it off.
        self._undefined = floats(each.sign if each.row.hi < INF else 1.0 for each in self.inequalities)
        #: Each i for which inequalities i and i + 1 are the two sides of one row that has no indicator.
        neighbours = enumerate(pairwise(self.inequalities))
        self._two_sided = ints(i for i, (a, b) in neighbours if a.row is b.row and a.row.indicator == ALWAYS)
        terms = [ref for row in problem.rows for ref in row.terms] + list(problem.objective.terms)
        constrained = set(problem.graph.variables(terms + [ref for row in rows for ref in row.nonlinear()]))
        slopes: dict[int, dict[int, float]] = {}
        for i, inequality in enumerate(self.inequalities):
            for j, coef in inequality.form.terms.items():
                if j >= 0 and j not in constrained and problem.lb[j] == -problem.ub[j] == -INF:
                    slopes.setdefault(j, {})[i] = coef
        #: The variables without bounds that occur only in the aggregated rows, and only linearly.
        self._free_variables = list(slopes)
        #: Equations on the weights that make each of those variables cancel. Where it does not cancel, such a variable
        #: can satisfy the aggregation on its own.
        self.cancellation_rows = [Row(terms, 0.0, 0.0) for terms in slopes.values()]

    def violations(self, x: Floats) -> Floats:
        """The vector g(x) of the inequalities' values, divided by its largest magnitude if that is above 1.

        The free variables count as zero, since they cancel in the aggregations.
        """
        x = x.copy()
        x[self._free_variables] = 0.0
        found = values(self._tape, x)
        found = np.where(np.isnan(found), self._undefined, found)
        return found / np.abs(found).max(initial=1.0)

    def normalized(self, weights: Floats) -> Floats:
        """Return the weights with negligible ones dropped, and those of each aggregation scaled to add up to one.

        Where both sides of a row have weight, only the difference is kept, which is never weaker.
        """
        weights = np.where(weights > tol.NEGLIGIBLE_WEIGHT * weights.max(initial=0.0), weights, 0.0)
        two_sided = self._two_sided
        common = np.minimum(weights[:, two_sided], weights[:, two_sided + 1])
        weights[:, two_sided] -= common
        weights[:, two_sided + 1] -= common
        total = weights.sum(axis=1, keepdims=True)
        # Rounded, so that weights which are meant to be equal let a free variable cancel.
        return np.round(weights / np.where(total > 0, total, 1.0), 12)

    def forms(self, weights: Floats) -> list[Form]:
        """The form Σ λᵢgᵢ of each aggregation."""
        found = [Form() for _ in weights]
        for k, i in zip(*np.nonzero(weights)):
            found[k].add(self.inequalities[i].form, float(weights[k, i]))
        return found


def _scaled_inequality(ranges: Ranges, row: Row, sign: float, side: float) -> Inequality:
    """One side of a row, scaled by the power of two that brings its range, or else its largest coefficient, near 1."""
    lo, hi = ranges.of_form(Form(row.terms))
    size = hi - lo if tol.FIXED_RANGE < hi - lo < tol.LARGEST_BOUND else max(map(abs, row.terms.values()), default=1.0)
    scale = 2.0 ** -round(math.log2(size))
    return Inequality(row, sign, scale, with_big_m(ranges, Form(row.terms, -side).scaled(sign * scale), row.indicator))


def with_big_m(ranges: Ranges, form: Form, indicator: int) -> Form:
    """Add the big-M term by which ``form <= 0`` holds wherever its indicator does not, and return the form."""
    return form if indicator == ALWAYS else form.add(literal_value(indicator ^ 1), -max(ranges.of_form(form)[1], 0.0))
