"""Finds the composite functions of one variable, whose envelopes are tighter than those of their operators together."""

from collections import defaultdict

from pyomo_minlpext import tolerances as tol
from pyomo_minlpext.core.problem.graph import Form
from pyomo_minlpext.core.problem.operators import SUM
from pyomo_minlpext.core.problem.quadratic import affine_factors, is_bilinear
from pyomo_minlpext.core.problem.ranges import Ranges
from pyomo_minlpext.core.problem.univariate import is_smooth, sole_argument

#: No higher node is examined, which keeps the search linear in the size of a deep expression.
_MAX_HEIGHT = 10


def composite_argument(ranges: Ranges, ref: int) -> int | None:
    """The variable or affine sum of which a node is a composite function, or None if it is no such function.

    It must have several nonlinear operators, not be a quadratic, and be smooth and bounded on a bounded range.
    """
    problem, graph = ranges.problem, ranges.problem.graph
    if graph.height(ref) > _MAX_HEIGHT or all(map(graph.is_affine, graph[ref].args)):
        return None
    if (argument := sole_argument(graph, ref)) is None:
        return None
    operators = [node for node in graph.below([ref]) if graph.op(node) != SUM]
    if len(operators) < 2 or all(affine_factors(graph, node) for node in operators):
        return None
    if (argument >= 0 and problem.is_binary(argument)) or not ranges.max_abs(argument) < tol.LARGEST_CONSTANT:
        return None
    return argument if ranges.is_finite([ref]) and is_smooth(ranges, ref) else None


def composites_within(ranges: Ranges, ref: int, known: dict[int, int]) -> dict[int, int]:
    """The largest composite functions in an expression, with their arguments. The ``known`` nodes are not entered."""
    graph, found, stack, seen = ranges.problem.graph, {}, [ref], set()
    while stack:
        if (node := stack.pop()) in seen or node in known or graph.is_affine(node):
            continue
        seen.add(node)
        if (argument := composite_argument(ranges, node)) is None:
            stack += graph[node].args
        else:
            found[node] = argument
    return found


def gather_composites(ranges: Ranges, proved: Form, unproved: Form) -> None:
    """Merge each unproved term with the other terms of the same argument, where their sum is a composite function.

    Both forms are changed in place.
    """
    graph, groups = ranges.problem.graph, defaultdict[int | None, Form](Form)
    for ref, coef in () if is_bilinear(graph, unproved) else (proved.nonlinear_terms() | unproved.terms).items():
        groups[sole_argument(graph, ref) if graph.height(ref) <= _MAX_HEIGHT else None].terms[ref] = coef
    for argument, group in groups.items():
        if argument is None or len(group.terms) < 2 or unproved.terms.keys().isdisjoint(group.terms):
            continue
        # Both sides of an equation then have the same node, and so share its atom.
        sign = 1.0 if group.terms[min(group.terms)] > 0 else -1.0
        if composite_argument(ranges, whole := graph.ref(group.scaled(sign))) is not None:
            for ref in group.terms:
                (unproved if ref in unproved.terms else proved).terms.pop(ref)
            unproved.terms[whole] = sign
