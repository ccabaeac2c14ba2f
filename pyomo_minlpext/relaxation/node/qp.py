"""The checked LP with a convex quadratic in its objective. Its ``cost`` is the slope of the last solve's tangent."""

import math

import numpy as np

from pyomo_minlpext.core.compiled import view_of
from pyomo_minlpext.core.control import work
from pyomo_minlpext.core.control.control import Control
from pyomo_minlpext.core.control.settings import OtherModeNeeded
from pyomo_minlpext.core.problem.problem import Box
from pyomo_minlpext.presolve.formulation import Formulation
from pyomo_minlpext.presolve.quadratic_objective import QuadraticObjective
from pyomo_minlpext.relaxation.node.lp import ANY_PIVOTS, Lp, LpSolution, LpStatus
from pyomo_minlpext.relaxation.node.qp_engine import QpEngine, qp_arrays
from pyomo_minlpext.relaxation.node.qp_kernels import QpArrays

#: The QP is given up once it has failed in more than this share of its solves.
_MOST_FAILURES = 0.02
#: It is also given up if its solves have taken this many times the work of an LP with tangents, and these seconds more.
_SLOWEST = 10.0
_GRACE = 0.3
#: Such an LP takes so many pivots, and so many more for each variable in the squares.
_PIVOTS = 20
_PIVOTS_PER_VARIABLE = 2


def lp_instead(reason: str) -> OtherModeNeeded:
    """The exception that starts the solve again with tangents in the place of the QP."""
    return OtherModeNeeded(f"Starting again with an LP in the place of the QP, since {reason}", {"allows_qp": False})


class Qp(Lp):
    """The QP over a formulation's linear rows and the cuts. All that works on the LP works on it."""

    def __init__(self, formulation: Formulation, quadratic: QuadraticObjective, box: Box, control: Control) -> None:
        """``box`` is the global one."""
        is_used = formulation.integer.copy()
        is_used[formulation.linear.idx] = is_used[formulation.convex_functions.var] = True
        is_used[formulation.atoms.result] = is_used[formulation.atoms.left] = True
        is_used[list(formulation.slacks.values())] = True
        arrays = qp_arrays(quadratic, formulation.cost, formulation.integer, is_used, box)
        self._state = view_of(arrays.state)
        self._counts = view_of(arrays.kkt.state)
        self._unsolved = 0
        squared = len(quadratic.variables)
        self._work_of_lp = work.of_lp(
            len(formulation.cost) + 2 * squared,
            len(formulation.linear.lo) + 2 * squared,
            len(formulation.linear.idx) + int(np.count_nonzero(quadratic.matrix)),
            _PIVOTS + _PIVOTS_PER_VARIABLE * squared,
        )
        offset = formulation.lifted.objective.const
        super().__init__(lambda *_: QpEngine(arrays, self.pool), arrays.slope, offset, formulation.linear, box, control)

    def solve(
        self, box: Box, cutoff: float = math.inf, pivots: int = ANY_PIVOTS, from_scratch: bool = False
    ) -> LpSolution:
        """Solve as an LP is solved. Raises ``OtherModeNeeded`` if the QP fails too often, or is too slow."""
        solution = super().solve(box, cutoff, pivots, from_scratch)
        self._budget.work += work.of_qp(self._counts.effort - self._state.counted_effort)
        self._state.counted_effort = self._counts.effort
        if pivots == ANY_PIVOTS and (solution.status == LpStatus.UNSOLVED or solution.bound == -math.inf):
            self._unsolved += 1
            if self._unsolved > _MOST_FAILURES * self._state.solves:
                raise lp_instead("its solves fail")
        if work.of_qp(self._counts.effort) > _GRACE * work.SECOND + _SLOWEST * self._work_of_lp * self._state.solves:
            raise lp_instead("its solves take long")
        return solution

    def is_compiled(self) -> bool:
        """Whether kernels can solve it, which they can."""
        return True

    def _qp(self) -> QpArrays:
        assert isinstance(self._engine, QpEngine)
        return self._engine.arrays()

    def _last_offset(self) -> float:
        return self.offset + self._state.constant
