"""The bounded pool of linear dual proofs and bound disjunctions. They are propagated, and never enter the LP."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from pyomo_minlpext import tolerances as tol
from pyomo_minlpext.core.compiled import Flags, Floats, Ints, allocating_kernel, entries, inner, kernel, new_records
from pyomo_minlpext.core.problem.operators import INF
from pyomo_minlpext.core.problem.sorting import order_by_falling
from pyomo_minlpext.core.problem.tape import Matrix

#: The kinds of constraint. PROOF is ``val·x[idx] <= hi``, and PROOF_OF_CUTOFF is ``val·x[idx] <= hi + cutoff``.
#: A DISJUNCTION lists bounds that cannot all hold: index 2j stands for x[j] >= val, and 2j + 1 for -x[j] >= val.
PROOF, PROOF_OF_CUTOFF, DISJUNCTION = range(3)
#: The capacity of the pool, in constraints and in their nonzeros.
_MAX_CONSTRAINTS, _MAX_ENTRIES = 600, 10_000
#: A constraint that has not helped in this many propagations takes part in only one of so many.
_IDLE_AGE, _IDLE_INTERVAL = 50, 4


class ConflictCounts:
    """The number of constraints in the pool, and of those ever added."""

    stored: int
    added: int


class ConflictLabel:
    """What the pool knows of a constraint besides its coefficients."""

    #: PROOF, PROOF_OF_CUTOFF or DISJUNCTION.
    kind: int
    #: It holds in the subtree of the node with this depth and number. Depth 0 is everywhere.
    depth: int
    node: int
    #: Rises with each propagation of the pool, and is reset below zero when the constraint tightens or prunes.
    age: int


class ConflictPool(NamedTuple):
    """The learnt constraints. When the pool is full, the oldest third is dropped."""

    counts: Sequence[ConflictCounts]
    rows: Matrix
    labels: Sequence[ConflictLabel]
    #: Each variable's conflict score, for branching. It rises when a constraint with the variable is added or prunes a
    #: box, and decays with each new constraint.
    conflict_scores: Floats
    integer: Flags
    #: The variables that the last propagation moved.
    moved: Ints

    @classmethod
    def empty(cls, integer: Flags) -> "ConflictPool":
        """A pool without constraints, for variables that are integers or not."""
        ptr, idx = np.zeros(_MAX_CONSTRAINTS + 1, np.int64), np.zeros(_MAX_ENTRIES, np.int64)
        rows = Matrix(ptr, idx, np.zeros(_MAX_ENTRIES), np.full(_MAX_CONSTRAINTS, -INF), np.zeros(_MAX_CONSTRAINTS))
        labels = new_records(ConflictLabel, _MAX_CONSTRAINTS)
        return cls(new_records(ConflictCounts), rows, labels, np.zeros(len(integer)), integer, idx.copy())

    def newest(self, since: int) -> Ints:
        """The positions of the constraints that were added since ``counts.added`` had this value."""
        counts = self.counts[0]
        return np.arange(max(counts.stored - (counts.added - since), 0), counts.stored)


@inner
def _propagate_disjunction(rows: Matrix, r: int, integer: Flags, lb: Floats, ub: Floats, moved: Ints) -> int:
    """Propagate bound disjunction ``r``: if all its bounds but one hold, enforce the opposite of that one.

    Return -1 if all hold, so that the box is infeasible; 1 if a variable moved, which goes to ``moved``; else 0.
    """
    undecided = -1
    for k in range(rows.ptr[r], rows.ptr[r + 1]):
        j, upper = rows.idx[k] >> 1, rows.idx[k] & 1
        bound, opposite = (-ub[j], -lb[j]) if upper else (lb[j], ub[j])
        if bound < rows.val[k]:
            if undecided >= 0 or opposite <= rows.val[k] - integer[j]:
                return 0
            undecided = k
    if undecided < 0:
        return -1
    j = rows.idx[undecided] >> 1
    if rows.idx[undecided] & 1:
        lb[j] = integer[j] - rows.val[undecided]
    else:
        ub[j] = rows.val[undecided] - integer[j]
    moved[0] = j
    return 1


@inner
def propagate_proof(rows: Matrix, r: int, side: float, integer: Flags, lb: Floats, ub: Floats, moved: Ints) -> int:
    """Propagate row ``r`` as ``val·x[idx] <= side``, from its minimum activity.

    Write the variables that moved into ``moved`` and return their number, or -1 if the box is infeasible.
    """
    slack, magnitude, max_term_range = side, abs(side), 0.0
    for k in entries(rows.ptr, r):
        j, a = np.uint64(rows.idx[k]), rows.val[k]
        term = min(a * lb[j], a * ub[j])
        slack, magnitude, max_term_range = (
            slack - term,
            magnitude + abs(term),
            max(max_term_range, abs(a) * (ub[j] - lb[j])),
        )
    slack += tol.LONG_SUM_ROUNDING * magnitude
    if slack < 0.0:
        return -1
    count = 0
    for k in range(rows.ptr[r], rows.ptr[r + 1] if slack < max_term_range else 0):
        j, max_step = rows.idx[k], slack / abs(rows.val[k])
        max_step = np.floor(max_step + tol.INTEGRALITY) if integer[j] else max_step + tol.BOUND_MARGIN
        if max_step < (1.0 if integer[j] else 0.8) * (ub[j] - lb[j]) and max_step < tol.LARGEST_BOUND:
            if rows.val[k] > 0.0:
                ub[j] = lb[j] + max_step
            else:
                lb[j] = ub[j] - max_step
            moved[count] = j
            count += 1
    return count


@kernel
def propagate_conflicts(pool: ConflictPool, path: Ints, cutoff: float, lb: Floats, ub: Floats) -> int:
    """Propagate once each constraint that holds at the end of ``path``, the newest first.

    Return the number of entries in ``pool.moved``, or -1 if the box ``lb``, ``ub`` is infeasible. The ages are updated,
    and the variables of a constraint that prunes gain in their scores.
    """
    rows, total = pool.rows, 0
    for r in range(pool.counts[0].stored - 1, -1, -1):
        label = pool.labels[r]
        label.age += 1
        if label.age > _IDLE_AGE and (label.age + r) % _IDLE_INTERVAL:
            continue
        if label.depth >= len(path) or path[label.depth] != label.node:
            continue
        if label.kind == DISJUNCTION:
            count = _propagate_disjunction(rows, r, pool.integer, lb, ub, pool.moved[total:])
        else:
            side = rows.hi[r] + (cutoff if label.kind == PROOF_OF_CUTOFF else 0.0)
            count = propagate_proof(rows, r, side, pool.integer, lb, ub, pool.moved[total:])
        if count:
            label.age = -50
        if count < 0:
            for k in range(rows.ptr[r], rows.ptr[r + 1]):
                pool.conflict_scores[rows.idx[k] >> (label.kind == DISJUNCTION)] += 1 / (rows.ptr[r + 1] - rows.ptr[r])
            return -1
        total += count
    return total


@allocating_kernel
def _forget_oldest(pool: ConflictPool) -> None:
    """Keep only the two thirds of the constraints with the lowest ages."""
    counts, rows = pool.counts[0], pool.rows
    youth, order, kept, start = np.empty(counts.stored), np.empty(counts.stored, np.int64), 0, 0
    for r in range(counts.stored):
        youth[r] = -pool.labels[r].age
    order_by_falling(youth, order)
    for r in order[2 * counts.stored // 3 :]:
        youth[r] = -INF
    for r in range(counts.stored):
        stop = rows.ptr[r + 1]
        if youth[r] > -INF:
            for e in range(stop - start):
                rows.idx[rows.ptr[kept] + e], rows.val[rows.ptr[kept] + e] = rows.idx[start + e], rows.val[start + e]
            rows.ptr[kept + 1], rows.hi[kept] = rows.ptr[kept] + stop - start, rows.hi[r]
            pool.labels[kept] = pool.labels[r]  # type: ignore[index]
            kept += 1
        start = stop
    counts.stored = kept


@kernel
def add_conflict(pool: ConflictPool, kind: int, idx: Ints, val: Floats, side: float, depth: int, node: int) -> None:
    """Add a constraint that holds in the subtree of the ``node`` at ``depth``, unless it is very long."""
    counts, rows = pool.counts[0], pool.rows
    if len(idx) > _MAX_ENTRIES // 2:
        return
    for _ in range(counts.stored):  # each round forgets at least one, and an empty pool has room
        if counts.stored < _MAX_CONSTRAINTS and rows.ptr[counts.stored] + len(idx) <= _MAX_ENTRIES:
            break
        _forget_oldest(pool)
    r, label = counts.stored, pool.labels[counts.stored]
    for j in range(len(pool.conflict_scores)):
        pool.conflict_scores[j] *= 0.98
    for k in range(len(idx)):
        rows.idx[rows.ptr[r] + k], rows.val[rows.ptr[r] + k] = idx[k], val[k]
        pool.conflict_scores[idx[k] >> (kind == DISJUNCTION)] += 1 / len(idx)
    rows.ptr[r + 1], rows.hi[r] = rows.ptr[r] + len(idx), side
    label.kind, label.depth, label.node, label.age = kind, depth, node, 0
    counts.stored, counts.added = r + 1, counts.added + 1
