"""A saved vertex, to which the tableau returns after a few pivots, as strong branching needs.

Pivots only append etas. So while the factorisation is held, dropping those is all that the inverse needs.
"""

from typing import NamedTuple

import numpy as np

from pyomo_minlpext.core.compiled import Floats, Ints, inner, kernel, subroutine
from pyomo_minlpext.engines.simplex.pivoting import keeps_factors_short
from pyomo_minlpext.engines.simplex.tableau import FACTORS_ARE_HELD, FACTORS_ARE_STALE, ROWS, Tableau


class Vertex(NamedTuple):
    """Copies of the arrays of these names in a tableau, and of its etas' counts."""

    eta_counts: Ints
    active: Ints
    duals: Floats
    slot: Ints
    activity: Floats
    status: Floats
    weight: Floats

    @classmethod
    def empty(cls, t: Tableau) -> "Vertex":
        """Room for a vertex of this tableau, until that grows."""
        return cls._make(map(np.empty_like, (t.etas.counts, t.active, t.duals, t.slot, t.activity, t.status, t.weight)))


@inner
def _copy(own: Floats | Ints, saved: Floats | Ints, count: int, saves: bool) -> None:
    source, target = (own, saved) if saves else (saved, own)
    for k in range(np.uint64(count)):
        target[k] = source[k]


@subroutine
def _copy_vertex(t: Tableau, vertex: Vertex, saves: bool) -> None:
    """Copy the tableau's arrays to the vertex, or else back."""
    n = len(t.cost)
    count = n + t.counts[ROWS]
    _copy(t.etas.counts, vertex.eta_counts, len(vertex.eta_counts), saves)
    _copy(t.active, vertex.active, n, saves)
    _copy(t.duals, vertex.duals, n, saves)
    _copy(t.slot, vertex.slot, count, saves)
    _copy(t.activity, vertex.activity, count, saves)
    _copy(t.status, vertex.status, count, saves)
    _copy(t.weight, vertex.weight, count, saves)


@kernel
def save_vertex(t: Tableau, vertex: Vertex) -> None:
    """Save the current vertex, and hold its factorisation. The rows must stay as they are until it is restored."""
    if not t.counts[FACTORS_ARE_STALE] and not keeps_factors_short(t):
        t.counts[FACTORS_ARE_STALE] = True
    t.counts[FACTORS_ARE_HELD] = not t.counts[FACTORS_ARE_STALE]
    _copy_vertex(t, vertex, True)


@kernel
def restore_vertex(t: Tableau, vertex: Vertex) -> None:
    """Return to the saved vertex. If its factorisation has been lost all the same, the next solve renews it."""
    t.counts[FACTORS_ARE_STALE] = not t.counts[FACTORS_ARE_HELD]
    t.counts[FACTORS_ARE_HELD] = False
    _copy_vertex(t, vertex, False)
