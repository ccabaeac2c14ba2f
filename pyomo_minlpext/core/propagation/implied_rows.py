"""The propagator of the rows that the search adds: surrogate aggregations, and those that break symmetry.

A sum of rows adds nothing to an LP that has those rows, but interval arithmetic can see more in it than in its parts.
"""

import math
from dataclasses import replace

from pyomo_minlpext.core.compiled import Ints
from pyomo_minlpext.core.problem.problem import ALWAYS, Box, Problem, Row
from pyomo_minlpext.core.problem.tape import Matrix, ints
from pyomo_minlpext.core.propagation.fbbt import Fbbt


class ImpliedRows:
    """Rows that an optimum of ``problem`` meets. There are none at first."""

    def __init__(self, problem: Problem, tolerance: float) -> None:
        self._problem, self._tolerance = problem, tolerance
        self._fbbt: Fbbt | None = None
        self.rows: list[Row] = []
        #: The linear ones among them, each with an upper side only. A kernel propagates those.
        self.linear = Matrix.of([])

    def add(self, rows: list[Row]) -> None:
        """Propagate these rows too from now on."""
        self.rows += rows
        linear = [row for row in self.rows if _is_plain(row)]
        forms = [form for row in linear for form in row.as_inequalities()]
        self.linear = Matrix.of([Row.of(form, -math.inf, self._tolerance) for form in forms])
        if others := [row for row in self.rows if not _is_plain(row)]:
            self._fbbt = Fbbt(replace(self._problem, rows=others, atoms=[]), self._tolerance)

    def is_active(self) -> bool:
        """Whether there are any rows beyond the linear ones."""
        return self._fbbt is not None

    def propagate(self, box: Box, cutoff: float) -> Ints | None:
        """Run FBBT on all those rows, since they are few."""
        return ints([]) if self._fbbt is None else self._fbbt.moved_by_run(box)


def _is_plain(row: Row) -> bool:
    return row.is_linear() and row.indicator == ALWAYS
