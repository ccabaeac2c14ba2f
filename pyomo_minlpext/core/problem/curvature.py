"""Proofs that an expression is convex or concave over a box.

The rules of ``composition`` are tried first. Then come those of ``structures``, the regrouping of a sum's terms, and
the sign of the second derivative.

"Convex" includes the domain: the points of the box where the expression is defined form a convex set.
"""

from __future__ import annotations

import math

import numpy as np

from pyomo_minlpext.core.problem import operators as ops
from pyomo_minlpext.core.problem import structures, univariate
from pyomo_minlpext.core.problem.composition import (
    AFFINE,
    CONCAVE,
    CONVEX,
    UNKNOWN,
    Composed,
    compose_nodes,
    compose_univariate,
    signed,
    slope_sign,
)
from pyomo_minlpext.core.problem.graph import Form
from pyomo_minlpext.core.problem.problem import Bounds, Problem
from pyomo_minlpext.core.problem.quadratic import (
    affine_factors,
    blocks,
    expand,
    expands_accurately,
    expansion_error,
    is_bilinear,
    is_multiplied_out,
    sum_of_pairs,
    sum_of_squares,
)
from pyomo_minlpext.core.problem.ranges import Ranges

#: A node of a greater height is tested by composition only. The other rules look at its whole subexpression, which
#: would take quadratic time over a deep expression.
_MAX_STRUCTURE_HEIGHT = 100
#: The ways to regroup a quadratic: the longest convex square that is multiplied out, and whether products with binaries
#: are. Those can be made linear, so they may stay out of a block that they would spoil.
_ATTEMPTS = ((1, True), (math.inf, True), (math.inf, False))


