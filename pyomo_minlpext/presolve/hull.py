"""The hull formulation of the disjunctions that are given as indicator constraints.

Each variable x of a disjunction is disaggregated as ``x = Σ xᵢ`` with ``lb·yᵢ <= xᵢ <= ub·yᵢ``, and a row ``a·x <= b``
of disjunct i becomes ``a·xᵢ <= b·yᵢ`` (Balas, "Disjunctive programming and a hierarchy of relaxations for discrete
optimization problems"; Grossmann and Lee for nonlinear rows).
"""

import math
from collections import defaultdict

from pyomo_minlpext.presolve.presolver import Presolved
from pyomo_minlpext.problem.disjunctions import NONE, selections_among
from pyomo_minlpext.problem.graph import Form
from pyomo_minlpext.problem.operators import INF
from pyomo_minlpext.problem.problem import ALWAYS, Problem, Row, literal


def reformulate_as_hull(presolved: Presolved) -> int:
    """Replace the presolved problem by its hull formulation, and return the number of variables that this added."""
    size, presolved.problem = presolved.problem.size, to_hull(presolved.problem)
    return presolved.problem.size - size


def to_hull(problem: Problem) -> Problem:
    """Return the problem with a copy of the variables for each disjunct. A row with an unbounded variable stays as is.

    A nonlinear row stays an indicator constraint, on the copies. They are zero when it is off, so its cuts are
    perspective cuts, and no ε is needed.
    """
    graph, hull = problem.graph, problem.restated([])
    by_indicator: dict[int, list[Row]] = defaultdict(list)
    for row in problem.rows:
        bounded = row.indicator != ALWAYS and all(
            math.isfinite(problem.ub[j] - problem.lb[j]) for j in graph.variables(row.terms)
        )
        (by_indicator[row.indicator] if bounded else hull.rows).append(row)
    for selection in selections_among(problem.disjunctions):
        rows = {y: by_indicator.pop(literal(y, 1), []) for y in selection.binaries}
        variables = graph.variables(
            ref for disjunct_rows in rows.values() for row in disjunct_rows for ref in row.terms
        )
        sums = {j: Form({j: -1.0}) for j in variables}
        for y in selection.alternatives():
            weight = Form(dict.fromkeys(selection.binaries, -1.0), 1.0) if y == NONE else Form({y: 1.0})
            copies = {j: _add_copy(hull, j, weight) for j in variables}
            for j, copy in copies.items():
                sums[j].add_term(copy, 1.0)
            for row in rows.get(y, ()):
                hull.rows += _on_copies(hull, row, copies, weight)
        hull.rows += [Row.of(total, 0.0, 0.0, ALWAYS, "a hull") for total in sums.values()]
    hull.rows += [row for rows_left in by_indicator.values() for row in rows_left]
    return hull


def _add_copy(hull: Problem, j: int, weight: Form) -> int:
    """Add and return a disjunct's copy of x[j], with ``lb·weight <= copy <= ub·weight``.

    ``weight`` is 1 where the disjunct is chosen, and 0 elsewhere.
    """
    lo, hi = hull.lb[j], hull.ub[j]
    copy = hull.add_variable(min(lo, 0.0), max(hi, 0.0), definition=hull.graph.product(Form({j: 1.0}), weight))
    hull.rows.append(Row.of(Form({copy: 1.0}).add(weight, -hi), -INF, 0.0, ALWAYS, "a hull"))
    hull.rows.append(Row.of(Form({copy: 1.0}).add(weight, -lo), 0.0, INF, ALWAYS, "a hull"))
    return copy


def _on_copies(hull: Problem, row: Row, copies: dict[int, int], weight: Form) -> list[Row]:
    """Return the rows that state a disjunct's row on its copies. A linear row's sides are multiplied by ``weight``."""
    graph, variables = hull.graph, hull.graph.variables(row.terms)
    form = graph.substitute(Form(row.terms), {j: Form({copies[j]: 1.0}) for j in variables})
    moved = Row.of(form, row.lo, row.hi, row.indicator, row.source)
    if not moved.is_linear():
        proved = row.convex_on or {}
        moved.convex_on = {copies[j]: proved.get(j, (hull.lb[j], hull.ub[j])) for j in variables}
        return [moved]
    return [
        Row.of(Form(inequality.terms).add(weight, inequality.const), -INF, 0.0, ALWAYS, row.source)
        for inequality in moved.as_inequalities()
    ]
