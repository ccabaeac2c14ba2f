"""The places at which a problem's functions jump, have a pole, or have an infinite slope."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

from pyomo_minlpext.core.problem.graph import Form, Graph
from pyomo_minlpext.core.problem.operators import ACOS, ACOSH, ASIN, ATANH, COS, LOG, PARTIAL, POW, TAN
from pyomo_minlpext.core.problem.problem import ALWAYS, Box, Problem, Row


@dataclass(slots=True)
class JumpRow(Row):
    """An inequality ``terms <= hi`` that keeps a point on one side of a jump, so a solution gets no tolerance in it.

    If it ``is_strict``, the jump itself belongs to the other side. Relaxations ignore that, and so lose no point.
    """

    is_strict: bool = False


def has_jumps(problem: Problem) -> bool:
    """Whether any of the problem's rows is a ``JumpRow``."""
    return JumpRow in set(map(type, problem.rows))


class Singularity(NamedTuple):
    """A node that is enforced under ``indicator``, and has an infinite slope where the form ``distance`` is zero.

    It behaves there like ``distance**exponent``. The exponent is given as zero for any pole, also a logarithm's.
    """

    node: int
    indicator: int
    distance: Form
    exponent: float

    def is_two_sided(self, graph: Graph) -> bool:
        """Whether the node is defined on both sides of a pole."""
        op, _, _, param = graph[self.node]
        return op == TAN or (op == POW and param % 1 == 0)

    def is_root(self, graph: Graph) -> bool:
        """Whether the node is a root, which is defined where the distance is zero or more."""
        return graph.op(self.node) == POW and self.exponent > 0


def box_within_roots(problem: Problem) -> Box:
    """Return the problem's box without the parts where the root of a single variable's term is undefined."""
    box = problem.box()
    for each in singularities_of(problem):
        terms = each.distance.terms
        if each.indicator == ALWAYS and each.is_root(problem.graph) and len(terms) == 1 and min(terms) >= 0:
            ((j, coef),) = terms.items()
            if not problem.integer[j] and box.lb[j] <= (edge := -each.distance.const / coef) <= box.ub[j]:
                (box.lb if coef > 0 else box.ub)[j] = edge
    return box


def singularities_of(problem: Problem) -> Iterator[Singularity]:
    """Yield the singularities of the objective and the rows, once for each node and indicator."""
    graph, terms = problem.graph, {ALWAYS: list(problem.objective.terms)}
    for row in problem.rows if graph.all_operators & PARTIAL else ():
        if not row.is_linear():
            terms.setdefault(row.indicator, []).extend(row.terms)
    for indicator, refs in terms.items():
        for ref in graph.find(refs, PARTIAL):
            for distance, exponent in _singularities_of_node(graph, ref):
                yield Singularity(ref, indicator, distance, exponent)


def _singularities_of_node(graph: Graph, ref: int) -> list[tuple[Form, float]]:
    """Return the distance and the exponent of each singularity of a univariate node."""
    op, (argument,), _, param = graph[ref]
    if (op == POW and param < 1) or (op == LOG and not param):
        return [(graph.form(argument), max(param, 0.0))]
    if op == TAN:
        return [(graph.unary(COS, graph.form(argument)), 0.0)]
    if op in (ASIN, ACOS, ACOSH, ATANH):
        exponent = 0.0 if op == ATANH else 0.5
        return [(graph.form(argument).add(Form(const=end)), exponent) for end in (-1.0, 1.0)]
    return []
