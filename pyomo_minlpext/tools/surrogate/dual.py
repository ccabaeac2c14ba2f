"""The search for the weights with the best surrogate bound.

It alternates between the master problem, which proposes weights that cut off the points seen so far, and the
subproblem, which answers with a better bound or a new point. These are Algorithms 1 and 2 of Müller et al., "On
Generalized Surrogate Duality in Mixed-Integer Nonlinear Programming", with the paper's enhancements: subproblems stop
early, and after a gain the weights keep their support and stay in a trust region. The target gain and the local search
are our own.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from pyomo_minlpext import tolerances as tol
from pyomo_minlpext.core.compiled import Floats
from pyomo_minlpext.core.control.budget import Status, Stop
from pyomo_minlpext.core.problem.graph import Form
from pyomo_minlpext.core.problem.problem import Box
from pyomo_minlpext.engines.subsolvers import Subsolvers
from pyomo_minlpext.stored import stored
from pyomo_minlpext.tools.surrogate.aggregation import Aggregator
from pyomo_minlpext.tools.surrogate.convexity import ConvexCone
from pyomo_minlpext.tools.surrogate.master import Master
from pyomo_minlpext.tools.surrogate.options import SurrogateOptions
from pyomo_minlpext.tools.surrogate.refinement import BaseRelaxation
from pyomo_minlpext.tools.surrogate.subproblem import Point, Subproblem, SubproblemSolver, search_locally

#: The search for a smaller K, which only warm-starts a larger one, gets this share of the time that is left.
_WARM_START_SHARE = 0.2
#: The node limit of a subproblem while no finite bound is known, since it may then be unbounded.
_NODES_WITHOUT_BOUND = 200
#: While no finite bound is known, the master preferably gets a point with no coordinate larger than this in size.
_MAX_COORDINATE = 1e5
#: A warm start gives up after this many times ``stall_iterations`` without a gain.
_WARM_START_STALLS = 4
#: The factor on the target gain when the master is stuck.
_SHRINK_IF_STUCK = 0.25
#: The factor on it after each twice ``stall_iterations`` without a gain.
_SHRINK_IF_STALLED = 0.5
#: Without a cutoff, the gap is taken to be this share of the bound's size.
_ASSUMED_GAP = 0.1
#: A gap counts for at most this many times the bound's size, since a poor cutoff would put the target out of reach.
_LARGEST_GAP = 10


@stored
class Step(NamedTuple):
    """One iteration of the search: the best bound after it, and the master's Ψ for the weights that it tried."""

    iteration: int
    k: int
    seconds: float
    bound: float
    psi: float


@dataclass
class DualProgress:
    """What the search has found so far, as a minimisation. It is valid whenever the search stops."""

    #: The bound without any aggregation, and the best bound.
    base_bound: float = -math.inf
    bound: float = -math.inf
    #: Each weight matrix that improved the bound, the best last.
    improving: list[Floats] = field(default_factory=list)
    history: list[Step] = field(default_factory=list)
    #: Why the search stopped.
    stopped: str = "converged"


