"""The best point found and the best bound proved."""

import math
from collections.abc import Callable
from fractions import Fraction
from typing import Any

from pyomo_minlpext import tolerances as tol
from pyomo_minlpext.compiled import Floats
from pyomo_minlpext.control.debug_solution import DebugSolution
from pyomo_minlpext.control.settings import Settings
from pyomo_minlpext.control.solution_checker import SolutionChecker
from pyomo_minlpext.control.solutions import SolutionPool
from pyomo_minlpext.problem.problem import Problem
from pyomo_minlpext.problem.units import Units


class Incumbent:
    """Accepts a point only after judging it on the user's own problem, with its integers rounded.

    The search looks only for points better than ``cutoff``, and may discard all others.
    Points and values are those of the scaled problem, if there are ``units``.
    """

    def __init__(
        self,
        problem: Problem,
        settings: Settings,
        debug: DebugSolution,
        announce: Callable[[str], None],
        units: Units | None = None,
    ) -> None:
        self.point: Floats | None = None
        self.value = math.inf
        self.cutoff = math.inf
        self.bound = -math.inf
        self._debug, self._announce = debug, announce
        # The absolute gap holds both for the objective as it is given and as it is scaled.
        unit = 1.0 if units is None else min(units.objective_factor, 1.0)
        self._abs_gap = unit * max(settings.abs_gap, tol.SMALLEST_GAP)
        self._rel_gap = max(settings.rel_gap, tol.SMALLEST_GAP)
        self.checker = SolutionChecker(problem, settings.feasibility_tolerance, units)
        self._step = _objective_step(problem)
        self._discarded = math.inf
        self.pool = SolutionPool(settings.pool_size, problem.integer_mask())

    def __getstate__(self) -> dict[str, Any]:
        """A worker's copy announces nothing."""
        return vars(self) | {"_announce": str}

    def use_reformulation(self, reformulation: Problem) -> None:
        """Take points of a reformulation from now on."""
        self.checker.use_reformulation(reformulation)

    def check(self, x: Floats) -> tuple[Floats, float]:
        """The solution behind ``x`` and its objective, which is infinite if it is not feasible."""
        return self.checker.solution(x, useful_below=self.value)

    def try_solution(self, x: Floats, found_by: str) -> bool:
        """Keep the point if it is feasible and better. Say whether it is feasible."""
        point, value = self.check(x)
        if value < math.inf:
            self.pool.add(value, point)
        if value < self.value:
            self.point, self.value = point, value
            # Nine tenths, so that the gap is met whichever bound it is taken relative to.
            gap, step = 0.9 * self.allowed_gap(value), 0.999 * self._step
            self.set_cutoff(value - max(gap, step))
            if step >= gap and self.cutoff == value - step:  # no objective value lies strictly between two steps
                self._discarded = value
            self._announce(found_by)
        return value < math.inf

    def allowed_gap(self, value: float) -> float:
        """How far the bound may lie below a solution of this value that is called optimal."""
        return max(self._abs_gap, self._rel_gap * abs(value))

    def set_cutoff(self, cutoff: float) -> None:
        if cutoff < self.cutoff:
            self.cutoff = self._discarded = cutoff
            self._debug.set_cutoff(cutoff)

    def update_bound(self, bound: float) -> None:
        """Record a lower bound on the objective of the points that are better than the cutoff."""
        self.bound = min(max(self.bound, self._discarded if bound >= self.cutoff else bound), self.value)

    def is_gap_closed(self) -> bool:
        return self.bound >= self.cutoff


def _objective_step(problem: Problem) -> float:
    """A number that divides the difference of any two objective values, or zero."""
    terms = problem.objective.terms
    if not terms or not all(ref >= 0 and problem.integer[ref] for ref in terms):
        return 0.0
    coefs = set(terms.values())
    fractions = [Fraction(coef).limit_denominator(1000) for coef in coefs]
    if any(abs(float(fraction) - coef) > tol.ROUNDING * abs(coef) for fraction, coef in zip(fractions, coefs)):
        return 0.0
    return math.gcd(*(f.numerator for f in fractions)) / math.lcm(*(f.denominator for f in fractions))
