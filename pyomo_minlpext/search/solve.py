"""One solve, from a Problem to an Outcome."""

import math
from dataclasses import dataclass

import numpy as np

from pyomo_minlpext.compiled import Floats
from pyomo_minlpext.control.budget import Budget, Status, Stop
from pyomo_minlpext.control.settings import Settings
from pyomo_minlpext.control.watch import Control
from pyomo_minlpext.engines.protocols import LinearEngines
from pyomo_minlpext.engines.select import LocalSolver, linear_engines
from pyomo_minlpext.heuristics.diving import try_start
from pyomo_minlpext.heuristics.fixed_nlp import FixedNlp
from pyomo_minlpext.presolve.formulation import Formulation, convexify, formulate
from pyomo_minlpext.problem.problem import Problem
from pyomo_minlpext.relaxation.outer import OuterApproximation
from pyomo_minlpext.search.master import EshLoop
from pyomo_minlpext.search.root import solve_root
from pyomo_minlpext.search.textbook import run_textbook
from pyomo_minlpext.search.tree import Tree


@dataclass
class Outcome:
    """Of the minimisation. ``convex`` is None if the solve ended before that was known."""

    budget: Budget
    status: Status = Status.UNRESOLVED
    point: Floats | None = None
    objective: float = math.inf
    bound: float = -math.inf
    convex: bool | None = None
    algorithm: str = "presolve"


def solve(problem: Problem, settings: Settings, control: Control, start: Floats | None = None) -> Outcome:
    """``start`` has NaN where there is no value."""
    outcome, incumbent = Outcome(control.budget), control.incumbent
    try:
        with linear_engines(settings.mip_solver) as engines, np.errstate(invalid="ignore", over="ignore"):
            local = LocalSolver(settings.nlp_solver, control.budget)
            with control.budget.timing("presolve"):
                formulation = _presolve(problem, settings, control, outcome, start)
            if formulation.lifted.size:
                outer = OuterApproximation(formulation, settings, engines, local, control)
                _search(outer, settings, engines, local, outcome, start)
            else:
                incumbent.offer(np.empty(0), "presolve")
                incumbent.prove(math.inf)
    except Stop as stop:
        outcome.status = stop.status
    except KeyboardInterrupt:
        outcome.status = Status.INTERRUPTED
    if outcome.status == Status.UNBOUNDED:
        incumbent.bound = -math.inf
    elif incumbent.is_closed():
        outcome.status = Status.INFEASIBLE if incumbent.point is None else Status.OPTIMAL
    outcome.point, outcome.objective = incumbent.point, incumbent.value
    outcome.bound = min(incumbent.bound, incumbent.value)
    return outcome


def _presolve(
    problem: Problem, settings: Settings, control: Control, outcome: Outcome, start: Floats | None
) -> Formulation:
    if start is not None and not np.isnan(start).any():
        control.incumbent.offer(start, "start")
    proof = convexify(problem, settings, control)
    outcome.convex = not proof.unproved
    for error in proof.two_sided if settings.assume_convex else proof.unproved:
        raise error
    if proof.unproved:
        control.observer.note(f"Convexity: ASSUMED for {len(proof.unproved)} terms, so the bound is not proved")
    else:
        control.observer.note("Convexity: proved")
    formulation = formulate(proof, settings, control)
    control.observer.note(
        f"Relaxation: {formulation.lifted.size} variables, {len(formulation.linear.lo)} linear rows, "
        f"{sum(not r.redundant for r in formulation.nonlinear)} convex rows, {len(formulation.selections)} selections"
    )
    return formulation


def _search(
    outer: OuterApproximation,
    settings: Settings,
    engines: LinearEngines,
    local: LocalSolver,
    outcome: Outcome,
    start: Floats | None,
) -> None:
    control, nlp = outer.control, FixedNlp(outer, local)
    outcome.algorithm = "lp_bb" if settings.algorithm == "auto" and not settings.textbook else settings.algorithm
    outcome.algorithm = "esh" if outcome.algorithm == "auto" else outcome.algorithm
    if outcome.algorithm == "esh" and outer.formulation.slacks:
        control.observer.note("A disjunct has no valid big-M, so it is enforced by branching, with lp_bb")
        outcome.algorithm = "lp_bb"
    control.observer.note(f"Algorithm: {outcome.algorithm}, with {settings.mip_solver} and {local.name}")
    if outcome.algorithm == "esh" and settings.textbook:
        closed = run_textbook(outer, settings, engines, local)
    else:
        root = solve_root(outer, settings, engines, local)
        if start is not None and not control.incumbent.is_closed():
            try_start(outer, nlp, start)
        closed = control.incumbent.is_closed()
        if outcome.algorithm == "esh" and not closed and root.bound > -math.inf:
            closed = EshLoop(outer, nlp, settings, engines).run()
    if not closed:
        if outcome.algorithm == "esh":
            control.observer.note("The master problems get no further; lp_bb takes over")
        Tree(outer, nlp).search()
