"""The heuristic that optimises the incumbent's continuous variables, with its integers fixed."""

from pyomo_minlpext.core.compiled import Floats
from pyomo_minlpext.core.control.incumbent import Incumbent
from pyomo_minlpext.core.problem.points import PointExtension
from pyomo_minlpext.presolve.formulation import Formulation
from pyomo_minlpext.relaxation.node.lp_relaxation import LpRelaxation
from pyomo_minlpext.search.heuristics.fixed_nlp import FixedNlp
from pyomo_minlpext.search.heuristics.heuristic import HeuristicInput


class Polish:
    """Solves the LP of a linear problem, or else the NLP, once for each incumbent that is not a local optimum."""

    def __init__(self, formulation: Formulation, relaxation: LpRelaxation, nlp: FixedNlp, incumbent: Incumbent) -> None:
        self._formulation, self._relaxation, self._nlp, self._incumbent = formulation, relaxation, nlp, incumbent
        self._last: Floats | None = None
        self._extend: PointExtension | None = None

    def __call__(self, at: HeuristicInput) -> None:
        """Polish the incumbent if it is new."""
        formulation, incumbent, best = self._formulation, self._incumbent, self._incumbent.point
        if best is None or best is self._last or incumbent.is_local_optimum:
            return
        self._last, self._extend = best, self._extend or PointExtension(formulation.lifted, len(best))
        x, box, integers = self._extend(best), at.box.copy(), formulation.integers
        if formulation.nonconvex or formulation.nonlinear:
            self._nlp.solve(x, "polish")
            return
        box.lb[integers] = box.ub[integers] = x[integers].round().clip(box.lb[integers], box.ub[integers])
        if formulation.fbbt.run(box, integers) and (solution := self._relaxation.solve(box)).is_optimal():
            incumbent.try_solution(solution.x, "polish")
