"""A problem's constraints, laid out for the propagation kernel."""

from collections.abc import Iterable

import numpy as np

from pyomo_minlpext import tolerances as tol
from pyomo_minlpext.compiled import Ints
from pyomo_minlpext.problem.disjunctions import NONE, Disjunctions
from pyomo_minlpext.problem.graph import Form
from pyomo_minlpext.problem.problem import ALWAYS, Box, Problem, Row
from pyomo_minlpext.problem.tape import Matrix, Tape, floats, ints
from pyomo_minlpext.propagation.fbbt_kernel import ConstraintIndex, ImpliedBounds, Trail, propagate

#: The share of its range by which a continuous bound must move: at the root, and in the tree.
FINE, COARSE = tol.ROOT_PROPAGATION_GAIN, 0.02

_EVERYTHING = ints([-1])


class Fbbt:
    """The objective is one more row. Its side is the cutoff, and it must be defined."""

    def __init__(
        self, problem: Problem, tolerance: float, disjunctions: Disjunctions | None = None, watched: Iterable[int] = ()
    ) -> None:
        rows = [*problem.rows, *(atom.row(problem.graph) for atom in problem.atoms), Row(problem.objective.terms)]
        linear = [row for row in rows if row.is_linear()]
        nonlinear = [row for row in rows if not row.is_linear()]
        matrix = Matrix.of(linear)
        tape = Tape.of(problem.graph, [Form(row.terms) for row in nonlinear])
        disjunctions = disjunctions or Disjunctions.of([], problem.box())
        indicator = ints(row.indicator for row in linear + nonlinear)
        has_indicator = np.flatnonzero(indicator != ALWAYS)
        variables = [matrix.idx, tape.var, indicator[has_indicator] >> 1]
        owners = [matrix.row_of_entries(), len(linear) + tape.function_of_entries(), has_indicator]
        everything = list(range(len(rows)))
        widest = max(tape.width, 2 * int(np.diff(matrix.ptr).max(initial=0)))
        for c in watched:
            binaries = disjunctions.binaries(c)
            variables += [
                binaries[binaries != NONE],
                disjunctions.scope[disjunctions.scope_ptr[c] : disjunctions.scope_ptr[c + 1]],
            ]
            owners.append(np.full(len(variables[-1]) + len(variables[-2]), len(rows) + c))
            everything.append(len(rows) + c)
            widest = max(widest, len(owners[-1]))
        # One more variable, which every constraint watches, stands for "everything".
        variable = np.concatenate([*variables, np.full(len(everything), problem.size)])
        order = np.argsort(variable, kind="stable")
        self._index = ConstraintIndex(
            floats(row.lo for row in nonlinear),
            floats(row.hi for row in nonlinear),
            indicator,
            problem.integer_mask(),
            np.searchsorted(variable[order], np.arange(problem.size + 2)),
            np.concatenate([*owners, everything])[order],
            tolerance,
        )
        self._sides = matrix.hi if rows[-1].is_linear() else self._index.hi
        self._constant = problem.objective.const
        self.arrays = matrix, tape, disjunctions, self._index
        found, total = (
            ImpliedBounds(np.empty(widest, np.int64), *np.empty((2, widest))),
            len(rows) + len(disjunctions.ellipsoid_dims),
        )
        self._scratch = found, np.empty(total + 1, np.int64), np.empty(total, bool)
        #: What the last run did, and to which box.
        size = min(4 * problem.size + 16, 4096)
        self.trail = Trail(
            ints([0, 0]), np.zeros(size, np.int64), np.zeros(size), np.zeros(size), np.zeros(size, np.int64)
        )
        self.last_box: Box | None = None

    def run(self, box: Box, changed: Ints = _EVERYTHING, cutoff: float = np.inf, share: float = COARSE) -> bool:
        """Tighten the box in place. False if it holds no feasible point better than the cutoff."""
        self._sides[-1] = cutoff - self._constant
        self.last_box = box
        return propagate(*self.arrays, self.trail, *self._scratch, *box, changed, share)

    def moved_by_run(self, box: Box) -> Ints | None:
        """Run on every constraint. Gives the variables moved, or None if nothing is left."""
        return self.trail.end[: self.trail.state[0]] >> 1 if self.run(box) else None

    def run_all(self, box: Box, cutoff: float = np.inf) -> bool:
        """As ``run``, for a box that may be empty or have fractional bounds on integers."""
        integer = self._index.integer
        box.lb[integer], box.ub[integer] = (
            np.ceil(box.lb[integer] - tol.DECLARED_INTEGRALITY),
            np.floor(box.ub[integer] + tol.DECLARED_INTEGRALITY),
        )
        empty = (box.lb > box.ub) | (box.lb == np.inf) | (box.ub == -np.inf)
        return not empty.any() and self.run(box, _EVERYTHING, cutoff, FINE)
