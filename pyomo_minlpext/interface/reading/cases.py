"""Case distinctions inside expressions: ``Expr_if``, ``floor``, ``ceil``, and powers whose base may not be positive.

Each becomes an auxiliary variable for its value, with linear rows or with a selection of indicator constraints. Those
hold only under the literal of the row that contains the expression, since it may be undefined elsewhere.

The cases are closed, so both sides of a jump hold the jump itself, and no point is left out. A ``JumpRow`` says which
side it belongs to. Over integers, a strict inequality is rounded to an ordinary one instead.
"""

import math
from collections.abc import Callable
from dataclasses import replace
from itertools import product

from pyomo_minlpext import tolerances as tol
from pyomo_minlpext.core.problem.discontinuities import JumpRow
from pyomo_minlpext.core.problem.disjunctions import Disjunction
from pyomo_minlpext.core.problem.graph import Form
from pyomo_minlpext.core.problem.operators import ABS, EXP, INF, LOG, MAX
from pyomo_minlpext.core.problem.problem import ALWAYS, Problem, Row, literal, literal_value
from pyomo_minlpext.core.problem.ranges import Ranges
from pyomo_minlpext.core.problem.steps import in_whole_numbers, step_of
from pyomo_minlpext.interface.reading.variables import positive_part

#: Rows that hold together.
Case = list[Row]

#: An integer exponent with at most this many values gets a case for each.
_MAX_EXPONENTS = 40


def all_of(*disjunctions: list[Case]) -> list[Case]:
    """Return the cases of a conjunction: each combination of one case from each of the lists."""
    return [[row for case in cases for row in case] for cases in product(*disjunctions)]


