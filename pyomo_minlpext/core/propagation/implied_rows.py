"""The propagator of the rows that the search adds: surrogate aggregations, and those that break symmetry.

A sum of rows adds nothing to an LP that has those rows, but interval arithmetic can see more in it than in its parts.
"""

import math
from dataclasses import replace

from pyomo_minlpext.core.compiled import Ints
from pyomo_minlpext.core.problem.problem import ALWAYS, Box, Problem, Row
from pyomo_minlpext.core.problem.tape import Matrix
from pyomo_minlpext.core.propagation.fbbt import Fbbt


class ImpliedRows:
    """Rows that an optimum of ``problem`` meets. There are none at first."""

    def __init__(self, problem: Problem, tolerance: float) -> None:
        self._problem, self._tolerance = problem, tolerance
        self._fbbt: Fbbt | None = None
        self.rows: list[Row] = []
        #: The same rows with an upper side only, for compiled nodes. None if one is nonlinear.
        self.linear: Matrix | None = Matrix.of([])

    def add(self, rows: list[Row]) -> None:
        """Propagate these rows too from now on."""
        self.rows += rows
        if rows:
            self._fbbt = Fbbt(replace(self._problem, rows=self.rows, atoms=[]), self._tolerance)
            sides = [Row.of(form, -math.inf, self._tolerance) for row in self.rows for form in row.as_inequalities()]
            is_linear = all(row.is_linear() and row.indicator == ALWAYS for row in self.rows)
            self.linear = Matrix.of(sides) if is_linear else None

    def is_active(self) -> bool:
        """Whether there are any rows."""
        return self._fbbt is not None

    def propagate(self, box: Box, before: Box, changed: Ints, cutoff: float, path: list[int]) -> Ints | None:
        """Run FBBT on all the rows, since they are few."""
        return changed[:0] if self._fbbt is None else self._fbbt.moved_by_run(box)
