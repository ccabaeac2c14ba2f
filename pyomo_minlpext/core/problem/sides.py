"""Keeps a solution on the side of each jump and pole that the exact rows allow.

A point may miss a row by the feasibility tolerance. Beside a jump or a pole that can be worth any amount, and beside
the root of zero far more than the tolerance. So a point in such a place is *refined*: Newton steps move it until it
meets every row up to rounding, without crossing over. Each step is an LP for the shortest move, in coordinates that are
magnified until the violation is of size one: the iterative refinement of Gleixner, Steffy and Wolter.
"""

from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.optimize import linprog

from pyomo_minlpext import tolerances as tol
from pyomo_minlpext.core.compiled import Flags, Floats, Ints
from pyomo_minlpext.core.problem.derivatives import gradients, values
from pyomo_minlpext.core.problem.discontinuities import JumpRow, has_jumps, singularities_of
from pyomo_minlpext.core.problem.operators import INF
from pyomo_minlpext.core.problem.points import Definitions
from pyomo_minlpext.core.problem.problem import Problem, Row, hold_at
from pyomo_minlpext.core.problem.ranges import Ranges
from pyomo_minlpext.core.problem.tape import Tape, floats, ints

#: The most Newton steps of a refinement, and the most pivots of one step.
_STEPS, _PIVOTS = 6, 2000
#: The tolerance may have moved a point over a pole that is up to this many times as far away as its rows are.
_CROSSING = 10.0


class _Rows(NamedTuple):
    """The problem's rows, followed by a row without sides for the distance of each singularity."""

    tape: Tape
    lo: Floats
    hi: Floats
    indicator: Ints
    is_jump: Flags
    is_strict: Flags
    #: The exponent of each singularity, and NaN for a row.
    exponent: Floats
    #: Whether the bounds let a point lie on a pole, and whether they let it lie on either side.
    can_reach: Flags
    can_cross: Flags
    #: Whether the distance is the argument of a root, and so must not be negative.
    is_root: Flags


class _Linearisation(NamedTuple):
    """Those rows at a point."""

    activity: Floats
    #: The derivatives by the continuous variables, and the 1-norm of each row of them.
    jacobian: sparse.csr_matrix
    norms: Floats
    #: The rounding error of each activity.
    noise: Floats
    #: The distance to keep from each jump and each pole.
    margin: Floats


