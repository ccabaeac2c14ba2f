"""The linear rows of the LP: big-M rows for the indicator constraints, and coefficient tightening for the others.

A constraint ``a·x <= b`` with the indicator y becomes ``a·x - b <= M·(1 - y)``. The smallest valid M is the maximum of
``a·x - b`` where y = 0, which is bounded here over the box that probing found for y = 0. The same boxes tighten the
coefficients of binaries in the user's own rows (Savelsbergh, "Preprocessing and probing techniques for mixed integer
programming problems").
"""

import math

from pyomo_minlpext import tolerances as tol
from pyomo_minlpext.core.problem.graph import Form
from pyomo_minlpext.core.problem.operators import INF
from pyomo_minlpext.core.problem.problem import ALWAYS, Bounds, Problem, Row, literal, literal_value
from pyomo_minlpext.core.problem.ranges import Ranges
from pyomo_minlpext.core.propagation.probing import Prober

#: A row is scaled down until its coefficients are below 2 to this power.
_LARGEST_EXPONENT = 40
#: In a row with up to so many binaries each is tried on its probed box. In a longer one, at most so many are tightened.
_FEW_BINARIES, _MAX_TIGHTENED = 4, 50


def _scaled_down(row: Row) -> Row:
    """Return the row, divided by a power of two if a coefficient is so large that an LP engine would refuse it."""
    excess = math.frexp(max(map(abs, row.terms.values())))[1] - _LARGEST_EXPONENT
    return row.scaled(2.0**-excess) if excess > 0 else row


def greatest_value(problem: Problem, form: Form, condition: int, implied: Bounds) -> float:
    """An upper bound on a form where a literal holds, which implies some bounds. That is a valid M for its negation."""
    box: Bounds = {}
    for j in problem.graph.variables(form.terms):
        lo, hi = (condition & 1,) * 2 if j == condition >> 1 else implied.get(j, (-INF, INF))
        box[j] = max(lo, problem.lb[j]), min(hi, problem.ub[j])
    terms = [form.const] + [coef * box[j][coef > 0] for j, coef in form.terms.items() if j >= 0]
    if nonlinear := form.nonlinear_terms():
        terms.append(Ranges(problem, box).of_form(Form(nonlinear))[1])
    return math.fsum(terms) if max(terms) < INF else INF


class BigM:
    """Builds the LP's linear rows from those of a problem, with the bounds that ``prober`` has found.

    An indicator constraint without a valid M of moderate size gets a slack variable instead, which is zero once the
    indicator holds. The LP may use the slack freely, and branching on the indicator enforces the constraint.
    """

    def __init__(self, problem: Problem, prober: Prober) -> None:
        self._problem, self._prober = problem, prober
        #: The slack variable of each indicator that needs one.
        self.slacks: dict[int, int] = {}

    def slack(self, indicator: int) -> int:
        """Return the indicator's slack variable. The first call adds it to the problem, with the row that zeroes it."""
        if indicator not in self.slacks:
            definition = literal_value(indicator ^ 1).scaled(tol.FREE_SLACK)
            self.slacks[indicator] = self._problem.add_variable(0.0, INF, definition=definition)
            self._problem.rows.append(Row({self.slacks[indicator]: 1.0}, -INF, 0.0, indicator, "an indicator"))
        return self.slacks[indicator]

    def linear_rows(self, tighten: bool) -> list[Row]:
        """Return the problem's linear rows without indicators, leaving out those that the bounds make redundant.

        With ``tighten``, the coefficients of binaries in the unconditional inequalities are tightened too.
        """
        problem, rows = self._problem, []
        ranges = Ranges(problem)
        for row in [row for row in problem.rows if row.is_linear()]:
            if row.indicator == ALWAYS and (row.lo == row.hi or not tighten):
                lo, hi = ranges.of_form(Form(row.terms))
                rows += [row] if row.terms and (lo < row.lo or hi > row.hi) else []
                continue
            for inequality in row.as_inequalities():
                form = (
                    self._tightened(inequality)
                    if row.indicator == ALWAYS
                    else self._big_m_form(inequality, row.indicator)
                )
                if form is not None and form.terms and ranges.of_form(form)[1] > 0:
                    rows.append(Row.of(form, -INF, 0.0, ALWAYS, row.source))
        return list(map(_scaled_down, rows))

    def _max_value(self, form: Form, condition: int) -> float:
        """Return an upper bound on the form where the literal ``condition`` holds, from the probes made so far."""
        return greatest_value(self._problem, form, condition, self._prober.known(condition))

    def _big_m_form(self, form: Form, indicator: int) -> Form | None:
        """Return an f such that ``f <= 0`` says ``form <= 0`` where the indicator holds. None if it never holds."""
        lo, hi = self._problem.lb[indicator >> 1], self._problem.ub[indicator >> 1]
        if lo == hi:
            return form if lo == indicator & 1 else None
        big_m, limit = (
            self._max_value(form, indicator ^ 1),
            tol.LARGEST_M * max(map(abs, form.terms.values()), default=INF),
        )
        if big_m > limit:
            return form.add(Form({self.slack(indicator): -1.0}))
        # A row that misses its side by a rounding would have an M of that size, and then rule its indicator out.
        if big_m > 0:
            big_m = max(big_m, tol.CANCELLED_SHARE * min(1.0, max(map(abs, form.terms.values()), default=1.0)))
        # M is negative if the row has slack where it is off. It is limited then too, or the row would lose digits.
        return form.add(literal_value(indicator ^ 1), -max(big_m, -limit))

    def _tightened(self, form: Form) -> Form:
        """Tighten the coefficients of the binaries in ``form <= 0`` in place, and return the form.

        If the row has slack on the whole box of the value that relaxes it, the binary's coefficient shrinks by that
        slack. The row stays the same for the other value.
        """
        binaries = [j for j in form.terms if self._problem.is_binary(j)]
        for j in self._worth_trying(form, binaries) if len(form.terms) > 1 else ():
            coef = form.terms[j]
            relaxing = literal(j, int(coef < 0))
            max_value = self._max_value(form, relaxing)
            if -abs(coef) <= max_value < -tol.BOUND_GAIN * abs(coef):
                # A large M and the constant cancel exactly, so the row keeps its digits where the binary enforces it.
                enforced = form.const + coef * (coef > 0)
                # It does not shrink to next to nothing, which would magnify the rounding of the model's data.
                least = tol.CANCELLED_SHARE * min(abs(coef), 1.0)
                form.terms[j] = math.copysign(max(abs(coef) + max_value * (1 - tol.LONG_SUM_ROUNDING), least), coef)
                form.const = enforced - form.terms[j] * (coef > 0)
        return form

    def _worth_trying(self, form: Form, binaries: list[int]) -> list[int]:
        """All of a few binaries. Of more, those with the largest coefficients that exceed the row's greatest excess."""
        if len(binaries) <= _FEW_BINARIES:
            return binaries
        excess = Ranges(self._problem).of_form(form)[1]
        sizes = sorted((-abs(form.terms[j]), j) for j in binaries if abs(form.terms[j]) > excess > 0)
        return [j for _, j in sizes[:_MAX_TIGHTENED]]
