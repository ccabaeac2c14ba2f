"""The heuristic that completes the user's start values to a solution."""

import numpy as np

from pyomo_minlpext.core.compiled import Floats
from pyomo_minlpext.presolve.formulation import Formulation
from pyomo_minlpext.relaxation.node.domain import Domain
from pyomo_minlpext.search.heuristics.diving import Diving
from pyomo_minlpext.search.heuristics.fixed_nlp import FixedNlp
from pyomo_minlpext.search.heuristics.heuristic import HeuristicInput


def complete_start(
    start: Floats, formulation: Formulation, domain: Domain, diving: Diving, nlp: FixedNlp, at: HeuristicInput
) -> None:
    """Fix the integers that the user gave a value, and dive for the rest. NaN in ``start`` stands for no value.

    On a nonconvex problem a local solve from the start comes first, since it may lie near a good local optimum.
    """
    box = at.box.copy()
    if formulation.nonconvex and not np.isnan(start).all():
        x = box.nearest_to_zero()
        x[: len(start)] = np.where(np.isnan(start), x[: len(start)], start)
        nlp.solve(x, "start")
    given = formulation.integers[formulation.integers < len(start)]
    given = given[~np.isnan(start[given])]
    box.lb[given] = box.ub[given] = np.clip(np.rint(start[given]), box.lb[given], box.ub[given])
    if len(given) and domain.propagate(box, given):
        diving.dive(box, start, "start")
