"""Heuristics that only try a point that is at hand."""

from pyomo_minlpext.core.control.incumbent import Incumbent
from pyomo_minlpext.presolve.formulation import Formulation
from pyomo_minlpext.search.heuristics.heuristic import HeuristicInput


def try_zero(incumbent: Incumbent, at: HeuristicInput) -> None:
    """Try the point of the box that is nearest to zero."""
    incumbent.try_solution(at.box.nearest_to_zero(), "zero")


def try_lp_point(formulation: Formulation, incumbent: Incumbent, at: HeuristicInput) -> None:
    """Try the LP's point with its integers rounded. On a nonconvex problem a fractional one is left to the dive."""
    if at.is_lp_point and not (formulation.nonconvex and len(formulation.fractional(at.x))):
        incumbent.try_solution(at.x, "lp")