class Curvature:
    """Proves the curvature of expressions over the problem's box, in which the bounds ``given`` take precedence.

    A curvature is a set of the bit flags CONVEX and CONCAVE: AFFINE is both, and UNKNOWN is neither.
    """

    def __init__(self, problem: Problem, given: Bounds | None = None) -> None:
        self.graph = problem.graph
        self.ranges = Ranges(problem, given)
        self._flags: dict[int, int] = {}
        #: The flags that ``compose_all`` has proved, by node.
        self._composed: list[int] = []
        #: The name of the rule behind each node that composition alone has not proved, but that is proved.
        self.reasons: dict[int, str] = {}
        self._known_signs: univariate.KnownSigns = {}

    def compose_all(self) -> Curvature:
        """Apply the composition rules to the whole graph at once, and return this object. No bounds may be given."""
        lows, highs = self.ranges.compute_all()
        self.in_arrays = Composed(*self.ranges.problem.box(), lows, highs, np.empty(len(lows), np.int64))
        compose_nodes(self.graph.arrays, self.in_arrays)
        self._composed = self.in_arrays.flags.tolist()
        return self

    def narrowed(self, bounds: Bounds) -> Curvature:
        """A new ``Curvature`` for the same problem, in which ``bounds`` replace the bounds of their refs."""
        narrow = Curvature(self.ranges.problem, self.ranges.overrides | bounds)
        narrow._known_signs = self._known_signs
        return narrow

    def of(self, ref: int) -> int:
        """The curvature flags that can be proved for a variable or node."""
        if ref >= 0:
            return AFFINE
        if ~ref < len(self._composed) and self._composed[~ref]:
            return self._composed[~ref]
        if ref not in self._flags:
            if self.graph.height(ref) == 1 and self.graph.op(ref) == ops.MUL:  # a product of two variables
                return UNKNOWN
            if self.graph.height(ref) == 2 and self.graph.op(ref) == ops.POW and affine_factors(self.graph, ref):
                return CONVEX
            for node in self.graph.below([ref], self._flags):
                self._flags[node] = UNKNOWN  # a rule may come back to the node that it is proving
                self._flags[node] = self._compose(node) or self._prove(node)
        return self._flags[ref]

    def is_convex(self, ref: int, coef: float) -> bool:
        """Whether the term ``coef·ref`` is proved convex."""
        return ref >= 0 or bool(self.of(ref) & (CONVEX if coef > 0 else CONCAVE))

    def is_termwise_convex(self, terms: dict[int, float]) -> bool:
        """Whether each of some terms is proved convex."""
        return all(map(self.is_convex, terms, terms.values()))

    def convex_terms(self, form: Form) -> tuple[Form, Form]:
        """Split a form into two: one whose terms are each proved convex, and one of the terms that are not.

        Quadratic terms, and terms in the same single variable, are regrouped where that proves more. The constant is
        lowered by the rounding error of that, so a row ``form <= 0`` can only be relaxed.
        """
        proved, unproved = self.split_by_convexity(form)
        if not unproved.terms:
            return proved, unproved
        graph = self.graph
        tried: list[dict[int, float]] = []
        # No regrouping makes a sum of products of two variables convex, nor one of squares with negative weights.
        quadratic = (term for term in form.terms.items() if affine_factors(graph, term[0]))
        is_concave = all(coef < 0 and graph.op(ref) == ops.POW for ref, coef in quadratic)
        for max_length, with_binaries in () if is_concave or is_bilinear(graph, form) else _ATTEMPTS:
            if not any(affine_factors(graph, ref) for ref in unproved.terms):
                break
            if tried and is_multiplied_out(graph, form) and (with_binaries or not self._has_any_binary(form)):
                continue  # it would repeat the first attempt
            if (parts := self._split_quadratic(form, max_length, with_binaries))[1].terms not in tried:
                tried.append(parts[1].terms)
                attempt = self._regroup_quadratic(*parts) or self.split_by_convexity(form)
                if self._difficulty(attempt[1]) < self._difficulty(unproved):
                    proved, unproved = attempt
        return self._regroup_univariate(proved, unproved) if unproved.terms else (proved, unproved)

    def convex_form(self, form: Form) -> Form | None:
        """The form as ``convex_terms`` regroups it, if all of it is proved convex, and else None."""
        proved, unproved = self.convex_terms(form)
        return None if unproved.terms else proved

    def monotonicity(self, ref: int) -> int:
        """1 if a univariate node rises over the range of its argument, -1 if it falls, and 0 if neither is proved."""
        op, args, _, param = self.graph[ref]
        return slope_sign(op, param, *self.ranges.of(args[0]))

    def split_by_convexity(self, form: Form) -> tuple[Form, Form]:
        """Split a form, without regrouping, into its constant with its convex terms, and its other terms."""
        proved, unproved = Form(const=form.const), Form()
        for ref, coef in form.terms.items():
            (proved if self.is_convex(ref, coef) else unproved).terms[ref] = coef
        return proved, unproved

    def _has_binary(self, ref: int) -> bool:
        """Whether the ref is a quadratic term with a factor that depends on a single binary variable only."""
        problem, factors = self.ranges.problem, affine_factors(self.graph, ref) or ()
        return any(0 <= j < problem.size and problem.is_binary(j) for j in map(self.graph.sole_variable, factors))

    def _has_any_binary(self, form: Form) -> bool:
        problem = self.ranges.problem
        return any(j < problem.size and problem.is_binary(j) for j in self.graph.variables(form.terms))

    def _difficulty(self, unproved: Form) -> tuple[int, int]:
        """A key to compare sets of unproved terms: the number without a binary factor, then the number of all."""
        with_binary = sum(map(self._has_binary, unproved.terms)) if self._has_any_binary(unproved) else 0
        return len(unproved.terms) - with_binary, len(unproved.terms)

    def _split_quadratic(self, form: Form, max_length: float, with_binaries: bool) -> tuple[Form, Form]:
        """Split a form into the terms to keep as they are, and the quadratic ones to multiply out.

        A convex square of a sum with more than ``max_length`` terms is kept. So is a product with a binary, unless
        ``with_binaries``.
        """
        graph, kept, expanded = self.graph, Form(), Form(const=form.const)
        for ref, coef in form.terms.items():
            factors = affine_factors(graph, ref) if with_binaries or not self._has_binary(ref) else None
            short = factors and (factors[0] >= 0 or len(graph[factors[0]].args) <= max_length)
            (expanded if factors and (short or not self.is_convex(ref, coef)) else kept).terms[ref] = coef
        return kept, expanded

    def _regroup_quadratic(self, kept: Form, expanded: Form) -> tuple[Form, Form] | None:
        """Multiply out the quadratic terms, write each convex block as a sum of squares, and split the whole again.

        Returns None if multiplying out would lose digits, or nothing would change.
        """
        graph = self.graph
        if not expands_accurately(graph, expanded, self.ranges.max_abs):
            return None
        pairs, linear = expand(graph, expanded)
        found = blocks(pairs)
        if is_multiplied_out(graph, expanded) and not any(block.is_convex() for block in found):
            return None
        kept.add(linear).const -= expansion_error(graph, expanded)
        for block in found:
            convex = block.squares if block.is_convex() else None
            kept.add(sum_of_squares(graph, convex) if convex else sum_of_pairs(graph, block.pairs))
        return self.split_by_convexity(kept)

    def _regroup_univariate(self, proved: Form, unproved: Form) -> tuple[Form, Form]:
        """Merge the terms in the same single variable into one proved term, where their sum is convex.

        Both forms are changed in place, and returned.
        """
        groups: dict[int, Form] = {}
        for ref, coef in (proved.nonlinear_terms() | unproved.terms).items():
            if (j := self.graph.sole_variable(ref)) >= 0:
                groups.setdefault(j, Form()).terms[ref] = coef
        for group in groups.values():
            if len(group.terms) > 1 and not unproved.terms.keys().isdisjoint(group.terms):
                group_ref = self.graph.ref(group)
                if univariate.curvature_sign(self.ranges, group_ref, self._known_signs) > 0:
                    self._flags[group_ref], self.reasons[group_ref] = CONVEX, "second derivative"
                    for ref in group.terms:
                        (unproved if ref in unproved.terms else proved).terms.pop(ref)
                    proved.terms[group_ref] = 1.0
        return proved, unproved

    def _prove(self, ref: int) -> int:
        """The curvature of a node whose arguments are done, by the first of the other rules that proves any."""
        op, height = self.graph[ref].op, self.graph.height(ref)
        if height > _MAX_STRUCTURE_HEIGHT or (op, height) == (ops.MUL, 1):
            return UNKNOWN
        own_rules = [("regrouped sum", Curvature._of_regrouped)] if op == ops.SUM else structures.RULES.get(op, [])
        for name, rule in [*own_rules, ("second derivative", Curvature._by_second_derivative)]:
            if flags := rule(self, ref):
                self.reasons[ref] = name
                return flags
        return UNKNOWN

    def _of_regrouped(self, ref: int) -> int:
        for sign, flags in ((1.0, CONVEX), (-1.0, CONCAVE)):
            if self.convex_form(self.graph.form(ref).scaled(sign)):
                return flags
        return UNKNOWN

    def _by_second_derivative(self, ref: int) -> int:
        sign = univariate.curvature_sign(self.ranges, ref, self._known_signs)
        return signed(CONVEX, sign) if sign else UNKNOWN

    def _compose(self, ref: int) -> int:
        """The curvature of a node by the composition rules alone."""
        op, args, coefs, param = self.graph[ref]
        if op in (ops.SUM, ops.MAX):
            flags = AFFINE if op == ops.SUM else CONVEX
            for arg, coef in zip(args, coefs or [1.0] * len(args)):
                flags &= signed(self.of(arg), coef)
            return flags
        if op == ops.MUL:
            return UNKNOWN
        low, high = self.ranges.of(ref) if op in (ops.SIN, ops.COS) else (0.0, 0.0)
        return compose_univariate(op, param, self.of(args[0]), *self.ranges.of(args[0]), low, high)
