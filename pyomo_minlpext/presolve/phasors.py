"""The presolver that writes all waves of one angle and one amplitude in the same two terms, m·cos(u) and m·sin(u).

Power flow in polar form has terms such as v·w·cos(a - b), w·(v·sin(b - a)) and v·w·cos(a - b - φ). As they are typed
they share no atom, so the relaxation can give each end of a line its own flow. ``minors`` adds the cone on the result.
"""

import math
from collections import defaultdict
from typing import NamedTuple

from pyomo_minlpext.core.problem.graph import Form, Graph
from pyomo_minlpext.core.problem.operators import COS, MUL, POW, SIN, SUM
from pyomo_minlpext.core.problem.products import product_of, ratio_of
from pyomo_minlpext.core.problem.ranges import Ranges
from pyomo_minlpext.presolve.node_rewriting import nonlinear_refs, replace_terms
from pyomo_minlpext.presolve.presolver import Presolved

#: A term is not multiplied out to more products than this, nor if it is higher than this in the graph.
_MAX_PRODUCTS = 200
_MAX_HEIGHT = 7

#: The variables of an angle with their coefficients, of which the first is positive.
_Angle = tuple[tuple[int, float], ...]


class _Product(NamedTuple):
    """A coefficient, times some affine factors, times at most one sine or cosine of an affine sum."""

    coef: float
    factors: tuple[int, ...] = ()
    wave: int | None = None


def share_phasors(presolved: Presolved) -> int:
    """Rewrite the terms in which an amplitude and an angle occur with several waves, and return their number."""
    problem, graph = presolved.problem, presolved.problem.graph
    refs = dict.fromkeys(graph.containing(nonlinear_refs(problem), 1 << SIN | 1 << COS)) if graph.size else {}
    terms = {ref: found for ref in refs if graph.height(ref) <= _MAX_HEIGHT and (found := _multiplied_out(graph, ref))}
    waves: dict[tuple[tuple[int, ...], _Angle], set[int]] = defaultdict(set)
    for products in terms.values():
        for _, factors, wave in products:
            if wave is not None and factors:
                waves[factors, _angle_of(graph, wave)[0]].add(wave)
    ranges = Ranges(problem)
    phases = {key: _common_phase(ranges, key[1], found) for key, found in waves.items() if len(found) > 1}
    new = {}
    for ref, products in terms.items():
        keys = [None if wave is None else (factors, _angle_of(graph, wave)[0]) for _, factors, wave in products]
        if any(key in phases for key in keys):
            new[ref] = Form()
            for product, key in zip(products, keys):
                new[ref].add(_form_of(graph, product, None if key is None else phases.get(key)), product.coef)
    new = {ref: form for ref, form in new.items() if form.terms != {ref: 1.0}}
    if new:
        replace_terms(problem, new)
        presolved.renew_prober()
    return len(new)


def _multiplied_out(graph: Graph, ref: int) -> list[_Product]:
    """The expression as a sum of products, or an empty list if it is none. Affine sums stay whole."""
    if graph.is_affine(ref):
        return [_Product(1.0, (ref,))]
    op, args, _, param = graph[ref]
    if op in (SIN, COS) and graph.is_affine(args[0]) and graph.form(args[0]).terms:
        return [_Product(1.0, (), ref)]
    if op == POW and param == 2.0 and graph.is_affine(args[0]):
        return [_Product(1.0, args * 2)]
    if op == MUL:
        left, right = (_multiplied_out(graph, arg) for arg in args)
        if len(left) * len(right) > _MAX_PRODUCTS or all(any(each.wave for each in side) for side in (left, right)):
            return []
        return [
            _Product(a.coef * b.coef, tuple(sorted(a.factors + b.factors)), a.wave or b.wave)
            for a in left
            for b in right
        ]
    if op != SUM:
        return []
    form = graph.form(ref)
    linear = form.linear_part()
    found = [_Product(1.0, (graph.ref(linear),))] if linear.terms else [_Product(linear.const)] if linear.const else []
    for term, coef in form.nonlinear_terms().items():
        if not (products := _multiplied_out(graph, term)) or len(found) > _MAX_PRODUCTS:
            return []
        found += [each._replace(coef=coef * each.coef) for each in products]
    return found


def _angle_of(graph: Graph, wave: int) -> tuple[_Angle, float, float]:
    """The argument of a wave as ``sign·(angle + phase)``: the angle, the phase and the sign."""
    argument = graph.form(graph[wave].args[0])
    sign = math.copysign(1.0, argument.terms[min(argument.terms)])
    return tuple(sorted(argument.scaled(sign).terms.items())), sign * argument.const, sign


def _common_phase(ranges: Ranges, angle: _Angle, waves: set[int]) -> float:
    """The phase of all the waves, or if they differ, the one that centres the angle's range on zero."""
    phases = {_angle_of(ranges.problem.graph, wave)[1] for wave in waves}
    middle = 0.5 * sum(ranges.of_form(Form(dict(angle))))
    return min(phases) if len(phases) == 1 or not math.isfinite(middle) else -middle


def _form_of(graph: Graph, product: _Product, phase: float | None) -> Form:
    """A product without its coefficient. Given a phase, its wave is written in the cosine and the sine of that."""
    amplitude = product_of(graph, (Form({ref: 1.0}) for ref in product.factors))
    if product.wave is None:
        # The sum in v·(g·v + ...) has given a multiple of v, and the cone needs the square of v itself.
        ratio = ratio_of(*map(graph.form, product.factors)) if len(product.factors) == 2 else 0.0
        return graph.power(Form({product.factors[1]: 1.0}), 2.0).scaled(ratio) if ratio else amplitude
    if phase is None:
        return graph.product(amplitude, Form({product.wave: 1.0}))
    angle, own_phase, sign = _angle_of(graph, product.wave)
    cosine, sine = (graph.product(amplitude, graph.unary(op, Form(dict(angle), phase))) for op in (COS, SIN))
    lead = own_phase - phase
    if graph.op(product.wave) == COS:
        return cosine.scaled(math.cos(lead)).add(sine, -math.sin(lead))
    return sine.scaled(sign * math.cos(lead)).add(cosine, sign * math.sin(lead))
