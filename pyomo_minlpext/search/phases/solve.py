"""One solve, from a Problem to an Outcome."""

import math
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from pyomo_minlpext import tolerances as tol
from pyomo_minlpext.core.compiled import Floats
from pyomo_minlpext.core.control import work
from pyomo_minlpext.core.control.budget import STOP_EXCEPTIONS, Status, Stop, status_of
from pyomo_minlpext.core.control.control import Control
from pyomo_minlpext.core.control.incumbent import Incumbent
from pyomo_minlpext.core.control.memory import paused_garbage_collection
from pyomo_minlpext.core.control.settings import OtherModeNeeded, Settings
from pyomo_minlpext.core.control.warm_start import SYMMETRY, WarmStartData
from pyomo_minlpext.core.control.watchdog import within_limits
from pyomo_minlpext.core.problem.discontinuities import has_jumps
from pyomo_minlpext.core.problem.problem import Problem
from pyomo_minlpext.core.problem.ranges import Ranges
from pyomo_minlpext.core.propagation.fbbt import Fbbt
from pyomo_minlpext.engines.subsolvers import Subsolvers, open_subsolvers
from pyomo_minlpext.presolve.formulation import Formulation, formulate
from pyomo_minlpext.search.assembly.build import (
    build_fixed_nlp,
    build_heuristics,
    build_parts,
    build_tree,
    presolve,
    run_early_heuristics,
)
from pyomo_minlpext.search.assembly.parts import Parts
from pyomo_minlpext.search.blocks.search import BlockSearch
from pyomo_minlpext.search.heuristics.jump import FeasibilityJump
from pyomo_minlpext.search.heuristics.sub_minlp import SubproblemLimits, SubproblemResult
from pyomo_minlpext.search.heuristics.tools import PrimalTools
from pyomo_minlpext.search.heuristics.user_start import UserStart
from pyomo_minlpext.search.parallel.tree_search import TreeSearch
from pyomo_minlpext.search.phases.better_cutoff import BetterCutoff
from pyomo_minlpext.search.phases.decomposition import solve_components
from pyomo_minlpext.search.phases.esh import EshLoop
from pyomo_minlpext.search.phases.master import obstacle_to_masters
from pyomo_minlpext.search.phases.master_trial import MasterTrials
from pyomo_minlpext.search.phases.outcome import Outcome
from pyomo_minlpext.search.phases.race import Race
from pyomo_minlpext.search.phases.ratio import closes_gap_of_ratio
from pyomo_minlpext.search.phases.reduced import ReducedTurns
from pyomo_minlpext.search.phases.rivals import RivalEntry, Rivals
from pyomo_minlpext.search.phases.root import (
    add_first_tangents,
    add_symmetry_breaking,
    postpones_milp_cuts,
    process_root,
)
from pyomo_minlpext.search.phases.selections import closes_gap_by_selections
from pyomo_minlpext.search.phases.semidefinite import SemidefiniteTurns
from pyomo_minlpext.search.phases.solver_plan import Restart, SolverPlan
from pyomo_minlpext.search.phases.stages import ends_without_milp_cuts, search_in_stages
from pyomo_minlpext.search.phases.textbook import run_textbook
from pyomo_minlpext.search.tree.nodes import NodeBounder


class TreeAids(NamedTuple):
    """What a method from a higher layer adds to the tree search: bounds for its nodes, or rivals."""

    bounder: NodeBounder | None = None
    rivals: tuple[RivalEntry, ...] = ()


#: Such a method, which is called on the finished root.
RootStep = Callable[[Problem, Parts, Subsolvers], TreeAids]


def solve(
    problem: Problem,
    settings: Settings,
    control: Control,
    start: Floats | None = None,
    at_root: RootStep | None = None,
    warm_start: WarmStartData | None = None,
) -> Outcome:
    """Minimise a problem. A limit or an interruption does not raise, but shows in the outcome's status.

    ``start`` holds the user's start values, with NaN where there is none. ``at_root`` is called after the root node.
    ``warm_start`` comes from the last solve of the model, and gets this one's pseudocosts.
    """
    outcome = _attempt(problem, settings, control, start, at_root, warm_start)
    return solve_plainly(problem, settings, control) if control.incumbent.refutation else outcome


