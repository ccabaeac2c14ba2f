"""Local branching (Fischetti and Lodi): a short solve within a few flips of the incumbent's binaries."""

import numpy as np

from pyomo_minlpext.core.control.incumbent import Incumbent
from pyomo_minlpext.core.problem.problem import Row
from pyomo_minlpext.core.problem.restriction import restrict
from pyomo_minlpext.presolve.formulation import Formulation
from pyomo_minlpext.search.heuristics.heuristic import HeuristicInput
from pyomo_minlpext.search.heuristics.sub_minlp import SubproblemLimits, SubproblemSolver

#: The most binaries that may change.
_FLIPS = 10
_LIMITS = SubproblemLimits(nodes=100, seconds=0.5, needs_bound=False)


class LocalBranching:
    """The heuristic. It tries each incumbent once, since a second solve would be the same."""

    def __init__(self, formulation: Formulation, solve: SubproblemSolver, incumbent: Incumbent) -> None:
        self._problem, self._solve, self._incumbent, self._tried = formulation.unlifted, solve, incumbent, np.inf

    def __call__(self, at: HeuristicInput) -> None:
        """Solve around the incumbent, if that is new."""
        best, value = self._incumbent.point, self._incumbent.value
        if best is None or value >= self._tried:
            return
        self._tried, (problem, free) = value, restrict(self._problem, at.box)
        binaries = np.flatnonzero(problem.binary_mask() & (free < len(best)))
        is_one = best[free[binaries]] > 0.5
        distance = dict(zip(binaries.tolist(), np.where(is_one, -1.0, 1.0).tolist()))
        problem.rows.append(Row(distance, hi=float(_FLIPS - is_one.sum())))
        if (point := self._solve(problem, _LIMITS).point) is not None:
            x = at.box.nearest_to_zero()
            x[free] = point
            self._incumbent.try_solution(x, "local branching")
