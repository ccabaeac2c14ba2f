"""The node loop without the interpreter: propagate, solve the LP, separate, branch, and take the next node.

It does what ``NodeSolver`` does at an ordinary node, on the same LP, cuts, conflicts and pseudocosts. A node is *handed
over* to that class if its LP needs a second attempt, if its point may be a solution, if a heuristic is due, or if
nothing can be cut off or split. All that was derived until then stays valid.
"""

from typing import NamedTuple

from pyomo_minlpext import tolerances as tol
from pyomo_minlpext.core.compiled import Floats, Ints, inner, kernel, subroutine
from pyomo_minlpext.core.problem.integrality import find_fractional, lie_within
from pyomo_minlpext.core.problem.operators import INF
from pyomo_minlpext.core.problem.screening import Screen, is_promising
from pyomo_minlpext.core.problem.tape import Matrix
from pyomo_minlpext.core.propagation.bound_changes import intersect
from pyomo_minlpext.core.propagation.safe_bounds import dual_weights
from pyomo_minlpext.relaxation.node.compiled_domain import (
    CompiledDomain,
    fix_and_propagate,
    propagate_box,
    solve_and_learn,
)
from pyomo_minlpext.relaxation.node.compiled_lp import SOLVED, UNFINISHED, CompiledLp, age_cuts, separate_pool
from pyomo_minlpext.relaxation.node.saved_bases import NO_BASIS, SavedBases, note_return, save_basis, start_from
from pyomo_minlpext.search.branching.compiled_reliability import CompiledReliability
from pyomo_minlpext.search.branching.lock_rounding import Columns, round_by_locks
from pyomo_minlpext.search.branching.multiway import Multiway
from pyomo_minlpext.search.branching.pseudocosts import Pseudocosts, observe
from pyomo_minlpext.search.tree.compiled_branching import (
    CompiledSpatial,
    branch_on_choice,
    branch_on_fractional,
    branch_on_violation,
)
from pyomo_minlpext.search.tree.compiled_separation import CompiledSeparators, separate
from pyomo_minlpext.search.tree.node_chains import cut_by_chains, is_round_due, record_round
from pyomo_minlpext.search.tree.node_store import (
    NO_KEY,
    NO_NODE,
    NodeRecord,
    NodeStore,
    has_room,
    next_node,
    start_plunge,
)
from pyomo_minlpext.search.tree.separation_policy import (
    AGE,
    ENVELOPE_ROUNDS,
    MIN_REMOVED,
    NEW_CUTS,
    NONCONVEX_AGE,
    POOL_CUTS,
    POOL_EFFICACY,
    ROUNDS_BEFORE_NLP,
    capped_gap,
    has_stalled,
    min_efficacy,
)

#: How the work on a node ends: by which step it was pruned, or else.
BY_PROPAGATION, BY_LP, BY_REDUCED_COSTS, BRANCHED, HANDED_OVER = range(5)
#: The most pivots of one LP, so that the time limit is looked at now and then.
_MAX_PIVOTS = 1000
#: The most nodes of one call, for the same reason, however little work they count.
_MAX_NODES = 10_000
_ANY_CUTS = 1 << 40


class Rounding(NamedTuple):
    """The integers to branch on, the arrays of ``lock_rounding``, and work space."""

    integers: Ints
    rows: Matrix
    columns: Columns
    #: The LP's point within the node's box, the same after rounding, and the integers that are fractional in each.
    point: Floats
    rounded: Floats
    fractional: Ints
    remaining: Ints
    saved: Floats


class Request(NamedTuple):
    """What Python asks of one call."""

    #: Whether to hand over the first node with a fractional point, and the first with an integral one.
    wants_fractional: bool
    wants_integral: bool
    #: No node is begun once there have been this many, and no plunge after this much work.
    last_node: float
    work: float


