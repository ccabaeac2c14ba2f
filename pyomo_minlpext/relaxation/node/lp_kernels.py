"""The checked LP as kernels use it. It shares its rows and its basis with the ``Lp`` that it comes from.

Whatever needs a second attempt, or an engine that is not ours, is reported as ``UNFINISHED``.
"""

from collections.abc import Sequence
from typing import NamedTuple

from pyomo_minlpext import tolerances as tol
from pyomo_minlpext.core.compiled import Floats, Ints, inner, kernel, subroutine
from pyomo_minlpext.core.control.work import of_compiled_lp, of_qp
from pyomo_minlpext.core.problem.sorting import order_by_falling
from pyomo_minlpext.core.propagation.safe_bounds import safe_bound
from pyomo_minlpext.engines.simplex.handle import SimplexHandle, solve_on_box
from pyomo_minlpext.engines.simplex.kernels import append_row, remove_rows
from pyomo_minlpext.engines.simplex.pivoting import INFEASIBLE, NUMERICAL_TROUBLE, OPTIMAL
from pyomo_minlpext.engines.simplex.tableau import INF, PIVOTS, ROWS
from pyomo_minlpext.engines.simplex.vertex import Vertex
from pyomo_minlpext.relaxation.conflicts.proofs import Certificate
from pyomo_minlpext.relaxation.cuts.buffer import CutBuffer
from pyomo_minlpext.relaxation.cuts.row_store import (
    RowStore,
    deactivate,
    find_outside_path,
    find_stale,
    find_violated,
    forget_oldest,
    reactivate_row,
    store_row,
)
from pyomo_minlpext.relaxation.node.qp_kernels import QpArrays, solve_qp

#: The results of ``solve_lp``, as far as the multipliers prove them. The last two prune the box.
UNFINISHED, SOLVED, CUT_OFF, EMPTY = range(4)
#: A proof is *marginal* if it fails, or loses this share of its bound, once the model's rows are widened.
_MARGINAL_SHARE = 1e-2


class LpState:
    """The bound of the last solve, and the counts since Python last took them."""

    bound: float
    solves: int
    work: float
    #: Whether a cut was left out for lack of room.
    is_full: bool
    #: Whether ``engine_rows`` has changed.
    has_removed: bool


class LpArrays(NamedTuple):
    """An LP that minimises ``cost·x + offset``, with the arrays of its last solution."""

    state: Sequence[LpState]
    #: Whether our simplex method holds the LP. If not, the kernels only change the pool, and ``simplex`` is empty.
    has_simplex: bool
    simplex: SimplexHandle
    #: Room for a vertex of its tableau.
    vertex: Vertex
    #: Whether the objective has a quadratic too. Then ``qp`` is solved, and ``cost`` is the slope of its last tangent.
    has_qp: bool
    qp: QpArrays
    pool: RowStore
    cost: Floats
    offset: float
    #: The simplex method takes a bound beyond this as infinite.
    largest_bound: float
    is_widened: bool
    #: By variable: the point, the reduced costs, and zeros.
    x: Floats
    reduced: Floats
    zeros: Floats
    #: As long as the pool's store: the multipliers, and work space.
    duals: Floats
    positions: Ints
    #: Without our simplex method: the position that each row of the LP had in the engine. A new row has none of those.
    engine_rows: Ints
    #: The number of new cuts of each origin.
    cut_counts: Ints


@kernel
def is_marginal(duals: Floats, model_rows: int, bound: float, is_farkas: bool) -> bool:
    """Whether the proof of a bound, or of infeasibility by this excess, depends on the last digits of the rows."""
    norm = 0.0
    for k in range(min(model_rows, len(duals))):
        norm += abs(duals[k])
    return (bound if is_farkas else _MARGINAL_SHARE * max(1.0, abs(bound))) < tol.ROW_WIDENING * norm


@inner
def _run_engine(lp: LpArrays, lb: Floats, ub: Floats, stop_at: float, pivots: int, duals: Floats) -> int:
    """Run the QP's method or the simplex method, count its work, and return its status."""
    if lp.has_qp:
        status = solve_qp(lp.qp, lp.pool, lb, ub, stop_at, pivots, lp.x, duals)
        effort = lp.qp.kkt.state[0].effort
        lp.state[0].work += of_qp(effort - lp.qp.state[0].counted_effort)
        lp.qp.state[0].counted_effort = effort
        return status
    tableau = lp.simplex.tableau
    before = tableau.counts[PIVOTS]
    status = solve_on_box(lp.simplex, lb, ub, lp.largest_bound, stop_at, pivots, lp.x, duals)
    lp.state[0].work += of_compiled_lp(len(lb), len(duals), tableau.ptr[len(duals)], tableau.counts[PIVOTS] - before)
    return status


@subroutine
def solve_lp(lp: LpArrays, lb: Floats, ub: Floats, cutoff: float, pivots: int) -> int:
    """Solve the LP on a box in at most so many pivots, and return the result. The state gets a safe bound."""
    if not (lp.has_simplex or lp.has_qp):
        lp.state[0].bound = -INF
        return UNFINISHED
    state = lp.state[0]
    counts = lp.pool.counts[0]
    store = lp.pool.rows
    rows = lp.pool.lp_rows[: counts.in_lp]
    duals = lp.duals[: counts.in_lp]
    stop_at = cutoff + tol.BOUND_MARGIN * max(1.0, abs(cutoff)) - lp.offset
    status = _run_engine(lp, lb, ub, stop_at, pivots, duals)
    state.solves += 1
    state.bound = -INF
    size = 0.0
    if status == INFEASIBLE:
        excess = safe_bound(store, rows, duals, lp.zeros, lb, ub, lp.zeros, lp.reduced)
        if not excess > 0.0 or (not lp.is_widened and is_marginal(duals, counts.model, excess, True)):
            return UNFINISHED
        state.bound = INF
        return EMPTY
    for value in lp.x:
        size += abs(value)
    if status == NUMERICAL_TROUBLE or not size < INF:
        return UNFINISHED
    bound = lp.offset + lp.qp.state[0].constant + safe_bound(store, rows, duals, lp.cost, lb, ub, lp.x, lp.reduced)
    if bound == -INF or (not lp.is_widened and is_marginal(duals, counts.model, bound, False)):
        return UNFINISHED
    state.bound = bound
    return CUT_OFF if bound >= cutoff else SOLVED if status == OPTIMAL else UNFINISHED


