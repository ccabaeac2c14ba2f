"""SciPy's SLSQP as the local NLP engine. It is dense, so it takes small problems only."""

import warnings
from time import perf_counter

import numpy as np
from scipy import optimize

from pyomo_minlpext import tolerances as tol
from pyomo_minlpext.compiled import Floats
from pyomo_minlpext.engines.nlp import Nlp

_MAX_VARIABLES = 150
_MAX_ROWS = 600


class _OutOfTime(Exception):
    pass


def can_solve(nlp: Nlp) -> bool:
    return (nlp.lo == nlp.hi).sum() <= len(nlp.lb) <= _MAX_VARIABLES and len(nlp.lo) <= _MAX_ROWS


def solve(nlp: Nlp, start: Floats, seconds: float) -> Floats | None:
    deadline = perf_counter() + seconds
    equal = nlp.lo == nlp.hi
    upper, lower = ~equal & np.isfinite(nlp.hi), ~equal & np.isfinite(nlp.lo)
    scale = 1.0 / max(1.0, float(np.nan_to_num(np.abs(nlp.gradient(start)), posinf=0.0).max()))

    def objective(x: Floats) -> float:
        if perf_counter() > deadline:
            raise _OutOfTime
        return float(np.nan_to_num(scale * nlp.objective(x), nan=tol.SOLVER_INFINITY))

    def slopes(x: Floats) -> Floats:
        dense = np.zeros((len(nlp.lo), len(x)))
        dense[nlp.jacobianstructure()] = np.nan_to_num(
            nlp.jacobian(x), posinf=tol.SLSQP_LARGEST_SLOPE, neginf=-tol.SLSQP_LARGEST_SLOPE
        )
        return dense

    def slacks(x: Floats) -> Floats:
        level = nlp.constraints(x)
        return np.nan_to_num(
            np.concatenate([(nlp.hi - level)[upper], (level - nlp.lo)[lower]]), nan=-tol.SLSQP_UNDEFINED_VIOLATION
        )

    def slack_slopes(x: Floats) -> Floats:
        dense = slopes(x)
        return np.vstack([-dense[upper], dense[lower]])

    constraints = [{"type": "ineq", "fun": slacks, "jac": slack_slopes}] if (upper | lower).any() else []
    if equal.any():
        constraints.append(
            {
                "type": "eq",
                "fun": lambda x: (nlp.constraints(x) - nlp.hi)[equal],
                "jac": lambda x: slopes(x)[equal],
            }
        )
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            result = optimize.minimize(
                objective,
                start,
                jac=lambda x: (
                    scale
                    * np.nan_to_num(nlp.gradient(x), posinf=tol.SLSQP_LARGEST_SLOPE, neginf=-tol.SLSQP_LARGEST_SLOPE)
                ),
                bounds=optimize.Bounds(nlp.lb, nlp.ub),
                constraints=constraints,
                method="SLSQP",
                options={"maxiter": 100, "ftol": tol.SLSQP_CONVERGED},
            )
    except _OutOfTime:
        return None
    if "multipliers" in result:  # from SciPy 1.16 on: the equations, then the slacks
        own, above, below = np.split(result.multipliers / scale, np.cumsum([equal.sum(), upper.sum()]))
        nlp.multipliers = np.zeros(len(nlp.lo))
        nlp.multipliers[equal], nlp.multipliers[upper] = -own, above
        nlp.multipliers[lower] -= below
    return result.x if np.isfinite(result.x).all() else None
