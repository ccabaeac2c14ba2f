"""Reliability branching at a compiled node. The module ``reliability`` states the method."""

from collections.abc import Sequence
from typing import NamedTuple

from pyomo_minlpext.core.compiled import Floats, Ints, subroutine
from pyomo_minlpext.core.problem.operators import INF
from pyomo_minlpext.core.problem.sorting import order_by_falling
from pyomo_minlpext.core.propagation.bound_changes import intersect
from pyomo_minlpext.engines.simplex.vertex import restore_vertex, save_vertex
from pyomo_minlpext.relaxation.node.compiled_domain import CompiledDomain, propagate_box, solve_and_learn
from pyomo_minlpext.relaxation.node.compiled_lp import CUT_OFF, CompiledLp
from pyomo_minlpext.search.branching.candidates import (
    LOOKAHEAD,
    Candidates,
    allowed_strong_lps,
    list_candidates,
    write_child,
)
from pyomo_minlpext.search.branching.pseudocosts import Pseudocosts, observe, rank


class StrongBranchingCount:
    """The number of strong-branching LPs so far."""

    lps: int


class CompiledReliability(NamedTuple):
    """The rule's state, and work arrays for the order of the candidates and for the box of a child."""

    strong: Sequence[StrongBranchingCount]
    candidates: Candidates
    costs: Pseudocosts
    order: Ints
    lb: Floats
    ub: Floats


@subroutine
def _bound_child(
    rule: CompiledReliability,
    lp: CompiledLp,
    domain: CompiledDomain,
    candidate: int,
    direction: int,
    x: Floats,
    lb: Floats,
    ub: Floats,
    parent_bound: float,
) -> float:
    """A bound on a child from propagation and a few pivots, which also updates its pseudocost."""
    ranking, changes = rule.candidates.ranking, rule.candidates.changes
    for j in range(len(lb)):
        rule.lb[j], rule.ub[j] = lb[j], ub[j]
    changed = changes.variables[: write_child(rule.candidates, ranking.keys[candidate], direction, x)]
    if not intersect(rule.lb, rule.ub, changed, changes.lo, changes.hi):
        return INF
    if not propagate_box(domain, rule.lb, rule.ub, changed):
        return INF
    rule.strong[0].lps += 1
    save_vertex(lp.simplex.tableau, lp.vertex)
    result, bound = solve_and_learn(lp, domain, rule.lb, rule.ub, rule.candidates.pivots), lp.state[0].bound
    restore_vertex(lp.simplex.tableau, lp.vertex)
    distance = ranking.distances[2 * candidate + direction]
    observe(rule.costs, ranking.keys[candidate], direction, bound - parent_bound, distance)
    return INF if result >= CUT_OFF else max(bound, parent_bound)


@subroutine
def choose_candidate(
    rule: CompiledReliability,
    lp: CompiledLp,
    domain: CompiledDomain,
    x: Floats,
    fractional: Ints,
    lb: Floats,
    ub: Floats,
    bound: float,
) -> tuple[int, int, float, float]:
    """Return the candidate to branch on, the direction to visit first, and a bound on its down and on its up child."""
    ranking, count = rule.candidates.ranking, list_candidates(rule.candidates, x, fractional)
    best, fewest_observations, min_gain = rank(rule.costs, domain.learner.pool.conflict_scores, x, count, ranking)
    found = best, int(ranking.gains[2 * best + 1] <= ranking.gains[2 * best]), -INF, -INF
    last_lp = rule.strong[0].lps + allowed_strong_lps(domain.place[0].nodes, rule.strong[0].lps)
    if last_lp <= rule.strong[0].lps or fewest_observations >= rule.candidates.reliable:
        return found
    order_by_falling(ranking.scores[:count], rule.order)
    best_score, without_gain = -1.0, 0
    for k in rule.order[:count]:
        down_gain, up_gain, down, up = ranking.gains[2 * k], ranking.gains[2 * k + 1], -INF, -INF
        if ranking.counts[k] < rule.candidates.reliable:
            down = _bound_child(rule, lp, domain, k, 0, x, lb, ub, bound)
            up = _bound_child(rule, lp, domain, k, 1, x, lb, ub, bound)
            if max(down, up) >= domain.cutoff:
                return k, int(up <= down), down, up
            down_gain, up_gain = down - bound, up - bound
        elif ranking.scores[k] <= best_score:
            break
        score, without_gain = max(down_gain, min_gain) * max(up_gain, min_gain), without_gain + 1
        if score > best_score:
            found, best_score, without_gain = (k, int(up_gain <= down_gain), down, up), score, 0
        if without_gain >= LOOKAHEAD or rule.strong[0].lps >= last_lp:
            break
    return found
