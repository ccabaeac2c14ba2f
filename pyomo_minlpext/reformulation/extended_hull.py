"""The extended hull of a choice, on copies of its variables; and the P-split, which is the hull on copies of sums.

The hull is that of Balas, "Disjunctive programming and a hierarchy of relaxations for discrete optimization problems".
The P-split is from Kronqvist, Misener and Tsay, "Between steps: intermediate relaxations between big-M and convex hull
formulations".
"""

from collections import defaultdict
from dataclasses import replace

from pyomo_minlpext import tolerances as tol
from pyomo_minlpext.problem.curvature import Curvature
from pyomo_minlpext.problem.graph import Form
from pyomo_minlpext.problem.operators import INF
from pyomo_minlpext.problem.problem import Problem
from pyomo_minlpext.problem.ranges import Ranges
from pyomo_minlpext.reformulation.builder import Builder
from pyomo_minlpext.reformulation.choices import Choice, SwitchedRow, is_defined
from pyomo_minlpext.reformulation.cones import add_cone, as_cone

#: A P-split has this many parts, of a row with at least so many terms.
_PARTS, _MIN_TERMS = 2, 6


def rows_for_hull(problem: Problem, choice: Choice, with_cones: bool) -> list[SwitchedRow]:
    """The rows that the hull can take: those on bounded variables that are linear, or cones for a solver of those."""
    ranges = Ranges(problem)
    return [
        row
        for row in choice.rows
        if row.body.terms
        and all(ranges.max_abs(j) < INF for j in problem.graph.variables(row.body.terms))
        and (row.body.is_linear() or (with_cones and as_cone(ranges, row.body) is not None))
    ]


def add_hull(builder: Builder, choice: Choice, rows: list[SwitchedRow]) -> None:
    """State some rows of a choice on copies of their variables, one for each alternative."""
    problem, whole = builder.problem, Ranges(builder.problem)
    variables = problem.graph.variables(ref for row in rows for ref in row.body.terms)
    sums = {j: Form({j: -1.0}) for j in variables}
    rows_of = defaultdict(list)
    for row in rows:
        for k in row.sides:
            rows_of[k].append(row)
    for k in choice.alternatives:
        weight, ranges = choice.weight(k), choice.ranges(problem, k)
        copies = {j: _copy(builder, choice, j, *ranges.of(j), weight) for j in variables}
        for j, copy in copies.items():
            sums[j].add(copy)
        for row in rows_of[k]:
            # The copies are confined to the alternative's box, so a row that holds on all of it is not needed.
            if ranges.of_form(row.body)[1] <= row.sides[k]:
                continue
            form = Form(row.body.terms, -row.sides[k])
            if row.body.is_linear():
                builder.add(problem.graph.substitute(row.body, copies).add(weight, form.const), row.origins)
            elif (
                (cone := as_cone(whole, form))
                and (moved := cone.perspective(weight, copies)).left.terms
                and moved.right.terms
            ):
                add_cone(builder, moved, row.origins)
            else:
                sides = dict.fromkeys(choice.alternatives, whole.of_form(row.body)[1]) | {k: row.sides[k]}
                builder.add(row.body.minus(builder.mixture(choice, sides)), row.origins)
    for total in sums.values():
        builder.add_for(total, [choice.source], is_equation=True)


def _copy(builder: Builder, choice: Choice, j: int, lo: float, hi: float, weight: Form) -> Form:
    """Return the form that equals x[j] where ``weight`` is 1, within these bounds, and zero where it is 0."""
    problem = builder.problem
    lo, hi = sorted((max(lo, problem.lb[j]), min(hi, problem.ub[j])))
    if lo == hi:
        return weight.scaled(lo)
    definition = problem.graph.product(Form({j: 1.0}), weight)
    copy = Form({problem.add_variable(min(lo, 0.0), max(hi, 0.0), definition=definition): 1.0})
    for bound, sign in ((lo, -1.0), (hi, 1.0)):
        if bound:
            builder.add_for(copy.minus(weight.scaled(bound)).scaled(sign), [choice.source])
    return copy


def rows_for_split(problem: Problem, choice: Choice) -> list[SwitchedRow]:
    """The rows that a P-split can take: long, bounded sums of convex terms."""
    ranges, curvature = Ranges(problem), Curvature(problem)
    return [
        row
        for row in choice.rows
        if len(row.body.terms) >= _MIN_TERMS
        and all(
            ranges.max_abs(ref) * abs(coef) * len(row.body.terms) < tol.LARGEST_BOUND and curvature.is_convex(ref, coef)
            for ref, coef in row.body.terms.items()
        )
        and is_defined(ranges, list(row.body.terms))
    ]


def add_split(builder: Builder, choice: Choice, rows: list[SwitchedRow]) -> None:
    """Split each row's sum into parts, bound each part by a variable, and state the rows on those by the hull."""
    problem, short, boxes = builder.problem, [], {k: dict(choice.boxes[k]) for k in choice.alternatives}
    ranges = {k: choice.ranges(problem, k) for k in choice.alternatives}
    for row in rows:
        terms, total = sorted(row.body.terms.items(), key=lambda term: problem.graph.variables(term[:1])), Form()
        for p in range(_PARTS):
            part = Form(dict(terms[p * len(terms) // _PARTS : (p + 1) * len(terms) // _PARTS]))
            j = problem.add_variable(*Ranges(problem).bounds_for(part), definition=part)
            builder.add(part.minus(Form({j: 1.0})), row.origins, is_equation=part.is_linear())
            total.add_term(j, 1.0)
            for k, box in boxes.items():
                box[j] = ranges[k].bounds_for(part)
        short.append(replace(row, body=total))
    add_hull(builder, replace(choice, boxes=boxes), short)
