"""Reliability branching (Achterberg, Koch and Martin), on single integers and on selections.

Candidates are scored by their pseudocosts. One whose pseudocosts rest on too few observations is tried by strong
branching first. The node loop bounds the children that ``next_trial`` names, so the rule works with any LP engine.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from pyomo_minlpext.core.compiled import Floats, Ints, inner, new_records, subroutine
from pyomo_minlpext.core.problem.operators import INF
from pyomo_minlpext.core.problem.sorting import order_by_falling
from pyomo_minlpext.presolve.formulation import Formulation
from pyomo_minlpext.search.branching.candidates import Candidates, list_candidates
from pyomo_minlpext.search.branching.pseudocosts import Pseudocosts, observe, rank

#: A pseudocost is reliable after this many observations, each from an LP of so many pivots.
_ON_LINEAR_ROWS = (2, 20)
#: The same where the LP only approximates the rows, so that a child's gain says less.
_ON_CURVED_ROWS = (4, 50)
#: Strong branching stops after this many candidates in a row that are no better.
_LOOKAHEAD = 4
#: The LPs that strong branching may solve from the start.
_FIRST_LPS = 600
#: Each node allows it this many more.
_LPS_PER_NODE = 0.5
#: It solves about this many at most at one node.
_MAX_LPS_AT_NODE = 40


class Trials:
    """How far strong branching has come at the current node, and its best candidate so far."""

    #: The strong-branching LPs of the whole search, and their number at which this node stops.
    lps: int
    last_lp: int
    #: The candidates that are left have the positions from ``at`` up to ``end`` in the order of their scores.
    at: int
    end: int
    #: The child of that candidate that is tried next, and the bound of its down child once that is known.
    direction: int
    down_bound: float
    #: The least gain that counts in a score, and the number of candidates since the best.
    min_gain: float
    without_gain: int
    best: int
    best_score: float
    best_down_bound: float
    best_up_bound: float
    #: The direction of the best candidate's child that is to be visited first.
    first_direction: int


class Reliability(NamedTuple):
    """The rule's state and work arrays."""

    trials: Sequence[Trials]
    candidates: Candidates
    costs: Pseudocosts
    conflict_scores: Floats
    #: The candidates by falling scores, and the box of the child that is tried.
    order: Ints
    lb: Floats
    ub: Floats
    #: The observations that make a pseudocost reliable, and the pivots of one strong-branching LP.
    reliable: int
    pivots: int

    @classmethod
    def of(cls, formulation: Formulation, costs: Pseudocosts, conflict_scores: Floats) -> "Reliability":
        """Build the arrays for a formulation."""
        candidates = Candidates.of(formulation)
        order = np.empty_like(candidates.ranking.keys)
        lb, ub = np.zeros((2, formulation.lifted.size))
        reliable, pivots = _ON_LINEAR_ROWS if formulation.is_linear else _ON_CURVED_ROWS
        return cls(new_records(Trials), candidates, costs, conflict_scores, order, lb, ub, reliable, pivots)


@inner
def _choose(trials: Trials, k: int, is_up_first: bool, down_bound: float, up_bound: float) -> None:
    """Make candidate k the best one."""
    trials.best = k
    trials.first_direction = int(is_up_first)
    trials.best_down_bound = down_bound
    trials.best_up_bound = up_bound
    trials.without_gain = 0


@subroutine
def start_trials(rule: Reliability, x: Floats, fractional: Ints, bound: float, nodes: int) -> None:
    """Score a node's candidates by their pseudocosts, and plan strong branching if that is needed and affordable."""
    trials = rule.trials[0]
    ranking = rule.candidates.ranking
    count = list_candidates(rule.candidates, x, fractional)
    best, fewest_observations, trials.min_gain = rank(rule.costs, rule.conflict_scores, x, count, ranking)
    _choose(trials, best, ranking.gains[2 * best + 1] <= ranking.gains[2 * best], -INF, -INF)
    trials.best_score = -1.0
    trials.at = trials.end = trials.direction = 0
    trials.last_lp = min(_FIRST_LPS + int(_LPS_PER_NODE * nodes), trials.lps + _MAX_LPS_AT_NODE)
    if trials.lps < trials.last_lp and fewest_observations < rule.reliable and bound > -INF:
        order_by_falling(ranking.scores[:count], rule.order)
        trials.end = count


@inner
def _compare(trials: Trials, k: int, down_gain: float, up_gain: float, down_bound: float, up_bound: float) -> None:
    """Compare candidate k with the best by the product of its gains. Then move on to the next, or stop."""
    score = max(down_gain, trials.min_gain) * max(up_gain, trials.min_gain)
    trials.without_gain += 1
    if score > trials.best_score:
        trials.best_score = score
        _choose(trials, k, up_gain <= down_gain, down_bound, up_bound)
    is_done = trials.without_gain >= _LOOKAHEAD or trials.lps >= trials.last_lp
    trials.at = trials.end if is_done else trials.at + 1


@inner
def next_trial(rule: Reliability) -> int:
    """The candidate whose child ``trials.direction`` is to be bounded next, or -1 if the best one is known."""
    trials = rule.trials[0]
    ranking = rule.candidates.ranking
    for k in rule.order[trials.at : trials.end]:
        if trials.at == trials.end:
            break
        if ranking.counts[k] < rule.reliable:
            return k
        if ranking.scores[k] <= trials.best_score:
            break
        _compare(trials, k, ranking.gains[2 * k], ranking.gains[2 * k + 1], -INF, -INF)
    return -1


@subroutine
def record_trial(rule: Reliability, bound: float, parent_bound: float, cutoff: float) -> None:
    """Take note of the bound of the child that was tried. A candidate with a pruned child is chosen at once."""
    trials = rule.trials[0]
    ranking = rule.candidates.ranking
    k = rule.order[trials.at]
    distance = ranking.distances[2 * k + trials.direction]
    observe(rule.costs, ranking.keys[k], trials.direction, bound - parent_bound, distance)
    bound = INF if bound >= cutoff else max(bound, parent_bound)
    if trials.direction == 0:
        trials.down_bound = bound
    elif max(trials.down_bound, bound) >= cutoff:
        _choose(trials, k, bound <= trials.down_bound, trials.down_bound, bound)
        trials.at = trials.end
    else:
        _compare(trials, k, trials.down_bound - parent_bound, bound - parent_bound, trials.down_bound, bound)
    trials.direction = 1 - trials.direction
