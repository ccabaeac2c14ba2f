"""The extended hull of a choice, on copies of its variables; and the P-split, which is the hull on copies of sums.

The hull is that of Balas, "Disjunctive programming and a hierarchy of relaxations for discrete optimization problems".
The P-split is from Kronqvist, Misener and Tsay, "Between steps: intermediate relaxations between big-M and convex hull
formulations".
"""

from dataclasses import replace

from pyomo_minlpext import tolerances as tol
from pyomo_minlpext.core.problem.curvature import Curvature
from pyomo_minlpext.core.problem.graph import Form
from pyomo_minlpext.core.problem.problem import Problem, Row
from pyomo_minlpext.core.problem.ranges import Ranges
from pyomo_minlpext.presolve.hull import Case, Curved, Hull
from pyomo_minlpext.tools.reformulation.builder import Builder
from pyomo_minlpext.tools.reformulation.choices import Choice, SwitchedRow, is_defined
from pyomo_minlpext.tools.reformulation.cones import add_cone, as_cone

#: A P-split has this many parts, of a row with at least so many terms.
_PARTS, _MIN_TERMS = 2, 6


def rows_for_hull(problem: Problem, choice: Choice, with_cones: bool) -> list[SwitchedRow]:
    """The rows that the hull can take: those on bounded variables that are linear, or cones for a solver of those."""
    ranges = Ranges(problem)
    return [
        row
        for row in choice.rows
        if row.body.terms
        and all(ranges.max_abs(j) <= tol.LARGEST_BOUND for j in problem.graph.variables(row.body.terms))
        and (row.body.is_linear() or (with_cones and as_cone(ranges, row.body) is not None))
    ]


def add_hull(builder: Builder, choice: Choice, rows: list[SwitchedRow]) -> None:
    """State some rows of a choice by their hull."""
    problem = builder.problem
    cases = {k: Case(choice.disjunction.weight(k), [], choice.boxes.get(k, {})) for k in choice.alternatives}
    #: The switched row behind each of the alternatives' rows, by the latter's id.
    switched: dict[int, SwitchedRow] = {}
    for row in rows:
        for k, side in row.sides.items():
            cases[k].rows.append(Row(row.body.terms, hi=side))
            switched[id(cases[k].rows[-1])] = row
    hull = Hull(problem, list(cases.values()))
    hull.add_variables()
    for form, is_equation, origins in hull.rows:
        sources = {id(row.source): row.source for own in origins for row in switched[id(own)].origins}
        builder.add_for(form, list(sources.values()) or [choice.source], is_equation)
    for curved in hull.curved:
        if id(curved.row) not in hull.unstated:
            _add_curved(builder, choice, curved, switched[id(curved.row)])
    for k, case in cases.items():
        for own in case.rows:
            if id(own) in hull.unstated:
                _add_big_m(builder, choice, k, switched[id(own)])


def _add_curved(builder: Builder, choice: Choice, curved: Curved, row: SwitchedRow) -> None:
    """Add the perspective of a nonlinear row as a cone, or else its big-M form."""
    k = choice.alternatives[curved.position]
    weight = choice.disjunction.weight(k)
    shares = {j: Form(dict(value.terms)).add(weight, value.const) for j, value in curved.values.items()}
    cone = as_cone(Ranges(builder.problem), Form(row.body.terms, -row.sides[k]))
    if cone and (moved := cone.perspective(weight, shares)).left.terms and moved.right.terms:
        add_cone(builder, moved, row.origins)
    else:
        _add_big_m(builder, choice, k, row)


def _add_big_m(builder: Builder, choice: Choice, k: int, row: SwitchedRow) -> None:
    """Add a row for alternative k, with the M that the bounds give."""
    sides = dict.fromkeys(choice.alternatives, Ranges(builder.problem).of_form(row.body)[1]) | {k: row.sides[k]}
    builder.add(row.body.minus(builder.mixture(choice, sides)), row.origins)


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