@inner
def certificate_of(lp: LpArrays, exceeds_cutoff: bool) -> Certificate:
    """The multipliers with which the last solve pruned its box."""
    count = lp.pool.counts[0].in_lp
    rows = lp.pool.lp_rows[:count]
    depths = lp.positions[:count]
    duals = lp.duals[:count]
    for k in range(count):
        depths[k] = lp.pool.labels[rows[k]].depth
    offset = lp.offset + lp.qp.state[0].constant
    cost, offset, x = (lp.cost, offset, lp.x) if exceeds_cutoff else (lp.zeros, 0.0, lp.zeros)
    return Certificate(lp.pool.rows, rows, depths, duals, cost, offset, x, exceeds_cutoff)


@inner
def has_room_for(lp: LpArrays, entries: int) -> bool:
    """Whether the pool and the tableau can each take one more row with so many terms. If not, the LP is full."""
    t = lp.simplex.tableau
    rows = lp.pool.rows
    stored = lp.pool.counts[0].stored
    fits = stored < len(rows.lo) and rows.ptr[stored] + entries <= len(rows.idx)
    if lp.has_simplex:
        fits = fits and t.counts[ROWS] + 1 < len(t.ptr) and t.ptr[t.counts[ROWS]] + entries <= len(t.idx)
    lp.state[0].is_full |= not fits
    return fits


@subroutine
def add_cuts(lp: LpArrays, buffer: CutBuffer, order: Ints, max_cuts: int, depth: int, node: int) -> int:
    """Move the most efficacious cuts of a buffer to the LP, and count them. They hold below ``node`` at ``depth``."""
    count = buffer.finished[0]
    buffer.finished[0] = 0
    added = 0
    if count:
        forget_oldest(lp.pool)
    if count > max_cuts:
        order_by_falling(buffer.efficacy[:count], order)
    for position in range(min(count, max_cuts)):
        added += add_cut(lp, buffer, order[position] if count > max_cuts else position, depth, node)
    return added


@subroutine
def add_cut(lp: LpArrays, buffer: CutBuffer, k: int, depth: int, node: int) -> bool:
    """Copy one cut of a buffer to the LP, and return whether there was room for it."""
    idx, val = buffer.idx[buffer.ptr[k] : buffer.ptr[k + 1]], buffer.val[buffer.ptr[k] : buffer.ptr[k + 1]]
    if not has_room_for(lp, len(idx)):
        return False
    store_row(lp.pool, idx, val, -INF, buffer.hi[k], buffer.origin[k], depth, node)
    if lp.has_simplex:
        append_row(lp.simplex.tableau, idx, val, -INF, buffer.hi[k])
    lp.cut_counts[buffer.origin[k]] += 1
    return True


@subroutine
def bring_back(lp: LpArrays, r: int) -> bool:
    """Make an idle cut of the store the LP's next row, and return whether there was room for it."""
    rows = lp.pool.rows
    a, b = rows.ptr[r], rows.ptr[r + 1]
    if not has_room_for(lp, b - a):
        return False
    reactivate_row(lp.pool, r)
    if lp.has_simplex:
        append_row(lp.simplex.tableau, rows.idx[a:b], rows.val[a:b], rows.lo[r], rows.hi[r])
    return True


@subroutine
def separate_pool(lp: LpArrays, x: Floats, min_efficacy: float, max_cuts: int) -> None:
    """Bring back the newest of the pool's cuts that ``x`` violates by more than ``min_efficacy``."""
    count = find_violated(lp.pool, x, min_efficacy, lp.positions)
    for k in range(max(count - max_cuts, 0), count):
        bring_back(lp, lp.positions[k])


@subroutine
def _remove(lp: LpArrays, count: int) -> None:
    """Take the cuts at the first ``count`` of ``positions`` out of the LP."""
    before = lp.pool.counts[0].in_lp
    deactivate(lp.pool, lp.positions[:count])
    if lp.has_simplex:
        remove_rows(lp.simplex.tableau, lp.positions[:count])
        return
    lp.state[0].has_removed = True
    removed = 0
    for k in range(lp.positions[0], before):
        row = lp.engine_rows[k]
        lp.engine_rows[k] = -1
        if removed < count and lp.positions[removed] == k:
            removed += 1
        else:
            lp.engine_rows[k - removed] = row


@subroutine
def age_cuts(lp: LpArrays, limit: int, min_count: int) -> None:
    """Age the cuts by the last solution, and remove those unused for over ``limit`` if they number ``min_count``."""
    count = find_stale(lp.pool, lp.x, lp.duals, limit, lp.positions)
    if count >= min_count:
        _remove(lp, count)


@subroutine
def move_to(lp: LpArrays, path: Ints) -> None:
    """Remove the local cuts that do not hold at the last node of a path."""
    count = find_outside_path(lp.pool, path, lp.positions)
    if count:
        _remove(lp, count)