class DualSearch:
    """The search for the best weights, which writes what it finds to ``progress``.

    The *target* is the objective value that the next bound should exceed: the best bound plus a target gain. A point is
    *blocking* if its objective is not above the target, since weights can only pass the target if they cut off every
    such point. The target gain starts as a share of the gap, and shrinks whenever the search stalls.
    """

    def __init__(
        self,
        base: BaseRelaxation,
        aggregator: Aggregator,
        options: SurrogateOptions,
        solver: SubproblemSolver,
        subsolvers: Subsolvers,
        progress: DualProgress,
    ) -> None:
        self._base = base
        self._aggregator = aggregator
        self._options = options
        self._solver = solver
        self._subsolvers = subsolvers
        self._progress = progress
        self._cone = ConvexCone(base.problem, aggregator.inequalities) if options.convex_only else None
        self._target_share = options.target_share if options.early_stop else 0.0
        #: Every point seen, with its vector g(x). The next two attributes hold indices into this list.
        self._points: list[tuple[Point, Floats]] = []
        self._in_master: set[int] = set()
        #: The blocking points that the last weights did not cut off, which the master gets next.
        self._pending: list[int] = []

    def forms(self, weights: Floats) -> list[Form]:
        """The aggregations for these weights; with ``convex_only``, their convex underestimators."""
        forms = self._aggregator.forms(weights)
        return [self._cone.convex_underestimator(form) for form in forms] if self._cone else forms

    def evaluate(self, weights: Floats) -> None:
        """Record the bound of the given weights, by solving their subproblem to the end instead of searching."""
        self._solve_subproblem(weights, Subproblem(self.forms(weights), self._base.cutoff))
        self._progress.stopped = "evaluated"

    def run(self, show: Callable[[Step], object]) -> None:
        """Search for the best weights, and call ``show`` after each iteration. A limit raises ``Stop``.

        The first iteration uses no aggregation. With ``warm_start``, K then grows from 1, and each search starts from
        the best weights so far.
        """
        progress = self._progress
        options = self._options
        budget = self._subsolvers.budget
        no_weights = np.zeros((0, len(self._aggregator.inequalities)))
        if not self._aggregator.inequalities:  # nothing was relaxed, so the one subproblem is the problem
            self._solve_subproblem(no_weights, Subproblem([], self._base.cutoff))
            self._log(0, math.nan, show)
            return
        self._try_weights(no_weights)
        self._log(0, math.nan, show)
        for k in range(1 if options.warm_start else options.k, options.k + 1):
            deadline = budget.elapsed() + _WARM_START_SHARE * budget.remaining() if k < options.k else None
            progress.stopped = self._search(k, deadline, show)

    def resume(self, show: Callable[[Step], object]) -> None:
        """Start the search, or go on with one that a limit has ended. The points and the best weights are kept."""
        if self._progress.history:
            self._progress.stopped = self._search(self._options.k, None, show)
        else:
            self.run(show)

    def _search(self, k: int, deadline: float | None, show: Callable[[Step], object]) -> str:
        """Search with k aggregations, and return why the search stopped.

        Only a warm start has a ``deadline``, in elapsed seconds. It also gives up after a long stall.
        """
        progress = self._progress
        options = self._options
        budget = self._subsolvers.budget
        self._target_share = options.target_share if options.early_stop else 0.0
        master = self._new_master(k)
        stalled = 0
        last = np.empty(0)
        longest_stall = _WARM_START_STALLS * options.stall_iterations
        while progress.bound < self._base.cutoff:
            if deadline is not None and (budget.elapsed() > deadline or stalled > longest_stall):
                return "stalled"
            if len(progress.history) > options.iteration_limit:
                raise Stop(Status.ITERATION_LIMIT)
            weights, psi, exhausted = master.propose()
            stuck = psi < tol.SURROGATE_EPSILON or np.array_equal(weights, last)
            if master.restricted and (stuck or stalled >= options.stall_iterations):
                master.restrict(None)
                last = np.empty(0)
            elif stuck or (stalled and not stalled % (2 * options.stall_iterations) and self._has_target_gain()):
                # Only an unrestricted master can end the search, and only once the target gain is negligible. Until
                # then it may be stuck on points above the bound, so the search goes on with a smaller target gain.
                if stuck and not self._has_target_gain():
                    if not exhausted:
                        return "stalled"
                    return "converged" if progress.bound > -math.inf else "unbounded"
                self._target_share *= _SHRINK_IF_STUCK if stuck else _SHRINK_IF_STALLED
                master = self._new_master(k)
                stalled = 0
                last = np.empty(0)
            else:
                unbounded = progress.bound == -math.inf
                last = weights
                gained = self._try_weights(self._aggregator.normalized(weights))
                stalled = 0 if gained else stalled + 1
                self._log(k, psi, show)
                if gained and unbounded:  # the points so far need not be blocking
                    master = self._new_master(k)
                elif gained and (master.restricted or self._weight_box(k)):
                    master.restrict(self._weight_box(k))
                self._add_pending(master)
        return "gap closed" if progress.bound < math.inf else "infeasible"

    def _log(self, k: int, psi: float, show: Callable[[Step], object]) -> None:
        """Append the iteration to the history, and show it."""
        history = self._progress.history
        history.append(Step(len(history), k, self._subsolvers.budget.elapsed(), self._progress.bound, psi))
        show(history[-1])

    def _tolerance(self) -> float:
        """The gain in the bound that counts as negligible: the gap to which the subproblems are solved."""
        bound = self._progress.bound
        return self._options.rel_gap * abs(bound) + tol.DEFAULT_ABS_GAP if bound > -math.inf else 0.0

    def _target_gain(self) -> float:
        """The smallest gain in the bound that is worth proving at present."""
        bound = self._progress.bound
        if not math.isfinite(bound):
            return 0.0
        size = max(abs(bound), 1.0)
        gap = self._base.cutoff - bound if self._base.cutoff < math.inf else _ASSUMED_GAP * size
        return self._target_share * min(gap, _LARGEST_GAP * size)

    def _has_target_gain(self) -> bool:
        """Whether the target gain is still above the tolerance."""
        return self._target_gain() > self._tolerance()

    def _target(self) -> float:
        """The objective value that the next bound should exceed."""
        return max(self._progress.bound + max(self._target_gain(), self._tolerance()), self._options.target_bound)

    def _weight_box(self, k: int) -> Box | None:
        """The box that stabilises the master around the best weights, or None if it is not to be restricted.

        It combines the trust region with support stabilisation, under which zero weights stay zero. An aggregation that
        the best weights lack, or leave empty, is free.
        """
        options = self._options
        size = len(self._aggregator.inequalities)
        if not self._progress.improving or not (options.support_stabilisation or options.trust_region):
            return None
        weight_box = Box(np.zeros((k, size)), np.ones((k, size)))
        radius = options.trust_region or 1.0
        for row, best in enumerate(weights for weights in self._progress.improving[-1] if weights.any()):
            weight_box.lb[row] = np.maximum(best - radius, 0.0)
            weight_box.ub[row] = np.minimum(best + radius, 1.0) * ((best > 0) | (not options.support_stabilisation))
        return weight_box

    def _new_master(self, k: int) -> Master:
        """A master for k aggregations that starts from the latest blocking point alone."""
        size = len(self._aggregator.inequalities)
        rows = self._aggregator.cancellation_rows
        master = Master(k, size, self._options, self._subsolvers.engines, self._subsolvers.budget, rows, self._cone)
        master.restrict(self._weight_box(k))
        self._in_master = set()
        self._pending = self._blocking()[-1:]
        self._add_pending(master)
        return master

    def _blocking(self, first: int = 0) -> list[int]:
        """The indices of the blocking points, from ``first`` on."""
        target = self._target()
        return [p for p in range(first, len(self._points)) if self._points[p][0].objective <= target]

    def _add_pending(self, master: Master) -> None:
        """Give the master the pending points that it does not have yet."""
        for p in self._pending:
            if p not in self._in_master:
                self._in_master.add(p)
                master.add(self._points[p][1])

    def _try_weights(self, weights: Floats) -> bool:
        """Find blocking points that the weights do not cut off, or else a better bound. Return whether the bound rose.

        The cheapest source comes first: the known points, then local solves, then the global solve of the subproblem.
        The blocking points that are found become pending.
        """
        target = self._target()
        before = self._progress.bound
        forms = self.forms(weights)
        max_violation = [(weights @ violations).max(initial=0.0) for _, violations in self._points]
        blocking = sorted(self._blocking(), key=lambda p: max_violation[p])
        self._pending = [p for p in blocking[:3] if max_violation[p] <= 0 and p not in self._in_master]
        if self._pending:
            return False
        count = len(self._points)
        if self._options.early_stop and self._options.local_search and blocking:
            starts = [self._points[p][0].x for p in blocking[:2]]
            self._remember(search_locally(self._base.problem, forms, starts, self._subsolvers.local))

        def should_stop(incumbent: float, bound: float) -> bool:
            has_gained = bound > target > -math.inf and incumbent - bound <= self._allowed_gap(bound)
            return self._options.early_stop and (incumbent <= target or has_gained)

        if not self._blocking(count):
            nodes = _NODES_WITHOUT_BOUND if before == -math.inf else math.inf
            self._solve_subproblem(weights, Subproblem(forms, self._base.cutoff, should_stop, nodes))
        new = range(count, len(self._points))
        self._pending = self._blocking(count)
        # Without a finite bound, the master gets only the best new point that is not too far out to compute with.
        if self._progress.bound == -math.inf:
            near = [p for p in new if np.abs(self._points[p][0].x).max() <= _MAX_COORDINATE]
            self._pending = near[-1:] or list(new[:1])
        return self._progress.bound > before + 0.5 * self._tolerance()

    def _allowed_gap(self, bound: float) -> float:
        """The gap at which a subproblem with this bound may stop: its best point then blocks the next target."""
        if not self._has_target_gain():
            return 0.0
        return self._target_gain() * (1 - (bound - self._progress.bound) / (self._base.cutoff - self._progress.bound))

    def _solve_subproblem(self, weights: Floats, task: Subproblem) -> None:
        """Solve a subproblem globally, and record its bound, its points and, if the bound rose, the weights."""
        progress = self._progress
        result = self._solver(self._base.problem, task)
        bound = min(result.bound, self._base.cutoff)
        if not len(weights):
            progress.base_bound = bound
        if bound > progress.bound:
            progress.bound = bound
            if weights.any() and not (progress.improving and progress.improving[-1] is weights):
                progress.improving.append(weights)
        self._remember(result.points)
        if result.interrupted:
            raise Stop(Status.INTERRUPTED)
        self._subsolvers.budget.remaining()

    def _remember(self, points: list[Point]) -> None:
        self._points += [(point, self._aggregator.violations(point.x)) for point in points]
