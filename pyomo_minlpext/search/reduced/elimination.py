"""Solves a problem's equations for some of its variables, so that few independent ones are left.

A variable that occurs in only one equation is peeled off with it, which unwinds a network from its output. If there is
none, one is substituted into its other equations. An equation is solved only for a variable in which it is affine, with
a coefficient that cannot vanish, so an implicit step of a linear differential equation is solved too.
"""

import heapq
from collections import defaultdict
from typing import NamedTuple

from pyomo_minlpext import tolerances as tol
from pyomo_minlpext.core.problem.graph import Form, Graph
from pyomo_minlpext.core.problem.operators import MUL, SUM
from pyomo_minlpext.core.problem.problem import Problem, Row
from pyomo_minlpext.core.problem.ranges import Ranges

#: A variable is not substituted into more equations than this.
_MAX_SUBSTITUTIONS = 3


class Elimination(NamedTuple):
    """The same problem in fewer variables."""

    #: The value of each dependent variable, in the independent ones and those before it.
    definitions: dict[int, Form]
    #: The rows that are left, as they were given. A substitution may leave only rounding errors of a redundant one.
    rows: list[Row]


def eliminate(problem: Problem) -> Elimination:
    """Solve as many equations as can be. No row may have an indicator."""
    graph, ranges = problem.graph, Ranges(problem)
    equations = {k: Form(row.terms, -row.hi) for k, row in enumerate(problem.rows) if row.lo == row.hi}
    # A tiny pivot would magnify the rounding of the other coefficients.
    least_pivots = {k: tol.SMALL_COEFFICIENT * _largest_coefficient(form) for k, form in equations.items()}
    # The variables that each equation may be solved for, and the reverse. A variable that has cancelled stays listed.
    members = defaultdict[int, set[int]](set)
    uses = defaultdict(set)
    for k, form in equations.items():
        for j in graph.variables(form.terms):
            if not problem.integer[j] and problem.lb[j] < problem.ub[j]:
                members[k].add(j)
                uses[j].add(k)
    # Of two variables in equally many equations, the one that got there later, or began in more, is rather an input.
    first_counts = {j: len(own) for j, own in uses.items()}
    queue = sorted((count, 0, count, j) for j, count in first_counts.items())
    solved: dict[int, Form] = {}
    while queue:
        count, _, _, j = heapq.heappop(queue)
        if j in solved or count != len(uses[j]) or count > _MAX_SUBSTITUTIONS + 1:
            continue
        values = {k: value for k in sorted(uses[j]) if (value := _solved_for(ranges, equations[k], j, least_pivots[k]))}
        if not values:
            continue
        k = min(values, key=lambda k: not values[k].is_linear())
        solved[j] = values[k]
        others = uses[j] - {k}
        for i in others:
            # What a cancellation leaves of a coefficient is no pivot, even if the others have cancelled too.
            least_pivots[i] = max(least_pivots[i], tol.CANCELLED_SHARE * _largest_coefficient(equations[i]))
            equations[i] = graph.substitute(equations[i], {j: values[k]})
            members[i] |= members[k]
        del equations[k]
        for other in members[k] - solved.keys():
            uses[other] = uses[other] - {k} | others
            heapq.heappush(queue, (len(uses[other]), len(solved), first_counts[other], other))
    rows = [row for k, row in enumerate(problem.rows) if row.lo != row.hi or k in equations]
    return Elimination(dict(reversed(solved.items())), rows)


def _largest_coefficient(form: Form) -> float:
    return max(map(abs, form.terms.values()), default=0.0)


def _solved_for(ranges: Ranges, equation: Form, j: int, least: float) -> Form | None:
    """The value of variable j that makes a form zero, or None. Its coefficient has to be larger than ``least``."""
    graph = ranges.problem.graph
    if not (parts := _affine_in(graph, equation, j)):
        return None
    rest, coefficient = parts
    lo, hi = ranges.of_form(coefficient)
    return graph.quotient(rest.scaled(-1.0), coefficient) if least < lo <= hi or lo <= hi < -least else None


def _affine_in(graph: Graph, form: Form, j: int) -> tuple[Form, Form] | None:
    """The forms a and b without variable j for which the form is a + b·x[j], or None."""
    parts = {j: (Form(), Form(const=1.0))}

    def of_sum(total: Form) -> tuple[Form, Form]:
        slope = Form({ref: coef for ref, coef in total.terms.items() if ref in parts})
        return total.replaced({ref: parts[ref][0] for ref in slope.terms}), slope.replaced(
            {ref: parts[ref][1] for ref in slope.terms}
        )

    for ref in graph.below(form.terms):
        op, args, _, _ = graph[ref]
        if not (moving := [arg for arg in args if arg in parts]):
            continue
        if op == SUM:
            parts[ref] = of_sum(graph.form(ref))
        elif op == MUL and len(moving) == 1:
            factor = graph.form(sum(args) - moving[0])
            rest, slope = parts[moving[0]]
            parts[ref] = graph.product(rest, factor), graph.product(slope, factor)
        else:
            return None
    return of_sum(form)
