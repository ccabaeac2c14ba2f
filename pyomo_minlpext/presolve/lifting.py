"""The extended formulation: one auxiliary variable per convex term, so that few tangents give a tight relaxation.

A row ``Σ fᵢ(x) <= b`` becomes ``Σ tᵢ <= b`` and ``fᵢ(x) <= tᵢ``. The tangents of the terms then combine in every way,
and stand for exponentially many tangents of the row (Tawarmalani and Sahinidis, "A polyhedral branch-and-cut approach
to global optimization"). A second-order cone is split into three-dimensional ones (Vielma, Dunning, Huchette and Lubin,
"Extended formulations in mixed integer conic quadratic programming").
"""

from collections.abc import Container
from dataclasses import replace

from pyomo_minlpext.core.problem.curvature import Curvature
from pyomo_minlpext.core.problem.graph import Form
from pyomo_minlpext.core.problem.operators import COMPOSITE, INF, LOG, POW
from pyomo_minlpext.core.problem.problem import ALWAYS, Problem, Row
from pyomo_minlpext.core.problem.quadratic import (
    Square,
    blocks,
    expand,
    expands_accurately,
    expansion_error,
    sum_of_squares,
)
from pyomo_minlpext.core.problem.structures import squared_norm
from pyomo_minlpext.presolve.rewrites import in_logarithms, invert_monotone

#: An affine argument with more variables than this gets an auxiliary variable, which keeps the cuts sparse.
_MAX_ARGUMENT_LENGTH = 3
#: A sum of squares is refactored if it has at most this many variables, and its form ten times as many.
_MAX_REFACTORED = 200
#: Nested functions are lifted down to this depth.
_MAX_DEPTH = 6


