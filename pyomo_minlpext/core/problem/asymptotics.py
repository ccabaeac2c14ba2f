"""How expressions behave far out on a ray x(t) = start + t·direction, as t grows without limit.

Polynomials in t are kept exactly, in rational numbers, so that terms which cancel do cancel. Any other expression is
represented by its leading term c·exp(e·t)·t^p·log(t)^q, with an interval for c. Each answer of True is a proof about
all large t. Where the leading terms do not decide a question, the answer is False.
"""

import math
from collections.abc import Iterable, Mapping
from fractions import Fraction
from typing import NamedTuple

from pyomo_minlpext import tolerances as tol
from pyomo_minlpext.core.problem import operators as ops
from pyomo_minlpext.core.problem.graph import Form, Graph
from pyomo_minlpext.core.problem.intervals import product_range, unary_range

#: A polynomial of a higher degree is represented by its leading term only.
_HIGHEST_DEGREE = 40
#: A polynomial in t and 1/t, as a map from each power to its coefficient, none of which is zero.
_Polynomial = dict[int, Fraction]
#: An order of growth: (e, p, q) stands for exp(e·t)·t^p·log(t)^q, so the faster growth is the larger tuple.
#: An infinite e stands for growth or decay that is faster than exponential, at a rate that is not known more exactly.
_Order = tuple[Fraction | float, ...]
#: The order of a constant.
_BOUNDED: _Order = (0, 0, 0)


class _Leading(NamedTuple):
    """The leading term of an expression: for large t, the expression over ``order`` is arbitrarily near [lo, hi]."""

    order: _Order
    lo: float
    hi: float

    def sign(self) -> int:
        """1 or -1 if the value has that sign for all large t, else 0."""
        return 1 if self.lo > 0 else -1 if self.hi < 0 else 0


#: What is known about an expression along the ray.
_Value = _Polynomial | _Leading


class _Unknown(Exception):
    """Raised where the leading terms do not decide the behaviour, or the expression may be undefined."""


