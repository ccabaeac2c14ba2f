"""Forms multiplied out to polynomials."""

from collections import defaultdict
from collections.abc import Iterable

from pyomo_minlpext.core.problem.graph import Form, Graph
from pyomo_minlpext.core.problem.operators import MUL, POW, SUM

#: The coefficient of each monomial, which is given as its variables in order, with a repeat for each power.
Polynomial = dict[tuple[int, ...], float]

#: The highest power that is multiplied out.
_MAX_POWER = 4


def as_polynomials(graph: Graph, forms: list[Form], max_products: int) -> list[Polynomial] | None:
    """Return the forms multiplied out. None if one is no polynomial, or that takes over ``max_products`` products."""
    nodes = graph.below(ref for form in forms for ref in form.terms)
    if not all(
        op in (SUM, MUL) or (op == POW and p in range(_MAX_POWER + 1)) for op, _, _, p in map(graph.__getitem__, nodes)
    ):
        return None
    known: dict[int, Polynomial] = {}

    def of(ref: int) -> Polynomial:
        return {(ref,): 1.0} if ref >= 0 else known[ref]

    def total(terms: Iterable[tuple[int, float]], const: float) -> Polynomial:
        result = defaultdict[tuple[int, ...], float](float, {(): const} if const else {})
        for ref, coef in terms:
            for monomial, inner in of(ref).items():
                result[monomial] += coef * inner
        return result

    for ref in nodes:
        op, args, coefs, param = graph[ref]
        known[ref] = total(zip(args, coefs), param) if op == SUM else of(args[0])
        for factor in args[1:] if op == MUL else args * (int(param) - 1) if op == POW else ():
            max_products -= len(known[ref]) * len(of(factor))
            if max_products < 0:
                return None
            known[ref] = _product(known[ref], of(factor))
    return [total(form.terms.items(), form.const) for form in forms]


def _product(left: Polynomial, right: Polynomial) -> Polynomial:
    result = defaultdict[tuple[int, ...], float](float)
    for first, a in left.items():
        for second, b in right.items():
            result[tuple(sorted(first + second))] += a * b
    return result
