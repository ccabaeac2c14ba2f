"""Every row that the LP has or may get back: the model's own, then cuts, which age."""

import numpy as np

from pyomo_minlpext import tolerances as tol
from pyomo_minlpext.compiled import Flags, Floats, Ints, entries, frequent
from pyomo_minlpext.problem.tape import Matrix, copy_rows

#: The origin of a row that is no cut of ours.
OTHER = 99


@frequent
def _scan(
    store: Matrix, first: int, in_lp: Flags, reusable: Flags, age: Ints, x: Floats, least: float, found: Ints
) -> int:
    count, last = 0, first + len(found)
    for r in range(first, last):
        if not in_lp[r] and reusable[r]:
            level = 0.0
            for e in entries(store.ptr, r):
                level += store.val[e] * x[np.uint64(store.idx[e])]
            age[r] += 1
            if level > store.hi[r] + least:
                found[count] = r
                count += 1
    return count


@frequent
def _grow_older(
    store: Matrix, rows: Ints, first: int, age: Ints, x: Floats, duals: Floats, limit: int, stale: Ints
) -> int:
    count = 0
    for k in range(first, len(rows)):
        r = rows[k]
        age[r] = min(age[r], 0) if duals[k] != 0.0 else age[r] + 1
        if age[r] > limit:
            level = 0.0
            for e in range(store.ptr[r], store.ptr[r + 1]):
                level += store.val[e] * x[store.idx[e]]
            if level < store.hi[r] - tol.SLACK_ROW:  # a slack row is basic, so the basis survives its removal
                stale[count] = k
                count += 1
    return count


class CutPool:
    """``store`` has spare room at its end. ``lp_rows`` lists the rows of the LP; the model's come first."""

    def __init__(self, model_rows: Matrix, most_idle: int) -> None:
        self.model_rows = self._count = len(model_rows.lo)
        self.store = model_rows
        self.lp_rows = np.arange(self.model_rows)
        self._in_lp = np.ones(self.model_rows, dtype=bool)
        self._age = np.zeros(self.model_rows, dtype=np.int64)
        #: A cut holds in the subtree of the node that has this number at this depth. Depth 0 is everywhere.
        self.depth, self._node = np.zeros(self.model_rows, dtype=np.int64), np.zeros(self.model_rows, dtype=np.int64)
        #: Whether a row may come back once it has left the LP: it holds everywhere, and was not removed for good.
        self._reusable = np.ones(self.model_rows, dtype=bool)
        self.origin = np.full(self.model_rows, OTHER)
        self._most_idle = most_idle

    def outside_path(self, path: Ints) -> Ints:
        """The places of the LP's cuts that belong to no node of the path, which lists nodes by depth."""
        depth = self.depth[self.lp_rows]
        return np.flatnonzero(path[np.minimum(depth, len(path) - 1)] != self._node[self.lp_rows])

    def add(self, cuts: Matrix, origin: Ints | int = OTHER, depth: int = 0, node: int = 0) -> None:
        """Store cuts as the LP's next rows."""
        if self._count - len(self.lp_rows) > 2 * self._most_idle:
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
        """Exempt the newest cuts from ageing, because they would be dear to find again."""
        self._age[self.lp_rows[len(self.lp_rows) - count :]] = -(1 << 60)

    def remove_origins(self, origins: tuple[int, ...]) -> Ints:
        """Take the cuts of some origins out for good, and give the places that they had in the LP."""
        retired = np.isin(self.origin, origins)
        places = np.flatnonzero(retired[self.lp_rows])
        self.remove(places)
        self._reusable[retired] = False
        return places

    def widen(self, amount: float) -> None:
        """Move the sides of the model's own rows apart."""
        change = amount * (np.arange(len(self.store.lo)) < self.model_rows)
        self.store = self.store._replace(lo=self.store.lo - change, hi=self.store.hi + change)

    def keep_all(self) -> None:
        """Forget no more cuts: a master problem converges only if they stay."""
        self._most_idle = 1 << 60

    def reactivate(self, rows: Ints) -> Matrix:
        """Make idle cuts the LP's next rows, and give them."""
        self._in_lp[rows], self._age[rows] = True, 0
        self.lp_rows = np.concatenate([self.lp_rows, rows])
        return self.store.take(rows)

    def remove(self, places: Ints) -> None:
        self._in_lp[self.lp_rows[places]] = False
        self.lp_rows = self.lp_rows[self._in_lp[self.lp_rows]]

    def violated(self, x: Floats, least: float) -> Ints:
        """The idle global cuts that ``x`` violates. Each look ages those. A local cut is made anew instead."""
        found = np.empty(self._count - self.model_rows, np.int64)
        return found[: _scan(self.store, self.model_rows, self._in_lp, self._reusable, self._age, x, least, found)]

    def stale(self, x: Floats, duals: Floats, limit: int) -> Ints:
        """Age the LP's cuts by one solution, and give the places of those unused for over ``limit``."""
        stale = np.empty(len(self.lp_rows), np.int64)
        return stale[: _grow_older(self.store, self.lp_rows, self.model_rows, self._age, x, duals, limit, stale)]

    def rows(self, idle: bool = False) -> Matrix:
        """The LP's rows; or with ``idle``, all that hold everywhere, in the LP or not."""
        return self.store.take(np.flatnonzero(self._reusable[: self._count]) if idle else self.lp_rows)

    def global_cuts(self) -> tuple[Matrix, int]:
        """The LP's cuts that hold everywhere, and how many at their end are pinned."""
        rows = self.lp_rows[self.model_rows :]
        rows = rows[self.depth[rows] == 0]
        pinned = self._age[rows] < 0
        return self.store.take(rows[np.argsort(pinned, kind="stable")]), int(pinned.sum())

    def _resize(self, rows: int, entries: int) -> None:
        def grown(array: np.ndarray, size: int) -> np.ndarray:
            return np.concatenate([array, np.zeros(max(size - len(array), 0), array.dtype)])

        self.store = Matrix(*map(grown, self.store, (rows + 1, entries, entries, rows, rows)))
        self._in_lp, self._age, self._reusable = (
            grown(array, rows) for array in (self._in_lp, self._age, self._reusable)
        )
        self.depth, self._node, self.origin = grown(self.depth, rows), grown(self._node, rows), grown(self.origin, rows)

    def _forget_oldest(self) -> None:
        keep = self._in_lp[: self._count].copy()
        idle = np.flatnonzero(~keep & (self._reusable[: self._count]))
        keep[idle[np.argsort(self._age[idle], kind="stable")[: self._most_idle]]] = True
        kept = np.flatnonzero(keep)
        self.store, self._count = self.store.take(kept), len(kept)
        self._in_lp, self._age, self._reusable = self._in_lp[kept], self._age[kept], self._reusable[kept]
        self.depth, self._node, self.origin = self.depth[kept], self._node[kept], self.origin[kept]
        self.lp_rows = np.searchsorted(kept, self.lp_rows)
