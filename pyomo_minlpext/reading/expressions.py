"""Translates Pyomo's numeric expressions into forms over the graph. The walk is iterative, so any depth is allowed."""

import math
from collections.abc import Callable, Container
from typing import Any

from pyomo.common.numeric_types import native_numeric_types
from pyomo.core import expr as pe
from pyomo.core.base.param import Param
from pyomo.core.expr import logical_expr, numeric_expr
from pyomo.core.expr.visitor import identify_mutable_parameters

from pyomo_minlpext import tolerances as tol
from pyomo_minlpext.problem.graph import Form
from pyomo_minlpext.problem.operators import ABS, EXP, LOG, NAMES
from pyomo_minlpext.problem.problem import Problem
from pyomo_minlpext.problem.ranges import Ranges
from pyomo_minlpext.reading.variables import Columns, fixed_value

#: The kinds of node in the walk. ``_NAMED`` is a named Expression, ``_DATA`` a Param or an expression without
#: variables, ``_LOGIC`` a logical expression or a count, and ``_FINISH`` a ``_Pending`` operator.
_NUMBER, _VARIABLE, _MONOMIAL, _SUM, _NEGATION, _PRODUCT, _NAMED, _DATA, _LOGIC, _OTHER, _FINISH = range(11)
#: The graph's operator for each of Pyomo's function names.
_FUNCTIONS = {name: op for op, name in NAMES.items()} | {"abs": ABS}


class Unreadable(Exception):
    """An expression cannot be read. The message has no subject: the caller puts the component's name before it."""


class _Pending:
    """An operator on the walk's stack, which is applied once the ``forms`` of its arguments have been filled."""

    __slots__ = ("forms", "node")

    def __init__(self, node: Any, forms: list[Form]) -> None:
        self.node, self.forms = node, forms


class Expressions:
    """Reads numeric expressions into one problem's graph. ``logic`` reads a logical expression inside them."""

    def __init__(self, problem: Problem, columns: Columns, logic: Callable[[Any], Form]) -> None:
        self._problem, self._graph, self._columns, self._logic = problem, problem.graph, columns, logic
        #: The form of each named Expression read so far, by its id.
        self._named: dict[int, Form] = {}
        #: The kind of each class of node met so far.
        self._kinds: dict[type, int] = {_Pending: _FINISH}

    def read(self, expression: Any) -> Form:
        """Return the expression as a form. Its variables get columns if they have none yet."""
        form, constants = self.read_terms_and_constants(expression)
        form.const = math.fsum(constants)
        return form

    def read_terms_and_constants(self, expression: Any, complemented: Container[int] = ()) -> tuple[Form, list[float]]:
        """Return the expression's terms as a form, and its constants as a list that can be summed exactly.

        A binary whose column is in ``complemented`` is read as one minus its complement. Constant factors are pushed
        down through sums, so that each linear term goes straight into the form that it belongs to.
        """
        kinds, by_id, result, constants = self._kinds, self._columns.by_id, Form(), list[float]()
        stack = [(expression, 1.0, result)]
        while stack:
            node, weight, target = stack.pop()
            if result.const:
                constants.append(result.const)
                result.const = 0.0
            kind = kinds.get(node.__class__)
            if kind is None:
                kind = kinds[node.__class__] = _kind_of(node)
            if kind == _MONOMIAL:
                coef, node = node.args
                weight *= float(coef) if coef.__class__ in native_numeric_types else constant(coef)
                kind = _VARIABLE
            if kind == _VARIABLE:
                if node.fixed:
                    target.const += weight * fixed_value(node)
                elif (j := by_id.get(id(node))) is not None and j in complemented:
                    target.add(Form({self._columns.complement(j): -1.0}, 1.0), weight)
                else:
                    target.add_term(self._columns.add(node) if j is None else j, weight)
            elif kind == _NUMBER:
                target.const += weight * float(node)
            elif kind == _SUM:
                stack += [(arg, weight, target) for arg in reversed(node.args)]
            elif kind == _FINISH:
                target.add(self._apply(node.node, node.forms), weight)
            elif kind == _NEGATION:
                stack.append((node.args[0], -weight, target))
            elif kind == _PRODUCT and node.args[0].__class__ in native_numeric_types:
                stack.append((node.args[1], weight * float(node.args[0]), target))
            elif kind == _DATA:
                target.const += weight * constant(node)
            elif kind == _LOGIC:
                target.add(self._logic(node), weight)
            elif kind == _NAMED and id(node) in self._named:
                target.add(self._named[id(node)], weight)
            else:
                arguments = _arguments(node)
                forms = [Form() for _ in arguments]
                stack.append((_Pending(node, forms), weight, target))
                stack += [(arg, 1.0, form) for arg, form in zip(arguments, forms)][::-1]
        constants.append(result.const)
        result.const = sum(constants)
        return Form(_checked(result).terms), constants

    def _apply(self, node: Any, forms: list[Form]) -> Form:
        """Return the form of an operator or a named Expression, given the forms of its arguments."""
        graph = self._graph
        for form in forms:
            _checked(form)
        if isinstance(node, numeric_expr.PowExpression):
            return self._power(*forms)
        if isinstance(node, numeric_expr.ProductExpression):
            return graph.product(*forms)
        if isinstance(node, numeric_expr.DivisionExpression):
            return graph.quotient(*forms)
        if isinstance(node, numeric_expr.UnaryFunctionExpression):
            return self._function(node.getname(), forms[0])
        if isinstance(node, numeric_expr.MaxExpression):
            return graph.maximum(forms)
        if isinstance(node, numeric_expr.MinExpression):
            return graph.maximum([form.scaled(-1.0) for form in forms]).scaled(-1.0)
        if node.is_named_expression_type():
            self._named[id(node)] = forms[0]
        return forms[0]

    def _function(self, name: str, argument: Form) -> Form:
        """Return the form of a function of one argument, given by its name in Pyomo."""
        if name == "sqrt":
            return self._graph.power(argument, 0.5)
        if name == "log10":
            return self._graph.apply(LOG, argument).scaled(1 / math.log(10))
        if name in _FUNCTIONS:
            return self._graph.apply(_FUNCTIONS[name], argument)
        if name in ("floor", "ceil") and not argument.terms:
            return Form(const=float(getattr(math, name)(argument.const)))
        raise Unreadable(f"uses the function '{name}' of a variable, which is not supported")

    def _power(self, base: Form, exponent: Form) -> Form:
        """Return the form of a power. With a variable exponent it is ``exp(exponent·log(base))``."""
        graph = self._graph
        if not exponent.terms:
            return graph.power(base, exponent.const)
        ranges = Ranges(self._problem)
        base_lb, (exponent_lb, exponent_ub) = ranges.of_form(base)[0], ranges.of_form(exponent)
        if base_lb == 0 and exponent_lb >= 0.1:
            # A tiny shift keeps the logarithm finite. The power is then zero at zero, to within 1e-30.
            base = Form({graph.ref(base): 1.0}, tol.NEAR_UNDERFLOW)
        elif not (base_lb > 0 or (base_lb == 0 and exponent_ub < 0)):
            raise Unreadable(
                "has a power with a variable exponent, whose base is not kept above zero by its bounds. "
                "It may reach zero only if the exponent stays above 0.1"
            )
        return graph.apply(EXP, graph.product(exponent, graph.apply(LOG, base)))