class Ray:
    """The ray ``start + t·direction``, on which forms are examined for large t. ``direction`` may omit zeros.

    A variable in ``equations`` instead takes the value that makes its form zero, which bends the ray to a curve. It
    must be a linear term of that form, and the other terms must not depend on it. The start of a variable in ``radii``
    is known only to within its radius. One in ``limits`` tends to its limit instead, as limit + direction/t.
    """

    def __init__(
        self,
        graph: Graph,
        start: list[float],
        direction: Mapping[int, Fraction],
        equations: Mapping[int, Form] | None = None,
        radii: Mapping[int, float] | None = None,
        limits: Mapping[int, Fraction] | None = None,
    ) -> None:
        self._graph, self._start, self._direction, self._equations = graph, start, direction, equations or {}
        self._radii = radii or {}
        self._limits = limits or {}
        self._values: dict[int, _Value] = {}

    def stays_below(self, form: Form, limit: float) -> bool:
        """Whether the form is proved to be defined and at most ``limit`` for all large t."""
        try:
            value = self._sum(form.terms.items(), Fraction(form.const) - Fraction(limit))
        except (_Unknown, OverflowError):
            return False
        return not value or _leading(value).sign() < 0

    def never_rises(self, form: Form) -> bool:
        """Whether the form is proved not to rise along the ray, wherever that starts: only its linear part moves."""
        moving = {j for j, step in self._direction.items() if step} | self._equations.keys()
        for ref in self._graph.below(form.terms):
            op, args, coefs, _ = self._graph[ref]
            if self._drift(zip(args, coefs), moving) != 0 if op == ops.SUM else not moving.isdisjoint(args):
                moving.add(ref)
        drift = self._drift(form.terms.items(), moving)
        return drift is not None and drift <= 0

    def _drift(self, terms: Iterable[tuple[int, float]], moving: set[int]) -> Fraction | None:
        """The constant rate at which a sum changes along the ray, or None if one of its ``moving`` refs has none."""
        rates = [(ref, coef) for ref, coef in terms if ref in moving]
        if any(ref < 0 or ref in self._equations or ref in self._limits for ref, _ in rates):
            return None
        return sum((Fraction(coef) * self._direction[ref] for ref, coef in rates), Fraction(0))

    def is_defined(self, ref: int) -> bool:
        """Whether a variable or node is proved to be defined for all large t."""
        try:
            self._of(ref)
        except (_Unknown, OverflowError):
            return False
        return True

    def falls_without_limit(self, form: Form) -> bool:
        """Whether the form is proved to tend to minus infinity along the ray."""
        try:
            leading = _leading(self._sum(form.terms.items(), Fraction(0)))
        except (_Unknown, OverflowError):
            return False
        return leading.order > _BOUNDED and leading.sign() < 0

    def _of(self, ref: int) -> _Value:
        """The polynomial or leading term of a variable or node. Those of nodes are cached."""
        if ref in self._equations and ref not in self._values:
            form = self._equations[ref]
            rest = self._sum(
                ((other, coef) for other, coef in form.terms.items() if other != ref), Fraction(form.const)
            )
            self._values[ref] = _product({0: -1 / Fraction(form.terms[ref])}, rest)
        elif ref in self._limits:
            return _trimmed({0: self._limits[ref], -1: self._direction[ref]})
        elif ref >= 0 and ref not in self._equations:
            return _trimmed({0: Fraction(self._start[ref]), 1: self._direction.get(ref, Fraction(0))})
        for node in self._graph.below([ref], self._values):
            self._values[node] = self._node(node)
        return self._values[ref]

    def _sum(self, terms: Iterable[tuple[int, float]], const: Fraction) -> _Value:
        """The polynomial or leading term of a constant plus a weighted sum of refs."""
        values: list[_Value] = [_trimmed({0: const})]
        for ref, coef in terms:
            values.append(_product(_constant(coef), self._of(ref)))
            # The doubt about a start is a term of its own, so that the directions still cancel exactly.
            if ref in self._radii and ref not in self._equations:
                values.append(_Leading(_BOUNDED, -abs(coef) * self._radii[ref], abs(coef) * self._radii[ref]))
        return _sum(values)

    def _node(self, ref: int) -> _Value:
        """Compute the polynomial or leading term of a node from those of its arguments."""
        op, args, coefs, param = self._graph[ref]
        if op == ops.SUM:
            return self._sum(zip(args, coefs), Fraction(param))
        values = [self._sum([(arg, 1.0)], Fraction(0)) if arg in self._radii else self._of(arg) for arg in args]
        if op == ops.MUL:
            return _product(*values)
        if op in (ops.MAX, ops.ABS):
            return _maximum(values if op == ops.MAX else [values[0], _product(_constant(-1), values[0])])
        value = values[0]
        if isinstance(value, dict) and value.keys() <= {0}:
            folded = self._graph.with_arguments(self._graph[ref], [Form(const=float(value.get(0, 0)))])
            if folded.terms:
                raise _Unknown
            return _constant(folded.const)
        return _power(value, param) if op == ops.POW else _function(op, value)


def _trimmed(polynomial: _Polynomial) -> _Polynomial:
    """The polynomial without its zero coefficients."""
    return {power: coef for power, coef in polynomial.items() if coef}


def _constant(value: float) -> _Polynomial:
    return _trimmed({0: Fraction(value)})


def _leading(value: _Value) -> _Leading:
    """The leading term of a value. Here and below, a product with [1, 1] serves to round an interval outwards."""
    if isinstance(value, _Leading):
        return value
    coef = float(value[max(value)]) if value else 0.0
    return _Leading((0, max(value, default=0), 0), *product_range(coef, coef, 1.0, 1.0))


def _sum(values: list[_Value]) -> _Value:
    """The sum of values: exact if all are polynomials, and otherwise the sum of the terms of the highest order."""
    total: _Polynomial = {}
    for value in values:
        for power, coef in value.items() if isinstance(value, dict) else ():
            total[power] = total.get(power, Fraction(0)) + coef
    total = _trimmed(total)
    parts = [value for value in values if isinstance(value, _Leading)]
    if total:
        # What is left of a cancellation may be only the rounding of the model's data, and then has no sign.
        size = sum(abs(float(value.get(max(total), 0))) for value in values if isinstance(value, dict))
        if abs(total[max(total)]) < tol.ROUNDING * size:
            parts.append(_Leading((0, max(total), 0), -2 * tol.ROUNDING * size, 2 * tol.ROUNDING * size))
    if not parts:
        return total
    parts += [_leading(total)] if total else []
    order = max(part.order for part in parts)
    dominant = [part for part in parts if part.order == order]
    if math.isinf(order[0]) and len({part.sign() for part in dominant}) > 1:
        raise _Unknown
    # The intervals have been rounded outwards already, and each sum here is exact up to its last digit.
    lo, hi = math.fsum(part.lo for part in dominant), math.fsum(part.hi for part in dominant)
    return _Leading(order, *product_range(lo, hi, 1.0, 1.0))


