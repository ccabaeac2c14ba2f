"""One solve, from a Problem to an Outcome."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field, replace

import numpy as np

from pyomo_minlpext.compiled import Floats
from pyomo_minlpext.control.budget import ENDS_OF_A_SEARCH, Budget, Status, status_of
from pyomo_minlpext.control.incumbent import Incumbent
from pyomo_minlpext.control.settings import Settings
from pyomo_minlpext.control.watch import Control
from pyomo_minlpext.engines.protocols import LinearEngines
from pyomo_minlpext.heuristics.diving import try_start
from pyomo_minlpext.heuristics.fixed_nlp import FixedNlp
from pyomo_minlpext.presolve.formulation import Formulation, convexify, formulate
from pyomo_minlpext.problem.pacing import paced_by
from pyomo_minlpext.problem.problem import Problem
from pyomo_minlpext.relaxation.outer import OuterApproximation
from pyomo_minlpext.relaxation.standalone import Workbench, workbench
from pyomo_minlpext.search.master import EshLoop, obstacle_to_masters
from pyomo_minlpext.search.node_solver import DroppedBoundBinds
from pyomo_minlpext.search.nodes import NodeBounder
from pyomo_minlpext.search.nonconvex_root import find_first_points, tighten_bounds
from pyomo_minlpext.search.root import add_combinatorial_cuts, solve_root
from pyomo_minlpext.search.subtrees import SharedSearch
from pyomo_minlpext.search.textbook import run_textbook
from pyomo_minlpext.search.tree import Tree

_TRIAL_LPS = 200

#: A method from a higher layer that works on the finished root, and may go on to bound the nodes.
RootStep = Callable[[Problem, OuterApproximation, Workbench], NodeBounder | None]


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
    #: Why the status is ``unresolved``.
    reason: str = ""
    #: The other solutions of the pool, each after its objective.
    others: list[tuple[float, Floats]] = field(default_factory=list)


def solve(
    problem: Problem, settings: Settings, control: Control, start: Floats | None = None, at_root: RootStep | None = None
) -> Outcome:
    """``start`` has NaN where there is no value."""
    outcome, incumbent = Outcome(control.budget), control.incumbent
    try:
        with workbench(settings, control.budget) as bench:
            try:
                _presolve_and_search(problem, bench, control, outcome, start, at_root)
            except DroppedBoundBinds:
                control.observer.note("A bound on a defined variable binds; starting again with it")
                control.gate.restart()
                bench.crew.forget()
                bench = bench._replace(settings=replace(settings, keep_definitions=True))
                _presolve_and_search(problem, bench, control, outcome, start, at_root)
    except ENDS_OF_A_SEARCH as ending:
        outcome.status = status_of(ending)
    if outcome.status == Status.UNBOUNDED:
        incumbent.bound = -math.inf
    elif incumbent.is_closed():
        outcome.status = Status.INFEASIBLE if incumbent.point is None else Status.OPTIMAL
    elif outcome.status == Status.UNRESOLVED:
        outcome.reason = _why_unresolved(incumbent)
    outcome.point, outcome.objective = incumbent.point, incumbent.value
    outcome.others = [entry for entry in incumbent.pool.entries if entry[0] >= incumbent.value][1:]
    outcome.bound = min(incumbent.bound, incumbent.value)
    return outcome


def _why_unresolved(incumbent: Incumbent) -> str:
    if incumbent.bound == -math.inf:
        return "the objective could be neither bounded nor shown to be unbounded along a ray"
    if incumbent.point is None:
        return "no point meets the feasibility tolerance, and nothing is left to branch on to prove that none exists"
    return "the gap is open at the limit of the relaxation's accuracy, and nothing is left to branch on"


def _presolve_and_search(
    problem: Problem,
    bench: Workbench,
    control: Control,
    outcome: Outcome,
    start: Floats | None,
    at_root: RootStep | None,
) -> None:
    with control.budget.timing("presolve"), paced_by(control.budget.remaining):
        formulation = _presolve(problem, bench.settings, control, outcome, start)
        outer = OuterApproximation(formulation, bench.settings, bench.engines, bench.local, control)
    if formulation.lifted.size:
        _search(outer, bench, outcome, start, lambda: at_root(problem, outer, bench) if at_root else None)
    else:
        control.incumbent.offer(np.empty(0), "presolve")
        control.incumbent.prove(math.inf)


def _presolve(
    problem: Problem, settings: Settings, control: Control, outcome: Outcome, start: Floats | None
) -> Formulation:
    if start is not None and not np.isnan(start).any():
        control.incumbent.offer(start, "start")
    proof = convexify(problem, settings, control)
    outcome.convex = not proof.unproved
    if proof.unproved:
        component, term = proof.unproved[0]
        which = f"{len(proof.unproved)} terms, such as {term} in '{component}'"
        verdict = (
            f"ASSUMED for {which}, so the bound is not proved" if settings.assume_convex else f"not proved for {which}"
        )
        control.observer.note(f"Convexity: {verdict}" + "; branching is spatial" * bool(proof.problem.atoms))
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
    bench: Workbench,
    outcome: Outcome,
    start: Floats | None,
    at_root: Callable[[], NodeBounder | None],
) -> None:
    settings, _, engines, local, _ = bench
    control, nlp = outer.control, FixedNlp(outer, local)
    note, incumbent = control.observer.note, control.incumbent
    tree_lps = _share_of_the_tree(outer.formulation, settings, engines)
    if tree_lps < math.inf and (obstacle := obstacle_to_masters(outer.formulation, incumbent.gap_at(0.0))):
        if tree_lps == 0:
            note(f"Master problems cannot be trusted, since {obstacle}; lp_bb is used instead")
        tree_lps = math.inf
    outcome.algorithm = "nlp_bb" if settings.algorithm == "nlp_bb" else "lp_bb" if tree_lps else "esh"
    note(f"Algorithm: {outcome.algorithm}, with {settings.mip_solver} and {local.name}")
    if settings.textbook and not tree_lps:
        run_textbook(outer, bench)
        tree = Tree.of(outer, nlp, bench)
    else:
        if not settings.textbook:
            incumbent.offer(np.clip(0.0, *outer.box), "zero")
        root = solve_root(outer, bench)
        if start is not None and not incumbent.is_closed():
            try_start(outer, nlp, start)
        if (outer.nonconvex or settings.undercover) and not incumbent.is_closed():
            find_first_points(outer, nlp, settings, engines, root)
        if settings.obbt or (outer.nonconvex and settings.obbt is None):
            tighten_bounds(outer, bench, root)
        if not settings.textbook and not incumbent.is_closed():
            add_combinatorial_cuts(outer, nlp)
        tree = Tree.of(outer, nlp, bench)  # before any other bound, under which all nodes would look alike
        tree.use(at_root())
        if tree_lps == math.inf:
            SharedSearch(tree, outer, bench).run()
            return
        if tree_lps and tree.search(tree_lps):
            return
        if not incumbent.is_closed() and incumbent.bound > -math.inf:
            if tree_lps:
                note("What is left is a MILP; esh takes over, with the cuts and the incumbent")
            outcome.algorithm = "esh"
            EshLoop(outer, nlp, settings, engines).run()
    if not incumbent.is_closed():
        note("The master problems get no further; lp_bb takes over")
        SharedSearch(tree, outer, bench).run()


def _share_of_the_tree(formulation: Formulation, settings: Settings, engines: LinearEngines) -> float:
    """How many LPs the tree gets before master problems take over."""
    if settings.algorithm != "auto":
        return 0 if settings.algorithm == "esh" else math.inf
    if settings.textbook:
        return 0
    # One master settles a linear model, or any model if it takes lazy rows. Else the tree is faster,
    # as it is on products of binaries, whose structure a master would not see.
    one_master = (not formulation.nonlinear or engines.takes_lazy_rows) and not formulation.conjunctions
    return _TRIAL_LPS if one_master else math.inf
