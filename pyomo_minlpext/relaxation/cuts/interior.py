"""The interior point of the extended supporting hyperplane (ESH) method of Kronqvist, Lundell and Westerlund.

It solves min t subject to g(x) <= t for each nonlinear row g(x) <= 0, and to the linear rows and the bounds.
"""

import numpy as np

from pyomo_minlpext.core.compiled import Floats
from pyomo_minlpext.core.problem.graph import Form
from pyomo_minlpext.core.problem.problem import ALWAYS, Problem, Row
from pyomo_minlpext.engines.nlp import Nlp, NlpTemplate
from pyomo_minlpext.engines.select import LocalSolver

#: The lower bound on t. Without one, the objective's epigraph variable could make the problem unbounded.
_MIN_ROW_VALUE = -1e4


def interior_point(problem: Problem, local: LocalSolver) -> Floats | None:
    """Return a point that minimises the largest nonlinear row, or None if the local solver gives none.

    Indicator constraints are left out. The point need not be interior: the caller checks for which rows it is.
    """
    minimax = problem.with_rows([])
    t = minimax.add_variable(_MIN_ROW_VALUE, np.inf)
    for row in problem.rows:
        if row.indicator == ALWAYS:
            minimax.rows.append(row if row.is_linear() else Row(row.terms | {t: -1.0}, hi=row.hi))
    minimax.objective = Form({t: 1.0})
    box = minimax.box()
    nearest_to_zero = np.clip(0.0, *box)
    start = 0.5 * (np.maximum(box.lb, nearest_to_zero - 10.0) + np.minimum(box.ub, nearest_to_zero + 10.0))
    found = local.solve(Nlp(NlpTemplate(minimax), box), start)
    return None if found is None else np.clip(found, *box)[:t]
