"""The hull formulation of the disjunctions that are given as switched rows."""

import math
from collections import defaultdict

from pyomo_minlpext.presolve.presolver import Presolved
from pyomo_minlpext.presolve.selections import find_selections
from pyomo_minlpext.problem.disjunctions import NONE
from pyomo_minlpext.problem.graph import Form
from pyomo_minlpext.problem.operators import INF
from pyomo_minlpext.problem.problem import ALWAYS, Problem, Row, literal
from pyomo_minlpext.problem.time_checks import checking_time_limit


def reformulate_as_hull(presolved: Presolved) -> int:
    """The presolver. Returns the number of variables that it added."""
    size, presolved.problem = presolved.problem.size, to_hull(presolved.problem)
    return presolved.problem.size - size


def to_hull(problem: Problem) -> Problem:
    """Give each disjunct its own copy of the variables. A row with an unbounded variable stays as it is.

    A nonlinear row stays switched, on the copies. They vanish when it is off, so its cuts are
    perspective cuts, and no ε is needed.
    """
    graph, hull = problem.graph, problem.with_rows([])
    by_switch: dict[int, list[Row]] = defaultdict(list)
    for row in problem.rows:
        bounded = row.indicator != ALWAYS and all(
            math.isfinite(problem.ub[j] - problem.lb[j]) for j in graph.variables(row.terms)
        )
        (by_switch[row.indicator] if bounded else hull.rows).append(row)
    for selection in checking_time_limit(find_selections(problem), 4):
        rows = {y: by_switch.pop(literal(y, 1), []) for y in selection.binaries}
        variables = graph.variables(ref for own in rows.values() for row in own for ref in row.terms)
        sums = {j: Form({j: -1.0}) for j in variables}
        for y in selection.alternatives():
            weight = Form(dict.fromkeys(selection.binaries, -1.0), 1.0) if y == NONE else Form({y: 1.0})
            copies = {j: _copy(hull, j, weight) for j in variables}
            for j, copy in copies.items():
                sums[j].add_term(copy, 1.0)
            for row in rows.get(y, ()):
                hull.rows += _on_copies(hull, row, copies, weight)
        hull.rows += [Row.of(total, 0.0, 0.0, ALWAYS, "a hull") for total in sums.values()]
    hull.rows += [row for rows_left in by_switch.values() for row in rows_left]
    return hull


def _copy(hull: Problem, j: int, weight: Form) -> int:
    lo, hi = hull.lb[j], hull.ub[j]
    copy = hull.add_variable(min(lo, 0.0), max(hi, 0.0), definition=hull.graph.product(Form({j: 1.0}), weight))
    hull.rows.append(Row.of(Form({copy: 1.0}).add(weight, -hi), -INF, 0.0, ALWAYS, "a hull"))
    hull.rows.append(Row.of(Form({copy: 1.0}).add(weight, -lo), 0.0, INF, ALWAYS, "a hull"))
    return copy


def _on_copies(hull: Problem, row: Row, copies: dict[int, int], weight: Form) -> list[Row]:
    graph, own = hull.graph, hull.graph.variables(row.terms)
    form = graph.substitute(Form(row.terms), {j: Form({copies[j]: 1.0}) for j in own})
    moved = Row.of(form, row.lo, row.hi, row.indicator, row.source)
    if not moved.is_linear():
        proved = row.convex_on or {}
        moved.convex_on = {copies[j]: proved.get(j, (hull.lb[j], hull.ub[j])) for j in own}
        return [moved]
    return [
        Row.of(Form(side.terms).add(weight, side.const), -INF, 0.0, ALWAYS, row.source)
        for side in moved.as_inequalities()
    ]
