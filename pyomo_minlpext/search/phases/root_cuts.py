"""The rounds of cuts at the root node."""

import math

from pyomo_minlpext import tolerances as tol
from pyomo_minlpext.core.compiled import Floats
from pyomo_minlpext.core.problem.graph import Form
from pyomo_minlpext.core.problem.tape import ints
from pyomo_minlpext.engines.subsolvers import Subsolvers
from pyomo_minlpext.presolve.costs import costs_near_selections
from pyomo_minlpext.relaxation.cuts.buffer import HULL
from pyomo_minlpext.relaxation.node.lp import LpSolution
from pyomo_minlpext.relaxation.subproblems.disjunct_bounds import SubproblemMethod
from pyomo_minlpext.relaxation.subproblems.strengthening import Strengthener
from pyomo_minlpext.search.assembly.parts import Parts
from pyomo_minlpext.search.parallel.strengthening import build_strengthener

#: The most rounds of the cut loop.
_ROUNDS = 100
#: At the end of the root: the most rounds, the share of the gap that a round has to close, and that all have to.
_LAST_ROUNDS, _ROUND_GAIN, _TOTAL_GAIN = 20, 0.01, 0.05
#: Where the nodes need no other cuts, these about triple their cost, and have to close this share.
_LINEAR_GAIN = 0.2
#: After this many rounds, they are given up unless they have closed this share of what they have to.
_TRIAL_ROUNDS, _TRIAL_SHARE = 4, 0.2
#: They are separated again once they would close this many times what they have to, which pays for a new tree too.
_RESUME_FACTOR = 1.5
#: The most subproblems for cut strengthening, if they are LPs and if they are NLPs.
_MAX_LPS, _MAX_NLPS = 600, 40


def root_cut_loop(parts: Parts, last_work: float = math.inf) -> LpSolution:
    """Propagate the global box, separate until the bound stalls or ``last_work`` is reached, and record that bound."""
    control = parts.control
    domain = parts.domain
    relaxation = parts.relaxation
    feasible = domain.propagate(domain.box, ints([-1]))
    solution = relaxation.cut_loop(domain.box, _ROUNDS, tol.STALL, last_work) if feasible else LpSolution.infeasible()
    control.incumbent.update_bound(solution.bound)
    return solution


def strengthen_root(parts: Parts, subsolvers: Subsolvers, solution: LpSolution) -> LpSolution:
    """Add cuts from subproblems: on the costs near selections, and under ``st`` or ``mt`` on the binding tangents."""
    if pairs := costs_near_selections(parts.formulation, parts.formulation.cost):
        _strengthen_costs(parts, build_strengthener(parts, subsolvers, SubproblemMethod.ONE_LP), pairs, solution.x)
        solution = root_cut_loop(parts)
    if subsolvers.settings.cut_strengthening != "auto" and solution.is_optimal():
        _strengthen_tangents(parts, build_strengthener(parts, subsolvers, SubproblemMethod.NLP), solution.x)
        solution = root_cut_loop(parts)
    return solution


def add_end_of_root_cuts(parts: Parts) -> bool:
    """Run the separators for the end of the root, such as Gomory and MIR, while they move the bound.

    Their cuts are dense, so they are discarded again unless together they close enough of the gap. Returns
    whether they stay. If the tree can do without any cuts, those from the disjunctions' boxes are then judged too.
    """
    formulation = parts.formulation
    budget, _, incumbent, _ = parts.control
    domain = parts.domain
    relaxation = parts.relaxation
    first = solution = relaxation.solve(domain.box)
    origins, stalled_rounds, older = set[int](), 0, relaxation.lp.pool.added()
    parts.separators.forget_failures()
    parts.separators.forgone = None
    for rounds in range(_LAST_ROUNDS):
        if not solution.is_optimal() or stalled_rounds >= 2:
            break
        is_hopeless = solution.bound - first.bound < _TRIAL_SHARE * _needed_gain(parts, first.bound)
        if rounds >= _TRIAL_ROUNDS and _has_light_nodes(parts) and is_hopeless:
            break
        with budget.timing("separation"):
            is_fractional = len(formulation.fractional(solution.x)) > 0
            found = parts.separators.separate_at_end_of_root(solution.x, tol.EFFICACY_OF_OPTIONAL_CUTS, is_fractional)
        if found is None:
            break
        relaxation.lp.add(found)
        origins.update(found.origin.tolist())
        before, solution = solution.bound, relaxation.cut_loop(domain.box, 3, tol.STALL)
        incumbent.update_bound(solution.bound)
        gap = min(incumbent.cutoff - before, 0.1 * abs(before) + tol.SMALL_SCALE)
        stalled_rounds = 0 if solution.bound - before > _ROUND_GAIN * gap else stalled_rounds + 1
    if solution.is_optimal():
        relaxation.lp.age_cuts(solution, limit=0, min_count=1)
        if not solution.bound - first.bound > _needed_gain(parts, first.bound):
            relaxation.lp.discard(relaxation.lp.pool.of_origins(tuple(origins), older))
            if _has_light_nodes(parts):
                parts.separators.forgone = _drop_weak_box_cuts(parts, first.bound), solution.bound
            return False
    return bool(origins)


