"""Diving: round one integer after another, with propagation and an LP after each.

While many integers are fractional, a share of them is fixed for one LP, with only propagation in between.
"""

import math

import numpy as np

from pyomo_minlpext import tolerances as tol
from pyomo_minlpext.core.compiled import Floats, Ints
from pyomo_minlpext.core.control import work
from pyomo_minlpext.core.control.control import Control
from pyomo_minlpext.core.problem.problem import Box
from pyomo_minlpext.core.problem.tape import ints
from pyomo_minlpext.presolve.formulation import Formulation
from pyomo_minlpext.relaxation.node.domain import Domain
from pyomo_minlpext.relaxation.node.lp import LpSolution
from pyomo_minlpext.relaxation.node.lp_relaxation import LpRelaxation
from pyomo_minlpext.search.heuristics.assignments import assignments
from pyomo_minlpext.search.heuristics.fixed_nlp import FixedNlp
from pyomo_minlpext.search.heuristics.heuristic import HeuristicInput

#: A dive may solve one LP for each integer, and this many more.
_SPARE_LPS = 50
#: The seconds of work that it may take, with an incumbent and without.
_SECONDS = 1.5
_SECONDS_UNTIL_FEASIBLE = 10.0
#: How often a dive may round the other way after an infeasible step.
_BACKTRACKS = 4
#: The share of the fractional integers that is fixed for one LP.
_BATCH_SHARE = 0.15
#: That share is divided by this whenever a batch fails.
_BATCH_SHRINKAGE = 3
#: The fewest integers that make a batch.
_MIN_BATCH = 8
#: The most cuts that a fractional point gets.
_CUTS_PER_STEP = 20
#: The rounds of cuts at integral points before the NLP takes over, on a convex problem and on another.
_CONVEX_ROUNDS = 8
_NONCONVEX_ROUNDS = 2


class Diving:
    """Fractional and guided diving. ``unguided``, ``if_fractional`` and ``alternating`` are each a ``Heuristic``."""

    def __init__(
        self, formulation: Formulation, domain: Domain, relaxation: LpRelaxation, nlp: FixedNlp, control: Control
    ) -> None:
        self._formulation, self._domain, self._relaxation, self._nlp = formulation, domain, relaxation, nlp
        self._control, self._budget, self._incumbent = control, control.budget, control.incumbent
        self._dives_in_tree = 0

    def unguided(self, at: HeuristicInput) -> None:
        """Dive from the box."""
        self.dive(at.box)

    def if_fractional(self, at: HeuristicInput) -> None:
        """Dive from the box, if it has an LP point and that is fractional."""
        if at.is_lp_point and len(self._formulation.fractional(at.x)):
            self.dive(at.box)

    def alternating(self, at: HeuristicInput) -> None:
        """Dive from the box; every second call is guided by the incumbent."""
        self._dives_in_tree += 1
        self.dive(at.box, self._incumbent.point if self._dives_in_tree % 2 == 0 else None)

    def dive(self, box: Box, guide: Floats | None = None, found_by: str = "dive") -> None:
        """Dive from the box, and offer the point at the end to the incumbent under the name ``found_by``.

        An integer is rounded towards ``guide`` where that has a value. Elsewhere binaries go up, and other integers to
        the nearest value.
        """
        with self._relaxation.lp.probing_mode():
            self._dive(box, guide, found_by)

    def _dive(self, box: Box, guide: Floats | None, found_by: str) -> None:
        formulation, relaxation, budget = self._formulation, self._relaxation, self._budget
        last_lp = budget.lp_solves + len(formulation.integers) + _SPARE_LPS
        backtracks = _BACKTRACKS
        rounds = 0
        share = _BATCH_SHARE
        solution = relaxation.solve(box)
        last_work = budget.work + work.SECOND * (_SECONDS_UNTIL_FEASIBLE if self._incumbent.point is None else _SECONDS)
        while solution.is_optimal() and budget.lp_solves < last_lp and budget.work < last_work:
            x = solution.x
            fractional = formulation.fractional(x)
            if not len(fractional) and len(relaxed := self._relaxed_indicators(x, box)):
                if (fixed := self._fix_all(box, relaxed, x)) is None:
                    return
                box, solution = fixed
                continue
            if not len(fractional):
                rounds += 1
                feasible = self._incumbent.try_solution(x, found_by)
                max_rounds = _NONCONVEX_ROUNDS if formulation.nonconvex else _CONVEX_ROUNDS
                if not relaxation.separate(x, tol.EFFICACY_TO_CONVERGE, box=box) or rounds >= max_rounds:
                    if not feasible and (not formulation.nonconvex or self._nlp.is_due()):
                        self._nlp.solve(x, found_by)
                    return
                solution = relaxation.solve(box)
                continue
            relaxation.separate(x, tol.EFFICACY_OF_OPTIONAL_CUTS, _CUTS_PER_STEP, box)
            order, target = _by_distance(x, fractional, box, guide)
            if (batch := int(share * len(fractional))) >= _MIN_BATCH:
                if (fixed := self._fix_all(box, order[:batch], target)) is not None:
                    box, solution = fixed
                    continue
                share /= _BATCH_SHRINKAGE
            j, up = int(order[0]), bool(target[order[0]] > x[order[0]])
            child, solution = self._round(box, j, x[j], up)
            if not solution.is_optimal() and backtracks:
                backtracks -= 1
                child, solution = self._round(box, j, x[j], not up)
            box = child

    def _relaxed_indicators(self, x: Floats, box: Box) -> Ints:
        """The free binaries of the indicators that hold at ``x``, whose rows the LP relaxes until they are fixed."""
        holding = (
            k >> 1 for k, slack in self._formulation.slacks.items() if x[slack] > 0 and round(x[k >> 1]) == k & 1
        )
        return ints(j for j in holding if box.lb[j] < box.ub[j])

    def _fix_all(self, box: Box, order: Ints, target: Floats) -> tuple[Box, LpSolution] | None:
        """The box with these integers fixed near their targets, and the LP's solution there. None if it has none."""
        found = assignments(self._formulation.fbbt, box, order, target, _BACKTRACKS + len(order), self._control)
        if (child := next(found, None)) is None or not (solution := self._relaxation.solve(child)).is_optimal():
            return None
        return child, solution

    def _round(self, box: Box, j: int, value: float, up: bool) -> tuple[Box, LpSolution]:
        """The box with variable j rounded up or down from its value, and the LP's solution there."""
        child = box.copy()
        if up:
            child.lb[j] = math.ceil(value)
        else:
            child.ub[j] = math.floor(value)
        if child.lb[j] > child.ub[j] or not self._domain.propagate(child, ints([j])):
            return child, LpSolution.infeasible()
        return child, self._relaxation.solve(child)


def _by_distance(x: Floats, fractional: Ints, box: Box, guide: Floats | None) -> tuple[Ints, Floats]:
    """The fractional variables, the nearest to the value it would be rounded to first, and ``x`` with those values."""
    fraction = x[fractional] - np.floor(x[fractional])
    # Setting a binary to 1 takes a decision, where setting it to 0 mostly puts one off.
    up = (fraction > 0.5) | (box.ub[fractional] - box.lb[fractional] == 1)
    if guide is not None:
        target = np.full(len(x), math.nan)
        target[: len(guide)] = guide
        up = np.where(np.isnan(target[fractional]), up, target[fractional] > x[fractional])
    rounded = x.copy()
    rounded[fractional] = np.floor(x[fractional]) + up
    return fractional[np.argsort(np.where(up, 1 - fraction, fraction), kind="stable")], rounded
