"""Surrogate duality inside a solve: a bound at the root, rows to propagate, and Algorithm 3 in the tree."""

import math
from dataclasses import replace

import numpy as np

from pyomo_minlpext import tolerances as tol
from pyomo_minlpext.assembly.parts import Parts
from pyomo_minlpext.compiled import Floats
from pyomo_minlpext.control.budget import Budget, Status, Stop
from pyomo_minlpext.engines.subsolvers import Subsolvers
from pyomo_minlpext.problem.graph import Form
from pyomo_minlpext.problem.problem import Box, Problem
from pyomo_minlpext.problem.ranges import Ranges
from pyomo_minlpext.search.nodes import NodeBounder
from pyomo_minlpext.surrogate.aggregation import Aggregator, can_aggregate
from pyomo_minlpext.surrogate.dual import DualProgress, DualSearch, Step
from pyomo_minlpext.surrogate.options import SurrogateOptions
from pyomo_minlpext.surrogate.refinement import BaseRelaxation, bare, refined
from pyomo_minlpext.surrogate.subproblem import Subproblem, SubproblemResult, aggregated_rows, own_solver

#: The search at the root gets this share of the time that is left, and this many iterations for each K.
_SHARE, _ITERATIONS = 0.3, 100
#: The best weights that are kept, and the nodes of a subproblem in the tree.
_KEPT, _NODES = 3, 100


def surrogate_at_root(problem: Problem, parts: Parts, subsolvers: Subsolvers) -> NodeBounder | None:
    """Raise the solve's bound, and give what bounds the nodes if the settings ask for that."""
    settings, control, ranges = subsolvers.settings, parts.control, Ranges(problem)
    k = settings.surrogate_k if settings.surrogate_k is not None else int(settings.surrogate_in_tree)
    rows = [row for row in problem.rows if row.nonlinear() and can_aggregate(ranges, row)] if k else []
    if not rows or control.incumbent.is_gap_closed():
        return None
    kept, integer = bare(problem, rows), parts.formulation.lifted.integer
    base = BaseRelaxation(
        refined(kept, integer, parts.domain.box, parts.relaxation.lp.pool.rows()), control.incumbent.cutoff
    )
    budget, record = Budget(replace(settings, time_limit=_SHARE * control.budget.remaining())), DualProgress()
    own, aggregator = own_solver(settings, budget, settings.rel_gap), Aggregator(base.problem, rows)

    def solver(subproblem: Problem, task: Subproblem) -> SubproblemResult:
        finding = own(subproblem, task)
        control.debug.check_bound(True, finding.bound, "a surrogate relaxation")
        for point in finding.points:
            control.incumbent.try_solution(point.x, "surrogate")
        control.incumbent.update_bound(finding.bound)
        return finding

    def show(step: Step) -> None:
        control.budget.events["surrogate iterations"] += 1
        control.report("surrogate" if step.bound > record.history[step.iteration - 1].bound else "node")

    plan = SurrogateOptions(k, iteration_limit=k * _ITERATIONS, rel_gap=settings.rel_gap)
    try:
        with control.budget.timing("surrogate"):
            DualSearch(base, aggregator, plan, solver, subsolvers._replace(budget=budget), record).run(show)
    except Stop as stop:
        if stop.status == Status.INTERRUPTED:
            raise
    best = [aggregator.forms(weights) for weights in _distinct(record.improving)]
    if not best:
        return None
    implied = aggregated_rows([form for forms in best for form in forms])
    control.debug.check_reformulation(replace(parts.formulation.lifted, rows=implied), "a surrogate aggregation")
    parts.implied_rows.add(implied)
    return _InTree(kept, best, parts, subsolvers) if settings.surrogate_in_tree else None


def _distinct(improving: list[Floats]) -> list[Floats]:
    """The best first."""
    return list({np.round(weights, 6).tobytes(): weights for weights in improving[::-1]}.values())[:_KEPT]


class _InTree:
    """Algorithm 3: weights that do not beat a node's MILP relaxation are dropped for its whole subtree."""

    def __init__(self, kept: Problem, aggregations: list[list[Form]], parts: Parts, subsolvers: Subsolvers):
        self._kept, self._aggregations, self._parts = kept, aggregations, parts
        self._solver = own_solver(subsolvers.settings, subsolvers.budget, subsolvers.settings.rel_gap)
        self.candidates = tuple(range(len(aggregations)))

    def bound(self, box: Box, known: float, candidates: tuple[int, ...]) -> tuple[float, tuple[int, ...]]:
        control = self._parts.control
        local = refined(self._kept, self._parts.formulation.lifted.integer, box, self._parts.relaxation.lp.pool.rows())
        plain = self._solve(local, [], -math.inf)
        level = max(plain, known)
        for place, candidate in enumerate(candidates if level < control.incumbent.cutoff else ()):
            bound = self._solve(local, self._aggregations[candidate], level)
            if bound > level + tol.BOUND_GAIN * abs(level):
                control.budget.events["surrogate nodes"] += 1
                return bound, candidates[place:]
        return level, ()

    def _solve(self, local: Problem, forms: list[Form], level: float) -> float:
        task = Subproblem(forms, self._parts.control.incumbent.cutoff, lambda incumbent, _: incumbent <= level, _NODES)
        finding = self._solver(local, task)
        if finding.interrupted:
            raise Stop(Status.INTERRUPTED)
        return finding.bound
