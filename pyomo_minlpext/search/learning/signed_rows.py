"""A formulation's variables and linear rows in the terms of the learning search, and the arcs among those rows."""

from typing import NamedTuple

import numpy as np

from pyomo_minlpext import tolerances as tol
from pyomo_minlpext.core.compiled import Flags, Floats, Ints
from pyomo_minlpext.core.problem.problem import ALWAYS, Box
from pyomo_minlpext.core.problem.tape import Matrix, floats, ints
from pyomo_minlpext.presolve.formulation import Formulation
from pyomo_minlpext.search.learning.arcs import Arcs


class Variables(NamedTuple):
    """The formulation's variables, followed by one for the objective and by the constant 1."""

    #: By signed variable.
    bounds: Floats
    integer: Flags
    binary: Flags

    @classmethod
    def of(cls, formulation: Formulation, box: Box) -> "Variables":
        """The variables on a box."""
        integer = np.append(formulation.integer, [False, True])
        bounds = signed_bounds(box, np.inf)
        return cls(bounds, integer, integer & (bounds[::2] >= 0) & (bounds[1::2] >= -1))

    def unfixed_binaries(self) -> Ints:
        """The binaries that may take either value."""
        return np.flatnonzero(self.binary & (self.bounds[::2] < -self.bounds[1::2]))

    def always(self) -> int:
        """The switch that is always true."""
        return len(self.bounds) - 2

    def switches(self, indicators: Ints) -> Ints:
        """The switches for the indicators of some rows."""
        return np.where(indicators == ALWAYS, self.always(), indicators ^ 1)


def signed_bounds(box: Box, cutoff: float) -> Floats:
    """The bounds of all signed variables, for a box and a cutoff."""
    return np.append(np.column_stack([box.lb, -box.ub]), [-np.inf, -cutoff, 1.0, -1.0])


def box_of(bounds: Floats) -> Box:
    """The box of the formulation's variables, from the bounds of all signed ones."""
    return Box(bounds[:-4:2].copy(), -bounds[1:-4:2])


def objective_bound(bounds: Floats) -> float:
    """The objective's lower bound, from the bounds of all signed variables."""
    return float(bounds[-4])


class LinearRows(NamedTuple):
    """Rows with an upper side only and positive coefficients, whose ``idx`` are signed variables."""

    matrix: Matrix
    switch: Ints
    #: Whether each comes from an equation.
    is_equation: Flags

    @classmethod
    def of(cls, formulation: Formulation, variables: Variables, added: Matrix) -> "LinearRows":
        """The linear rows of a formulation, some ``added`` ones, and the one that bounds the objective's variable."""
        fbbt = formulation.fbbt.arrays
        own = fbbt.rows.take(np.arange(len(fbbt.rows.lo) - 1))  # the last is the objective under a cutoff
        costly = np.flatnonzero(formulation.cost)
        objective = Matrix(
            ints([0, len(costly) + 1]),
            np.append(costly, len(formulation.cost)),
            np.append(formulation.cost[costly], -1.0),
            floats([-np.inf]),
            floats([-formulation.lifted.objective.const]),
        )
        rows = Matrix.stacked([own, added, objective])
        indicator = np.append(fbbt.constraints.indicator[: len(own.lo)], np.full(len(added.lo) + 1, ALWAYS))
        upper = np.flatnonzero(rows.hi < np.inf)
        source = np.append(upper, np.flatnonzero(rows.lo > -np.inf))
        sides = rows.take(source)
        sign = np.where(np.arange(len(source)) < len(upper), 1.0, -1.0)
        val = sides.val * sign[sides.row_of_entries()]
        side = np.where(sign > 0, sides.hi, -sides.lo)
        matrix = Matrix(sides.ptr, 2 * sides.idx + (val < 0), np.abs(val), np.full(len(side), -np.inf), side)
        return cls(matrix, variables.switches(indicator[source]), sides.lo == sides.hi)


def arcs_among(rows: LinearRows, variables: Variables) -> tuple[Flags, Arcs]:
    """Which rows are arcs, and their arcs. A big-M row gives one for each value of its binary."""
    matrix = rows.matrix
    row = matrix.row_of_entries()
    is_binary = variables.binary[matrix.idx >> 1]
    binaries = np.bincount(row[is_binary], minlength=len(matrix.hi))
    is_pair = (np.diff(matrix.ptr) - binaries == 2) & (binaries + (rows.switch != variables.always()) <= 1)
    first, second = np.flatnonzero(is_pair[row] & ~is_binary).reshape(-1, 2).T
    is_alike = variables.integer[matrix.idx[first] >> 1] == variables.integer[matrix.idx[second] >> 1]
    is_alike &= matrix.val[first] == matrix.val[second]
    first = first[is_alike]
    second = second[is_alike]
    is_arc = np.zeros(len(matrix.hi), bool)
    is_arc[row[first]] = True

    # The arc for the binary's lower bound always holds, and the one for its upper bound where it is true.
    term = np.flatnonzero(is_arc[row] & is_binary)
    switch = matrix.idx[term]
    with_binary = np.flatnonzero(binaries[row[first]])
    activity = np.zeros(len(first))
    activity[with_binary] = -matrix.val[term] * (switch & 1)
    activity = np.append(activity, matrix.val[term] * (1 - (switch & 1)))
    switch = np.append(rows.switch[row[first]], switch)
    first = np.append(first, first[with_binary])
    second = np.append(second, second[with_binary])
    tail = matrix.idx[first]
    head = matrix.idx[second] ^ 1
    length = _lengths(activity, matrix.hi[row[first]], matrix.val[first])
    length = np.where(variables.integer[tail >> 1], np.ceil(length - tol.INTEGRALITY), length)
    binds = length - variables.bounds[tail ^ 1] > variables.bounds[head]
    return is_arc, Arcs.of(tail[binds], head[binds], length[binds], switch[binds], len(variables.bounds))


def _lengths(activity: Floats, side: Floats, coef: Floats) -> Floats:
    """Lower bounds on ``(activity - side) / coef``, which are exact where the arithmetic is."""
    difference = activity - side
    is_exact = (difference - activity == -side) & (difference + side == activity) & (np.frexp(coef)[0] == 0.5)
    length = difference / coef
    return np.where(is_exact, length, length - tol.ROUNDING * np.abs(length))
