"""Multistart: local solves of a nonconvex problem from the LP's point, and then from random points."""

from collections.abc import Callable
from itertools import cycle

import numpy as np

from pyomo_minlpext.core.compiled import Floats
from pyomo_minlpext.core.control import work
from pyomo_minlpext.core.control.control import Control
from pyomo_minlpext.core.problem.problem import Box
from pyomo_minlpext.presolve.formulation import Formulation
from pyomo_minlpext.search.heuristics.fixed_nlp import FixedNlp
from pyomo_minlpext.search.heuristics.heuristic import HeuristicInput

#: The most starts at the root.
_STARTS = 8
#: The most steps of the local solver for all of them.
_STEPS = 400
#: How many of the first starts may pass their result to ``complete``.
_COMPLETIONS = 3
#: The seconds of work after which no further start is begun at the root.
_SECONDS = 0.7
#: The share of the incumbent's variables that a start near it draws anew.
_REDRAWN = 0.3
#: Random starts lie within these distances of the box's point nearest to zero, in turn.
_RADII = (1.0, 10.0, 100.0, 1000.0)


class Multistart:
    """The heuristics ``until_feasible`` and ``one_more``.

    A fractional start first goes to a local optimum of the continuous relaxation, which is then rounded. Where that
    fails at the root, ``complete`` gets the unrounded optimum.
    """

    def __init__(
        self,
        formulation: Formulation,
        nlp: FixedNlp,
        complete: Callable[[Floats], object] | None,
        seed: int,
        control: Control,
    ) -> None:
        self._formulation, self._nlp, self._complete = formulation, nlp, complete
        self._budget, self._incumbent, self._rng = control.budget, control.incumbent, np.random.default_rng(seed)
        self._radii = cycle(_RADII)
        self._last_lp_point = np.empty(0)

    def until_feasible(self, at: HeuristicInput) -> None:
        """Solve from the given point, and then from random ones for as long as there is no incumbent."""
        last_step, last_work, x = self._budget.nlp_steps + _STEPS, self._budget.work + _SECONDS * work.SECOND, at.x
        for attempt in range(_STARTS):
            relaxed = self._solve_from(x, at.box)
            if self._complete and relaxed is not None and self._incumbent.cutoff == np.inf and attempt < _COMPLETIONS:
                self._complete(relaxed)
            if self._incumbent.cutoff < np.inf or self._budget.nlp_steps >= last_step or self._budget.work >= last_work:
                return
            x = self._random_point(at.box)

    def one_more(self, at: HeuristicInput) -> None:
        """Solve from the latest LP point, from a random point, or from the incumbent with some values drawn anew.

        The LP's point has the objective that is sought, so a start there begins with a low penalty on violations.
        """
        x, best, kind = self._random_point(at.box), self._incumbent.point, self._rng.integers(3)
        is_from_lp = (kind == 0 or not len(self._last_lp_point)) and at.x is not self._last_lp_point
        if is_from_lp:
            x = self._last_lp_point = at.x
        elif kind == 1 and best is not None:
            kept = self._formulation.integer[: len(best)] | (self._rng.random(len(best)) > _REDRAWN)
            x[: len(best)][kept] = best[kept]
        self._solve_from(x, at.box, low_penalty=is_from_lp)

    def _solve_from(self, x: Floats, box: Box, low_penalty: bool = False) -> Floats | None:
        """Solve from a point, and return the optimum of the continuous relaxation if that was needed."""
        relaxed = self._nlp.descend(x, box, use_slp=True) if len(self._formulation.fractional(x)) else None
        self._nlp.solve(x if relaxed is None else relaxed, "multistart", low_penalty=low_penalty)
        return relaxed

    def _random_point(self, box: Box) -> Floats:
        return self._rng.uniform(*box.clipped(next(self._radii)))
