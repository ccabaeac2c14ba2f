"""The linear rows of the LP: switched rows get the smallest valid M, and given ones are tightened."""

import math

from pyomo_minlpext import tolerances as tol
from pyomo_minlpext.problem.graph import Form
from pyomo_minlpext.problem.operators import INF
from pyomo_minlpext.problem.problem import ALWAYS, Problem, Row, literal, literal_value
from pyomo_minlpext.problem.ranges import Ranges
from pyomo_minlpext.problem.time_checks import checking_time_limit
from pyomo_minlpext.propagation.probing import Prober

_LARGEST_EXPONENT = 40


def _reduced(row: Row) -> Row:
    """The row divided by a power of two, if an LP engine would refuse a coefficient."""
    excess = math.frexp(max(map(abs, row.terms.values())))[1] - _LARGEST_EXPONENT
    return row.scaled(2.0**-excess) if excess > 0 else row


class BigM:
    """Where no M is valid, the row gets a slack instead, which is zero once its switch holds.

    The LP may then use the slack freely, and branching on the switch enforces the row.
    """

    def __init__(self, problem: Problem, prober: Prober) -> None:
        self._problem, self._prober = problem, prober
        self.slacks: dict[int, int] = {}

    def slack(self, indicator: int) -> int:
        if indicator not in self.slacks:
            definition = literal_value(indicator ^ 1).scaled(tol.FREE_SLACK)
            self.slacks[indicator] = self._problem.add_variable(0.0, INF, definition=definition)
            self._problem.rows.append(Row({self.slacks[indicator]: 1.0}, -INF, 0.0, indicator, "an indicator"))
        return self.slacks[indicator]

    def linear_rows(self, tighten: bool) -> list[Row]:
        problem, rows = self._problem, []
        ranges = Ranges(problem)
        for row in checking_time_limit([row for row in problem.rows if row.is_linear()]):
            if row.indicator == ALWAYS and (row.lo == row.hi or not tighten):
                lo, hi = ranges.of_form(Form(row.terms))
                rows += [row] if row.terms and (lo < row.lo or hi > row.hi) else []
                continue
            for side in row.as_inequalities():
                form = self._tightened(side) if row.indicator == ALWAYS else self._switched(side, row.indicator)
                if form is not None and form.terms and ranges.of_form(form)[1] > 0:
                    rows.append(Row.of(form, -INF, 0.0, ALWAYS, row.source))
        return list(map(_reduced, rows))

    def _most(self, form: Form, statement: int) -> float:
        """The greatest value of the form where the literal holds, rounded up."""
        lb, ub, implied = self._problem.lb, self._problem.ub, self._prober.known(statement)
        terms = [form.const]
        for j, coef in form.terms.items():
            lo, hi = (statement & 1,) * 2 if j == statement >> 1 else implied.get(j, (-INF, INF))
            terms.append(coef * (min(hi, ub[j]) if coef > 0 else max(lo, lb[j])))
        return math.fsum(terms) if max(terms) < INF else INF

    def _switched(self, form: Form, indicator: int) -> Form | None:
        lo, hi = self._problem.lb[indicator >> 1], self._problem.ub[indicator >> 1]
        if lo == hi:
            return form if lo == indicator & 1 else None
        most, limit = self._most(form, indicator ^ 1), tol.LARGEST_M * max(map(abs, form.terms.values()), default=INF)
        if most > limit:
            return form.add(Form({self.slack(indicator): -1.0}))
        # A row with room to spare where it is off gives that room up, but not so much that its digits are lost.
        return form.add(literal_value(indicator ^ 1), -max(most, -limit))

    def _tightened(self, form: Form) -> Form:
        """Where a value of a binary leaves the row slack, its coefficient can take up that slack."""
        binaries = [j for j in form.terms if self._problem.is_binary(j)]
        for j in binaries if len(binaries) <= 4 and len(form.terms) > 1 else ():
            coef = form.terms[j]
            relaxing = literal(j, int(coef < 0))
            most = self._most(form, relaxing)
            if -abs(coef) <= most < -tol.BOUND_GAIN * abs(coef):
                # A large M and the constant cancel exactly, so the row keeps its digits where the binary enforces it.
                enforced = form.const + coef * (coef > 0)
                form.terms[j] = math.copysign(abs(coef) + most * (1 - tol.LONG_SUM_ROUNDING), coef)
                form.const = enforced - form.terms[j] * (coef > 0)
        return form
