"""Fix-and-propagate with restarts: a search for a first solution that needs an LP only once all integers are fixed.

A depth-first search spends its time below a few bad early choices, so each call starts anew in a random order (Gomes,
Selman and Kautz, "Boosting combinatorial search through randomization").
"""

import numpy as np

from pyomo_minlpext.core.control.control import Control
from pyomo_minlpext.presolve.formulation import Formulation
from pyomo_minlpext.relaxation.node.lp_relaxation import LpRelaxation
from pyomo_minlpext.search.heuristics.assignments import assignments
from pyomo_minlpext.search.heuristics.fixed_nlp import FixedNlp
from pyomo_minlpext.search.heuristics.heuristic import HeuristicInput

#: The dead ends that one call may meet.
_MAX_FAILURES = 200


class FixAndPropagate:
    """The heuristic. The integers are drawn to zero and to the LP's point in turn."""

    def __init__(
        self, formulation: Formulation, relaxation: LpRelaxation, nlp: FixedNlp, seed: int, control: Control
    ) -> None:
        self._formulation, self._relaxation, self._nlp, self._control = formulation, relaxation, nlp, control
        self._rng, self._calls = np.random.default_rng(seed), 0

    def __call__(self, at: HeuristicInput) -> None:
        """Look for one assignment, and solve its LP and then its NLP."""
        self._calls += 1
        order, target = (
            self._rng.permutation(self._formulation.integers),
            at.box.nearest_to_zero() if self._calls % 2 else at.x,
        )
        box = next(assignments(self._formulation.fbbt, at.box, order, target, _MAX_FAILURES, self._control), None)
        if box is None:
            return
        self._relaxation.lp.move_to([0])
        solution = self._relaxation.solve(box)
        if solution.is_optimal() and not self._control.incumbent.try_solution(solution.x, "propagation"):
            self._nlp.solve(solution.x, "propagation")
