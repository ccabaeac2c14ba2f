"""The hull without copies, for alternatives that are translates or multiples of one convex set.

If alternative k asks for ``f(A·x + o[k]) <= b[k]``, then ``f(A·x + Σ o[k]·y[k]) <= Σ b[k]·y[k]`` says the same wherever
the binaries are integral. It is convex if f is, and it is the convex hull if the sides are equal. For balls of
different radii the hull is the cone ``‖A·x + Σ o[k]·y[k]‖ <= Σ r[k]·y[k]``.
"""

import math
from collections import defaultdict
from collections.abc import Iterator
from dataclasses import replace
from typing import Any, NamedTuple

from pyomo_minlpext import tolerances as tol
from pyomo_minlpext.core.problem.curvature import Curvature
from pyomo_minlpext.core.problem.disjunctions import NONE
from pyomo_minlpext.core.problem.graph import Form, Graph
from pyomo_minlpext.core.problem.nodes import Node
from pyomo_minlpext.core.problem.operators import INF, POW, SUM
from pyomo_minlpext.core.problem.problem import Problem
from pyomo_minlpext.core.problem.quadratic import affine_factors, complete_squares, sum_of_squares
from pyomo_minlpext.core.problem.ranges import Ranges
from pyomo_minlpext.tools.reformulation.builder import Builder
from pyomo_minlpext.tools.reformulation.disjunctions import DisjunctionWithRows, SwitchedRow

#: Expressions are compared down to this depth.
_MAX_DEPTH = 5
#: Their coefficients are compared to this many digits.
_DIGITS = 14
#: Up to this exponent, a constant factor is taken out of a power's argument without any risk of overflow.
_MAX_EXPONENT = 8


class _Shape(NamedTuple):
    """A sum without its constants: its linear terms, and each other's operator, parameter, weight and arguments."""

    linear: tuple[tuple[int, float], ...]
    nonlinear: tuple[tuple[int, float, float, tuple[Any, ...]], ...]

    def is_ball(self) -> bool:
        """Whether it is a positive sum of squares of affine forms."""
        is_square = (
            (op, param) == (POW, 2.0) and weight > 0 and not args[0].nonlinear
            for op, param, weight, args in self.nonlinear
        )
        return not self.linear and all(is_square)


class Translates(NamedTuple):
    """One row for each alternative, all of one shape, with the constants of its sums from the outermost inwards."""

    shape: _Shape
    rows: dict[int, SwitchedRow]
    constants: dict[int, list[float]]
    #: What each row was divided by.
    scales: dict[int, float]


def _rounded(value: float) -> float:
    return float(f"{value:.{_DIGITS}e}")


def _shape_of(graph: Graph, form: Form, depth: int) -> tuple[_Shape, list[float]] | None:
    """The shape of a form and its constants, or None if it is too deep."""
    found = []
    for ref, coef in form.nonlinear_terms().items():
        op, args, _, param = graph[ref]
        arguments = list(map(graph.form, args))
        if op == POW and arguments[0].terms and abs(param) <= _MAX_EXPONENT:
            leading = arguments[0].terms[max(arguments[0].terms)]
            leading = leading if param % 2 == 0 else abs(leading)
            arguments = [arguments[0].scaled(1 / leading)]
            coef = coef * abs(leading) ** param
        parts = [_shape_of(graph, argument, depth + 1) if depth < _MAX_DEPTH else None for argument in arguments]
        if op == SUM or not all(parts):
            return None
        shapes, constants = zip(*filter(None, parts))
        found.append(((op, param, _rounded(coef), shapes), sum(constants, list[float]())))
    found.sort()
    linear = tuple(sorted((j, _rounded(coef)) for j, coef in form.terms.items() if j >= 0))
    return _Shape(linear, tuple(term for term, _ in found)), [form.const, *(c for _, own in found for c in own)]


def _normalised(graph: Graph, form: Form) -> tuple[_Shape, list[float], float] | None:
    """The shape and the constants of ``form <= 0`` divided by its largest nonlinear weight, and that divisor."""
    if all(affine_factors(graph, ref) for ref in form.nonlinear_terms()) and (squares := complete_squares(graph, form)):
        form = sum_of_squares(graph, *squares)
    if not (first := _shape_of(graph, form, 0)) or not first[0].nonlinear:
        return None
    scale = max(abs(weight) for _, _, weight, _ in first[0].nonlinear)
    found = _shape_of(graph, form.scaled(1 / scale), 0) if 0 < scale < INF else None
    return None if found is None else (*found, scale)