def solve_plainly(problem: Problem, settings: Settings, control: Control) -> Outcome:
    """Solve again with the plainest methods, after a proof has been refuted. If theirs is too, there is no bound."""
    settings, incumbent = settings.plainest(), control.incumbent
    control.observer.note(f"Starting again with the plainest methods, since {incumbent.refutation}")
    control.budget.events["refuted proofs"] += 1
    control.debug.restart()
    incumbent.start_again(settings.mode.needs)
    incumbent.units.are_provisional = False
    return _attempt(problem, settings, control)


def _attempt(
    problem: Problem,
    settings: Settings,
    control: Control,
    start: Floats | None = None,
    at_root: RootStep | None = None,
    warm_start: WarmStartData | None = None,
) -> Outcome:
    """Search with these settings, until that ends or its proof is refuted."""
    outcome, incumbent = Outcome(control.budget), control.incumbent
    if has_jumps(problem):  # the one optimum that these keep might lie on a jump, and be no solution
        settings = replace(settings, presolve=False, symmetry=False)
    try:
        with open_subsolvers(settings, control.budget) as subsolvers:

            def run() -> None:
                tools = primal_tools(problem, start, subsolvers, control)._replace(warm_start=warm_start)
                _solve_with_restarts(problem, subsolvers, control, outcome, tools, at_root)

            within_limits(control.budget, run)
    except STOP_EXCEPTIONS as status:
        outcome.status = status_of(status)
    incumbent.use_reformulation(problem)
    conclude(outcome, incumbent)
    return outcome


def conclude(outcome: Outcome, incumbent: Incumbent) -> None:
    """Fill in the outcome's solutions and bound, and the status that follows from them."""
    if incumbent.refutation and outcome.status.is_proof():
        outcome.status = Status.UNRESOLVED
    if outcome.status == Status.UNBOUNDED:
        incumbent.bound = -math.inf
    elif incumbent.is_gap_closed():
        outcome.status = Status.INFEASIBLE if incumbent.point is None else Status.OPTIMAL
    outcome.reason = _why_unresolved(incumbent) if outcome.status == Status.UNRESOLVED else ""
    outcome.point, outcome.objective = incumbent.point, incumbent.value
    outcome.others = [entry for entry in incumbent.pool.entries if entry[0] >= incumbent.value][1:]
    outcome.bound = min(incumbent.bound, incumbent.value)


def _solve_with_restarts(
    problem: Problem,
    subsolvers: Subsolvers,
    control: Control,
    outcome: Outcome,
    tools: PrimalTools,
    at_root: RootStep | None,
) -> None:
    """Run the early heuristics, and then presolve and search as often as the search asks for that."""
    _bound_by_intervals(problem, subsolvers.settings, control)
    run_early_heuristics(problem, tools, subsolvers, control)
    if subsolvers.settings.reduces_model and closes_gap_of_ratio(problem, tools.solve_subproblem, control):
        outcome.convex = False
        return None
    while True:
        try:
            return _presolve_and_search(problem, subsolvers, control, outcome, tools, at_root)
        except OtherModeNeeded as needed:
            note, changes = needed.args
            control.observer.note(note)
            control.budget.events["restarts"] += 1
            control.debug.restart()
            subsolvers.workers.discard_tasks()
            subsolvers = subsolvers._replace(settings=subsolvers.settings.in_mode(**changes))
        except Restart as restart:
            problem = restart.problem


def _bound_by_intervals(problem: Problem, settings: Settings, control: Control) -> None:
    """Give a problem whose presolve will take long a first bound: the least objective on its propagated box."""
    if work.of_presolve(problem) > work.SECOND and Fbbt(problem, settings.feasibility_tolerance).run_all(
        box := problem.box()
    ):
        bounded = problem.with_rows([])
        bounded.set_box(box)
        ranges = Ranges(bounded)
        size = abs(problem.objective.const) + sum(
            abs(coef * ranges.of(ref)[coef < 0]) for ref, coef in problem.objective.terms.items()
        )
        if size < math.inf:
            bound = ranges.of_form(problem.objective)[0] - tol.PROOF_MARGIN * size
            control.debug.check_bound(True, bound, "interval arithmetic on the objective")
            control.incumbent.update_bound(bound)


def primal_tools(problem: Problem, start: Floats | None, subsolvers: Subsolvers, control: Control) -> PrimalTools:
    """The heuristics' tools for one solve. A subproblem gets none with which to start further ones."""
    settings = subsolvers.settings
    user_start = None if start is None else UserStart(control.incumbent.units, start, subsolvers.local, control)
    if settings.mode.is_subproblem or settings.textbook:
        return PrimalTools(user_start)
    jump = FeasibilityJump(problem, settings.seed, control)
    return PrimalTools(user_start, jump if jump.applies() else None, partial(_solve_subproblem, settings, control))


