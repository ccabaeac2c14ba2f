"""Which presolvers, propagators, separators, heuristics and branching rules run, when, and with what budget.

Each function returns the list of one kind, in the order in which they run. To add a plugin, write it in a file of its
own and give it a line here; its statistics then appear in the log under the name on that line.
"""

import math
from functools import partial

import numpy as np

from pyomo_minlpext.assembly.parts import Parts
from pyomo_minlpext.branching.choices import Choices
from pyomo_minlpext.branching.multiway import Multiway, branch_multiway
from pyomo_minlpext.branching.ordered import OrderedBranching
from pyomo_minlpext.branching.pseudocosts import Pseudocosts
from pyomo_minlpext.branching.reliability import ReliabilityBranching
from pyomo_minlpext.branching.rule import BranchingEntry, BranchingTiming
from pyomo_minlpext.branching.spatial import branch_spatially
from pyomo_minlpext.conflicts.analysis import ConflictAnalysis
from pyomo_minlpext.control import work
from pyomo_minlpext.control.control import Control
from pyomo_minlpext.control.gate import Keeps
from pyomo_minlpext.control.settings import Settings
from pyomo_minlpext.control.statistics import Statistics
from pyomo_minlpext.control.warm_start import DIVING, LINEAR_PRESOLVE
from pyomo_minlpext.cuts.cliques import CliqueSeparator
from pyomo_minlpext.cuts.convex import ConvexSeparator
from pyomo_minlpext.cuts.covers import CoverSeparator
from pyomo_minlpext.cuts.cycles import OddCycles
from pyomo_minlpext.cuts.eigenvectors import EigenvectorCuts
from pyomo_minlpext.cuts.envelopes import ENVELOPE_FACTOR, EnvelopeSeparator
from pyomo_minlpext.cuts.gomory_mir import GomoryMirSeparator
from pyomo_minlpext.cuts.hulls import HullSeparator
from pyomo_minlpext.cuts.implied_bounds import separate_implied_bounds
from pyomo_minlpext.cuts.separator import Separator, SeparatorEntry, SeparatorTiming
from pyomo_minlpext.cuts.zero_half import separate_zero_half
from pyomo_minlpext.engines.select import LocalSolver
from pyomo_minlpext.engines.subsolvers import Subsolvers
from pyomo_minlpext.heuristics.all_units import try_all_units
from pyomo_minlpext.heuristics.diving import Diving
from pyomo_minlpext.heuristics.earlier_solutions import try_earlier_solutions
from pyomo_minlpext.heuristics.fix_and_propagate import FixAndPropagate
from pyomo_minlpext.heuristics.fixed_nlp import MANY_INTEGERS, FixedNlp
from pyomo_minlpext.heuristics.heuristic import HeuristicEntry, HeuristicTiming, Schedule
from pyomo_minlpext.heuristics.local_branching import LocalBranching
from pyomo_minlpext.heuristics.milp_relaxation import from_milp_relaxation
from pyomo_minlpext.heuristics.multistart import Multistart
from pyomo_minlpext.heuristics.neighbourhoods import NeighbourhoodSearch
from pyomo_minlpext.heuristics.off_jumps import OffJumps
from pyomo_minlpext.heuristics.polish import Polish
from pyomo_minlpext.heuristics.pump import FeasibilityPump
from pyomo_minlpext.heuristics.schedules import (
    GapShare,
    GapShareUntilFeasible,
    LpShare,
    NlpShare,
    SuccessShare,
    UntilFeasible,
)
from pyomo_minlpext.heuristics.selection_search import SelectionSearch
from pyomo_minlpext.heuristics.start import complete_start
from pyomo_minlpext.heuristics.sub_minlp import search_as_subproblem
from pyomo_minlpext.heuristics.tools import PrimalTools
from pyomo_minlpext.heuristics.trivial import try_lp_point, try_zero
from pyomo_minlpext.heuristics.undercover import Undercover
from pyomo_minlpext.presolve.bounds import propagate_bounds
from pyomo_minlpext.presolve.convexify import convexify
from pyomo_minlpext.presolve.copies import disaggregate
from pyomo_minlpext.presolve.definitions import substitute_definitions
from pyomo_minlpext.presolve.exclusive_rows import merge_exclusive_rows
from pyomo_minlpext.presolve.formulation import Formulation
from pyomo_minlpext.presolve.linear import columns, rows
from pyomo_minlpext.presolve.linear.aggregation import aggregate_doubletons
from pyomo_minlpext.presolve.linear.alternatives import merge_alternatives
from pyomo_minlpext.presolve.linear.complements import eliminate_complements
from pyomo_minlpext.presolve.linear.rounds import Reduction, reduce_linear_part
from pyomo_minlpext.presolve.periods import confine_to_periods
from pyomo_minlpext.presolve.poles import bound_denominators
from pyomo_minlpext.presolve.presolver import PresolverEntry
from pyomo_minlpext.presolve.recovery import recover_disjunctions
from pyomo_minlpext.presolve.shaving import shave_integer_ranges, shave_unbounded_ranges
from pyomo_minlpext.presolve.signomials import rewrite_signomials
from pyomo_minlpext.presolve.undo_big_m import undo_big_m
from pyomo_minlpext.presolve.undo_hull import undo_hull
from pyomo_minlpext.presolve.vertices import restrict_to_vertices
from pyomo_minlpext.problem.discontinuities import has_jumps
from pyomo_minlpext.problem.problem import Box, Problem
from pyomo_minlpext.propagation.implied_rows import ImpliedRows
from pyomo_minlpext.propagation.lagrangian import LagrangianBounds
from pyomo_minlpext.propagation.propagator import PropagatorEntry
from pyomo_minlpext.relaxation.lp import Lp

