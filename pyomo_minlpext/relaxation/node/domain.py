"""Domain propagation: the global bounds, and the tightening of any box by FBBT and the propagators."""

from collections.abc import Callable
from time import perf_counter
from typing import Any

import numpy as np

from pyomo_minlpext.core.compiled import Floats, Ints, new_records, view_of
from pyomo_minlpext.core.control.control import Control
from pyomo_minlpext.core.problem.problem import Box
from pyomo_minlpext.core.problem.tape import ints
from pyomo_minlpext.core.propagation.implied_rows import ImpliedRows
from pyomo_minlpext.core.propagation.lagrangian import LagrangianBounds
from pyomo_minlpext.core.propagation.propagator import PropagatorEntry
from pyomo_minlpext.presolve.formulation import Formulation
from pyomo_minlpext.relaxation.conflicts.analysis import ConflictAnalysis
from pyomo_minlpext.relaxation.node.lp import Lp
from pyomo_minlpext.relaxation.node.propagation import DomainArrays, SearchPosition, fix_and_propagate, propagate_box


class Domain:
    """Tightens boxes. ``box`` is the global one: it holds every point better than the cutoff, and only shrinks."""

    def __init__(
        self,
        formulation: Formulation,
        box: Box,
        propagators: list[PropagatorEntry],
        implied_rows: ImpliedRows,
        lagrangian_bounds: LagrangianBounds,
        conflicts: ConflictAnalysis,
        lp: Lp,
        control: Control,
    ) -> None:
        self.box = box
        self._fbbt = formulation.fbbt
        self._compiled = ints(propagator for _, propagator in propagators if isinstance(propagator, int))
        self._interpreted = [(name, propagator) for name, propagator in propagators if not isinstance(propagator, int)]
        self._implied_rows = implied_rows
        self._lagrangian_bounds = lagrangian_bounds
        self._conflicts = conflicts
        self._lp = lp
        self._control = control
        self._records = new_records(SearchPosition)
        self.position = view_of(self._records)

    def arrays(self, path: Ints, path_length: int) -> DomainArrays:
        """The arrays for the kernels, at the node whose path is the start of ``path``."""
        cutoff = self._control.incumbent.cutoff
        rows = self._implied_rows.linear
        table = self._lagrangian_bounds.table
        self.position.nodes = self._control.budget.nodes
        self.position.path_length = path_length
        moved = np.empty(len(rows.idx) + len(table.variable), np.int64)
        fixed = np.empty(len(self.box.lb), np.int64)
        fbbt = self._fbbt.arrays_under(cutoff)
        learner = self._conflicts.learner
        return DomainArrays(self._records, path, cutoff, fbbt, self._compiled, rows, table, learner, moved, fixed)

    def propagate(self, box: Box, changed: Ints) -> bool:
        """Tighten a box, starting from the variables that have changed. Return False if nothing is left of it.

        ``changed`` is [-1] to start from all variables. Unless the box is the global one, it must lie below the node
        at which the LP stands, since conflicts that hold only there are used.
        """
        return self._run("propagation", propagate_box, box, *box, changed) and self.run_interpreted(box)

    def fix_by_reduced_costs(self, box: Box, bound: float, reduced: Floats) -> bool:
        """Tighten a box by the reduced costs of its LP's ``bound``, and propagate. Return False if nothing is left."""
        is_nonempty = self._run("reduced-cost fixing", fix_and_propagate, box, bound, reduced, *box)
        self._fbbt.last_box = None  # FBBT may not have run
        return is_nonempty

    def has_interpreted(self) -> bool:
        """Whether any propagator that is not compiled is active."""
        return any(propagator.is_active() for _, propagator in self._interpreted)

    def run_interpreted(self, box: Box) -> bool:
        """Run the propagators that are not compiled. Return False if nothing is left of the box."""
        budget, debug, incumbent, _ = self._control
        for name, propagator in self._interpreted:
            if not propagator.is_active():
                continue
            was_inside = debug.lies_in(box)
            started = perf_counter()
            moved = propagator.propagate(box, incumbent.cutoff)
            budget.statistics["propagator", name].record(started, 1 if moved is None else len(moved))
            if not self._checked(moved is not None, was_inside, box, f"the propagator '{name}'"):
                return False
            if moved is not None and len(moved) and not self._run("propagation", propagate_box, box, *box, moved):
                return False
        return True

    def _run(self, step: str, kernel: Callable[..., bool], box: Box, *arguments: Any) -> bool:
        """Call a kernel that tightens the box, and return whether anything is left of it."""
        was_inside = self._control.debug.lies_in(box)
        path = [0] if box is self.box else self._lp.path
        is_nonempty = kernel(self.arrays(np.array(path), len(path)), *arguments)
        self._fbbt.last_box = box
        self._conflicts.report()
        return self._checked(is_nonempty, was_inside, box, step)

    def _checked(self, is_nonempty: bool, was_inside: bool, box: Box, step: str) -> bool:
        """Check the result of a step against the debug solution, and return it."""
        if is_nonempty:
            self._control.debug.check_box(was_inside, box, step)
        else:
            self._control.debug.check_pruning(was_inside, step)
        return is_nonempty
