"""Feasibility-based bound tightening (FBBT) for a problem: its constraints, laid out as arrays for the kernel.

The method is stated in ``fbbt_kernel``.
"""

from collections.abc import Iterable
from itertools import chain
from operator import attrgetter

import numpy as np

from pyomo_minlpext import tolerances as tol
from pyomo_minlpext.core.compiled import Ints
from pyomo_minlpext.core.problem.disjunctions import NO_DISJUNCTIONS, Disjunctions
from pyomo_minlpext.core.problem.problem import Atom, Box, Problem
from pyomo_minlpext.core.problem.row_table import RowTable
from pyomo_minlpext.core.problem.tape import Matrix, grouped, ints
from pyomo_minlpext.core.propagation.fbbt_kernel import ConstraintIndex, FbbtArrays, ImpliedBounds, Trail, propagate

#: The share of its range by which a continuous bound must move: at the root, and in the tree.
MIN_GAIN_AT_ROOT, MIN_GAIN_IN_TREE = tol.ROOT_PROPAGATION_GAIN, 0.02

#: The list of changed variables that starts propagation from every constraint.
_ALL_VARIABLES = ints([-1])


def _equations_of(atoms: list[Atom]) -> tuple[Matrix, Ints]:
    """The rows ``expression - result = 0`` of some atoms, and their indicators."""
    refs = ints(chain.from_iterable(map(attrgetter("expression", "result"), atoms)))
    coefs = np.ones(len(refs))
    coefs[1::2] = -1.0
    zeros = np.zeros(len(atoms))
    return Matrix(np.arange(0, len(refs) + 1, 2), refs, coefs, zeros, zeros), ints(map(attrgetter("indicator"), atoms))


def _watch_lists(table: RowTable, size: int, disjunctions: Disjunctions, watched: Ints) -> tuple[Ints, Ints]:
    """The constraints of each variable, as ``ConstraintIndex`` holds them. The extra variable ``size`` has them all."""
    count = len(table.indicator)
    number_of_row = np.empty(count, np.int64)
    number_of_row[table.linear_first] = np.arange(count)
    rows, variables_of_rows = table.occurrences()
    constraints = [number_of_row[rows], np.arange(count), count + watched]
    variables = [variables_of_rows, np.full(count + len(watched), size)]
    if len(watched):
        owners, members, _ = disjunctions.memberships()
        is_watched = np.bincount(watched, minlength=len(disjunctions.ellipsoid_dims))[owners] > 0
        constraints.append(count + owners[is_watched])
        variables.append(members[is_watched])
    ptr, order = grouped(np.concatenate(variables), size + 1)
    return ptr, np.concatenate(constraints)[order]


class Fbbt:
    """Tightens boxes by FBBT on a problem's rows and atoms, and on the ``disjunctions`` whose numbers are ``watched``.

    The objective is one more row, with the cutoff as its upper side. So points at which it is undefined may be removed
    even without a cutoff. A box counts as infeasible only if a constraint is missed by more than ``tolerance``.
    """

    def __init__(
        self,
        problem: Problem,
        tolerance: float,
        disjunctions: Disjunctions = NO_DISJUNCTIONS,
        watched: Iterable[int] = (),
    ) -> None:
        table = RowTable.of(problem)
        if problem.atoms:
            table = table.extended(*_equations_of(problem.atoms))
        matrix = table.linear._replace(hi=table.linear.hi.copy())
        tape = table.tape
        self._index = ConstraintIndex(
            table.matrix.lo[table.nonlinear],
            table.matrix.hi[table.nonlinear],
            table.indicator[table.linear_first],
            problem.integer_mask(),
            *_watch_lists(table, problem.size, disjunctions, ints(watched)),
            tolerance,
        )
        self._upper_sides = matrix.hi if table.is_linear[-1] else self._index.hi
        #: The number of entries of all the constraints.
        self.size = len(matrix.idx) + len(tape.arg)
        self._constant, self.tolerance = problem.objective.const, tolerance
        max_implied = max(tape.width, 2 * int(table.lengths.max()), len(disjunctions.binary) + len(disjunctions.scope))
        implied = ImpliedBounds(np.empty(max_implied, np.int64), np.empty(max_implied), np.empty(max_implied))
        total = len(table.indicator) + len(disjunctions.ellipsoid_dims)
        scratch = implied, np.empty(total + 1, np.int64), np.zeros(total, bool)
        size = min(4 * problem.size + 16, 4096)
        #: The bound changes that the last run made to ``last_box``, for conflict analysis.
        self.trail = Trail(
            ints([0, 0, 0]), np.zeros(size, np.int64), np.zeros(size), np.zeros(size), np.zeros(size, np.int64)
        )
        self.last_box: Box | None = None
        self.arrays = FbbtArrays(matrix, tape, disjunctions, self._index, self.trail, *scratch)

    def arrays_under(self, cutoff: float) -> FbbtArrays:
        """The arrays, with this cutoff on the objective, for a kernel that runs FBBT on boxes of its own."""
        self._upper_sides[-1], self.last_box = cutoff - self._constant, None
        return self.arrays

    def run(
        self, box: Box, changed: Ints = _ALL_VARIABLES, cutoff: float = np.inf, min_gain: float = MIN_GAIN_IN_TREE
    ) -> bool:
        """Tighten the box in place. Return False if it holds no feasible point better than the cutoff.

        Propagation starts from the constraints of the ``changed`` variables. A continuous bound moves only if it gains
        the share ``min_gain`` of its range.
        """
        arrays, self.last_box = self.arrays_under(cutoff), box
        return propagate(arrays, *box, changed, min_gain)

    def moved_by_run(self, box: Box) -> Ints | None:
        """Run FBBT from every constraint. Return the variables that moved, or None if the box is infeasible.

        They are read from the trail, so a variable may appear twice, and those moved after it filled up are missing.
        """
        return self.trail.bound[: self.trail.state[0]] >> 1 if self.run(box) else None

    def run_all(self, box: Box, cutoff: float = np.inf) -> bool:
        """Run FBBT from every constraint, with the root's small ``min_gain``. Return False if the box is infeasible.

        Unlike for ``run``, the box may be empty or have fractional bounds on integers.
        """
        integer = self._index.integer
        box.lb[integer], box.ub[integer] = (
            np.ceil(box.lb[integer] - tol.DECLARED_INTEGRALITY),
            np.floor(box.ub[integer] + tol.DECLARED_INTEGRALITY),
        )
        empty = (box.lb > box.ub) | (box.lb == np.inf) | (box.ub == -np.inf)
        return not empty.any() and self.run(box, _ALL_VARIABLES, cutoff, MIN_GAIN_AT_ROOT)
