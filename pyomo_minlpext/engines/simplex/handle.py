"""Our simplex method as other kernels use it: on all the variables, although the tableau lacks the fixed ones."""

from typing import NamedTuple

import numpy as np

from pyomo_minlpext.core.compiled import Floats, Ints, subroutine
from pyomo_minlpext.engines.simplex.kernels import append_row, optimise
from pyomo_minlpext.engines.simplex.tableau import INF, Tableau


class SimplexHandle(NamedTuple):
    """A tableau, with the map between its columns and the variables."""

    tableau: Tableau
    #: The tableau's cost is the real one divided by this, without the ``offset`` of the fixed variables.
    cost_unit: float
    offset: float
    #: The variable of each column; and for each variable its column, or -1 if it is fixed at its entry of ``values``.
    free: Ints
    position: Ints
    values: Floats
    #: Work arrays by column.
    idx: Ints
    val: Floats
    lb: Floats
    ub: Floats

    @classmethod
    def of(cls, tableau: Tableau, cost_unit: float) -> "SimplexHandle":
        """The handle of a tableau that has all the variables."""
        columns = np.arange(len(tableau.cost))
        return cls(tableau, cost_unit, 0.0, columns, columns, np.zeros(0), columns.copy(), *np.zeros((3, len(columns))))


@subroutine
def add_row(simplex: SimplexHandle, idx: Ints, val: Floats, lo: float, hi: float) -> None:
    """Append a row, in which no variable occurs twice. Its fixed terms move to the sides."""
    length, constant = 0, 0.0
    for k in range(len(idx)):
        if simplex.position[idx[k]] < 0:
            constant += val[k] * simplex.values[idx[k]]
        elif length < len(simplex.idx):
            simplex.idx[length], simplex.val[length] = simplex.position[idx[k]], val[k]
            length += 1
    append_row(simplex.tableau, simplex.idx[:length], simplex.val[:length], lo - constant, hi - constant)


@subroutine
def solve_on_box(
    simplex: SimplexHandle, lb: Floats, ub: Floats, largest: float, cutoff: float, pivots: int, x: Floats, y: Floats
) -> int:
    """Solve the LP as ``optimise`` does, but in the real units. A bound beyond ``largest`` counts as infinite."""
    for k in range(len(simplex.free)):
        j = simplex.free[k]
        simplex.lb[k], simplex.ub[k] = -INF if lb[j] < -largest else lb[j], INF if ub[j] > largest else ub[j]
    cutoff = (cutoff - simplex.offset) / simplex.cost_unit
    status = optimise(simplex.tableau, simplex.lb, simplex.ub, cutoff, pivots, True, simplex.val, y)
    for j in range(len(x)):
        x[j] = simplex.values[j] if simplex.position[j] < 0 else simplex.val[simplex.position[j]]
    for r in range(len(y)):
        y[r] *= simplex.cost_unit
    return status
