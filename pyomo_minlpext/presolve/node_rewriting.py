"""Replaces nodes by equal expressions, wherever they stand in the rows and the objective."""

from collections.abc import Callable
from dataclasses import replace

from pyomo_minlpext.core.problem.graph import Form
from pyomo_minlpext.core.problem.problem import Problem


def nonlinear_refs(problem: Problem) -> list[int]:
    """The nonlinear terms of the rows and of the objective."""
    refs = [ref for row in problem.rows if not row.is_linear() for ref in row.nonlinear()]
    return refs + list(problem.objective.nonlinear_terms())


def rewrite_nodes(problem: Problem, operators: int, rule: Callable[[int], Form | None]) -> int:
    """Offer each node whose expression has one of the ``operators`` to a rule, and return how many it has replaced.

    The rule sees a node after its arguments have been rewritten. It returns an equal form of the same domain, or None.
    """
    graph = problem.graph
    new: dict[int, Form] = {}
    count = 0
    for ref in graph.containing(graph.below(graph.containing(nonlinear_refs(problem), operators)), operators):
        form = Form({ref: 1.0})
        if not new.keys().isdisjoint(args := graph[ref].args):
            form = new[ref] = graph.with_arguments(graph[ref], [new.get(arg) or Form({arg: 1.0}) for arg in args])
        if len(form.terms) == 1 and (node := min(form.terms)) < 0 and (other := rule(node)):
            new[ref] = form.replaced({node: other})
            count += 1
    if new:
        replace_terms(problem, new)
    return count


def replace_terms(problem: Problem, new: dict[int, Form]) -> None:
    """Replace terms of the rows and of the objective. It does not look inside the nodes."""
    for k, row in enumerate(problem.rows):
        if not new.keys().isdisjoint(row.terms):
            form = Form(row.terms).replaced(new)
            problem.rows[k] = replace(row, terms=form.terms, lo=row.lo - form.const, hi=row.hi - form.const)
    problem.objective = problem.objective.replaced(new)
