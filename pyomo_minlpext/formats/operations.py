"""The operators of both formats as Pyomo expressions, built without recursion."""

import math
import operator
from collections.abc import Callable, Sequence
from typing import Any

import pyomo.core as pyo
from pyomo.core.expr import AndExpression, MaxExpression, MinExpression, SumExpression

from pyomo_minlpext.formats.source import MAX_DEPTH, Malformed

_FUNCTIONS = "sqrt exp log log10 sin cos tan asin acos atan sinh cosh tanh asinh acosh atanh floor ceil"


def total(terms: Sequence[Any]) -> Any:
    """A sum that copies no inner sum, so that a chain of them takes linear time."""
    const = sum((term for term in terms if term.__class__ is float), 0.0)
    rest = [term for term in terms if term.__class__ is not float] + [const] * bool(const)
    return 0.0 if not rest else rest[0] if len(rest) == 1 else SumExpression(rest)


def _extreme(kind: Any, of_numbers: Callable[[Any], float]) -> Callable[..., Any]:
    return lambda *args: of_numbers(args) if all(arg.__class__ is float for arg in args) else kind(args)


#: The number of arguments, or None for any, and the function.
OPERATIONS: dict[str, tuple[int | None, Callable[..., Any]]] = {
    "plus": (2, lambda a, b: total((a, b))),
    "minus": (2, lambda a, b: total((a, -b))),
    "times": (2, operator.mul),
    "divide": (2, operator.truediv),
    "power": (2, operator.pow),
    "signpower": (2, lambda a, b: a * abs(a) ** (b - 1)),
    "logbase": (2, lambda a, b: pyo.log(a) / pyo.log(b)),
    "excess": (2, lambda a, b: _extreme(MaxExpression, max)(total((a, -b)), 0.0)),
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
    "and": (2, lambda a, b: AndExpression((a, b))),
    **{name: (1, getattr(pyo, name)) for name in _FUNCTIONS.split()},
}
_STATEMENTS = {"<", "<=", "==", ">=", ">", "and"}


class Assembler:
    """Takes an expression in prefix order. An operator without a ``count`` waits for its ``close``."""

    def __init__(self) -> None:
        self._open: list[tuple[str, int | None, list[Any]]] = []
        self.finished: list[Any] = []

    def open(self, name: str, count: int | None = None) -> None:
        if len(self._open) >= MAX_DEPTH:
            raise Malformed(f"the expression is nested deeper than the limit of {MAX_DEPTH:,}")
        self._check_place(name in _STATEMENTS)
        self._open.append((name, count, []))
        if count == 0:
            self.close()

    def leaf(self, value: Any) -> None:
        self._check_place(False)
        self._take(value)

    def close(self) -> None:
        self._take(self._apply())

    def _check_place(self, is_statement: bool) -> None:
        name, _, args = self._open[-1] if self._open else ("", None, [])
        if is_statement != (name == "and" or (name == "if" and not args)):
            raise Malformed("a comparison belongs in the condition of an 'if', and nothing else does")

    def _take(self, value: Any) -> None:
        while self._open:
            _, count, args = self._open[-1]
            args.append(value)
            if len(args) != count:
                return
            value = self._apply()
        self.finished.append(value)

    def _apply(self) -> Any:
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
