"""Proofs of convexity over a box: composition rules first, then the structures that they miss.

"Convex" includes the domain: the points of the box where the expression is defined form a convex set.
"""

from __future__ import annotations

import math

from pyomo_minlpext.problem import operators as ops
from pyomo_minlpext.problem import structures, univariate
from pyomo_minlpext.problem.graph import Form
from pyomo_minlpext.problem.problem import Bounds, Problem
from pyomo_minlpext.problem.quadratic import (
    affine_factors,
    blocks,
    expand,
    expands_accurately,
    expansion_error,
    sum_of_pairs,
    sum_of_squares,
)
from pyomo_minlpext.problem.ranges import Ranges
from pyomo_minlpext.problem.structures import AFFINE, CONCAVE, CONVEX, UNKNOWN, signed
from pyomo_minlpext.problem.time_checks import checking_time_limit

#: The other rules look at all that lies below a node, which down a deep expression would take quadratic time.
_HIGHEST_STRUCTURE = 100


class Curvature:
    """Answers with a set of the flags CONVEX and CONCAVE, and keeps the rule that proved it."""

    def __init__(self, problem: Problem, given: Bounds | None = None) -> None:
        self.graph = problem.graph
        self.ranges = Ranges(problem, given)
        self.reasons: dict[int, str] = {}
        self._flags: dict[int, int] = {}

    def narrowed(self, bounds: Bounds) -> Curvature:
        return Curvature(self.ranges.problem, self.ranges.given | bounds)

    def of(self, ref: int) -> int:
        if ref >= 0:
            return AFFINE
        if ref not in self._flags:
            for node in self.graph.below([ref], self._flags):
                self._flags[node] = UNKNOWN  # a rule may come back to the node that it is proving
                self._flags[node], self.reasons[node] = self._prove(node)
        return self._flags[ref]

    def is_convex(self, ref: int, coef: float) -> bool:
        return bool(signed(self.of(ref), coef) & CONVEX)

    def convex_terms(self, form: Form) -> tuple[Form, Form]:
        """Split into a form whose terms are each convex, and the terms that are left. Rounding only lowers them."""
        proved, left = self._sort(form)
        # Squares of long sums are multiplied out only if the short ones do not suffice. Products with
        # binaries can be made linear, so they may stay out of a block that they would spoil.
        for longest, with_binaries in ((1, True), (math.inf, True), (math.inf, False)):
            if any(affine_factors(self.graph, ref) for ref in left.terms):
                attempt = self._regroup_quadratic(form, longest, with_binaries)
                if self._difficulty(attempt[1]) < self._difficulty(left):
                    proved, left = attempt
        return self._regroup_univariate(proved, left) if left.terms else (proved, left)

    def slope(self, ref: int) -> int:
        """1 or -1 if a function of one argument rises or falls over the range of that argument, else 0."""
        op, args, _, param = self.graph[ref]
        first, _, left, right, _, _ = ops.shape(op, param)
        lo, hi = self.ranges.of(args[0])
        pole = op == ops.POW and param < 0
        return right if max(lo, first) >= 0 else left if hi <= 0 or (left == right and not pole) else 0

    def _sort(self, form: Form) -> tuple[Form, Form]:
        proved, left = Form(const=form.const), Form()
        for ref, coef in checking_time_limit(form.terms.items()):
            (proved if self.is_convex(ref, coef) else left).terms[ref] = coef
        return proved, left

    def _has_binary(self, ref: int) -> bool:
        """Whether a factor of a quadratic term is one binary."""
        problem = self.ranges.problem
        factors = (self.graph.variables([factor]) for factor in affine_factors(self.graph, ref) or ())
        return any(len(own) == 1 and own[0] < problem.size and problem.is_binary(own[0]) for own in factors)

    def _difficulty(self, left: Form) -> tuple[int, int]:
        return sum(not self._has_binary(ref) for ref in left.terms), len(left.terms)

    def _regroup_quadratic(self, form: Form, longest: float, with_binaries: bool) -> tuple[Form, Form]:
        graph, kept, opened = self.graph, Form(), Form(const=form.const)
        for ref, coef in form.terms.items():
            factors = affine_factors(graph, ref) if with_binaries or not self._has_binary(ref) else None
            short = factors and len(graph.form(factors[0]).terms) <= longest
            (opened if factors and (short or not self.is_convex(ref, coef)) else kept).terms[ref] = coef
        if not expands_accurately(graph, opened, self.ranges.reach):
            return self._sort(form)
        pairs, linear = expand(graph, opened)
        kept.add(linear).const -= expansion_error(graph, opened)
        for block in checking_time_limit(blocks(pairs), 8):
            convex = block.squares if block.is_convex() else None
            kept.add(sum_of_squares(graph, convex) if convex else sum_of_pairs(graph, block.pairs))
        return self._sort(kept)

    def _regroup_univariate(self, proved: Form, left: Form) -> tuple[Form, Form]:
        """Terms in the same one variable may be convex together."""
        groups: dict[int, Form] = {}
        for ref, coef in (proved.nonlinear_terms() | left.terms).items():
            if len(variables := self.graph.variables([ref])) == 1:
                groups.setdefault(variables[0], Form()).terms[ref] = coef
        for group in groups.values():
            if len(group.terms) > 1 and not left.terms.keys().isdisjoint(group.terms):
                whole = self.graph.ref(group)
                if univariate.curvature_sign(self.ranges, whole) > 0:
                    self._flags[whole], self.reasons[whole] = CONVEX, "second derivative"
                    for ref in group.terms:
                        (left if ref in left.terms else proved).terms.pop(ref)
                    proved.terms[whole] = 1.0
        return proved, left

    def _prove(self, ref: int) -> tuple[int, str]:
        if self.graph.is_affine(ref):
            return AFFINE, "affine"
        if flags := self._compose(ref):
            return flags, "composition"
        if self.graph.height(ref) > _HIGHEST_STRUCTURE:
            return UNKNOWN, ""
        for name, rule in structures.RULES.get(self.graph[ref].op, ()):
            if flags := rule(self, ref):
                return flags, name
        if self.graph[ref].op == ops.SUM:
            for sign, flags in ((1.0, CONVEX), (-1.0, CONCAVE)):
                if not self.convex_terms(self.graph.form(ref).scaled(sign))[1].terms:
                    return flags, "regrouped sum"
        curvature_sign = univariate.curvature_sign(self.ranges, ref)
        return (signed(CONVEX, curvature_sign), "second derivative") if curvature_sign else (UNKNOWN, "")

    def _compose(self, ref: int) -> int:
        op, args, coefs, param = self.graph[ref]
        if op in (ops.SUM, ops.MAX):
            flags = AFFINE if op == ops.SUM else CONVEX
            for arg, coef in zip(args, coefs or [1.0] * len(args)):
                flags &= signed(self.of(arg), coef)
            return flags
        if op == ops.MUL:
            return UNKNOWN
        first, last, _, _, left, right = ops.shape(op, param)
        lo, hi = self.ranges.of(args[0])
        within = self.of(args[0])
        if (lo < first and not within & CONCAVE) or (hi > last and not within & CONVEX):
            return UNKNOWN  # the domain need not be convex
        # A pole may only sit at an end of the range, which the argument moves away from.
        pole = op == ops.POW and param < 0 and first < 0 and lo <= 0 <= hi
        if pole and not ((lo == 0 and within & CONCAVE) or (hi == 0 and within & CONVEX)):
            return UNKNOWN
        curvature_sign = right if lo >= 0 else left if hi <= 0 or left == right else 0
        if op in (ops.SIN, ops.COS):  # the second derivative is minus the value
            low, high = self.ranges.of(ref)
            curvature_sign = -1 if low >= 0 else 1 if high <= 0 else 0
        if curvature_sign and (
            within == AFFINE or (self.slope(ref) and within & signed(CONVEX, curvature_sign * self.slope(ref)))
        ):
            return signed(CONVEX, curvature_sign)
        return UNKNOWN
