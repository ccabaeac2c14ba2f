"""How much of a big-M relaxation's weakness each selection accounts for."""

import math
from contextlib import suppress

from pyomo_minlpext import tolerances as tol
from pyomo_minlpext.core.control.budget import Stop
from pyomo_minlpext.core.problem.disjunctions import Disjunction, selections_among
from pyomo_minlpext.core.problem.problem import Problem
from pyomo_minlpext.engines.subsolvers import Subsolvers
from pyomo_minlpext.presolve.recovery import all_disjunctions
from pyomo_minlpext.presolve.scaling import scale_problem
from pyomo_minlpext.search.assembly.build import relax

#: The rounds of cuts for the relaxation of the whole model.
_FIRST_ROUNDS = 100
#: The rounds of cuts for each alternative, which starts from those cuts.
_ROUNDS = 20


def gains_of_selections(problem: Problem, subsolvers: Subsolvers) -> list[tuple[Disjunction, float]]:
    """For each selection, by how much the relaxation's bound rises if its binaries alone are integral.

    No formulation of that one disjunction can gain more. The list ends early at the time limit.
    """
    found: list[tuple[Disjunction, float]] = []
    with suppress(Stop):
        units = scale_problem(problem.continuous(), split_rows=False)
        options = {"cut_strengthening": "none"}
        parts, _ = relax(units.scaled, subsolvers, options, relax_unproved=False, keep_definitions=True)
        base = parts.relaxation.cut_loop(parts.domain.box, _FIRST_ROUNDS, tol.STALL).bound
        if not math.isfinite(base):
            return []
        for selection in selections_among(all_disjunctions(problem)):
            least = math.inf
            for chosen in selection.alternatives():
                box = parts.domain.box.copy()
                for j in selection.binaries:
                    value = (float(j == chosen) - units.shift[j]) / units.scale[j]
                    box.lb[j] = box.ub[j] = value
                with parts.relaxation.lp.probing_mode():
                    least = min(least, parts.relaxation.cut_loop(box, _ROUNDS, tol.COMPARISON_STALL).bound)
            found.append((selection, max(least - base, 0.0) / units.objective_factor))
    return found
