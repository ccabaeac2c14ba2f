"""The data in a model's components: mutable Params, and fixed variables. Shared expressions are walked once."""

from collections.abc import Callable, Iterable, Iterator
from typing import Any

from pyomo.common.numeric_types import native_types
from pyomo.core import BooleanVar, SOSConstraint, Var
from pyomo.gdp import Disjunct, Disjunction

from pyomo_minlpext.interface.pyomo_internals import own_bounds, rule_of
from pyomo_minlpext.interface.reading.variables import associates


def contents_of(component: Any) -> list[Any]:
    """Return the expressions and variables that a constraint of any kind, an objective or a variable consists of."""
    ctype = getattr(component, "ctype", None)
    if ctype is Disjunction:
        return [disjunct.binary_indicator_var for disjunct in component.disjuncts]
    if ctype is Disjunct:
        return [component.binary_indicator_var]
    if ctype is SOSConstraint:
        return list(component.get_variables())
    if ctype is Var:
        return [component, *own_bounds(component)]
    if ctype is BooleanVar:
        return [component]
    return [] if ctype is None else [component.expr]


def _children(node: Any) -> Iterable[Any]:
    """The arguments of an operator, the inputs of a computed Param, or the binary of a BooleanVar."""
    if node.is_expression_type():
        return node.args
    if node.is_parameter_type():
        return getattr(rule_of(node), "inputs", ())
    return associates(node)[1:] if node.is_variable_type() and node.is_logical_type() else ()


def _is_node(node: Any) -> bool:
    return node.__class__ not in native_types and hasattr(node, "is_expression_type")


def leaves(expressions: Iterable[Any], seen: dict[int, Any] | None = None) -> Iterator[Any]:
    """Yield each variable, mutable Param and named Expression once, but none in ``seen``, which is added to.

    A Param that is computed from other data gives way to those.
    """
    seen = {} if seen is None else seen
    stack = list(expressions)[::-1]
    while stack:
        node = stack.pop()
        if not _is_node(node) or id(node) in seen:
            continue
        seen[id(node)] = node
        children = list(_children(node))
        stack += children[::-1]
        if node.is_variable_type() or node.is_named_expression_type() or (is_param(node) and not children):
            yield node


def variables_in(expressions: Iterable[Any]) -> list[Any]:
    """Return the variables in some expressions, fixed or not."""
    return [leaf for leaf in leaves(expressions) if leaf.is_variable_type()]


def is_param(leaf: Any) -> bool:
    """Whether a node is a mutable Param."""
    return leaf.is_parameter_type() and not leaf.is_constant()


def is_datum(leaf: Any) -> bool:
    """Whether a node is a mutable Param or a fixed variable."""
    return leaf.fixed if leaf.is_variable_type() else is_param(leaf)


class _Fold:
    """Computes a value for each node from those of its children, and remembers it."""

    def __init__(self, combine: Callable[[Any, list[Any]], Any]) -> None:
        self._combine = combine
        #: Each node met, which keeps its id taken, with its value.
        self.known: dict[int, tuple[Any, Any]] = {}

    def values(self, expressions: Iterable[Any]) -> list[Any]:
        """Return the values of those expressions that are not plain numbers."""
        known = self.known
        roots = list(filter(_is_node, expressions))
        stack: list[tuple[Any, list[Any] | None]] = [(node, None) for node in roots]
        while stack:
            node, children = stack.pop()
            if children is None and id(node) not in known:
                children = list(filter(_is_node, _children(node)))
                stack.append((node, children))
                stack += [(child, None) for child in children]
            elif children is not None:
                known[id(node)] = node, self._combine(node, [known[id(child)][1] for child in children])
        return [known[id(node)][1] for node in roots]


class Search(_Fold):
    """Finds out which expressions hold a node that is ``wanted``."""

    def __init__(self, wanted: Callable[[Any], bool]) -> None:
        super().__init__(lambda node, children: any(children) or wanted(node))

    def finds_in(self, *expressions: Any) -> bool:
        """Whether any of the expressions holds such a node."""
        return any(self.values(expressions))


def written_sizes(expressions: list[Any]) -> tuple[list[int], int]:
    """Return the number of nodes in each expression if it were written out, and the number of distinct nodes."""
    fold = _Fold(lambda _, children: 1 + sum(children))
    return fold.values(expressions), len(fold.known)
