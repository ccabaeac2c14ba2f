"""The separators of Gomory cuts, from rows of the simplex tableau, and of MIR and path cuts, from chains of rows."""

from collections.abc import Callable

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from pyomo_minlpext import tolerances as tol
from pyomo_minlpext.core.compiled import Flags, Floats
from pyomo_minlpext.core.problem.problem import Box
from pyomo_minlpext.core.problem.tape import Matrix
from pyomo_minlpext.presolve.formulation import Formulation
from pyomo_minlpext.relaxation.cuts.aggregation import Aggregator, separate_chains
from pyomo_minlpext.relaxation.cuts.buffer import GOMORY, HULL, CutBuffer, Cuts
from pyomo_minlpext.relaxation.cuts.mir import Rounder, round_sums
from pyomo_minlpext.relaxation.cuts.pool import OTHER, CutPool
from pyomo_minlpext.relaxation.cuts.row_sums import Columns, load_point

#: The most tableau rows in one call.
_MAX_TABLEAU_ROWS = 60
#: The integer of each is at least this far from a whole number.
_MIN_FRACTIONALITY = 0.02
#: The most cuts that one call collects, and the terms that it has room for in each, on average.
_MAX_CUTS = 2000
_TERMS_PER_CUT = 100
#: The terms that the chains of one call may visit, for each term of the usable rows.
_VISITS_PER_TERM = 120
#: The fewest and the most that they may visit in all.
_MIN_VISITS = 250_000
_MAX_VISITS = 3_000_000


class GomoryMirSeparator:
    """The separator of Gomory, MIR and path cuts from the rows of an LP, which must have just been solved."""

    def __init__(self, formulation: Formulation, pool: CutPool, basis_status: Callable[[], Floats | None]) -> None:
        self._formulation, self._pool, self._basis_status = formulation, pool, basis_status
        self._calls = 0

    def __call__(self, x: Floats, box: Box, min_efficacy: float, max_cuts: int) -> Cuts | None:
        """Return cuts that are valid on ``box``, which has to be the global one."""
        pool = self._pool
        self._calls += 1
        columns = Columns.of(pool.rows(), self._formulation.variable_bounds, self._formulation.integer)
        load_point(columns, x, *box)
        # Sums of the other cuts would be dense, and add up their rounding errors.
        is_usable = np.isin(pool.origin[pool.lp_rows], (OTHER, HULL))
        buffer = integer_cuts(columns, is_usable, self._basis_status(), self._calls, min_efficacy)
        return Cuts.best_of(buffer, max_cuts)


def integer_cuts(
    columns: Columns, is_usable: Flags, basis_status: Floats | None, seed: int, min_efficacy: float
) -> CutBuffer:
    """The Gomory cuts for the loaded point, and the MIR and path cuts from chains of the usable rows.

    ``basis_status`` is the LP's basis by variable and then by row, with NaN for basic. Gomory cuts need it.
    """
    size = len(columns.point) - len(is_usable)
    x, integer = columns.point[:size], columns.integer[:size]
    rounder = Rounder.of(columns)
    buffer = CutBuffer.empty(_MAX_CUTS, _TERMS_PER_CUT * _MAX_CUTS + size)
    if basis_status is not None and (tableau := _tableau_rows(columns.rows, basis_status, x, integer)):
        round_sums(rounder, tableau, GOMORY, min_efficacy, buffer)
    visits = int(np.clip(_VISITS_PER_TERM * np.diff(columns.rows.ptr)[is_usable].sum(), _MIN_VISITS, _MAX_VISITS))
    separate_chains(Aggregator.of(rounder, is_usable, seed), visits, min_efficacy, buffer)
    return buffer


def _as_sparse(rows: Matrix, size: int) -> sparse.csr_matrix:
    return sparse.csr_matrix((rows.val, rows.idx, rows.ptr), shape=(len(rows.lo), size))


def _tableau_rows(rows: Matrix, basis_status: Floats, x: Floats, integer: Flags) -> Matrix | None:
    """Return the weights on ``rows`` that give the tableau rows of the most fractional basic integers, or None.

    Each row of the result is a row of the basis inverse: it sums the nonbasic rows so that one fractional integer is
    the only basic variable left.
    """
    basic, active = np.flatnonzero(np.isnan(basis_status[: len(x)])), np.flatnonzero(~np.isnan(basis_status[len(x) :]))
    fractionality = np.abs(x[basic] - np.rint(x[basic])) * integer[basic]
    count = min(_MAX_TABLEAU_ROWS, int((fractionality > _MIN_FRACTIONALITY).sum()))
    chosen = np.argsort(-fractionality, kind="stable")[:count]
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
