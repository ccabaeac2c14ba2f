"""Equations that only define a variable, such as the objective, are substituted away."""

from collections import defaultdict

from pyomo_minlpext.presolve.presolver import Presolved
from pyomo_minlpext.problem.curvature import Curvature
from pyomo_minlpext.problem.graph import Form
from pyomo_minlpext.problem.operators import INF
from pyomo_minlpext.problem.problem import ALWAYS, Row


def substitute_definitions(assume_convex: bool, presolved: Presolved) -> int:
    """The presolver. Where z = f(x) and z is linear elsewhere, it puts f(x) in the place of z and removes the equation.

    The bounds that the user gave z go to ``presolved.bounds_of_definitions``. Returns the number of substitutions.
    """
    problem, declared = presolved.problem, presolved.original.box()
    graph, rows = problem.graph, problem.rows
    pending = [k for k, row in enumerate(rows) if _is_nonlinear_equation(row)]
    if not pending:
        return 0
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
            curvature_sign = -sign * coef if sign or not assume_convex else objective.terms.get(j, 0.0)
            if curvature_sign and j >= 0 and not problem.integer[j] and j not in curved:
                others = [rows[i] for i in uses[j] - {k} if j in rows[i].terms]
                if curvature_sign * objective.terms.get(j, 0.0) >= 0 and all(
                    _admits(row, j, curvature_sign) for row in others
                ):
                    far = declared.lb[j] if curvature_sign > 0 else declared.ub[j]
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
            rows[i] = Row.of(graph.substitute(Form(row.terms), {z: value}), row.lo, row.hi, row.indicator, row.source)
            for ref in value.terms:
                uses[ref].add(i)
            pending.append(i)
        objective.add(value, objective.terms.pop(z, 0.0))
    problem.rows = [row for k, row in enumerate(rows) if k not in done]
    presolved.bounds_of_definitions += [rows[k] for k in sorted(done)]
    return len(done)


def _is_nonlinear_equation(row: Row) -> bool:
    return row.lo == row.hi and row.indicator == ALWAYS and not row.is_linear()


def _admits(row: Row, j: int, curvature_sign: float) -> bool:
    """Whether the row stays convex, or becomes a definition in its turn."""
    if row.lo == row.hi:
        return row.indicator == ALWAYS
    return row.lo == -INF if curvature_sign * row.terms[j] > 0 else row.hi == INF
