"""The support function of one alternative of a disjunction: a safe upper bound on α·x where that alternative holds.

It comes from a small LP over the variables of one block. That has the alternative's box and linear rows, and gains
tangents of its convex rows and envelopes of its atoms on that box for as long as they cut its point off. Those that end
up binding are kept for the next time, so the box must only shrink from one call to the next.

A *piece* is one alternative of one block. Pieces are numbered block by block.
"""

from typing import NamedTuple

import numpy as np

from pyomo_minlpext import tolerances as tol
from pyomo_minlpext.core.compiled import Floats, Ints, entries, inner, kernel, subroutine
from pyomo_minlpext.core.problem.atoms import Atoms
from pyomo_minlpext.core.problem.disjunctions import NONE
from pyomo_minlpext.core.problem.operators import INF
from pyomo_minlpext.core.problem.problem import ALWAYS
from pyomo_minlpext.core.problem.tape import pointers
from pyomo_minlpext.core.propagation.safe_bounds import safe_bound
from pyomo_minlpext.engines.small_lp import SmallLp, finish_row, has_room, solve, start
from pyomo_minlpext.presolve.hull_blocks import HullBlocks
from pyomo_minlpext.relaxation.cuts.buffer import CutBuffer
from pyomo_minlpext.relaxation.cuts.convex import ConvexArrays
from pyomo_minlpext.relaxation.cuts.envelopes import separate_atoms
from pyomo_minlpext.relaxation.cuts.rings import Rings, next_slot, stored
from pyomo_minlpext.relaxation.cuts.tangents import separate_tangents

#: The most rounds of tangents and envelopes in one LP.
_ROUNDS = 12
#: A piece keeps this many tangents for each convex row and each side of an atom, but no more than the second number.
_KEPT_PER_FUNCTION = 6
_MOST_KEPT = 40
#: The LP takes an infinite bound as this many times the variable's size away, squared. The safe bound does not.
_REACH = 1e3
#: What a round costs for each convex row or atom, in the small LP's operations.
_OPERATIONS_PER_FUNCTION = 200


class Support(NamedTuple):
    """The blocks with what their rows refer to, the tangents of each piece, and work space."""

    blocks: HullBlocks
    first_piece: Ints
    convex: ConvexArrays
    atoms: Atoms
    #: Each is a coefficient for each variable of its block, and then the side.
    tangents: Rings
    lp: SmallLp
    buffer: CutBuffer
    #: By variable of the problem: a point, the box of the piece at hand, and the column in the LP or NONE.
    x: Floats
    lb: Floats
    ub: Floats
    column: Ints
    #: By variable of the block: the arguments of ``safe_bound``.
    own_lb: Floats
    own_ub: Floats
    cost: Floats
    reduced: Floats
    duals: Floats
    binding: Ints

    @classmethod
    def of(cls, blocks: HullBlocks, convex: ConvexArrays, atoms: Atoms) -> "Support":
        """Allocate the arrays for some blocks."""
        sizes = np.diff(blocks.variable_ptr)
        counts = np.diff(convex.disjunctions.alt_ptr)[blocks.disjunction]
        curved = np.diff(blocks.function_ptr) + 2 * np.diff(blocks.atom_ptr)
        kept = np.minimum(_KEPT_PER_FUNCTION * curved, _MOST_KEPT)
        width = int(sizes.max(initial=0))
        rows = int((2 * np.diff(blocks.row_ptr) + kept + _ROUNDS * curved).max(initial=0))
        cuts = 2 * int(curved.max(initial=0))
        # Within one alternative, a tangent has no use for other binaries.
        sets = convex.sets
        plain = sets._replace(
            on_literal=np.where(sets.has_indicator, sets.on_literal, ALWAYS),
            selection=np.full(len(sets.selection), NONE),
        )
        x, lb, ub = np.zeros((3, len(convex.work.dense)))
        own_lb, own_ub, cost, reduced, duals = np.zeros((5, width))
        return cls(
            blocks,
            pointers(counts),
            convex._replace(sets=plain),
            atoms,
            Rings.of(np.repeat(kept, counts), np.repeat(sizes + 1, counts)),
            SmallLp.empty(width, rows),
            CutBuffer.empty(cuts, cuts * (convex.tape.width + 3) + len(convex.work.disjunct_bounds) + 2),
            x,
            lb,
            ub,
            np.full(len(x), NONE),
            own_lb,
            own_ub,
            cost,
            reduced,
            duals,
            np.zeros(width, np.int64),
        )


