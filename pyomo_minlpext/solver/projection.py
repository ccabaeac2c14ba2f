"""The projection of a finished search's solution onto the rows, which takes away what it gains from the tolerance.

That is usually far less than the gap. But a margin of -1e-7, times a flow of 1e8, is worth more than any solution.
"""

import math

from pyomo_minlpext import tolerances as tol
from pyomo_minlpext.algorithms.outcome import Outcome
from pyomo_minlpext.control import work
from pyomo_minlpext.control.budget import Status
from pyomo_minlpext.control.incumbent import Incumbent
from pyomo_minlpext.problem.exactness import is_exact

#: After a limit, only a problem whose presolve takes less than this work is projected.
_BRIEF = 0.2 * work.SECOND


def project(incumbent: Incumbent, outcome: Outcome) -> None:
    """Replace the outcome's solution by its projection, if that costs next to nothing or else clearly too much.

    In the second case the objective was never to be had, and the gap is open again.
    """
    problem, checker = incumbent.units.scaled, incumbent.checker
    has_time = outcome.status in (Status.OPTIMAL, Status.UNRESOLVED) or work.of_presolve(problem) < _BRIEF
    if outcome.point is None or not has_time or is_exact(problem, outcome.point, share=0.0):
        return
    point, value = checker.projected(outcome.point)
    loss, gap = value - outcome.objective, incumbent.allowed_gap(outcome.objective)
    size = max(abs(outcome.objective), min(incumbent.units.objective_factor, 1.0))
    stays_best = all(value <= other for other, _ in outcome.others)
    if 2 * max(gap, tol.TOLERATED_GAIN * size) < loss < math.inf:
        others = (checker.projected(other) for _, other in outcome.others)
        solutions = sorted(((value, x) for x, value in [(point, value), *others]), key=lambda entry: entry[0])
        (outcome.objective, outcome.point), *outcome.others = (entry for entry in solutions if entry[0] < math.inf)
        if outcome.status == Status.OPTIMAL:
            outcome.status = Status.UNRESOLVED
            outcome.reason = "better points owe their objective to the feasibility tolerance, so the gap is open"
    elif loss <= 0.1 * gap and stays_best and not checker.is_accurate(outcome.point):
        outcome.point, outcome.objective, outcome.bound = point, value, min(outcome.bound, value)
