"""Equations that only define a variable, such as the objective, are substituted away."""

from collections import defaultdict

from pyomo_minlpext.problem.curvature import Curvature
from pyomo_minlpext.problem.graph import Form
from pyomo_minlpext.problem.operators import INF
from pyomo_minlpext.problem.problem import ALWAYS, Box, Problem, Row


def substitute_definitions(problem: Problem, declared: Box, assume_convex: bool) -> list[Row]:
    """Where z = f(x) and z is linear elsewhere, put f(x) in its place.

    Takes the equations out, and gives what is left of them: each z's ``declared`` bounds, on f(x).
    """
    graph, rows = problem.graph, problem.rows
    pending = [k for k, row in enumerate(rows) if _is_nonlinear_equation(row)]
    if not pending:
        return []
    curvature = Curvature(problem)
    everything = [row.terms for row in rows] + [problem.objective.terms]
    curved = set(graph.variables(ref for terms in everything for ref in terms if ref < 0))
    uses: dict[int, set[int]] = defaultdict(set)
    for k, row in enumerate(rows):
        for ref in row.terms:
            uses[ref].add(k)
    done: set[int] = set()
    problem.objective = objective = problem.objective.scaled(1.0)
    while pending:
        k = pending.pop()
        if k in done or not _is_nonlinear_equation(rows[k]):
            continue
        equation = Form(rows[k].terms, -rows[k].hi)
        sign = next((s for s in (1.0, -1.0) if not curvature.convex_terms(equation.scaled(s))[1].terms), 0.0)
        ranks = []
        for j, coef in equation.terms.items():
            # Positive where x_j is a convex function of the rest.
            bend = -sign * coef if sign or not assume_convex else objective.terms.get(j, 0.0)
            if bend and j >= 0 and not problem.integer[j] and j not in curved:
                others = [rows[i] for i in uses[j] - {k} if j in rows[i].terms]
                if bend * objective.terms.get(j, 0.0) >= 0 and all(_admits(row, j, bend) for row in others):
                    far = declared.lb[j] if bend > 0 else declared.ub[j]
                    ranks.append((sum(row.lo == row.hi for row in others), abs(far) < INF, j))
        if not ranks:
            continue
        z = min(ranks)[-1]
        value = equation.scaled(-1.0 / equation.terms[z])
        del value.terms[z]
        problem.dependents.append((z, value))
        done.add(k)
        rows[k] = Row.of(value.scaled(1.0), float(declared.lb[z]), float(declared.ub[z]), ALWAYS, rows[k].source)
        for i in uses[z] - {k}:
            row = rows[i]
            rows[i] = Row.of(graph.substitute(Form(row.terms), {z: value}), row.lo, row.hi, row.switch, row.source)
            for ref in value.terms:
                uses[ref].add(i)
            pending.append(i)
        objective.add(value, objective.terms.pop(z, 0.0))
    problem.rows = [row for k, row in enumerate(rows) if k not in done]
    return [rows[k] for k in sorted(done)]


def _is_nonlinear_equation(row: Row) -> bool:
    return row.lo == row.hi and row.switch == ALWAYS and not row.is_linear()


def _admits(row: Row, j: int, bend: float) -> bool:
    """Whether the row stays convex, or becomes a definition in its turn."""
    if row.lo == row.hi:
        return row.switch == ALWAYS
    return row.lo == -INF if bend * row.terms[j] > 0 else row.hi == INF
