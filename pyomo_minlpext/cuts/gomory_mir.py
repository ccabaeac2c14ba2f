"""Gomory and mixed-integer rounding (MIR) cuts: which sums of rows to round.

Gomory cuts come from rows of the simplex tableau. MIR cuts come from short aggregations of tight rows, as in Marchand
and Wolsey, "Aggregation and mixed integer rounding to solve MIPs". The module ``mir`` rounds both kinds.
"""

from collections.abc import Callable

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from pyomo_minlpext import tolerances as tol
from pyomo_minlpext.compiled import Flags, Floats, Ints
from pyomo_minlpext.cuts.buffer import GOMORY, MIR, CutBuffer, Cuts
from pyomo_minlpext.cuts.mir import MirData, round_sums
from pyomo_minlpext.cuts.pool import CutPool
from pyomo_minlpext.problem.problem import Box, Row
from pyomo_minlpext.problem.tape import Matrix

#: The most tableau rows in one call, rows that start an aggregation, and rows in one aggregation.
_MAX_TABLEAU_ROWS, _MAX_STARTING_ROWS, _MAX_AGGREGATED = 60, 200, 4


class GomoryMirSeparator:
    """The separator of Gomory and MIR cuts from the rows of an LP, which must have just been solved."""

    def __init__(self, pool: CutPool, basis_status: Callable[[], Floats | None], integer: Flags) -> None:
        self._pool, self._basis_status, self._integer = pool, basis_status, integer

    def __call__(self, x: Floats, box: Box, min_efficacy: float, max_cuts: int) -> Cuts | None:
        """Return cuts that are valid on ``box``, which has to be the global one."""
        rows, basis_status = self._pool.rows(), self._basis_status()
        cuts = integer_cuts(rows, self._pool.model_row_count, basis_status, x, box, self._integer, min_efficacy)
        return cuts and cuts.take(np.arange(min(len(cuts.origin), max_cuts)))


def integer_cuts(
    rows: Matrix, model_rows: int, basis_status: Floats | None, x: Floats, box: Box, integer: Flags, min_efficacy: float
) -> Cuts | None:
    """Return the most effective Gomory and MIR cuts for ``x``, the best first, or None.

    ``rows`` are the LP's, and have to be valid on all of ``box``. The first ``model_rows`` are the model's, and only
    those are aggregated for MIR cuts. ``basis_status`` is the LP's basis by variable and then by row, with NaN for
    basic; without it there are no Gomory cuts.
    """
    size, data = len(x), mir_data(rows, model_rows, x, box, integer)
    max_length = 20 + size // 10
    buffer = CutBuffer.empty(2 * (_MAX_TABLEAU_ROWS + _MAX_STARTING_ROWS * _MAX_AGGREGATED), 400 * max_length + size)
    tableau = None if basis_status is None else _tableau_rows(rows, basis_status, x, integer)
    for origin, sums in ((GOMORY, tableau), (MIR, _aggregations(rows, model_rows, data))):
        if sums is not None:
            round_sums(rows, sums, data, origin, max_length, min_efficacy, buffer)
    return Cuts.best_of(buffer, 300, ranked=True)


def mir_data(rows: Matrix, model_rows: int, x: Floats, box: Box, integer: Flags) -> MirData:
    """The columns for rounding sums of the rows, with the variable bounds among the first ``model_rows`` of them.

    A row of integers with integral coefficients has an integral activity.
    """
    activity = rows.row_sums(rows.val * x[rows.idx])
    integral = rows.row_sums(~integer[rows.idx] | (rows.val % 1 != 0)) == 0
    lo, hi = (
        np.where(integral, np.ceil(rows.lo - tol.INTEGRALITY), rows.lo),
        np.where(integral, np.floor(rows.hi + tol.INTEGRALITY), rows.hi),
    )
    columns = np.append(box.lb, lo), np.append(box.ub, hi), np.append(x, activity), np.append(integer, integral)
    return MirData(*columns, *variable_bounds(rows.take(np.arange(model_rows)), x, integer))


def _as_sparse(rows: Matrix, size: int) -> sparse.csr_matrix:
    return sparse.csr_matrix((rows.val, rows.idx, rows.ptr), shape=(len(rows.lo), size))


