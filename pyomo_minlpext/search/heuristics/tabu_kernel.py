"""Tabu search on a quadratic objective with linear rows, by moves of one variable at a time.

A violated row costs its weight for each unit. The weight grows while the row is violated and shrinks otherwise, so the
search swings about the boundary of the feasible set, and exchanges two binaries of a selection in two moves (Glover,
Kochenberger and Alidaee, "Adaptive memory tabu search for binary quadratic programs").
"""

from typing import NamedTuple

import numpy as np

from pyomo_minlpext import tolerances as tol
from pyomo_minlpext.core.compiled import Flags, Floats, Ints, entries, inner, kernel, subroutine
from pyomo_minlpext.core.problem.tape import Matrix

#: A continuous variable moves to its least point only if that lies this share of its range away.
_LEAST_STEP = 0.2
#: The factors for the weight of a violated row and of any other, and the range of the weights.
_GROWTH = 1.15
_DECAY = 0.98
_LEAST_WEIGHT = 0.01
_MAX_WEIGHT = 1000.0
#: The most sweeps of the final coordinate descent.
_MAX_SWEEPS = 200


class Landscape(NamedTuple):
    """The objective linear·y + Σ square·y² + ½·yᵀ·products·y on a box, and the rows by their columns."""

    linear: Floats
    square: Floats
    #: A symmetric matrix without a diagonal. Its sides are the bounds of the variables.
    products: Matrix
    integer: Flags
    #: The transposed matrix of the rows, with the rows' sides. Only integers have entries.
    columns: Matrix
    #: For each row, the usual change of the objective for each unit of its activity.
    prices: Floats


class Walk(NamedTuple):
    """The state of a search."""

    y: Floats
    #: The objective's derivative, without the squares.
    slope: Floats
    activity: Floats
    weights: Floats
    #: The first move at which each variable may change again.
    free_from: Ints

    @classmethod
    def at(cls, y: Floats, rows: int) -> "Walk":
        """A search that starts at a point."""
        return cls(y.copy(), np.empty(len(y)), np.empty(rows), np.ones(rows), np.zeros(len(y), np.int64))


@inner
def _violation(columns: Matrix, row: int, activity: float) -> float:
    excess = max(columns.lo[row] - activity, activity - columns.hi[row])
    return excess if excess > tol.PROOF_MARGIN else 0.0


@subroutine
def _move(land: Landscape, walk: Walk, j: int, to: float) -> float:
    """Set a variable, and return the change of the objective."""
    products, columns = land.products, land.columns
    step = to - walk.y[j]
    change = step * (walk.slope[j] + land.square[j] * (walk.y[j] + to))
    walk.y[j] = to
    for p in entries(products.ptr, j):
        walk.slope[np.uint64(products.idx[p])] += step * products.val[p]
    for p in entries(columns.ptr, j):
        walk.activity[columns.idx[p]] += step * columns.val[p]
    return change


@subroutine
def _go_to(land: Landscape, walk: Walk, y: Floats) -> float:
    """Set all variables, and return the objective. ``y`` may be the walk's own point."""
    for j in range(len(y)):
        walk.slope[j] = land.linear[j]
    walk.activity[:] = 0.0
    value = 0.0
    for j in range(len(y)):
        to = y[j]
        walk.y[j] = 0.0
        value += _move(land, walk, j, to)
    return value


@kernel
def search(land: Landscape, walk: Walk, tenures: Ints, best: Floats) -> float:
    """Make one move for each of the ``tenures``, and return the least objective of a feasible point that was met.

    That point is left in ``best``, after coordinate descent on its continuous variables.
    """
    y, slope, activity, weights, free_from = walk
    columns, square, integer, prices = land.columns, land.square, land.integer, land.prices
    lb, ub = land.products.lo, land.products.hi
    value = _go_to(land, walk, y)
    least = np.inf
    for move in range(len(tenures)):
        violated = 0
        for row in range(len(activity)):
            if _violation(columns, row, activity[row]) > 0.0:
                violated += 1
                weights[row] = min(_GROWTH * weights[row], _MAX_WEIGHT)
            else:
                weights[row] = max(_DECAY * weights[row], _LEAST_WEIGHT)
        if violated == 0 and value < least:
            least = value
            for j in range(len(y)):
                best[j] = y[j]
        chosen = -1
        chosen_to = 0.0
        chosen_cost = np.inf
        # A tabu move is allowed if it gives a new best point.
        record = least - value - tol.PROOF_MARGIN * abs(least) if len(activity) == 0 else -np.inf
        for j in range(len(y)):
            for side in range(2):
                if integer[j]:
                    to = y[j] + 2 * side - 1
                elif side == 0:
                    to = lb[j] if y[j] - lb[j] > ub[j] - y[j] else ub[j]
                elif square[j] > 0.0:
                    to = min(max(-0.5 * slope[j] / square[j], lb[j]), ub[j])
                    if abs(to - y[j]) < _LEAST_STEP * (ub[j] - lb[j]):
                        continue
                else:
                    continue
                if not lb[j] <= to <= ub[j] or to == y[j]:
                    continue
                step = to - y[j]
                cost = step * (slope[j] + square[j] * (y[j] + to))
                if free_from[j] > move and cost >= record:
                    continue
                for p in entries(columns.ptr, j):
                    row = columns.idx[p]
                    after = _violation(columns, row, activity[row] + step * columns.val[p])
                    cost += prices[row] * weights[row] * (after - _violation(columns, row, activity[row]))
                if cost < chosen_cost:
                    chosen = j
                    chosen_to = to
                    chosen_cost = cost
        if chosen >= 0:
            value += _move(land, walk, chosen, chosen_to)
            free_from[chosen] = move + 1 + tenures[move]
    return _descend(land, walk, best) if least < np.inf else least


@subroutine
def _descend(land: Landscape, walk: Walk, y: Floats) -> float:
    """Move each continuous variable to its least point in turn, until that gains nothing. Return the objective."""
    lb, ub = land.products.lo, land.products.hi
    value = _go_to(land, walk, y)
    for _ in range(_MAX_SWEEPS):
        before = value
        for j in range(len(y)):
            if land.integer[j]:
                continue
            if land.square[j] > 0.0:
                y[j] = min(max(-0.5 * walk.slope[j] / land.square[j], lb[j]), ub[j])
            else:
                y[j] = lb[j] if walk.slope[j] + land.square[j] * (lb[j] + ub[j]) > 0.0 else ub[j]
            if y[j] != walk.y[j]:
                value += _move(land, walk, j, y[j])
        if not value < before - tol.ROUNDING * abs(before):
            break
    return value