@kernel
def move_to(support: Support, x: Floats, lb: Floats, ub: Floats) -> None:
    """Set the point and the box for the next calls of ``maximise``."""
    for j in range(len(x)):
        support.x[j] = x[j]
        support.lb[j] = lb[j]
        support.ub[j] = ub[j]


@inner
def _enter(support: Support, b: int, i: int) -> None:
    """Narrow the support's box to alternative ``i`` of block ``b``. A range that this would empty stays."""
    blocks, disjunctions = support.blocks, support.convex.disjunctions
    c = blocks.disjunction[b]
    a = disjunctions.alt_ptr[c] + i
    for e in entries(blocks.variable_ptr, b):
        j = blocks.variable[e]
        if blocks.place[e] != NONE:
            lo = max(support.lb[j], disjunctions.lo[disjunctions.box_ptr[a] + blocks.place[e]])
            hi = min(support.ub[j], disjunctions.hi[disjunctions.box_ptr[a] + blocks.place[e]])
            if lo <= hi:
                support.lb[j], support.ub[j] = lo, hi
    for y in disjunctions.binary[disjunctions.alt_ptr[c] : disjunctions.alt_ptr[c + 1]]:
        if y != NONE:
            support.x[y] = support.lb[y] = support.ub[y] = 1.0 if y == disjunctions.binary[a] else 0.0


@subroutine
def _restore(support: Support, variables: Ints, x: Floats, lb: Floats, ub: Floats) -> None:
    """Reset some variables to the values and bounds that ``move_to`` has set."""
    for j in variables:
        if j != NONE:
            support.x[j] = x[j]
            support.lb[j] = lb[j]
            support.ub[j] = ub[j]
            support.column[j] = NONE


@subroutine
def _add_row(support: Support, variables: Ints, coefs: Floats, sign: float, side: float) -> None:
    """Add ``sign·a·x <= sign·side`` to the LP. A term without a column is relaxed away by its least value."""
    lp = support.lp
    if not (has_room(lp) and abs(side) < INF):
        return
    end = lp.rows.ptr[lp.state[0].rows]
    side *= sign
    for k, j in enumerate(variables):
        coef = sign * coefs[k]
        if coef == 0.0:
            continue
        if support.column[j] == NONE:
            least = coef * (support.lb[j] if coef > 0.0 else support.ub[j])
            side += tol.FEW_ROUNDINGS * (abs(side) + abs(least)) - least
        else:
            lp.rows.idx[end] = support.column[j]
            lp.rows.val[end] = coef
            end += 1
    finish_row(lp, end, side)


@subroutine
def _load(support: Support, b: int, piece: int, variables: Ints, direction: Floats) -> None:
    """Start the LP on the support's box, with the linear rows that hold there and the piece's tangents."""
    lp, blocks = support.lp, support.blocks
    for k, j in enumerate(variables):
        lo = support.own_lb[k] = support.lb[j]
        hi = support.own_ub[k] = support.ub[j]
        at = lp.x[k] = min(max(support.x[j], lo), hi)
        size = 1.0 + abs(at)
        is_fixed = hi - lo <= tol.FIXED_RANGE * size
        support.column[j] = NONE if is_fixed else k
        lp.widths[k] = size if is_fixed else min(hi - lo, _REACH * size)
        lp.lb[k] = max(lo, at - _REACH * lp.widths[k])
        lp.ub[k] = min(hi, at + _REACH * lp.widths[k])
        lp.cost[k] = direction[k]
    start(lp, len(variables))
    rows = blocks.rows
    for r in entries(blocks.row_ptr, b):
        indicator = blocks.indicator[r]
        if indicator == ALWAYS or support.lb[indicator >> 1] == support.ub[indicator >> 1] == indicator & 1:
            first, last = rows.ptr[r], rows.ptr[r + np.uint64(1)]
            _add_row(support, rows.idx[first:last], rows.val[first:last], 1.0, rows.hi[r])
            _add_row(support, rows.idx[first:last], rows.val[first:last], -1.0, rows.lo[r])
    values = support.tangents.values
    for at in stored(support.tangents, piece, len(variables) + 1):
        _add_row(support, variables, values[at:], 1.0, values[at + len(variables)])


