"""The rounds of cuts at the root node."""

import math

from pyomo_minlpext import tolerances as tol
from pyomo_minlpext.core.compiled import Floats
from pyomo_minlpext.core.problem.tape import ints
from pyomo_minlpext.engines.subsolvers import Subsolvers
from pyomo_minlpext.relaxation.cuts.buffer import HULL
from pyomo_minlpext.relaxation.node.lp import LpSolution
from pyomo_minlpext.relaxation.subproblems.disjunct_bounds import SubproblemMethod
from pyomo_minlpext.search.assembly.parts import Parts
from pyomo_minlpext.search.parallel.strengthening import build_strengthener

#: The most rounds of the cut loop.
_ROUNDS = 100

# The cuts for the end of the root.
#: Their most rounds, and the rounds of the usual cuts after each.
_LAST_ROUNDS = 20
_ROUNDS_BETWEEN = 3
#: A round has stalled unless it closes this share of the gap. So many in a row are the last.
_ROUND_GAIN = 0.01
_STALLED_ROUNDS = 2
#: For that test, the gap is at most this share of the bound's size.
_WIDEST_GAP = 0.1
#: The share of the gap that all rounds together have to close.
_TOTAL_GAIN = 0.05
#: Where the nodes need no other cuts, these about triple their cost, and have to close this share.
_LINEAR_GAIN = 0.2
#: There they are given up after so many rounds, unless they have closed this share of what they have to.
_TRIAL_ROUNDS = 4
_TRIAL_SHARE = 0.2
#: They are separated again once they would close this many times what they have to, which pays for a new tree too.
_RESUME_FACTOR = 1.5

#: The most LPs and the most NLPs that cut strengthening may solve.
_MAX_LPS = 600
_MAX_NLPS = 40


def root_cut_loop(parts: Parts, last_work: float = math.inf) -> LpSolution:
    """Propagate the global box, separate until the bound stalls or ``last_work`` is reached, and record that bound."""
    control = parts.control
    domain = parts.domain
    relaxation = parts.relaxation
    feasible = domain.propagate(domain.box, ints([-1]))
    solution = relaxation.cut_loop(domain.box, _ROUNDS, tol.STALL, last_work) if feasible else LpSolution.infeasible()
    control.incumbent.update_bound(solution.bound)
    return solution


def strengthen_root(parts: Parts, subsolvers: Subsolvers, x: Floats) -> LpSolution:
    """Strengthen the tangents that bind at the root's point by subproblems, as Kronqvist and Misener do."""
    budget = parts.control.budget
    strengthener = build_strengthener(parts, subsolvers, SubproblemMethod.NLP)
    last_nlp = budget.nlp_solves + _MAX_NLPS
    last_lp = budget.lp_solves + _MAX_LPS
    if cuts := parts.convex.tangents_at(x):
        for k in range(len(cuts.origin)):
            if budget.nlp_solves >= last_nlp or budget.lp_solves >= last_lp:
                break
            if strengthened := strengthener.strengthen_cut(cuts, k, x, tol.EFFICACY_TO_REUSE):
                parts.relaxation.lp.add(strengthened)
    return root_cut_loop(parts)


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
    origins = set[int]()
    stalled_rounds = 0
    older = relaxation.lp.pool.added()
    parts.separators.forget_failures()
    parts.separators.forgone = None
    for rounds in range(_LAST_ROUNDS):
        if not solution.is_optimal() or stalled_rounds >= _STALLED_ROUNDS:
            break
        if not len(formulation.fractional(solution.x)):
            break
        is_hopeless = solution.bound - first.bound < _TRIAL_SHARE * _needed_gain(parts, first.bound)
        if rounds >= _TRIAL_ROUNDS and _has_light_nodes(parts) and is_hopeless:
            break
        with budget.timing("separation"):
            found = parts.separators.separate_at_end_of_root(solution.x, tol.EFFICACY_OF_OPTIONAL_CUTS)
        if found is None:
            break
        relaxation.lp.add(found)
        origins.update(found.origin.tolist())
        before = solution.bound
        solution = relaxation.cut_loop(domain.box, _ROUNDS_BETWEEN, tol.STALL)
        incumbent.update_bound(solution.bound)
        gap = min(incumbent.cutoff - before, _WIDEST_GAP * abs(before) + tol.SMALL_SCALE)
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
