"""A search that keeps clear of the jumps that belong to the other side.

The LP's vertices tend to lie on such jumps, where they are no solutions. With a strip left out beside each, they are.
That may lose the optimum, so it only serves to find points.
"""

import math

from pyomo_minlpext import tolerances as tol
from pyomo_minlpext.core.control.budget import Status
from pyomo_minlpext.core.control.incumbent import Incumbent
from pyomo_minlpext.core.problem.discontinuities import JumpRow
from pyomo_minlpext.core.problem.problem import Row
from pyomo_minlpext.search.heuristics.heuristic import HeuristicInput, Schedule
from pyomo_minlpext.search.heuristics.sub_minlp import SubproblemLimits, SubproblemSolver

#: The call at which the first search is made.
_FIRST_CALL = 8
#: Each further search waits until the calls have grown by this factor.
_GROWTH = 4
#: The seconds of work that a search gets for each call so far.
_SECONDS_PER_CALL = 0.02


class OffJumps(Schedule):
    """Solves the problem without the strips, ever more rarely and with ever more work, until that is finished."""

    def __init__(self, solve: SubproblemSolver, incumbent: Incumbent) -> None:
        self._solve, self._incumbent = solve, incumbent
        self._calls = 0
        self._next_search: float = _FIRST_CALL

    def is_due(self, at: HeuristicInput) -> bool:
        """Whether a search is still to come."""
        return self._next_search < math.inf

    def __call__(self, at: HeuristicInput) -> None:
        self._calls += 1
        if self._calls < self._next_search:
            return
        given = self._incumbent.units.scaled
        limits = SubproblemLimits(math.inf, _SECONDS_PER_CALL * self._calls, needs_bound=False)
        result = self._solve(given.with_rows(list(map(_without_strip, given.rows))), limits)
        self._next_search = _GROWTH * self._calls if result.status == Status.NODE_LIMIT else math.inf
        if result.point is not None:
            self._incumbent.try_solution(result.point, "off the jumps")


def _without_strip(row: Row) -> Row:
    """Return an ordinary row, which for a strict one leaves out a strip that is wider than the tolerance."""
    if not isinstance(row, JumpRow):
        return row
    width = tol.STRIP_WIDTH * max(1.0, abs(row.hi)) if row.is_strict else 0.0
    return Row(row.terms, hi=row.hi - width, indicator=row.indicator, source=row.source)
