"""Translates the condition of an ``Expr_if`` into the cases in which it is true, and those in which it is false."""

import math
from collections.abc import Callable
from typing import Any

from pyomo.core.expr import logical_expr as logical
from pyomo.core.expr import relational_expr as relational

from pyomo_minlpext.core.problem.graph import Form
from pyomo_minlpext.interface.reading.cases import Case, Cases, all_of
from pyomo_minlpext.interface.reading.unreadable import Unreadable

#: The most cases of one condition.
_MAX_CASES = 64

_Sides = tuple[list[Case], list[Case]]


def cases_of(condition: Any, read: Callable[[Any], Form], cases: Cases) -> _Sides:
    """Return the cases in which the condition is true, and those in which it is false.

    ``read`` gives the form of a numeric or logical expression. A number is true unless it is zero.
    """
    if isinstance(condition, logical.NotExpression):
        return cases_of(condition.args[0], read, cases)[::-1]
    if isinstance(condition, logical.AndExpression):
        return _conjunction([cases_of(arg, read, cases) for arg in condition.args])
    if isinstance(condition, logical.OrExpression):
        return _conjunction([cases_of(arg, read, cases)[::-1] for arg in condition.args])[::-1]
    if isinstance(condition, relational.InequalityExpression | relational.RangedExpression):
        forms = [read(arg) for arg in condition.args]
        strict = condition.strict if len(forms) == 3 else [condition.strict]
        return _conjunction([_comparison(a.minus(b), s, cases) for a, b, s in zip(forms, forms[1:], strict)])
    if isinstance(condition, relational.EqualityExpression):
        return _is_zero(read(condition.args[0]).minus(read(condition.args[1])), cases)
    if getattr(condition, "is_named_expression_type", bool)():
        return cases_of(condition.expr, read, cases)
    return _is_zero(read(condition), cases)[::-1]


def _comparison(form: Form, strict: bool, cases: Cases) -> _Sides:
    """The cases of ``form <= 0``, or of ``form < 0`` if ``strict``."""
    return cases.cases_at_most_zero(form, strict), cases.cases_at_most_zero(form.scaled(-1.0), not strict)


def _is_zero(form: Form, cases: Cases) -> _Sides:
    return _conjunction([_comparison(form, False, cases), _comparison(form.scaled(-1.0), False, cases)])


def _conjunction(parts: list[_Sides]) -> _Sides:
    """The cases of the statement that all the parts are true."""
    if math.prod(len(true) for true, _ in parts) > _MAX_CASES:
        raise Unreadable(f"uses Expr_if with a condition of over {_MAX_CASES} cases; use a Disjunction")
    return all_of(*(true for true, _ in parts)), [case for _, false in parts for case in false]
