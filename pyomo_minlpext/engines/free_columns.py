"""An LP engine that is shown only the columns that are not fixed, since presolve leaves the others in place."""

from collections.abc import Callable

import numpy as np

from pyomo_minlpext.core.compiled import Floats, Ints
from pyomo_minlpext.core.problem.problem import Box
from pyomo_minlpext.core.problem.tape import Matrix
from pyomo_minlpext.engines.protocols import EngineStatus, LpEngine
from pyomo_minlpext.engines.simplex.handle import SimplexHandle

#: With fewer fixed columns than this, and than this share, translating for the engine costs more than it saves.
_MANY_FIXED = 30
_FIXED_SHARE = 0.1


def without_fixed_columns(
    make_engine: Callable[[Floats, Box], LpEngine], box: Box
) -> Callable[[Floats, Box], LpEngine]:
    """Return a maker of engines that leave out the columns which are fixed in ``box``, if those are many."""
    fixed = int((box.lb == box.ub).sum())
    global_box = box.copy()
    if not max(_MANY_FIXED, _FIXED_SHARE * len(box.lb)) <= fixed < len(box.lb):
        return make_engine
    return lambda cost, first_box: FreeColumnsLp(make_engine, global_box, cost, first_box)


class FreeColumnsLp:
    """An ``LpEngine`` that passes on to another the columns that are not fixed in ``global_box``."""

    def __init__(self, make_engine: Callable[[Floats, Box], LpEngine], global_box: Box, cost: Floats, box: Box) -> None:
        is_free = global_box.lb < global_box.ub
        self._free = np.flatnonzero(is_free)
        self._values = np.where(is_free, 0.0, global_box.lb)
        self._position = np.where(is_free, np.cumsum(is_free) - 1, -1)
        self._offset = float(cost @ self._values)
        self._engine = make_engine(cost[self._free], self._restricted(box))

    def _restricted(self, box: Box) -> Box:
        return Box(box.lb[self._free], box.ub[self._free])

    def _filled(self, part: Floats, rest: Floats) -> Floats:
        rest[self._free] = part
        return rest

    def add_rows(self, rows: Matrix) -> None:
        """Append rows to the LP. Their fixed terms move to the sides."""
        idx = self._position[rows.idx]
        if (is_fixed := idx < 0).any():
            constants = rows.row_sums(rows.val * self._values[rows.idx])
            kept = np.flatnonzero(~is_fixed)
            ptr = np.searchsorted(kept, rows.ptr)
            rows = Matrix(ptr, idx, rows.val[kept], rows.lo - constants, rows.hi - constants)
            idx = idx[kept]
        self._engine.add_rows(rows._replace(idx=idx))

    def delete_rows(self, rows: Ints) -> None:
        """Delete the rows with these numbers."""
        self._engine.delete_rows(rows)

    def set_cost(self, cost: Floats) -> None:
        """Replace the objective's coefficients."""
        self._offset = float(cost @ self._values)
        self._engine.set_cost(cost[self._free])

    def solve(self, box: Box, seconds: float, cutoff: float, pivots: int, from_scratch: bool) -> EngineStatus:
        """Solve the LP as ``LpEngine.solve`` describes."""
        return self._engine.solve(self._restricted(box), seconds, cutoff - self._offset, pivots, from_scratch)

    def handle(self, rows: int, entries: int, solves: int) -> SimplexHandle | None:
        """Return the inner engine's LP for kernels, if it has one, with the map from variables to its columns."""
        own = self._engine.handle(rows, entries, solves)
        return own and own._replace(offset=self._offset, free=self._free, position=self._position, values=self._values)

    def pivots(self) -> int:
        """Return the number of pivots of the last solve."""
        return self._engine.pivots()

    def solution(self) -> tuple[Floats, Floats]:
        """Return the point and the rows' multipliers of the last solve."""
        x, duals = self._engine.solution()
        return self._filled(x, self._values.copy()) if len(x) == len(self._free) else x[:0], duals

    def farkas(self) -> Floats | None:
        """Return row multipliers that prove the last LP infeasible, or None."""
        return self._engine.farkas()

    def ray(self) -> Floats | None:
        """Return a direction in which the last LP is unbounded, or None."""
        ray = self._engine.ray()
        return None if ray is None else self._filled(ray, np.zeros(len(self._values)))

    def basis_status(self) -> Floats | None:
        """Return the basis in the encoding of ``LpEngine.basis_status``. The fixed columns are not basic."""
        if (status := self._engine.basis_status()) is None:
            return None
        count = len(self._free)
        return np.concatenate([self._filled(status[:count], np.ones(len(self._values))), status[count:]])
