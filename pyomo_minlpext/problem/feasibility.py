"""Checking a point against the rows of a problem, within a tolerance."""

import math

import numpy as np

from pyomo_minlpext import tolerances as tol
from pyomo_minlpext.compiled import Floats
from pyomo_minlpext.problem.derivatives import values
from pyomo_minlpext.problem.graph import Form
from pyomo_minlpext.problem.problem import ALWAYS, Problem
from pyomo_minlpext.problem.tape import Matrix, Tape, floats, ints


class FeasibilityChecker:
    """Evaluates a problem's own rows and objective."""

    def __init__(self, problem: Problem, tolerance: float, as_stated: bool = False) -> None:
        """With ``as_stated``, the rows are in the user's units, where a tiny side is held relative to itself."""
        linear = [row for row in problem.rows if row.is_linear()]
        nonlinear = [row for row in problem.rows if not row.is_linear()]
        self.rows = linear + nonlinear
        self._matrix = Matrix.of(linear)
        self._row_of_entries = self._matrix.row_of_entries()
        self._tape = Tape.of(problem.graph, [Form(row.terms) for row in nonlinear])
        self._objective = Tape.of(problem.graph, [problem.objective])
        self._lo, self._hi = floats(row.lo for row in self.rows), floats(row.hi for row in self.rows)
        self._indicator = ints(row.indicator for row in self.rows)
        self._continuous = ~problem.integer_mask()[self._matrix.idx]
        self._tolerance = tolerance
        sides = np.abs([self._lo, self._hi])
        sides = np.where(np.isfinite(sides), sides, 0.0).max(axis=0, initial=0.0)
        stated = floats(math.inf if row.stated_side is None else row.stated_side for row in self.rows)
        self._sides = np.minimum(sides, stated)
        tiny = np.where((stated > 0) & (stated < tol.TINY_SIDE), stated, sides)
        self._tiny = np.flatnonzero((tiny > 0) & (tiny < tol.TINY_SIDE) & as_stated)
        self._tiny_sides = tiny[self._tiny]
        terms = [
            (k, Form({ref: c})) for k, r in enumerate(self._tiny.tolist()) for ref, c in self.rows[r].terms.items()
        ]
        self._tiny_terms, self._tiny_rows = Tape.of(problem.graph, [t for _, t in terms]), ints(k for k, _ in terms)

    def objective(self, x: Floats) -> float:
        return float(values(self._objective, x)[0])

    def violated(self, x: Floats, share: float = 1.0) -> list[int]:
        """The positions in ``rows`` of the enforced rows that are undefined, or off by that share of the tolerance."""
        count = len(self._matrix.lo)
        entries = self._matrix.val * x[self._matrix.idx]
        level = np.concatenate([np.bincount(self._row_of_entries, entries, count), values(self._tape, x)])
        # A large row gets more room, but only for its continuous part: a big M buys none.
        size = np.zeros(len(level))
        size[:count] = np.bincount(self._row_of_entries, np.abs(entries) * self._continuous, count)
        room = self._tolerance * np.maximum(1.0, np.minimum(tol.LARGE_ROW_SHARE * size, self._sides))
        if len(self._tiny):  # an epsilon beside terms of ordinary size is held as closely as those allow
            terms = np.bincount(self._tiny_rows, np.abs(values(self._tiny_terms, x)), len(self._tiny))
            room[self._tiny] = self._tolerance * np.clip(tol.TINY_SIDE * terms, self._tiny_sides, 1.0)
        room = share * room + tol.ROUNDING * np.abs(level)
        broken = ~((level >= self._lo - room) & (level <= self._hi + room))
        rows = broken.nonzero()[0]
        indicator = self._indicator[rows]
        return rows[(indicator == ALWAYS) | (x[indicator >> 1] == indicator & 1)].tolist() if len(x) else rows.tolist()
