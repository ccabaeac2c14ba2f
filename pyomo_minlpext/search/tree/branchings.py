"""The compiled branching rules. They choose as in ``branching``, and write the children to the store."""

from typing import NamedTuple

import numpy as np

from pyomo_minlpext.core.compiled import Floats, Ints, subroutine
from pyomo_minlpext.core.problem.disjunctions import NONE
from pyomo_minlpext.core.problem.operators import INF
from pyomo_minlpext.core.problem.tape import ints
from pyomo_minlpext.search.branching.candidates import write_child
from pyomo_minlpext.search.branching.multiway import Multiway, best_choice, list_children, write_alternative
from pyomo_minlpext.search.branching.reliability import Reliability
from pyomo_minlpext.search.branching.rule import INTERPRETED, BranchingEntry, BranchingTiming
from pyomo_minlpext.search.branching.spatial import Spatial, choose_split
from pyomo_minlpext.search.tree.node_store import NodeStore, add_child, keep_box


class RuleList(NamedTuple):
    """The list of branching rules as arrays by rule."""

    codes: Ints
    is_for_fractional: Ints
    #: How often each was asked, and how often it branched, since Python last took the counts.
    calls: Ints
    branchings: Ints

    @classmethod
    def of(cls, entries: list[BranchingEntry]) -> "RuleList":
        """The arrays for some entries."""
        codes = ints(entry.rule if isinstance(entry.rule, int) else INTERPRETED for entry in entries)
        is_for_fractional = ints(entry.timing == BranchingTiming.FRACTIONAL_NODE for entry in entries)
        return cls(codes, is_for_fractional, np.zeros_like(codes), np.zeros_like(codes))


@subroutine
def branch_on_choice(store: NodeStore, rule: Multiway, x: Floats, fractional: Ints) -> bool:
    """Give the current node a child for each alternative of a choice. Return False if that rule does not apply."""
    c = best_choice(rule, x, fractional, store.lb, store.ub)
    if c == NONE:
        return False
    keep_box(store)
    for k in range(list_children(rule, c, x, store.lb, store.ub) - 1, -1, -1):
        count, key, direction = write_alternative(rule, c, k)
        add_child(store, rule.changes, count, key, direction, rule.distances[k], -INF)
    return True


@subroutine
def branch_on_best_candidate(store: NodeStore, rule: Reliability, x: Floats) -> None:
    """Give the current node the two children of the candidate that reliability branching has chosen."""
    trials = rule.trials[0]
    candidates = rule.candidates
    key = candidates.ranking.keys[trials.best]
    keep_box(store)
    for direction in (1 - trials.first_direction, trials.first_direction):
        count = write_child(candidates, key, direction, x)
        distance = candidates.ranking.distances[2 * trials.best + direction]
        bound = trials.best_up_bound if direction else trials.best_down_bound
        add_child(store, candidates.changes, count, key, direction, distance, bound)


@subroutine
def branch_on_violation(store: NodeStore, rule: Spatial, x: Floats, gap: float) -> bool:
    """Give the current node two children by spatial branching. Return False if no split could help a violated atom."""
    j, below, above, share = choose_split(rule, x, store.lb, store.ub, gap)
    if j < 0:
        return False
    first_direction = int(x[j] > 0.5 * (below + above))
    keep_box(store)
    rule.change.variables[0] = j
    for direction in (1 - first_direction, first_direction):
        rule.change.lo[0] = above if direction else -INF
        rule.change.hi[0] = INF if direction else below
        add_child(store, rule.change, 1, j, direction, share, -INF)
    return True
