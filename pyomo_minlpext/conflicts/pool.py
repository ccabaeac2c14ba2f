"""The bounded pool of linear dual proofs and bound disjunctions. They are propagated, and never enter the LP."""

from typing import NamedTuple

import numpy as np

from pyomo_minlpext import tolerances as tol
from pyomo_minlpext.compiled import Flags, Floats, Ints, entries, frequent, inner
from pyomo_minlpext.problem.operators import INF
from pyomo_minlpext.problem.problem import Box
from pyomo_minlpext.problem.tape import Matrix

#: A proof ``val·x <= hi``; the same with the cutoff added to its side; ends that cannot all reach ``val``.
PROOF, PROOF_OF_CUTOFF, DISJUNCTION = range(3)
_MOST, _MAX_ENTRIES = 600, 10_000


class _Labels(NamedTuple):
    """An entry holds below the node that has the number ``node`` at ``depth``."""

    kind: Ints
    depth: Ints
    node: Ints
    age: Ints


@inner
def _disjunction(rows: Matrix, r: int, integer: Flags, lb: Floats, ub: Floats, moved: Flags) -> int:
    """-1 if nothing is left, 1 if a bound has moved, else 0."""
    free = -1
    for k in range(rows.ptr[r], rows.ptr[r + 1]):
        j, upper = rows.idx[k] >> 1, rows.idx[k] & 1
        near, far = (-ub[j], -lb[j]) if upper else (lb[j], ub[j])
        if near < rows.val[k]:
            if free >= 0 or far <= rows.val[k] - integer[j]:
                return 0
            free = k
    if free < 0:
        return -1
    j = rows.idx[free] >> 1
    if rows.idx[free] & 1:
        lb[j] = integer[j] - rows.val[free]
    else:
        ub[j] = rows.val[free] - integer[j]
    moved[j] = True
    return 1


@inner
def _proof(rows: Matrix, r: int, side: float, integer: Flags, lb: Floats, ub: Floats, moved: Flags) -> int:
    slack, size, widest = side, abs(side), 0.0
    for k in entries(rows.ptr, r):
        j, a = np.uint64(rows.idx[k]), rows.val[k]
        term = min(a * lb[j], a * ub[j])
        slack, size, widest = slack - term, size + abs(term), max(widest, abs(a) * (ub[j] - lb[j]))
    slack += tol.LONG_SUM_ROUNDING * size
    if slack < 0.0:
        return -1
    found = 0
    for k in range(rows.ptr[r], rows.ptr[r + 1] if slack < widest else 0):
        j, reach = rows.idx[k], slack / abs(rows.val[k])
        reach = np.floor(reach + tol.INTEGRALITY) if integer[j] else reach + tol.BOUND_MARGIN
        if reach < (1.0 if integer[j] else 0.8) * (ub[j] - lb[j]) and reach < tol.LARGEST_BOUND:
            if rows.val[k] > 0.0:
                ub[j] = lb[j] + reach
            else:
                lb[j] = ub[j] - reach
            moved[j], found = True, 1
    return found


@frequent
def _sweep(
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
    total = 0
    for r in range(count - 1, -1, -1):
        labels.age[r] += 1
        if labels.depth[r] >= len(path) or path[labels.depth[r]] != labels.node[r]:
            continue
        if labels.kind[r] == DISJUNCTION:
            found = _disjunction(rows, r, integer, lb, ub, moved)
        else:
            found = _proof(rows, r, rows.hi[r] + (cutoff if labels.kind[r] else 0.0), integer, lb, ub, moved)
        if found:
            labels.age[r] = -50
        if found < 0:
            for k in range(rows.ptr[r], rows.ptr[r + 1]):
                activity[rows.idx[k] >> (labels.kind[r] == DISJUNCTION)] += 1.0 / (rows.ptr[r + 1] - rows.ptr[r])
            return -1
        total += found
    return total


class ConflictPool:
    def __init__(self, integer: Flags) -> None:
        self._integer, self.count = integer, 0
        self._rows = Matrix(
            np.zeros(_MOST + 1, np.int64), np.zeros(_MAX_ENTRIES, np.int64), np.zeros(_MAX_ENTRIES),
            np.full(_MOST, -INF), np.zeros(_MOST),
        )  # fmt: skip
        self._labels = _Labels(*np.zeros((4, _MOST), np.int64))
        #: How much each variable has had to do with conflicts lately.
        self.activity = np.zeros(len(integer))

    def add(self, kind: int, idx: Ints, val: Floats, side: float = 0.0, depth: int = 0, node: int = 0) -> None:
        rows = self._rows
        while self.count == _MOST or rows.ptr[self.count] + len(idx) > _MAX_ENTRIES:
            self._forget_oldest()
        r, start = self.count, rows.ptr[self.count]
        rows.ptr[r + 1] = end = start + len(idx)
        rows.idx[start:end], rows.val[start:end], rows.hi[r] = idx, val, side
        for array, label in zip(self._labels, (kind, depth, node, 0)):
            array[r] = label
        self.count += 1
        self.activity *= 0.98
        self.activity[idx >> (kind == DISJUNCTION)] += 1.0 / max(len(idx), 1)

    def propagate(self, box: Box, path: Ints, cutoff: float) -> Ints | None:
        """The variables moved, or None if nothing is left. The box lies below the path's last node."""
        moved = np.zeros(len(box.lb), dtype=bool)
        found = _sweep(self._rows, self._labels, self.count, path, cutoff, self._integer, *box, moved, self.activity)
        return None if found < 0 else moved.nonzero()[0]

    def _forget_oldest(self) -> None:
        kept = np.sort(np.argsort(self._labels.age[: self.count], kind="stable")[: 2 * self.count // 3])
        for array, part in zip(
            [*self._rows, *self._labels], [*self._rows.take(kept), *(a[kept] for a in self._labels)]
        ):
            array[: len(part)] = part
        self.count = len(kept)