#: A problem with this many variables is large.
_LARGE = 500
#: A presolve of this many seconds of work is long.
_LONG_PRESOLVE = 3.0
#: On a linear problem of moderate size, the costly heuristics wait this many times as long.
_LINEAR_DELAY = 3.0


def _is_moderate(problem: Problem) -> bool:
    return work.of_presolve(problem) < 0.5 * work.SECOND


def presolvers(settings: Settings, statistics: Statistics) -> list[PresolverEntry]:
    """The presolvers. Those before convexification see the user's rows, and those after it convex rows and atoms."""
    definitions = partial(substitute_definitions, settings.assume_convex)
    linear = partial(reduce_linear_part, linear_reductions(), statistics)
    everything, reduces, rewrites = Keeps.ALL_POINTS, settings.reduces_model, not settings.mode.as_written
    is_linear_due = reduces and LINEAR_PRESOLVE not in settings.mode.idle_steps
    return [
        PresolverEntry("undoing gdp.hull", undo_hull, Keeps.ONE_OPTIMUM, reduces and settings.gdp == "auto"),
        PresolverEntry("undoing gdp.bigm", undo_big_m, Keeps.ONE_OPTIMUM, reduces and settings.gdp == "auto"),
        PresolverEntry("bound propagation", propagate_bounds, everything, settings.mode.propagate_bounds),
        PresolverEntry("alternatives", merge_alternatives, Keeps.ONE_OPTIMUM, reduces),
        PresolverEntry("complements", eliminate_complements, Keeps.ONE_OPTIMUM, reduces),
        PresolverEntry("linear presolve", linear, Keeps.ONE_OPTIMUM, is_linear_due),
        PresolverEntry("denominators", bound_denominators, everything, rewrites),
        PresolverEntry("periods", confine_to_periods, Keeps.ONE_OPTIMUM),
        PresolverEntry("shaving", shave_unbounded_ranges, Keeps.BELOW_CUTOFF),
        PresolverEntry("integer shaving", shave_integer_ranges, everything, rewrites),
        PresolverEntry("definitions", definitions, everything, not settings.mode.keep_definitions),
        PresolverEntry("vertices", restrict_to_vertices, Keeps.ONE_OPTIMUM, reduces and not settings.assume_convex),
        PresolverEntry("signomials", rewrite_signomials, everything, rewrites),
        PresolverEntry("disjunctions", recover_disjunctions, everything),
        PresolverEntry("exclusive rows", merge_exclusive_rows, everything, reduces or settings.mode.merge_rows),
        PresolverEntry("hull", partial(disaggregate, settings.gdp == "hull"), everything),
        PresolverEntry("convexification", partial(convexify, settings), everything),
    ]


