"""The rows that a deduction about some variables can have used: those that a chain of rows links to them."""

from collections import defaultdict

from pyomo_minlpext.core.problem.connectivity import component_labels
from pyomo_minlpext.core.problem.problem import ALWAYS, Problem, Row
from pyomo_minlpext.core.problem.tape import ints


class LinkedRows:
    """The connected components of some rows of a problem. A shared subexpression is visited once."""

    def __init__(self, problem: Problem, rows: list[Row]) -> None:
        graph = problem.graph
        # The vertices are the variables, the rows and the nodes. A node's negative ref counts from the end.
        count = problem.size + len(rows) + graph.size
        edges = [(problem.size + k, ref) for k, row in enumerate(rows) for ref in row.terms]
        edges += [(problem.size + k, row.indicator >> 1) for k, row in enumerate(rows) if row.indicator != ALWAYS]
        edges += [(ref, arg) for ref in graph.below(ref for _, ref in edges) for arg in graph[ref].args]
        tails = ints(tail % count for tail, _ in edges)
        heads = ints(head % count for _, head in edges)
        #: The number of each variable's component.
        self.labels: list[int] = component_labels(tails, heads, count).tolist()
        #: The rows of each component.
        self.rows: dict[int, list[Row]] = defaultdict(list)
        for k, row in enumerate(rows):
            self.rows[self.labels[problem.size + k]].append(row)
