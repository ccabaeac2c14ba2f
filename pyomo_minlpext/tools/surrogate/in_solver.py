"""Surrogate duality inside a solve: a dual bound at the root, aggregations to propagate, and bounds for the nodes.

The nodes are bounded by Algorithm 3 of Müller et al., "On Generalized Surrogate Duality in Mixed-Integer Nonlinear
Programming", which reuses the weights that were found at the root.
"""

import math
from dataclasses import replace

import numpy as np

from pyomo_minlpext import tolerances as tol
from pyomo_minlpext.core.compiled import Floats
from pyomo_minlpext.core.control.budget import Budget, Status, Stop
from pyomo_minlpext.core.problem.graph import Form
from pyomo_minlpext.core.problem.problem import Box, Problem
from pyomo_minlpext.core.problem.ranges import Ranges
from pyomo_minlpext.engines.subsolvers import Subsolvers
from pyomo_minlpext.search.assembly.parts import Parts
from pyomo_minlpext.search.tree.nodes import NodeBounder
from pyomo_minlpext.tools.surrogate.aggregation import Aggregator, can_aggregate
from pyomo_minlpext.tools.surrogate.dual import DualProgress, DualSearch, Step
from pyomo_minlpext.tools.surrogate.options import SurrogateOptions
from pyomo_minlpext.tools.surrogate.refinement import BaseRelaxation, with_lp_rows, without_rows
from pyomo_minlpext.tools.surrogate.subproblem import Subproblem, SubproblemResult, aggregated_rows, builtin_solver

#: The search at the root gets this share of the time that is left.
_TIME_SHARE = 0.3
#: Its iteration limit is K times this.
_ITERATIONS_PER_K = 100
#: How many of the best weight matrices are kept.
_MAX_CANDIDATES = 3
#: The node limit of a subproblem in the tree.
_SUBPROBLEM_NODES = 100


def surrogate_at_root(problem: Problem, parts: Parts, subsolvers: Subsolvers) -> NodeBounder | None:
    """Search for surrogate weights at the root, if the settings ask for that, and raise the solve's dual bound.

    The best aggregations become implied rows, which are propagated at every node. With ``surrogate_in_tree``, return a
    ``NodeBounder`` that uses them. Return None otherwise, or if no weights improved the bound.
    """
    settings = subsolvers.settings
    control = parts.control
    ranges = Ranges(problem)
    k = settings.surrogate_k if settings.surrogate_k is not None else int(settings.surrogate_in_tree)
    rows = [row for row in problem.rows if row.nonlinear() and can_aggregate(ranges, row)] if k else []
    if not rows or control.incumbent.is_gap_closed():
        return None
    kept = without_rows(problem, rows)
    base = BaseRelaxation(with_lp_rows(kept, parts, parts.domain.box), control.incumbent.cutoff)
    budget = Budget(replace(settings, time_limit=_TIME_SHARE * control.budget.remaining()))
    progress = DualProgress()
    builtin = builtin_solver(settings, budget, settings.rel_gap)
    aggregator = Aggregator(base.problem, rows)

    def solver(subproblem: Problem, task: Subproblem) -> SubproblemResult:
        """Solve a subproblem, and pass its points and its bound on to the main solve."""
        result = builtin(subproblem, task)
        control.debug.check_bound(True, result.bound, "a surrogate relaxation")
        for point in result.points:
            control.incumbent.try_solution(point.x, "surrogate")
        control.incumbent.update_bound(result.bound)
        return result

    def show(step: Step) -> None:
        control.budget.events["surrogate iterations"] += 1
        control.report("surrogate" if step.bound > progress.history[step.iteration - 1].bound else "node")

    options = SurrogateOptions(k, iteration_limit=k * _ITERATIONS_PER_K, rel_gap=settings.rel_gap)
    try:
        with control.budget.timing("surrogate"):
            DualSearch(base, aggregator, options, solver, subsolvers._replace(budget=budget), progress).run(show)
    except Stop as stop:
        if stop.status == Status.INTERRUPTED:
            raise
    best = [aggregator.forms(weights) for weights in _best_distinct(progress.improving)]
    if not best:
        return None
    implied = aggregated_rows([form for forms in best for form in forms])
    control.debug.check_reformulation(replace(parts.formulation.lifted, rows=implied), "a surrogate aggregation")
    parts.implied_rows.add(implied)
    return _SurrogateNodeBounder(kept, best, parts, subsolvers) if settings.surrogate_in_tree else None


def _best_distinct(improving: list[Floats]) -> list[Floats]:
    """The last few distinct weight matrices that improved the bound, the best first."""
    return list({np.round(weights, 6).tobytes(): weights for weights in improving[::-1]}.values())[:_MAX_CANDIDATES]


class _SurrogateNodeBounder:
    """Bounds a node by surrogate relaxations with the root's weights, as in Algorithm 3.

    A candidate is an index into ``aggregations``. One that does not beat a node's MILP relaxation is dropped for the
    node's whole subtree. ``kept`` is the problem without the aggregated rows.
    """

    def __init__(self, kept: Problem, aggregations: list[list[Form]], parts: Parts, subsolvers: Subsolvers):
        self._kept = kept
        self._aggregations = aggregations
        self._parts = parts
        self._solver = builtin_solver(subsolvers.settings, subsolvers.budget, subsolvers.settings.rel_gap)

    def bound(self, box: Box, known: float, first_candidate: int) -> tuple[float, int]:
        """Return a bound for the box that is no less than ``known``, and the first candidate for its subtree.

        The candidates are tried in order, until one beats both ``known`` and the relaxation without aggregations.
        """
        control = self._parts.control
        count = len(self._aggregations)
        if first_candidate == count:
            return known, count
        node_problem = with_lp_rows(self._kept, self._parts, box)
        best_bound = max(self._solve(node_problem, [], -math.inf), known)
        if best_bound >= control.incumbent.cutoff:
            return best_bound, count
        for candidate in range(first_candidate, count):
            bound = self._solve(node_problem, self._aggregations[candidate], best_bound)
            if bound > best_bound + tol.BOUND_GAIN * abs(best_bound):
                control.budget.events["surrogate nodes"] += 1
                return bound, candidate
        return best_bound, count

    def _solve(self, node_problem: Problem, forms: list[Form], best_bound: float) -> float:
        """The dual bound of the node's problem with these aggregations.

        The solve stops at a point that is no worse than ``best_bound``, which shows that there is nothing to gain.
        """
        cutoff = self._parts.control.incumbent.cutoff
        task = Subproblem(forms, cutoff, lambda incumbent, _: incumbent <= best_bound, _SUBPROBLEM_NODES)
        result = self._solver(node_problem, task)
        if result.interrupted:
            raise Stop(Status.INTERRUPTED)
        return result.bound