def variable_bounds(rows: Matrix, x: Floats, integer: Flags) -> tuple[Ints, Floats, Floats]:
    """Return the variable bounds that are tightest at ``x``, as ``partner``, ``slope`` and ``const`` of ``MirData``.

    A variable bound is a row of one continuous and one integer variable. Each continuous variable gets at most one
    lower and one upper bound.
    """
    partner, slope, const = np.full(2 * len(x), -1), np.zeros(2 * len(x)), np.zeros(2 * len(x))
    r = np.flatnonzero((np.diff(rows.ptr) == 2) & (rows.row_sums(integer[rows.idx]) == 1))
    continuous_entry = rows.ptr[r] + integer[rows.idx[rows.ptr[r]]]
    continuous_entry, r, side = np.tile(continuous_entry, 2), np.tile(r, 2), np.append(rows.lo[r], rows.hi[r])
    integer_entry, a = 2 * rows.ptr[r] + 1 - continuous_entry, rows.val[continuous_entry]
    entry = 2 * rows.idx[continuous_entry] + ((np.arange(len(r)) >= len(r) // 2) == (a > 0))
    slack = np.abs(x[rows.idx[continuous_entry]] + (rows.val[integer_entry] * x[rows.idx[integer_entry]] - side) / a)
    k = np.argsort(-slack, kind="stable")
    k = k[np.isfinite(slack[k])]
    partner[entry[k]], slope[entry[k]], const[entry[k]] = (
        rows.idx[integer_entry[k]],
        -rows.val[integer_entry[k]] / a[k],
        side[k] / a[k],
    )
    return partner, slope, const


def _tableau_rows(rows: Matrix, basis_status: Floats, x: Floats, integer: Flags) -> Matrix | None:
    """Return the weights on ``rows`` that give the tableau rows of the most fractional basic integers, or None.

    Each row of the result is a row of the basis inverse: it sums the nonbasic rows so that one fractional integer is
    the only basic variable left.
    """
    basic, active = np.flatnonzero(np.isnan(basis_status[: len(x)])), np.flatnonzero(~np.isnan(basis_status[len(x) :]))
    fractionality = np.abs(x[basic] - np.rint(x[basic])) * integer[basic]
    chosen = np.argsort(-fractionality, kind="stable")[: min(_MAX_TABLEAU_ROWS, int((fractionality > 0.02).sum()))]
    if len(basic) != len(active) or not len(chosen):
        return None
    units = np.zeros((len(basic), len(chosen)))
    units[chosen, np.arange(len(chosen))] = 1.0
    try:
        weights = splu(_as_sparse(rows.take(active), len(x))[:, basic].T.tocsc()).solve(units).T
    except RuntimeError:  # singular
        return None
    tableau_row, position = np.nonzero(np.abs(weights) > tol.TINY_COEFFICIENT)
    ptr, zeros = np.searchsorted(tableau_row, np.arange(len(chosen) + 1)), np.zeros(len(chosen))
    return Matrix(ptr, active[position], weights[tableau_row, position], zeros, zeros)


def _aggregations(rows: Matrix, model_rows: int, data: MirData) -> Matrix:
    """Return the weights on ``rows`` of the aggregations to round for MIR cuts, one in each row of the result.

    An aggregation starts from a tight model row that has a fractional integer, directly or through a variable bound.
    Each step adds a tight row that cancels the continuous variable which is furthest from its bounds. The sum at every
    step is returned, the starting row included.
    """
    size = len(data.partner) // 2
    lo, hi, point, integer, partner, slope, const = data
    slack = np.minimum(point - lo, hi - point)
    variable_bound_slacks = np.where(
        partner >= 0, np.abs(np.repeat(point[:size], 2) - slope * point[partner] - const), np.inf
    )
    bound_distance = np.where(
        integer[:size], 0.0, np.minimum(slack[:size], variable_bound_slacks.reshape(-1, 2).min(axis=1))
    )
    fractional = integer[:size] & (np.abs(point[:size] - np.rint(point[:size])) > tol.CLEARLY_FRACTIONAL)
    touched = fractional | (np.append(fractional, False)[partner].reshape(-1, 2).any(axis=1))
    lengths, fractional_counts = np.diff(rows.ptr), rows.row_sums(touched[rows.idx])
    is_variable_bound = (lengths == 2) & (rows.row_sums(integer[rows.idx]) == 1)
    tight = np.flatnonzero(((slack[size:] < tol.SLACK_ROW) & ~is_variable_bound & (lengths < 200))[:model_rows])
    tight = tight[np.argsort(lengths[tight] - 1000 * (fractional_counts[tight] > 0), kind="stable")]
    terms = {r: row.terms for r, row in zip(tight.tolist(), rows.take(tight).rows(None))}
    rows_of: dict[int, list[int]] = {}
    for r, row_terms in terms.items():
        for j in row_terms:
            rows_of.setdefault(j, []).append(r)
    sums, distances = [], bound_distance.tolist()
    for start in tight[fractional_counts[tight] > 0][:_MAX_STARTING_ROWS].tolist():
        weights, total = {start: 1.0}, dict(terms[start])
        for _ in range(_MAX_AGGREGATED):
            sums.append(Row(dict(weights)))
            candidates = (
                (distances[j], j, r)
                for j, a in total.items()
                if distances[j] > tol.SLACK_ROW < abs(a)
                for r in rows_of[j][:4]
            )
            _, j, r = max(
                (candidate for candidate in candidates if candidate[2] not in weights),
                key=lambda candidate: candidate[0],
                default=(0, -1, -1),
            )
            if r < 0:
                break
            weights[r] = factor = -total[j] / terms[r][j]
            total.update({k: total.get(k, 0.0) + factor * a for k, a in terms[r].items()})
    return Matrix.of(sums)