def linear_reductions() -> dict[str, Reduction]:
    """The reductions of one round of linear presolve. Each keeps at least one optimum."""
    return {
        "fixed variables": rows.remove_fixed_variables,
        "singleton rows": rows.bounds_from_singleton_rows,
        "redundant rows": rows.remove_redundant_sides,
        "parallel rows": rows.merge_parallel_rows,
        "dominated rows": rows.remove_dominated_rows,
        "dual fixing": columns.fix_by_locks,
        "dominated columns": columns.fix_dominated_columns,
        "parallel columns": columns.merge_parallel_columns,
        "singleton columns": columns.remove_singleton_columns,
        "aggregation": aggregate_doubletons,
    }


def propagators(
    implied_rows: ImpliedRows, lagrangian_bounds: LagrangianBounds, conflicts: ConflictAnalysis
) -> list[PropagatorEntry]:
    """The propagators that follow FBBT at every node."""
    return [
        PropagatorEntry("added rows", implied_rows, is_compiled=True),
        PropagatorEntry("Lagrangian bounds", lagrangian_bounds, is_compiled=True),
        PropagatorEntry("conflicts", conflicts, is_compiled=True),
    ]


def separators(
    formulation: Formulation, box: Box, convex: ConvexSeparator, hulls: HullSeparator, lp: Lp, seed: int
) -> list[SeparatorEntry]:
    """The separators. ``box`` is the global one."""
    when, cycles = SeparatorTiming, OddCycles(formulation, box, seed)
    envelopes, eigenvectors = EnvelopeSeparator(formulation.atoms), EigenvectorCuts(formulation.lifted, box)
    gomory_mir = GomoryMirSeparator(formulation, lp.pool, lp.basis_status)
    combinatorial: dict[str, Separator] = {
        "knapsack covers": CoverSeparator(formulation),
        "cliques": CliqueSeparator(formulation),
        "implied bounds": partial(separate_implied_bounds, formulation),
        "zero-half": partial(separate_zero_half, formulation.linear, formulation.integer),
    }
    return [
        SeparatorEntry(
            "envelopes",
            envelopes,
            when.EVERY_ROUND,
            formulation.nonconvex,
            local=True,
            cut_factor=ENVELOPE_FACTOR,
            is_compiled=True,
        ),
        SeparatorEntry("tangents and hulls", convex, when.EVERY_ROUND, is_compiled=True),
        SeparatorEntry(
            "hull cuts", hulls, when.EVERY_ROUND, len(formulation.lifted.disjunctions) > 0, is_compiled=True
        ),
        SeparatorEntry("odd cycles", cycles, when.AFTER_ROOT_HEURISTICS, cycles.has_cycle, backs_off=True),
        SeparatorEntry("eigenvectors", eigenvectors, when.END_OF_ROOT_AT_ANY_POINT, bool(eigenvectors.sets)),
        SeparatorEntry("Gomory and MIR", gomory_mir, when.END_OF_ROOT),
        *(
            SeparatorEntry(name, separator, when.END_OF_ROOT, backs_off=True)
            for name, separator in combinatorial.items()
        ),
    ]


def early_heuristics(
    problem: Problem, tools: PrimalTools, local: LocalSolver, control: Control
) -> list[HeuristicEntry]:
    """The heuristics that run before presolve, which on a large problem may take long."""
    when, entries = HeuristicTiming.BEFORE_PRESOLVE, []
    if tools.start is not None:
        is_known = tools.warm_start is not None and bool(tools.warm_start.points)
        entries.append(HeuristicEntry("local solve", partial(tools.start.before_presolve, is_known), when))
    if tools.jump is not None and problem.size >= _LARGE and (problem.graph.nodes or not _is_moderate(problem)):
        entries.append(HeuristicEntry("feasibility jump", tools.jump, when))
    if any(problem.integer) and work.of_presolve(problem) > _LONG_PRESOLVE * work.SECOND:
        all_units = partial(try_all_units, problem, local, control)
        entries.append(HeuristicEntry("all units", all_units, when, UntilFeasible(control)))
    return entries


