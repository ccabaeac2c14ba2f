"""The cut pool: it stores the LP's rows and the cuts that have left the LP, and ages the cuts."""

import numpy as np

from pyomo_minlpext.core.compiled import Floats, Ints, new_records
from pyomo_minlpext.core.problem.tape import Matrix, grown
from pyomo_minlpext.relaxation.cuts import row_store
from pyomo_minlpext.relaxation.cuts.row_store import RowCounts, RowLabel, RowStore

#: The origin of a row that no separator made, such as one of the model's.
OTHER = 99


class CutPool:
    """Stores the model's linear rows and then the cuts, and records which of them are in the LP.

    A cut outside the LP is *idle*. Once there are more than twice ``max_idle`` of those, all but the ``max_idle``
    youngest reusable ones are deleted. A *position* is a row's index in the LP, which differs from its index in
    ``store``. The pool only keeps the records: the caller makes the same changes in the LP engine.
    """

    def __init__(self, model_rows: Matrix, max_idle: int) -> None:
        self.model_row_count = count = len(model_rows.lo)
        self._counts = new_records(RowCounts, model=count, stored=count, in_lp=count, max_idle=max_idle)
        self._labels = new_records(RowLabel, count, in_lp=True, reusable=True, origin=OTHER)
        self._in_lp, self._stored = self._counts["in_lp"], self._counts["stored"]
        self.arrays = RowStore(self._counts, model_rows, self._labels, np.arange(count))

    @property
    def store(self) -> Matrix:
        """All rows, the model's first. It may have unused capacity at its end."""
        return self.arrays.rows

    @property
    def lp_rows(self) -> Ints:
        """The index in the store of each row of the LP, until the LP changes. The model's rows come first."""
        return self.arrays.lp_rows[: self._in_lp[0]]

    @property
    def depth(self) -> Ints:
        """For each row of the store, the depth of the node in whose subtree it holds."""
        return self._labels["depth"]

    @property
    def origin(self) -> Ints:
        """For each row of the store, the method that made it."""
        return self._labels["origin"]

    @property
    def source(self) -> Ints:
        """For each row of the store, the convex row, disjunction or atom that it was made for, or -1."""
        return self._labels["source"]

    @property
    def serial(self) -> Ints:
        """For each stored cut, what ``added`` returned before it was first stored. It may have been deleted since."""
        return self._labels["serial"]

    def newest(self, since: int) -> Ints:
        """The indices in the store of the cuts added since ``added`` returned this number."""
        stored = int(self._stored[0])
        return np.arange(max(stored - (self._counts["added"][0] - since), self.model_row_count), stored)

    def outside_path(self, path: Ints) -> Ints:
        """Return the positions of the LP's local cuts whose node is not on ``path``, which lists nodes by depth."""
        found = self._scratch()
        return found[: row_store.find_outside_path(self.arrays, path, found)]

    def reserve(self, rows: int, entries: int) -> None:
        """Make room for this many more rows, with so many terms in all."""
        store, count = self.store, int(self._stored[0])
        rows, entries = count + rows, int(store.ptr[count]) + entries
        if rows > len(store.lo) or entries > len(store.idx):
            rows, entries = 2 * rows + 64, 2 * entries + 1024
            store = Matrix(*map(grown, store, (rows + 1, entries, entries, rows, rows)))
            self._labels = grown(self._labels, rows)
            self.arrays = RowStore(self._counts, store, self._labels, grown(self.arrays.lp_rows, rows))

    def add(self, cuts: Matrix, origin: Ints | int = OTHER, depth: int = 0, node: int = 0) -> None:
        """Store cuts as the LP's next rows. They are valid in the subtree of ``node`` at ``depth``."""
        row_store.forget_oldest(self.arrays)
        self.reserve(len(cuts.lo), len(cuts.idx))
        origins = np.full(len(cuts.lo), origin) if isinstance(origin, int) else origin
        row_store.store_rows(self.arrays, cuts, origins, depth, node)

    def add_idle(self, cuts: Matrix) -> None:
        """Store global cuts outside the LP."""
        self.add(cuts)
        self.remove(np.arange(len(self.lp_rows) - len(cuts.lo), len(self.lp_rows)))

    def pin(self, count: int) -> None:
        """Exempt the LP's last ``count`` cuts from ageing, because they would be expensive to find again."""
        self._labels["age"][self.lp_rows[len(self.lp_rows) - count :]] = -(1 << 60)

    def added(self) -> int:
        """The number of cuts that have been added so far."""
        return int(self._counts["added"][0])

    def of_origins(self, origins: tuple[int, ...], since: int = 0) -> Ints:
        """The indices in the store of the cuts of these origins, among those that ``newest`` gives."""
        newer = self.newest(since)
        return newer[np.isin(self.origin[newer], origins) & (self.serial[newer] >= since)]

    def retire(self, cuts: Ints) -> Ints:
        """Remove for good the cuts with these indices in the store. Return their positions in the LP."""
        positions = np.flatnonzero(np.isin(self.lp_rows, cuts))
        self.remove(positions)
        self._labels["reusable"][cuts] = False
        return positions

    def widen(self, amount: float) -> None:
        """Relax both sides of each of the model's rows by ``amount``."""
        store, change = self.store, amount * (np.arange(len(self.store.lo)) < self.model_row_count)
        self.arrays = self.arrays._replace(rows=store._replace(lo=store.lo - change, hi=store.hi + change))

    def keep_all(self) -> None:
        """Never delete an idle cut from now on: a master problem converges only if its cuts stay."""
        self._counts["max_idle"] = 1 << 60

    def reactivate(self, rows: Ints) -> Matrix:
        """Make the idle cuts ``rows`` of the store the LP's next rows, and return them."""
        row_store.reactivate(self.arrays, rows)
        return self.store.take(rows)

    def remove(self, positions: Ints) -> None:
        """Take the cuts at ``positions`` out of the LP. They stay in the store as idle cuts."""
        row_store.deactivate(self.arrays, positions)

    def violated(self, x: Floats, min_violation: float) -> Ints:
        """Return the indices in ``store`` of the idle global cuts that ``x`` violates by over ``min_violation``.

        Each call ages all idle global cuts by one. Local cuts never come back: they are separated again instead.
        """
        found = self._scratch()
        return found[: row_store.find_violated(self.arrays, x, min_violation, found)]

    def stale(self, x: Floats, duals: Floats, limit: int) -> Ints:
        """Age the LP's cuts by one solution. Return the positions of the slack ones unused for over ``limit``."""
        found = self._scratch()
        return found[: row_store.find_stale(self.arrays, x, duals, limit, found)]

    def rows(self, idle: bool = False) -> Matrix:
        """Return the LP's rows; or with ``idle``, all reusable global rows, whether in the LP or not."""
        return self.store.take(np.flatnonzero(self._labels["reusable"][: self._stored[0]]) if idle else self.lp_rows)

    def global_cuts(self) -> tuple[Matrix, int]:
        """Return the LP's global cuts, with the pinned ones last, and the number of those."""
        rows = self.lp_rows[self.model_row_count :]
        rows = rows[self.depth[rows] == 0]
        pinned = self._labels["age"][rows] < 0
        return self.store.take(rows[np.argsort(pinned, kind="stable")]), int(pinned.sum())

    def _scratch(self) -> Ints:
        return np.empty(self._stored[0] - self.model_row_count, np.int64)
