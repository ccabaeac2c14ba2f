"""Detects a solution that owes its objective to the feasibility tolerance, because the problem was badly scaled.

The scales come from the model's numbers before anything is solved. If a row's terms turn out to be far smaller at the
solution, the tolerance has all but removed that row. The solution then shows the right scales.
"""

import numpy as np

from pyomo_minlpext import tolerances as tol
from pyomo_minlpext.compiled import Floats
from pyomo_minlpext.control.incumbent import Incumbent
from pyomo_minlpext.presolve.magnitudes import SizeHints
from pyomo_minlpext.problem.derivatives import gradients, values
from pyomo_minlpext.problem.graph import Form
from pyomo_minlpext.problem.problem import ALWAYS, Problem
from pyomo_minlpext.problem.tape import Tape, floats, ints
from pyomo_minlpext.problem.units import Units

#: The most projections of the solution onto the rows.
_MAX_PROJECTIONS = 3
#: Only a scaled variable that is smaller than this at the solution gets a new size.
_SMALL = 2.0**-9


def better_hints(units: Units, incumbent: Incumbent, hints: SizeHints) -> SizeHints | None:
    """Return the sizes with which to scale and solve again, or None if there is no reason to.

    There is a reason if some rows are only loosely met, and projecting the incumbent onto them moves its objective by
    more than twice the allowed gap. Each small variable of those rows then gets its value as its size.
    """
    point = incumbent.point
    if point is None or not len(loose := _variables_of_loose_rows(units.scaled, point)):
        return None
    exact = point
    for _ in range(_MAX_PROJECTIONS):
        exact, value = incumbent.checker.projected(exact)
        if abs(value - incumbent.value) <= 2 * incumbent.allowed_gap(incumbent.value):
            return None
        if not len(_variables_of_loose_rows(units.scaled, exact)):
            break
    sizes = np.abs(exact if value < np.inf else point)
    smaller = {j: float(sizes[j] * units.scale[j]) for j in loose.tolist() if 0 < sizes[j] < _SMALL}
    return SizeHints(hints.start, hints.variables | smaller, hints.rows) if smaller else None


def _variables_of_loose_rows(problem: Problem, x: Floats) -> np.ndarray:
    """Return the continuous variables of the enforced rows that ``x`` meets only loosely.

    A row is loosely met if its violation, though within the tolerance, is large beside the size of its terms at ``x``.
    """
    rows = [row for row in problem.rows if row.indicator == ALWAYS or x[row.indicator >> 1] == row.indicator & 1]
    tape = Tape.of(problem.graph, [Form(row.terms) for row in rows])
    activity, row_of_entry = values(tape, x), tape.function_of_entries()
    violation = np.maximum(floats(row.lo for row in rows) - activity, activity - floats(row.hi for row in rows))
    slopes = np.nan_to_num(gradients(tape, x), posinf=0.0, neginf=0.0)
    term_sizes = np.abs(activity) + np.bincount(row_of_entry, np.abs(slopes * x[tape.var]), len(rows))
    variables = np.unique(tape.var[(violation > tol.LOOSELY_MET * term_sizes + tol.SUM_ROUNDING)[row_of_entry]])
    return ints(j for j in variables.tolist() if not problem.integer[j])
