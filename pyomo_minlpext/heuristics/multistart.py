"""Early points for a nonconvex problem: local solves from several starts, and from a MILP relaxation."""

import math
from collections.abc import Callable

import numpy as np

from pyomo_minlpext.compiled import Floats
from pyomo_minlpext.engines.protocols import LinearEngines, Milp
from pyomo_minlpext.heuristics.fixed_nlp import FixedNlp
from pyomo_minlpext.relaxation.outer import OuterApproximation

_STARTS, _STEPS, _COMPLETIONS = 8, 400, 3
_MILP_NODES, _MILP_POINTS = 300, 3


def multistart(
    outer: OuterApproximation, nlp: FixedNlp, first: Floats, seed: int, complete: Callable[[Floats], object] | None
) -> None:
    """From ``first``, then from random points for as long as there is no incumbent.

    Where rounding fails, ``complete`` gets the local optimum of the continuous relaxation.
    """
    rng, budget, box = np.random.default_rng(seed), outer.control.budget, outer.box
    near, last, x = np.clip(0.0, *box), budget.nlp_steps + _STEPS, first
    for attempt in range(_STARTS):
        relaxed = nlp.descend(x, box, rough=True) if len(outer.fractional(x)) else None
        nlp.solve(x if relaxed is None else relaxed, "multistart")
        if complete and relaxed is not None and outer.control.incumbent.point is None and attempt < _COMPLETIONS:
            complete(relaxed)
        if outer.control.incumbent.point is not None or budget.nlp_steps >= last:
            return
        reach = 10.0 ** (attempt % 4)
        x = rng.uniform(np.maximum(box.lb, near - reach), np.minimum(box.ub, near + reach))


def heuristic_seconds(outer: OuterApproximation) -> float:
    """A MILP's root cannot be limited by a count, so a heuristic's gets a share of the time that is left."""
    return min(0.25 * outer.control.budget.remaining(), 30.0)


def from_milp_relaxation(outer: OuterApproximation, nlp: FixedNlp, engines: LinearEngines, seed: int) -> None:
    """Where diving finds no assignment that even the linear rows allow, the MILP engine may."""
    budget = outer.control.budget
    milp = Milp(outer.lp.cost, 0.0, outer.box, outer.formulation.integer, outer.lp.pool.rows(), 0.05, math.ulp(1), seed)
    milp.enough = lambda points, _: len(points) >= _MILP_POINTS
    with budget.timing("milp"):
        points = engines.milp(milp, heuristic_seconds(outer), _MILP_NODES).points
    for x in points[:_MILP_POINTS]:
        if not outer.control.incumbent.offer(x, "milp"):
            nlp.solve(x, "milp")
