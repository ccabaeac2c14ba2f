"""The kernels that tighten a box by FBBT and the compiled propagators, and that learn from a pruned box."""

from collections.abc import Sequence
from typing import NamedTuple

from pyomo_minlpext.core.compiled import Floats, Ints, inner, kernel, subroutine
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
from pyomo_minlpext.relaxation.node.lp_kernels import CUT_OFF, LpArrays, certificate_of, solve_lp

#: The codes of the compiled propagators.
LAGRANGIAN_BOUNDS, ADDED_ROWS, CONFLICTS = range(3)


class SearchPosition:
    """Where the search stands: the number of nodes so far, and the length of the current one's path."""

    nodes: int
    path_length: int


class DomainArrays(NamedTuple):
    """The arrays of the compiled propagators, under the ``cutoff``."""

    position: Sequence[SearchPosition]
    #: The numbers of the nodes from the root to the current one.
    path: Ints
    cutoff: float
    fbbt: FbbtArrays
    #: The codes of the propagators, in the order in which they run.
    propagators: Ints
    #: The rows that the search has added, each with an upper side only.
    added_rows: Matrix
    lagrangian: LagrangianTable
    learner: Learner
    #: Work space for the variables that a propagator moves, and for those that reduced costs do.
    moved: Ints
    fixed: Ints


@subroutine
def _run_fbbt(domain: DomainArrays, lb: Floats, ub: Floats, changed: Ints) -> bool:
    """Propagate the rows from some variables, and learn from a failure."""
    if propagate(domain.fbbt, lb, ub, changed, MIN_GAIN_IN_TREE):
        return True
    if is_learning(domain.learner, domain.position[0].nodes):
        learn_from_propagation(domain.learner, domain.fbbt, lb, ub)
    return False


@inner
def _apply_lagrangian_bounds(domain: DomainArrays, lb: Floats, ub: Floats, changed: Ints) -> int:
    """Propagate the Lagrangian bounds that read a changed variable, or one that the last run of FBBT has moved."""
    table = domain.lagrangian
    trail = domain.fbbt.trail
    if not len(table.variable):
        return 0
    for g in range(len(table.active)):
        table.active[g] = len(changed) > 0 and changed[0] < 0
    for j in changed:
        table.active[table.group[j]] = True
    for bound in trail.bound[: trail.state[0]]:
        table.active[table.group[bound >> 1]] = True
    return propagate_groups(table, lb, ub, domain.cutoff, domain.moved)


@inner
def _apply_added_rows(domain: DomainArrays, lb: Floats, ub: Floats) -> int:
    """Propagate each of the added rows once."""
    rows = domain.added_rows
    total = 0
    for r in range(len(rows.hi)):
        count = propagate_proof(rows, r, rows.hi[r], domain.learner.pool.integer, lb, ub, domain.moved[total:])
        if count < 0:
            return -1
        total += count
    return total


@inner
def _apply_conflicts(domain: DomainArrays, lb: Floats, ub: Floats) -> int:
    """Propagate the learnt constraints, if they are due at this node."""
    if not is_learning(domain.learner, domain.position[0].nodes):
        return 0
    path = domain.path[: domain.position[0].path_length]
    count = propagate_conflicts(domain.learner.pool, path, domain.cutoff, lb, ub)
    if count < 0:
        reward_pruning(domain.learner)
    return count


@kernel
def propagate_box(domain: DomainArrays, lb: Floats, ub: Floats, changed: Ints) -> bool:
    """Tighten a box below the current node from the variables that have changed. Return False if nothing is left.

    Each propagator counts the variables that it moved, or gives -1 for an empty box. FBBT then goes on from those.
    """
    if not _run_fbbt(domain, lb, ub, changed):
        return False
    for propagator in domain.propagators:
        moved = domain.moved
        if propagator == LAGRANGIAN_BOUNDS:
            count = _apply_lagrangian_bounds(domain, lb, ub, changed)
        elif propagator == ADDED_ROWS:
            count = _apply_added_rows(domain, lb, ub)
        else:
            count = _apply_conflicts(domain, lb, ub)
            moved = domain.learner.pool.moved
        if count < 0 or (count > 0 and not _run_fbbt(domain, lb, ub, moved[:count])):
            return False
    return True


@kernel
def fix_and_propagate(domain: DomainArrays, bound: float, reduced: Floats, lb: Floats, ub: Floats) -> bool:
    """Tighten a box by the reduced costs of its LP's ``bound``, and propagate. Return False if nothing is left."""
    gap = domain.cutoff - bound
    if not gap < INF:
        return True
    count = fix_by_reduced_costs(reduced, max(gap, 0.0), domain.learner.pool.integer, lb, ub, domain.fixed)
    return count == 0 or propagate_box(domain, lb, ub, domain.fixed[:count])


@subroutine
def solve_and_learn(lp: LpArrays, domain: DomainArrays, lb: Floats, ub: Floats, pivots: int) -> int:
    """Solve the LP on a box that has just been propagated, as ``solve_lp`` does, and learn if that prunes it."""
    result = solve_lp(lp, lb, ub, domain.cutoff, pivots)
    if result >= CUT_OFF and is_learning(domain.learner, domain.position[0].nodes):
        path = domain.path[: domain.position[0].path_length]
        proof = certificate_of(lp, result == CUT_OFF)
        learn_from_multipliers(domain.learner, domain.fbbt, True, proof, lb, ub, domain.cutoff, path)
    return result
