"""Ipopt, the interior-point method of Wächter and Biegler (2006), as the local NLP engine, through cyipopt."""

from time import perf_counter

import cyipopt
import numpy as np

from pyomo_minlpext import tolerances as tol
from pyomo_minlpext.core.compiled import Floats
from pyomo_minlpext.core.control.interrupts import deferred_interrupts
from pyomo_minlpext.engines.nlp import Nlp

_COMMON_OPTIONS = {
    "print_level": 0,
    "sb": "yes",
    "option_file_name": "",  # a stray ipopt.opt must not steer the search
    "check_derivatives_for_naninf": "yes",  # MUMPS can crash on them
    "mumps_pivot_order": 6,  # QAMD, which copes with dense rows, and takes a quarter less time than the default
}
#: MUMPS scales every matrix as suits the first. That saves a quarter of the time, but can delay so many pivots that a
#: factorisation is dense. With more variables and rows than this, that would hold up the time limit for long.
_MAX_SIZE_FOR_ONE_SCALING = 4000
#: The options for the many short solves of a search.
_SEARCH_OPTIONS = {
    "max_iter": 150,
    "tol": tol.NLP_FEASIBILITY,
    "constr_viol_tol": tol.NLP_FEASIBILITY,
    "mu_strategy": "adaptive",
    "bound_relax_factor": 0.0,  # relaxed bounds would leave the domains of logarithms and roots
    "expect_infeasible_problem": "yes",
}
#: Further options for a warm start, which is the optimum of a similar problem and so should stay near its bounds.
_WARM_START_OPTIONS = {
    "bound_push": tol.IPOPT_WARM_PUSH,
    "bound_frac": tol.IPOPT_WARM_PUSH,
    "slack_bound_push": tol.IPOPT_WARM_PUSH,
    "slack_bound_frac": tol.IPOPT_WARM_PUSH,
    "max_iter": 80,
}


class _TimedCallbacks:
    """The callbacks of an NLP, and one more that ends the solve at a deadline or on Ctrl-C."""

    def __init__(self, nlp: Nlp, seconds: float, interrupts: list[int]) -> None:
        self._nlp = nlp
        self._deadline = perf_counter() + seconds
        self._interrupts = interrupts
        self._last_asked = perf_counter()

    def __getattr__(self, name: str) -> object:
        return getattr(self._nlp, name)

    def gradient(self, x: Floats) -> Floats:
        """Return the objective's gradient, made finite."""
        return _finite(self._nlp.gradient(x))

    def jacobian(self, x: Floats) -> Floats:
        """Return the Jacobian's entries, made finite."""
        return _finite(self._nlp.jacobian(x))

    def intermediate(self, *_: object) -> bool:
        """Return whether Ipopt should go on. It asks after each iteration.

        Nothing can interrupt a factorisation, so no iteration is begun unless one as long as the last would fit.
        """
        now = perf_counter()
        expected_end = now + (now - self._last_asked)
        self._last_asked = now
        return expected_end < self._deadline and not self._interrupts


def _finite(slopes: Floats) -> Floats:
    """The slopes, with a large number for an infinite one. Ipopt would give up at the apex of a root otherwise."""
    if np.isfinite(slopes).all():
        return slopes
    return np.nan_to_num(slopes, posinf=tol.SLP_LARGEST_SLOPE, neginf=-tol.SLP_LARGEST_SLOPE)


def can_solve(nlp: Nlp) -> bool:
    """Whether Ipopt takes the NLP, which must have no more equations than variables."""
    return (nlp.lo == nlp.hi).sum() <= len(nlp.lb)


def solve(nlp: Nlp, start: Floats, seconds: float) -> Floats | None:
    """Run Ipopt from ``start``, and set ``nlp.multipliers``. Return its last point, or None if that is not finite."""
    with deferred_interrupts() as interrupts:
        return _solve(nlp, start, _TimedCallbacks(nlp, seconds, interrupts))


def _solve(nlp: Nlp, start: Floats, callbacks: _TimedCallbacks) -> Floats | None:
    problem = cyipopt.Problem(len(start), len(nlp.lo), callbacks, nlp.lb, nlp.ub, nlp.lo, nlp.hi)
    options = _COMMON_OPTIONS | ({"max_iter": nlp.plain_steps} if nlp.plain_steps else _SEARCH_OPTIONS)
    if nlp.warm:
        options |= _WARM_START_OPTIONS
    for name, value in options.items():
        problem.add_option(name, value)
    if len(start) + len(nlp.lo) > _MAX_SIZE_FOR_ONE_SCALING:
        problem.add_option("mumps_permuting_scaling", 0)
    if not nlp.has_hessian:
        problem.add_option("hessian_approximation", "limited-memory")
    x, info = problem.solve(start)
    nlp.multipliers = info["mult_g"]
    problem.close()
    return x if np.isfinite(x).all() else None
