"""Our simplex method as other kernels use it."""

from typing import NamedTuple

import numpy as np

from pyomo_minlpext.core.compiled import Floats, subroutine
from pyomo_minlpext.engines.simplex.kernels import optimise
from pyomo_minlpext.engines.simplex.tableau import INF, Tableau


class SimplexHandle(NamedTuple):
    """A tableau, with the unit of its cost and room for a box."""

    tableau: Tableau
    #: The tableau's cost is the real one divided by this.
    cost_unit: float
    lb: Floats
    ub: Floats

    @classmethod
    def of(cls, tableau: Tableau, cost_unit: float) -> "SimplexHandle":
        """The handle of a tableau."""
        return cls(tableau, cost_unit, *np.zeros((2, len(tableau.cost))))


@subroutine
def solve_on_box(
    simplex: SimplexHandle, lb: Floats, ub: Floats, largest: float, cutoff: float, pivots: int, x: Floats, y: Floats
) -> int:
    """Solve the LP as ``optimise`` does, but in the real units. A bound beyond ``largest`` counts as infinite."""
    for j in range(len(x)):
        simplex.lb[j] = -INF if lb[j] < -largest else lb[j]
        simplex.ub[j] = INF if ub[j] > largest else ub[j]
    status = optimise(simplex.tableau, simplex.lb, simplex.ub, cutoff / simplex.cost_unit, pivots, True, x, y)
    for r in range(len(y)):
        y[r] *= simplex.cost_unit
    return status
