"""The extended hull of a disjunction, on copies of its variables; and the P-split, which is the hull on copies of sums.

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
from pyomo_minlpext.presolve.hull import Case, Hull
from pyomo_minlpext.tools.reformulation.builder import Builder
from pyomo_minlpext.tools.reformulation.cones import add_cone, as_cone
from pyomo_minlpext.tools.reformulation.disjunctions import DisjunctionWithRows, SwitchedRow

#: A P-split has this many parts.
_PARTS = 2
#: It takes rows with at least this many terms.
_MIN_TERMS = 6


def rows_for_hull(problem: Problem, disjunction: DisjunctionWithRows, with_cones: bool) -> list[SwitchedRow]:
    """The rows that the hull can take: those on bounded variables that are linear, or cones for a solver of those."""
    ranges = Ranges(problem)
    return [
        row
        for row in disjunction.rows
        if row.body.terms
        and all(ranges.max_abs(j) <= tol.LARGEST_BOUND for j in problem.graph.variables(row.body.terms))
        and (row.body.is_linear() or (with_cones and as_cone(ranges, row.body) is not None))
    ]


def add_hull(builder: Builder, disjunction: DisjunctionWithRows, rows: list[SwitchedRow]) -> list[bool]:
    """Add the hull of some rows of a disjunction. Return for each whether the hull implies it; the others need an M."""
    cases = {k: Case(disjunction.logic.weight(k), [], disjunction.boxes.get(k, {})) for k in disjunction.alternatives}
    #: The switched row behind each of the alternatives' rows, by the latter's id.
    switched: dict[int, SwitchedRow] = {}
    for row in rows:
        for k, side in row.sides.items():
            cases[k].rows.append(Row(row.body.terms, hi=side))
            switched[id(cases[k].rows[-1])] = row
    hull = Hull(builder.problem, list(cases.values()))
    hull.add_variables()
    for form, is_equation, origins in hull.rows:
        sources = {id(row.source): row.source for own in origins for row in switched[id(own)].origins}
        builder.add_for(form, list(sources.values()) or [disjunction.source], is_equation)
    unstated = set(hull.unstated)
    for position, own, copies in hull.curved:
        weight = disjunction.logic.weight(disjunction.alternatives[position])
        shares = {j: Form(dict(copy.terms)).add(weight, copy.const) for j, copy in copies.items()}
        cone = as_cone(Ranges(builder.problem), Form(own.terms, -own.hi))
        perspective = cone and cone.perspective(weight, shares)
        if perspective and perspective.left.terms and perspective.right.terms and id(own) not in unstated:
            add_cone(builder, perspective, switched[id(own)].origins)
        else:
            unstated.add(id(own))
    left = {id(switched[key]) for key in unstated}
    return [id(row) not in left for row in rows]


def rows_for_split(problem: Problem, disjunction: DisjunctionWithRows) -> list[SwitchedRow]:
    """The rows that a P-split can take: long, bounded sums of convex terms."""
    ranges = Ranges(problem)
    curvature = Curvature(problem)
    return [
        row
        for row in disjunction.rows
        if len(row.body.terms) >= _MIN_TERMS
        and all(
            ranges.max_abs(ref) * abs(coef) * len(row.body.terms) < tol.LARGEST_BOUND and curvature.is_convex(ref, coef)
            for ref, coef in row.body.terms.items()
        )
        and ranges.is_defined(list(row.body.terms))
    ]


def add_split(builder: Builder, disjunction: DisjunctionWithRows, rows: list[SwitchedRow]) -> list[bool]:
    """Split each row's sum into parts, bound each part by a variable, and call ``add_hull`` for the rows on those."""
    problem = builder.problem
    boxes = {k: dict(disjunction.boxes[k]) for k in disjunction.alternatives}
    ranges = {k: disjunction.ranges(problem, k) for k in disjunction.alternatives}
    short = []
    for row in rows:
        terms = sorted(row.body.terms.items(), key=lambda term: problem.graph.variables([term[0]]))
        total = Form()
        for p in range(_PARTS):
            part = Form(dict(terms[p * len(terms) // _PARTS : (p + 1) * len(terms) // _PARTS]))
            j = Ranges(problem).new_variable(problem.graph.ref(part))
            builder.add(part.minus(Form({j: 1.0})), row.origins, is_equation=part.is_linear())
            total.add_term(j, 1.0)
            for k, box in boxes.items():
                box[j] = ranges[k].bounds_for(problem.definition_refs[j])
        short.append(replace(row, body=total))
    return add_hull(builder, replace(disjunction, boxes=boxes), short)
