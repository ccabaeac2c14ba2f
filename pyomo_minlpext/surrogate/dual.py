"""The search for the best weights: Algorithms 1 and 2, with their stabilisation."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from pyomo_minlpext import tolerances as tol
from pyomo_minlpext.compiled import Floats
from pyomo_minlpext.control.budget import Status, Stop
from pyomo_minlpext.engines.subsolvers import Subsolvers
from pyomo_minlpext.problem.graph import Form
from pyomo_minlpext.problem.problem import Box
from pyomo_minlpext.surrogate.aggregation import Aggregator
from pyomo_minlpext.surrogate.convexity import ConvexCone
from pyomo_minlpext.surrogate.master import Master
from pyomo_minlpext.surrogate.options import SurrogateOptions
from pyomo_minlpext.surrogate.refinement import BaseRelaxation
from pyomo_minlpext.surrogate.subproblem import Point, Subproblem, SubproblemSolver, search_locally

#: A smaller K that only starts a larger one gets this share of the time that is left.
_WARM_UP = 0.2
#: Nodes for a subproblem that may be unbounded.
_NODES_WITHOUT_BOUND = 200
_FAR = 1e5


class Step(NamedTuple):
    """The best bound after an iteration, and the Ψ of the weights that it tried."""

    iteration: int
    k: int
    seconds: float
    bound: float
    psi: float


@dataclass
class DualProgress:
    """Of the minimisation, and valid whenever the search stops."""

    #: The bound without any aggregation, and the best.
    base_bound: float = -math.inf
    bound: float = -math.inf
    #: The weights of each gain, the best last.
    improving: list[Floats] = field(default_factory=list)
    history: list[Step] = field(default_factory=list)
    stopped: str = "converged"


class DualSearch:
    """A point is *due* if its objective is not above the level. The weights must exclude every due point."""

    def __init__(
        self,
        base: BaseRelaxation,
        aggregator: Aggregator,
        plan: SurrogateOptions,
        solver: SubproblemSolver,
        subsolvers: Subsolvers,
        record: DualProgress,
    ) -> None:
        self._base, self._aggregator, self._plan, self._solver, self._subsolvers = (
            base,
            aggregator,
            plan,
            solver,
            subsolvers,
        )
        self._record = record
        self._cone = ConvexCone(base.problem, aggregator.inequalities) if plan.convex_only else None
        self._share = plan.target_share if plan.early_stop else 0.0
        #: Every point seen, with its violations.
        self._known: list[tuple[Point, Floats]] = []
        self._in_master: set[int] = set()
        #: The due points that the last weights allowed.
        self._pending: list[int] = []

    def forms(self, weights: Floats) -> list[Form]:
        forms = self._aggregator.forms(weights)
        return [self._cone.convex_below(form) for form in forms] if self._cone else forms

    def evaluate(self, weights: Floats) -> None:
        """Solve one subproblem to the end."""
        self._subproblem(weights, Subproblem(self.forms(weights), self._base.cutoff))
        self._record.stopped = "evaluated"

    def run(self, show: Callable[[Step], object]) -> None:
        record, plan, budget = self._record, self._plan, self._subsolvers.budget
        no_weights = np.zeros((0, len(self._aggregator.inequalities)))
        if not self._aggregator.inequalities:  # nothing was relaxed, so the one subproblem is the problem
            self._subproblem(no_weights, Subproblem([], self._base.cutoff))
            return self._log(0, math.nan, show)
        self._try(no_weights)
        self._log(0, math.nan, show)
        for k in range(1 if plan.warm_start else plan.k, plan.k + 1):
            until = budget.elapsed() + _WARM_UP * budget.remaining() if k < plan.k else None
            record.stopped = self._search(k, until, show)
        return None

    def _search(self, k: int, until: float | None, show: Callable[[Step], object]) -> str:
        record, plan, budget = self._record, self._plan, self._subsolvers.budget
        self._share = plan.target_share if plan.early_stop else 0.0
        master, stalled, last = self._new_master(k, self._limits(k)), 0, np.empty(0)
        while record.bound < self._base.cutoff:
            if until is not None and (budget.elapsed() > until or stalled > 4 * plan.stall_iterations):
                return "stalled"
            if len(record.history) > plan.iteration_limit:
                raise Stop(Status.ITERATION_LIMIT)
            weights, psi, exhausted = master.propose()
            stuck = psi < tol.SURROGATE_EPSILON or np.array_equal(weights, last)
            if master.restricted and (stuck or stalled >= plan.stall_iterations):
                master.restrict(None)
                last = np.empty(0)
            elif stuck or (stalled and not stalled % (2 * plan.stall_iterations) and self._is_aiming()):
                # Only an unrestricted master can end the search, and only if no point above the bound drove it there.
                if stuck and not self._is_aiming():
                    return "stalled" if not exhausted else "converged" if record.bound > -math.inf else "unbounded"
                self._share *= 0.25 if stuck else 0.5
                master, stalled, last = self._new_master(k, self._limits(k)), 0, np.empty(0)
            else:
                unbounded = record.bound == -math.inf
                last, gained = weights, self._try(self._aggregator.netted(weights))
                stalled = 0 if gained else stalled + 1
                self._log(k, psi, show)
                if gained and unbounded:  # the points so far need not be due
                    master = self._new_master(k, self._limits(k))
                elif gained and (master.restricted or self._limits(k)):
                    master.restrict(self._limits(k))
                self._feed(master)
        return "gap closed" if record.bound < math.inf else "infeasible"

    def _log(self, k: int, psi: float, show: Callable[[Step], object]) -> None:
        history = self._record.history
        history.append(Step(len(history), k, self._subsolvers.budget.elapsed(), self._record.bound, psi))
        show(history[-1])

    def _tolerance(self) -> float:
        return (
            self._plan.rel_gap * abs(self._record.bound) + tol.DEFAULT_ABS_GAP
            if self._record.bound > -math.inf
            else 0.0
        )

    def _aim(self) -> float:
        """The least gain that is worth proving at present."""
        bound = self._record.bound
        gap = self._base.cutoff - bound if self._base.cutoff < math.inf else 0.1 * max(abs(bound), 1.0)
        return self._share * min(gap, 10 * max(abs(bound), 1.0)) if math.isfinite(bound) else 0.0

    def _is_aiming(self) -> bool:
        return self._aim() > self._tolerance()

    def _level(self) -> float:
        return max(self._record.bound + max(self._aim(), self._tolerance()), self._plan.target_bound)

    def _limits(self, k: int) -> Box | None:
        """Around the best weights. An aggregation that they lack, or leave empty, is free."""
        plan, size = self._plan, len(self._aggregator.inequalities)
        if not self._record.improving or not (plan.support_stabilisation or plan.trust_region):
            return None
        limits, reach = Box(np.zeros((k, size)), np.ones((k, size))), plan.trust_region or 1.0
        for line, best in enumerate(weights for weights in self._record.improving[-1] if weights.any()):
            limits.lb[line] = np.maximum(best - reach, 0.0)
            limits.ub[line] = np.minimum(best + reach, 1.0) * ((best > 0) | (not plan.support_stabilisation))
        return limits

    def _new_master(self, k: int, limits: Box | None) -> Master:
        subsolvers, aggregator = self._subsolvers, self._aggregator
        master = Master(
            k,
            len(aggregator.inequalities),
            self._plan,
            subsolvers.engines,
            subsolvers.budget,
            aggregator.balances,
            self._cone,
        )
        master.restrict(limits)
        self._in_master, level = set(), self._level()
        self._pending = [p for p, (point, _) in enumerate(self._known) if point.objective <= level][-1:]
        self._feed(master)
        return master

    def _feed(self, master: Master) -> None:
        for p in self._pending:
            if p not in self._in_master:
                self._in_master.add(p)
                master.add(self._known[p][1])

    def _try(self, weights: Floats) -> bool:
        """Find due points that the weights allow, or else a better bound. Say whether the bound rose."""
        level, before, forms = self._level(), self._record.bound, self.forms(weights)
        excess = [(weights @ violations).max(initial=0.0) for _, violations in self._known]
        due = sorted(
            (p for p, (point, _) in enumerate(self._known) if point.objective <= level), key=excess.__getitem__
        )
        self._pending = [p for p in due[:3] if excess[p] <= 0 and p not in self._in_master]
        if self._pending:
            return False
        count = len(self._known)
        if self._plan.early_stop and self._plan.local_search and due:
            starts = [self._known[p][0].x for p in due[:2]]
            self._remember(search_locally(self._base.problem, forms, starts, self._subsolvers.local))
        if not any(point.objective <= level for point, _ in self._known[count:]):

            def should_stop(incumbent: float, bound: float) -> bool:
                return incumbent <= level or (bound > level > -math.inf and incumbent - bound <= self._slack(bound))

            task = Subproblem(forms, self._base.cutoff, nodes=_NODES_WITHOUT_BOUND if before == -math.inf else math.inf)
            self._subproblem(weights, task._replace(should_stop=should_stop) if self._plan.early_stop else task)
        new = range(count, len(self._known))
        self._pending = [p for p in new if self._known[p][0].objective <= self._level()]
        if self._record.bound == -math.inf:  # the best point stands for all, unless it is too far out to compute with
            near = [p for p in new if np.abs(self._known[p][0].x).max() <= _FAR]
            self._pending = near[-1:] or list(new[:1])
        return self._record.bound > before + 0.5 * self._tolerance()

    def _slack(self, bound: float) -> float:
        """A gap that leaves the subproblem's best point due at the next level."""
        if not self._is_aiming():
            return 0.0
        return self._aim() * (1 - (bound - self._record.bound) / (self._base.cutoff - self._record.bound))

    def _subproblem(self, weights: Floats, task: Subproblem) -> None:
        record, finding = self._record, self._solver(self._base.problem, task)
        bound = min(finding.bound, self._base.cutoff)
        if not len(weights):
            record.base_bound = bound
        if bound > record.bound:
            record.bound = bound
            if weights.any() and not (record.improving and record.improving[-1] is weights):
                record.improving.append(weights)
        self._remember(finding.points)
        if finding.interrupted:
            raise Stop(Status.INTERRUPTED)
        self._subsolvers.budget.remaining()

    def _remember(self, points: list[Point]) -> None:
        self._known += [(point, self._aggregator.violations(point.x)) for point in points]
