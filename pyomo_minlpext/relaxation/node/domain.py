"""Domain propagation: the global bounds, and the tightening of any node's bounds by FBBT and the propagators."""

import math
from time import perf_counter

import numpy as np

from pyomo_minlpext.core.compiled import Ints
from pyomo_minlpext.core.control.control import Control
from pyomo_minlpext.core.problem.problem import Box
from pyomo_minlpext.core.propagation.propagator import PropagatorEntry
from pyomo_minlpext.core.propagation.safe_bounds import fix_by_reduced_costs
from pyomo_minlpext.presolve.formulation import Formulation
from pyomo_minlpext.relaxation.conflicts.analysis import ConflictAnalysis
from pyomo_minlpext.relaxation.node.lp import Lp, LpSolution


class Domain:
    """Tightens boxes. ``box`` is the global one: it holds every point better than the cutoff, and only shrinks."""

    def __init__(
        self,
        formulation: Formulation,
        box: Box,
        propagators: list[PropagatorEntry],
        conflicts: ConflictAnalysis,
        lp: Lp,
        control: Control,
    ) -> None:
        self.box = box
        self._fbbt, self._integer = formulation.fbbt, formulation.integer
        self._conflicts, self._lp, self._debug, self._incumbent = conflicts, lp, control.debug, control.incumbent
        self._propagators = [
            (propagator, control.budget.statistics["propagator", name], f"the propagator '{name}'")
            for name, propagator, _ in propagators
        ]
        self._interpreted = [entry.propagator for entry in propagators if not entry.is_compiled]

    def is_compiled(self) -> bool:
        """Whether compiled nodes would run all the active propagators."""
        return not any(propagator.is_active() for propagator in self._interpreted)

    def propagate(self, box: Box, changed: Ints) -> bool:
        """Tighten a box, starting from the variables that have changed. Return False if nothing is left of it.

        ``changed`` is [-1] to start from all variables. Unless the box is the global one, it must lie below the node
        at which the LP stands, since conflicts that hold only there are used.
        """
        was_inside, before = self._debug.lies_in(box), box.copy()
        if not self._run_fbbt(box, changed, was_inside, "propagation"):
            return False
        path = [0] if box is self.box else self._lp.path
        for propagator, statistics, step in self._propagators:
            if propagator.is_active():
                started = perf_counter()
                moved = propagator.propagate(box, before, changed, self._incumbent.cutoff, path)
                statistics.record(started, 1 if moved is None else len(moved))
                if not self._run_fbbt(box, moved, was_inside, step):
                    return False
        return True

    def fix_by_reduced_costs(self, box: Box, solution: LpSolution) -> bool:
        """Tighten the box of an LP solution by its reduced costs, and propagate. Return False if nothing is left."""
        gap = self._incumbent.cutoff - solution.bound
        if not gap < math.inf:
            return True
        was_inside = self._debug.lies_in(box)
        moved = np.empty(len(box.lb), np.int64)
        moved = moved[: fix_by_reduced_costs(solution.reduced, max(gap, 0.0), self._integer, *box, moved)]
        self._debug.check_box(was_inside, box, "reduced-cost fixing")
        return not len(moved) or self.propagate(box, moved)

    def _run_fbbt(self, box: Box, moved: Ints | None, was_inside: bool, step: str) -> bool:
        """Propagate the rows after a step that moved some variables. ``moved`` is None if the step left nothing."""
        if moved is not None and (not len(moved) or self._fbbt.run(box, moved, self._incumbent.cutoff)):
            self._debug.check_box(was_inside, box, step)
            return True
        self._debug.check_pruning(was_inside, step)
        if moved is not None and self._conflicts.is_active():
            self._conflicts.from_propagation(box)
        return False
