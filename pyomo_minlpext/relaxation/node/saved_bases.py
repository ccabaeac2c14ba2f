"""The bases at which the nodes' LPs ended, from which their children start.

A child's LP is a few pivots from its parent's basis, but many from that of whichever node was solved last. A saved
basis holds copies of its cuts, since the pool may have dropped them by then. All bases share a ring buffer of numbers,
in which the newest overwrite the oldest. A basis is named by the count of the numbers that were written before it.

It consists of the simplex method's point, a *code* for each column and each of the model's rows, the number of its
cuts, and those. A code is the pricing weight of an inactive constraint, which is positive, or an active one's status
less two.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from pyomo_minlpext.core.compiled import Floats, Ints, entries, inner, new_records, subroutine
from pyomo_minlpext.engines.simplex.kernels import append_row
from pyomo_minlpext.engines.simplex.tableau import FACTORS_ARE_STALE, INACTIVE, PIVOTS, Tableau
from pyomo_minlpext.relaxation.cuts.row_store import forget_oldest, store_row
from pyomo_minlpext.relaxation.node.lp_kernels import LpArrays, bring_back, has_room_for, move_to

NO_BASIS = -1
#: The length of the buffer, of which only the part that is used takes memory.
_CAPACITY = 1 << 22
#: The length of the table in which cuts are looked up.
_TABLE = 1 << 13
#: The numbers with which a cut starts: its serial number, code, two sides, origin, depth, node and length.
_HEADER = 8


class BasesState:
    """The count of the numbers written, and the basis that the tableau had after so many pivots."""

    end: int
    loaded: int
    pivots: int


class SavedBases(NamedTuple):
    """The ring buffer, and work space."""

    state: Sequence[BasesState]
    numbers: Floats
    #: By the last bits of a cut's serial number: its index in the pool's store, and its position in the LP.
    stored_at: Ints
    position: Ints
    idx: Ints

    @classmethod
    def empty(cls, size: int) -> "SavedBases":
        """Room for the bases of an LP on so many variables."""
        state = new_records(BasesState, loaded=NO_BASIS)
        stored_at, position = np.zeros((2, _TABLE), np.int64)
        return cls(state, np.empty(_CAPACITY), stored_at, position, np.empty(size, np.int64))


@inner
def _code(t: Tableau, p: int) -> float:
    return t.weight[p] if t.slot[p] == INACTIVE and t.weight[p] > 0.0 else t.status[p] - 2.0


@inner
def _decode(t: Tableau, p: int, code: float) -> None:
    """Make a constraint active or not. The next factorisation gives the active ones their slots."""
    t.slot[p], t.weight[p], t.status[p] = (INACTIVE, code, 0.0) if code > 0.0 else (0, 1.0, code + 2.0)


@subroutine
def save_basis(bases: SavedBases, lp: LpArrays) -> int:
    """Save the LP's basis with the cuts that are active or new, and return its name, or else ``NO_BASIS``."""
    if not lp.has_simplex:
        return NO_BASIS
    state = bases.state[0]
    numbers = bases.numbers
    t = lp.simplex.tableau
    pool = lp.pool
    rows = lp.pool.rows
    n = len(t.cost)
    model = pool.counts[0].model
    in_lp = pool.counts[0].in_lp
    count = 0
    length = 2 * n + model + 1
    for k in range(model, in_lp):
        r = pool.lp_rows[k]
        if t.slot[n + k] != INACTIVE or pool.labels[r].age == 0:
            lp.positions[count] = k
            count += 1
            length += _HEADER + 2 * (rows.ptr[r + 1] - rows.ptr[r])
    if 8 * length > len(numbers):
        return NO_BASIS
    if state.end % len(numbers) + length > len(numbers):
        state.end += len(numbers) - state.end % len(numbers)
    saved = numbers[state.end % len(numbers) :]
    at = 2 * n + model + 1
    for j in range(n):
        saved[j] = t.activity[j]
    for p in range(n + model):
        saved[n + p] = _code(t, p)
    saved[at - 1] = count
    for k in lp.positions[:count]:
        r = pool.lp_rows[k]
        label = pool.labels[r]
        terms = rows.ptr[r + 1] - rows.ptr[r]
        saved[at], saved[at + 1], saved[at + 2], saved[at + 3] = label.serial, _code(t, n + k), rows.lo[r], rows.hi[r]
        saved[at + 4], saved[at + 5], saved[at + 6], saved[at + 7] = label.origin, label.depth, label.node, terms
        at += _HEADER
        for e in entries(rows.ptr, r):
            saved[at] = rows.idx[e]
            saved[at + terms] = rows.val[e]
            at += 1
        at += terms
    state.loaded = state.end
    state.pivots = t.counts[PIVOTS]
    state.end += length
    return state.loaded


