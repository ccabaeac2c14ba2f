"""The one gate for cuts, bound changes and prunings: it checks them against a known optimum."""

import math

import numpy as np

from pyomo_minlpext.compiled import Floats, Ints
from pyomo_minlpext.errors import DebugSolutionError
from pyomo_minlpext.problem.derivatives import values
from pyomo_minlpext.problem.graph import Form, Graph
from pyomo_minlpext.problem.points import Extension, Judge
from pyomo_minlpext.problem.problem import Box, Problem
from pyomo_minlpext.problem.tape import Matrix, Tape


class Gate:
    """Does nothing without a point, or once the cutoff entitles the search to discard that point."""

    def __init__(self, problem: Problem, point: Floats | None = None) -> None:
        self._point = self._given = point
        self._elsewhere = False
        self._name = problem.name
        self._objective, self._room = math.inf, 1e-5
        if point is not None:
            self._objective = Judge(problem, 0.0).objective(point)
            # A known optimum comes from a solver, and the checks allow for its own small violations.
            met = (tolerance for tolerance in (1e-6, 1e-5, 1e-4) if not Judge(problem, tolerance).violated(point))
            self._room = 10 * next(met, 1e-6)

    def is_on(self) -> bool:
        return self._point is not None

    def set_cutoff(self, cutoff: float) -> None:
        if self._objective > cutoff - self._room * max(1.0, abs(cutoff)):
            self._point = self._given = None

    def restart(self) -> None:
        """Go back to the user's problem."""
        self._point, self._elsewhere = self._given, False

    def admits(self, variables: Ints, lo: Floats, hi: Floats) -> bool:
        """Whether a branching keeps the point. It gets no room, since the other arm starts right there."""
        at = None if self._point is None else self._point[variables]
        return at is not None and bool(((lo <= at) & (at <= hi)).all())

    def enter(self, admitted: bool) -> None:
        """Work from now on in a subtree whose branchings all admit the point, or in one where some do not."""
        self._elsewhere = not admitted

    def reformulated(self, problem: Problem, step: str) -> None:
        """Carry the point into a reformulation, which must hold it."""
        if self._point is None:
            return
        self._point = Extension(problem, len(self._point))(self._point)
        self.narrowed(True, problem.box(), step)
        self._point = np.clip(np.where(problem.integer, np.rint(self._point), self._point), *problem.box())
        judge = Judge(problem, 10 * self._room)
        for k in judge.violated(self._point):
            raise DebugSolutionError(f"{step} cut off the debug solution, in a row from '{judge.rows[k].source}'")

    def holds(self, box: Box) -> bool:
        """Whether the box holds the point. Pass the answer on to ``narrowed`` and ``pruned``."""
        return self._point is not None and not self._elsewhere and not len(self._outside(self._point, box))

    def narrowed(self, held: bool, box: Box, step: str) -> None:
        if held and self._point is not None:
            for j in self._outside(self._point, box):
                raise DebugSolutionError(
                    f"{step} cut off the debug solution: {self._name(j)} = {self._point[j]:.9g} "
                    f"is not in [{box.lb[j]:.9g}, {box.ub[j]:.9g}]"
                )

    def pruned(self, held: bool, step: str) -> None:
        if held and self._point is not None:
            raise DebugSolutionError(f"{step} pruned the debug solution")

    def bounded(self, held: bool, bound: float, step: str) -> None:
        if held and self._point is not None and bound > self._objective + self._room * max(1.0, abs(self._objective)):
            raise DebugSolutionError(f"{step} proved a bound that the debug solution passes")

    def cuts(self, cuts: Matrix, step: str, held: bool = True) -> None:
        if not held or self._point is None:
            return
        entries = cuts.val * self._point[cuts.idx]
        level = cuts.row_sums(entries)
        room = self._room * (cuts.row_sums(np.abs(cuts.val)) + 0.1 * cuts.row_sums(np.abs(entries)))
        excess = np.maximum(level - cuts.hi, cuts.lo - level)
        if (excess > room).any():
            raise DebugSolutionError(f"{step} cut off the debug solution, by {excess.max():.3g}")

    def holds_row(self, form: Form, graph: Graph, step: str) -> None:
        if self._point is not None:
            room = self._room * sum(map(abs, form.terms.values()), 0.1 * abs(form.const))
            if values(Tape.of(graph, [form]), self._point)[0] > room:
                raise DebugSolutionError(f"{step} cut off the debug solution")

    def excluded(self, ends: Ints, limits: Floats, step: str) -> None:
        """No point is to have all these ends at their limits or above. End 2j is x[j], and end 2j + 1 is -x[j]."""
        if self._point is not None:
            at = self._point[ends >> 1] * (1 - 2 * (ends & 1))
            self.pruned(bool((at >= limits + self._room * (at % 1 != 0)).all()), step)

    def _outside(self, point: Floats, box: Box) -> list[int]:
        room = np.minimum(self._room * np.maximum(1.0, np.abs(point)), 0.25 + 1e-9 * np.abs(point))
        return np.flatnonzero((point < box.lb - room) | (point > box.ub + room)).tolist()
