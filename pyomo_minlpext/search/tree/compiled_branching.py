"""The branchings of a compiled node: they choose by the rules in ``branching``, and write the children to the store."""

from typing import NamedTuple

from pyomo_minlpext.core.compiled import Flags, Floats, Ints, subroutine
from pyomo_minlpext.core.problem.atoms import Atoms
from pyomo_minlpext.core.problem.disjunctions import NONE
from pyomo_minlpext.core.problem.operators import INF
from pyomo_minlpext.core.propagation.bound_changes import BoundChanges
from pyomo_minlpext.relaxation.node.compiled_domain import CompiledDomain
from pyomo_minlpext.relaxation.node.compiled_lp import CompiledLp
from pyomo_minlpext.search.branching.candidates import write_child
from pyomo_minlpext.search.branching.compiled_reliability import CompiledReliability, choose_candidate
from pyomo_minlpext.search.branching.multiway import Multiway, best_choice, list_children, write_alternative
from pyomo_minlpext.search.branching.pseudocosts import Pseudocosts
from pyomo_minlpext.search.branching.spatial import split_point
from pyomo_minlpext.search.branching.violations import best_to_split, share_violations
from pyomo_minlpext.search.tree.node_store import NodeStore, add_child, keep_box


class CompiledSpatial(NamedTuple):
    """What spatial branching reads, and its work arrays by variable."""

    atoms: Atoms
    costs: Pseudocosts
    conflict_scores: Floats
    is_pole: Flags
    integer: Flags
    global_lb: Floats
    global_ub: Floats
    #: The dual weights of the node's LP, and each variable's plain and weighted share of the violations.
    weights: Floats
    plain: Floats
    weighted: Floats
    #: Room for one bound change.
    change: BoundChanges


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
def branch_on_fractional(
    store: NodeStore, rule: CompiledReliability, lp: CompiledLp, domain: CompiledDomain, x: Floats, fractional: Ints
) -> None:
    """Give the current node two children, by reliability branching."""
    bound, candidates = store.nodes[store.state[0].current].lp_bound, rule.candidates
    k, first, down, up = choose_candidate(rule, lp, domain, x, fractional, store.lb, store.ub, bound)
    keep_box(store)
    for direction in (1 - first, first):
        key, distance = candidates.ranking.keys[k], candidates.ranking.distances[2 * k + direction]
        count = write_child(candidates, key, direction, x)
        add_child(store, candidates.changes, count, key, direction, distance, up if direction else down)


@subroutine
def branch_on_violation(store: NodeStore, rule: CompiledSpatial, x: Floats, gap: float) -> bool:
    """Give the current node two children by spatial branching. Return False if no split could help a violated atom."""
    lb, ub, global_lb, global_ub, plain, weighted = (
        store.lb,
        store.ub,
        rule.global_lb,
        rule.global_ub,
        rule.plain,
        rule.weighted,
    )
    for j in range(len(x)):
        plain[j] = weighted[j] = 0.0
    indicator = share_violations(rule.atoms, x, lb, ub, global_lb, global_ub, rule.weights, plain, weighted)
    if indicator >= 0:
        j, below, above, share = indicator >> 1, 0.0, 1.0, 1.0
    else:
        j = best_to_split(rule.costs, rule.conflict_scores, plain, weighted, lb, ub, global_lb, global_ub, gap)
        if j < 0:
            return False
        width = global_ub[j] - global_lb[j]
        below, above, share = split_point(lb[j], ub[j], width, x[j], rule.is_pole[j], rule.integer[j])
    first, (variables, lo, hi) = int(x[j] > 0.5 * (below + above)), rule.change
    keep_box(store)
    for direction in (1 - first, first):
        variables[0], lo[0], hi[0] = j, above if direction else -INF, INF if direction else below
        add_child(store, rule.change, 1, j, direction, share, -INF)
    return True
