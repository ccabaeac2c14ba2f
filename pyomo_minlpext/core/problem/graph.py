"""One expression graph for the whole problem, with common subexpressions merged.

A *ref* refers to an expression: it is a variable's index, or the negative number ``~k`` for node ``k``. A node is made
after its arguments, so decreasing refs list nodes in an order in which they can be evaluated.
"""

import math
from collections.abc import Callable, Iterable, Mapping
from itertools import chain
from typing import NamedTuple

import numpy as np

from pyomo_minlpext.core.compiled import Floats, Ints
from pyomo_minlpext.core.problem.operators import ABS, LOG_MEAN, MAX, MUL, NAMES, POW, SUM


class Form:
    """A constant plus a weighted sum of refs. ``terms`` maps each ref to its coefficient."""

    __slots__ = ("const", "terms")

    def __init__(self, terms: dict[int, float] | None = None, const: float = 0.0) -> None:
        self.terms = {} if terms is None else terms
        self.const = const

    def add(self, other: "Form", weight: float = 1.0) -> "Form":
        """Add ``weight`` times ``other`` in place, and return this form."""
        self.const += weight * other.const
        terms = self.terms
        for ref, coef in other.terms.items():
            if total := terms.get(ref, 0.0) + weight * coef:
                terms[ref] = total
            else:
                terms.pop(ref, None)
        return self

    def add_term(self, ref: int, coef: float) -> None:
        """Add ``coef·ref`` in place. A term that cancels is removed."""
        total = self.terms.get(ref, 0.0) + coef
        if total:
            self.terms[ref] = total
        else:
            self.terms.pop(ref, None)

    def scaled(self, weight: float) -> "Form":
        """A new form that is ``weight`` times this one."""
        terms = {ref: product for ref, coef in self.terms.items() if (product := weight * coef)}
        return Form(terms, 0.0 + weight * self.const)

    def minus(self, other: "Form") -> "Form":
        """A new form that is this one minus ``other``."""
        return self.scaled(1.0).add(other, -1.0)

    def linear_part(self) -> "Form":
        """A new form of the constant and the terms whose refs are variables."""
        return Form({ref: coef for ref, coef in self.terms.items() if ref >= 0}, self.const)

    def nonlinear_terms(self) -> dict[int, float]:
        """The terms whose refs are nodes."""
        return {ref: coef for ref, coef in self.terms.items() if ref < 0}

    def is_linear(self) -> bool:
        """Whether every ref is a variable."""
        return not self.terms or min(self.terms) >= 0


class Node(NamedTuple):
    """The operator ``op`` applied to the refs ``args``.

    Only a sum has ``coefs``, one for each argument. ``param`` is the constant of a sum, or the ``p`` of a univariate
    operator.
    """

    op: int
    args: tuple[int, ...]
    coefs: tuple[float, ...] = ()
    param: float = 0.0


class NodeArrays(NamedTuple):
    """The nodes of a graph as arrays. Node k has the arguments ``args[ptr[k]:ptr[k + 1]]``, with ones as the ``coefs``
    of any node but a sum.
    """

    op: Ints
    param: Floats
    ptr: Ints
    args: Ints
    coefs: Floats