class Cases:
    """Adds the variables and rows of one expression's case distinction, under ``indicator`` and for ``source``."""

    def __init__(self, problem: Problem, indicator: int, source: object) -> None:
        self._problem, self._graph, self._indicator, self._source = problem, problem.graph, indicator, source

    def at_most_zero(self, form: Form, strict: bool = False) -> Row:
        """Return the row ``form <= 0`` or ``form < 0`` of one side of a jump."""
        lo, hi = Ranges(self._problem).of_form(form)
        size = abs(form.const) or max(map(abs, form.terms.values()), default=1.0)
        size = min(size, hi - lo) if hi > lo else size
        # A power of two rounds nothing, so the row holds for the same floats as the user's comparison.
        return self._side(form.scaled(1.0 if step_of(self._problem, form) else 2.0 ** -math.frexp(size)[1]), strict)

    def cases_at_most_zero(self, form: Form, strict: bool) -> list[Case]:
        """Return the cases of ``form <= 0`` or ``form < 0``. A strict one with a maximum has one for each branch.

        The closure of ``max(0, u) > 0`` holds everywhere, and that of ``u > 0`` does not.
        """
        graph = self._graph
        kinks = [ref for ref, coef in form.terms.items() if coef < 0 and graph.op(ref) in (MAX, ABS)]
        if not strict or len(kinks) != 1:
            return [[self.at_most_zero(form, strict)]]
        (kink,) = kinks
        branches = [graph.form(argument) for argument in graph[kink].args]
        if graph.op(kink) == ABS:
            branches.append(branches[0].scaled(-1.0))
        rest = form.minus(Form({kink: form.terms[kink]}))
        return [[self.at_most_zero(branch.scaled(form.terms[kink]).add(rest), strict)] for branch in branches]

    def _side(self, form: Form, strict: bool) -> Row:
        """Return the row of one side of a jump, with integer coefficients if that is possible."""
        if not form.terms:
            return Row({}, hi=0.0 if form.const < 0 or (form.const == 0 and not strict) else -1.0)
        return in_whole_numbers(self._problem, form, strict) or JumpRow(form.terms, hi=-form.const, is_strict=strict)

    def _is_zero(self, form: Form) -> Case:
        return [self.at_most_zero(form), self.at_most_zero(form.scaled(-1.0))]

    def select(self, cases: list[Case]) -> list[int]:
        """Require one of the cases, and return a new binary for each.

        Their definitions, which extend a given point, select the first case that holds.
        """
        problem, graph, left, binaries = self._problem, self._graph, literal_value(self._indicator), list[int]()
        for case in cases:
            violation = graph.maximum([Form(), *(form for row in case for form in _violations(row))])
            holds = positive_part(problem, Form(const=1.0).minus(violation))
            definition = left if case is cases[-1] else graph.product(left, holds)
            binaries.append(problem.add_variable(0.0, 1.0, True, definition))
            problem.rows += [replace(row, indicator=literal(binaries[-1], 1), source=self._source) for row in case]
            left = left.minus(Form({binaries[-1]: 1.0}))
        problem.rows.append(Row.of(left.scaled(-1.0), 0.0, 0.0, ALWAYS, self._source))
        problem.disjunctions.append(Disjunction(tuple(binaries), True, self._source, self._indicator))
        return binaries

    def piecewise(self, pieces: list[tuple[list[Case], Callable[[int], Form]]]) -> Form:
        """Return a variable that equals each piece's function in that piece's cases.

        The function is given the literal under which it is evaluated.
        """
        problem, binaries = self._problem, iter(self.select([case for cases, _ in pieces for case in cases]))
        values, definition = dict[int, Form](), Form()
        for cases, function in pieces:
            total = Form({next(binaries): 1.0 for _ in cases})
            binary = min(total.terms) if len(cases) == 1 else problem.add_variable(0.0, 1.0, True, total)
            if len(cases) != 1:
                problem.rows.append(Row.of(total.minus(Form({binary: 1.0})), 0.0, 0.0, ALWAYS, self._source))
            values[binary] = function(literal(binary, 1))
            definition.add(self._graph.product(Form({binary: 1.0}), values[binary]))
        result = self._add_result(definition, integer=False)
        for binary, value in values.items():
            problem.rows.append(Row.of(value.minus(result), 0.0, 0.0, literal(binary, 1), self._source))
        return result

    def floor(self, argument: Form) -> Form:
        """Return an integer variable k with ``k <= argument < k + 1``."""
        sizes = map(abs, (1.0, argument.const, *Ranges(self._problem).of_form(Form(argument.terms))))
        size = max(tol.LARGEST_CONSTANT if size > tol.LARGEST_PROPAGATED_BOUND else size for size in sizes)
        # Definitions of integers are rounded to the nearest, and a whole argument must not be a tie.
        result = self._add_result(Form(argument.terms, argument.const - 0.5 + tol.ROUNDING * size), integer=True)
        fraction = argument.minus(result)
        at_least_zero = self._side(fraction.scaled(-1.0), False)
        below_one = self._side(fraction.minus(Form(const=1.0)), True)
        for row in (at_least_zero, below_one):
            self._problem.rows.append(replace(row, indicator=self._indicator, source=self._source))
        return result

    def power(self, base: Form, exponent: Form) -> Form:
        """Return a power whose base may be zero or negative. As in Python, 0⁰ is 1.

        A negative base has a real power only where the exponent is an integer.
        """
        graph, ranges = self._graph, Ranges(self._problem)
        (lo, hi), zero = ranges.of_form(exponent), Form()
        step = step_of(self._problem, exponent)
        is_integer = step > 0 and step % 1 == 0 and exponent.const % 1 == 0
        if is_integer and hi - lo < _MAX_EXPONENTS:
            return self.piecewise([self._with_exponent(base, exponent, n) for n in range(math.ceil(lo), int(hi) + 1)])
        if is_integer and not base.terms and base.const < 0:
            return self._of_negative_base(base, exponent)
        at_zero = self._is_zero(base)
        pieces: list[tuple[list[Case], Callable[[int], Form]]] = [
            ([at_zero + self._is_zero(exponent)], lambda _: Form(const=1.0)),
            ([[*at_zero, self.at_most_zero(exponent.scaled(-1.0), strict=True)]], lambda _: zero),
            ([[Row.of(base, 0.0, INF)]], lambda _: graph.unary(EXP, graph.product(exponent, graph.unary(LOG, base)))),
        ]
        if ranges.of_form(base)[0] < 0:
            whole = Form({self._problem.add_variable(-INF, INF, True, exponent): 1.0})
            case = [Row.of(base, -INF, 0.0), *self._is_zero(exponent.minus(whole))]
            pieces.append(
                ([case], lambda holds: Cases(self._problem, holds, self._source)._of_negative_base(base, whole))
            )
        return self.piecewise(pieces)

    def _of_negative_base(self, base: Form, exponent: Form) -> Form:
        """Return the power of a negative base, for an exponent that takes only integer values."""
        graph, is_odd = self._graph, exponent.minus(self.floor(exponent.scaled(0.5)).scaled(2.0))
        magnitude = graph.unary(EXP, graph.product(exponent, graph.unary(LOG, base.scaled(-1.0))))
        return graph.product(Form(const=1.0).add(is_odd, -2.0), magnitude)

    def _with_exponent(self, base: Form, exponent: Form, n: int) -> tuple[list[Case], Callable[[int], Form]]:
        return [[Row.of(exponent, n, n)]], lambda _: self._graph.power(base, float(n))

    def _add_result(self, definition: Form, integer: bool) -> Form:
        """Add the variable for a value. It is zero where the indicator does not hold, which keeps it bounded."""
        problem = self._problem
        where_enforced = self._graph.product(literal_value(self._indicator), definition)
        result = {problem.add_variable(-INF, INF, integer, where_enforced): 1.0}
        if self._indicator != ALWAYS:
            problem.rows.append(Row(dict(result), 0.0, 0.0, self._indicator ^ 1, self._source))
        return Form(result)


def _violations(row: Row) -> list[Form]:
    """Return forms that are at most zero where a case's row holds, and at least one where it clearly does not."""
    if not isinstance(row, JumpRow):
        return [form.scaled(1.0 / tol.CASE_TOLERANCE) for form in row.as_inequalities()]
    return [Form(row.terms, -row.hi).scaled(1.0 / tol.SUM_ROUNDING).add(Form(const=float(row.is_strict)))]
