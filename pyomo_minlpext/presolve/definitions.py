"""The presolver that substitutes variables which a nonlinear equation only defines, such as an objective variable.

An equation z = f(x) is nonconvex even if f is convex. If z is only minimised or bounded from above, the model is convex
once f(x) takes its place. The same holds for a concave f with the directions reversed.
"""

from collections import defaultdict

from pyomo_minlpext.presolve.presolver import Presolved
from pyomo_minlpext.problem.curvature import Curvature
from pyomo_minlpext.problem.graph import Form
from pyomo_minlpext.problem.operators import INF
from pyomo_minlpext.problem.problem import ALWAYS, Row


def substitute_definitions(assume_convex: bool, presolved: Presolved) -> int:
    """Replace z by f(x) and remove the equation z = f(x), wherever z is continuous and only occurs linearly.

    This is done only if the objective and the inequalities keep their convexity. With ``assume_convex``, an f of
    unproved curvature is taken to have the one that suits the objective. Among an equation's variables, the one in the
    fewest other equations is chosen, and then one without a bound that would become a nonconvex row.

    The bounds that the user gave z go to ``presolved.bounds_of_definitions``. Returns the number of substitutions.
    """
    problem, declared = presolved.problem, presolved.original.box()
    graph, rows = problem.graph, problem.rows
    pending = [k for k, row in enumerate(rows) if _is_nonlinear_equation(row)]
    if not pending:
        return 0
    curvature = Curvature(problem)
    all_terms = [row.terms for row in rows] + [problem.objective.terms]
    in_nonlinear_terms = set(graph.variables(ref for terms in all_terms for ref in terms if ref < 0))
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
        candidates = []
        for j, coef in equation.terms.items():
            # Positive where x_j is a convex function of the rest.
            curvature_sign = -sign * coef if sign or not assume_convex else objective.terms.get(j, 0.0)
            if curvature_sign and j >= 0 and not problem.integer[j] and j not in in_nonlinear_terms:
                others = [rows[i] for i in uses[j] - {k} if j in rows[i].terms]
                if curvature_sign * objective.terms.get(j, 0.0) >= 0 and all(
                    _allows_substitution(row, j, curvature_sign) for row in others
                ):
                    nonconvex_bound = declared.lb[j] if curvature_sign > 0 else declared.ub[j]
                    candidates.append((sum(row.lo == row.hi for row in others), abs(nonconvex_bound) < INF, j))
        if not candidates:
            continue
        z = min(candidates)[-1]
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


def _allows_substitution(row: Row, j: int, curvature_sign: float) -> bool:
    """Whether the row stays convex, or may become a definition in its turn, when a function replaces x[j].

    ``curvature_sign`` is positive if that function is convex, and negative if it is concave.
    """
    if row.lo == row.hi:
        return row.indicator == ALWAYS
    return row.lo == -INF if curvature_sign * row.terms[j] > 0 else row.hi == INF
