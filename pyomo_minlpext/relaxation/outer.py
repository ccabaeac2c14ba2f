"""The outer approximation of a formulation: its LP, its separator and the box on which both hold."""

import math

import numpy as np

from pyomo_minlpext.compiled import Floats, Ints, frequent
from pyomo_minlpext.conflicts.learner import Learner
from pyomo_minlpext.control.settings import Settings
from pyomo_minlpext.control.watch import Control
from pyomo_minlpext.cuts.cycles import OddCycles
from pyomo_minlpext.cuts.separator import Separator
from pyomo_minlpext.engines.protocols import LinearEngines
from pyomo_minlpext.engines.select import LocalSolver
from pyomo_minlpext.presolve.formulation import Formulation
from pyomo_minlpext.problem.problem import Box
from pyomo_minlpext.problem.tape import ints
from pyomo_minlpext.propagation.duals import fix_by_reduced_costs
from pyomo_minlpext.propagation.lagrangian import LagrangianBounds
from pyomo_minlpext.propagation.propagator import Propagator
from pyomo_minlpext.relaxation.lp import Answer, Lp, Solution

#: A variable this close to an integer is not branched on for that reason.
INTEGRALITY = 1e-6
#: The least distance by which a cut must separate a point whose integers are whole.
FINEST = 1e-10


@frequent
def _fractional(integers: Ints, x: Floats, found: Ints) -> int:
    count = 0
    for j in integers:
        found[count] = j
        count += abs(x[j] - np.rint(x[j])) > INTEGRALITY
    return count


class OuterApproximation:
    """Shared by the algorithms, so that one can take over from another with its cuts and bounds."""

    def __init__(
        self,
        formulation: Formulation,
        settings: Settings,
        engines: LinearEngines,
        local: LocalSolver,
        control: Control,
    ) -> None:
        self.formulation, self.settings, self.control = formulation, settings, control
        #: Holds every point better than the cutoff.
        self.box = formulation.lifted.box()
        #: Those to branch on: a product of binaries follows its factors.
        self.integers = np.setdiff1d(np.flatnonzero(formulation.integer), ints(formulation.conjunctions.values()))
        self.nonconvex = bool(formulation.lifted.atoms)
        self.learnt: LagrangianBounds | None = None
        #: Rows that follow from the others, but may propagate further.
        self.implied: Propagator | None = None
        #: Set once a tree starts.
        self.learner: Learner | None = None
        #: Set once the first points have been looked for, since these cuts make the LP slow.
        self.cycles: OddCycles | None = None
        self.separator = Separator(formulation, self.box, settings, local)
        offset = formulation.lifted.objective.const
        self.lp = Lp(engines.lp, formulation.cost, offset, formulation.linear, self.box, control)
        self.add_first_envelopes()

    def fractional(self, x: Floats) -> Ints:
        found = np.empty(len(self.integers), np.int64)
        return found[: _fractional(self.integers, x, found)]

    def propagate(self, box: Box, changed: Ints) -> bool:
        """Tighten the box from the variables that have changed. False if nothing is left.

        Unless it is the global one, the box lies below the node at which the LP stands.
        """
        gate, cutoff = self.control.gate, self.control.incumbent.cutoff
        held, before = gate.holds(box), box.copy() if self.learnt else box
        if not self._follow_up(box, changed, held, "propagation"):
            return False
        if self.implied and not self._follow_up(box, self.implied.moved_by_run(box), held, "a surrogate aggregation"):
            return False
        if self.learnt:
            moved = self.learnt.propagate(box, before, changed, cutoff)
            if not self._follow_up(box, moved, held, "a Lagrangian bound"):
                return False
        if self.learner and self.learner.is_active():
            moved = self.learner.propagate(box, [0] if box is self.box else self.lp.path)
            return self._follow_up(box, moved, held, "a conflict")
        return True

    def _follow_up(self, box: Box, moved: Ints | None, held: bool, step: str) -> bool:
        """Run the rows' propagation after a step that moved some variables, or left nothing."""
        gate, cutoff = self.control.gate, self.control.incumbent.cutoff
        if moved is not None and (not len(moved) or self.formulation.propagator.run(box, moved, cutoff)):
            gate.narrowed(held, box, step)
            return True
        gate.pruned(held, step)
        if moved is not None and self.learner and self.learner.is_active():
            self.learner.from_propagation(box)
        return False

    def solve(self, box: Box, pivots: int = 1 << 40, careful: bool = False) -> Solution:
        gate = self.control.gate
        solution = self.lp.solve(box, self.control.incumbent.cutoff, pivots, careful)
        gate.bounded(gate.holds(box), solution.bound, "the LP relaxation")
        if solution.answer == Answer.EMPTY and self.learner and self.learner.is_active():
            self.learner.from_multipliers(self.lp.certificate(solution), box, self.lp.path)
        return solution

    def refine(self, x: Floats, least: float, most: int = 1 << 60, box: Box | None = None) -> int:
        """Add cuts that separate ``x``, and count them. With a ``box``, the atoms' envelopes over it too."""
        with self.control.budget.timing("separation"):
            local = self.separator.envelopes(x, box, least, 4 * most) if box and self.nonconvex else None
            if local is not None:
                self.lp.add(local, box)
            cuts = self.separator.separate(x, least, most)
            cycles = self.cycles.separate_if_due(x, most) if self.cycles else None
            for found in filter(None, (cuts, cycles)):
                self.lp.add(found)
            return sum(len(found.origin) for found in (local, cuts, cycles) if found is not None)

    def add_first_envelopes(self) -> None:
        """The envelopes over the global box, violated or not, so that the LP starts out bounded."""
        near = np.clip(0.0, *self.box)
        middle = 0.5 * (np.maximum(self.box.lb, near - 1e3) + np.minimum(self.box.ub, near + 1e3))
        if cuts := self.separator.envelopes(middle, self.box, -math.inf):
            self.lp.add(cuts)

    def start_cycles(self) -> bool:
        """Separate odd cycles from now on, and say whether there are any."""
        cycles = OddCycles(self.formulation, self.box, self.settings.seed)
        self.cycles = cycles if cycles.exist else None
        return cycles.exist

    def fix_by_reduced_costs(self, box: Box, solution: Solution) -> bool:
        """Tighten the box that the solution belongs to. False if that leaves nothing."""
        gate, room = self.control.gate, self.control.incumbent.cutoff - solution.bound
        if not room < math.inf:
            return True
        held = gate.holds(box)
        moved = fix_by_reduced_costs(solution.reduced, max(room, 0.0), self.formulation.integer, *box)
        gate.narrowed(held, box, "reduced-cost fixing")
        return not len(moved) or self.propagate(box, moved)

    def tighten(self, box: Box, rounds: int, stall: float) -> Solution:
        """Solve and separate until the bound gains less than ``stall`` of its size three times running."""
        solution, idle = self.solve(box), 0
        for _ in range(rounds):
            if solution.answer != Answer.SOLVED:
                break
            if box is self.box:
                self.control.incumbent.prove(solution.bound)
            self.lp.age(solution, limit=3, fewest=10)
            if idle >= 3 or not self.lp.recall(solution.x, 1e-5, 1000) + self.refine(solution.x, 1e-6, box=box):
                return self.solve(box)
            before, solution = solution.bound, self.solve(box)
            idle = idle + 1 if solution.bound - before <= stall * max(abs(solution.bound), 1e-6) else 0
        return solution
