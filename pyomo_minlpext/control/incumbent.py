"""The best point found and the best bound proved."""

import math
from collections.abc import Callable
from fractions import Fraction
from typing import Any

import numpy as np

from pyomo_minlpext.compiled import Floats
from pyomo_minlpext.control.gate import Gate
from pyomo_minlpext.control.settings import Settings
from pyomo_minlpext.control.solutions import SolutionPool
from pyomo_minlpext.problem.points import Judge, Recomputation
from pyomo_minlpext.problem.problem import Problem

#: No LP resolves a relative gap below this.
_SMALLEST_GAP = 1e-9


class Incumbent:
    """Accepts a point only after judging it on the user's own problem, with its integers rounded.

    The search looks only for points better than ``cutoff``, and may discard all others.
    """

    def __init__(self, problem: Problem, settings: Settings, gate: Gate, announce: Callable[[str], None]) -> None:
        self.point: Floats | None = None
        self.value = math.inf
        self.cutoff = math.inf
        self.bound = -math.inf
        self._problem, self._gate, self._announce = problem, gate, announce
        self._abs_gap, self._rel_gap = settings.abs_gap, settings.rel_gap
        self._judge = Judge(problem, settings.feasibility_tolerance)
        self._box, self._integer = problem.box(), problem.integer_mask()
        self._step = _objective_step(problem)
        self._discarded = math.inf
        self.pool = SolutionPool(settings.pool_size, self._integer)
        self.follow(problem)

    def __getstate__(self) -> dict[str, Any]:
        """A worker's copy announces nothing."""
        return vars(self) | {"_announce": str}

    def follow(self, reformulation: Problem) -> None:
        """Take points of a reformulation from now on."""
        self._way_back = Recomputation(reformulation, reformulation.dependents[::-1])

    def judged(self, x: Floats) -> tuple[Floats, float]:
        """The user's point behind ``x`` and its objective, which is infinite if it is not feasible."""
        point = x[: self._problem.size].copy()
        point[self._integer] = np.rint(point[self._integer]) + 0.0
        np.clip(point, *self._box, out=point)
        self._way_back.apply(point)
        np.clip(point, *self._box, out=point)
        if self._judge.violated(point):
            return point, math.inf
        value = self._judge.objective(point)
        feasible = math.isfinite(value) and (point[self._integer] % 1 == 0).all() and np.isfinite(point).all()
        return point, value if feasible else math.inf

    def offer(self, x: Floats, finder: str) -> bool:
        """Keep the point if it is feasible and better. Say whether it is feasible."""
        point, value = self.judged(x)
        if value < math.inf:
            self.pool.offer(value, point)
        if value < self.value:
            self.point, self.value = point, value
            # Nine tenths, so that the gap is met whichever bound it is taken relative to.
            gap = 0.9 * max(self._abs_gap, self._rel_gap * abs(value), _SMALLEST_GAP * max(1, abs(value)))
            step = 0.999 * self._step
            self.look_below(value - max(gap, step))
            if step >= gap and self.cutoff == value - step:  # no objective value lies strictly between two steps
                self._discarded = value
            self._announce(finder)
        return value < math.inf

    def look_below(self, cutoff: float) -> None:
        if cutoff < self.cutoff:
            self.cutoff = self._discarded = cutoff
            self._gate.set_cutoff(cutoff)

    def prove(self, bound: float) -> None:
        """Record a lower bound on the objective of the points that are better than the cutoff."""
        self.bound = min(max(self.bound, self._discarded if bound >= self.cutoff else bound), self.value)

    def is_closed(self) -> bool:
        return self.bound >= self.cutoff


def _objective_step(problem: Problem) -> float:
    """A number that divides the difference of any two objective values, or zero."""
    terms = problem.objective.terms
    if not terms or not all(ref >= 0 and problem.integer[ref] for ref in terms):
        return 0.0
    coefs = set(terms.values())
    fractions = [Fraction(coef).limit_denominator(1000) for coef in coefs]
    if any(abs(float(fraction) - coef) > 1e-15 * abs(coef) for fraction, coef in zip(fractions, coefs)):
        return 0.0
    return math.gcd(*(f.numerator for f in fractions)) / math.lcm(*(f.denominator for f in fractions))
