"""The cut pool: it stores the LP's rows and the cuts that have left the LP, and ages the cuts."""

import numpy as np

from pyomo_minlpext import tolerances as tol
from pyomo_minlpext.compiled import Flags, Floats, Ints, entries, frequent
from pyomo_minlpext.problem.tape import Matrix, copy_rows

#: The origin of a row that no separator made, such as one of the model's.
OTHER = 99


@frequent
def _find_violated(
    store: Matrix, first: int, in_lp: Flags, reusable: Flags, age: Ints, x: Floats, min_violation: float, found: Ints
) -> int:
    """Write the idle, reusable cuts that ``x`` violates by over ``min_violation`` into ``found``, and count them.

    The ``len(found)`` rows of ``store`` from ``first`` on are scanned, and each idle, reusable one ages by one.
    ``in_lp``, ``reusable`` and ``age`` are indexed like ``store``.
    """
    count, last = 0, first + len(found)
    for r in range(first, last):
        if not in_lp[r] and reusable[r]:
            activity = 0.0
            for e in entries(store.ptr, r):
                activity += store.val[e] * x[np.uint64(store.idx[e])]
            age[r] += 1
            if activity > store.hi[r] + min_violation:
                found[count] = r
                count += 1
    return count


@frequent
def _age_lp_cuts(
    store: Matrix, rows: Ints, first: int, age: Ints, x: Floats, duals: Floats, limit: int, stale: Ints
) -> int:
    """Age the LP's cuts. Write the LP positions of the slack ones older than ``limit`` into ``stale``, and count them.

    ``rows`` lists the LP's rows as rows of ``store``, with the cuts from position ``first`` on. ``duals`` is indexed
    like ``rows``, and ``age`` like ``store``. A nonzero dual value resets a cut's age to zero, unless it is pinned.
    """
    count = 0
    for k in range(first, len(rows)):
        r = rows[k]
        age[r] = min(age[r], 0) if duals[k] != 0.0 else age[r] + 1
        if age[r] > limit:
            activity = 0.0
            for e in range(store.ptr[r], store.ptr[r + 1]):
                activity += store.val[e] * x[store.idx[e]]
            if activity < store.hi[r] - tol.SLACK_ROW:  # a slack row is basic, so the basis survives its removal
                stale[count] = k
                count += 1
    return count