@subroutine
def _cut_off_point(support: Support, b: int, variables: Ints, accuracy: float) -> bool:
    """Add the tangents and envelopes that cut the LP's point off by over ``accuracy``, and return whether any does."""
    lp, blocks, buffer, convex = support.lp, support.blocks, support.buffer, support.convex
    functions = blocks.function[blocks.function_ptr[b] : blocks.function_ptr[b + 1]]
    atoms = blocks.atom[blocks.atom_ptr[b] : blocks.atom_ptr[b + 1]]
    lp.state[0].operations += _OPERATIONS_PER_FUNCTION * (len(functions) + len(atoms))
    x, lb, ub = support.x, support.lb, support.ub
    for k, j in enumerate(variables):
        x[j] = min(max(lp.x[k], lb[j]), ub[j])
    buffer.finished[0] = 0
    separate_tangents(
        convex.tape, convex.sets, convex.disjunctions, functions, x, lb, ub, accuracy, buffer, convex.work
    )
    separate_atoms(support.atoms, atoms, x, lb, ub, accuracy, buffer)
    before = lp.state[0].rows
    for r in range(buffer.finished[0]):
        first, last = buffer.ptr[r], buffer.ptr[r + 1]
        _add_row(support, buffer.idx[first:last], buffer.val[first:last], 1.0, buffer.hi[r])
    return lp.state[0].rows > before


@inner
def _keep_tangent(support: Support, piece: int, r: int) -> None:
    """Add a row of the LP to the piece's tangents."""
    rows, values, size = support.lp.rows, support.tangents.values, support.lp.state[0].size
    at = next_slot(support.tangents, piece, size + 1)
    for k in range(size):
        values[at + k] = 0.0
    for e in entries(rows.ptr, r):
        values[at + rows.idx[e]] = rows.val[e]
    values[at + size] = rows.hi[r]


@subroutine
def _proved_maximum(support: Support) -> float:
    """The upper bound that the LP's multipliers prove on the piece's true box."""
    lp, size = support.lp, support.lp.state[0].size
    count = 0
    for k in range(size):
        support.cost[k] = -lp.cost[k]
        if lp.active[k] >= 0:
            support.binding[count] = lp.active[k]
            support.duals[count] = -lp.multipliers[k] * lp.weights[lp.active[k]]
            count += 1
    return -safe_bound(
        lp.rows,
        support.binding[:count],
        support.duals[:count],
        support.cost[:size],
        support.own_lb[:size],
        support.own_ub[:size],
        lp.x[:size],
        support.reduced[:size],
    )


@kernel
def maximise(
    support: Support, b: int, i: int, direction: Floats, x: Floats, lb: Floats, ub: Floats, accuracy: float
) -> float:
    """Return a safe upper bound on direction·x over alternative ``i`` of block ``b``. Call ``move_to`` first.

    The LP is left at a point where that bound is about reached. It violates no convex row by over ``accuracy``.
    """
    lp, blocks, disjunctions = support.lp, support.blocks, support.convex.disjunctions
    variables = blocks.variable[blocks.variable_ptr[b] : blocks.variable_ptr[b + 1]]
    piece = support.first_piece[b] + i
    _enter(support, b, i)
    _load(support, b, piece, variables, direction)
    loaded = lp.state[0].rows
    for rounds_left in range(_ROUNDS, -1, -1):
        if not (solve(lp) and rounds_left and _cut_off_point(support, b, variables, accuracy)):
            break
    for r in lp.active[: len(variables)]:
        if r >= loaded:
            _keep_tangent(support, piece, r)
    c = blocks.disjunction[b]
    _restore(support, variables, x, lb, ub)
    _restore(support, disjunctions.binary[disjunctions.alt_ptr[c] : disjunctions.alt_ptr[c + 1]], x, lb, ub)
    return _proved_maximum(support)
