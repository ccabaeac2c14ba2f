"""The ranges of expressions over a box by interval arithmetic, for proofs and for the bounds of auxiliary variables."""

from __future__ import annotations

import math
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np

from pyomo_minlpext import tolerances as tol
from pyomo_minlpext.core.compiled import Floats, inner, kernel
from pyomo_minlpext.core.problem.graph import Form
from pyomo_minlpext.core.problem.intervals import product_range, unary_range
from pyomo_minlpext.core.problem.nodes import NodeArrays
from pyomo_minlpext.core.problem.operators import ATANH, INF, LOG, LOG_MEAN, MAX, MUL, PARTIAL, POW, SUM, TAN, shape
from pyomo_minlpext.core.problem.problem import Bounds, Problem, Row

#: The kernel computes all the ranges in the time that Python takes for about this share of them.
_BULK_SHARE = 0.02


class Ranges:
    """Computes and caches ranges over the problem's box. A ref in ``given`` has the range given there instead."""

    def __init__(self, problem: Problem, given: Bounds | None = None) -> None:
        self.problem = problem
        self.overrides = given or {}
        self._known = dict(self.overrides)
        self._lows: Sequence[Any] = ()
        self._highs: Sequence[Any] = ()
        #: About how many nodes have been computed one by one.
        self._effort = 0

    def compute_all(self) -> tuple[Floats, Floats]:
        """Compute the ranges of all the graph's nodes in one pass, for a caller that needs most of them.

        Returns them as ``node_ranges`` does. No range may be ``given``.
        """
        graph = self.problem.graph
        lows, highs = np.empty((2, graph.size))
        node_ranges(graph.arrays, *self.problem.box(), lows, highs)
        self._lows, self._highs = lows.data, highs.data
        return lows, highs

    def of(self, ref: int) -> tuple[float, float]:
        """The range of a ref over the points where it is defined. ``lo > hi`` means that there are none."""
        known = self._known
        if ref in known:
            return known[ref]
        if ref >= 0:
            return self.problem.lb[ref], self.problem.ub[ref]
        if ~ref < len(self._lows) and (lo := self._lows[~ref]) == lo:
            return lo, self._highs[~ref]
        graph = self.problem.graph
        self._effort += graph.height(ref)
        if self._effort > 10 + _BULK_SHARE * (graph.size + self.problem.size) and not (self.overrides or self._lows):
            self.compute_all()
            return self.of(ref)
        if graph.height(ref) == 1 and len(graph[ref].args) <= 2:  # that is quicker than to store it
            return self._compute(ref)
        for node in graph.below([ref], known):
            known[node] = self._compute(node)
        return known[ref]

    def max_abs(self, ref: int) -> float:
        """A bound on the absolute value of a ref: the greatest in its range."""
        return max(map(abs, self.of(ref)))

    def of_form(self, form: Form) -> tuple[float, float]:
        """The range of a form over the points where it is defined."""
        return self._sum(form.const, form.terms.items())

    def bounds_for(self, ref: int) -> tuple[float, float]:
        """Bounds for a variable that equals a ref: its range, widened, and relaxed where too large for an LP."""
        lo, hi = self.of(ref)
        if lo > hi:
            return -INF, INF
        # Proofs of convexity rest on the sign of the bounds, so the widening keeps it.
        return (
            min(lo - tol.SUM_ROUNDING * abs(lo), tol.LARGEST_BOUND) if lo > -tol.LARGEST_BOUND else -INF,
            max(hi + tol.SUM_ROUNDING * abs(hi), -tol.LARGEST_BOUND) if hi < tol.LARGEST_BOUND else INF,
        )

    def new_variable(self, ref: int) -> int:
        """Add a variable to the problem that is defined as a ref, within ``bounds_for`` it. Return its index."""
        j = self.problem.add_variable(*self.bounds_for(ref))
        self.problem.definition_refs[j] = ref
        return j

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
        for op, (argument,), _, param in map(graph.__getitem__, graph.find(refs, PARTIAL)):
            (domain_lo, domain_hi), (lo, hi) = shape(op, param)[:2], self.of(argument)
            if lo < domain_lo or hi > domain_hi:
                limits.append((argument, domain_lo if lo < domain_lo else -INF, domain_hi if hi > domain_hi else INF))
        return limits

    def domain_inequalities(self, refs: Iterable[int], without: Iterable[int] = ()) -> list[Form]:
        """The ``domain_limits`` of some expressions as inequalities ``g <= 0``, ``without`` those of some others."""
        others, graph = set(self.domain_limits(without)), self.problem.graph
        limits = (limit for limit in self.domain_limits(refs) if limit not in others)
        return [side for ref, lo, hi in limits for side in Row.of(graph.form(ref), lo, hi).as_inequalities()]

    def is_defined(self, refs: list[int]) -> bool:
        """Whether the expressions have a value on the whole box. A removable singularity counts as a pole."""
        graph = self.problem.graph
        for ref in graph.find(refs, PARTIAL):
            op, (argument,), _, param = graph[ref]
            lo, hi = self.of(argument)
            has_pole_at_zero = (op == POW and param < 0) or op == LOG
            if (has_pole_at_zero and lo <= 0 <= hi) or (op == LOG_MEAN and (lo <= 0 or lo <= 1 <= hi)):
                return False
            if op in (TAN, ATANH) and self.max_abs(ref) == INF:
                return False
        return not self.domain_limits(refs)

    def is_finite(self, refs: Iterable[int]) -> bool:
        """Whether the expressions are defined and bounded on the whole box."""
        refs = list(refs)
        bounds = (bound for ref in self.problem.graph.below(refs) for bound in self.of(ref))
        return all(map(math.isfinite, bounds)) and not self.domain_limits(refs)


