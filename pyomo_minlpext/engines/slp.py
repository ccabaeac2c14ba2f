"""Successive linear programming (SLP) on HiGHS, with an exact penalty and a trust region.

The method lowers the merit function ``scale·f(x) + Σ wᵢ·violationᵢ(x)``. Each step minimises it with the objective f
and the rows linearised, which is an LP, over a box around the current point. The ratio of the actual to the predicted
decrease decides whether the step is taken, and whether the box grows or shrinks. The weights w rise when the steps no
longer reduce the violation. See Zhang, Kim and Lasdon, *An improved successive linear programming algorithm* (1985).

It is inaccurate where the optimum is not a vertex, but fails fast, and takes degenerate problems of any size.
"""

from time import perf_counter

import numpy as np

from pyomo_minlpext import tolerances as tol
from pyomo_minlpext.core.compiled import Floats
from pyomo_minlpext.core.problem.problem import Box
from pyomo_minlpext.core.problem.tape import Matrix
from pyomo_minlpext.engines.highs import WarmStartedLp
from pyomo_minlpext.engines.nlp import Nlp

_MAX_STEPS = 60
#: So many pivots cost as much as a step without any, and count as one.
_PIVOTS_PER_STEP = 100
#: The search winds up after so many of those.
_MAX_COUNTED_STEPS = 120
#: The initial weight of the scaled violations against the scaled objective: as a rule, and on request.
_PENALTY = 100.0
_LOW_PENALTY = 1.0


class _Linearisation:
    """The LPs of the steps, whose variables are the step and two slacks for each row.

    They all have the same sparsity pattern, so each starts from the basis of the last.
    """

    def __init__(self, nlp: Nlp) -> None:
        self._nlp = nlp
        self.lp = WarmStartedLp()
        rows, columns = nlp.jacobianstructure()
        count = len(nlp.lo)
        size = len(nlp.lb)
        self._rows = rows
        row_of_entry = np.concatenate([rows, np.arange(count), np.arange(count)])
        self._order = np.argsort(row_of_entry, kind="stable")
        self._ptr = np.searchsorted(row_of_entry[self._order], np.arange(count + 1))
        self._idx = np.concatenate([columns, size + np.arange(2 * count)])[self._order]
        self._slacks = np.repeat([1.0, -1.0], count)

    def move_to(self, x: Floats) -> None:
        """Linearise the objective and the rows at ``x``. Infinite or undefined derivatives become finite."""
        self.gradient = np.nan_to_num(self._nlp.gradient(x), posinf=tol.SLP_LARGEST_COST, neginf=-tol.SLP_LARGEST_COST)
        self._slopes = np.clip(np.nan_to_num(self._nlp.jacobian(x)), -tol.SLP_LARGEST_SLOPE, tol.SLP_LARGEST_SLOPE)

    def row_weights(self) -> Floats:
        """Return the factors that scale the rows: the reciprocal of each one's largest derivative, up to a limit."""
        largest = np.full(len(self._nlp.lo), 1e-2)
        np.maximum.at(largest, self._rows, np.abs(self._slopes))
        return 1.0 / largest

    def step(self, activity: Floats, cost: Floats, weights: Floats, box: Box, seconds: float) -> tuple[Floats, float]:
        """Return the best step within ``box``, and the weighted violation that the linearised rows have after it.

        ``activity`` holds the rows' values at the current point. If the LP fails, the violation is NaN and the step is
        meaningless.
        """
        nlp = self._nlp
        size = len(cost)
        entries = np.concatenate([self._slopes, self._slacks])[self._order]
        rows = Matrix(self._ptr, self._idx, entries, nlp.lo - activity, nlp.hi - activity)
        box_with_slacks = Box(np.append(box.lb, 0.0 * self._slacks), np.append(box.ub, np.inf * np.abs(self._slacks)))
        solution = self.lp.solve(np.concatenate([cost, weights, weights]), box_with_slacks, rows, seconds)
        return (cost, np.nan) if solution is None else (solution[:size], float(np.tile(weights, 2) @ solution[size:]))