def _kind_of(node: Any) -> int:
    """Classify a node for the walk. The caller caches the answer by the node's class."""
    if node.__class__ in native_numeric_types or isinstance(node, bool | int | float):
        return _NUMBER
    if not hasattr(node, "is_potentially_variable") or getattr(node, "is_indexed", bool)():
        raise Unreadable(f"holds {node!r}, which is neither a number nor a scalar Pyomo expression")
    if isinstance(node, logical_expr.CountIfExpression) or node.is_logical_type():
        return _LOGIC
    if node.is_variable_type():
        return _VARIABLE
    if node.is_named_expression_type():
        return _NAMED
    if not node.is_potentially_variable():
        return _DATA
    for kind, base in (
        (_MONOMIAL, numeric_expr.MonomialTermExpression),
        (_SUM, numeric_expr.SumExpression),
        (_NEGATION, numeric_expr.NegationExpression),
        (_PRODUCT, numeric_expr.ProductExpression),
    ):
        if isinstance(node, base):
            return kind
    return _OTHER


_OPERATORS = (
    numeric_expr.PowExpression,
    numeric_expr.ProductExpression,
    numeric_expr.DivisionExpression,
    numeric_expr.UnaryFunctionExpression,
    numeric_expr.MaxExpression,
    numeric_expr.MinExpression,
)


def _arguments(node: Any) -> Any:
    """Return the arguments to read for an operator, or raise ``Unreadable`` if it is not supported.

    For an ``Expr_if`` with a fixed condition, that is only the branch taken.
    """
    if isinstance(node, _OPERATORS):
        return node.args
    if node.is_named_expression_type():
        if node.expr is None:
            raise Unreadable(f"uses the Expression '{node.name}', which is empty")
        return (node.expr,)
    if isinstance(node, numeric_expr.Expr_ifExpression):
        if not pe.is_fixed(node.args[0]):
            raise Unreadable("uses Expr_if with a condition on variables, which is not supported; use a Disjunction")
        return (node.args[1] if constant(node.args[0]) else node.args[2],)
    if isinstance(node, numeric_expr.ExternalFunctionExpression):
        raise Unreadable(f"calls the external function '{node.getname()}', which has no algebraic form")
    raise Unreadable(f"uses {type(node).__name__}, which is not supported")


def constant(node: Any) -> float:
    """Return the value of a number, a Param or an expression in them. Raise ``Unreadable`` if it has none."""
    if node.__class__ in native_numeric_types:
        return float(node)
    try:
        value = node(exception=False) if callable(node) else node
        return float(value)
    except (ValueError, TypeError, ArithmeticError):
        for param in identify_mutable_parameters(node):
            if getattr(param, "_value", None) is Param.NoValue:
                raise Unreadable(f"uses the Param '{param.name}', which has no value") from None
        raise Unreadable(f"has the constant {node}, which has no real value") from None


def _checked(form: Form) -> Form:
    """Return the form, or raise ``Unreadable`` if one of its numbers is not finite."""
    if not math.isfinite(sum(form.terms.values(), form.const)):
        raise Unreadable("has a coefficient or a constant that is infinite or not a number (NaN)")
    return form
