"""Domain propagation and the learning from pruned boxes, as compiled nodes do them. ``Domain`` is their model."""

from collections.abc import Sequence
from typing import NamedTuple

from pyomo_minlpext.core.compiled import Floats, Ints, inner, subroutine
from pyomo_minlpext.core.problem.operators import INF
from pyomo_minlpext.core.problem.tape import Matrix
from pyomo_minlpext.core.propagation.fbbt import MIN_GAIN_IN_TREE
from pyomo_minlpext.core.propagation.fbbt_kernel import FbbtArrays, propagate
from pyomo_minlpext.core.propagation.lagrangian import LagrangianTable, propagate_groups
from pyomo_minlpext.core.propagation.safe_bounds import fix_by_reduced_costs
from pyomo_minlpext.relaxation.conflicts.learning import (
    Learner,
    is_learning,
    learn_from_multipliers,
    learn_from_propagation,
    reward_pruning,
)
from pyomo_minlpext.relaxation.conflicts.pool import propagate_conflicts, propagate_proof
from pyomo_minlpext.relaxation.node.compiled_lp import CUT_OFF, CompiledLp, certificate_of, solve_lp


class SearchPosition:
    """Where the search stands: the number of nodes so far, and the length of the current one's path."""

    nodes: int
    path_length: int


class CompiledDomain(NamedTuple):
    """The propagators' arrays, under the ``cutoff``."""

    place: Sequence[SearchPosition]
    #: The numbers of the nodes from the root to the current one.
    path: Ints
    cutoff: float
    fbbt: FbbtArrays
    #: The rows that the search has added, each with an upper side only.
    added_rows: Matrix
    lagrangian: LagrangianTable
    learner: Learner
    #: Work space, long enough for the variables that any propagator moves.
    moved: Ints


@subroutine
def _run_fbbt(domain: CompiledDomain, lb: Floats, ub: Floats, changed: Ints) -> bool:
    """Propagate the rows from some variables, and learn from a failure."""
    if propagate(domain.fbbt, lb, ub, changed, MIN_GAIN_IN_TREE):
        return True
    if is_learning(domain.learner, domain.place[0].nodes):
        learn_from_propagation(domain.learner, domain.fbbt, lb, ub)
    return False


@inner
def _activate_groups(table: LagrangianTable, changed: Ints, bounds: Ints) -> None:
    """Mark the Lagrangian bounds that read a changed variable, or one of the ``bounds`` of FBBT's trail."""
    for g in range(len(table.active)):
        table.active[g] = False
    for j in changed:
        table.active[table.group[j]] = True
    for bound in bounds:
        table.active[table.group[bound >> 1]] = True


@subroutine
def propagate_box(domain: CompiledDomain, lb: Floats, ub: Floats, changed: Ints) -> bool:
    """Tighten a box below the current node from the variables that have changed. Return False if nothing is left."""
    place, trail, moved, pool = domain.place[0], domain.fbbt.trail, domain.moved, domain.learner.pool
    if not _run_fbbt(domain, lb, ub, changed):
        return False
    if len(domain.lagrangian.variable):
        _activate_groups(domain.lagrangian, changed, trail.bound[: trail.state[0]])
        count = propagate_groups(domain.lagrangian, lb, ub, domain.cutoff, moved)
        if count < 0 or (count and not _run_fbbt(domain, lb, ub, moved[:count])):
            return False
    total = 0
    for r in range(len(domain.added_rows.hi)):
        count = propagate_proof(domain.added_rows, r, domain.added_rows.hi[r], pool.integer, lb, ub, moved[total:])
        if count < 0:
            return False
        total += count
    if total and not _run_fbbt(domain, lb, ub, moved[:total]):
        return False
    if not is_learning(domain.learner, place.nodes):
        return True
    count = propagate_conflicts(pool, domain.path[: place.path_length], domain.cutoff, lb, ub)
    if count < 0:
        reward_pruning(domain.learner)
    return count == 0 or (count > 0 and _run_fbbt(domain, lb, ub, pool.moved[:count]))


@subroutine
def fix_and_propagate(domain: CompiledDomain, bound: float, reduced: Floats, lb: Floats, ub: Floats) -> bool:
    """Tighten a box by the reduced costs of its LP's ``bound``, and propagate. Return False if nothing is left."""
    if not domain.cutoff - bound < INF:
        return True
    integer, moved = domain.learner.pool.integer, domain.moved[len(domain.moved) - len(lb) :]
    count = fix_by_reduced_costs(reduced, max(domain.cutoff - bound, 0.0), integer, lb, ub, moved)
    return count == 0 or propagate_box(domain, lb, ub, moved[:count])


@subroutine
def solve_and_learn(lp: CompiledLp, domain: CompiledDomain, lb: Floats, ub: Floats, pivots: int) -> int:
    """Solve the LP on a box that has just been propagated, as ``solve_lp`` does, and learn if that prunes it."""
    result, place = solve_lp(lp, lb, ub, domain.cutoff, pivots), domain.place[0]
    if result >= CUT_OFF and is_learning(domain.learner, place.nodes):
        certificate, path = certificate_of(lp, result == CUT_OFF), domain.path[: place.path_length]
        learn_from_multipliers(domain.learner, domain.fbbt, True, certificate, lb, ub, domain.cutoff, path)
    return result
