"""The last check before an answer leaves the solver: on the user's own model, by Pyomo's own operations.

It shares no code with reading, scaling or the search, so a fault in those cannot pass it unseen.
"""

import math

from pyomo_minlpext import tolerances as tol
from pyomo_minlpext.algorithms.solve import Outcome
from pyomo_minlpext.compiled import Floats
from pyomo_minlpext.control.budget import Status
from pyomo_minlpext.control.settings import Settings
from pyomo_minlpext.control.solution_checker import SolutionChecker
from pyomo_minlpext.problem.units import Units
from pyomo_minlpext.reading.evaluation import Evaluation
from pyomo_minlpext.reading.model import Reading

#: Pyomo adds up in another order than the search does, so it may find a violation this many times the tolerance.
_REORDERING = 4.0


def confirm(reading: Reading, units: Units, check: SolutionChecker, settings: Settings, outcome: Outcome) -> None:
    """Bring the outcome of the scaled problem into the user's units, and confirm it there.

    The best solutions are dropped while they break the model, and "optimal" stays only if the gap is still closed.
    """
    claimed, reason, factor = outcome.status, "", units.objective_factor
    outcome.bound /= factor
    if outcome.point is None:
        return
    solutions = [(outcome.objective, outcome.point), *outcome.others]
    outcome.point, outcome.objective, tolerance = None, math.inf, _REORDERING * settings.feasibility_tolerance
    while solutions and outcome.point is None:
        _, point = solutions.pop(0)
        objective, broken = _evaluate(reading, check.original(point), tolerance)
        if broken is not None:
            point, _ = check.projected(point)
            objective, broken = _evaluate(reading, check.original(point), tolerance)
        if broken is None:
            outcome.point, outcome.objective = check.original(point), objective
        else:
            reason = reason or f"the best point that was found breaks '{broken}' when Pyomo evaluates it"
    outcome.others = [(value / factor, check.original(point)) for value, point in solutions]
    outcome.bound = min(outcome.bound, outcome.objective)
    allowed = max(settings.abs_gap, tol.SMALLEST_GAP, max(settings.rel_gap, tol.SMALLEST_GAP) * abs(outcome.objective))
    closed = outcome.point is not None and (claimed != Status.OPTIMAL or outcome.objective - outcome.bound <= allowed)
    if claimed in (Status.OPTIMAL, Status.UNBOUNDED) and not closed:
        outcome.status = Status.UNRESOLVED
        outcome.reason = reason or "the objective loses so many digits when Pyomo evaluates it that the gap is open"


def _evaluate(reading: Reading, point: Floats, tolerance: float) -> tuple[float, object]:
    """The objective of the minimisation, and a component that the point breaks, or None."""
    numbers = point.tolist()
    columns = reading.columns.components.items()
    evaluation = Evaluation({id(v): numbers[j] > 0.5 if v.is_logical_type() else numbers[j] for j, v in columns})
    source = reading.problem.objective_source
    objective = 0.0 if source is None else reading.sign * float(evaluation.of(source))
    return objective, next(
        evaluation.violations(reading.model, tolerance), None if math.isfinite(objective) else source
    )
