"""Taking products apart into their factors, and putting them together again."""

from collections.abc import Iterable

from pyomo_minlpext import tolerances as tol
from pyomo_minlpext.core.problem.graph import Form, Graph
from pyomo_minlpext.core.problem.operators import MUL, POW

#: A product is taken apart into at most this many factors.
_MAX_FACTORS = 12


def factors_of(graph: Graph, form: Form) -> list[Form]:
    """Return forms whose product is the form. A constant factor is among them, unless the form is a sum."""
    if len(form.terms) != 1 or form.const:
        return [form]
    ((ref, coef),) = form.terms.items()
    found, stack = [Form(const=coef)], [ref]
    while stack:
        ref = stack.pop()
        if graph.op(ref) == MUL and len(found) + len(stack) < _MAX_FACTORS:
            stack += graph[ref].args
        else:
            found.append(graph.form(ref))
    return found


def product_of(graph: Graph, factors: Iterable[Form]) -> Form:
    """Return the product of some forms."""
    product = Form(const=1.0)
    for factor in factors:
        product = graph.product(product, factor)
    return product


def as_quotient(graph: Graph, form: Form) -> tuple[Form, Form]:
    """Return the form as a numerator and a denominator, which is 1 unless exactly one factor has the power -1."""
    factors = factors_of(graph, form)
    refs = [min(factor.terms) if len(factor.terms) == 1 and not factor.const else 0 for factor in factors]
    reciprocals = [k for k, ref in enumerate(refs) if graph.op(ref) == POW and graph[ref].param == -1.0]
    if len(reciprocals) != 1:
        return form, Form(const=1.0)
    reciprocal, ref = factors.pop(reciprocals[0]), refs[reciprocals[0]]
    return product_of(graph, factors).scaled(reciprocal.terms[ref]), graph.form(graph[ref].args[0])


def ratio_of(form: Form, other: Form) -> float:
    """Return the number that turns ``other`` into the form by multiplication, up to rounding. Zero if there is none."""
    if not form.terms or form.terms.keys() != other.terms.keys():
        return 0.0
    first = next(iter(form.terms))
    ratio = form.terms[first] / other.terms[first]
    pairs = [(form.const, other.const), *((coef, other.terms[ref]) for ref, coef in form.terms.items())]
    return ratio if all(abs(a - ratio * b) <= tol.ROUNDING * abs(a) for a, b in pairs) else 0.0
