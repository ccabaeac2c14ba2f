"""The feasibility pump (Fischetti, Glover and Lodi): round the LP's point, find the LP's point nearest to that, repeat.

The rounding propagates each choice (Fischetti and Salvagnin), and the objective fades out of the distance step by step
(Achterberg and Berthold). A rounding that comes again is changed at random.
"""

import math

import numpy as np

from pyomo_minlpext import tolerances as tol
from pyomo_minlpext.core.compiled import Floats
from pyomo_minlpext.core.control import work
from pyomo_minlpext.core.control.control import Control
from pyomo_minlpext.engines.protocols import LinearEngines
from pyomo_minlpext.presolve.formulation import Formulation
from pyomo_minlpext.relaxation.node.lp import Lp
from pyomo_minlpext.search.heuristics.assignments import assignments
from pyomo_minlpext.search.heuristics.fixed_nlp import FixedNlp
from pyomo_minlpext.search.heuristics.heuristic import HeuristicInput

#: The most rounds of one call, and the factor by which the objective's weight falls in each.
_ROUNDS, _FADE = 30, 0.7
#: The seconds of work that one call may take.
_SECONDS = 1.5
#: The dead ends that one rounding may meet.
_MAX_FAILURES = 20


class FeasibilityPump:
    """The heuristic. It pumps on a copy of the LP's rows."""

    def __init__(
        self, formulation: Formulation, lp: Lp, nlp: FixedNlp, engines: LinearEngines, seed: int, control: Control
    ) -> None:
        self._formulation, self._main_lp, self._nlp, self._engines = formulation, lp, nlp, engines
        self._control, self._rng = control, np.random.default_rng(seed)

    def __call__(self, at: HeuristicInput) -> None:
        """Pump from the given point until there is an incumbent, or the rounds are used up."""
        formulation, box, x, incumbent = self._formulation, at.box, at.x, self._control.incumbent
        integers, seen = formulation.integers, set[bytes]()
        budget = self._control.budget
        last_work = budget.work + _SECONDS * work.SECOND
        self._main_lp.move_to([0])
        lp = Lp(self._engines.lp, formulation.cost, 0.0, self._main_lp.pool.rows(), box, self._control)
        objective = formulation.cost * math.sqrt(len(integers)) / (float(np.linalg.norm(formulation.cost)) or 1.0)
        for count in range(1, _ROUNDS + 1):
            target = self._rounded(x, at, 0.0)
            if target.tobytes() in seen:
                target = self._rounded(x, at, 0.6)
            seen.add(target.tobytes())
            # The distance is linear for an integer at a bound. One in between is drawn from the side that it is on.
            side = np.sign(x[integers] - target)
            cost = _FADE**count * objective
            cost[integers] += np.where(
                target <= box.lb[integers], 1.0, np.where(target >= box.ub[integers], -1.0, side)
            )
            lp.set_cost(cost)
            if not (solution := lp.solve(box)).is_optimal():
                return
            x = solution.x
            if not len(formulation.fractional(x)) and not incumbent.try_solution(x, "pump"):
                self._nlp.solve(x, "pump")
            if incumbent.point is not None or budget.work > last_work:
                return

    def _rounded(self, x: Floats, at: HeuristicInput, noise: float) -> Floats:
        """Return integer values near ``x``, after a random change of up to ``noise`` in each."""
        integers, x = self._formulation.integers, x.copy()
        x[integers] += self._rng.uniform(-noise, noise, len(integers))
        distance = np.abs(x[integers] - np.rint(x[integers]))
        order = integers[np.argsort(np.maximum(distance, tol.INTEGRALITY) - (x[integers] > 0.5), kind="stable")]
        found = next(assignments(self._formulation.fbbt, at.box, order, x, _MAX_FAILURES, self._control), None)
        return np.rint(np.clip(x, *(found or at.box))[integers]) + 0.0
