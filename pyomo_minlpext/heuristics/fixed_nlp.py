"""The NLP that is left when the integers are fixed."""

import numpy as np

from pyomo_minlpext.compiled import Floats
from pyomo_minlpext.engines.nlp import Nlp, NlpTemplate
from pyomo_minlpext.engines.select import LocalSolver
from pyomo_minlpext.problem.pacing import paced_by
from pyomo_minlpext.problem.points import Extension
from pyomo_minlpext.relaxation.outer import OuterApproximation


class FixedNlp:
    """Solves each assignment once. Feasible or not, the tangents at its result describe it to the LP."""

    def __init__(self, outer: OuterApproximation, local: LocalSolver, add_cuts: bool = True) -> None:
        self._outer, self._local, self._add_cuts = outer, local, add_cuts
        self._tried: set[int] = set()
        self._parts: tuple[NlpTemplate, Extension] | None = None

    def solve(self, x: Floats, finder: str = "nlp") -> bool:
        """Round the integers of ``x`` and try them. False if there was nothing new to try."""
        outer, formulation = self._outer, self._outer.formulation
        whole = np.rint(x[outer.integers]) + 0.0
        key = hash(tuple(whole.tolist()))
        if key in self._tried:
            return False
        self._tried.add(key)
        box = formulation.lifted.box()
        box.lb[outer.integers] = box.ub[outer.integers] = np.clip(whole, box.lb[outer.integers], box.ub[outer.integers])
        if not formulation.propagator.run(box, outer.integers):
            return False
        if self._parts is None:
            with paced_by(outer.control.budget.remaining):
                self._parts = NlpTemplate(formulation.convex), Extension(formulation.lifted, formulation.convex.size)
        template, extend = self._parts
        point = self._local.solve(Nlp(template, box), x)
        if point is None:
            return False
        outer.control.incumbent.offer(point, finder)
        if self._add_cuts and (cuts := outer.separator.touching(extend(point))):
            outer.lp.add(cuts)
        return True
