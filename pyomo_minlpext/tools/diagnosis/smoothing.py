"""A problem near one of its solutions, restated so that every function has derivatives by its own variables.

The integers are fixed and the rows that are not enforced are left out. A maximum or an absolute value becomes a
variable, with a row for each branch that it must not fall below. The argument of a function whose domain has an edge
becomes a bounded variable, so that an infinite slope concerns that variable alone. A norm that is zero becomes
equations for its entries.
"""

from dataclasses import replace

import numpy as np

from pyomo_minlpext import tolerances as tol
from pyomo_minlpext.core.compiled import Floats
from pyomo_minlpext.core.problem.derivatives import values
from pyomo_minlpext.core.problem.graph import Form
from pyomo_minlpext.core.problem.operators import ABS, ACOS, ACOSH, ASIN, INF, LOG, LOG_MEAN, MAX, POW
from pyomo_minlpext.core.problem.points import Definitions
from pyomo_minlpext.core.problem.problem import ALWAYS, Problem, Row, holds_at
from pyomo_minlpext.core.problem.tape import Tape

#: The closed domains of the operators that have one, other than powers and logarithms.
_DOMAINS = {ASIN: (-1.0, 1.0), ACOS: (-1.0, 1.0), ACOSH: (1.0, INF), LOG_MEAN: (0.0, INF)}


class Smoothed:
    """The restated ``problem``, with the solution as its point ``x``. Its first variables are those of the original.

    Its first rows are the original ones with the indices ``enforced``.
    """

    def __init__(self, original: Problem, x: Floats) -> None:
        self._graph = graph = original.graph
        rows = original.rows
        self.enforced = [k for k, row in enumerate(rows) if holds_at(row.indicator, x)]
        self.problem = problem = original.with_rows([replace(rows[k], indicator=ALWAYS) for k in self.enforced])
        problem.definition_refs = {}
        for j in np.flatnonzero(problem.integer).tolist():
            problem.lb[j] = problem.ub[j] = float(x[j])
        #: For each maximum, the rows that hold its variable above its branches. One of them must be an equation.
        self.kinks: list[range] = []
        #: The variables that stand for arguments with a closed domain.
        self.arguments: list[int] = []
        self._replaced: dict[int, Form] = {}
        nodes = graph.below([ref for row in problem.rows for ref in row.terms] + list(problem.objective.terms))
        self._zero_norms = self._find_zero_norms(nodes, x)
        for ref in nodes:
            self._restate(ref)
        for k, row in enumerate(problem.rows[: len(self.enforced)]):
            problem.rows[k] = Row.of(Form(row.terms).replaced(self._replaced), row.lo, row.hi)
        problem.objective = problem.objective.replaced(self._replaced)
        self.x = np.concatenate([x, np.zeros(problem.size - len(x))])
        Definitions(problem, problem.definition_refs).apply(self.x, rounded=problem.integer_mask())
        self.x = np.clip(self.x, *problem.box())

    def piece(self, branches: list[int]) -> Problem:
        """Return the smooth problem in which these rows of the kinks, one of each, are equations."""
        rows = list(self.problem.rows)
        for k in branches:
            rows[k] = replace(rows[k], hi=rows[k].lo)
        return self.problem.with_rows(rows)

    def tightest(self, slack: Floats) -> list[int]:
        """Return the row of each kink that has the least slack."""
        return [kink[int(np.argmin(slack[kink.start : kink.stop]))] for kink in self.kinks]

    def _find_zero_norms(self, nodes: list[int], x: Floats) -> set[int]:
        """Return the square roots of sums of squares, among the nodes, that all but vanish at ``x``."""
        graph = self._graph
        norms = [ref for ref in nodes if graph[ref].op == POW and graph[ref].param == 0.5 and self._entries(ref)]
        at = values(Tape.of(graph, [Form({ref: 1.0}) for ref in norms]), x)
        return {ref for ref, value in zip(norms, at.tolist()) if value < tol.DUAL_ACTIVE_DISTANCE}

    def _entries(self, root: int) -> list[int]:
        """Return the expressions whose squares a root's argument adds up, or none if it is no such sum."""
        graph = self._graph
        total = graph.form(graph[root].args[0])
        are_squares = all(
            coef > 0 and graph.op(ref) == POW and graph[ref].param == 2 for ref, coef in total.terms.items()
        )
        return [graph[ref].args[0] for ref in total.terms] if are_squares and not total.const else []

    def _restate(self, ref: int) -> None:
        """Find what replaces a node, whose arguments have been restated."""
        graph = self._graph
        rows = self.problem.rows
        op, args, _, param = graph[ref]
        arguments = [Form({arg: 1.0}).replaced(self._replaced) for arg in args]
        if op in (MAX, ABS):
            self._replaced[ref] = self._maximum(arguments if op == MAX else [arguments[0], arguments[0].scaled(-1.0)])
        elif ref in self._zero_norms:
            rows += [Row.of(Form({entry: 1.0}).replaced(self._replaced), 0.0, 0.0) for entry in self._entries(ref)]
            self._replaced[ref] = Form()
        elif op in _DOMAINS or (op == POW and param > 0 and param % 1) or (op == LOG and param):
            j = self.problem.add_variable(*_DOMAINS.get(op, (0.0, INF)), False, arguments[0])
            self.arguments.append(j)
            rows.append(Row.of(arguments[0].minus(Form({j: 1.0})), 0.0, 0.0))
            self._replaced[ref] = graph.with_arguments(graph[ref], [Form({j: 1.0})])
        elif any(arg in self._replaced for arg in args):
            self._replaced[ref] = graph.with_arguments(graph[ref], arguments)

    def _maximum(self, branches: list[Form]) -> Form:
        """Return a new variable for the maximum of the branches."""
        rows = self.problem.rows
        result = Form({self.problem.add_variable(-INF, INF, False, self._graph.maximum(branches)): 1.0})
        self.kinks.append(range(len(rows), len(rows) + len(branches)))
        rows += [Row.of(result.minus(branch), 0.0, INF) for branch in branches]
        return result
