"""Translates logical constraints into linear rows over binaries.

A statement is a logical operation or a comparison of integers. Each is a conjunction of conditions ``f >= 0`` on
linear, integer-valued forms: ``a or b`` is ``a + b - 1 >= 0``. The conditions of an outermost statement become rows. A
condition inside another statement gets an auxiliary binary z for its truth, with the indicator constraints ``z = 1 ⇒ f
>= 0`` and ``z = 0 ⇒ f <= -1``.
"""

import math
from collections.abc import Callable
from itertools import combinations
from typing import Any

from pyomo.core.expr import logical_expr as logical
from pyomo.core.expr import relational_expr as relational
from pyomo.core.expr.visitor import StreamBasedExpressionVisitor

from pyomo_minlpext.core.problem.graph import Form
from pyomo_minlpext.core.problem.problem import Problem, Row, literal
from pyomo_minlpext.core.problem.ranges import Ranges
from pyomo_minlpext.interface.reading.unreadable import Unreadable
from pyomo_minlpext.interface.reading.variables import Columns, is_zero_or_one, positive_part

#: A statement as integer-valued forms. It is true if every one of them is at least zero.
Conditions = list[Form]

_ONE = Form(const=1.0)


class Logic:
    """Adds the rows and auxiliary binaries of logical expressions to a problem.

    ``numeric`` reads a numeric expression that occurs inside a logical one.
    """

    def __init__(self, problem: Problem, columns: Columns, numeric: Callable[[Any], Form]) -> None:
        self._problem, self._columns, self._numeric = problem, columns, numeric
        #: The component that is being read.
        self.source: object = None

    def require(self, expression: Any, indicator: int, source: object) -> None:
        """Add the rows that make a logical expression true wherever the literal ``indicator`` holds."""
        stack = [expression]
        while stack:
            node = stack.pop()
            if isinstance(node, logical.AndExpression):
                stack += node.args
                continue
            conditions = self._conditions(node, [self.value(arg) for arg in node.args]) if _is_statement(node) else None
            for form in [self._checked_truth(self.value(node)).minus(_ONE)] if conditions is None else conditions:
                self._problem.rows.append(Row.of(form, 0.0, math.inf, indicator, source))

    def value(self, expression: Any) -> Form:
        """Return the form that equals a logical expression's truth, 0 or 1, or the value of a count."""

        def before(_: Any, child: Any, __: int) -> tuple[bool, Form | None]:
            return (True, None) if _is_operator(child) else (False, self._leaf(child))

        if not _is_operator(expression):
            return self._leaf(expression)
        return StreamBasedExpressionVisitor(beforeChild=before, exitNode=self._operator).walk_expression(expression)

    def _leaf(self, node: Any) -> Form:
        """Return the form of a Boolean variable, a Boolean constant or a numeric expression."""
        if not getattr(node, "is_logical_type", bool)():
            return self._numeric(node)
        if node.is_variable_type():
            return self._columns.form(node)
        if node.is_constant():
            return Form(const=float(bool(node.value)))
        raise Unreadable(f"uses {type(node).__name__}, which is not supported in a logical constraint")

    def _operator(self, node: Any, args: list[Form]) -> Form:
        """Return the form of an operator's value, given the forms of its arguments."""
        if isinstance(node, logical.NotExpression):
            return _ONE.minus(self._checked_truth(args[0]))
        if isinstance(node, logical.CountIfExpression):
            return _total(args)
        return self._truth(self._conditions(node, args))

    def _conditions(self, node: Any, args: list[Form]) -> Conditions:
        """Return the conditions under which a statement is true, given the forms of its arguments."""
        if isinstance(node, _CONNECTIVES):
            for form in args:
                self._checked_truth(form)
        if isinstance(node, logical.AndExpression):
            return [_total(args).add(_ONE, -len(args))]
        if isinstance(node, logical.OrExpression):
            return [_total(args).minus(_ONE)]
        if isinstance(node, logical.ImplicationExpression):
            return [args[1].minus(args[0])]
        if isinstance(node, logical.XorExpression):
            return _equal(_total(args), _ONE)
        if isinstance(node, logical.EquivalenceExpression):
            return _equal(*args)
        for form in args:
            self._check_integral(form)
        if isinstance(node, logical.AtLeastExpression):
            return [_total(args[1:]).minus(args[0])]
        if isinstance(node, logical.AtMostExpression):
            return [args[0].minus(_total(args[1:]))]
        if isinstance(node, logical.ExactlyExpression):
            return _equal(_total(args[1:]), args[0])
        if isinstance(node, relational.EqualityExpression):
            return _equal(*args)
        if isinstance(node, relational.InequalityExpression | relational.RangedExpression):
            strict = node.strict if len(args) == 3 else [node.strict]
            return [b.minus(a).add(_ONE, -float(gap)) for a, b, gap in zip(args, args[1:], strict)]
        return [self._truth(_equal(a, b)).scaled(-1.0) for a, b in combinations(args, 2)]  # all different

    def _checked_truth(self, form: Form) -> Form:
        """Return the form, or raise ``Unreadable`` if it can take a value other than 0 and 1."""
        if not is_zero_or_one(self._problem, form):
            raise Unreadable("takes the truth of a value that need not be 0 or 1, such as a relaxed binary")
        return form

    def _check_integral(self, form: Form) -> None:
        """Raise ``Unreadable`` unless the form has only integer variables, coefficients and constant."""
        integer = self._problem.integer
        if form.const % 1 or any(ref < 0 or not integer[ref] or coef % 1 for ref, coef in form.terms.items()):
            raise Unreadable("compares or counts with a value that need not be an integer; use a Disjunction")

    def _truth(self, conditions: Conditions) -> Form:
        """Return a form that is 1 where all the conditions hold, and 0 elsewhere.

        It is a constant if the bounds decide the conditions, and else a new binary.
        """
        if len(conditions) != 1:
            return self._truth([_total([self._truth([form]) for form in conditions]).add(_ONE, -len(conditions))])
        problem, (form,) = self._problem, conditions
        lo, hi = Ranges(problem).of_form(form)
        if lo >= 0 or hi < 0:
            return Form(const=float(lo >= 0))
        step = positive_part(problem, form.scaled(1.0).add(_ONE)).minus(positive_part(problem, form))
        z = problem.add_variable(0.0, 1.0, True, step)
        problem.rows.append(Row.of(form.scaled(1.0), 0.0, math.inf, literal(z, 1), self.source))
        problem.rows.append(Row.of(form.scaled(1.0), -math.inf, -1.0, literal(z, 0), self.source))
        return Form({z: 1.0})


#: The operators on truths.
_CONNECTIVES = (
    logical.AndExpression,
    logical.OrExpression,
    logical.ImplicationExpression,
    logical.XorExpression,
    logical.EquivalenceExpression,
)
#: The operators that ``_conditions`` translates. Negation and counting are linear, and need no conditions.
_STATEMENTS = (
    *_CONNECTIVES,
    logical.AtLeastExpression,
    logical.AtMostExpression,
    logical.ExactlyExpression,
    logical.AllDifferentExpression,
    relational.EqualityExpression,
    relational.InequalityExpression,
    relational.RangedExpression,
    relational.NotEqualExpression,
)


def _is_statement(node: Any) -> bool:
    return isinstance(node, _STATEMENTS)


def _is_operator(node: Any) -> bool:
    return isinstance(node, (*_STATEMENTS, logical.NotExpression, logical.CountIfExpression))


def _total(forms: list[Form]) -> Form:
    total = Form()
    for form in forms:
        total.add(form)
    return total


def _equal(a: Form, b: Form) -> Conditions:
    """Return the conditions for ``a == b``."""
    return [a.minus(b), b.minus(a)]
