"""The bound of a problem's continuous relaxation, by which formulations are compared."""

import math

from pyomo_minlpext import tolerances as tol
from pyomo_minlpext.assembly.build import relax
from pyomo_minlpext.control.budget import Stop
from pyomo_minlpext.engines.subsolvers import Subsolvers
from pyomo_minlpext.presolve.scaling import scale_problem
from pyomo_minlpext.problem.problem import Problem

#: The most rounds of cuts.
_ROUNDS = 40
#: A formulation is clearly stronger than another if it raises the bound by this share of the larger of the two, and
#: by this much more each time that it adds the other's size.
_CLEAR_GAIN, _GAIN_PER_GROWTH = 0.02, 0.06


def continuous_bound(problem: Problem, subsolvers: Subsolvers) -> float:
    """The bound of the LP relaxation after rounds of cuts, or -inf if there is none, or no time for it."""
    try:
        units = scale_problem(problem.continuous(), split_rows=False)
        parts, _ = relax(units.scaled, subsolvers, cut_strengthening="none", relax_unproved=False)
        solution = parts.relaxation.cut_loop(parts.domain.box, _ROUNDS, tol.COMPARISON_STALL)
    except Stop:
        return -math.inf
    return solution.bound / units.objective_factor if solution.is_optimal() else -math.inf


def is_clear_gain(before: float, after: float, growth: float) -> bool:
    """Whether a bound has risen enough to be worth a model that is ``growth`` times as large."""
    share = _CLEAR_GAIN + _GAIN_PER_GROWTH * max(growth - 1, 0.0)
    return (
        after - before > max(share * max(abs(before), abs(after)), tol.SMALL_OBJECTIVE) or before == -math.inf < after
    )
