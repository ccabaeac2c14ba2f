"""Multistart: local solves of a nonconvex problem from the LP's point, and then from random points."""

from collections.abc import Callable

import numpy as np

from pyomo_minlpext.compiled import Floats
from pyomo_minlpext.control.control import Control
from pyomo_minlpext.heuristics.fixed_nlp import FixedNlp
from pyomo_minlpext.heuristics.heuristic import HeuristicInput
from pyomo_minlpext.presolve.formulation import Formulation

#: The most starts, the most steps of the local solver for all of them, and how many of the first starts may pass their
#: result to ``complete``.
_STARTS, _STEPS, _COMPLETIONS = 8, 400, 3


def multistart(
    formulation: Formulation,
    nlp: FixedNlp,
    complete: Callable[[Floats], object] | None,
    seed: int,
    control: Control,
    at: HeuristicInput,
) -> None:
    """Solve from the given point, and then from random ones for as long as there is no incumbent.

    A fractional start first goes to a local optimum of the continuous relaxation, which is then rounded. Where that
    fails, ``complete`` gets the unrounded optimum.
    """
    rng, budget, incumbent, box = np.random.default_rng(seed), control.budget, control.incumbent, at.box
    near, last_step, x = box.nearest_to_zero(), budget.nlp_steps + _STEPS, at.x
    for attempt in range(_STARTS):
        relaxed = nlp.descend(x, box, use_slp=True) if len(formulation.fractional(x)) else None
        nlp.solve(x if relaxed is None else relaxed, "multistart")
        if complete and relaxed is not None and incumbent.point is None and attempt < _COMPLETIONS:
            complete(relaxed)
        if incumbent.point is not None or budget.nlp_steps >= last_step:
            return
        radius = 10.0 ** (attempt % 4)
        x = rng.uniform(np.maximum(box.lb, near - radius), np.minimum(box.ub, near + radius))
