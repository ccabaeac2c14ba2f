"""A first point for a model whose presolve will take long. Fix all binaries to 1 and solve the NLP; retry with 0.

A superstructure with all its units built is usually feasible. Successive LPs solve its NLP, since they fail fast.
"""

import numpy as np

from pyomo_minlpext import tolerances as tol
from pyomo_minlpext.core.control.control import Control
from pyomo_minlpext.core.problem.problem import Problem
from pyomo_minlpext.core.propagation.fbbt import Fbbt
from pyomo_minlpext.engines.nlp import Nlp, NlpTemplate
from pyomo_minlpext.engines.select import LocalSolver
from pyomo_minlpext.search.heuristics.assignments import assignments
from pyomo_minlpext.search.heuristics.heuristic import HeuristicInput

#: The dead ends that the search for the integers' values may meet.
_MAX_FAILURES = 50
#: The steps that the local solver gets at the end.
_LAST_STEPS = 60
#: The most variables and rows on which those are quick.
_MAX_SIZE = 5000


def try_all_units(problem: Problem, local: LocalSolver, control: Control, at: HeuristicInput) -> None:
    """Try the two assignments, until one gives a solution. At last the local solver gets a few steps on one of them.

    It starts from ones, since many functions are singular at zero.
    """
    fbbt, box, integers = Fbbt(problem, tol.DEFAULT_FEASIBILITY), at.box.copy(), np.flatnonzero(problem.integer_mask())
    if not fbbt.run_all(box):
        return
    template, nlp = NlpTemplate(problem), None
    for value in (1.0, 0.0):
        fixed = next(assignments(fbbt, box, integers, np.full(problem.size, value), _MAX_FAILURES, control), None)
        if fixed is not None:
            point = local.solve(nlp := Nlp(template, fixed), at.x, use_slp=True)
            if point is not None and control.incumbent.try_solution(point, "all units"):
                return
    if nlp is not None and len(nlp.lb) + len(nlp.lo) <= _MAX_SIZE:
        nlp.steps, nlp.plain_steps = 0, _LAST_STEPS
        if (point := local.solve(nlp, np.ones(problem.size))) is not None:
            control.incumbent.try_solution(point, "all units")