def heuristics(
    parts: Parts, nlp: FixedNlp, subsolvers: Subsolvers, tools: PrimalTools, seed: int
) -> list[HeuristicEntry]:
    """The heuristics. At the root the cheap ones come first, and the costly ones run only if those find nothing."""
    formulation = parts.formulation
    control = parts.control
    domain = parts.domain
    relaxation = parts.relaxation
    settings, engines, incumbent = subsolvers.settings, subsolvers.engines, control.incumbent
    nonconvex, integers, forced = formulation.nonconvex, len(formulation.integers), bool(settings.undercover)
    when, always, until_feasible = HeuristicTiming, Schedule(), UntilFeasible(control)

    start = np.empty(0) if tools.start is None else tools.start.values
    diving = Diving(formulation, domain, relaxation, nlp, control)
    undercover = Undercover(formulation, domain.box, nlp, engines, seed, control)
    multistart = Multistart(formulation, nlp, None if settings.undercover is False else undercover.run, seed, control)
    user_start = partial(complete_start, start, formulation, domain, diving, nlp)
    lp_point = partial(try_lp_point, formulation, incumbent)
    milp = partial(from_milp_relaxation, formulation, relaxation.lp, nlp, engines, seed, control)
    points = [incumbent.units.to_scaled(point) for point in tools.warm_start.points] if tools.warm_start else []
    earlier = partial(try_earlier_solutions, points, formulation, nlp, incumbent)
    # The last solve's best solution is seldom improved on at the root.
    unless_known = until_feasible if points else always
    dives = LpShare(control, 250, 0.08, 0.005, at_root=not points or DIVING not in settings.mode.idle_steps)
    root_dive = not (nonconvex or settings.textbook) and integers > 0
    entries = [
        HeuristicEntry("zero", partial(try_zero, incumbent), when.BEFORE_ROOT, always, not settings.textbook),
        HeuristicEntry("earlier solutions", earlier, when.BEFORE_ROOT, always, bool(points)),
        HeuristicEntry("start", user_start, when.AFTER_ROOT_LP, unless_known, len(start) > 0),
        HeuristicEntry("Undercover", undercover, when.AFTER_ROOT_LP, always, forced),
        HeuristicEntry("LP point", lp_point, when.AFTER_ROOT_LP, always, nonconvex or forced),
        HeuristicEntry("diving", diving.if_fractional, when.AFTER_ROOT_LP, unless_known, nonconvex),
        HeuristicEntry(
            "multistart",
            multistart.until_feasible,
            when.AFTER_ROOT_LP,
            until_feasible if integers else unless_known,
            nonconvex,
        ),
        HeuristicEntry(
            "Undercover", undercover, when.AFTER_ROOT_LP, until_feasible, nonconvex and settings.undercover is None
        ),
        HeuristicEntry("MILP relaxation", milp, when.AFTER_ROOT_LP, until_feasible, nonconvex and integers > 0),
        HeuristicEntry("diving", diving.unguided, when.AFTER_ROOT_OBBT, unless_known, root_dive),
        HeuristicEntry("diving", diving.alternating, when.FRACTIONAL_NODE, dives),
        HeuristicEntry("local NLP", nlp.at_node, when.INTEGRAL_NODE, NlpShare(nlp), nonconvex),
    ]
    if tools.start is not None:
        schedule = GapShare(control, delay=0.3, rate=0.5, patience=math.inf)
        entries.append(HeuristicEntry("local solve", tools.start, when.BETWEEN_NODES, schedule, not settings.textbook))
    if tools.solve_subproblem is not None and has_jumps(incumbent.units.scaled):
        off_jumps = OffJumps(tools.solve_subproblem, incumbent)
        entries.append(HeuristicEntry("off the jumps", off_jumps, when.INTEGRAL_NODE, off_jumps))
    if not settings.textbook and not settings.mode.is_subproblem:
        entries += _heuristics_between_nodes(parts, nlp, subsolvers, tools, seed, multistart, undercover)
    return entries


