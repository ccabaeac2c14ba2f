"""Checking a point against the rows of a problem, within a tolerance."""

import math

import numpy as np

from pyomo_minlpext import tolerances as tol
from pyomo_minlpext.core.compiled import Floats
from pyomo_minlpext.core.problem.derivatives import values
from pyomo_minlpext.core.problem.graph import Form
from pyomo_minlpext.core.problem.problem import Problem, hold_at, linear_and_nonlinear
from pyomo_minlpext.core.problem.tape import Matrix, Tape, floats, ints


class FeasibilityChecker:
    """Evaluates a problem's objective at a point, and finds the rows that the point violates.

    Bounds, integrality and atoms are not checked. ``rows`` holds the problem's rows, with the linear ones first.
    """

    def __init__(self, problem: Problem, tolerance: float, as_stated: bool = False) -> None:
        """Prepare to check the rows within ``tolerance``, which is absolute for a row of ordinary size.

        ``as_stated`` says that the rows are in the user's units. A row with a tiny but nonzero side, such as ``x >=
        1e-8``, then gets a tolerance relative to that side.
        """
        linear, nonlinear = linear_and_nonlinear(problem.rows)
        self.rows = linear + nonlinear
        self._matrix = Matrix.of(linear)
        self._row_of_entries = self._matrix.row_of_entries()
        self._tape = Tape.of_rows(problem.graph, nonlinear)
        self._objective = Tape.of(problem.graph, [problem.objective])
        self._lo, self._hi = floats(row.lo for row in self.rows), floats(row.hi for row in self.rows)
        self._indicator = ints(row.indicator for row in self.rows)
        self._continuous = ~problem.integer_mask()[self._matrix.idx]
        self._tolerance = tolerance
        side_sizes = np.abs([self._lo, self._hi])
        side_sizes = np.where(np.isfinite(side_sizes), side_sizes, 0.0).max(axis=0, initial=0.0)
        stated = floats(math.inf if row.stated_side is None else row.stated_side for row in self.rows)
        self._side_sizes = np.minimum(side_sizes, stated)
        tiny = np.where((stated > 0) & (stated < tol.TINY_SIDE), stated, side_sizes)
        self._tiny = np.flatnonzero((tiny > 0) & (tiny < tol.TINY_SIDE) & as_stated)
        self._tiny_sides = tiny[self._tiny]
        terms = [
            (k, Form({ref: c})) for k, r in enumerate(self._tiny.tolist()) for ref, c in self.rows[r].terms.items()
        ]
        self._tiny_terms, self._tiny_rows = Tape.of(problem.graph, [t for _, t in terms]), ints(k for k, _ in terms)

    def objective(self, x: Floats) -> float:
        """The value of the objective at ``x``, or NaN where it is undefined."""
        return float(values(self._objective, x)[0])

    def violated(self, x: Floats, share: float = 1.0) -> list[int]:
        """The positions in ``rows`` of those that are undefined at ``x``, or off by over ``share`` of their tolerance.

        An indicator constraint counts only if its literal holds exactly at ``x``.
        """
        count = len(self._matrix.lo)
        entries = self._matrix.val * x[self._matrix.idx]
        activity = np.concatenate([np.bincount(self._row_of_entries, entries, count), values(self._tape, x)])
        # A large linear row gets a larger tolerance, but only for its continuous terms, so that a big M adds none.
        size = np.zeros(len(activity))
        size[:count] = np.bincount(self._row_of_entries, np.abs(entries) * self._continuous, count)
        allowed = self._tolerance * np.maximum(1.0, np.minimum(tol.LARGE_ROW_SHARE * size, self._side_sizes))
        if len(self._tiny):  # a tiny side scales the tolerance down, but only as far as the size of the terms allows
            terms = np.bincount(self._tiny_rows, np.abs(values(self._tiny_terms, x)), len(self._tiny))
            allowed[self._tiny] = self._tolerance * np.clip(tol.TINY_SIDE * terms, self._tiny_sides, 1.0)
        allowed = share * allowed + tol.ROUNDING * np.abs(activity)
        is_violated = ~((activity >= self._lo - allowed) & (activity <= self._hi + allowed))
        rows = is_violated.nonzero()[0]
        indicator = self._indicator[rows]
        return rows[hold_at(indicator, x)].tolist() if len(x) else rows.tolist()
