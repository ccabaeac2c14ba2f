"""One expression graph for the whole problem, with common subexpressions merged. ``nodes`` says what a ref is."""

import math
from collections.abc import Callable, Mapping

from pyomo_minlpext.core.problem.nodes import Node, Nodes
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
        if total := self.terms[ref] + coef if ref in self.terms else coef:
            self.terms[ref] = total
        else:
            self.terms.pop(ref, None)

    def scaled(self, weight: float) -> "Form":
        """A new form that is ``weight`` times this one."""
        if weight == 1.0 and all(self.terms.values()):
            return Form(self.terms.copy(), 0.0 + self.const)
        terms = {ref: product for ref, coef in self.terms.items() if (product := weight * coef)}
        return Form(terms, 0.0 + weight * self.const)

    def minus(self, other: "Form") -> "Form":
        """A new form that is this one minus ``other``."""
        return self.scaled(1.0).add(other, -1.0)

    def replaced(self, replacements: Mapping[int, "Form | None"]) -> "Form":
        """A new form in which each term that has a replacement is replaced. It does not look inside the nodes."""
        total = Form(const=self.const)
        for ref, coef in self.terms.items():
            if new := replacements.get(ref):
                total.add(new, coef)
            else:
                total.add_term(ref, coef)
        return total

    def linear_part(self) -> "Form":
        """A new form of the constant and the terms whose refs are variables."""
        return Form({ref: coef for ref, coef in self.terms.items() if ref >= 0}, self.const)

    def nonlinear_terms(self) -> dict[int, float]:
        """The terms whose refs are nodes."""
        return {ref: coef for ref, coef in self.terms.items() if ref < 0}

    def is_linear(self) -> bool:
        """Whether every ref is a variable."""
        return not self.terms or min(self.terms) >= 0


class Graph(Nodes):
    """The nodes of all expressions, with the methods that build them. Those take and return forms.

    They fold constants, and move constant factors out of products and powers: ``2x·3y`` and ``x·y`` share a node.
    """

    def ref(self, form: Form) -> int:
        """A ref that equals the form: a sum node, unless the form is a single ref already."""
        if len(form.terms) == 1:
            ((ref, coef),) = form.terms.items()
            return ref if coef == 1.0 and not form.const else self.intern(SUM, (ref,), (coef,), form.const)
        args = tuple(sorted(form.terms))
        return self.intern(SUM, args, tuple([form.terms[arg] for arg in args]), form.const)

    def form(self, ref: int) -> Form:
        """A new form that equals the ref. A sum node gives its own terms and constant."""
        if self.op(ref) == SUM:
            node = self[ref]
            return Form(dict(zip(node.args, node.coefs)), node.param)
        return Form({ref: 1.0})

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
        return Form({self.product_ref(a, b): p * q})

    def product_ref(self, a: int, b: int) -> int:
        """The node for the product of two refs."""
        return self.intern(POW, (a,), (), 2.0) if a == b else self.intern(MUL, (a, b) if a < b else (b, a))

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
        weight = coef if coef == 1.0 else _fold(math.pow, coef, exponent)
        if not weight:
            ref, weight = self.ref(base), 1.0
        return Form({self.intern(POW, (ref,), (), exponent): weight})

    def unary(self, op: int, argument: Form, param: float = 0.0) -> Form:
        """The univariate function ``op``, other than a power, applied to a form.

        An undefined constant such as log(-1) stays a node, so that its row is infeasible.
        """
        if not argument.terms:
            function = _log_mean if op == LOG_MEAN else getattr(math, NAMES[op])
            if (value := _fold(function, argument.const + param)) is not None:
                return Form(const=value)
        return Form({self.intern(op, (self.ref(argument),), (), param): 1.0})

    def maximum(self, forms: list[Form]) -> Form:
        """The maximum of several forms."""
        if not any(form.terms for form in forms):
            return Form(const=max(form.const for form in forms))
        return Form({self.intern(MAX, tuple(sorted({self.ref(form) for form in forms}))): 1.0})

    def substitute(self, form: Form, replacements: Mapping[int, Form]) -> Form:
        """A new form in which the variables or nodes in ``replacements`` are replaced, at any depth."""
        if not replacements:
            return form.scaled(1.0)
        done = dict(replacements)
        for ref in self.below(form.terms, replacements):
            if not done.keys().isdisjoint(args := self[ref].args):
                done[ref] = self.with_arguments(self[ref], [done.get(arg) or Form({arg: 1.0}) for arg in args])
        return form.replaced(done)

    def with_arguments(self, node: Node, arguments: list[Form]) -> Form:
        """The operator of a node, which may be of another graph, applied to some forms."""
        op, _, coefs, param = node
        if op == SUM:
            total = Form(const=param)
            for argument, coef in zip(arguments, coefs):
                total.add(argument, coef)
            return total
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