class Graph:
    """The nodes of all expressions, each stored once. Nodes are added, but never changed or removed.

    The methods that build expressions take and return forms. They fold constants, and move constant factors out of
    products and powers, so that ``2x·3y`` and ``x·y`` share a node.
    """

    #: The arrays of the nodes up to the last call of ``arrays``.
    _arrays = NodeArrays(np.empty(0, np.int64), np.empty(0), np.zeros(1, np.int64), np.empty(0, np.int64), np.empty(0))

    def __init__(self) -> None:
        self.nodes: list[Node] = []
        self._refs: dict[Node, int] = {}
        self._heights: list[int] = []

    def __getitem__(self, ref: int) -> Node:
        return self.nodes[~ref]

    def op(self, ref: int) -> int | None:
        """The operator of a node, or None for a variable."""
        return None if ref >= 0 else self.nodes[~ref].op

    def _intern(self, node: Node) -> int:
        """The ref of the node, which is added unless the graph holds an equal one."""
        fresh = ~len(self.nodes)
        ref = self._refs.setdefault(node, fresh)
        if ref == fresh:
            self.nodes.append(node)
        return ref

    def arrays(self) -> NodeArrays:
        """All the nodes as arrays, for the kernels."""
        old = self._arrays
        if new := self.nodes[len(old.op) :]:
            ops, args, coefs, params = zip(*new)
            ends = old.ptr[-1] + np.cumsum(np.fromiter(map(len, args), np.int64))
            weights = chain.from_iterable(own or (1.0,) * len(refs) for own, refs in zip(coefs, args))
            added = ops, params, ends, chain.from_iterable(args), weights
            self._arrays = NodeArrays(
                *(np.append(array, np.fromiter(more, array.dtype)) for array, more in zip(old, added))
            )
        return self._arrays

    def height(self, ref: int) -> int:
        """The number of edges on the longest path from a node down to a variable."""
        heights = self._heights
        for node in self.nodes[len(heights) : -ref]:
            heights.append(1 + max([heights[~arg] for arg in node.args if arg < 0], default=0))
        return heights[~ref]

    def ref(self, form: Form) -> int:
        """A ref that equals the form: a sum node, unless the form is a single ref already."""
        if len(form.terms) == 1:
            ((ref, coef),) = form.terms.items()
            return ref if coef == 1.0 and not form.const else self._intern(Node(SUM, (ref,), (coef,), form.const))
        args = tuple(sorted(form.terms))
        return self._intern(Node(SUM, args, tuple([form.terms[arg] for arg in args]), form.const))

    def form(self, ref: int) -> Form:
        """A new form that equals the ref. A sum node gives its own terms and constant."""
        if ref < 0 and (node := self.nodes[~ref]).op == SUM:
            return Form(dict(zip(node.args, node.coefs)), node.param)
        return Form({ref: 1.0})

    def is_affine(self, ref: int) -> bool:
        """Whether the ref is a variable, or a sum of variables and a constant."""
        if ref >= 0:
            return True
        op, args, _, _ = self.nodes[~ref]
        return op == SUM and (not args or args[0] >= 0)  # the arguments of a sum are sorted

    def _factor(self, form: Form) -> tuple[int, float]:
        """The form as a ref and a constant factor. The factor is one unless the form is a multiple of one ref."""
        if len(form.terms) == 1 and not form.const:
            return next(iter(form.terms.items()))
        return self.ref(form), 1.0

    def product(self, left: Form, right: Form) -> Form:
        """The product of two forms, not multiplied out. The product of a ref with itself becomes a square."""
        if not left.terms:
            return right.scaled(left.const)
        if not right.terms:
            return left.scaled(right.const)
        (a, p), (b, q) = self._factor(left), self._factor(right)
        node = Node(POW, (a,), (), 2.0) if a == b else Node(MUL, (a, b) if a < b else (b, a))
        return Form({self._intern(node): p * q})

    def quotient(self, numerator: Form, denominator: Form) -> Form:
        """The quotient of two forms. Unless the denominator is a nonzero constant, it is a product with a power -1."""
        if not denominator.terms and denominator.const:
            return Form(
                {ref: coef / denominator.const for ref, coef in numerator.terms.items()},
                numerator.const / denominator.const,
            )
        return self.product(numerator, self.power(denominator, -1.0))

    def power(self, base: Form, exponent: float) -> Form:
        """A form raised to a constant exponent."""
        if exponent in (0.0, 1.0):
            return base.scaled(1.0) if exponent else Form(const=1.0)
        if not base.terms and (value := _fold(math.pow, base.const, exponent)) is not None:
            return Form(const=value)
        ref, coef = self._factor(base)
        weight = _fold(math.pow, coef, exponent)
        if not weight:
            ref, weight = self.ref(base), 1.0
        return Form({self._intern(Node(POW, (ref,), (), exponent)): weight})

    def unary(self, op: int, argument: Form, param: float = 0.0) -> Form:
        """The univariate function ``op``, other than a power, applied to a form.

        An undefined constant such as log(-1) stays a node, so that its row is infeasible.
        """
        function = _log_mean if op == LOG_MEAN else getattr(math, NAMES[op])
        if not argument.terms and (value := _fold(function, argument.const + param)) is not None:
            return Form(const=value)
        return Form({self._intern(Node(op, (self.ref(argument),), (), param)): 1.0})

    def maximum(self, forms: list[Form]) -> Form:
        """The maximum of several forms."""
        if not any(form.terms for form in forms):
            return Form(const=max(form.const for form in forms))
        return Form({self._intern(Node(MAX, tuple(sorted({self.ref(form) for form in forms})))): 1.0})

    def below(self, refs: Iterable[int], known: Mapping[int, object] | None = None) -> list[int]:
        """The nodes of the expressions ``refs``, their own included, with each node after its arguments.

        The search neither lists nor enters the nodes in ``known``.
        """
        nodes, seen, skipped = self.nodes, set(), known or ()
        stack = [ref for ref in refs if ref < 0 and ref not in skipped]
        while stack:
            if (ref := stack.pop()) not in seen:
                seen.add(ref)
                for arg in nodes[~ref][1]:
                    if arg < 0 and arg not in skipped:
                        stack.append(arg)
        return sorted(seen, reverse=True)

    def variables(self, refs: Iterable[int]) -> list[int]:
        """The variables that occur in the expressions ``refs``, in increasing order."""
        nodes, stack, found, seen = self.nodes, list(refs), set(), set()
        while stack:
            if (ref := stack.pop()) >= 0:
                found.add(ref)
            elif ref not in seen:
                seen.add(ref)
                stack += nodes[~ref][1]
        return sorted(found)

    def substitute(self, form: Form, replacements: Mapping[int, Form]) -> Form:
        """A new form in which the variables or nodes in ``replacements`` are replaced, at any depth."""
        if not replacements:
            return form.scaled(1.0)
        done = dict(replacements)

        def current(ref: int) -> Form:
            return done.get(ref) or Form({ref: 1.0})

        def combined(const: float, terms: Iterable[tuple[int, float]]) -> Form:
            total = Form(const=const)
            for ref, coef in terms:
                total.add(current(ref), coef)
            return total

        for ref in self.below(form.terms, replacements):
            op, args, coefs, param = self[ref]
            if not any(arg in done for arg in args):
                continue
            done[ref] = (
                combined(param, zip(args, coefs)) if op == SUM else self.with_arguments(ref, list(map(current, args)))
            )
        return combined(form.const, form.terms.items())

    def with_arguments(self, ref: int, arguments: list[Form]) -> Form:
        """The operator of node ``ref``, which must not be a sum, applied to new arguments."""
        return self.node_with_arguments(self[ref], arguments)

    def node_with_arguments(self, node: Node, arguments: list[Form]) -> Form:
        """The operator of a node, which may be of another graph but must not be a sum, applied to some forms."""
        op, _, _, param = node
        if op == MUL:
            return self.product(*arguments)
        if op == MAX:
            return self.maximum(arguments)
        return self.power(arguments[0], param) if op == POW else self.unary(op, arguments[0], param)

    def text(self, ref: int, name: Callable[[int], str], depth: int = 6) -> str:
        """The expression as text for messages, cut short where it is deep or long. ``name`` names the variables."""
        if ref >= 0:
            return name(ref)
        if depth <= 0:
            return "..."
        op, args, coefs, param = self[ref]
        depth -= 1 if len(args) <= 2 else 2  # or the text would grow fivefold with each level
        parts = [self.text(arg, name, depth) for arg in args[:5]] + ["..."] * (len(args) > 5)
        if op == SUM:
            parts = [part if coef == 1 else f"{coef:g}*{part}" for part, coef in zip(parts, coefs)]
            parts += [f"{param:g}"] * bool(param or not args)
            return "(" + " + ".join(parts).replace("+ -", "- ") + ")"
        if op == MUL:
            return "*".join(parts)
        if op == POW:
            return f"({parts[0]})**{param:g}" if self.op(args[0]) in (MUL, POW) else f"{parts[0]}**{param:g}"
        function = {MAX: "max", ABS: "abs", LOG_MEAN: "logmean"}.get(op) or NAMES[op]
        return function + parts[0] if op != MAX and self.op(args[0]) == SUM else f"{function}({', '.join(parts)})"


def _log_mean(u: float) -> float:
    return u if u in (0.0, 1.0) else (u - 1.0) / math.log(u)


def _fold(function: Callable[..., float], *arguments: float) -> float | None:
    """The value of a function of constants, or None if it is undefined or overflows."""
    try:
        return function(*arguments)
    except (ValueError, OverflowError):
        return None
