"""Chains of sums of rows, for MIR and path cuts. Each step adds a row that cancels a continuous variable.

In a network, the sum of the balances of some nodes has the flows over their boundary. So a chain grows a set of nodes
along the arcs that a cut would lose most by, and its cuts are cut sets.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import sparse

from pyomo_minlpext import tolerances as tol
from pyomo_minlpext.core.compiled import Flags, Ints, inner, kernel, new_records, subroutine
from pyomo_minlpext.core.problem.disjunctions import NONE
from pyomo_minlpext.core.problem.tape import Matrix
from pyomo_minlpext.presolve.variable_bounds import are_variable_bounds
from pyomo_minlpext.relaxation.cuts.buffer import MIR, CutBuffer
from pyomo_minlpext.relaxation.cuts.mir import Rounder, round_sum
from pyomo_minlpext.relaxation.cuts.paths import Path, base_side, extend_path, separate_path, start_path
from pyomo_minlpext.relaxation.cuts.row_sums import (
    Columns,
    add_row,
    clear,
    has_cancelled,
    plain_bound,
    sign_of,
    variable_count,
)

#: The most rows of a chain.
_LONGEST_CHAIN = 80
#: Its first sums are all rounded, up to this many.
_SHORT_CHAIN = 16
#: The most rows of a path.
_LONGEST_PATH = 16
#: The weight of a flow that a variable bound holds, beside that of a distance from all bounds.
_FLOW_WEIGHT = 0.3
#: A row starts a chain if its slack is at most this share of the range of a mixed term.
_NEARLY_TIGHT = 0.1
#: The size of the table in which the sets of rows that have been rounded are remembered.
_SEEN = 1 << 12
#: A row with more terms is not used.
_LONGEST_ROW = 300


class AggregationState:
    """The state of the random numbers, the next starting row, and the number of terms that have been visited."""

    random: int
    next_start: int
    visits: int


class Aggregator(NamedTuple):
    """The rows that may be summed, and the work arrays."""

    rounder: Rounder
    path: Path
    state: Sequence[AggregationState]
    #: Those rows in a random order, and their transpose.
    starts: Ints
    by_variable: Matrix
    seen: Ints

    @classmethod
    def of(cls, rounder: Rounder, is_usable: Flags, seed: int) -> "Aggregator":
        """The aggregator of the rounder's usable rows, but for the variable bounds, which rounding brings in."""
        columns = rounder.columns
        rows = columns.rows
        size = len(columns.point) - len(rows.lo)
        is_usable = is_usable & (np.diff(rows.ptr) <= _LONGEST_ROW)
        is_usable &= ~are_variable_bounds(rows, columns.bounds.groups, columns.integer)
        usable = np.flatnonzero(is_usable)
        kept = rows.take(usable)
        transpose = sparse.csr_matrix((kept.val, kept.idx, kept.ptr), (len(usable), size)).tocsc()
        zeros = np.zeros(size)
        return cls(
            rounder,
            Path.empty(len(columns.point)),
            new_records(AggregationState, random=seed + 1),
            np.random.default_rng(seed).permutation(usable),
            Matrix(transpose.indptr.astype(np.int64), usable[transpose.indices], transpose.data, zeros, zeros),
            np.zeros(_SEEN, np.int64),
        )


@inner
def _noise(state: AggregationState) -> float:
    """A pseudo-random number in [0, 1), by the generator of Park and Miller."""
    state.random = state.random * 48271 % 2147483647
    return state.random / 2147483647


@inner
def _least_slack(columns: Columns, j: int) -> float:
    return max(min(columns.slack[2 * j], columns.slack[2 * j + 1]), 0.0)


@inner
def _greatest_slack(columns: Columns, j: int) -> float:
    return max(columns.slack[2 * j], columns.slack[2 * j + 1])


@inner
def _is_mixed(columns: Columns, j: int) -> bool:
    """Whether a variable is a fractional integer, or has a nearest variable bound with one."""
    forms = columns.bounds.forms
    fractionality = abs(columns.point[j] - np.rint(columns.point[j])) * columns.integer[j]
    for b in columns.nearest[2 * j : 2 * j + 2]:
        for e in range(forms.ptr[b], forms.ptr[b + 1]) if b != NONE else range(0, 0):
            fractionality += abs(columns.point[forms.idx[e]] - np.rint(columns.point[forms.idx[e]]))
    return fractionality > tol.CLEARLY_FRACTIONAL


@subroutine
def _is_start(columns: Columns, r: int) -> bool:
    """Whether a row is nearly tight, and has a mixed variable."""
    rows = columns.rows
    is_mixed = False
    reach = 0.0
    for e in range(rows.ptr[r], rows.ptr[r + 1]):
        j = rows.idx[e]
        if _is_mixed(columns, j):
            is_mixed = True
            reach = max(reach, abs(rows.val[e]) * _greatest_slack(columns, j))
    return is_mixed and _least_slack(columns, variable_count(columns) + r) <= _NEARLY_TIGHT * reach + tol.SLACK_ROW


