"""Optimisation-based bound tightening (OBBT): minimise and maximise variables over the LP relaxation and the cutoff.

A bound that some point of the LP attains cannot be tightened, so it is filtered out without an LP of its own. The
multipliers of each LP also give a Lagrangian variable bound. See Gleixner, "Separation, Propagation, Heuristics".
"""

import math
from collections.abc import Callable

import numpy as np

from pyomo_minlpext import tolerances as tol
from pyomo_minlpext.core.compiled import Flags, Floats, Ints, kernel
from pyomo_minlpext.core.control.control import Control
from pyomo_minlpext.core.problem.atoms import Atoms
from pyomo_minlpext.core.problem.problem import Box, Row
from pyomo_minlpext.core.problem.tape import Matrix, ints
from pyomo_minlpext.core.propagation.lagrangian import LagrangianBound
from pyomo_minlpext.engines.protocols import LinearEngines
from pyomo_minlpext.presolve.formulation import Formulation
from pyomo_minlpext.relaxation.cuts.separator import ALL_CUTS, Separators
from pyomo_minlpext.relaxation.node.domain import Domain
from pyomo_minlpext.relaxation.node.lp import Lp, LpSolution, LpStatus

#: Aggressive filtering goes on while an LP filters out this many bounds.
_MIN_FILTERED = 2
#: A Lagrangian bound with more terms than this is not kept.
_MAX_TERMS = 60
#: The LPs may cost this many times as much as those of nodes do.
_WORK_FACTOR = 3.0
#: The distance from an infinite bound, as a share of the range.
_FARTHEST = 2.0
#: The radius of the part of the box on which an unbounded LP is solved.
_RADIUS = 1e4
#: Cuts leave the LP once they have been slack in this many solutions, and are as many.
_AGE_LIMIT = 50


def variables_of_atoms(atoms: Atoms) -> Ints:
    """The variables whose bounds shape the envelopes."""
    found = np.unique(np.concatenate([atoms.left, atoms.right, atoms.leaf]))
    return found[found >= 0]


def shrinkage(before: Box, after: Box, variables: Ints) -> Floats:
    """The share of its range that each variable has lost."""
    old, new = (
        np.clip((box.ub - box.lb)[variables], tol.NARROW_RANGE, tol.LARGEST_PROPAGATED_BOUND) for box in (before, after)
    )
    return 1.0 - new / old


@kernel
def _measure_distances(variables: Ints, integer: Flags, lb: Floats, ub: Floats, x: Floats, distances: Floats) -> None:
    """Write the distances of ``x`` from the variables' lower and then their upper bounds, as shares of the ranges.

    An integer that rounds to its bound has none.
    """
    for k, j in enumerate(variables):
        width = max(ub[j] - lb[j], tol.FIXED_RANGE) if ub[j] - lb[j] < math.inf else max(abs(x[j]), 1.0)
        for upper in range(2):
            distance = ub[j] - x[j] if upper else x[j] - lb[j]
            rounds_to_bound = integer[j] and distance < 1 - tol.INTEGRALITY
            distances[upper * len(variables) + k] = 0.0 if rounds_to_bound else min(distance / width, _FARTHEST)