def _solve_subproblem(
    settings: Settings, outer: Control, problem: Problem, limits: SubproblemLimits
) -> SubproblemResult:
    """A ``SubproblemSolver``: a solve of its own in this process, under the cutoff and the budget of ``outer``.

    Its gap is a little smaller than the outer one, so that its bound passes the cutoff that its solution sets there.
    """
    budget = outer.budget
    work_limit = limits.seconds * work.SECOND + 3 * work.of_presolve(problem)
    settings = replace(
        settings.in_mode(is_subproblem=True, work_limit=work_limit),
        time_limit=budget.remaining(),
        node_limit=limits.nodes,
        abs_gap=0.9 * outer.incumbent.allowed_gap(0.0),
        rel_gap=0.9 * settings.rel_gap,
        algorithm="lp_bb",
        obbt=settings.obbt if limits.needs_bound else False,
        threads=1,
        executor=None,
    )
    control = Control.of(problem, settings)
    control.incumbent.set_cutoff(outer.incumbent.cutoff)
    with budget.timing("sub-MINLPs"):
        outcome = solve(problem, settings, control)
    budget.work += control.budget.work
    if outcome.status in (Status.INTERRUPTED, Status.MEMORY_LIMIT):
        raise Stop(outcome.status)
    return SubproblemResult(outcome.status, outcome.point, outcome.bound)


def _why_unresolved(incumbent: Incumbent) -> str:
    if incumbent.refutation:
        return incumbent.refutation
    if incumbent.bound == -math.inf:
        return "the objective could be neither bounded nor shown to be unbounded along a ray"
    if incumbent.point is None:
        return "no point meets the feasibility tolerance, and nothing is left to branch on to prove that none exists"
    return "the gap is open at the limit of the relaxation's accuracy, and nothing is left to branch on"


def _presolve_and_search(
    problem: Problem,
    subsolvers: Subsolvers,
    control: Control,
    outcome: Outcome,
    tools: PrimalTools,
    at_root: RootStep | None,
) -> None:
    """Make one attempt at the solve. Raises ``OtherModeNeeded`` or ``Restart`` if there is to be another."""
    first_work = control.budget.work
    semidefinite = SemidefiniteTurns(subsolvers, control, outcome)
    with control.budget.timing("presolve"), paused_garbage_collection():
        formulation = _presolve(problem, subsolvers.settings, control, outcome, semidefinite)
        parts = build_parts(formulation, subsolvers, control)
    first_work += semidefinite.lead_work
    if formulation.lifted.size:
        _search(problem, parts, subsolvers, outcome, tools, at_root, first_work, semidefinite)
    else:
        control.incumbent.try_solution(np.empty(0), "presolve")
        control.incumbent.update_bound(math.inf)


def _presolve(
    problem: Problem, settings: Settings, control: Control, outcome: Outcome, semidefinite: SemidefiniteTurns
) -> Formulation:
    """Presolve and formulate the problem, and log what was proved about convexity."""
    control.budget.work += work.of_presolve(problem)
    presolved = presolve(problem, settings, control, semidefinite.lead_if_dense)
    if outcome.convex is None or presolved.unproved:  # fixing integers may leave a convex part of the problem
        outcome.convex = not presolved.unproved
    if presolved.unproved:
        component, term = presolved.unproved[0]
        which = f"{len(presolved.unproved)} terms, such as {term} in '{component}'"
        verdict = (
            f"ASSUMED for {which}, so the bound is not proved" if settings.assume_convex else f"not proved for {which}"
        )
        control.observer.note(f"Convexity: {verdict}" + "; branching is spatial" * bool(presolved.problem.atoms))
    else:
        control.observer.note("Convexity: proved")
    formulation = formulate(presolved, settings, control)
    control.observer.note(
        f"Relaxation: {formulation.lifted.size} variables, {len(formulation.linear.lo)} linear rows, "
        f"{len(formulation.nonlinear)} convex rows, {len(formulation.selections)} selections"
    )
    if (quadratic := formulation.quadratic) is not None:
        control.observer.note(
            f"Nodes are bounded by a QP: {len(quadratic.variables)} variables in squares, "
            f"{len(quadratic.perspective.on)} perspective terms"
        )
    return formulation


