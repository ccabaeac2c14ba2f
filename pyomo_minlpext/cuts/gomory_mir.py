"""Cuts from integrality alone: which sums of rows to round, and which of the results to keep."""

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

_TABLEAU_ROWS, _STARTING_ROWS, _PATH = 60, 200, 4
_PARALLEL = 0.9


class GomoryMirSeparator:
    """The separator of Gomory and MIR cuts from the rows of an LP, which must have just been solved."""

    def __init__(self, pool: CutPool, basis_status: Callable[[], Floats | None], integer: Flags) -> None:
        self._pool, self._basis_status, self._integer = pool, basis_status, integer

    def __call__(self, x: Floats, box: Box, min_efficacy: float, max_cuts: int) -> Cuts | None:
        """Cuts that hold on ``box``, which has to be the global one. Their number follows the size of the problem."""
        rows, basis_status = self._pool.rows(), self._basis_status()
        return integer_cuts(rows, self._pool.model_rows, basis_status, x, box, self._integer, min_efficacy)


def integer_cuts(
    rows: Matrix, own: int, basis_status: Floats | None, x: Floats, box: Box, integer: Flags, min_efficacy: float
) -> Cuts | None:
    """``rows`` hold everywhere on the box, and the first ``own`` are the model's. ``sides`` is the LP's basis."""
    size, level = len(x), rows.row_sums(rows.val * x[rows.idx])
    whole = rows.row_sums(~integer[rows.idx] | (rows.val % 1 != 0)) == 0
    lo, hi = (
        np.where(whole, np.ceil(rows.lo - tol.INTEGRALITY), rows.lo),
        np.where(whole, np.floor(rows.hi + tol.INTEGRALITY), rows.hi),
    )
    columns = np.append(box.lb, lo), np.append(box.ub, hi), np.append(x, level), np.append(integer, whole)
    context = MirData(*columns, *_variable_bounds(rows.take(np.arange(own)), x, integer))
    longest = 20 + size // 10
    buffer = CutBuffer.empty(2 * (_TABLEAU_ROWS + _STARTING_ROWS * _PATH), 400 * longest + size)
    tableau = None if basis_status is None else _tableau_rows(rows, basis_status, x, integer)
    for origin, sums in ((GOMORY, tableau), (MIR, _paths(rows, own, context))):
        if sums is not None:
            round_sums(rows, sums, context, origin, longest, min_efficacy, buffer)
    cuts = Cuts.best_of(buffer, 300, ranked=True)
    return cuts and cuts.take(_diverse(cuts.rows, size, 10 + size // 5))


def _as_sparse(rows: Matrix, size: int) -> sparse.csr_matrix:
    return sparse.csr_matrix((rows.val, rows.idx, rows.ptr), shape=(len(rows.lo), size))


def _variable_bounds(rows: Matrix, x: Floats, integer: Flags) -> tuple[Ints, Floats, Floats]:
    """From the rows of one continuous and one integer variable: for each side, the one that is tightest at x."""
    partner, slope, const = np.full(2 * len(x), -1), np.zeros(2 * len(x)), np.zeros(2 * len(x))
    r = np.flatnonzero((np.diff(rows.ptr) == 2) & (rows.row_sums(integer[rows.idx]) == 1))
    first = rows.ptr[r] + integer[rows.idx[rows.ptr[r]]]
    first, r, side = np.tile(first, 2), np.tile(r, 2), np.append(rows.lo[r], rows.hi[r])
    second, a = 2 * rows.ptr[r] + 1 - first, rows.val[first]
    entry = 2 * rows.idx[first] + ((np.arange(len(r)) >= len(r) // 2) == (a > 0))
    gap = np.abs(x[rows.idx[first]] + (rows.val[second] * x[rows.idx[second]] - side) / a)
    k = np.argsort(-gap, kind="stable")
    k = k[np.isfinite(gap[k])]
    partner[entry[k]], slope[entry[k]], const[entry[k]] = (
        rows.idx[second[k]],
        -rows.val[second[k]] / a[k],
        side[k] / a[k],
    )
    return partner, slope, const


def _tableau_rows(rows: Matrix, basis_status: Floats, x: Floats, integer: Flags) -> Matrix | None:
    """The weights of the active rows in which one fractional variable is the only basic one."""
    basic, active = np.flatnonzero(np.isnan(basis_status[: len(x)])), np.flatnonzero(~np.isnan(basis_status[len(x) :]))
    away = np.abs(x[basic] - np.rint(x[basic])) * integer[basic]
    chosen = np.argsort(-away, kind="stable")[: min(_TABLEAU_ROWS, int((away > 0.02).sum()))]
    if len(basic) != len(active) or not len(chosen):
        return None
    units = np.zeros((len(basic), len(chosen)))
    units[chosen, np.arange(len(chosen))] = 1.0
    try:
        weights = splu(_as_sparse(rows.take(active), len(x))[:, basic].T.tocsc()).solve(units).T
    except RuntimeError:  # singular
        return None
    owner, place = np.nonzero(np.abs(weights) > tol.TINY_COEFFICIENT)
    ptr, none = np.searchsorted(owner, np.arange(len(chosen) + 1)), np.zeros(len(chosen))
    return Matrix(ptr, active[place], weights[owner, place], none, none)


def _paths(rows: Matrix, own: int, context: MirData) -> Matrix:
    """From each tight row, further rows that cancel the continuous variable which is furthest from its bounds."""
    size = len(context.partner) // 2
    lo, hi, at, integer, partner, slope, const = context
    room = np.minimum(at - lo, hi - at)
    bound_gaps = np.where(partner >= 0, np.abs(np.repeat(at[:size], 2) - slope * at[partner] - const), np.inf)
    inside = np.where(integer[:size], 0.0, np.minimum(room[:size], bound_gaps.reshape(-1, 2).min(axis=1)))
    fractional = integer[:size] & (np.abs(at[:size] - np.rint(at[:size])) > tol.CLEARLY_FRACTIONAL)
    touched = fractional | (np.append(fractional, False)[partner].reshape(-1, 2).any(axis=1))
    lengths, marks = np.diff(rows.ptr), rows.row_sums(touched[rows.idx])
    is_bound = (lengths == 2) & (rows.row_sums(integer[rows.idx]) == 1)
    tight = np.flatnonzero(((room[size:] < tol.SLACK_ROW) & ~is_bound & (lengths < 200))[:own])
    tight = tight[np.argsort(lengths[tight] - 1000 * (marks[tight] > 0), kind="stable")]
    terms = {r: row.terms for r, row in zip(tight.tolist(), rows.take(tight).rows(None))}
    rows_of: dict[int, list[int]] = {}
    for r, own_terms in terms.items():
        for j in own_terms:
            rows_of.setdefault(j, []).append(r)
    sums, far = [], inside.tolist()
    for start in tight[marks[tight] > 0][:_STARTING_ROWS].tolist():
        weights, total = {start: 1.0}, dict(terms[start])
        for _ in range(_PATH):
            sums.append(Row(dict(weights)))
            ways = ((far[j], j, r) for j, a in total.items() if far[j] > tol.SLACK_ROW < abs(a) for r in rows_of[j][:4])
            _, j, r = max((way for way in ways if way[2] not in weights), key=lambda way: way[0], default=(0, -1, -1))
            if r < 0:
                break
            weights[r] = factor = -total[j] / terms[r][j]
            total.update({k: total.get(k, 0.0) + factor * a for k, a in terms[r].items()})
    return Matrix.of(sums)


def _diverse(cuts: Matrix, size: int, most: int) -> Ints:
    """In order, those that are not nearly parallel to one taken before."""
    norms = np.sqrt(cuts.row_sums(cuts.val**2))
    unit = _as_sparse(cuts._replace(val=cuts.val / norms[cuts.row_of_entries()]), size)
    parallel, free = (unit @ unit.T).toarray() > _PARALLEL, np.ones(len(norms), dtype=bool)
    taken: list[int] = []
    for k in range(len(norms)):
        if free[k] and len(taken) < most:
            taken.append(k)
            free &= ~parallel[k]
    return np.array(taken)