@inner
def _update_pseudocost(costs: Pseudocosts, node: NodeRecord, bound: float) -> None:
    """Update the pseudocost of the branching that made the node, once."""
    if node.key != NO_KEY:
        observe(costs, node.key, node.direction, bound - node.lp_bound, node.distance)
        node.key = NO_KEY


@subroutine
def _bound(store: NodeStore, lp: CompiledLp, domain: CompiledDomain, separators: CompiledSeparators) -> int:
    """Solve the node's LP, with rounds of envelopes until they stall, and return the last result of ``solve_lp``."""
    node, path, before = store.nodes[store.state[0].current], domain.path[: domain.place[0].path_length], -INF
    for rounds_left in range(ENVELOPE_ROUNDS if len(separators.atoms.op) else 0, -1, -1):
        result, bound = solve_and_learn(lp, domain, store.lb, store.ub, _MAX_PIVOTS), lp.state[0].bound
        if result != SOLVED or not rounds_left or has_stalled(bound, before, node.lp_bound, domain.cutoff):
            break
        efficacy, before = min_efficacy(node.bound, domain.cutoff, True), bound
        if not separate(separators, lp, lp.x, store.lb, store.ub, path, efficacy, NEW_CUTS):
            break
    return result


@subroutine
def _candidates(rounding: Rounding, x: Floats, lb: Floats, ub: Floats, nonconvex: bool) -> tuple[Floats, Ints]:
    """The point to go on from, and the integers worth branching on, as ``NodeSolver`` finds them."""
    integers, rows, columns, point, rounded, fractional, remaining, saved = rounding
    for j in range(len(x)):
        point[j] = rounded[j] = min(max(x[j], lb[j]), ub[j])
    fractional = fractional[: find_fractional(integers, point, fractional)]
    remaining = remaining[: round_by_locks(rows, columns, fractional, rounded, lb, ub, saved, remaining)]
    return (point, remaining) if len(remaining) else (point, fractional) if nonconvex else (rounded, remaining)


@subroutine
def _cut_for_children(
    store: NodeStore, lp: CompiledLp, domain: CompiledDomain, separators: CompiledSeparators, x: Floats
) -> None:
    """Add a round of cuts without solving again: the children's LPs are solved anyway."""
    efficacy = min_efficacy(store.nodes[store.state[0].current].bound, domain.cutoff, len(separators.atoms.op) > 0)
    separate_pool(lp, x, POOL_EFFICACY, POOL_CUTS)
    separate(separators, lp, x, store.lb, store.ub, domain.path[: domain.place[0].path_length], efficacy, NEW_CUTS)