@subroutine
def _extend(aggregator: Aggregator, sign: float, follows_flows: bool) -> int:
    """Add the row that cancels the continuous variable by which a cut loses most. Return that row, or NONE.

    With a ``sign``, those are the outflows of the path ``sign·total >= 0``. Otherwise they are the variables that lie
    between their bounds, and if ``follows_flows``, to a lesser degree those that only a variable bound holds.
    """
    columns, total, state = aggregator.rounder.columns, aggregator.rounder.total, aggregator.state[0]
    by_variable = aggregator.by_variable
    size = variable_count(columns)
    best, weight, highest = NONE, 0.0, 0.0
    state.visits += total.length[0]
    for j in total.pattern[: total.length[0]]:
        if j >= size or columns.integer[j] or has_cancelled(total, j):
            continue
        distance = _least_slack(columns, j)
        if sign != 0.0:
            side = base_side(columns, j)
            is_outflow = sign * total.val[j] * sign_of(side) > 0.0
            distance = (plain_bound(columns, side) - sign_of(side) * columns.point[j]) * is_outflow
        elif follows_flows and (columns.nearest[2 * j] != NONE or columns.nearest[2 * j + 1] != NONE):
            distance += _FLOW_WEIGHT * min(columns.point[j] - columns.lo[j], _greatest_slack(columns, j))
        if distance < tol.SLACK_ROW:
            continue
        for e in range(by_variable.ptr[j], by_variable.ptr[j + 1]):
            r = by_variable.idx[e]
            if total.magnitude[size + r] == 0.0:
                factor = -total.val[j] / by_variable.val[e]
                gain = min(abs(total.val[j]) * distance, tol.LARGEST_BOUND)
                score = (gain - abs(factor) * _least_slack(columns, size + r)) * (1.0 + _noise(state))
                if score > highest and tol.SMALLEST_DIVISOR < abs(factor) < tol.LARGEST_CONSTANT:
                    best, weight, highest = r, factor, score
        state.visits += by_variable.ptr[j + 1] - by_variable.ptr[j]
    if best != NONE:
        add_row(total, columns, best, weight)
    return best


@inner
def _round_if_new(aggregator: Aggregator, key: int, min_efficacy: float, buffer: CutBuffer) -> None:
    """Round the sum with both signs, unless the set of rows with this key has been."""
    if aggregator.seen[key % _SEEN] != key:
        aggregator.seen[key % _SEEN] = key
        aggregator.state[0].visits += 10 * aggregator.rounder.total.length[0]
        for sign in (1.0, -1.0):
            round_sum(aggregator.rounder, sign, MIR, min_efficacy, buffer)


@inner
def _key(r: int) -> int:
    """A number for a row, such that different sets of rows seldom have the same sum."""
    return (r + 1) * 2654435761 % 1000003 * ((r + 1) * 40503 % 999983) + r + 1


@subroutine
def _round_chain(aggregator: Aggregator, start: int, min_efficacy: float, buffer: CutBuffer) -> None:
    """Round the first sums of a chain, and its last if that has no variable between its bounds left to cancel."""
    add_row(aggregator.rounder.total, aggregator.rounder.columns, start, 1.0)
    key = _key(start)
    for length in range(_LONGEST_CHAIN):
        is_short = length < _SHORT_CHAIN
        if is_short:
            _round_if_new(aggregator, key, min_efficacy, buffer)
        r = _extend(aggregator, 0.0, is_short)
        if r == NONE:
            _round_if_new(aggregator, key, min_efficacy, buffer)
            break
        key += _key(r)
    clear(aggregator.rounder.total)


@subroutine
def _follow_path(aggregator: Aggregator, start: int, sign: float, min_efficacy: float, buffer: CutBuffer) -> None:
    """Separate the path cuts of a chain that follows the outflows, for as long as it has a demand."""
    rounder, path = aggregator.rounder, aggregator.path
    add_row(rounder.total, rounder.columns, start, 1.0)
    start_path(path)
    key = _key(start)
    for _ in range(_LONGEST_PATH):
        if extend_path(path, rounder.total, sign, rounder.columns):
            separate_path(path, rounder.columns, rounder.cut, rounder.max_length, min_efficacy, buffer)
            _round_if_new(aggregator, key, min_efficacy, buffer)
        aggregator.state[0].visits += 3 * rounder.total.length[0]
        r = _extend(aggregator, sign, False)
        if r == NONE:
            break
        key += _key(r)
    clear(rounder.total)


@kernel
def separate_chains(aggregator: Aggregator, max_visits: int, min_efficacy: float, buffer: CutBuffer) -> None:
    """Add the cuts of the chains from each row in turn, until so many terms have been visited or the buffer is full.

    The point must have been loaded. The next call goes on from the row at which this one has stopped.
    """
    state = aggregator.state[0]
    last_visit = state.visits + max_visits
    for k in range(_SEEN):
        aggregator.seen[k] = 0
    for _ in range(len(aggregator.starts)):
        if state.visits >= last_visit or buffer.finished[0] == len(buffer.hi):
            break
        state.next_start = (state.next_start + 1) % len(aggregator.starts)
        start = aggregator.starts[state.next_start]
        if _is_start(aggregator.rounder.columns, start):
            _round_chain(aggregator, start, min_efficacy, buffer)
            for sign in (1.0, -1.0):
                _follow_path(aggregator, start, sign, min_efficacy, buffer)
