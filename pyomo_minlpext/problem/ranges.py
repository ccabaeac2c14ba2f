"""The ranges of expressions over a box by interval arithmetic, for proofs and for the bounds of auxiliary variables."""

from __future__ import annotations

import math
from collections.abc import Iterable
from functools import lru_cache

from pyomo_minlpext import tolerances as tol
from pyomo_minlpext.problem.graph import Form
from pyomo_minlpext.problem.intervals import product_range, unary_range
from pyomo_minlpext.problem.operators import INF, MAX, MUL, POW, SUM, shape
from pyomo_minlpext.problem.problem import Bounds, Problem


class Ranges:
    """Computes and caches ranges over the problem's box. A ref in ``given`` has the range given there instead."""

    def __init__(self, problem: Problem, given: Bounds | None = None) -> None:
        self.problem = problem
        self.overrides = given or {}
        self._known = dict(self.overrides)

    def of(self, ref: int) -> tuple[float, float]:
        """The range of a ref over the points where it is defined. ``lo > hi`` means that there are none."""
        known = self._known
        if ref in known:
            return known[ref]
        if ref >= 0:
            return self.problem.lb[ref], self.problem.ub[ref]
        for node in self.problem.graph.below([ref], known):
            known[node] = self._compute(node)
        return known[ref]

    def max_abs(self, ref: int) -> float:
        """A bound on the absolute value of a ref: the greatest in its range."""
        return max(map(abs, self.of(ref)))

    def of_form(self, form: Form) -> tuple[float, float]:
        """The range of a form over the points where it is defined."""
        return self._sum(form.const, form.terms.items())

    def bounds_for(self, definition: Form) -> tuple[float, float]:
        """Bounds for a variable that equals the form: its range, widened, and relaxed where too large for an LP."""
        lo, hi = sorted(self.of_form(definition))
        # Proofs of convexity rest on the sign of the bounds, so the widening keeps it.
        return (
            min(lo - tol.SUM_ROUNDING * abs(lo), tol.LARGEST_BOUND) if lo > -tol.LARGEST_BOUND else -INF,
            max(hi + tol.SUM_ROUNDING * abs(hi), -tol.LARGEST_BOUND) if hi < tol.LARGEST_BOUND else INF,
        )

    def _sum(self, const: float, terms: Iterable[tuple[int, float]]) -> tuple[float, float]:
        """The range of a constant plus a weighted sum of refs."""
        lows, highs = [const], [const]
        for ref, coef in terms:
            lo, hi = self.of(ref)
            if lo > hi:
                return INF, -INF
            low, high = (coef * lo, coef * hi) if coef > 0 else (coef * hi, coef * lo)
            lows.append(tol.NEAR_OVERFLOW if low > tol.NEAR_OVERFLOW else low)
            highs.append(-tol.NEAR_OVERFLOW if high < -tol.NEAR_OVERFLOW else high)
        # Summed exactly and not widened, so that 1 - x stays nonnegative on [0, 1].
        return (
            math.fsum(lows) if min(lows) > -tol.NEAR_OVERFLOW else -INF,
            math.fsum(highs) if max(highs) < tol.NEAR_OVERFLOW else INF,
        )

    def _compute(self, ref: int) -> tuple[float, float]:
        """The range of a node, from those of its arguments."""
        op, args, coefs, param = self.problem.graph[ref]
        if op == SUM:
            return self._sum(param, zip(args, coefs))
        ranges = list(map(self.of, args))
        for lo, hi in ranges:
            if lo > hi:
                return INF, -INF
        if op == MUL:
            return product_range(*ranges[0], *ranges[1])
        if op == MAX:
            return max(lo for lo, _ in ranges), max(hi for _, hi in ranges)
        return unary_range(op, param, *ranges[0])

    def domain_limits(self, refs: Iterable[int]) -> list[tuple[int, float, float]]:
        """The arguments within the expressions ``refs`` that may leave the domain of their function.

        Each is returned as (ref, lo, hi), with the bounds of the domain. A bound that it cannot violate is infinite.
        """
        limits = []
        graph = self.problem.graph
        for ref in graph.below(refs):
            op, args, _, param = graph[ref]
            if op >= POW and (domain := _domain(op, param)) != (-INF, INF):
                (domain_lo, domain_hi), (lo, hi) = domain, self.of(args[0])
                if lo < domain_lo or hi > domain_hi:
                    limits.append(
                        (args[0], domain_lo if lo < domain_lo else -INF, domain_hi if hi > domain_hi else INF)
                    )
        return limits

    def is_finite(self, refs: Iterable[int]) -> bool:
        """Whether the expressions are defined and bounded on the whole box."""
        refs = list(refs)
        bounds = (bound for ref in self.problem.graph.below(refs) for bound in self.of(ref))
        return all(map(math.isfinite, bounds)) and not self.domain_limits(refs)


@lru_cache(maxsize=256)
def _domain(op: int, param: float) -> tuple[float, float]:
    """The least and the greatest argument of a univariate operator."""
    return shape(op, param)[:2]
