"""Whether a point of the search is a solution of the user's problem, and what its objective is."""

import math
from functools import cached_property

import numpy as np

from pyomo_minlpext.compiled import Floats
from pyomo_minlpext.problem.feasibility import FeasibilityChecker
from pyomo_minlpext.problem.operators import UNIT_ROUNDOFF
from pyomo_minlpext.problem.points import Recomputation
from pyomo_minlpext.problem.problem import Problem
from pyomo_minlpext.problem.projection import Projection
from pyomo_minlpext.problem.units import Units

#: A solution is accurate if it needs no more than this share of the tolerance.
_ACCURATE = 1e-2


class SolutionChecker:
    """A solution meets the tolerance both in the scaled problem and in the user's own.

    The first keeps the tolerance from all but removing a row of tiny numbers. The second is what was promised.
    """

    def __init__(self, problem: Problem, tolerance: float, units: Units | None = None) -> None:
        """``problem`` is the scaled one of the ``units``, if there are any."""
        self._problem, self._box, self._integer = problem, problem.box(), problem.integer_mask()
        self._checker = FeasibilityChecker(problem, tolerance, as_stated=units is not None and units.is_identity())
        self._units = units if units is not None and not units.is_identity() else None
        if self._units is not None:
            original = self._units.original
            self._original_checker, self._original_box = (
                FeasibilityChecker(original, tolerance, as_stated=True),
                original.box(),
            )
            self._original_dependents = Recomputation(original, original.dependents[::-1])
        self.use_reformulation(problem)

    def use_reformulation(self, reformulation: Problem) -> None:
        """Take points of a reformulation from now on."""
        self._way_back = Recomputation(reformulation, reformulation.dependents[::-1])

    def solution(self, x: Floats, useful_below: float = math.inf) -> tuple[Floats, float]:
        """The point of the scaled problem behind ``x``, and its objective, which is infinite if it is not feasible.

        A point that only the user's units reject is projected onto the rows, if its objective is useful.
        """
        point = x[: self._problem.size].copy()
        point[self._integer] = np.rint(point[self._integer]) + 0.0
        np.clip(point, *self._box, out=point)
        self._way_back.apply(point)
        np.clip(point, *self._box, out=point)
        value = self._scaled_value(point)
        if self._units is None or value == math.inf:
            return point, value
        if (original := self._original_value(self._units, point)) < math.inf or not value < useful_below:
            return point, original
        return self.projected(point)

    def is_accurate(self, point: Floats) -> bool:
        """Whether a solution meets the scaled rows within a small share of the tolerance."""
        return not self._checker.violated(point, _ACCURATE)

    def projected(self, point: Floats) -> tuple[Floats, float]:
        """A solution moved onto its rows, or just inside them, and its objective."""
        point = self._projection(point)
        if self._units is None:
            return point, self._scaled_value(point)
        return point, self._original_value(self._units, point) if self._scaled_value(point) < math.inf else math.inf

    def original(self, point: Floats) -> Floats:
        """A solution in the user's units."""
        if self._units is None:
            return point
        own = np.clip(self._units.to_original(point), *self._original_box)
        self._original_dependents.apply(own)
        return own

    @cached_property
    def _projection(self) -> Projection:
        offsets = np.zeros(self._problem.size) if self._units is None else np.abs(self._units.shift) / self._units.scale
        return Projection(self._problem, UNIT_ROUNDOFF * offsets)

    def _scaled_value(self, point: Floats) -> float:
        if self._checker.violated(point):
            return math.inf
        value = self._checker.objective(point)
        feasible = math.isfinite(value) and (point[self._integer] % 1 == 0).all() and np.isfinite(point).all()
        return value if feasible else math.inf

    def _original_value(self, units: Units, point: Floats) -> float:
        own = self.original(point)
        value = math.inf if self._original_checker.violated(own) else self._original_checker.objective(own)
        return value * units.objective_factor if math.isfinite(value) else math.inf
