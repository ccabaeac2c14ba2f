"""The interior point of the extended supporting hyperplane method."""

import numpy as np

from pyomo_minlpext.compiled import Floats
from pyomo_minlpext.engines.nlp import Nlp, NlpTemplate
from pyomo_minlpext.engines.select import LocalSolver
from pyomo_minlpext.problem.graph import Form
from pyomo_minlpext.problem.problem import ALWAYS, Problem, Row

#: A variable above an objective makes the rows as slack as one likes; this is slack enough.
_DEEPEST = -1e4


def interior_point(problem: Problem, local: LocalSolver) -> Floats | None:
    """Minimise the largest of the nonlinear rows that always hold, over the linear rows.

    The caller checks for which rows the point is interior.
    """
    minimax = problem.with_rows([])
    level = minimax.add_variable(_DEEPEST, np.inf)
    for row in problem.rows:
        if row.indicator == ALWAYS:
            minimax.rows.append(row if row.is_linear() else Row(row.terms | {level: -1.0}, hi=row.hi))
    minimax.objective = Form({level: 1.0})
    box = minimax.box()
    near = np.clip(0.0, *box)
    start = 0.5 * (np.maximum(box.lb, near - 10.0) + np.minimum(box.ub, near + 10.0))
    found = local.solve(Nlp(NlpTemplate(minimax), box), start)
    return None if found is None else np.clip(found, *box)[:level]
