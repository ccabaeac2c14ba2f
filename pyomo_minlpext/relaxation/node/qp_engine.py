"""The QP as an engine of the checked LP. It reads its rows from the LP's pool, and so has no copy to keep in step."""

import numpy as np

from pyomo_minlpext import tolerances as tol
from pyomo_minlpext.core.compiled import Flags, Floats, new_records, view_of
from pyomo_minlpext.core.problem.problem import Box
from pyomo_minlpext.core.problem.tape import Matrix, ints
from pyomo_minlpext.engines.protocols import EngineStatus
from pyomo_minlpext.engines.quadratic.kkt import Kkt
from pyomo_minlpext.presolve.quadratic_objective import PerspectiveTerms, QuadraticObjective
from pyomo_minlpext.relaxation.cuts.pool import CutPool
from pyomo_minlpext.relaxation.node.qp_kernels import QpArrays, QpState, solve_qp

#: The status for each code of the kernels.
_STATUSES = EngineStatus.OPTIMAL, EngineStatus.INFEASIBLE, EngineStatus.CUTOFF, EngineStatus.LIMIT, EngineStatus.FAILED


def _method_of(quadratic: QuadraticObjective, cost: Floats, is_used: Flags, box: Box, unit: float) -> Kkt:
    """The method's problem, with all ratios at zero. It has the columns that the objective or a row has."""
    variables = quadratic.variables
    terms = quadratic.perspective
    switches = terms.on >> 1
    used = np.union1d(np.flatnonzero(is_used | (cost != 0)), np.append(variables, switches))
    columns = np.append(used, terms.variable[box.lb[terms.variable] < 0])
    signs = np.where(np.arange(len(columns)) < len(used), 1.0, -1.0)
    curved = np.flatnonzero(np.isin(columns, variables))
    at = variables.searchsorted(columns[curved])
    block = quadratic.matrix.reshape(len(variables), len(variables))[np.ix_(at, at)]
    weights = np.bincount(variables.searchsorted(terms.variable), terms.weight, len(variables))
    block = block * np.outer(signs[curved], signs[curved]) + (at[:, None] == at) * weights[at]
    hessian = np.zeros((len(columns), len(columns)))
    hessian[np.ix_(curved, curved)] = 2 * block / unit
    linear = cost[columns]
    linear[curved] += 2 * quadratic.linear[at]
    switch = np.full(len(cost), -1)
    switch[terms.variable] = used.searchsorted(switches)
    is_switched_by = switch[columns][:, None] == np.arange(len(columns))
    pattern = (hessian != 0) | is_switched_by | is_switched_by.T | np.diag(is_switched_by.any(axis=0))
    return Kkt.of(hessian, pattern, linear * signs / unit, columns, signs, len(cost))


def qp_arrays(quadratic: QuadraticObjective, cost: Floats, integer: Flags, is_used: Flags, box: Box) -> QpArrays:
    """The arrays of a QP on the global box. ``is_used`` marks the columns that a row or a cut may have."""
    variables = quadratic.variables
    terms = quadratic.perspective
    sizes = quadratic.sizes[:-1][quadratic.sizes[:-1] > 0]
    unit = float(np.exp(2 * np.log(sizes).mean())) if len(sizes) else 1.0
    # The reduced cost of such a variable has to vanish up to rounding.
    is_exacting = quadratic.is_wide & (quadratic.convexity == 0)
    kkt = _method_of(quadratic, cost, is_used, box, unit)
    return QpArrays(
        new_records(QpState, starts_anew=True),
        kkt,
        quadratic,
        unit,
        tol.QP_LEAST_RESIDUAL if is_exacting.any() else tol.QP_RESIDUAL,
        *box,
        cost,
        integer,
        slope=cost.copy(),
        reduced=np.zeros(len(cost)),
        ratios=np.zeros(len(terms.variable)),
        serials=np.zeros(len(kkt.owner), np.int64),
        half_gradient=np.zeros(len(variables)),
    )


def _no_qp() -> QpArrays:
    none = np.zeros(0)
    terms = PerspectiveTerms(ints([]), none, ints([]), none)
    quadratic = QuadraticObjective(ints([]), none, none, 0.0, none, np.zeros(1), 0.0, np.zeros(0, bool), 0.0, terms)
    return qp_arrays(quadratic, none, np.zeros(0, bool), np.zeros(0, bool), Box(none, none))


#: What kernels get for an LP.
NO_QP = _no_qp()


class QpEngine:
    """An ``LpEngine`` whose objective has a quadratic too. After a solve, ``arrays`` has the tangent at its point."""

    def __init__(self, arrays: QpArrays, pool: CutPool) -> None:
        self._arrays = arrays
        self._pool = pool
        self._state = view_of(arrays.state)
        self._x = self._duals = np.zeros(0)

    def arrays(self) -> QpArrays:
        """The QP for kernels, until the pool grows."""
        kkt = self._arrays.kkt
        store = self._pool.arrays
        if kkt.rows is not store.rows or kkt.lp_rows is not store.lp_rows:
            self._arrays = self._arrays._replace(kkt=kkt._replace(rows=store.rows, lp_rows=store.lp_rows))
        return self._arrays

    def add_rows(self, rows: Matrix) -> None:
        """Do nothing, since the pool has the rows."""

    def delete_rows(self, rows: object) -> None:
        """Do nothing, since the next solve finds its active rows in the pool."""

    def set_cost(self, cost: Floats) -> None:
        """Refuse: an LP with another objective is built on a copy of the rows."""
        raise NotImplementedError

    def solve(self, box: Box, seconds: float, cutoff: float, pivots: int, from_scratch: bool) -> EngineStatus:
        """Solve the QP. Its effort is limited, so it needs no clock."""
        self._x = np.zeros(len(box.lb))
        self._duals = np.zeros(len(self._pool.lp_rows))
        self._state.starts_anew |= from_scratch
        return _STATUSES[solve_qp(self.arrays(), self._pool.arrays, *box, cutoff, pivots, self._x, self._duals)]

    def pivots(self) -> int:
        """Return zero. The work of a solve is counted by its effort."""
        return 0

    def solution(self) -> tuple[Floats, Floats]:
        """Return the point and the rows' multipliers of the last solve."""
        return self._x, self._duals

    def farkas(self) -> Floats:
        """Return the multipliers that prove the last QP infeasible."""
        return self._duals

    def ray(self) -> None:
        """Return None: the method works on a finite box."""

    def basis_status(self) -> None:
        """Return None: the optimum of a QP is no vertex."""

    def handle(self, rows: int, entries: int, solves: int) -> None:
        """Return None: there is no tableau."""
