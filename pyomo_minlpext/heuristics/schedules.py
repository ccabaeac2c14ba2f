"""The budgets that heuristics are run under."""

import math

from pyomo_minlpext.control.control import Control
from pyomo_minlpext.heuristics.fixed_nlp import FixedNlp
from pyomo_minlpext.heuristics.heuristic import HeuristicInput, Schedule

#: A call of a heuristic under ``SuccessShare`` is charged this many LPs beyond those that it solves.
_LPS_PER_CALL = 5


class UntilFeasible(Schedule):
    """Allows every call for as long as there is no incumbent."""

    def __init__(self, control: Control) -> None:
        self._incumbent = control.incumbent

    def is_due(self, at: HeuristicInput) -> bool:
        """Whether no solution has been found yet."""
        return self._incumbent.point is None


class NlpShare(Schedule):
    """Allows a call while the budget for local solves lasts, which all heuristics share."""

    def __init__(self, nlp: FixedNlp) -> None:
        self._nlp = nlp

    def is_due(self, at: HeuristicInput) -> bool:
        """Whether the search can afford another local solve."""
        return self._nlp.is_due()


class LpShare(Schedule):
    """Allows a call at the root, and from the LP numbered ``first_lp`` on, calls that take a share of all LPs.

    The share sinks from ``max_share`` to ``min_share`` while the calls do not improve on an incumbent.
    """

    def __init__(self, control: Control, first_lp: int, max_share: float, min_share: float) -> None:
        self._budget, self._incumbent = control.budget, control.incumbent
        self._next_lp, self._share, self._max_share, self._min_share = float(first_lp), max_share, max_share, min_share

    def is_due(self, at: HeuristicInput) -> bool:
        """Whether this is the root, or enough LPs have been solved since the last call."""
        return at.node == 0 or self._budget.lp_solves > self._next_lp

    def record(self, lps: int, improved: bool) -> None:
        """Adapt the share, and delay the next call until this one's LPs are only that share of the work."""
        in_vain = not improved and self._incumbent.value < math.inf
        self._share = max(0.9 * self._share, self._min_share) if in_vain else self._max_share
        self._next_lp += lps / self._share


class SuccessShare(Schedule):
    """Waits for ``delay`` LPs, and then allows calls that take a share of the further ones.

    That share lies between 0.3 and over 4 times ``share``, depending on how often recent calls found a better solution.
    """

    def __init__(self, control: Control, delay: int, share: float) -> None:
        self._budget, self._share, self._first_lp = control.budget, share, control.budget.lp_solves + delay
        self._lps, self._success = 0, 1.0

    def is_due(self, at: HeuristicInput) -> bool:
        """Whether the calls so far have used less than their share."""
        return self._lps < self._share * (0.3 + 2 * self._success) * (self._budget.lp_solves - self._first_lp)

    def record(self, lps: int, improved: bool) -> None:
        """Charge the LPs, and update the moving average of success."""
        self._lps += lps + _LPS_PER_CALL
        self._success = 0.85 * self._success + 0.3 * improved