def find_translates(problem: Problem, disjunction: DisjunctionWithRows) -> list[Translates]:
    """Match the convex nonlinear rows of the alternatives by their shapes, in the order in which they stand."""
    if NONE in disjunction.alternatives or len(disjunction.alternatives) < 2:
        return []
    by_shape: dict[_Shape, dict[int, list[Any]]] = defaultdict(lambda: defaultdict(list))
    curvature = Curvature(problem)
    for row in disjunction.rows:
        is_switched = not row.is_big_m() or len(row.enforced_by()) < len(disjunction.alternatives)
        if not is_switched or row.body.is_linear():
            continue
        for k in row.enforced_by():
            if found := _normalised(problem.graph, Form(row.body.terms, -row.sides[k])):
                shape, constants, scale = found
                by_shape[shape][k].append((row, constants, scale))
    return [
        Translates(shape, *(dict(zip(own, field)) for field in zip(*matched)))
        for shape, own in by_shape.items()
        if len(own) == len(disjunction.alternatives)
        for matched in zip(*own.values())
        if len({id(row) for row, _, _ in matched}) > 1
        and (shape.is_ball() or not any(curvature.convex_terms(row.body)[1].terms for row, _, _ in matched))
    ]


def add_translates(
    builder: Builder, disjunction: DisjunctionWithRows, translates: Translates, with_cones: bool
) -> None:
    """Add the one row that stands for the translates."""
    shape, rows, constants, scales = translates
    mixtures = (disjunction.logic.mixture(dict(zip(constants, values))) for values in zip(*constants.values()))
    form = _form_of(builder, shape, mixtures, disjunction.source)
    squared_radii = {k: -own[0] for k, own in constants.items()}
    for ref, weight in form.nonlinear_terms().items():
        # No square is larger than the sum of them all, which gives the first outer approximation.
        if shape.is_ball() and (j := builder.problem.graph[ref].args[0]) >= builder.first_new:
            reach = math.sqrt(max(*squared_radii.values(), 0.0) / weight) * (1 + tol.PROOF_MARGIN)
            builder.tighten(j, -reach, reach)
    if with_cones and shape.is_ball() and 0 <= min(squared_radii.values()) < max(squared_radii.values()):
        radii = {k: math.sqrt(square) for k, square in squared_radii.items()}
        radius = builder.variable_for(disjunction.logic.mixture(radii), disjunction.source)
        builder.tighten(max(radius.terms), min(radii.values()), INF)
        form = Form(form.nonlinear_terms()).minus(builder.problem.graph.power(radius, 2.0))
    # The row keeps the user's scale, and with it the meaning of a solver's tolerance.
    builder.add(form.scaled(min(scales.values())), [origin for row in rows.values() for origin in row.origins])


def _form_of(builder: Builder, shape: _Shape, constants: Iterator[Form], source: object) -> Form:
    """The form of a shape with these constants. An affine argument with binaries gets a variable, to keep it sparse."""
    total = Form(dict(shape.linear)).add(next(constants))
    for op, param, weight, shapes in shape.nonlinear:
        arguments = [_form_of(builder, argument, constants, source) for argument in shapes]
        for k, argument in enumerate(arguments):
            if argument.is_linear() and len(argument.terms) > len(shapes[k].linear):
                arguments[k] = builder.variable_for(argument, source)
        total.add(builder.problem.graph.with_arguments(Node(op, (), (), param), arguments), weight)
    return total


def rows_beside(translates: list[Translates], rows: list[SwitchedRow], ranges: Ranges) -> list[SwitchedRow]:
    """The rows that the translates do not imply, each without the sides that they do imply."""
    left = {id(row): row.sides for row in rows}
    for each in translates:
        for own, row in each.rows.items():
            largest = ranges.of_form(row.body)[1]
            others = {k: side for k, side in left[id(row)].items() if k != own}
            left[id(row)] = {k: side for k, side in others.items() if min(_bound_under(each, own, k), largest) > side}
    # A big-M row that is not shown to be slack under the other alternatives stays as it is.
    return [row if row.is_big_m() else replace(row, sides=left[id(row)]) for row in rows if left[id(row)]]


def _bound_under(translates: Translates, own: int, other: int) -> float:
    """An upper bound on the body of one alternative's ball within that of another, by the triangle inequality."""
    shape, rows, constants, scales = translates
    if not shape.is_ball():
        return INF
    own_const, *own_offsets = constants[own]
    other_const, *other_offsets = constants[other]
    weights = [weight for _, _, weight, _ in shape.nonlinear]
    distance = math.sqrt(sum(w * (a - b) ** 2 for w, a, b in zip(weights, own_offsets, other_offsets)))
    excess = (distance + math.sqrt(max(-other_const, 0.0))) ** 2 + own_const
    return rows[own].sides[own] + scales[own] * excess * (1 - tol.SUM_ROUNDING)