class CutPool:
    """Stores the model's linear rows and then the cuts, and records which of them are in the LP.

    A cut outside the LP is *idle*. Once there are more than twice ``max_idle`` of those, all but the ``max_idle``
    youngest reusable ones are deleted. A *position* is a row's index in the LP, which differs from its index in
    ``store``. The pool only keeps the records: the caller makes the same changes in the LP engine.
    """

    def __init__(self, model_rows: Matrix, max_idle: int) -> None:
        #: The number of the model's rows, and of all rows in the store.
        self.model_row_count = self._count = len(model_rows.lo)
        #: All rows, the model's first. It may have unused capacity at its end.
        self.store = model_rows
        #: The index in the store of each row of the LP. The model's rows come first.
        self.lp_rows = np.arange(self.model_row_count)
        self._in_lp = np.ones(self.model_row_count, dtype=bool)
        #: For how many LP solutions, and then scans while idle, a cut has gone unused. Negative if it is pinned.
        self._age = np.zeros(self.model_row_count, dtype=np.int64)
        #: A cut holds in the subtree of the node that has this number at this depth. Depth 0 is everywhere.
        self.depth, self._node = (
            np.zeros(self.model_row_count, dtype=np.int64),
            np.zeros(self.model_row_count, dtype=np.int64),
        )
        #: Whether a row may come back once it has left the LP: it holds everywhere, and was not removed for good.
        self._reusable = np.ones(self.model_row_count, dtype=bool)
        self.origin = np.full(self.model_row_count, OTHER)
        self._max_idle = max_idle

    def outside_path(self, path: Ints) -> Ints:
        """Return the positions of the LP's local cuts whose node is not on ``path``, which lists nodes by depth."""
        depth = self.depth[self.lp_rows]
        return np.flatnonzero(path[np.minimum(depth, len(path) - 1)] != self._node[self.lp_rows])

    def add(self, cuts: Matrix, origin: Ints | int = OTHER, depth: int = 0, node: int = 0) -> None:
        """Store cuts as the LP's next rows. They are valid in the subtree of ``node`` at ``depth``."""
        if self._count - len(self.lp_rows) > 2 * self._max_idle:
            self._forget_oldest()
        first, start = self._count, self.store.ptr[self._count]
        last, end = first + len(cuts.lo), start + len(cuts.idx)
        if last > len(self.store.lo) or end > len(self.store.idx):
            self._resize(2 * last + 64, 2 * end + 1024)
        self._count = last
        copy_rows(cuts, np.arange(last - first), self.store, first)
        self.depth[first:last], self._node[first:last], self.origin[first:last] = depth, node, origin
        self._in_lp[first:last], self._age[first:last], self._reusable[first:last] = True, 0, depth == 0
        self.lp_rows = np.concatenate([self.lp_rows, np.arange(first, last)])

    def pin(self, count: int) -> None:
        """Exempt the LP's last ``count`` cuts from ageing, because they would be expensive to find again."""
        self._age[self.lp_rows[len(self.lp_rows) - count :]] = -(1 << 60)

    def remove_origins(self, origins: tuple[int, ...]) -> Ints:
        """Remove the cuts of the given origins for good. Return the positions that they had in the LP."""
        retired = np.isin(self.origin, origins)
        positions = np.flatnonzero(retired[self.lp_rows])
        self.remove(positions)
        self._reusable[retired] = False
        return positions

    def widen(self, amount: float) -> None:
        """Relax both sides of each of the model's rows by ``amount``."""
        change = amount * (np.arange(len(self.store.lo)) < self.model_row_count)
        self.store = self.store._replace(lo=self.store.lo - change, hi=self.store.hi + change)

    def keep_all(self) -> None:
        """Never delete an idle cut from now on: a master problem converges only if its cuts stay."""
        self._max_idle = 1 << 60

    def reactivate(self, rows: Ints) -> Matrix:
        """Make the idle cuts ``rows`` of the store the LP's next rows, and return them."""
        self._in_lp[rows], self._age[rows] = True, 0
        self.lp_rows = np.concatenate([self.lp_rows, rows])
        return self.store.take(rows)

    def remove(self, positions: Ints) -> None:
        """Take the rows at ``positions`` out of the LP. They stay in the store as idle cuts."""
        self._in_lp[self.lp_rows[positions]] = False
        self.lp_rows = self.lp_rows[self._in_lp[self.lp_rows]]

    def violated(self, x: Floats, min_violation: float) -> Ints:
        """Return the indices in ``store`` of the idle global cuts that ``x`` violates by over ``min_violation``.

        Each call ages all idle global cuts by one. Local cuts never come back: they are separated again instead.
        """
        found = np.empty(self._count - self.model_row_count, np.int64)
        return found[
            : _find_violated(
                self.store, self.model_row_count, self._in_lp, self._reusable, self._age, x, min_violation, found
            )
        ]

    def stale(self, x: Floats, duals: Floats, limit: int) -> Ints:
        """Age the LP's cuts by one solution. Return the positions of the slack ones unused for over ``limit``
        solutions.
        """
        stale = np.empty(len(self.lp_rows), np.int64)
        return stale[: _age_lp_cuts(self.store, self.lp_rows, self.model_row_count, self._age, x, duals, limit, stale)]

    def rows(self, idle: bool = False) -> Matrix:
        """Return the LP's rows; or with ``idle``, all reusable global rows, whether in the LP or not."""
        return self.store.take(np.flatnonzero(self._reusable[: self._count]) if idle else self.lp_rows)

    def global_cuts(self) -> tuple[Matrix, int]:
        """Return the LP's global cuts, with the pinned ones last, and the number of those."""
        rows = self.lp_rows[self.model_row_count :]
        rows = rows[self.depth[rows] == 0]
        pinned = self._age[rows] < 0
        return self.store.take(rows[np.argsort(pinned, kind="stable")]), int(pinned.sum())

    def _resize(self, rows: int, entries: int) -> None:
        """Grow the arrays to hold at least ``rows`` rows with ``entries`` terms in all."""

        def grown(array: np.ndarray, size: int) -> np.ndarray:
            return np.concatenate([array, np.zeros(max(size - len(array), 0), array.dtype)])

        self.store = Matrix(*map(grown, self.store, (rows + 1, entries, entries, rows, rows)))
        self._in_lp, self._age, self._reusable = (
            grown(array, rows) for array in (self._in_lp, self._age, self._reusable)
        )
        self.depth, self._node, self.origin = grown(self.depth, rows), grown(self._node, rows), grown(self.origin, rows)

    def _forget_oldest(self) -> None:
        """Delete all idle cuts but the youngest reusable ones. This renumbers the rows of the store."""
        keep = self._in_lp[: self._count].copy()
        idle = np.flatnonzero(~keep & (self._reusable[: self._count]))
        keep[idle[np.argsort(self._age[idle], kind="stable")[: self._max_idle]]] = True
        kept = np.flatnonzero(keep)
        self.store, self._count = self.store.take(kept), len(kept)
        self._in_lp, self._age, self._reusable = self._in_lp[kept], self._age[kept], self._reusable[kept]
        self.depth, self._node, self.origin = self.depth[kept], self._node[kept], self.origin[kept]
        self.lp_rows = np.searchsorted(kept, self.lp_rows)
