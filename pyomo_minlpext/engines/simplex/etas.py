"""The inverse of a sparse matrix M in product form: a sequence of eta matrices, each the identity but for one column.

A sparse LU factorisation is such a sequence, and replacing a column of M appends one more (Dantzig and Orchard-Hays,
"The product form for the inverse in the simplex method").
"""

from typing import NamedTuple

import numpy as np

from pyomo_minlpext import tolerances as tol
from pyomo_minlpext.core.compiled import Floats, Ints, inner

#: The positions in ``Etas.counts`` of the number of etas, the number of their entries, both as they were after the
#: factorisation, and the operations that are left before a new factorisation pays.
ETAS, ENTRIES, FACTORED_ETAS, FACTORED_ENTRIES, CREDIT = range(5)
#: The most etas that are appended to a factorisation.
_MAX_UPDATES = 250


class Etas(NamedTuple):
    """Eta matrices, whose inverses applied in order give the inverse of M.

    Eta k has one over ``reciprocal[k]`` in the row and column ``pivot[k]``. The other entries of that column are
    ``val`` in the rows ``idx``, from ``start[k]`` up to ``stop[k]``.
    """

    counts: Ints
    pivot: Ints
    reciprocal: Floats
    start: Ints
    stop: Ints
    idx: Ints
    val: Floats

    @classmethod
    def empty(cls, n: int) -> "Etas":
        """The identity of size n, with room for a factorisation. Room that stays unused takes no real memory."""
        count, entries = 2 * n + _MAX_UPDATES, 60 * n + min(3 * n * n, 1 << 22)
        pivot, start, stop = np.zeros((3, count), np.int64)
        return cls(
            np.zeros(5, np.int64), pivot, np.zeros(count), start, stop, np.empty(entries, np.int64), np.empty(entries)
        )


@inner
def add_entry(etas: Etas, row: int, value: float) -> None:
    """Add an entry to the eta under construction."""
    end = etas.counts[ENTRIES]
    etas.idx[end], etas.val[end], etas.counts[ENTRIES] = row, value, end + 1


@inner
def finish_eta(etas: Etas, k: int, pivot: int, diagonal: float, start: int) -> None:
    """Make the entries from ``start`` on those of eta k."""
    etas.pivot[k], etas.reciprocal[k], etas.start[k], etas.stop[k] = pivot, 1.0 / diagonal, start, etas.counts[ENTRIES]


@inner
def solve(etas: Etas, x: Floats) -> None:
    """Replace ``x`` by M⁻¹·x."""
    idx, val = etas.idx, etas.val
    for k in range(np.uint64(etas.counts[ETAS])):
        pivot = np.uint64(etas.pivot[k])
        if abs(x[pivot]) > tol.SIMPLEX_ZERO:
            x[pivot] = value = x[pivot] * etas.reciprocal[k]
            for e in range(np.uint64(etas.start[k]), np.uint64(etas.stop[k])):
                x[np.uint64(idx[e])] -= value * val[e]
        else:
            x[pivot] = 0.0


@inner
def solve_transposed(etas: Etas, x: Floats) -> None:
    """Replace ``x`` by M⁻ᵀ·x."""
    idx, val = etas.idx, etas.val
    for step in range(etas.counts[ETAS] - 1, -1, -1):
        k = np.uint64(step)
        value = x[np.uint64(etas.pivot[k])]
        for e in range(np.uint64(etas.start[k]), np.uint64(etas.stop[k])):
            value -= x[np.uint64(idx[e])] * val[e]
        x[np.uint64(etas.pivot[k])] = value * etas.reciprocal[k] if abs(value) > tol.SIMPLEX_ZERO else 0.0


@inner
def solve_two_transposed(etas: Etas, x: Floats, y: Floats) -> None:
    """Replace ``x`` by M⁻ᵀ·x and ``y`` by M⁻ᵀ·y. That takes little longer than one, whose additions wait in turn."""
    idx, val = etas.idx, etas.val
    for step in range(etas.counts[ETAS] - 1, -1, -1):
        k = np.uint64(step)
        pivot, reciprocal, a, b = np.uint64(etas.pivot[k]), etas.reciprocal[k], 0.0, 0.0
        for e in range(np.uint64(etas.start[k]), np.uint64(etas.stop[k])):
            i = np.uint64(idx[e])
            a, b = a + x[i] * val[e], b + y[i] * val[e]
        a, b = x[pivot] - a, y[pivot] - b
        x[pivot] = a * reciprocal if abs(a) > tol.SIMPLEX_ZERO else 0.0
        y[pivot] = b * reciprocal if abs(b) > tol.SIMPLEX_ZERO else 0.0


@inner
def is_worth_refactorizing(etas: Etas, n: int, is_held: bool) -> bool:
    """Whether there is no room for another eta, or the updates have cost a factorisation and ``is_held`` is false."""
    counts = etas.counts
    is_full = counts[ETAS] - counts[FACTORED_ETAS] >= _MAX_UPDATES or counts[ENTRIES] + n > len(etas.idx)
    return is_full or (counts[CREDIT] < 0 and not is_held)
