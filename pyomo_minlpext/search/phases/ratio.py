"""Minimises a ratio N/D by convex subproblems (Dinkelbach, "On nonlinear fractional programming").

With D >= 0, a point is below the cutoff c if and only if N - c·D < 0. The minimum of that function thus either gives a
better point or proves that there is none. This serves the ratios that intervals cannot bound, such as a return over its
risk, on which the envelopes of a tree give no bound either.
"""

import math
from dataclasses import replace

from pyomo_minlpext.core.control.control import Control
from pyomo_minlpext.core.problem.curvature import Curvature
from pyomo_minlpext.core.problem.derivatives import values
from pyomo_minlpext.core.problem.graph import Form
from pyomo_minlpext.core.problem.problem import ALWAYS, Problem
from pyomo_minlpext.core.problem.products import as_quotient
from pyomo_minlpext.core.problem.tape import Tape
from pyomo_minlpext.search.heuristics.sub_minlp import SubproblemLimits, SubproblemSolver

#: The most subproblems. The method converges faster than linearly.
_MAX_STEPS = 12
#: The seconds of work for each.
_SECONDS = 2.0


def closes_gap_of_ratio(problem: Problem, solve: SubproblemSolver | None, control: Control) -> bool:
    """Run the method if the objective is such a ratio, and return whether that has closed the gap."""
    if solve is None or len(problem.objective.terms) != 1 or not problem.graph.size:
        return False
    graph, incumbent = problem.graph, control.incumbent
    relaxed, defined = _without_objective_variable(problem)
    objective = problem.objective.replaced(defined)
    numerator, denominator = as_quotient(graph, Form(objective.terms))
    if not (numerator.terms and denominator.terms):
        return False
    curvature = Curvature(problem)
    if curvature.ranges.of_form(denominator)[0] < 0 or curvature.ranges.of_form(objective)[0] > -math.inf:
        return False
    for step in range(_MAX_STEPS):
        cutoff, point = incumbent.cutoff, incumbent.point
        excess = None if point is None else numerator.scaled(1.0).add(denominator, objective.const - cutoff)
        if point is not None and excess is not None and curvature.convex_form(excess):
            # The subproblem has the same cutoff, and near the incumbent about the same values.
            form = Form(const=cutoff).add(excess, 1.0 / values(Tape.of(graph, [denominator]), point)[0])
        elif not step and curvature.convex_form(numerator):  # its minimum may have the sign that convexity needs
            excess = None
            # With the cutoff added, the subproblem looks for a negative numerator.
            form = Form(const=cutoff if cutoff < math.inf else 0.0).add(numerator)
        else:
            break
        result = solve(replace(relaxed, objective=form), SubproblemLimits(math.inf, _SECONDS, True))
        if result.point is not None:
            found = result.point.copy()
            found[list(defined)] = values(Tape.of(graph, defined.values()), found)
            incumbent.try_solution(found, "ratio")
        if excess is not None and result.bound >= cutoff:
            control.debug.check_bound(True, cutoff, "the subproblem of a ratio")
            incumbent.update_bound(math.inf)
            return True
        if excess is not None and incumbent.cutoff == cutoff:
            break
    return False


def _without_objective_variable(problem: Problem) -> tuple[Problem, dict[int, Form]]:
    """The problem without an equation that gives the objective's variable one term, and that variable's value.

    It is a relaxation, so its bounds hold, and its points have to be checked.
    """
    (z,) = problem.objective.terms
    equation = next((row for row in problem.rows if z in row.terms and row.lo == row.hi), None) if z >= 0 else None
    if equation is None or len(equation.terms) != 2 or equation.indicator != ALWAYS:
        return problem, {}
    value = Form(equation.terms, -equation.hi).scaled(-1.0 / equation.terms[z])
    del value.terms[z]
    return problem.with_rows([row for row in problem.rows if row is not equation]), {z: value}
