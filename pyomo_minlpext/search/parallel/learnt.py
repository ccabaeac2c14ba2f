"""The global cuts and conflicts that one search passes on to others on the same formulation.

They hold for the points that are better than the sender's cutoff, so a receiver must first have that cutoff.
"""

from typing import NamedTuple

import numpy as np

from pyomo_minlpext.core.compiled import Ints
from pyomo_minlpext.core.problem.tape import Matrix
from pyomo_minlpext.relaxation.conflicts.pool import add_conflict
from pyomo_minlpext.search.assembly.parts import Parts

#: The most cuts and conflicts in one message. More would crowd out the receiver's own.
_MAX_CUTS = 20
_MAX_CONFLICTS = 10


class Learnt(NamedTuple):
    """Some cuts, and some conflicts with their kinds, as ``ConflictPool`` has them."""

    cuts: Matrix
    conflicts: Matrix
    kinds: Ints


class LearntExchange:
    """Takes from a search what it has learnt since the last time, and gives it what others have."""

    def __init__(self, parts: Parts) -> None:
        self._cuts = parts.relaxation.lp.pool
        self._conflicts = parts.conflicts.pool
        self._events = parts.control.budget.events
        self._mark()

    def _mark(self) -> None:
        self._cuts_seen = self._cuts.added()
        self._conflicts_seen = int(self._conflicts.counts[0].added)

    def take(self) -> Learnt:
        """The new global cuts that have stayed in the LP longest, and the new global conflicts that have helped."""
        cuts = self._cuts
        labels = np.asarray(self._conflicts.labels)
        rows = np.intersect1d(cuts.newest(self._cuts_seen), cuts.lp_rows, assume_unique=True)
        rows = rows[cuts.serial[rows] >= self._cuts_seen]  # the others came back with a saved basis
        new = self._conflicts.newest(self._conflicts_seen)
        useful = new[(labels["depth"][new] == 0) & (labels["age"][new] < 0)][:_MAX_CONFLICTS]
        self._mark()
        kept = cuts.store.take(rows[cuts.depth[rows] == 0][:_MAX_CUTS])
        return Learnt(kept, self._conflicts.rows.take(useful), labels["kind"][useful])

    def give(self, messages: list[Learnt]) -> None:
        """Add the cuts to the pool, outside the LP, and the conflicts to theirs. Call ``take`` first."""
        for cuts, (ptr, idx, val, _, sides), kinds in messages:
            self._cuts.add_idle(cuts)
            for r, kind in enumerate(kinds.tolist()):
                add_conflict(self._conflicts, kind, idx[ptr[r] : ptr[r + 1]], val[ptr[r] : ptr[r + 1]], sides[r], 0, 0)
            self._events.update({"shared cuts": len(cuts.lo), "shared conflicts": len(kinds)})
        self._mark()
