"""The NLP that is left when the integers are fixed."""

from functools import cached_property

import numpy as np

from pyomo_minlpext.compiled import Floats
from pyomo_minlpext.engines.nlp import Nlp, NlpTemplate
from pyomo_minlpext.engines.select import LocalSolver
from pyomo_minlpext.problem.pacing import paced_by
from pyomo_minlpext.problem.points import Extension
from pyomo_minlpext.problem.problem import Box
from pyomo_minlpext.relaxation.outer import OuterApproximation

#: Steps of the local solver on a nonconvex problem: at first, and for each LP with and without an incumbent.
_FIRST_STEPS, _STEPS_PER_LP, _STEPS_PER_LP_UNTIL_FEASIBLE = 100, 0.06, 0.5


class FixedNlp:
    """Feasible or not, the tangents at its result describe the assignment to the LP.

    A convex NLP is solved once for each assignment. A nonconvex one may end elsewhere from another start.
    """

    def __init__(self, outer: OuterApproximation, local: LocalSolver, add_cuts: bool = True) -> None:
        self._outer, self._local, self._add_cuts = outer, local, add_cuts
        self._tried: set[int] = set()
        self._calls = self._successes = 0

    @cached_property
    def _parts(self) -> tuple[NlpTemplate, Extension]:
        formulation = self._outer.formulation
        with paced_by(self._outer.control.budget.remaining):
            return NlpTemplate(formulation.local), Extension(formulation.lifted, formulation.local.size)

    def is_due(self) -> bool:
        """Whether the search can afford another local solve of a nonconvex problem. Success buys more."""
        budget, found = self._outer.control.budget, self._outer.control.incumbent.point is not None
        rate = _STEPS_PER_LP if found else _STEPS_PER_LP_UNTIL_FEASIBLE
        return budget.nlp_steps <= _FIRST_STEPS * (self._successes + (not found)) + rate * budget.lp_solves

    def solve(self, x: Floats, finder: str = "nlp", within: Box | None = None) -> bool:
        """Round the integers of ``x`` and start from it. False if there was nothing new to try."""
        outer, formulation, integers = self._outer, self._outer.formulation, self._outer.integers
        whole = np.rint(x[integers]) + 0.0
        key = hash(tuple((np.round(x, 5) if outer.nonconvex else whole).tolist()))
        if key in self._tried:
            return False
        self._tried.add(key)
        box = formulation.lifted.box() if within is None else within.copy()
        box.lb[integers] = box.ub[integers] = np.clip(whole, box.lb[integers], box.ub[integers])
        if not formulation.propagator.run(box, integers):
            return False
        incumbent, self._calls = outer.control.incumbent, self._calls + 1
        before = incumbent.cutoff
        # The two kinds of engine fail on different problems, so the dearer one has a turn now and then.
        rough = outer.nonconvex and self._calls % (8 if incumbent.point is not None else 4) != 0
        point = self.descend(x, box, rough)
        if point is None:
            return False
        incumbent.offer(point, finder)
        if rough and incumbent.value < before and not incumbent.is_closed():
            polished = self.descend(point, box, rough=False)
            if polished is not None:
                incumbent.offer(polished, finder)
        self._successes += incumbent.value < before
        if self._add_cuts and (cuts := outer.separator.touching(point)):
            outer.lp.add(cuts)
        return True

    def descend(self, x: Floats, box: Box, rough: bool) -> Floats | None:
        """Where the local solver ends within a box, whatever that does to the integers."""
        template, extend = self._parts
        point = self._local.solve(Nlp(template, box), x, rough)
        return None if point is None else extend(point)
