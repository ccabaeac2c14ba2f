"""The bounded pool of linear dual proofs and bound disjunctions. They are propagated, and never enter the LP."""

from typing import NamedTuple

import numpy as np

from pyomo_minlpext import tolerances as tol
from pyomo_minlpext.compiled import Flags, Floats, Ints, entries, frequent, inner
from pyomo_minlpext.problem.operators import INF
from pyomo_minlpext.problem.problem import Box
from pyomo_minlpext.problem.tape import Matrix

#: The kinds of constraint. PROOF is ``val·x[idx] <= hi``, and PROOF_OF_CUTOFF is ``val·x[idx] <= hi + cutoff``.
#: A DISJUNCTION lists bounds that cannot all hold: index 2j stands for x[j] >= val, and 2j + 1 for -x[j] >= val.
PROOF, PROOF_OF_CUTOFF, DISJUNCTION = range(3)
#: The capacity of the pool, in constraints and in their nonzeros.
_MAX_CONSTRAINTS, _MAX_ENTRIES = 600, 10_000


class _Labels(NamedTuple):
    """What the pool knows of each constraint besides its coefficients.

    - ``kind``: PROOF, PROOF_OF_CUTOFF or DISJUNCTION.
    - ``depth``, ``node``: it holds in the subtree of the node with this depth and number. Depth 0 is everywhere.
    - ``age``: rises with each propagation of the pool, and is reset below zero when the constraint tightens or prunes.
    """

    kind: Ints
    depth: Ints
    node: Ints
    age: Ints


@inner
def _propagate_disjunction(rows: Matrix, r: int, integer: Flags, lb: Floats, ub: Floats, moved: Flags) -> int:
    """Propagate bound disjunction ``r``: if all its bounds but one hold, enforce the opposite of that one.

    Return -1 if all hold, so that the box is infeasible; 1 if a variable moved, which is flagged in ``moved``; else 0.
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
    moved[j] = True
    return 1


@inner
def _propagate_proof(rows: Matrix, r: int, side: float, integer: Flags, lb: Floats, ub: Floats, moved: Flags) -> int:
    """Propagate row ``r`` as ``val·x[idx] <= side``, from its minimum activity.

    Return -1 if the box is infeasible; 1 if variables moved, which are flagged in ``moved``; else 0.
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
    outcome = 0
    for k in range(rows.ptr[r], rows.ptr[r + 1] if slack < max_term_range else 0):
        j, max_step = rows.idx[k], slack / abs(rows.val[k])
        max_step = np.floor(max_step + tol.INTEGRALITY) if integer[j] else max_step + tol.BOUND_MARGIN
        if max_step < (1.0 if integer[j] else 0.8) * (ub[j] - lb[j]) and max_step < tol.LARGEST_BOUND:
            if rows.val[k] > 0.0:
                ub[j] = lb[j] + max_step
            else:
                lb[j] = ub[j] - max_step
            moved[j], outcome = True, 1
    return outcome


@frequent
def _propagate_all(
    rows: Matrix,
    labels: _Labels,
    count: int,
    path: Ints,
    cutoff: float,
    integer: Flags,
    lb: Floats,
    ub: Floats,
    moved: Flags,
    activity: Floats,
) -> int:
    """Propagate once each of the pool's ``count`` constraints that holds at the end of ``path``, the newest first.

    Return how many tightened the box ``lb``, ``ub``, or -1 if one proves it infeasible. The variables that moved are
    flagged in ``moved``. The ages are updated, and the variables of a constraint that prunes gain ``activity``.
    """
    total = 0
    for r in range(count - 1, -1, -1):
        labels.age[r] += 1
        if labels.depth[r] >= len(path) or path[labels.depth[r]] != labels.node[r]:
            continue
        if labels.kind[r] == DISJUNCTION:
            outcome = _propagate_disjunction(rows, r, integer, lb, ub, moved)
        else:
            outcome = _propagate_proof(
                rows, r, rows.hi[r] + (cutoff if labels.kind[r] else 0.0), integer, lb, ub, moved
            )
        if outcome:
            labels.age[r] = -50
        if outcome < 0:
            for k in range(rows.ptr[r], rows.ptr[r + 1]):
                activity[rows.idx[k] >> (labels.kind[r] == DISJUNCTION)] += 1.0 / (rows.ptr[r + 1] - rows.ptr[r])
            return -1
        total += outcome
    return total


class ConflictPool:
    """Stores ``count`` learnt constraints and propagates them. When it is full, the third of highest age leaves."""

    def __init__(self, integer: Flags) -> None:
        self._integer, self.count = integer, 0
        self._rows = Matrix(
            np.zeros(_MAX_CONSTRAINTS + 1, np.int64), np.zeros(_MAX_ENTRIES, np.int64), np.zeros(_MAX_ENTRIES),
            np.full(_MAX_CONSTRAINTS, -INF), np.zeros(_MAX_CONSTRAINTS),
        )  # fmt: skip
        self._labels = _Labels(*np.zeros((4, _MAX_CONSTRAINTS), np.int64))
        #: Each variable's conflict score, for branching. It rises when a constraint with the variable is added or
        #: prunes a box, and decays with each new constraint.
        self.conflict_scores = np.zeros(len(integer))

    def add(self, kind: int, idx: Ints, val: Floats, side: float = 0.0, depth: int = 0, node: int = 0) -> None:
        """Add a constraint that holds in the subtree of the ``node`` at ``depth``, or by default everywhere."""
        rows = self._rows
        while self.count == _MAX_CONSTRAINTS or rows.ptr[self.count] + len(idx) > _MAX_ENTRIES:
            self._forget_oldest()
        r, start = self.count, rows.ptr[self.count]
        rows.ptr[r + 1] = end = start + len(idx)
        rows.idx[start:end], rows.val[start:end], rows.hi[r] = idx, val, side
        for array, label in zip(self._labels, (kind, depth, node, 0)):
            array[r] = label
        self.count += 1
        self.conflict_scores *= 0.98
        self.conflict_scores[idx >> (kind == DISJUNCTION)] += 1.0 / max(len(idx), 1)

    def propagate(self, box: Box, path: Ints, cutoff: float) -> Ints | None:
        """Tighten a box that lies below the path's last node. Return the variables moved, or None if it is pruned."""
        moved = np.zeros(len(box.lb), dtype=bool)
        outcome = _propagate_all(
            self._rows, self._labels, self.count, path, cutoff, self._integer, *box, moved, self.conflict_scores
        )
        return None if outcome < 0 else moved.nonzero()[0]

    def _forget_oldest(self) -> None:
        """Keep only the two thirds of the constraints with the lowest ages."""
        kept = np.sort(np.argsort(self._labels.age[: self.count], kind="stable")[: 2 * self.count // 3])
        for array, part in zip(
            [*self._rows, *self._labels], [*self._rows.take(kept), *(a[kept] for a in self._labels)]
        ):
            array[: len(part)] = part
        self.count = len(kept)