class Obbt:
    """One pass over the bounds of some variables, which tightens the global box. It has an LP of its own."""

    def __init__(
        self,
        formulation: Formulation,
        domain: Domain,
        separators: Separators,
        rows: Matrix,
        engines: LinearEngines,
        control: Control,
        variables: Ints,
        rounds: int = 0,
    ) -> None:
        """``rows`` are those of the relaxation. Each LP is strengthened by up to ``rounds`` rounds of cuts."""
        self._domain = domain
        self._box = domain.box
        self._separators = separators
        self._integer = formulation.integer
        self._budget = control.budget
        self._debug = control.debug
        self._variables = variables
        self._rounds = rounds
        self._cutoff = control.incumbent.cutoff
        objective = formulation.lifted.objective
        self._has_cutoff_row = self._cutoff < math.inf and bool(objective.terms)
        if self._has_cutoff_row:
            rows = Matrix.stacked([Matrix.of([Row.of(objective, -math.inf, self._cutoff)]), rows])
        self._lp = Lp(engines.lp, np.zeros(len(self._box.lb)), 0.0, rows, self._box, control)
        #: The bounds that are still to try: row 0 marks the lower bounds of the variables, and row 1 the upper ones.
        self.untried = np.tile((self._box.ub - self._box.lb)[variables] > tol.NARROW_RANGE, (2, 1))
        self.lagrangian_bounds: list[LagrangianBound] = []
        self._point = self._box.nearest_to_zero()
        self._first_lp, self._first_work = self._budget.lp_solves, self._budget.work

    def _may_go_on(self, last_lp: float) -> bool:
        """Whether the count of LPs is below ``last_lp``, and they have not cost far more than so many usually do."""
        allowed = _WORK_FACTOR * (last_lp - self._first_lp) * self._lp.usual_work()
        return self._budget.lp_solves < last_lp and self._budget.work - self._first_work < allowed

    def filter(self, x: Floats | None, last_lp: float) -> None:
        """Filter out the bounds that ``x``, a point of the LP, attains, and then filter aggressively.

        Aggressive filtering solves LPs that push many variables towards their bounds at once. No LP is started once the
        solve's count of LPs has reached ``last_lp``.
        """
        self._budget.events["obbt bounds"] += int(self.untried.sum())
        if x is not None:
            self._filter_by(x)
        for upper in (0, 1):
            while self.untried[upper].sum() > 2 * _MIN_FILTERED and self._may_go_on(last_lp):
                before, solution = self.untried.sum(), self._optimise(upper, self._variables[self.untried[upper]])
                if solution.is_optimal():
                    self._filter_by(solution.x)
                if before - self.untried.sum() < _MIN_FILTERED:
                    break

    def tighten(self, last_lp: float, until: Callable[[], bool] = bool) -> bool:
        """Solve an LP for each untried bound, and tighten the global box by it. Return False if the box becomes empty.

        It stops early once the solve's count of LPs has reached ``last_lp``, or ``until`` returns True.
        """
        while self.untried.any() and self._may_go_on(last_lp) and not until():
            # The bound nearest to the last point is the fewest pivots away.
            nearest = int(np.where(self.untried, self._distances(self._point), math.inf).argmin())
            upper, k = divmod(nearest, len(self._variables))
            self.untried[upper, k], j = False, int(self._variables[k])
            solution = self._optimise(upper, ints([j]))
            if solution.is_pruned() or not self._apply(j, 1.0 - 2.0 * upper, solution):
                self._debug.check_pruning(True, "OBBT")
                return False
            if solution.is_optimal():
                self._filter_by(solution.x)
        return True

    def _distances(self, x: Floats) -> Floats:
        """The distance of ``x`` from each bound, in the layout of ``untried``."""
        distances = np.empty(2 * len(self._variables))
        _measure_distances(self._variables, self._integer, *self._box, x, distances)
        return distances.reshape(2, -1)

    def _filter_by(self, x: Floats) -> None:
        """Filter out the bounds that a point of the LP attains or nearly so, and remember it as the last point."""
        self.untried &= self._distances(x) > tol.OBBT_FILTER
        self._point = x

    def _optimise(self, upper: int, variables: Ints) -> LpSolution:
        """Solve the LP that pushes the variables towards their lower bounds, or with ``upper`` their upper ones."""
        lp = self._lp
        box = self._box
        cost = np.zeros(len(box.lb))
        cost[variables] = -1.0 if upper else 1.0
        if len(variables) > 1:
            cost[variables] /= np.clip((box.ub - box.lb)[variables], tol.SMALL_SCALE, 1 / tol.SMALL_SCALE)
        lp.set_cost(cost)
        self._budget.events["obbt lps"] += 1
        solution = lp.solve(box)
        for _ in range(self._rounds):
            # An unbounded LP is solved on a finite part of the box, only to have a point to separate.
            bounded = lp.solve(box.clipped(_RADIUS)) if solution.status == LpStatus.UNBOUNDED else solution
            found = (
                self._separators.separate(bounded.x, box, tol.EFFICACY_TO_CONVERGE, ALL_CUTS)
                if bounded.is_optimal()
                else []
            )
            if not found:
                break
            lp.age_cuts(bounded, limit=_AGE_LIMIT, min_count=_AGE_LIMIT)
            for cuts, _ in found:
                lp.add(cuts)
            solution = lp.solve(box)
        return solution

    def _apply(self, j: int, sign: float, solution: LpSolution) -> bool:
        """Take the LP's lower bound on sign·x[j] into the box, and propagate it. Return False if nothing is left."""
        box = self._box
        old, opposite = (box.lb[j], box.ub[j]) if sign > 0 else (-box.ub[j], -box.lb[j])
        # The bound is weakened by a margin, or the LP's tolerance would decide whether a thin box is empty.
        bound = solution.bound - tol.BOUND_MARGIN * max(1.0, abs(solution.bound))
        if not abs(bound) < tol.LARGEST_BOUND:
            return True
        bound = math.ceil(bound - tol.INTEGRALITY) if self._integer[j] else bound
        self._learn_lagrangian_bound(j, sign, solution)
        if bound <= old + tol.BOUND_GAIN * max(1.0, abs(bound)):
            return True
        if bound > opposite + tol.BOUND_CROSSING:
            return False
        (box.lb if sign > 0 else box.ub)[j] = sign * min(bound, opposite)
        self._budget.events["obbt tightened"] += 1
        self._debug.check_box(True, box, "OBBT")
        return self._domain.propagate(box, ints([j]))

    def _learn_lagrangian_bound(self, j: int, sign: float, solution: LpSolution) -> None:
        """Keep the LP's safe bound as a linear function of the other variables' bounds and the cutoff."""
        reduced, box = solution.reduced, self._box
        on_cutoff = min(float(solution.duals[0]), 0.0) if self._has_cutoff_row else 0.0
        if abs(reduced[j]) > tol.ZERO_REDUCED_COST:
            return
        used = ((np.abs(reduced) > tol.ZERO_REDUCED_COST) & (box.lb < box.ub)).nonzero()[0]
        if len(used) > _MAX_TERMS or not (len(used) or on_cutoff):
            return
        coefs = reduced[used]
        parts = (coefs * np.where(coefs > 0, box.lb[used], box.ub[used])).tolist()
        if on_cutoff:
            parts.append(on_cutoff * self._cutoff)
        margin = tol.SUM_ROUNDING * sum(map(abs, parts)) + tol.BOUND_MARGIN * max(1.0, abs(solution.bound))
        const = solution.bound - sum(parts) - margin
        terms = dict(zip(used.tolist(), coefs.tolist()))
        self.lagrangian_bounds.append(LagrangianBound(j, sign, terms, on_cutoff, const))