def solve(nlp: Nlp, start: Floats, seconds: float) -> Floats | None:
    """Run SLP from ``start`` and return its last point, which need not be feasible.

    Return None if the functions are undefined at the start and at the points tried in its place.
    """
    deadline = perf_counter() + seconds
    model = _Linearisation(nlp)
    x = _defined_near(nlp, start)
    if x is None:
        return None
    model.move_to(x)
    penalty = _LOW_PENALTY if nlp.low_penalty else _PENALTY
    scale = 1.0 / max(float(np.abs(model.gradient).max()), tol.SMALL_OBJECTIVE)
    weights = penalty * model.row_weights()
    activity = nlp.constraints(x)
    value = nlp.objective(x)
    radius = 0.5
    is_nonlinear = nlp.template.is_nonlinear[nlp.columns]
    for count in range(_MAX_STEPS):
        nlp.steps = count + model.lp.pivots // _PIVOTS_PER_STEP
        violations = _violations(nlp, activity)
        feasible = violations.max(initial=0.0) <= tol.NLP_FEASIBILITY
        max_step = np.minimum(nlp.ub - nlp.lb, 10.0 * np.maximum(np.abs(x), 1.0)) * np.where(is_nonlinear, radius, 1e4)
        box = Box(np.maximum(nlp.lb - x, -max_step), np.minimum(nlp.ub - x, max_step))
        step, predicted_violation = model.step(
            activity, scale * model.gradient, weights, box, max(deadline - perf_counter(), 0.0)
        )
        violation = float(weights @ violations)
        gain = -float(model.gradient @ step)
        predicted_decrease = violation - predicted_violation + scale * gain
        stalled = gain < tol.SLP_SMALL_GAIN * max(abs(value), tol.SMALL_SCALE) or radius < tol.SLP_SMALL_RADIUS
        if np.isnan(predicted_violation) or (feasible and stalled) or radius < tol.SLP_SMALLEST_RADIUS:
            break
        if not feasible and predicted_violation > 0.98 * violation and predicted_decrease < 0.02 * violation:
            if penalty >= tol.SLP_LARGEST_COST:
                break  # locally infeasible
            penalty = 100.0 * penalty
            weights = 100.0 * weights
            continue
        trial = np.clip(x + step, nlp.lb, nlp.ub)
        new_activity = nlp.constraints(trial)
        new_value = nlp.objective(trial)
        ratio = (violation - weights @ _violations(nlp, new_activity) + scale * (value - new_value)) / max(
            predicted_decrease, tol.NEAR_UNDERFLOW
        )
        if ratio > 0:
            x = trial
            activity = new_activity
            value = new_value
            model.move_to(x)
        # The linearisation error falls with the square of the step, so shrinking the region leads to a feasible point.
        if nlp.steps > _MAX_COUNTED_STEPS and predicted_violation > 0:
            break
        finishing = count >= _MAX_STEPS // 2 or stalled or nlp.steps > _MAX_COUNTED_STEPS
        radius *= (
            0.25
            if not ratio > 0
            else 0.5
            if ratio < 0.25 or (finishing and predicted_violation <= 0)
            else 2
            if ratio > 0.75
            else 1
        )
        radius = min(radius, 1.0)
    return x


def _violations(nlp: Nlp, activity: Floats) -> Floats:
    """Return by how much each row is violated at these activities."""
    return np.maximum(np.maximum(activity - nlp.hi, nlp.lo - activity), 0.0)


def _defined_near(nlp: Nlp, start: Floats) -> Floats | None:
    """Return the start, moved off its bounds if a function is undefined there, or None if that does not help."""
    for share in (0.0, tol.SLP_START_PUSH, 1e-2, 0.5):
        margin = share * np.minimum(nlp.ub - nlp.lb, np.maximum(np.abs(start), 1.0))
        x = np.clip(start, nlp.lb + margin, nlp.ub - margin)
        if np.isfinite(nlp.constraints(x).sum() + nlp.objective(x)):
            return x
    return None
