"""The heuristic that takes integer values from the MILP engine, where diving finds none that the linear rows allow."""

import math

from pyomo_minlpext.core.control.budget import Budget
from pyomo_minlpext.core.control.control import Control
from pyomo_minlpext.engines.protocols import LinearEngines, Milp
from pyomo_minlpext.presolve.formulation import Formulation
from pyomo_minlpext.relaxation.node.lp import Lp
from pyomo_minlpext.search.heuristics.fixed_nlp import FixedNlp
from pyomo_minlpext.search.heuristics.heuristic import HeuristicInput

#: The MILP stops after this many nodes, after this many solutions, or at this relative gap.
_NODES = 300
_POINTS = 3
_GAP = 0.05
#: A heuristic's MILP gets this share of the time that is left, and at most so many seconds.
_TIME_SHARE = 0.15
_MAX_SECONDS = 30.0


def heuristic_seconds(budget: Budget) -> float:
    """The time limit for a heuristic's MILP, whose root cannot be limited by a count: a share of the time left."""
    return min(_TIME_SHARE * budget.remaining(), _MAX_SECONDS)


def from_milp_relaxation(
    formulation: Formulation,
    lp: Lp,
    nlp: FixedNlp,
    engines: LinearEngines,
    seed: int,
    control: Control,
    at: HeuristicInput,
) -> None:
    """Solve the LP's rows as a MILP for a short while, and solve the NLP for each assignment that it finds."""
    milp = Milp(lp.cost, 0.0, at.box, formulation.integer, lp.pool.rows(), _GAP, math.ulp(1), seed)
    milp.should_stop = lambda points, _: len(points) >= _POINTS
    with control.budget.timing("milp"):
        points = engines.milp(milp, heuristic_seconds(control.budget), _NODES).points
    for x in points[:_POINTS]:
        if not control.incumbent.try_solution(x, "milp"):
            nlp.solve(x, "milp")