def _search(
    problem: Problem,
    parts: Parts,
    subsolvers: Subsolvers,
    outcome: Outcome,
    tools: PrimalTools,
    at_root: RootStep | None,
    first_work: float,
    semidefinite: SemidefiniteTurns,
) -> None:
    """Process the root, and close the gap by the tree or by master problems. The tree finishes what they leave."""
    settings, _, engines, local, _ = subsolvers
    formulation, incumbent, note = parts.formulation, parts.control.incumbent, parts.control.observer.note
    uses_masters = settings.algorithm == "esh" or (settings.algorithm == "auto" and settings.textbook)
    if uses_masters and (obstacle := obstacle_to_masters(formulation, incumbent.allowed_gap(0.0))):
        note(f"Master problems cannot be trusted, since {obstacle}; lp_bb is used instead")
        uses_masters = False
    outcome.algorithm = "nlp_bb" if settings.algorithm == "nlp_bb" else "esh" if uses_masters else "lp_bb"
    note(f"Algorithm: {outcome.algorithm}, with {settings.mip_solver} and {local.name}")
    nlp = build_fixed_nlp(parts, subsolvers)
    if settings.textbook and uses_masters:
        run_textbook(parts, subsolvers)
        tree = build_tree(parts, nlp, subsolvers, incumbent.bound)
    else:
        better_cutoff = BetterCutoff(problem, parts, subsolvers)
        race = Race(parts, settings.seed)
        race.before_root(parts.control.budget.work - first_work)
        reduced = ReducedTurns(parts, subsolvers)
        first_work += reduced.lead()
        if incumbent.is_gap_closed():
            return
        first_work += race.work()
        heuristics = build_heuristics(parts, nlp, subsolvers, tools)
        reduces = settings.reduces_model and not settings.mode.is_subproblem
        decompose = partial(solve_components, formulation, solve, settings, parts.control) if reduces else None
        if settings.algorithm == "auto" and not settings.textbook:
            add_first_tangents(parts, nlp)
        plan = SolverPlan(problem, parts, subsolvers)
        process_root(parts, subsolvers, heuristics, plan, decompose)
        better_cutoff.restart_if_it_pays()
        seeks_symmetry = settings.symmetry and SYMMETRY not in settings.mode.idle_steps
        if seeks_symmetry and not (settings.textbook or settings.mode.is_subproblem or incumbent.is_gap_closed()):
            add_symmetry_breaking(parts)
        root_bound = incumbent.bound  # from before ``at_root``, under whose bound all nodes would look alike
        aids = at_root(problem, parts, subsolvers) if at_root else TreeAids()
        if incumbent.is_gap_closed():
            return
        tree = build_tree(parts, nlp, subsolvers, root_bound, aids.bounder, heuristics=heuristics)
        if tools.warm_start is not None:
            tools.warm_start.continue_in(tree.solver.pseudocosts)
        if not uses_masters:
            root_work = parts.control.budget.work - first_work
            if postpones_milp_cuts(parts, settings) and ends_without_milp_cuts(parts, tree, root_work):
                return
            if closes_gap_by_selections(parts, tree, tools, heuristics):
                return
            masters = MasterTrials(parts, nlp, subsolvers, outcome)
            entries = [reduced.as_rival(), *_rivals(parts, subsolvers, semidefinite), *aids.rivals]
            rivals = Rivals(entries if reduces else [], parts.control)
            root_work = parts.control.budget.work - first_work
            search_in_stages(parts, subsolvers, tree, root_work, plan, masters, race, better_cutoff, rivals)
            return
        if not incumbent.is_gap_closed() and incumbent.bound > -math.inf:
            EshLoop(parts, nlp, settings, engines).run()
    if not incumbent.is_gap_closed():
        note("The master problems get no further; lp_bb takes over")
        TreeSearch(tree, parts, subsolvers).run()


def _rivals(parts: Parts, subsolvers: Subsolvers, semidefinite: SemidefiniteTurns) -> list[RivalEntry]:
    """The searches that may take turns with the tree."""
    blocks = partial(BlockSearch.of, parts.formulation, parts.domain.box, solve, subsolvers, parts.control)
    quadratic = partial(semidefinite.as_rival, parts.formulation.unlifted, parts.domain.box)
    return [
        RivalEntry(
            "blocks", blocks, delay=0.0, stalled=0.35, share=0.5, uses_workers=True, earned_share=4.0, needs_a_pass=True
        ),
        RivalEntry("semidefinite", quadratic, delay=0.0, stalled=0.5, share=0.5),
    ]