class Sides:
    """Refines the points that lie beside a jump, a pole or a root of zero, and rejects those that cannot stay there."""

    def __init__(self, problem: Problem, tolerance: float, offsets: Floats) -> None:
        """``offsets`` are the sizes that the variables gain in the user's units, where they are rounded again."""
        self._problem, self._tolerance, self._offsets = problem, tolerance, offsets
        self._box, self._continuous = problem.box(), ~problem.integer_mask()
        ranges = Ranges(problem)
        spans = ((singularity, *ranges.of_form(singularity.distance)) for singularity in singularities_of(problem))
        #: The singularities that the bounds do not keep far away, each with the range of its distance.
        self._near = [(each, lo, hi) for each, lo, hi in spans if lo < tol.SMALL_SCALE and hi > -tol.SMALL_SCALE]
        self._is_needed = problem.size > 0 and (bool(self._near) or has_jumps(problem))

    @cached_property
    def _rows(self) -> _Rows:
        graph, rows, near = self._problem.graph, list(self._problem.rows), self._near
        padding = [False] * len(rows)
        exponent = floats([np.nan] * len(rows) + [each.exponent for each, _, _ in near])
        rows += [Row({graph.ref(each.distance): 1.0}, indicator=each.indicator) for each, _, _ in near]
        return _Rows(
            Tape.of_rows(graph, rows),
            floats(row.lo for row in rows),
            floats(row.hi for row in rows),
            ints(row.indicator for row in rows),
            np.array([isinstance(row, JumpRow) for row in rows]),
            np.array([isinstance(row, JumpRow) and row.is_strict for row in rows]),
            exponent,
            np.array(padding + [each.exponent == 0 and lo <= 0 <= hi for each, lo, hi in near]),
            np.array(padding + [each.is_two_sided(graph) and lo < 0 < hi for each, lo, hi in near]),
            np.array(padding + [each.is_root(graph) for each, _, _ in near]),
        )

    @cached_property
    def _values_of_cases(self) -> Definitions:
        return Definitions(self._problem, (j for j in self._problem.definition_refs if self._continuous[j]))

    def settled(self, x: Floats) -> Floats | None:
        """Return ``x`` itself if it gains nothing from the tolerance, and else a refined point or None.

        ``x`` must be feasible within the tolerance, and the caller checks a new point again.
        """
        if not self._is_needed:
            return x
        rows, at = self._rows, self._linearised(x)
        enforced, lo, hi = self._sides_at(x)
        violation = np.nan_to_num(np.maximum(lo - at.activity, at.activity - hi).clip(0.0))
        # How much each activity may change on the way to a point that meets the rows exactly.
        reach = at.norms * np.max(violation / np.where(at.norms > 0, at.norms, INF))
        distance, kept = np.abs(at.activity), at.margin * rows.is_strict
        may_have_crossed = enforced & rows.can_reach & (distance < np.maximum(_CROSSING * reach, 0.5 * at.margin))
        is_at_pole = may_have_crossed | (enforced & (rows.exponent == 0) & (tol.STEEP_SHARE * distance < reach))
        is_at_jump = enforced & rows.is_jump & (tol.STEEP_SHARE * (hi - 0.5 * kept - at.activity) <= reach)
        is_at_root = enforced & ((distance + reach) ** rows.exponent - distance**rows.exponent > self._tolerance)
        if not (is_at_pole | is_at_jump | is_at_root).any():
            return x

        least = np.maximum(0.5 * distance, at.margin * rows.can_reach)
        side_lo = np.where(is_at_pole & (at.activity >= 0), least, lo)
        side_hi = np.where(is_at_pole & (at.activity < 0), -least, hi - kept)
        refined = self._refined(x, side_lo, side_hi)
        if refined is not None or may_have_crossed.any():
            return refined
        if not is_at_jump.any():
            return x
        if self._refined(x, lo, np.where(rows.is_jump, INF, hi)) is not None:
            return None
        # The other rows cannot be met exactly on either side of the jump, as happens with rounded data.
        return self._refined(x, lo - violation, np.where(rows.is_jump, side_hi, hi + violation))

    def inside(self, x: Floats) -> Floats | None:
        """Return a solution near ``x`` that is clear of all jumps and roots of zero, or meets them to the last bit."""
        if not self._is_needed:
            return None
        rows, (enforced, lo, hi), margin = self._rows, self._sides_at(x), self._linearised(x).margin
        away = self._refined(x, np.where(enforced & rows.is_root, margin, lo), hi - margin * rows.is_jump)
        return away if away is not None else self._refined(x, lo, hi - margin * rows.is_strict, is_exact=True)

    def _sides_at(self, x: Floats) -> tuple[Flags, Floats, Floats]:
        """Return which rows are enforced at a point, and the sides, which are infinite for the others."""
        rows = self._rows
        enforced = hold_at(rows.indicator, x)
        return enforced, np.where(enforced, rows.lo, -INF), np.where(enforced, rows.hi, INF)

    def _linearised(self, x: Floats) -> _Linearisation:
        rows = self._rows
        tape, count = rows.tape, len(rows.lo)
        activity, slopes = values(tape, x), np.nan_to_num(gradients(tape, x), posinf=0.0, neginf=0.0)
        row_of_entry, is_continuous = tape.function_of_entries(), self._continuous[tape.var]
        terms = np.abs(slopes) * (np.abs(x) + self._offsets)[tape.var]
        slopes = slopes * is_continuous
        norms = np.bincount(row_of_entry, np.abs(slopes), count).astype(float)
        total = np.bincount(row_of_entry, terms, count) + np.nan_to_num(np.abs(activity)) + tol.NARROW_RANGE * norms
        noise = tol.ROUNDING * total + tol.NEAR_UNDERFLOW
        # Where the sign matters, a variable counts as of size one at least: other terms of its rows hide its digits.
        sizes = np.bincount(row_of_entry, terms * is_continuous, count)
        margin = tol.JUMP_DISTANCE * np.maximum(sizes, norms * (rows.is_jump | rows.can_cross))
        # A row that holds a variable only up to its own rounding error must not be able to undo the distance.
        hidden = np.zeros(len(x))
        is_row = np.isnan(rows.exponent)[row_of_entry] & (slopes != 0)
        np.maximum.at(hidden, tape.var[is_row], noise[row_of_entry[is_row]] / np.abs(slopes[is_row]))
        hidden = np.minimum(_CROSSING * hidden, tol.FIXED_RANGE * np.maximum(np.abs(x), 1.0))
        margin = np.maximum(margin, rows.is_jump * np.bincount(row_of_entry, np.abs(slopes) * hidden[tape.var], count))
        # Whole numbers cannot keep a distance. They only have to be clear of the rounding of 0.3·n - 0.1·k.
        margin += 4 * tol.ROUNDING * np.bincount(row_of_entry, terms * ~is_continuous, count)
        jacobian = sparse.csr_matrix((slopes, tape.var, tape.var_ptr), shape=(count, len(x)))
        return _Linearisation(activity, jacobian, norms, noise, margin + 2 * noise * rows.is_jump)

    def _refined(self, x: Floats, lo: Floats, hi: Floats, is_exact: bool = False) -> Floats | None:
        """Return a point near ``x`` at which the activities lie within these sides up to rounding, if one is found.

        If it ``is_exact``, no rounding error may put it beyond a jump.
        """
        rows, has_side = self._rows, (lo > -INF) | (hi < INF)
        for _ in range(_STEPS):
            at = self._linearised(x)
            if not np.isfinite(at.activity[has_side]).all():
                return None
            allowed = np.where(rows.is_strict, 0.4 * at.margin, at.noise * ~(rows.is_jump & is_exact))
            is_violated = (at.activity < lo - allowed) | (at.activity > hi + allowed)
            if not is_violated.any():
                return x
            # The rounding errors of rows that depend on each other must not make the step infeasible.
            room = np.where(rows.is_jump | (is_violated & (is_violated.sum() == 1)), 0.0, 0.25 * at.noise)
            down = np.where(has_side, lo - at.activity - room, -INF)
            up = np.where(has_side, hi - at.activity + room, INF)
            down[~is_violated] = down[~is_violated].clip(max=0.0)
            up[~is_violated] = up[~is_violated].clip(min=0.0)
            if (step := self._step(x, at, down, up, is_violated)) is None:
                return None
            x = np.clip(x + step, *self._box)
            # Beside the root of zero the value of a case changes too steeply for a Newton step to follow it.
            if (at.activity[rows.exponent > 0] == 0).any():
                self._values_of_cases.apply(followed := x.copy())
                x = np.where(np.isnan(followed), x, followed)
        return None

    def _step(self, x: Floats, at: _Linearisation, down: Floats, up: Floats, is_violated: Flags) -> Floats | None:
        """Return the shortest step that changes the activities by between ``down`` and ``up``, to first order."""
        if not at.norms[is_violated].all():
            return None
        unit = float(np.max(np.maximum(down, -up)[is_violated] / at.norms[is_violated]))
        longest = tol.LONGEST_REFINEMENT * unit
        upper, lower = np.flatnonzero(up < longest * at.norms), np.flatnonzero(-down < longest * at.norms)
        weights = sparse.diags(1.0 / at.norms[np.append(upper, lower)])
        matrix = weights @ sparse.vstack([at.jacobian[upper], -at.jacobian[lower]])
        sides = weights @ np.append(up[upper], -down[lower]) / unit
        # The step is the difference of two nonnegative vectors.
        room = np.append(self._box.ub - x, x - self._box.lb).clip(0.0, longest) / unit
        bounds = np.column_stack([np.zeros(len(room)), room])
        both = sparse.hstack([matrix, -matrix])
        if not (np.isfinite(sides).all() and np.isfinite(both.data).all()):
            return None
        result = linprog(np.ones(len(room)), both, sides, bounds=bounds, options={"maxiter": _PIVOTS})
        return unit * (result.x[: len(x)] - result.x[len(x) :]) if result.success else None
