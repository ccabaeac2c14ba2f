"""Which presolvers, propagators, separators, heuristics and branching rules run, when, and with what budget.

Each function returns the list of one kind, in the order in which they run. To add a plugin, write it in a file of its
own and give it a line here; its statistics then appear in the log under the name on that line.
"""

from functools import partial

from pyomo_minlpext.assembly.parts import Parts
from pyomo_minlpext.branching.pseudocosts import Pseudocosts
from pyomo_minlpext.branching.reliability import ReliabilityBranching, StrongBranchingBudget
from pyomo_minlpext.branching.rule import BranchingEntry, BranchingTiming
from pyomo_minlpext.branching.spatial import branch_spatially
from pyomo_minlpext.compiled import Floats
from pyomo_minlpext.conflicts.analysis import ConflictAnalysis
from pyomo_minlpext.control.settings import Settings
from pyomo_minlpext.cuts.convex import ConvexSeparator
from pyomo_minlpext.cuts.cycles import OddCycles
from pyomo_minlpext.cuts.envelopes import EnvelopeSeparator
from pyomo_minlpext.cuts.gomory_mir import GomoryMirSeparator
from pyomo_minlpext.cuts.separator import SeparatorEntry, SeparatorTiming
from pyomo_minlpext.engines.subsolvers import Subsolvers
from pyomo_minlpext.heuristics.diving import Diving
from pyomo_minlpext.heuristics.fixed_nlp import FixedNlp
from pyomo_minlpext.heuristics.heuristic import HeuristicEntry, HeuristicTiming, Schedule
from pyomo_minlpext.heuristics.milp_relaxation import from_milp_relaxation
from pyomo_minlpext.heuristics.multistart import multistart
from pyomo_minlpext.heuristics.neighbourhoods import NeighbourhoodSearch
from pyomo_minlpext.heuristics.schedules import LpShare, NlpShare, SuccessShare, UntilFeasible
from pyomo_minlpext.heuristics.start import complete_start
from pyomo_minlpext.heuristics.trivial import try_lp_point, try_zero
from pyomo_minlpext.heuristics.undercover import Undercover
from pyomo_minlpext.presolve.bounds import propagate_bounds
from pyomo_minlpext.presolve.convexify import convexify
from pyomo_minlpext.presolve.definitions import substitute_definitions
from pyomo_minlpext.presolve.formulation import Formulation
from pyomo_minlpext.presolve.hull import reformulate_as_hull
from pyomo_minlpext.presolve.presolver import PresolverEntry
from pyomo_minlpext.problem.problem import Box
from pyomo_minlpext.propagation.implied_rows import ImpliedRows
from pyomo_minlpext.propagation.lagrangian import LagrangianBounds
from pyomo_minlpext.propagation.propagator import PropagatorEntry
from pyomo_minlpext.relaxation.lp import Lp


def presolvers(settings: Settings) -> list[PresolverEntry]:
    """The presolvers. Those before convexification see the user's rows, and those after it convex rows and atoms."""
    definitions = partial(substitute_definitions, settings.assume_convex)
    return [
        PresolverEntry("bound propagation", propagate_bounds, enabled=settings.propagate_bounds),
        PresolverEntry("definitions", definitions, enabled=not settings.keep_definitions),
        PresolverEntry("convexification", partial(convexify, settings)),
        PresolverEntry("hull", reformulate_as_hull, enabled=settings.gdp == "hull"),
    ]


def propagators(
    implied_rows: ImpliedRows, lagrangian_bounds: LagrangianBounds, conflicts: ConflictAnalysis
) -> list[PropagatorEntry]:
    """The propagators that follow FBBT at every node."""
    return [
        PropagatorEntry("surrogate aggregations", implied_rows),
        PropagatorEntry("Lagrangian bounds", lagrangian_bounds),
        PropagatorEntry("conflicts", conflicts),
    ]


