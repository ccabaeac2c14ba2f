"""The kernels that learn from a pruned box, and the credit that limits how often they run."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from pyomo_minlpext.core.compiled import Flags, Floats, Ints, allocating_kernel, inner
from pyomo_minlpext.core.problem.operators import INF
from pyomo_minlpext.core.propagation.fbbt_kernel import FbbtArrays
from pyomo_minlpext.relaxation.conflicts.graph import explain_row, resolve_trail, signed_bounds
from pyomo_minlpext.relaxation.conflicts.pool import DISJUNCTION, PROOF, PROOF_OF_CUTOFF, ConflictPool, add_conflict
from pyomo_minlpext.relaxation.conflicts.proofs import Certificate, shallowest_refutation, sparse_proof

#: A bound disjunction or a dual proof with more entries than this is not kept.
_MAX_DISJUNCTION_LENGTH, _MAX_PROOF_LENGTH = 20, 300
#: Under "auto", the credit of analyses at the start, and what each pruning by a learnt constraint adds to it.
FIRST_ANALYSES, _ANALYSES_PER_PRUNING = 100, 10
#: Out of credit, one node in this many still learns and propagates.
INTERVAL_WITHOUT_CREDIT = 16
#: What is counted, and the positions of the counts.
EVENTS = "conflict prunings", "local proofs", "lifted proofs", "global proofs", "bound disjunctions"
_PRUNINGS, _LOCAL, _LIFTED, _GLOBAL, _DISJUNCTIONS = range(len(EVENTS))


class Policy:
    """What is learnt, and for how much longer."""

    is_running: bool
    keeps_proofs: bool
    lifts_proofs: bool
    credit: float


class Learner(NamedTuple):
    """All that conflict analysis works on, besides the arrays of FBBT."""

    policy: Sequence[Policy]
    pool: ConflictPool
    global_lb: Floats
    global_ub: Floats
    #: The counts of the ``EVENTS``.
    events: Ints


@inner
def is_learning(learner: Learner, nodes: int) -> bool:
    """Whether to learn and propagate, after so many nodes."""
    return learner.policy[0].is_running and (learner.policy[0].credit > 0 or nodes % INTERVAL_WITHOUT_CREDIT == 0)


@inner
def reward_pruning(learner: Learner) -> None:
    """Count a box that a learnt constraint has pruned, which earns further analyses."""
    policy = learner.policy[0]
    policy.credit = min(policy.credit + _ANALYSES_PER_PRUNING, max(policy.credit, 3 * FIRST_ANALYSES))
    learner.events[_PRUNINGS] += 1


@allocating_kernel
def _keep_disjunction(learner: Learner, bounds: Floats, global_bounds: Floats, in_conflict: Flags) -> None:
    """Keep the marked bounds that are tighter than the global ones as a bound disjunction, if they are few."""
    causes, limits, count = np.empty(_MAX_DISJUNCTION_LENGTH, np.int64), np.empty(_MAX_DISJUNCTION_LENGTH), 0
    for k in range(len(bounds)):
        if in_conflict[k] and bounds[k] > global_bounds[k]:
            if count == _MAX_DISJUNCTION_LENGTH:
                return
            causes[count], limits[count] = k, bounds[k]
            count += 1
    learner.events[_DISJUNCTIONS] += 1
    add_conflict(learner.pool, DISJUNCTION, causes[:count], limits[:count], 0.0, 0, 0)


@allocating_kernel
def learn_from_propagation(learner: Learner, fbbt: FbbtArrays, lb: Floats, ub: Floats) -> None:
    """Learn a bound disjunction from a box that the last run of FBBT has proved infeasible."""
    learner.policy[0].credit = max(learner.policy[0].credit - 1, 0)
    bounds, global_bounds = signed_bounds(lb, ub), signed_bounds(learner.global_lb, learner.global_ub)
    rows, index, failed, in_conflict = fbbt.rows, fbbt.constraints, fbbt.trail.state[1], np.zeros(len(bounds), np.bool_)
    if failed < len(rows.lo) and index.indicator[failed] < 0:
        a, b = rows.ptr[failed], rows.ptr[failed + 1]
        for sign, side in ((1.0, rows.hi[failed] + index.tolerance), (-1.0, index.tolerance - rows.lo[failed])):
            if side < INF and explain_row(
                rows.idx[a:b], rows.val[a:b], sign, side, bounds, global_bounds, index.integer, in_conflict
            ):
                failed = -1
                break
    resolve_trail(fbbt, failed, bounds, in_conflict)
    _keep_disjunction(learner, bounds, global_bounds, in_conflict)


@allocating_kernel
def learn_from_multipliers(
    learner: Learner,
    fbbt: FbbtArrays,
    has_trail: bool,
    certificate: Certificate,
    lb: Floats,
    ub: Floats,
    cutoff: float,
    path: Ints,
) -> None:
    """Learn a dual proof from the multipliers that pruned the box of the path's last node.

    A proof that holds globally is also the start of a conflict graph analysis. ``has_trail`` says that the last run of
    FBBT was on this box.
    """
    policy, pool, reduced = learner.policy[0], learner.pool, np.empty(len(lb))
    policy.credit = max(policy.credit - 1, 0)
    # The temporary node of probing mode has the number -1. It is gone before a proof could be used below it.
    max_depth = len(path) - 1 - (path[-1] < 0) if policy.lifts_proofs else 0
    depth, bound = shallowest_refutation(certificate, lb, ub, cutoff, max_depth, reduced)
    learner.events[_LOCAL if depth < 0 or 0 < depth == len(path) - 1 else _LIFTED if depth else _GLOBAL] += 1
    if depth < 0:
        return
    idx, val, side = sparse_proof(reduced, bound, lb, ub, learner.global_lb, learner.global_ub, pool.integer)
    if len(idx) > _MAX_PROOF_LENGTH:
        return
    if policy.keeps_proofs:
        add_conflict(pool, PROOF_OF_CUTOFF if certificate.exceeds_cutoff else PROOF, idx, val, side, depth, path[depth])
    if depth == 0:
        bounds, global_bounds = signed_bounds(lb, ub), signed_bounds(learner.global_lb, learner.global_ub)
        side, in_conflict = side + (cutoff if certificate.exceeds_cutoff else 0.0), np.zeros(len(bounds), np.bool_)
        if explain_row(idx, val, 1.0, side, bounds, global_bounds, pool.integer, in_conflict):
            if has_trail:
                resolve_trail(fbbt, -1, bounds, in_conflict)
            _keep_disjunction(learner, bounds, global_bounds, in_conflict)