class Lifter:
    """Builds the extended formulation of a convexified problem, in ``problem``.

    Every point of the given problem extends to one of the lifted problem, with the same objective.
    """

    def __init__(self, problem: Problem) -> None:
        self._given = problem
        self.problem = problem.restated([])
        #: The nonlinear rows that lifted ones have replaced.
        self.replaced: list[Row] = []
        self._graph = problem.graph
        self._curvature = Curvature(self.problem).compose_all()
        #: The auxiliary variable of each term, by the sign that ``_auxiliary`` takes and then by its ref.
        self._auxiliaries: dict[float, dict[int, int]] = {1.0: {}, -1.0: {}, 0.0: {}}
        #: The result of each atom that always holds, by its term. Sharing it ties the envelopes to the convex rows.
        self._results = {
            atom.expression: atom.result
            for atom in problem.atoms
            if atom.indicator == ALWAYS and atom.op != COMPOSITE and not atom.implied
        }
        #: The source of the row or the objective that is being lifted.
        self._source: object = None

    def lift(self, keep: Container[int], left_out: Container[int] = ()) -> Problem:
        """Lift the objective and the rows, except those at the positions ``keep``, and return the lifted problem.

        Its objective lacks the terms ``left_out``.
        """
        for k, row in enumerate(self._given.rows):
            if row.is_linear() or k in keep or not self._can_lift(row):
                self.problem.rows.append(row)
                continue
            self._source, count = row.source, len(self.problem.rows)
            form = row.as_inequalities()[0]
            form = self._as_sum(form) if len(form.terms) == 1 else form
            terms = form.nonlinear_terms()
            # Without the atom's result, the two sides of an equation could give one term two values.
            is_shared = len(form.terms) > 2 and not self._results.keys().isdisjoint(terms)
            form = self._lift_terms(form, 0) if len(terms) > 1 or is_shared else self._lift_inside(form, 0)
            if len(self.problem.rows) > count or form.is_linear():
                self.replaced.append(row)
            self.problem.rows.append(Row.of(form, -INF, 0.0, row.indicator, row.source))
        self._source = self._given.objective_source
        objective = self._given.objective
        terms = {ref: coef for ref, coef in objective.terms.items() if ref not in left_out}
        self.problem.objective = self._lift_terms(Form(terms, objective.const), 0)
        return self.problem

    def lift_objective_only(self) -> Problem:
        """Return the problem with one epigraph variable for a nonlinear objective, and no other change."""
        problem, objective = self.problem, self._given.objective
        problem.rows = [replace(row) for row in self._given.rows]
        if not objective.is_linear():
            epigraph = Form({self._curvature.ranges.new_variable(self._graph.ref(objective)): 1.0})
            problem.rows.append(Row.of(objective.minus(epigraph), -INF, 0.0, ALWAYS, problem.objective_source))
            problem.objective = epigraph
        return problem

    def _can_lift(self, row: Row) -> bool:
        """Whether the row's terms may get auxiliary variables.

        The rows of those variables have no indicator, so each term must be convex and defined where the row is off too.
        """
        if not self._curvature.is_termwise_convex(row.terms):
            return False  # only assumed convex, and then only as a whole
        return row.indicator == ALWAYS or self._curvature.ranges.is_finite(ref for ref in row.terms if ref < 0)

    def _as_sum(self, form: Form) -> Form:
        """Return ``form <= 0`` as a sum of convex terms if it is one function that hides such a sum, else the form."""
        for rewrite in (invert_monotone, in_logarithms):
            other = rewrite(self._curvature, form)
            if other and len(other.nonlinear_terms()) > 1 and self._curvature.ranges.is_finite(other.nonlinear_terms()):
                proved, unproved = self._curvature.convex_terms(other)
                if not unproved.terms:
                    return proved
        return form

    def _add_row(self, form: Form, lo: float = -INF) -> None:
        """Add the row ``lo <= form <= 0``."""
        self.problem.rows.append(Row.of(form, lo, 0.0, ALWAYS, self._source))

    def _lift_terms(self, form: Form, depth: int) -> Form:
        """Return a convex form as a linear one, with an auxiliary variable in place of each nonlinear term.

        A form whose terms are not each proved convex gets one variable for all of it.
        """
        if not self._curvature.is_termwise_convex(form.terms):
            epigraph = Form({self._curvature.ranges.new_variable(self._graph.ref(form)): 1.0})
            self._add_row(form.minus(epigraph))
            return epigraph
        form = self._fewer_squares(form)
        total = form.linear_part()
        for ref, coef in form.terms.items():
            if ref < 0:
                total.add_term(self._auxiliary(ref, 1.0 if coef > 0 else -1.0, depth), coef)
        return total

    def _fewer_squares(self, form: Form) -> Form:
        """Return the form with its sum of squares refactored, if that has over twice as many squares as variables."""
        graph, refs = self._graph, form.nonlinear_terms()
        if len(refs) <= 2 or len(graph.variables(refs)) > 10 * _MAX_REFACTORED:
            return form
        squares = Form({ref: coef for ref, coef in refs.items() if squared_norm(graph, ref)})
        count, max_abs = len(graph.variables(squares.terms)), self._curvature.ranges.max_abs
        has_many = count <= _MAX_REFACTORED and len(squares.terms) > 2 * count
        if not has_many or not expands_accurately(graph, squares, max_abs):
            return form
        pairs, rest = expand(graph, squares)
        for block in blocks(pairs):
            if not block.squares or not block.is_convex():
                return form
            rest.add(sum_of_squares(graph, block.squares))
        return form.minus(squares).add(rest).minus(Form(const=expansion_error(graph, squares)))

    def _auxiliary(self, ref: int, sign: float, depth: int) -> int:
        """Return the auxiliary variable that lies above the term (sign 1), below it (-1) or equals it (0)."""
        graph, known = self._graph, self._auxiliaries[sign]
        if ref not in known:
            known[ref] = j = self._results.get(ref) or self._curvature.ranges.new_variable(ref)
            if not sign:
                self._add_row(graph.form(ref).minus(Form({j: 1.0})), lo=0.0)
            elif graph.height(ref) <= 2 and graph.sole_variable(ref) >= 0:  # there is nothing to lift inside
                self.problem.rows.append(Row({ref: sign, j: -1.0 if sign > 0 else 1.0}, hi=0.0, source=self._source))
            elif sign < 0 or not self._disaggregate(ref, j):
                self._add_row(self._lift_inside(Form({ref: sign, j: -sign}), depth + 1))
        return known[ref]

    def _lift_inside(self, form: Form, depth: int) -> Form:
        """Lift the inside of a form's only nonlinear term, and return the new form. It stays as it is if that fails."""
        if form.is_linear() or depth >= _MAX_DEPTH:
            return form
        ((ref, coef),) = form.nonlinear_terms().items()
        if coef > 0 and self._cone_squares(ref) and ref not in self._auxiliaries[1.0]:
            return self._lift_terms(form, depth)
        lifted = self._lift_argument(ref, coef, depth)
        # The variables inside have their own bounds, on which the term has to be convex again.
        if lifted is None or not self._curvature.is_termwise_convex(lifted.scaled(coef).terms):
            return form
        return form.linear_part().add(lifted, coef)

    def _lift_argument(self, ref: int, coef: float, depth: int) -> Form | None:
        """Return the univariate function ``ref`` of a lifted argument, or None if that is invalid or gains nothing.

        A long affine argument becomes one variable, and a sum of nonlinear terms gets a variable for each.
        """
        graph, curvature = self._graph, self._curvature
        op, args, _, _ = graph[ref]
        if op < POW or not curvature.is_convex(ref, coef):
            return None
        if graph.is_affine(args[0]):
            if args[0] >= 0 or len(graph[args[0]].args) <= _MAX_ARGUMENT_LENGTH:
                return None
            argument = Form({self._auxiliary(args[0], 0.0, depth): 1.0})
        else:
            # For an increasing convex function of a convex sum, overestimating a term only raises the result.
            argument = graph.form(args[0])
            sign = curvature.monotonicity(ref) * (1.0 if coef > 0 else -1.0)
            if ref in curvature.reasons or not sign or len(argument.nonlinear_terms()) < 2:
                return None
            if op == LOG and curvature.ranges.domain_limits([ref]):
                return None
            argument = self._lift_terms(curvature.convex_terms(argument.scaled(sign))[0], depth).scaled(sign)
        return graph.with_arguments(graph[ref], [argument])

    def _cone_squares(self, ref: int) -> list[Square] | None:
        """Return the squares under a Euclidean norm, with its constant as one more. None for fewer than three."""
        op, args, _, param = self._graph[ref]
        found = squared_norm(self._graph, args[0]) if op == POW and param == 0.5 else None
        if not found or len(found[0]) <= 2:
            return None
        return found[0] + ([Square(found[1], Form(const=1.0))] if found[1] else [])

    def _disaggregate(self, ref: int, t: int) -> bool:
        """Add ‖u‖ <= t as uᵢ² <= sᵢ·t and Σsᵢ <= t. Returns False, and adds nothing, if ``ref`` is no such norm.

        Each small cone is written as the norm ‖(2uᵢ, sᵢ - t)‖ <= sᵢ + t, whose tangents are well scaled.
        """
        graph, squares = self._graph, self._cone_squares(ref)
        if squares is None:
            return False
        total = Form({t: -1.0})
        for weight, base in squares:
            square = graph.power(base, 2.0).scaled(weight)
            share = self.problem.add_variable(0.0, INF, definition=graph.quotient(square, Form({t: 1.0})))
            if len(base.terms) > _MAX_ARGUMENT_LENGTH:
                square = graph.power(Form({self._auxiliary(graph.ref(base), 0.0, 0): 1.0}), 2.0).scaled(weight)
            inside = square.scaled(4.0).add(graph.power(Form({share: 1.0, t: -1.0}), 2.0))
            self._add_row(graph.power(inside, 0.5).add(Form({share: -1.0, t: -1.0})))
            total.add_term(share, 1.0)
        self._add_row(total)
        return True
