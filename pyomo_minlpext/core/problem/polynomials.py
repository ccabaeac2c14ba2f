"""Forms multiplied out to polynomials."""

from collections import defaultdict

from pyomo_minlpext.core.problem.graph import Form, Graph
from pyomo_minlpext.core.problem.operators import MUL, NOT_POLYNOMIAL, POW, SUM

#: The coefficient of each monomial, which is given as the refs of its factors in order, with a repeat for each power.
Polynomial = dict[tuple[int, ...], float]

#: The highest power that ``as_polynomials`` multiplies out.
_MAX_POWER = 4


def as_polynomials(graph: Graph, forms: list[Form], max_products: int) -> list[Polynomial] | None:
    """Return the forms multiplied out. None if one is no polynomial, or that takes over ``max_products`` products."""
    refs = [ref for form in forms for ref in form.terms]
    if graph.containing(refs, NOT_POLYNOMIAL):
        return None
    has_high_power = any(graph[ref].param > _MAX_POWER for ref in graph.find(refs, 1 << POW))
    return None if has_high_power else multiplied_out(graph, forms, max_products, _MAX_POWER)


def multiplied_out(graph: Graph, forms: list[Form], max_products: int, max_power: int) -> list[Polynomial] | None:
    """Return the forms as polynomials in their variables, and in those nodes that are no sum, product or low power.

    Returns None if that takes over ``max_products`` products.
    """
    known: dict[int, Polynomial] = {}

    def of(ref: int) -> Polynomial:
        return known.get(ref, {(ref,): 1.0})

    def total(form: Form) -> Polynomial:
        result = defaultdict[tuple[int, ...], float](float, {(): form.const} if form.const else {})
        for ref, coef in form.terms.items():
            for monomial, inner in of(ref).items():
                result[monomial] += coef * inner
        return result

    for ref in graph.find([ref for form in forms for ref in form.terms], 1 << SUM | 1 << MUL | 1 << POW):
        op, args, _, param = graph[ref]
        if op == SUM:
            known[ref] = total(graph.form(ref))
        elif op == MUL or param in range(max_power + 1):
            known[ref] = of(args[0])
            for factor in args[1:] if op == MUL else args * (int(param) - 1):
                max_products -= len(known[ref]) * len(of(factor))
                if max_products < 0:
                    return None
                known[ref] = _product(known[ref], of(factor))
    return list(map(total, forms))


def _product(left: Polynomial, right: Polynomial) -> Polynomial:
    result = defaultdict[tuple[int, ...], float](float)
    for first, a in left.items():
        for second, b in right.items():
            result[tuple(sorted(first + second))] += a * b
    return result
