"""Successive linear programming on HiGHS, with an exact penalty and a trust region.

It is rough where the optimum is no vertex, but fails fast, and takes degenerate problems of any size.
"""

from time import perf_counter

import numpy as np

from pyomo_minlpext import tolerances as tol
from pyomo_minlpext.compiled import Floats
from pyomo_minlpext.engines.highs import WarmStartedLp
from pyomo_minlpext.engines.nlp import Nlp
from pyomo_minlpext.problem.problem import Box
from pyomo_minlpext.problem.tape import Matrix

_MAX_STEPS = 60
#: The weight of the scaled violations against the scaled objective, at first.
_PENALTY = 100.0


class _Linearisation:
    """LPs over the step and two slacks for each row. They share one pattern, and so one basis."""

    def __init__(self, nlp: Nlp) -> None:
        self._nlp, self._lp = nlp, WarmStartedLp()
        rows, columns = nlp.jacobianstructure()
        count, size = len(nlp.lo), len(nlp.lb)
        self._rows = rows
        owners = np.concatenate([rows, np.arange(count), np.arange(count)])
        self._order = np.argsort(owners, kind="stable")
        self._ptr = np.searchsorted(owners[self._order], np.arange(count + 1))
        self._idx = np.concatenate([columns, size + np.arange(2 * count)])[self._order]
        self._slacks = np.repeat([1.0, -1.0], count)

    def move_to(self, x: Floats) -> None:
        self.gradient = np.nan_to_num(self._nlp.gradient(x), posinf=tol.SLP_LARGEST_COST, neginf=-tol.SLP_LARGEST_COST)
        self._slopes = np.clip(np.nan_to_num(self._nlp.jacobian(x)), -tol.SLP_LARGEST_SLOPE, tol.SLP_LARGEST_SLOPE)

    def row_weights(self) -> Floats:
        largest = np.full(len(self._nlp.lo), 1e-2)
        np.maximum.at(largest, self._rows, np.abs(self._slopes))
        return 1.0 / largest

    def step(self, level: Floats, cost: Floats, weights: Floats, box: Box, seconds: float) -> tuple[Floats, float]:
        """The best step within the box, and the weighted violation that it should leave. NaN on failure."""
        nlp, size = self._nlp, len(cost)
        entries = np.concatenate([self._slopes, self._slacks])[self._order]
        rows = Matrix(self._ptr, self._idx, entries, nlp.lo - level, nlp.hi - level)
        wide = Box(np.append(box.lb, 0.0 * self._slacks), np.append(box.ub, np.inf * np.abs(self._slacks)))
        found = self._lp.solve(np.concatenate([cost, weights, weights]), wide, rows, seconds)
        return (cost, np.nan) if found is None else (found[:size], float(np.tile(weights, 2) @ found[size:]))


def solve(nlp: Nlp, start: Floats, seconds: float) -> Floats | None:
    deadline, model = perf_counter() + seconds, _Linearisation(nlp)
    x = _defined_near(nlp, start)
    if x is None:
        return None
    model.move_to(x)
    scale, weights = 1.0 / max(float(np.abs(model.gradient).max()), tol.SMALL_OBJECTIVE), _PENALTY * model.row_weights()
    level, value, radius, penalty = nlp.constraints(x), nlp.objective(x), 0.5, _PENALTY
    for count in range(_MAX_STEPS):
        excess = _excess(nlp, level)
        feasible = excess.max(initial=0.0) <= tol.NLP_FEASIBILITY
        reach = np.minimum(nlp.ub - nlp.lb, 10.0 * np.maximum(np.abs(x), 1.0)) * np.where(nlp.curved, radius, 1e4)
        box = Box(np.maximum(nlp.lb - x, -reach), np.minimum(nlp.ub - x, reach))
        step, left = model.step(level, scale * model.gradient, weights, box, max(deadline - perf_counter(), 0.0))
        violation, gain = float(weights @ excess), -float(model.gradient @ step)
        expected = violation - left + scale * gain
        spent = gain < tol.SLP_SMALL_GAIN * max(abs(value), tol.SMALL_SCALE) or radius < tol.SLP_SMALL_RADIUS
        if np.isnan(left) or (feasible and spent) or radius < tol.SLP_SMALLEST_RADIUS:
            break
        if not feasible and left > 0.98 * violation and expected < 0.02 * violation:
            if penalty >= tol.SLP_LARGEST_COST:
                break  # locally infeasible
            penalty, weights = 100.0 * penalty, 100.0 * weights
            continue
        trial = np.clip(x + step, nlp.lb, nlp.ub)
        new_level, new_value = nlp.constraints(trial), nlp.objective(trial)
        ratio = (violation - weights @ _excess(nlp, new_level) + scale * (value - new_value)) / max(
            expected, tol.NEAR_UNDERFLOW
        )
        if ratio > 0:
            x, level, value = trial, new_level, new_value
            model.move_to(x)
        # The error of a step falls with its square, so a shrinking region ends at a feasible point.
        closing = count >= _MAX_STEPS // 2 or spent
        radius *= (
            0.25 if not ratio > 0 else 0.5 if ratio < 0.25 or (closing and left <= 0) else 2 if ratio > 0.75 else 1
        )
        radius = min(radius, 1.0)
    nlp.steps = count
    return x


def _excess(nlp: Nlp, level: Floats) -> Floats:
    return np.maximum(np.maximum(level - nlp.hi, nlp.lo - level), 0.0)


def _defined_near(nlp: Nlp, start: Floats) -> Floats | None:
    """The start, moved off its bounds if a function is undefined there."""
    for share in (0.0, tol.SLP_START_PUSH, 1e-2, 0.5):
        margin = share * np.minimum(nlp.ub - nlp.lb, np.maximum(np.abs(start), 1.0))
        x = np.clip(start, nlp.lb + margin, nlp.ub - margin)
        if np.isfinite(nlp.constraints(x).sum() + nlp.objective(x)):
            return x
    return None
