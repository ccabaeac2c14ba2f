"""Perspectives without an ε, as rotated second-order cones.

For a weight y between 0 and 1, the perspective of ``Σ w·l(x)² <= r(x)`` is ``Σ w·l̂² <= r̂·y``, where a hat multiplies an
affine form's constant by y. That of ``c / l(x) <= r(x)`` is ``c·y² <= l̂·r̂``. At y = 1 both are the row itself (Günlük
and Linderoth, "Perspective reformulations of mixed integer nonlinear programs with indicator variables").
"""

from collections.abc import Mapping
from typing import NamedTuple

from pyomo_minlpext import tolerances as tol
from pyomo_minlpext.core.problem.curvature import Curvature
from pyomo_minlpext.core.problem.disjunctions import NONE
from pyomo_minlpext.core.problem.graph import Form
from pyomo_minlpext.core.problem.operators import INF, POW
from pyomo_minlpext.core.problem.problem import Problem, Row
from pyomo_minlpext.core.problem.quadratic import Square, affine_factors
from pyomo_minlpext.core.problem.ranges import Ranges
from pyomo_minlpext.core.problem.structures import linear_fraction
from pyomo_minlpext.tools.reformulation.builder import Builder
from pyomo_minlpext.tools.reformulation.disjunctions import DisjunctionWithRows


class Cone(NamedTuple):
    """The row ``Σ squares <= left·right``, whose affine factors are both nonnegative wherever it holds."""

    squares: list[Square]
    left: Form
    right: Form

    def perspective(self, weight: Form, values: Mapping[int, Form]) -> "Cone":
        """The cone with its constants multiplied by ``weight``, and some variables replaced by ``values``."""

        def hat(form: Form) -> Form:
            return weight.scaled(form.const).add(Form(form.terms).replaced(values))

        return Cone([Square(w, hat(base)) for w, base in self.squares], hat(self.left), hat(self.right))


def as_cone(ranges: Ranges, form: Form) -> Cone | None:
    """Write ``form <= 0`` as a cone, if it is a convex quadratic or has one reciprocal of a positive affine form."""
    graph = ranges.problem.graph
    nonlinear = form.nonlinear_terms()
    if nonlinear and all(affine_factors(graph, ref) for ref in nonlinear):
        proved, unproved = Curvature(ranges.problem).convex_terms(form)
        terms = proved.nonlinear_terms()
        if unproved.terms or not all(graph.op(ref) == POW and coef > 0 for ref, coef in terms.items()):
            return None
        squares = [Square(coef, graph.form(graph[ref].args[0])) for ref, coef in terms.items()]
        return Cone(squares, Form(const=1.0), proved.linear_part().scaled(-1.0))
    return reciprocal_as_cone(ranges, form)


def reciprocal_as_cone(ranges: Ranges, form: Form) -> Cone | None:
    """Write ``form <= 0`` as a cone, if its one nonlinear term is a reciprocal of a positive affine form."""
    graph = ranges.problem.graph
    nonlinear = form.nonlinear_terms()
    if len(nonlinear) != 1:
        return None
    ((ref, coef),) = nonlinear.items()
    op, args, _, param = graph[ref]
    fraction = (0.0, 1.0, args[0]) if (op, param) == (POW, -1.0) else linear_fraction(graph, ref)
    if fraction is None:
        return None
    const, numerator, denominator = fraction
    if not graph.is_affine(denominator) or coef * numerator <= 0 or ranges.of(denominator)[0] <= 0:
        return None
    right = form.linear_part().add(Form(const=coef * const)).scaled(-1.0)
    return Cone([Square(coef * numerator, Form(const=1.0))], graph.form(denominator), right)


def add_cone(builder: Builder, cone: Cone, origins: list[Row]) -> None:
    """Add a cone with one variable for each affine form, which is how solvers recognise it."""
    problem = builder.problem
    source = origins[0].source
    total = Form()
    for weight, base in cone.squares:
        total.add(problem.graph.power(builder.variable_for(base, source), 2.0), weight)
    factors = [builder.variable_for(factor, source) for factor in (cone.left, cone.right)]
    for factor in factors:
        builder.tighten(max(factor.terms), 0.0, INF)
    builder.add(total.minus(problem.graph.product(*factors)), origins)


def is_fixed(lo: float, hi: float) -> bool:
    """Whether a range is one value, up to rounding."""
    return hi - lo <= tol.MANY_ROUNDINGS * abs(lo) < INF


def on_off_perspective(problem: Problem, row: Row, switches: list[DisjunctionWithRows]) -> Cone | None:
    """Return a perspective that strengthens a row which holds everywhere, if one binary fixes some of its variables.

    Each of ``switches`` is a binary and NONE. Where the binary is zero the perspective must hold, and so it does if its
    squares vanish there and its factors are not negative.
    """
    cone = as_cone(Ranges(problem), row.as_inequalities()[0]) if row.lo != row.hi else None
    if cone is None:
        return None
    variables = problem.graph.variables(row.terms)
    for switch in switches:
        y, _ = switch.alternatives
        box = switch.boxes[NONE]
        # Propagation rounds outwards, so a fixed variable keeps a range of a few last digits.
        fixed = {j: box[j][0] for j in variables if j in box and is_fixed(*box[j])}
        off = Ranges(problem, box | {j: (value, value) for j, value in fixed.items()})
        if not fixed or y in variables:
            continue
        # A variable that is fixed at v enters as x - v·(1 - y), which is zero where the binary is.
        found = cone.perspective(Form({y: 1.0}), {j: Form({j: 1.0}, -v).add(Form({y: v})) for j, v in fixed.items()})
        vanishes = all(off.of_form(base) == (0.0, 0.0) for _, base in found.squares)
        if vanishes and all(factor.terms and off.of_form(factor)[0] >= 0 for factor in (found.left, found.right)):
            return found
    return None
