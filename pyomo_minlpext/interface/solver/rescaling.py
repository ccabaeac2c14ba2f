"""Derives a better scaling from a solution, if the first one was bad.

The scales come from the model's numbers before anything is solved. If a row's terms turn out to be far smaller at the
solution, the tolerance has all but removed that row. If the bounds are far wider than the region of good
points, the gap may be smaller than the LP can resolve.
"""

import math

import numpy as np

from pyomo_minlpext import tolerances as tol
from pyomo_minlpext.core.compiled import Floats
from pyomo_minlpext.core.control.incumbent import Incumbent
from pyomo_minlpext.core.problem.exactness import violations_at
from pyomo_minlpext.core.problem.problem import Box, Problem
from pyomo_minlpext.core.problem.tape import ints
from pyomo_minlpext.core.problem.tiny_terms import variables_of_tiny_terms
from pyomo_minlpext.core.problem.units import Units
from pyomo_minlpext.core.propagation.fbbt import Fbbt
from pyomo_minlpext.presolve.magnitudes import SizeHints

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
    if point is None:
        return None
    loose = _variables_of_loose_rows(units.scaled, point)
    if not len(loose):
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


def around_incumbent(units: Units, incumbent: Incumbent, hints: SizeHints) -> tuple[Problem, SizeHints, float]:
    """Return the part of the user's problem that holds all points below a cutoff, its sizes, and that cutoff.

    The cutoff lies just above the incumbent, which is the start, and which gives the sizes of its tiny terms.
    """
    assert incumbent.point is not None
    problem = units.original.restated(units.original.rows)
    # If the incumbent gained from the tolerance, its own objective could leave no exact point in the box.
    exact, value = incumbent.checker.projected(incumbent.point)
    if not incumbent.value < value < math.inf:
        exact = incumbent.point
        value = incumbent.value
    point = incumbent.checker.original(exact)
    cutoff = (value + incumbent.allowed_gap(value)) / units.objective_factor
    box = problem.box()
    if Fbbt(problem, tol.DEFAULT_FEASIBILITY).run_all(box, cutoff):
        problem.set_box(Box(np.minimum(box.lb, point), np.maximum(box.ub, point)))
    small = variables_of_tiny_terms(units.scaled, incumbent.point)
    known = {j: abs(float(incumbent.point[j] * units.scale[j])) for j in small}
    return problem, SizeHints(point, hints.variables | known, hints.rows), cutoff


def _variables_of_loose_rows(problem: Problem, x: Floats) -> np.ndarray:
    """Return the continuous variables of the enforced rows that ``x`` meets only loosely.

    A row is loosely met if its violation, though within the tolerance, is large beside the size of its terms at ``x``.
    """
    tape, activity, violation, slopes = violations_at(problem, x)
    row_of_entry = tape.function_of_entries()
    term_sizes = np.abs(activity) + np.bincount(row_of_entry, slopes * np.abs(x[tape.var]), len(activity))
    variables = np.unique(tape.var[(violation > tol.LOOSELY_MET * term_sizes + tol.SUM_ROUNDING)[row_of_entry]])
    return ints(j for j in variables.tolist() if not problem.integer[j])
