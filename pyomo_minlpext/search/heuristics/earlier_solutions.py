"""The heuristic that starts from the solutions of the last solve, whose data may have differed."""

import numpy as np

from pyomo_minlpext.core.compiled import Floats
from pyomo_minlpext.core.control.incumbent import Incumbent
from pyomo_minlpext.presolve.formulation import Formulation
from pyomo_minlpext.search.heuristics.fixed_nlp import FixedNlp
from pyomo_minlpext.search.heuristics.heuristic import HeuristicInput

#: The most local solves that fail before it gives up.
_MAX_FAILURES = 3


def try_earlier_solutions(
    points: list[Floats], formulation: Formulation, nlp: FixedNlp, incumbent: Incumbent, at: HeuristicInput
) -> None:
    """Try each point as it is. Then solve locally, with its integers, from the best one that allows that."""
    values = [incumbent.check(point)[1] for point in points]
    for point in (point for point, value in zip(points, values) if value < np.inf):
        incumbent.try_solution(point, "earlier solution")
    for k in np.argsort(values, kind="stable")[:_MAX_FAILURES]:
        x, box, integers = np.nan_to_num(nlp.extended(points[k])), at.box.copy(), formulation.integers
        box.lb[integers] = box.ub[integers] = np.clip(np.rint(x[integers]), box.lb[integers], box.ub[integers])
        if formulation.fbbt.run(box, integers) and nlp.solve_warm(box, x, "earlier solution"):
            return
