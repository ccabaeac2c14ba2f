"""Our interior-point method as a local NLP engine."""

import numpy as np

from pyomo_minlpext import tolerances as tol
from pyomo_minlpext.core.compiled import Floats
from pyomo_minlpext.engines.interior.functions import Functions, evaluate
from pyomo_minlpext.engines.interior.method import CONVERGED, minimise
from pyomo_minlpext.engines.interior.newton import Iterate
from pyomo_minlpext.engines.nlp import Nlp

#: In an NLP that the method takes: the most free variables, products of two entries of a row, and operations for the
#: Hessian. Beyond those, a step costs as much as one of Ipopt.
MAX_VARIABLES, _MAX_PRODUCTS, _MAX_HESSIAN_EFFORT = 250, 300_000, 100_000
_MAX_STEPS = 120
#: For a cold and for a warm start: the first barrier parameter, and the share by which the point leaves its bounds.
_STARTS = (0.1, 1e-2), (tol.INTERIOR_WARM_BARRIER, tol.IPOPT_WARM_PUSH)


def can_solve(nlp: Nlp) -> bool:
    """Whether the NLP is small, and has a Hessian and its own objective."""
    is_small = len(nlp.lb) <= MAX_VARIABLES and (np.bincount(nlp.jacobianstructure()[0]) ** 2).sum() <= _MAX_PRODUCTS
    has_cheap_hessian = nlp.has_hessian and nlp.template.hessian_effort <= _MAX_HESSIAN_EFFORT
    return bool(is_small and has_cheap_hessian and nlp.cost is None)


def solve(nlp: Nlp, start: Floats, seconds: float) -> Floats | None:
    """Run the method from ``start``, and return its last point, or None if the functions are undefined there.

    ``nlp.multipliers`` are set only if it has converged. It is too short to need the limit ``seconds``.
    """
    functions, (mu, push), n, m = Functions.of(nlp), _STARTS[nlp.warm], len(start), len(nlp.lo)
    x = _pushed_inside(start, nlp.lb, nlp.ub, push, 1.0)
    if not evaluate(functions, x, True):
        return None
    slopes = functions.jacobian
    lengths = np.sqrt(slopes.row_sums(np.where(slopes.idx < n, slopes.val, 0.0) ** 2))
    size = np.maximum(lengths[:m], 0.1)
    value = np.concatenate([x, [0.0], _pushed_inside(functions.values[:m], nlp.lo, nlp.hi, push, size)])
    lo, hi = np.concatenate([nlp.lb, [0.0], nlp.lo]), np.concatenate([nlp.ub, [0.0], nlp.hi])
    unit = np.concatenate([np.ones(n + 1), size])
    lower, upper = (np.where(lo < hi, np.minimum(1.0 / unit, 100 * mu / gap), 0.0) for gap in (value - lo, hi - value))
    step, trial, slope, curvature = np.zeros((4, len(value)))
    multipliers, square = np.zeros((2, m + 2)), np.empty((2, (n + 1) ** 2))
    at = Iterate._make((lo, hi, value, step, trial, lower, upper, slope, curvature, *multipliers, size, +size, *square))
    at.y[m] = min(1.0, 30.0 / max(lengths[m], tol.SMALL_OBJECTIVE))
    result, nlp.steps = minimise(functions, at, mu, np.empty(2 * _MAX_STEPS + 4), _MAX_STEPS)
    if result != CONVERGED:
        return value[:n]
    nlp.multipliers = at.y[:m] / at.y[m]
    return _on_active_bounds(nlp, value[:n])


def _pushed_inside(x: Floats, lo: Floats, hi: Floats, share: float, unit: Floats | float) -> Floats:
    """The nearest point that keeps a share of its size, or of the range if that is less, away from the bounds."""
    x = np.clip(x, lo, hi)
    margin = share * np.minimum(np.maximum(np.abs(x), unit), hi - lo)
    return np.clip(x, lo + margin, hi - margin)


def _on_active_bounds(nlp: Nlp, x: Floats) -> Floats:
    """The optimum with the variables on the bounds that they all but touch, unless a row or the objective suffers."""
    moved = np.where(x - nlp.lb < tol.INTERIOR_ACTIVE, nlp.lb, np.where(nlp.ub - x < tol.INTERIOR_ACTIVE, nlp.ub, x))
    activity, value = nlp.constraints(moved), nlp.objective(x)
    is_feasible = np.maximum(activity - nlp.hi, nlp.lo - activity).max(initial=0.0) <= tol.NLP_FEASIBILITY
    return moved if is_feasible and nlp.objective(moved) <= value + tol.TIE * abs(value) else x
