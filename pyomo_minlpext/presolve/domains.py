"""Rows that state the domain of a function whose term has left the problem.

A point where an enforced term is undefined is infeasible, even if the term is multiplied by zero or only reported. A
later step that took the rows for the whole problem would overlook that. So such a term stays as a row without sides,
which says only that it is defined.
"""

from collections.abc import Mapping

from pyomo_minlpext.core.problem.graph import Form, Graph
from pyomo_minlpext.core.problem.operators import PARTIAL
from pyomo_minlpext.core.problem.problem import ALWAYS, Problem, Row


def domains_lost_by_substitution(graph: Graph, row: Row, values: Mapping[int, Form], result: Form) -> list[Row]:
    """Return the rows for the functions of a row that are no longer in ``result``, its terms with these ``values``."""
    before = graph.find(row.terms, PARTIAL)
    after = set(graph.find(result.terms, PARTIAL)) if before else set()
    if len(after) == len(before):
        return []
    substituted = (graph.substitute(Form({ref: 1.0}), values) for ref in before)
    lost = {ref for form in substituted for ref in form.nonlinear_terms()} - after
    return [Row({ref: 1.0}, indicator=row.indicator, source=row.source) for ref in sorted(lost)]


def domains_lost_with_rows(problem: Problem, dropped: list[Row]) -> list[Row]:
    """Return the rows for the functions of the ``dropped`` rows that the problem does not always enforce."""
    found = {ref: row.source for row in dropped for ref in problem.graph.find(row.terms, PARTIAL)}
    if not found:
        return []
    enforced = [ref for row in problem.rows if row.indicator == ALWAYS for ref in row.terms]
    kept = set(problem.graph.find([*enforced, *problem.objective.terms], PARTIAL))
    return [Row({ref: 1.0}, source=source) for ref, source in found.items() if ref not in kept]
