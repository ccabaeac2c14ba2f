"""The surrogate relaxation for given weights, solved by our own global solver."""

import math
from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from pyomo_minlpext import tolerances as tol
from pyomo_minlpext.algorithms.solve import solve
from pyomo_minlpext.compiled import Floats
from pyomo_minlpext.control.budget import Budget, Status
from pyomo_minlpext.control.control import Control
from pyomo_minlpext.control.observer import Snapshot
from pyomo_minlpext.control.settings import Settings
from pyomo_minlpext.engines.nlp import Nlp, NlpTemplate
from pyomo_minlpext.engines.select import LocalSolver
from pyomo_minlpext.problem.feasibility import FeasibilityChecker
from pyomo_minlpext.problem.graph import Form
from pyomo_minlpext.problem.operators import INF
from pyomo_minlpext.problem.problem import ALWAYS, Problem, Row

#: Aggregations are multiplied by this, so that the feasibility tolerance lies well below the master's ε.
_SHARPNESS = 64.0


class Point(NamedTuple):
    objective: float
    x: Floats


class SubproblemResult(NamedTuple):
    """``bound`` is a dual bound, never an incumbent's value. The points are feasible for the subproblem."""

    bound: float
    points: list[Point]
    interrupted: bool = False


class Subproblem(NamedTuple):
    """Solving may stop once ``enough(incumbent, bound)`` holds. No bound above the cutoff is needed."""

    forms: list[Form]
    cutoff: float = math.inf
    should_stop: Callable[[float, float], bool] = lambda incumbent, bound: False
    nodes: float = math.inf


SubproblemSolver = Callable[[Problem, Subproblem], SubproblemResult]


def aggregated_rows(forms: list[Form]) -> list[Row]:
    used = (form for form in forms if form.terms or form.const)
    return [Row.of(form.scaled(_SHARPNESS), -INF, 0.0, ALWAYS, "an aggregation") for form in used]


def with_aggregations(base: Problem, forms: list[Form]) -> Problem:
    """The base shares its graph with the aggregations, so only their weights are new."""
    return base.with_rows(base.rows + aggregated_rows(forms))


class _Collector:
    def __init__(self, task: Subproblem) -> None:
        self._task, self.points, self.satisfied = task, list[Point](), False

    def note(self, text: str) -> None:
        pass

    def progress(self, snapshot: Snapshot) -> bool:
        if snapshot.point is not None:
            self.points.append(Point(snapshot.incumbent, snapshot.point))
        self.satisfied = self._task.should_stop(snapshot.incumbent, snapshot.bound)
        return self.satisfied


def own_solver(settings: Settings, budget: Budget, rel_gap: float) -> SubproblemSolver:
    """It spends the time of ``budget``, and adds its LPs to that."""

    def run(base: Problem, task: Subproblem) -> SubproblemResult:
        problem, collector = with_aggregations(base, task.forms), _Collector(task)
        own = Settings(mip_solver=settings.mip_solver, nlp_solver=settings.nlp_solver, seed=settings.seed)
        own = replace(own, time_limit=budget.remaining(), node_limit=task.nodes, rel_gap=rel_gap)
        control = Control.of(problem, own, collector)
        control.incumbent.set_cutoff(task.cutoff)
        with budget.timing("surrogate subproblem"):
            outcome = solve(problem, own, control)
        budget.lp_solves += outcome.budget.lp_solves
        interrupted = outcome.status == Status.INTERRUPTED and not collector.satisfied
        return SubproblemResult(outcome.bound, collector.points, interrupted)

    return run


def search_locally(base: Problem, forms: list[Form], starts: list[Floats], local: LocalSolver) -> list[Point]:
    """Feasible points of the subproblem, from local solves with the integers of each start."""
    problem = with_aggregations(base, forms)
    template, checker, integer = (
        NlpTemplate(problem),
        FeasibilityChecker(problem, tol.DEFAULT_FEASIBILITY),
        problem.integer_mask(),
    )
    found = []
    for start in starts:
        box = problem.box()
        box.lb[integer] = box.ub[integer] = np.rint(start[integer])
        x = local.solve(Nlp(template, box), start, use_slp=True)
        if x is not None and not checker.violated(x) and math.isfinite(value := checker.objective(x)):
            found.append(Point(value, x))
    return found
