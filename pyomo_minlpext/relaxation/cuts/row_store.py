"""The arrays of the cut pool, and the kernels that change them. ``CutPool`` explains the terms."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from pyomo_minlpext import tolerances as tol
from pyomo_minlpext.core.compiled import Floats, Ints, allocating_kernel, inner, kernel, subroutine
from pyomo_minlpext.core.problem.sorting import order_by_falling
from pyomo_minlpext.core.problem.tape import Matrix, row_activity


class RowCounts:
    """The numbers of the model's rows, of all rows in the store, of those in the LP, and of the cuts ever stored."""

    model: int
    stored: int
    in_lp: int
    added: int
    #: The number of idle cuts that are kept.
    max_idle: int


class RowLabel:
    """What the pool knows of a row besides its coefficients."""

    in_lp: bool
    #: Whether it may come back once it has left the LP: it holds everywhere, and was not removed for good.
    reusable: bool
    #: For how many LP solutions, and then scans while idle, it has gone unused. Negative if it is pinned.
    age: int
    #: It holds in the subtree of the node that has this number at this depth. Depth 0 is everywhere.
    depth: int
    node: int
    #: These two are as in ``Cuts``. Only the cuts that Python adds have a source.
    origin: int
    source: int
    #: The number of cuts that were stored before it first was.
    serial: int


class RowStore(NamedTuple):
    """All rows, the model's first, and the index among them of each row of the LP. The arrays have spare capacity."""

    counts: Sequence[RowCounts]
    rows: Matrix
    labels: Sequence[RowLabel]
    lp_rows: Ints


@subroutine
def store_row(
    store: RowStore, idx: Ints, val: Floats, lo: float, hi: float, origin: int, depth: int, node: int
) -> None:
    """Store a cut as the LP's next row. There must be room for it."""
    counts, rows = store.counts[0], store.rows
    r, label = counts.stored, store.labels[counts.stored]
    for k in range(len(idx)):
        rows.idx[rows.ptr[r] + k], rows.val[rows.ptr[r] + k] = idx[k], val[k]
    rows.ptr[r + 1], rows.lo[r], rows.hi[r] = rows.ptr[r] + len(idx), lo, hi
    label.in_lp, label.reusable, label.age = True, depth == 0, 0
    label.depth, label.node, label.origin, label.serial = depth, node, origin, counts.added
    label.source = -1
    store.lp_rows[counts.in_lp] = r
    counts.stored, counts.in_lp, counts.added = r + 1, counts.in_lp + 1, counts.added + 1


@kernel
def store_rows(store: RowStore, cuts: Matrix, origin: Ints, depth: int, node: int) -> None:
    """Store cuts as the LP's next rows. There must be room for them."""
    for k in range(len(cuts.lo)):
        a, b = cuts.ptr[k], cuts.ptr[k + 1]
        store_row(store, cuts.idx[a:b], cuts.val[a:b], cuts.lo[k], cuts.hi[k], origin[k], depth, node)


@inner
def reactivate_row(store: RowStore, r: int) -> None:
    """Make an idle cut of the store the LP's next row."""
    counts = store.counts[0]
    store.labels[r].in_lp, store.labels[r].age, store.lp_rows[counts.in_lp] = True, 0, r
    counts.in_lp += 1


@kernel
def reactivate(store: RowStore, rows: Ints) -> None:
    """Make some idle cuts of the store the LP's next rows."""
    for r in rows:
        reactivate_row(store, r)


@kernel
def deactivate(store: RowStore, positions: Ints) -> None:
    """Take the rows at some positions out of the LP. They stay in the store as idle cuts."""
    counts = store.counts[0]
    for k in positions:
        store.labels[store.lp_rows[k]].in_lp = False
    kept = counts.model
    for k in range(counts.model, counts.in_lp):
        store.lp_rows[kept] = r = store.lp_rows[k]
        kept += store.labels[r].in_lp
    counts.in_lp = kept


@kernel
def find_outside_path(store: RowStore, path: Ints, found: Ints) -> int:
    """Write the positions of the local cuts whose node is not on ``path`` into ``found``, and count them."""
    count = 0
    for k in range(store.counts[0].model, store.counts[0].in_lp):
        label, found[count] = store.labels[store.lp_rows[k]], k
        count += path[min(label.depth, len(path) - 1)] != label.node
    return count


@kernel
def find_violated(store: RowStore, x: Floats, min_violation: float, found: Ints) -> int:
    """Write the idle, reusable cuts that ``x`` violates by over ``min_violation`` into ``found``, and count them.

    Each idle, reusable cut ages by one.
    """
    count = 0
    for r in range(store.counts[0].model, store.counts[0].stored):
        label = store.labels[r]
        if not label.in_lp and label.reusable:
            label.age, found[count] = label.age + 1, r
            count += row_activity(store.rows, r, x) > store.rows.hi[r] + min_violation
    return count


@kernel
def find_stale(store: RowStore, x: Floats, duals: Floats, limit: int, found: Ints) -> int:
    """Age the LP's cuts. Write the positions of the slack ones older than ``limit`` into ``found``, and count them.

    A nonzero dual value resets a cut's age to zero, unless it is pinned.
    """
    count = 0
    for k in range(store.counts[0].model, store.counts[0].in_lp):
        r = store.lp_rows[k]
        label, found[count] = store.labels[r], k
        label.age = min(label.age, 0) if duals[k] != 0.0 else label.age + 1
        # A slack row is basic, so the basis survives its removal.
        count += label.age > limit and row_activity(store.rows, r, x) < store.rows.hi[r] - tol.SLACK_ROW
    return count


@allocating_kernel
def forget_oldest(store: RowStore) -> None:
    """If the idle cuts are too many, delete all but the youngest reusable ones. This renumbers the store's rows."""
    counts, rows, labels = store.counts[0], store.rows, store.labels
    if counts.stored - counts.in_lp <= 2 * counts.max_idle:
        return
    first = counts.model
    youth, order = np.empty(counts.stored - first), np.empty(counts.stored - first, np.int64)
    for r in range(first, counts.stored):
        youth[r - first] = np.inf if labels[r].in_lp else -float(labels[r].age) if labels[r].reusable else -np.inf
    order_by_falling(youth, order)
    for k in order[counts.in_lp - first + counts.max_idle :]:
        youth[k] = -np.inf
    kept, start = first, rows.ptr[first]
    for r in range(first, counts.stored):
        stop, order[r - first] = rows.ptr[r + 1], kept
        if youth[r - first] > -np.inf:
            for e in range(stop - start):
                rows.idx[rows.ptr[kept] + e], rows.val[rows.ptr[kept] + e] = rows.idx[start + e], rows.val[start + e]
            rows.ptr[kept + 1], rows.lo[kept], rows.hi[kept] = rows.ptr[kept] + stop - start, rows.lo[r], rows.hi[r]
            labels[kept] = labels[r]  # type: ignore[index]
            kept += 1
        start = stop
    for k in range(first, counts.in_lp):
        store.lp_rows[k] = order[store.lp_rows[k] - first]
    counts.stored = kept