@inner
def note_return(bases: SavedBases, lp: LpArrays) -> None:
    """Record that the tableau is back at the basis that was saved last, whatever pivots it has made since."""
    bases.state[0].pivots = lp.simplex.tableau.counts[PIVOTS]


@subroutine
def _position_of_cut(bases: SavedBases, lp: LpArrays, cut: Floats) -> int:
    """Have a saved cut in the LP, and return its position there, or -1 if there is no room."""
    pool = lp.pool
    serial = int(cut[0])
    terms = int(cut[7])
    r = bases.stored_at[serial % _TABLE]
    end = pool.counts[0].in_lp
    if pool.counts[0].model <= r < pool.counts[0].stored and pool.labels[r].serial == serial:
        if pool.labels[r].in_lp:
            pool.labels[r].age = min(pool.labels[r].age, 0)
            return bases.position[serial % _TABLE]
        return end if bring_back(lp, r) else -1
    if terms > len(bases.idx) or not has_room_for(lp, terms):
        return -1
    idx, val = bases.idx[:terms], cut[_HEADER + terms : _HEADER + 2 * terms]
    for e in range(terms):
        idx[e] = int(cut[_HEADER + e])
    store_row(pool, idx, val, cut[2], cut[3], int(cut[4]), int(cut[5]), int(cut[6]))
    pool.labels[pool.counts[0].stored - 1].serial = serial
    append_row(lp.simplex.tableau, idx, val, cut[2], cut[3])
    return end


@subroutine
def start_from(bases: SavedBases, basis: int, lp: LpArrays, path: Ints) -> None:
    """Move the LP to the last node of a path, with a saved basis of that node or an ancestor, if it is still there.

    Any basis is a valid start. The cuts that come back with it hold at the node that saved it, and so below that.
    """
    state = bases.state[0]
    t = lp.simplex.tableau
    pool = lp.pool
    is_loaded = basis == state.loaded and state.pivots == t.counts[PIVOTS]
    if basis == NO_BASIS or not lp.has_simplex or is_loaded or state.end - basis > len(bases.numbers):
        move_to(lp, path)
        return
    t.counts[FACTORS_ARE_STALE] = True
    move_to(lp, path)
    forget_oldest(pool)
    n = len(t.cost)
    model = pool.counts[0].model
    saved = bases.numbers[basis % len(bases.numbers) :]
    for j in range(n):
        t.activity[j] = saved[j]
    for p in range(n + model):
        _decode(t, p, saved[n + p])
    for r in range(model, pool.counts[0].stored):
        bases.stored_at[pool.labels[r].serial % _TABLE] = r
    for k in range(model, pool.counts[0].in_lp):
        r = pool.lp_rows[k]
        t.slot[n + k] = INACTIVE
        bases.stored_at[pool.labels[r].serial % _TABLE] = r
        bases.position[pool.labels[r].serial % _TABLE] = k
    at = 2 * n + model + 1
    for _ in range(int(saved[at - 1])):
        k = _position_of_cut(bases, lp, saved[at:])
        if k >= 0:
            _decode(t, n + k, saved[at + 1])
        at += _HEADER + 2 * int(saved[at + 7])
    state.loaded = basis
    state.pivots = t.counts[PIVOTS]
