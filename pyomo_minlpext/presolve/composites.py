"""Gathers the terms of one argument into a composite function, whose envelope is tighter than theirs together."""

from collections import defaultdict

from pyomo_minlpext.core.problem.composite_functions import MAX_HEIGHT, CompositeFinder
from pyomo_minlpext.core.problem.graph import Form, Graph
from pyomo_minlpext.core.problem.quadratic import is_bilinear
from pyomo_minlpext.core.problem.univariate import sole_argument


def gather_composites(graph: Graph, finder: CompositeFinder, proved: Form, unproved: Form) -> None:
    """Merge each unproved term with the other terms of the same argument, where their sum is a composite function.

    Both forms are changed in place.
    """
    groups = defaultdict[int | None, Form](Form)
    for ref, coef in () if is_bilinear(graph, unproved) else (proved.nonlinear_terms() | unproved.terms).items():
        groups[sole_argument(graph, ref) if graph.height(ref) <= MAX_HEIGHT else None].terms[ref] = coef
    for argument, group in groups.items():
        if argument is None or len(group.terms) < 2 or unproved.terms.keys().isdisjoint(group.terms):
            continue
        # Both sides of an equation then have the same node, and so share its atom.
        sign = 1.0 if group.terms[min(group.terms)] > 0 else -1.0
        if finder.of(whole := graph.ref(group.scaled(sign))):
            for ref in group.terms:
                (unproved if ref in unproved.terms else proved).terms.pop(ref)
            unproved.terms[whole] = sign