@subroutine
def _solve_node(
    store: NodeStore,
    lp: CompiledLp,
    domain: CompiledDomain,
    separators: CompiledSeparators,
    multiway: Multiway,
    reliability: CompiledReliability,
    spatial: CompiledSpatial,
    rounding: Rounding,
    screen: Screen,
    bases: SavedBases,
    request: Request,
) -> int:
    """Work on the current node, and return how that ended."""
    node, lb, ub, (variables, lo, hi) = store.nodes[store.state[0].current], store.lb, store.ub, store.changes
    # Only a nonconvex problem has local cuts.
    nonconvex, cutoff, changed = len(spatial.atoms.op) > 0, domain.cutoff, variables[node.first : node.last]
    domain.place[0].path_length = store.state[0].path_length if nonconvex else 1
    path = domain.path[: domain.place[0].path_length]
    if not intersect(lb, ub, changed, lo[node.first :], hi[node.first :]) or not propagate_box(domain, lb, ub, changed):
        _update_pseudocost(spatial.costs, node, cutoff)
        return BY_PROPAGATION
    start_from(bases, NO_BASIS if node.parent == NO_NODE else store.nodes[node.parent].basis, lp, path)
    chains = separators.chains
    is_cut = False
    for rounds in range(ROUNDS_BEFORE_NLP):
        if _bound(store, lp, domain, separators) == UNFINISHED:
            return HANDED_OVER
        bound, count = lp.state[0].bound, lp.pool.counts[0].in_lp
        _update_pseudocost(spatial.costs, node, min(bound, cutoff))
        gain = min(bound, cutoff) - node.lp_bound
        if is_cut:
            record_round(chains, INF if bound >= cutoff else gain)
            is_cut = False
        node.bound, node.lp_bound, node.failures = max(node.bound, bound), bound, 0
        if node.bound >= cutoff:
            return BY_LP
        if nonconvex:
            dual_weights(lp.pool.rows, lp.pool.lp_rows[:count], lp.duals, lp.cost, spatial.weights)
        age_cuts(lp, NONCONVEX_AGE if nonconvex else AGE, MIN_REMOVED)
        x, fractional = _candidates(rounding, lp.x, lb, ub, nonconvex)
        if len(fractional):
            if request.wants_fractional:
                break
            _cut_for_children(store, lp, domain, separators, x)
            if not rounds and is_round_due(chains, gain):
                is_cut = cut_by_chains(chains, lp, x, separators.global_lb, separators.global_ub) > 0
                if is_cut:
                    continue
                record_round(chains, 0.0)
            if not fix_and_propagate(domain, bound, lp.reduced, lb, ub):
                return BY_REDUCED_COSTS
            if not lie_within(fractional, x, lb, ub):
                continue
            node.basis = save_basis(bases, lp)
            if not branch_on_choice(store, multiway, x, fractional):
                branch_on_fractional(store, reliability, lp, domain, x, fractional)
                note_return(bases, lp)
            return BRANCHED
        if request.wants_integral or is_promising(screen, x, cutoff):
            break
        if nonconvex and not fix_and_propagate(domain, bound, lp.reduced, lb, ub):
            return BY_REDUCED_COSTS
        if nonconvex and branch_on_violation(store, spatial, x, capped_gap(node.bound, cutoff)):
            _cut_for_children(store, lp, domain, separators, x)
            node.basis = save_basis(bases, lp)
            return BRANCHED
        if not separate(separators, lp, x, lb, ub, path, tol.EFFICACY_TO_ENFORCE, _ANY_CUTS):
            break
    node.basis = save_basis(bases, lp)
    return HANDED_OVER


@inner
def _find_node(store: NodeStore, spatial: CompiledSpatial, cutoff: float, may_start_plunge: bool) -> bool:
    """Make another node the current one, of this plunge or of a new one. Return False if none was found."""
    state = store.state[0]
    for _ in range(state.stacked + state.heaped + 1):  # each new plunge uses up a node
        if next_node(store, spatial.global_lb, spatial.global_ub, cutoff):
            return True
        if not (may_start_plunge and start_plunge(store, cutoff)):
            break
    return False


@kernel
def solve_nodes(
    store: NodeStore,
    lp: CompiledLp,
    domain: CompiledDomain,
    separators: CompiledSeparators,
    multiway: Multiway,
    reliability: CompiledReliability,
    spatial: CompiledSpatial,
    rounding: Rounding,
    screen: Screen,
    bases: SavedBases,
    request: Request,
) -> int:
    """Solve the current node and further ones, and return how the last ended. If it is handed over, it stays current.

    A plunge is left unfinished after three times the request's work, or if room has to be made. The parts are separate
    arguments because one tuple of them all would take three times as long to compile.
    """
    counts, place, cutoff = lp.state[0], domain.place[0], domain.cutoff
    end = HANDED_OVER
    for solved in range(1, _MAX_NODES + 1):
        end = _solve_node(
            store, lp, domain, separators, multiway, reliability, spatial, rounding, screen, bases, request
        )
        if end == HANDED_OVER:
            return end
        store.state[0].current = NO_NODE
        if place.nodes >= request.last_node or counts.work > 3 * request.work or counts.is_full or not has_room(store):
            return end
        if solved == _MAX_NODES or not _find_node(store, spatial, cutoff, counts.work <= request.work):
            return end
        place.nodes += 1
    return end
