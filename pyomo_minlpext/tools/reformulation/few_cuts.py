"""A few strengthened cuts for a reformulated problem, in little time."""

from pyomo_minlpext.core.control import work
from pyomo_minlpext.core.problem.disjunctions import selections_among
from pyomo_minlpext.core.problem.problem import Problem, Row
from pyomo_minlpext.engines.subsolvers import Subsolvers
from pyomo_minlpext.presolve.recovery import all_disjunctions
from pyomo_minlpext.tools.reformulation.cut_rounds import CutRoundRequest, run_cut_rounds

#: The rounds of cuts, and the most seconds of work that the problem's presolve may take.
_ROUNDS, _MAX_SECONDS = 3, 1.0


def few_cuts(problem: Problem, request: CutRoundRequest, subsolvers: Subsolvers) -> list[Row]:
    """Return cuts as the request asks, but for its rounds. There are none if they gain little."""
    if work.of_presolve(problem) > _MAX_SECONDS * work.SECOND or not selections_among(all_disjunctions(problem)):
        return []
    return run_cut_rounds(problem, request._replace(rounds=_ROUNDS, with_boxes=False), subsolvers).cuts
