"""A local solve of the user's own model from the user's own start, so that no answer is worse than a local solver's.

It sees the rows and the bounds as they were written, before any scaling or presolve, and the local solver has its own
default options.
"""

import numpy as np

from pyomo_minlpext import tolerances as tol
from pyomo_minlpext.core.compiled import Flags, Floats
from pyomo_minlpext.core.control.control import Control
from pyomo_minlpext.core.control.memory import paused_garbage_collection
from pyomo_minlpext.core.problem.problem import Box, Problem
from pyomo_minlpext.core.problem.units import Units
from pyomo_minlpext.core.propagation.fbbt import Fbbt
from pyomo_minlpext.engines.interior import engine as interior
from pyomo_minlpext.engines.nlp import Nlp, NlpTemplate
from pyomo_minlpext.engines.select import LocalSolver
from pyomo_minlpext.presolve.shaving import unbounded_nonlinear_variables
from pyomo_minlpext.search.heuristics.assignments import assignments

#: The iterations of the first attempt.
_FIRST_STEPS = 400
#: Those of a second, if the first was cut short. This is Ipopt's own limit.
_ALL_STEPS = 3000
#: Without any start value, the second attempt waits until the rest of the solve has taken this many times the first.
_WAIT = 5.0
#: The dead ends that the search for the missing integer values may meet.
_MAX_FAILURES = 50
#: Up to this many variables, the solve waits to see whether a short search closes the gap.
_SMALL_PROBLEM = 100


class UserStart:
    """The local solve. ``start`` is a point of the scaled problem, with NaN where the user gave no value."""

    def __init__(self, units: Units, start: Floats, local: LocalSolver, control: Control) -> None:
        self._units, self.values, self._local, self._control = units, start, local, control
        problem, integer = units.original, units.original.integer_mask()
        is_nonlinear = not problem.objective.is_linear() or not all(row.is_linear() for row in problem.rows)
        has_integer_values = not integer.any() or not np.isnan(start[integer]).all()
        self._steps = _FIRST_STEPS if is_nonlinear and has_integer_values else 0
        self._next_work = 0.0

    def before_presolve(self, was_solved_before: bool, _: object) -> None:
        """Try a complete start as it is. Make the first attempt too, unless another method is likely to be quicker."""
        problem, given, incumbent = self._units.scaled, ~np.isnan(self.values), self._control.incumbent
        if given.all():
            incumbent.try_solution(self.values, "start")
        # Without bounds, presolve needs a cutoff. An earlier solution that is still feasible gives a good one.
        needs_cutoff = not (was_solved_before and incumbent.point is not None)
        if self._steps != _FIRST_STEPS or not (
            problem.size > _SMALL_PROBLEM or (needs_cutoff and unbounded_nonlinear_variables(problem))
        ):
            return
        if problem.size > interior.MAX_VARIABLES or not self._solves_as_small():
            self()

    def _solves_as_small(self) -> bool:
        """Try our interior-point method on the scaled problem, and return whether that gave a solution."""
        problem, x = self._units.scaled, np.nan_to_num(self.values, nan=0.0)
        if (box := _with_fixed_integers(problem, x, ~np.isnan(self.values), self._control)) is None:
            return False
        point = self._local.solve_if_small(nlp := Nlp(NlpTemplate(problem), box), x)
        return point is not None and self._control.incumbent.try_solution(point, "start", nlp.multipliers is not None)

    def __call__(self, _: object = None) -> None:
        """Make the next attempt, if one is left and due."""
        budget, before = self._control.budget, self._control.budget.work
        if not self._steps or before < self._next_work:
            return
        steps, self._steps = self._steps, 0
        units, incumbent = self._units, self._control.incumbent
        with paused_garbage_collection():
            x = np.nan_to_num(units.to_original(self.values), nan=0.0)
            if (box := _with_fixed_integers(units.original, x, ~np.isnan(self.values), self._control)) is None:
                return
            nlp = Nlp(NlpTemplate(units.original), box, reduced=any(units.original.integer))
            nlp.plain_steps = steps
            if (point := self._local.solve(nlp, x)) is None:
                return
            scaled = units.to_scaled(np.clip(point, *box))
            # By default a local solver meets the rows less exactly than a solution has to.
            converged = nlp.steps < steps
            if not incumbent.try_solution(scaled, "start", converged):
                incumbent.try_solution(incumbent.checker.projected(incumbent.check(scaled)[0])[0], "start", converged)
        self._steps = _ALL_STEPS if _ALL_STEPS > steps <= nlp.steps else 0
        self._next_work = budget.work + _WAIT * (budget.work - before) * bool(np.isnan(self.values).all())


def _with_fixed_integers(problem: Problem, x: Floats, is_given: Flags, control: Control) -> Box | None:
    """Return the box with the integers fixed as near to ``x`` as propagation allows, the given ones first.

    Continuous variables keep their bounds unless that fixes them. Returns None if no values are found.
    """
    box, integers = problem.box(), np.flatnonzero(problem.integer_mask())
    if not len(integers):
        return box if (box.lb <= box.ub).all() else None
    fbbt, tight = Fbbt(problem, tol.DEFAULT_FEASIBILITY), box.copy()
    order = integers[np.argsort(-(is_given[integers] * (1 + (x[integers] != 0))), kind="stable")]
    found = (
        next(assignments(fbbt, tight, order, x, _MAX_FAILURES, control, use_cutoff=False), None)
        if fbbt.run_all(tight)
        else None
    )
    return None if found is None else Box(*np.where(found.lb == found.ub, found, box))
