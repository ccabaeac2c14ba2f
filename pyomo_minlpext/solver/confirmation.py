"""The last check before an answer leaves the solver: on the user's own model, by Pyomo's own operations.

The evaluation uses neither the rows that were read nor the code of scaling and the search, so a fault in those cannot
pass it unseen.
"""

import math

import numpy as np

from pyomo_minlpext import tolerances as tol
from pyomo_minlpext.algorithms.outcome import Outcome
from pyomo_minlpext.compiled import Floats
from pyomo_minlpext.control.budget import Status
from pyomo_minlpext.control.settings import Settings
from pyomo_minlpext.control.solution_checker import SolutionChecker
from pyomo_minlpext.problem.problem import Problem
from pyomo_minlpext.problem.units import Units
from pyomo_minlpext.reading.evaluation import Evaluation
from pyomo_minlpext.reading.model import Reading

#: Pyomo adds up in another order than the search does, so it may find a violation this many times the tolerance.
_TOLERANCE_FACTOR = 4.0


def confirm(reading: Reading, units: Units, checker: SolutionChecker, settings: Settings, outcome: Outcome) -> None:
    """Convert the outcome of the scaled problem to the user's units, in place, and check it on the user's model.

    The solutions are tried best first, until one is feasible as it is or after a projection onto the rows. Those before
    it are dropped, and those after it are kept without this check. "optimal" and "unbounded" become "unresolved" if
    none is feasible, and "optimal" also if the gap is no longer closed.
    """
    claimed, reason, factor = outcome.status, "", units.objective_factor
    outcome.bound /= factor
    if outcome.point is None:
        return
    solutions = [(outcome.objective, outcome.point), *outcome.others]
    outcome.point, outcome.objective, tolerance = None, math.inf, _TOLERANCE_FACTOR * settings.feasibility_tolerance

    def in_users_terms(point: Floats) -> Floats:
        return reading.expressions.singularities.avoided_by(checker.original(point))

    while solutions and outcome.point is None:
        value, scaled = solutions.pop(0)
        objective, violated = _evaluate(reading, point := in_users_terms(scaled), tolerance)
        # A worse objective shows a point that lies just beyond a jump.
        if violated is not None or objective - value / factor > tolerance * abs(objective):
            projected = in_users_terms(checker.projected(scaled)[0])
            for other in (projected, _with_fewer_digits(projected, reading.problem)):
                new_objective, new_violated = _evaluate(reading, other, tolerance)
                if violated is not None or (new_violated is None and new_objective < objective):
                    point, objective, violated = other, new_objective, new_violated
        if violated is None:
            outcome.point, outcome.objective = point, objective
        else:
            reason = reason or f"the best point that was found breaks '{violated}' when Pyomo evaluates it"
    outcome.others = [(value / factor, in_users_terms(point)) for value, point in solutions]
    outcome.bound = min(outcome.bound, outcome.objective)
    allowed_gap = max(
        settings.abs_gap, tol.SMALLEST_GAP, max(settings.rel_gap, tol.SMALLEST_GAP) * abs(outcome.objective)
    )
    is_confirmed = outcome.point is not None and (
        claimed != Status.OPTIMAL or outcome.objective - outcome.bound <= allowed_gap
    )
    if claimed in (Status.OPTIMAL, Status.UNBOUNDED) and not is_confirmed:
        outcome.status = Status.UNRESOLVED
        outcome.reason = (
            reason or "Pyomo's value of the objective differs, by lost digits or a jump, so the gap is open"
        )


def _with_fewer_digits(point: Floats, problem: Problem) -> Floats:
    """The point without the noise in its last digits, which may put it beside the one value at which a case holds."""
    rounded = np.array([float(f"{value:.13g}") for value in point.tolist()])
    return np.clip(np.where(problem.integer_mask(), point, rounded), *problem.box())


def _evaluate(reading: Reading, point: Floats, tolerance: float) -> tuple[float, object]:
    """Return the point's objective as a minimisation, and a component that it violates or None.

    An objective that is not finite counts as a violated component.
    """
    numbers = point.tolist()
    columns = reading.columns.components.items()
    evaluation = Evaluation({id(v): numbers[j] > 0.5 if v.is_logical_type() else numbers[j] for j, v in columns})
    source = reading.problem.objective_source
    objective = 0.0 if source is None else reading.sign * float(evaluation.of(source))
    return objective, next(
        evaluation.violations(reading.model, tolerance), None if math.isfinite(objective) else source
    )