def separators(formulation: Formulation, box: Box, convex: ConvexSeparator, lp: Lp, seed: int) -> list[SeparatorEntry]:
    """The separators. ``box`` is the global one."""
    when, cycles = SeparatorTiming, OddCycles(formulation, box, seed)
    envelopes = EnvelopeSeparator(formulation.atoms)
    gomory_mir = GomoryMirSeparator(lp.pool, lp.basis_status, formulation.integer)
    return [
        SeparatorEntry("envelopes", envelopes, when.EVERY_ROUND, formulation.nonconvex, local=True, cut_factor=4),
        SeparatorEntry("tangents and hulls", convex, when.EVERY_ROUND),
        SeparatorEntry("odd cycles", cycles, when.AFTER_ROOT_HEURISTICS, cycles.has_cycle, backs_off=True),
        SeparatorEntry("Gomory and MIR", gomory_mir, when.END_OF_ROOT, len(formulation.integers) > 0),
    ]


def heuristics(parts: Parts, nlp: FixedNlp, subsolvers: Subsolvers, start: Floats, seed: int) -> list[HeuristicEntry]:
    """The heuristics. At the root the cheap ones come first, and the costly ones run only if those find nothing."""
    formulation, control, domain, relaxation = parts[:4]
    settings, engines, incumbent = subsolvers.settings, subsolvers.engines, control.incumbent
    nonconvex, integers, forced = formulation.nonconvex, len(formulation.integers), bool(settings.undercover)
    when, always, until_feasible = HeuristicTiming, Schedule(), UntilFeasible(control)

    diving = Diving(formulation, domain, relaxation, nlp, control)
    undercover = Undercover(formulation, domain.box, nlp, engines, seed, control)
    completion = None if settings.undercover is False else undercover.run
    user_start = partial(complete_start, start, formulation, domain, diving, nlp)
    lp_point = partial(try_lp_point, formulation, incumbent)
    random_starts = partial(multistart, formulation, nlp, completion, seed, control)
    milp = partial(from_milp_relaxation, formulation, relaxation.lp, nlp, engines, seed, control)
    neighbourhoods = NeighbourhoodSearch(formulation, incumbent, seed)
    root_dive = not (nonconvex or settings.textbook) and integers > 0
    return [
        HeuristicEntry("zero", partial(try_zero, incumbent), when.BEFORE_ROOT, always, not settings.textbook),
        HeuristicEntry("start", user_start, when.AFTER_ROOT_LP, always, len(start) > 0),
        HeuristicEntry("Undercover", undercover, when.AFTER_ROOT_LP, always, forced),
        HeuristicEntry("LP point", lp_point, when.AFTER_ROOT_LP, always, nonconvex or forced),
        HeuristicEntry("diving", diving.if_fractional, when.AFTER_ROOT_LP, always, nonconvex),
        HeuristicEntry(
            "multistart", random_starts, when.AFTER_ROOT_LP, until_feasible if integers else always, nonconvex
        ),
        HeuristicEntry(
            "Undercover", undercover, when.AFTER_ROOT_LP, until_feasible, nonconvex and settings.undercover is None
        ),
        HeuristicEntry("MILP relaxation", milp, when.AFTER_ROOT_LP, until_feasible, nonconvex and integers > 0),
        HeuristicEntry("diving", diving.unguided, when.AFTER_ROOT_OBBT, always, root_dive),
        HeuristicEntry("diving", diving.alternating, when.FRACTIONAL_NODE, LpShare(control, 250, 0.08, 0.02)),
        HeuristicEntry("local NLP", nlp.at_node, when.INTEGRAL_NODE, NlpShare(nlp), nonconvex),
        HeuristicEntry(
            "neighbourhoods", neighbourhoods, when.AFTER_PLUNGE, SuccessShare(control, 200, 0.1), integers >= 10
        ),
    ]


def branching_rules(parts: Parts, pseudocosts: Pseudocosts) -> list[BranchingEntry]:
    """The branching rules. A node is split by the first that offers a branching."""
    formulation, control, domain, relaxation = parts[:4]
    scores, strong = (
        parts.conflicts.pool.conflict_scores,
        StrongBranchingBudget(initial=600, per_node=0.5, max_at_node=40),
    )
    reliability = ReliabilityBranching(formulation, domain, relaxation, pseudocosts, scores, control, strong)
    spatial = partial(branch_spatially, formulation, domain.box, pseudocosts, scores)
    return [
        BranchingEntry("reliability", reliability, BranchingTiming.FRACTIONAL_NODE),
        BranchingEntry("spatial", spatial, BranchingTiming.INTEGRAL_NODE, formulation.nonconvex),
    ]