def resume_cuts_if_they_pay(parts: Parts) -> bool:
    """Separate the discarded cuts again if the gap has become so small that they close enough. Return if they stay."""
    if parts.separators.forgone is None:
        return False
    without, with_cuts = parts.separators.forgone
    if not with_cuts - without > _RESUME_FACTOR * _needed_gain(parts, without):
        return False
    parts.relaxation.lp.move_to([0])
    parts.convex.use_hulls(True)
    root_cut_loop(parts)
    are_kept = add_end_of_root_cuts(parts)
    parts.separators.forgone = None
    return are_kept


def _has_light_nodes(parts: Parts) -> bool:
    """Whether the tree could do without any cuts: the problem is linear, and the planner has chosen no hull cuts."""
    return parts.formulation.is_linear and not len(parts.hulls.enabled)


def _needed_gain(parts: Parts, bound: float) -> float:
    """By how much cuts have to raise this bound in order to stay."""
    gap = parts.control.incumbent.cutoff - bound
    size = abs(bound) + tol.SMALL_SCALE
    if _has_light_nodes(parts):
        return _LINEAR_GAIN * (gap if gap < math.inf else size)
    return _TOTAL_GAIN * min(gap, size)


def _drop_weak_box_cuts(parts: Parts, bound: float) -> float:
    """End the cuts from the disjunctions' boxes, unless the bound owes enough to them. Return the bound after that."""
    relaxation = parts.relaxation
    relaxation.lp.discard(relaxation.lp.pool.of_origins((HULL,), 0))
    without = relaxation.solve(parts.domain.box).bound
    if bound - without > _needed_gain(parts, without):
        return root_cut_loop(parts).bound
    parts.convex.use_hulls(False)
    return without


def _strengthen_costs(parts: Parts, strengthener: Strengthener, pairs: list[tuple[int, int]], x: Floats) -> None:
    """Add cuts that bound a variable with a cost by what each alternative of a nearby selection forces on it.

    For example, the distance between two boxes is at least a width. ``pairs`` holds the selections and the variables.
    """
    budget, box, lp = parts.control.budget, parts.domain.box, parts.relaxation.lp
    last_lp, misses = budget.lp_solves + _MAX_LPS, 0
    for selection, j in pairs:
        if budget.lp_solves >= last_lp or misses >= 6:
            break
        sign, side = (-1.0, -box.lb[j]) if parts.formulation.cost[j] > 0 else (1.0, box.ub[j])
        cuts = strengthener.strengthen(Form({j: sign}), side, selection, x, tol.EFFICACY_OF_COSTLY_CUTS)
        misses = misses + 1 if cuts is None else -10
        if cuts is not None:
            lp.add(cuts)
            lp.pool.pin(1)


def _strengthen_tangents(parts: Parts, strengthener: Strengthener, x: Floats) -> None:
    """Strengthen the tangents that bind at the root, as Kronqvist and Misener do."""
    budget, cuts = parts.control.budget, parts.convex.tangents_at(x)
    if cuts is None:
        return
    last_nlp, last_lp = budget.nlp_solves + _MAX_NLPS, budget.lp_solves + _MAX_LPS
    for k in range(len(cuts.origin)):
        if budget.nlp_solves >= last_nlp or budget.lp_solves >= last_lp:
            break
        if strengthened := strengthener.strengthen_cut(cuts, k, x, tol.EFFICACY_TO_REUSE):
            parts.relaxation.lp.add(strengthened)