def _heuristics_between_nodes(
    parts: Parts,
    nlp: FixedNlp,
    subsolvers: Subsolvers,
    tools: PrimalTools,
    seed: int,
    multistart: Multistart,
    undercover: Undercover,
) -> list[HeuristicEntry]:
    """The heuristics for a search that takes long. A share is a delay in seconds, a rate and a patience."""
    formulation = parts.formulation
    control = parts.control
    domain = parts.domain
    relaxation = parts.relaxation
    settings, incumbent, when = subsolvers.settings, control.incumbent, HeuristicTiming.BETWEEN_NODES
    nonconvex, integers = formulation.nonconvex, len(formulation.integers)
    total = GapShare(control, delay=0.2, rate=1.0, patience=math.inf)
    share, until_feasible = (partial(kind, control, total=total) for kind in (GapShare, GapShareUntilFeasible))
    # With few integers, trying their neighbouring values does more than searching among them.
    is_process_model = nonconvex and integers <= MANY_INTEGERS

    start = np.empty(0) if tools.start is None else tools.start.values
    polish = Polish(formulation, relaxation, nlp, incumbent)
    propagation = FixAndPropagate(formulation, relaxation, nlp, seed, control)
    pump = FeasibilityPump(formulation, relaxation.lp, nlp, subsolvers.engines, seed, control)
    selections = SelectionSearch(formulation, domain.box, relaxation, nlp, start, seed, control)
    # The tree of a linear problem of moderate size finds good points itself, and is best left alone for some seconds.
    is_quick = formulation.is_linear and _is_moderate(formulation.lifted)
    delay = _LINEAR_DELAY if is_quick else 1.0
    is_large = tools.solve_subproblem is not None and formulation.lifted.size >= _LARGE
    searches = []
    if is_quick or not is_large:
        subtrees = NeighbourhoodSearch(formulation, incumbent, seed)
        schedule: Schedule = SuccessShare(control, 0 if is_quick else 200, 0.1)
        searches.append(HeuristicEntry("neighbourhoods", subtrees, when, schedule, integers >= 10))
    if tools.solve_subproblem is not None and is_large:
        search = partial(search_as_subproblem, formulation, domain.box, tools.solve_subproblem, incumbent)
        subproblems = NeighbourhoodSearch(formulation, incumbent, seed, search)
        schedule = share(2.0 * delay, 0.2 if is_process_model else 1.0, 5)
        searches.append(HeuristicEntry("sub-MINLPs", subproblems, when, schedule, integers >= 10))
        flips = LocalBranching(formulation, tools.solve_subproblem, incumbent)
        schedule = share(4.0 * delay, 0.4, 1)
        searches.append(HeuristicEntry("local branching", flips, when, schedule, integers > MANY_INTEGERS))
    mixed, covers = nonconvex and integers > 0, settings.undercover is not False
    return [
        *([HeuristicEntry("feasibility jump", tools.jump, when, share(delay, 0.1, 2))] if tools.jump else []),
        HeuristicEntry("polish", polish, when, share(1.5, 0.1, 5), not formulation.integer.all()),
        HeuristicEntry("fix and propagate", propagation, when, until_feasible(0.5, 0.1, 30), integers > 0),
        HeuristicEntry(
            "selections", selections, when, share(1.0, 1.5 if is_process_model else 0.2, min(1 + integers, 6)), mixed
        ),
        *searches,
        HeuristicEntry("multistart", multistart.one_more, when, share(1.0, 0.1 if integers else 0.5, 8), nonconvex),
        HeuristicEntry("Undercover", undercover.from_incumbent, when, share(3.0, 0.2, 2), mixed and covers),
        HeuristicEntry("feasibility pump", pump, when, until_feasible(2.0, 0.1, 3), integers > 0),
    ]


def branching_rules(parts: Parts, pseudocosts: Pseudocosts) -> list[BranchingEntry]:
    """The branching rules. A node is split by the first that offers a branching."""
    formulation = parts.formulation
    control = parts.control
    domain = parts.domain
    relaxation = parts.relaxation
    scores = parts.conflicts.pool.conflict_scores
    reliability = ReliabilityBranching(formulation, domain, relaxation, pseudocosts, scores, control)
    spatial = partial(branch_spatially, formulation, domain.box, pseudocosts, scores)
    ordered, choices = OrderedBranching(formulation), Choices.of(formulation)
    multiway, has_choices = partial(branch_multiway, Multiway.of(choices, pseudocosts)), len(choices.member) > 0
    return [
        BranchingEntry("long selections", ordered, BranchingTiming.FRACTIONAL_NODE, bool(ordered.selections)),
        BranchingEntry("multiway", multiway, BranchingTiming.FRACTIONAL_NODE, has_choices, is_compiled=True),
        BranchingEntry("reliability", reliability, BranchingTiming.FRACTIONAL_NODE, is_compiled=True),
        BranchingEntry("spatial", spatial, BranchingTiming.INTEGRAL_NODE, formulation.nonconvex, is_compiled=True),
    ]
