"""Spatial branch and bound in the reduced space: on a problem's independent variables only.

A fit or a trained network has thousands of terms in a handful of independent variables. An LP over its atoms takes
milliseconds for a node, and linear enclosures of the same order of accuracy take microseconds.
"""

from collections.abc import Callable

import numpy as np

from pyomo_minlpext import tolerances as tol
from pyomo_minlpext.core.compiled import Flags, Floats, view_of
from pyomo_minlpext.core.control import work
from pyomo_minlpext.core.control.control import Control
from pyomo_minlpext.core.problem.operators import COMPOSITE, INF, SUM
from pyomo_minlpext.core.problem.problem import ALWAYS, Box, Problem
from pyomo_minlpext.search.reduced.bounding import Bounder
from pyomo_minlpext.search.reduced.boxes import Boxes, search_boxes
from pyomo_minlpext.search.reduced.elimination import eliminate
from pyomo_minlpext.search.reduced.program import Program, ProgramBuilder

#: Its name in the log.
NAME = "reduced space"
#: The most independent variables, and the most of them that have to be split.
_MAX_VARIABLES = 16
_MAX_SPLIT = 8
#: The most equations that are tried.
_MAX_EQUATIONS = 3000
#: The search ends with this many open boxes, which take some hundred megabytes.
_MAX_OPEN = 2_000_000
#: The work of one call of the kernel, which no limit interrupts.
_CALL_WORK = 0.02 * work.SECOND


class ReducedSearch:
    """The search of one problem. ``polish`` solves locally from a solution."""

    def __init__(
        self, problem: Problem, builder: ProgramBuilder, polish: Callable[[Floats], object], control: Control
    ) -> None:
        program = builder.program
        self._control = control
        self._polish = polish
        self._start = problem.box().nearest_to_zero()
        self._slots = {j: slot for j, slot in builder.slots.items() if j >= 0}
        box = Box(program.lo[: program.size], program.hi[: program.size])
        is_split = _needs_splitting(program)
        #: The number of variables that are split, and whether equations are left, which few of its points meet.
        self.splits = int(is_split.sum())
        self.has_equations = bool((program.lo == program.hi)[program.rows].any())
        self._bounder = Bounder.of(program, np.where(is_split, box.ub - box.lb, 0.0))
        self._boxes = Boxes.of(box)
        others = int((program.op != SUM).sum())
        composites = int((program.op == COMPOSITE).sum())
        self._work_per_box = work.of_enclosure(program.size, len(program.arg), others, composites)
        #: Its bound on the points below the cutoff.
        self.bound = -INF

    @classmethod
    def of(
        cls, unlifted: Problem, box: Box, polish: Callable[[Floats], object], control: Control
    ) -> "ReducedSearch | None":
        """The search of a problem on the global box, or None if too many variables are left, or one has no bounds."""
        equations = sum(row.lo == row.hi for row in unlifted.rows)
        if equations > _MAX_EQUATIONS or any(row.indicator != ALWAYS for row in unlifted.rows):
            return None
        problem = unlifted.with_rows(unlifted.rows)
        problem.set_box(Box(box.lb[: problem.size], box.ub[: problem.size]))
        refs = [*problem.objective.terms, *(ref for row in problem.rows for ref in row.terms)]
        free = [j for j in problem.graph.variables(refs) if problem.lb[j] < problem.ub[j]]
        if len(free) - equations > _MAX_VARIABLES:
            return None
        control.budget.work += 0.5 * work.of_presolve(problem)
        elimination = eliminate(problem)
        variables = [j for j in free if j not in elimination.definitions]
        is_bounded = all(max(-problem.lb[j], problem.ub[j]) < tol.LARGEST_BOUND for j in variables)
        if not (0 < len(variables) <= _MAX_VARIABLES and is_bounded):
            return None
        search = cls(problem, ProgramBuilder(problem, elimination, variables), polish, control)
        return search if search.splits <= _MAX_SPLIT else None

    def search_for(self, amount: float) -> bool:
        """Search for about this amount of work, and return whether there is no more to be gained."""
        budget, debug, incumbent, _ = self._control
        counts = view_of(self._boxes.counts)
        last_work = budget.work + amount
        while budget.work < last_work:
            budget.start_node()
            allowed = int(min(1 + _CALL_WORK / self._work_per_box, 1 + budget.nodes_left()))
            self._boxes = self._boxes.with_room_for(counts.open + allowed)
            first = counts.done
            if search_boxes(self._bounder, self._boxes, incumbent.cutoff, allowed):
                self._try_point()
            budget.nodes += counts.done - first - 1
            budget.work += (counts.done - first + 1) * self._work_per_box
            self.bound = min(float(self._boxes.bounds[0]) if counts.open else INF, counts.unresolved)
            debug.check_bound(True, self.bound, f"the {NAME} search")
            incumbent.update_bound(self.bound)
            self._control.report("node")
            if incumbent.is_gap_closed() or counts.unresolved <= self.bound or counts.open > _MAX_OPEN:
                return True
        return False

    def _try_point(self) -> None:
        """Offer the point whose enclosures the kernel has left, and polish it if it is the best so far."""
        incumbent, slots = self._control.incumbent, np.asarray(self._bounder.enclosures.slots)
        x = self._start.copy()
        x[list(self._slots)] = (0.5 * slots["lo"] + 0.5 * slots["hi"])[list(self._slots.values())]
        before = incumbent.value
        incumbent.try_solution(x, NAME)
        self._control.budget.work += work.of_propagation(len(x), len(self._bounder.program.arg), 10)
        if incumbent.point is not None and incumbent.value < before:
            self._polish(incumbent.point)


def _needs_splitting(program: Program) -> Flags:
    """Which variables are integers, or lie below an operation that is no sum."""
    is_below = np.zeros(len(program.op), bool)
    for k in range(len(program.op) - 1, program.size - 1, -1):
        if is_below[k] or program.op[k] != SUM:
            is_below[program.arg[program.ptr[k] : program.ptr[k + 1]]] = True
    return is_below[: program.size] | program.integer
