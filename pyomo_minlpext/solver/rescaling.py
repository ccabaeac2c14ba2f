"""Noticing that a solution owes its objective to the feasibility tolerance, because its units were misjudged.

The scales come from the model's numbers before anything is solved. If a row's terms turn out to be far smaller at the
solution, the tolerance has all but removed that row. The solution then shows the right scales.
"""

import numpy as np

from pyomo_minlpext import tolerances as tol
from pyomo_minlpext.compiled import Floats
from pyomo_minlpext.control.incumbent import Incumbent
from pyomo_minlpext.presolve.magnitudes import Hints
from pyomo_minlpext.problem.derivatives import gradients, values
from pyomo_minlpext.problem.graph import Form
from pyomo_minlpext.problem.problem import ALWAYS, Problem
from pyomo_minlpext.problem.tape import Tape, floats, ints
from pyomo_minlpext.problem.units import Units

_PROJECTIONS = 3
#: Only a scaled variable below this size can have been misjudged.
_SMALL = 2.0**-9


def better_hints(units: Units, incumbent: Incumbent, hints: Hints) -> Hints | None:
    """The sizes to solve again with, or None if meeting the rows exactly would not move the objective past the gap."""
    point = incumbent.point
    if point is None or not len(loose := _loosely_held(units.scaled, point)):
        return None
    exact = point
    for _ in range(_PROJECTIONS):
        exact, value = incumbent.checker.projected(exact)
        if abs(value - incumbent.value) <= 2 * incumbent.allowed_gap(incumbent.value):
            return None
        if not len(_loosely_held(units.scaled, exact)):
            break
    sizes = np.abs(exact if value < np.inf else point)
    smaller = {j: float(sizes[j] * units.scale[j]) for j in loose.tolist() if 0 < sizes[j] < _SMALL}
    return Hints(hints.start, hints.variables | smaller, hints.rows) if smaller else None


def _loosely_held(problem: Problem, x: Floats) -> np.ndarray:
    """The continuous variables of the enforced rows that are loosely met."""
    rows = [row for row in problem.rows if row.indicator == ALWAYS or x[row.indicator >> 1] == row.indicator & 1]
    tape = Tape.of(problem.graph, [Form(row.terms) for row in rows])
    level, owner = values(tape, x), tape.function_of_entries()
    excess = np.maximum(floats(row.lo for row in rows) - level, level - floats(row.hi for row in rows))
    slopes = np.nan_to_num(gradients(tape, x), posinf=0.0, neginf=0.0)
    terms = np.abs(level) + np.bincount(owner, np.abs(slopes * x[tape.var]), len(rows))
    variables = np.unique(tape.var[(excess > tol.LOOSELY_MET * terms + tol.SUM_ROUNDING)[owner]])
    return ints(j for j in variables.tolist() if not problem.integer[j])