@inner
def _range_of(ref: int, lb: Floats, ub: Floats, lows: Floats, highs: Floats) -> tuple[float, float]:
    """The range of a variable or of a node that is done. It is NaN for a variable outside the box."""
    if ref < 0:
        return lows[~ref], highs[~ref]
    return (lb[ref], ub[ref]) if ref < len(lb) else (math.nan, math.nan)


@inner
def _rounding_error(a: float, b: float) -> float:
    """What rounding takes from ``a + b``, exactly (Knuth's two-sum). It is zero if the sum is infinite."""
    total = a + b
    return (a - (total - (total - a))) + (b - (total - a)) if math.isfinite(total) else 0.0


@kernel
def node_ranges(nodes: NodeArrays, lb: Floats, ub: Floats, lows: Floats, highs: Floats) -> None:
    """Write the range of each node, with the very values of ``Ranges.of``, or else NaN.

    NaN is left where a range is empty or near overflow, or where a sum is not exact even with its rounding errors.
    """
    for k in range(len(lows)):
        op, first = nodes.op[k], nodes.ptr[k]
        low = high = nodes.param[k] if op == SUM else -INF
        low_error = high_error = 0.0
        is_known = abs(nodes.param[k]) < tol.NEAR_OVERFLOW
        for e in range(first, nodes.ptr[k + 1]):
            lo, hi = _range_of(nodes.args[e], lb, ub, lows, highs)
            is_known &= lo <= hi
            if not is_known:
                break
            if op == SUM:
                coef = nodes.coefs[e]
                lo, hi = (coef * lo, coef * hi) if coef > 0 else (coef * hi, coef * lo)
                is_usual = (abs(lo) < tol.NEAR_OVERFLOW or lo == -INF) and (abs(hi) < tol.NEAR_OVERFLOW or hi == INF)
                lost_low, lost_high = _rounding_error(low, lo), _rounding_error(high, hi)
                is_exact = _rounding_error(low_error, lost_low) == _rounding_error(high_error, lost_high) == 0.0
                is_known = is_usual and is_exact
                low, high = low + lo, high + hi
                low_error, high_error = low_error + lost_low, high_error + lost_high
            elif op == MAX:
                low, high = max(low, lo), max(high, hi)
            elif op != MUL:
                low, high = unary_range(op, nodes.param[k], lo, hi)
            else:
                low, high = product_range(low, high, lo, hi) if e > first else (lo, hi)
        low, high = low + low_error, high + high_error
        lows[k], highs[k] = (low, high) if is_known and low <= high else (math.nan, math.nan)
