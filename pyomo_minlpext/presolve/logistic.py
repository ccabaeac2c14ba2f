"""The presolver that writes a ratio of exponentials as a logistic function, in which the argument occurs only once.

Intervals give exp(z)/(1 + exp(z)) a range up to exp(z), and in a network the next layer's ranges overflow. They are
exact for 1/(exp(-z) + 1). In general, for exponentials or constants A and B,

    (m·A + n·B) / (c·A + d·B) = m/c + (n - m·d/c) / (c·A/B + d).
"""

from functools import partial

from pyomo_minlpext.core.problem.graph import Form, Graph
from pyomo_minlpext.core.problem.operators import EXP, MUL, POW
from pyomo_minlpext.presolve.node_rewriting import rewrite_nodes
from pyomo_minlpext.presolve.presolver import Presolved


def rewrite_logistic_ratios(presolved: Presolved) -> int:
    """Rewrite the ratios, and return their number."""
    graph = presolved.problem.graph
    if not all(graph.all_operators & 1 << op for op in (EXP, MUL, POW)):
        return 0
    if count := rewrite_nodes(presolved.problem, 1 << EXP, partial(_as_logistic, graph)):
        presolved.renew_prober()
    return count


def _as_logistic(graph: Graph, ref: int) -> Form | None:
    for numerator, reciprocal in (graph[ref].args, graph[ref].args[::-1]) if graph.op(ref) == MUL else ():
        if graph.op(reciprocal) != POW or graph[reciprocal].param != -1.0:
            continue
        above = _coefficients(graph, numerator)
        below = _coefficients(graph, graph[reciprocal].args[0])
        if len(below) != 2 or not above or not above.keys() <= below.keys():
            continue
        # The limit m/c is the one nearer to zero, so that it is not the difference of two larger numbers.
        limits = {term: abs(above.get(term, 0.0) / coef) for term, coef in below.items()}
        a, b = sorted(below, key=limits.__getitem__)
        m, n = above.get(a, 0.0), above[b]
        c, d = below[a], below[b]
        exponents = [Form() if term is None else graph.form(graph[term].args[0]) for term in (a, b)]
        exponent = exponents[0].minus(exponents[1])
        # With one sign there is no pole, and with the same variables no domain is lost.
        keeps_terms = exponent.terms.keys() == exponents[0].terms.keys() | exponents[1].terms.keys()
        if c * d > 0 and keeps_terms and n != m * d / c:
            denominator = Form(const=d).add(graph.unary(EXP, exponent), c)
            return Form(const=m / c).add(graph.power(denominator, -1.0), n - m * d / c)
    return None


def _coefficients(graph: Graph, ref: int) -> dict[int | None, float]:
    """The coefficients of a sum of exponentials, with its constant under None. It is empty for any other ref."""
    form = graph.form(ref)
    if any(graph.op(term) != EXP for term in form.terms):
        return {}
    return {term: coef for term, coef in (*form.terms.items(), (None, form.const)) if coef}