def _product(left: _Value, right: _Value) -> _Value:
    """The product of two values: exact for polynomials of moderate degree, and otherwise that of the leading terms."""
    if not left or not right:
        return {}
    if isinstance(left, dict) and isinstance(right, dict) and _degree(left) + _degree(right) <= _HIGHEST_DEGREE:
        return _sum([{i + j: a * b} for i, a in left.items() for j, b in right.items()])
    first, second = _leading(left), _leading(right)
    order = tuple(a + b for a, b in zip(first.order, second.order))
    return _checked(order, *product_range(first.lo, first.hi, second.lo, second.hi))


def _degree(polynomial: _Polynomial) -> int:
    return max(map(abs, polynomial))


def _checked(order: _Order, lo: float, hi: float) -> _Leading:
    """Build a leading term. Raise ``_Unknown`` if its order is undefined, or its interval is empty or unbounded."""
    if math.isnan(order[0]) or not -math.inf < lo <= hi < math.inf:
        raise _Unknown
    return _Leading((order[0], 0, 0) if math.isinf(order[0]) else order, lo, hi)


def _maximum(values: list[_Value]) -> _Value:
    """The value that is the greatest for all large t. Raise ``_Unknown`` if the leading terms do not decide that."""
    best = values[0]
    for value in values[1:]:
        difference = _sum([value, _product(_constant(-1), best)])
        if difference and not _leading(difference).sign():
            raise _Unknown
        best = value if _leading(difference).sign() > 0 else best
    return best


def _power(base: _Value, exponent: float) -> _Value:
    """A value raised to a constant exponent. A small positive integer exponent is multiplied out."""
    if exponent in range(1, _HIGHEST_DEGREE + 1):
        result = base
        for _ in range(int(exponent) - 1):
            result = _product(result, base)
        return result
    leading = _leading(base)
    if not leading.sign() or (leading.sign() < 0 and exponent % 1):
        raise _Unknown
    order = tuple(part * Fraction(exponent) for part in leading.order)
    return _checked(order, *unary_range(ops.POW, exponent, leading.lo, leading.hi))


def _function(op: int, argument: _Value) -> _Value:
    """The leading term of a univariate function other than a power, of an argument that is not constant."""
    leading = order, lo, hi = _leading(argument)
    if op == ops.LOG and leading.sign() > 0 and order != _BOUNDED:
        if math.isinf(order[0]) or not (order[0] or order[1]):
            raise _Unknown
        rate = float(order[0] or order[1])
        return _checked((0, 1, 0) if order[0] else (0, 0, 1), *product_range(rate, rate, 1.0, 1.0))
    if order <= _BOUNDED:  # a continuous function of a bounded argument, strictly inside its domain
        lo, hi = (lo, hi) if order == _BOUNDED else (0.0, 0.0)
        domain_lo, domain_hi = ops.shape(op, 0.0)[:2]
        if not domain_lo < lo <= hi < domain_hi:
            raise _Unknown
        return _checked(_BOUNDED, *unary_range(op, 0.0, lo, hi))
    if op == ops.EXP and isinstance(argument, dict):
        if max(argument) > 1:
            return _Leading((math.inf * leading.sign(), 0, 0), 1.0, 1.0)
        offset = float(argument.get(0, 0))
        return _checked((argument[1], 0, 0), *unary_range(op, 0.0, *product_range(offset, offset, 1.0, 1.0)))
    if op in (ops.SIN, ops.COS):
        return _Leading(_BOUNDED, -1.0, 1.0)
    if op in (ops.ATAN, ops.TANH) and leading.sign():
        return _checked(
            _BOUNDED, *unary_range(op, 0.0, *sorted((tol.ASYMPTOTE_START * leading.sign(), math.inf * leading.sign())))
        )
    raise _Unknown
