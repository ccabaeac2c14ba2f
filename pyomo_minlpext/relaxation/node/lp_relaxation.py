"""The LP relaxation of the search: solving it under the cutoff, and strengthening it with cuts."""

import math

from pyomo_minlpext import tolerances as tol
from pyomo_minlpext.core.compiled import Floats
from pyomo_minlpext.core.control.control import Control
from pyomo_minlpext.core.problem.problem import Box
from pyomo_minlpext.relaxation.conflicts.analysis import ConflictAnalysis
from pyomo_minlpext.relaxation.cuts.separator import ALL_CUTS, Separators
from pyomo_minlpext.relaxation.node.lp import ANY_PIVOTS, Lp, LpSolution

#: In the cut loop, a cut leaves the LP after this many solutions that did not use it.
_AGE = 3
#: Old cuts leave only this many at a time or more.
_MIN_REMOVED = 10
#: The most cuts that come back from the pool in one round.
_POOL_CUTS = 1000
#: The loop ends after this many rounds in a row that gained too little.
_STALLED_ROUNDS = 3


class LpRelaxation:
    """A polyhedral outer approximation of the problem. One algorithm can take it over from another, with its cuts."""

    def __init__(self, lp: Lp, box: Box, separators: Separators, conflicts: ConflictAnalysis, control: Control) -> None:
        """``box`` is the global one."""
        self.lp = lp
        self._box = box
        self.separators = separators
        self._conflicts = conflicts
        self._budget, self._debug, self._incumbent, _ = control

    def solve(self, box: Box, pivots: int = ANY_PIVOTS, from_scratch: bool = False) -> LpSolution:
        """Solve the LP on a box. If that prunes the box, conflict analysis learns from the multipliers."""
        solution = self.lp.solve(box, self._incumbent.cutoff, pivots, from_scratch)
        self._debug.check_bound(self._debug.lies_in(box), solution.bound, "the LP relaxation")
        if solution.is_pruned() and self._conflicts.is_learning():
            self._conflicts.from_multipliers(self.lp.certificate(solution), box, self.lp.path)
        return solution

    def separate(
        self,
        x: Floats,
        min_efficacy: float,
        max_cuts: int = ALL_CUTS,
        box: Box | None = None,
        only_interpreted: bool = False,
    ) -> int:
        """Add one round of cuts that separate ``x``, and count them. With a ``box``, local cuts on it are added too."""
        separate = self.separators.separate_interpreted if only_interpreted else self.separators.separate
        count = 0
        with self._budget.timing("separation"):
            for cuts, local in separate(x, box, min_efficacy, max_cuts):
                self.lp.add(cuts, box if local else None)
                count += len(cuts.origin)
        return count

    def cut_loop(self, box: Box, rounds: int, stall: float, last_work: float = math.inf) -> LpSolution:
        """Solve and separate in turn, for at most ``rounds`` rounds, and return the last solution.

        The loop ends early if no cut is found, or a few rounds in a row raise the bound by no more than the share
        ``stall`` of its size, or the solve's work has reached ``last_work``.
        """
        solution = self.solve(box)
        stalled_rounds = 0
        for _ in range(rounds):
            if not solution.is_optimal():
                break
            if box is self._box:
                self._incumbent.update_bound(solution.bound)
            if self._budget.work >= last_work:
                break
            self.lp.age_cuts(solution, _AGE, _MIN_REMOVED)
            if stalled_rounds >= _STALLED_ROUNDS:
                return self.solve(box)
            reused = self.lp.separate_pool(solution.x, tol.EFFICACY_TO_REUSE, _POOL_CUTS)
            if not reused + self.separate(solution.x, tol.EFFICACY_AT_ROOT, box=box):
                return self.solve(box)
            before = solution.bound
            solution = self.solve(box)
            stalled = solution.bound - before <= stall * max(abs(solution.bound), tol.SMALL_OBJECTIVE)
            stalled_rounds = stalled_rounds + 1 if stalled else 0
        return solution
