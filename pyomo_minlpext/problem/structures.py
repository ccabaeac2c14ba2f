"""Convex structures that span several operators. Each rule gives the flags that it proves."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Protocol

from pyomo_minlpext.problem.graph import Form, Graph
from pyomo_minlpext.problem.operators import ABS, EXP, LOG, MUL, POW, UNIT_ROUNDOFF
from pyomo_minlpext.problem.problem import Bounds
from pyomo_minlpext.problem.quadratic import Square, complete_squares
from pyomo_minlpext.problem.ranges import Ranges

UNKNOWN, CONVEX, CONCAVE, AFFINE = 0, 1, 2, 3

#: Stand-ins for ratios are numbered from here, clear of every real variable.
_STAND_INS = 1 << 40
#: Exponents such as 1/3 + 2/3 add up to one only to rounding.
_ROUNDING = 8 * UNIT_ROUNDOFF


class Prover(Protocol):
    graph: Graph
    ranges: Ranges

    def of(self, ref: int) -> int: ...

    def narrowed(self, bounds: Bounds) -> Prover: ...


def signed(flags: int, sign: float) -> int:
    """The flags of a function after it is multiplied by ``sign``."""
    return flags if sign > 0 or flags in (UNKNOWN, AFFINE) else flags ^ AFFINE


def monomial_factors(ranges: Ranges, ref: int) -> dict[int, float] | None:
    """A product of powers as base to exponent, if no base is negative where it is defined."""
    graph = ranges.problem.graph
    factors: dict[int, float] = {}
    stack = [(ref, 1.0)]
    while stack:
        base, exponent = stack.pop()
        op = graph.op(base)
        if op in (MUL, POW) and all(ranges.of(arg)[0] >= 0 for arg in graph[base].args):
            stack += [(arg, exponent * (graph[base].param if op == POW else 1.0)) for arg in graph[base].args]
        elif op == POW and graph[base].param % 1 and graph.is_affine(graph[base].args[0]):
            arg = graph[base].args[0]  # a root is defined only where its argument is not negative
            factors[arg] = factors.get(arg, 0.0) + exponent * graph[base].param
        elif ranges.of(base)[0] >= 0:
            factors[base] = factors.get(base, 0.0) + exponent
        else:
            return None
    return factors


def monomial(prover: Prover, ref: int) -> int:
    """Geometric means, products of negative powers, and one large power over the others."""
    graph = prover.graph
    factors = monomial_factors(prover.ranges, ref)
    if factors is None or ref in factors:
        return _square_over_linear(prover, ref)

    def concave(base: int) -> bool:
        return bool(prover.of(base) & CONCAVE)

    def log_convex(base: int, exponent: float) -> bool:
        if graph.op(base) == EXP:
            return bool(signed(prover.of(graph[base].args[0]), exponent) & CONVEX)
        return exponent <= 0 and concave(base)

    total = math.fsum(factors.values())
    flags = CONCAVE if min(factors.values()) >= 0 and total <= 1 + _ROUNDING and all(map(concave, factors)) else 0
    rising = [base for base, exponent in factors.items() if exponent > 0]
    falling_concave = all(concave(base) for base in factors if base not in rising)
    dominant = len(rising) == 1 and total >= 1 - _ROUNDING and prover.of(rising[0]) & CONVEX and falling_concave
    if dominant or all(log_convex(base, exponent) for base, exponent in factors.items()):
        flags |= CONVEX
    return flags or _square_over_linear(prover, ref)


def _quotients(graph: Graph, ref: int) -> list[tuple[int, int]]:
    """Each way to read a product as a numerator over a denominator."""
    if graph.op(ref) != MUL:
        return []
    a, b = graph[ref].args
    return [(u, graph[v].args[0]) for u, v in ((a, b), (b, a)) if graph.op(v) == POW and graph[v].param == -1.0]


def _square_over_linear(prover: Prover, ref: int) -> int:
    """‖u‖² / d, with u affine of any sign and d concave and not negative."""
    for top, bottom in _quotients(prover.graph, ref):
        if prover.of(bottom) & CONCAVE and prover.ranges.of(bottom)[0] >= 0 and squared_norm(prover.graph, top):
            return CONVEX
    return UNKNOWN


def linear_fraction(graph: Graph, ref: int) -> tuple[float, float, int] | None:
    """(a·u + b) / (c·u + d) as p + q / denominator, for one affine u."""
    for top, bottom in _quotients(graph, ref):
        upper, lower = graph.form(top), graph.form(bottom)
        if upper.is_linear() and upper.terms and upper.terms.keys() == lower.terms.keys():
            ratios = {coef / lower.terms[j] for j, coef in upper.terms.items()}
            if len(ratios) == 1:
                ratio = ratios.pop()
                return ratio, upper.const - ratio * lower.const, bottom
    return None


def fraction(prover: Prover, ref: int) -> int:
    if found := linear_fraction(prover.graph, ref):
        _, weight, bottom = found
        lo, hi = prover.ranges.of(bottom)
        return signed(CONVEX, weight) if lo >= 0 else signed(CONCAVE, weight) if hi <= 0 else UNKNOWN
    return UNKNOWN


def entropy(prover: Prover, ref: int) -> int:
    """u·log(c·u), and the relative entropy u·log(c·u / v), for affine u and v."""
    graph = prover.graph
    for u, logarithm in (graph[ref].args, graph[ref].args[::-1]):
        if graph.is_affine(u) and graph.op(logarithm) == LOG:
            argument = graph[logarithm].args[0]
            inside = graph.form(argument)
            if argument == u:
                return CONVEX
            if len(inside.terms) == 1 and not inside.const and min(inside.terms.values()) > 0:
                (part,) = inside.terms
                if part == u or any(
                    top == u and prover.of(v) & CONCAVE and prover.ranges.of(v)[0] >= 0
                    for top, v in _quotients(graph, part)
                ):
                    return CONVEX
    return UNKNOWN


def perspective(prover: Prover, ref: int) -> int:
    """d·f(u / d) has the curvature of f, for affine u and affine d > 0."""
    graph = prover.graph
    for d, body in (graph[ref].args, graph[ref].args[::-1]):
        if not graph.is_affine(d) or prover.ranges.of(d)[0] < 0:
            continue
        ratios = [
            node
            for node in graph.below([body])
            if any(bottom == d and graph.is_affine(top) for top, bottom in _quotients(graph, node))
            or graph[node] == (POW, (d,), (), -1.0)
        ]
        if not ratios:
            continue
        stand_ins = {ratio: Form({_STAND_INS + ~ratio: 1.0}) for ratio in ratios}
        bounds = {_STAND_INS + ~ratio: prover.ranges.of(ratio) for ratio in ratios}
        inner = prover.narrowed(bounds)
        f = graph.substitute(graph.form(body), stand_ins)
        # Linear terms outside the ratios are multiplied by d, and judged as a quadratic.
        outside = Form({j: f.terms.pop(j) for j in list(f.terms) if j >= 0 and j not in bounds})
        if all(j in bounds for j in graph.variables(f.terms)):
            quadratic = Form()
            for j, coef in graph.form(d).terms.items():
                quadratic.add(graph.product(outside, Form({j: coef})))
            if flags := inner.of(graph.ref(f)) & inner.of(graph.ref(quadratic)):
                return flags
    return UNKNOWN


def squared_norm(graph: Graph, ref: int) -> tuple[list[Square], float] | None:
    """The expression as squares plus a constant, none of them negative."""
    found = complete_squares(graph, graph.form(ref))
    return found if found and found[1] >= 0 and all(square.weight > 0 for square in found[0]) else None


def norm(prover: Prover, ref: int) -> int:
    """(Σ wᵢ|uᵢ|^p + c)^q with p ≥ 1 and p·q ≥ 1: a p-norm, or a rising power of one."""
    graph = prover.graph
    _, (argument,), _, q = graph[ref]
    if q >= 0.5 and squared_norm(graph, argument):
        return CONVEX
    inside = graph.form(argument)
    if inside.const < 0 or any(graph.op(term) != POW or w < 0 for term, w in inside.terms.items()):
        return UNKNOWN
    powers = {graph[term].param for term in inside.terms}
    if len(powers) != 1 or (p := powers.pop()) < 1 or p * q < 1 - _ROUNDING:
        return UNKNOWN
    for term in inside.terms:
        u = graph[term].args[0]
        magnitude = graph.op(u) == ABS or prover.ranges.of(u)[0] >= 0
        if not ((magnitude and prover.of(u) & CONVEX) or (p % 2 == 0 and graph.is_affine(u))):
            return UNKNOWN
    return CONVEX


def log_sum_exp(prover: Prover, ref: int) -> int:
    """log(c + Σ wᵢ·exp(uᵢ)) with convex uᵢ."""
    graph = prover.graph
    inside = graph.form(graph[ref].args[0])
    exponentials = all(
        w > 0 and graph.op(term) == EXP and prover.of(graph[term].args[0]) & CONVEX for term, w in inside.terms.items()
    )
    return CONVEX if exponentials and inside.const >= 0 else UNKNOWN


RULES: dict[int, list[tuple[str, Callable[[Prover, int], int]]]] = {
    MUL: [
        ("linear fraction", fraction),
        ("entropy", entropy),
        ("product of powers", monomial),
        ("perspective", perspective),
    ],
    POW: [("norm", norm), ("product of powers", monomial)],
    LOG: [("log-sum-exp", log_sum_exp)],
}
