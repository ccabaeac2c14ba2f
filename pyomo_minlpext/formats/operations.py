"""Builds Pyomo expressions from the operators of the .nl and OSiL formats, without recursion."""

import math
import operator
from collections.abc import Callable, Sequence
from typing import Any

import pyomo.core as pyo
from pyomo.core.expr import AndExpression, MaxExpression, MinExpression, NotExpression, OrExpression, SumExpression

from pyomo_minlpext.formats.source import MAX_DEPTH, Malformed

#: The functions of one argument that Pyomo has under the same name.
_FUNCTIONS = "sqrt exp log log10 sin cos tan asin acos atan sinh cosh tanh asinh acosh atanh floor ceil"


def total(terms: Sequence[Any]) -> Any:
    """Return the sum of the terms, with the floats among them added up.

    Unlike Pyomo's ``+``, it copies no inner sum, so a chain of nested sums takes linear time.
    """
    const = sum((term for term in terms if term.__class__ is float), 0.0)
    rest = [term for term in terms if term.__class__ is not float]
    if not rest:
        return const
    if const:
        rest.append(const)
    return rest[0] if len(rest) == 1 else SumExpression(rest)


def _extreme(kind: Any, of_numbers: Callable[[Any], float]) -> Callable[..., Any]:
    """Return a min or max function: ``of_numbers`` if all arguments are floats, and else the Pyomo node ``kind``."""
    return lambda *args: of_numbers(args) if all(arg.__class__ is float for arg in args) else kind(args)


def _positive_part(value: Any) -> Any:
    return _extreme(MaxExpression, max)(value, 0.0)


def _signed_power(base: Any, exponent: Any) -> Any:
    """Return sign(base)·|base|^exponent, written so that it is defined where the base is zero."""
    if exponent.__class__ is not float or exponent <= 0:
        raise Malformed("the exponent of 'signpower' must be a positive number")
    if exponent >= 1:
        return base * abs(base) ** (exponent - 1)
    return total((_positive_part(base) ** exponent, -(_positive_part(-base) ** exponent)))


#: For each operator: its number of arguments, or None for any number, and the function that builds it.
OPERATIONS: dict[str, tuple[int | None, Callable[..., Any]]] = {
    "plus": (2, lambda a, b: total((a, b))),
    "minus": (2, lambda a, b: total((a, -b))),
    "times": (2, operator.mul),
    "divide": (2, operator.truediv),
    "power": (2, operator.pow),
    "signpower": (2, _signed_power),
    "logbase": (2, lambda base, a: pyo.log(a) / pyo.log(base)),
    "excess": (2, lambda a, b: _positive_part(total((a, -b)))),
    "negate": (1, operator.neg),
    "square": (1, lambda a: a**2),
    "abs": (1, abs),
    "sum": (None, lambda *args: total(args)),
    "product": (None, lambda *args: math.prod(args, start=1.0)),
    "min": (None, _extreme(MinExpression, min)),
    "max": (None, _extreme(MaxExpression, max)),
    "if": (3, lambda condition, a, b: pyo.Expr_if(condition, a, b)),
    "<": (2, operator.lt),
    "<=": (2, operator.le),
    "==": (2, operator.eq),
    ">=": (2, operator.ge),
    ">": (2, operator.gt),
    "!=": (2, lambda a, b: NotExpression((a == b,))),
    "and": (2, lambda *args: AndExpression(args)),
    "or": (2, lambda *args: OrExpression(args)),
    "not": (1, lambda *args: NotExpression(args)),
    **{name: (1, getattr(pyo, name)) for name in _FUNCTIONS.split()},
}
#: The operators whose arguments are true or false, and those whose value is.
_CONNECTIVES = {"and", "or", "not"}
_STATEMENTS = {"<", "<=", "==", ">=", ">", "!="} | _CONNECTIVES


class Assembler:
    """Builds expressions from operators and leaves that arrive in prefix order.

    Each complete expression is appended to ``finished``.
    """

    def __init__(self) -> None:
        #: The operators that still wait for arguments, outermost first: name, count, and the arguments so far.
        self._open: list[tuple[str, int | None, list[Any]]] = []
        self.finished: list[Any] = []

    def open(self, name: str, count: int | None = None) -> None:
        """Start an operator. It ends after ``count`` arguments, or without a count at the call of ``close``."""
        if len(self._open) >= MAX_DEPTH:
            raise Malformed(f"the expression is nested deeper than the limit of {MAX_DEPTH:,}")
        self._check_argument_type(name in _STATEMENTS)
        self._open.append((name, count, []))
        if count == 0:
            self.close()

    def leaf(self, value: Any) -> None:
        """Add a number, a variable or a ready expression as the next argument."""
        self._check_argument_type(False)
        self._push_argument(value)

    def close(self) -> None:
        """End the innermost open operator."""
        self._push_argument(self._apply())

    def _check_argument_type(self, is_statement: bool) -> None:
        """Raise ``Malformed`` unless the next argument is a condition exactly if its operator expects one."""
        name, _, args = self._open[-1] if self._open else ("", None, [])
        if is_statement != (name in _CONNECTIVES or (name == "if" and not args)):
            raise Malformed("a comparison belongs in the condition of an 'if', and nothing else does")

    def _push_argument(self, value: Any) -> None:
        """Pass a value to the innermost open operator, and apply each operator that this completes."""
        while self._open:
            _, count, args = self._open[-1]
            args.append(value)
            if len(args) != count:
                return
            value = self._apply()
        self.finished.append(value)

    def _apply(self) -> Any:
        """Remove the innermost open operator, and return its value at its arguments."""
        name, _, args = self._open.pop()
        count, function = OPERATIONS[name]
        if count not in (None, len(args)):
            raise Malformed(f"the operator '{name}' takes {count} arguments, not {len(args)}")
        try:
            value = function(*args)
            if isinstance(value, int | float | complex) and name not in _STATEMENTS:
                value = float(value)  # type: ignore[arg-type]
                if not math.isfinite(value):
                    raise OverflowError
        except (ArithmeticError, ValueError, TypeError):
            raise Malformed(f"the operator '{name}' has no real value at its constant arguments") from None
        return value
