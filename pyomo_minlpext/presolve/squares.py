"""The presolver that gathers the squares of a convex objective, if a QP suits the nodes better than an LP.

A variable that only bounds a quadratic from above, and has a cost, is replaced by that quadratic. A *residual*, which
only one equation and the objective's squares have, is replaced by its affine function. What is left is a Gram matrix.
"""

from collections import Counter
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from pyomo_minlpext import tolerances as tol
from pyomo_minlpext.core.compiled import Flags, Floats, Ints
from pyomo_minlpext.core.problem.graph import Form, Graph
from pyomo_minlpext.core.problem.operators import INF, POW
from pyomo_minlpext.core.problem.problem import ALWAYS, BELOW, Atom, Problem, Row
from pyomo_minlpext.core.problem.quadratic import affine_factors
from pyomo_minlpext.core.problem.ranges import Ranges
from pyomo_minlpext.presolve.presolver import Presolved

#: Tangents soon describe fewer squares than this, or than this share of the variables.
_MIN_SQUARES = 5
_MIN_SHARE = 0.025
#: Squares are *sparse* if they have at most so many variables on average.
_SPARSE = 3
#: The most variables of a QP, whose linear algebra is dense: with sparse squares, and with others.
_MAX_VARIABLES_IF_SPARSE = 600
_MAX_VARIABLES = 1500
#: The most entries of the matrix that has a row for each square.
_MAX_ENTRIES = 20_000_000
#: With more disjunctions than this, the strength of the bound counts for more than the time that the root takes.
_FEW_DISJUNCTIONS = 20
#: If this share of the variables of sparse squares is switched, perspective cuts do as well as a QP.
_MOSTLY_SWITCHED = 0.75
#: The equation of a residual has at least so many terms.
_MIN_RESIDUAL_TERMS = 4


class Squares(NamedTuple):
    """The sum over k of ``weights[k]·(bases[k]·(x[variables], 1))²``, with positive weights."""

    variables: Ints
    weights: Floats
    bases: Floats

    @classmethod
    def of(cls, graph: Graph, terms: dict[int, float]) -> "Squares":
        """The arrays for some terms, which are squares."""
        variables = np.array(sorted(graph.variables(terms)))
        bases = np.zeros((len(terms), len(variables) + 1))
        for row, ref in zip(bases, terms):
            base = graph.form(graph[ref].args[0])
            row[variables.searchsorted(list(base.terms))] = list(base.terms.values())
            row[-1] = base.const
        return cls(variables, np.array(list(terms.values())), bases)

    def gram(self) -> Floats:
        """The symmetric matrix of the sum. Its last row and column belong to the constant one."""
        gram = self.bases.T * self.weights @ self.bases
        return 0.5 * (gram + gram.T)

    def error(self) -> float:
        """The relative error of an entry of that matrix, together with that of a sum over the variables."""
        return tol.ROUNDING_PER_TERM * (len(self.weights) + len(self.variables) + 8)


def squares_in(graph: Graph, form: Form) -> dict[int, float]:
    """Those terms of a form that are positive multiples of the square of an affine function."""
    powers = (ref for ref, coef in form.terms.items() if coef > 0 and graph.op(ref) == POW)
    return {ref: form.terms[ref] for ref in powers if affine_factors(graph, ref)}


def are_dense(graph: Graph, squares: dict[int, float]) -> bool:
    """Whether some squares are neither few nor sparse."""
    entries = (len(graph.form(graph[ref].args[0]).terms) for ref in squares)
    return len(squares) >= _MIN_SQUARES and sum(entries) > _SPARSE * len(squares)


def seem_switched(problem: Problem) -> Flags:
    """The continuous variables that may be zero, and that some row bounds by one binary."""
    is_switched = np.zeros(problem.size, bool)
    for row in problem.rows:
        if len(row.terms) <= 2 and row.is_linear():
            binaries = sum(map(problem.is_binary, row.terms))
            is_switched[list(row.terms)] |= len(row.terms) - binaries == 1 and (binaries > 0 or row.indicator != ALWAYS)
    lb, ub = problem.box()
    return is_switched & ~problem.integer_mask() & (lb <= 0) & (ub >= 0)


def is_miqp(problem: Problem) -> bool:
    """Whether all the rows are linear, and the objective has enough squares for a QP."""
    has_squares = len(squares_in(problem.graph, problem.objective)) >= _MIN_SQUARES
    return has_squares and all(map(Row.is_linear, problem.rows))


def gather_squares(presolved: Presolved) -> int:
    """Substitute variables, and set ``presolved.has_qp``, if a QP is to be used. Return how many were substituted."""
    given = presolved.problem
    has_powers = given.graph.all_operators & 1 << POW
    if not has_powers or not any(given.integer) or not all(map(_is_concave_square, given.atoms)):
        return 0
    substitution = _Substitution(presolved)
    substitution.replace_epigraphs()
    substitution.replace_residuals()
    problem = substitution.problem
    if not _suits_a_qp(problem):
        return 0
    presolved.problem = problem
    presolved.has_qp = True
    return len(problem.dependents) - len(given.dependents)


def _is_concave_square(atom: Atom) -> bool:
    """Whether an atom is a square that is only wanted large, as where a nearly convex quadratic has been shifted."""
    return atom.op == POW and atom.param == 2.0 and atom.directions == BELOW


def _suits_a_qp(problem: Problem) -> bool:
    """Whether a QP is likely to do better than tangents."""
    graph = problem.graph
    squares = squares_in(graph, problem.objective)
    if len(squares) < _MIN_SQUARES:
        return False
    lb, ub = problem.box()
    is_free = lb < ub
    is_free[[j for j, _ in problem.dependents]] = False
    size = np.count_nonzero(is_free)
    squared = graph.variables(squares)
    rank = min(len(squares), len(squared))
    if rank < max(_MIN_SQUARES, _MIN_SHARE * size):
        return False
    if size > _MAX_VARIABLES or len(squares) * len(squared) > _MAX_ENTRIES:
        return False
    if are_dense(graph, squares):
        return True
    # The LP's hull cuts take in sparse squares. That gains much, unless several disjunctions share each of them.
    if size > _MAX_VARIABLES_IF_SPARSE or _FEW_DISJUNCTIONS < len(problem.disjunctions) <= rank:
        return False
    return bool(seem_switched(problem)[squared].mean() < _MOSTLY_SWITCHED)


class _Substitution:
    """A copy of the problem, in which variables are substituted. Each stays in its place, in no row."""

    def __init__(self, presolved: Presolved) -> None:
        given = presolved.problem
        self.problem = given.restated(list(given.rows))
        self._graph = given.graph
        self._declared = presolved.declared
        self._ranges = Ranges(given)
        self._eliminated = {j for j, _ in given.dependents}

    def replace_epigraphs(self) -> None:
        """Replace z by q(x) where the objective pushes z down and only ``q(x) <= z`` holds it, with q quadratic."""
        problem = self.problem
        costly = {j for j, cost in problem.objective.terms.items() if j >= 0 and cost > 0}
        rows = [row for row in problem.rows if row.lo == -INF and not row.is_linear() and costly & row.terms.keys()]
        rows = [row for row in rows if row.indicator == ALWAYS and self._is_sum_of_squares(row)]
        uses = self._uses(problem.objective.nonlinear_terms()) if rows else Counter[int]()
        for row in rows:
            for z in sorted(costly & row.terms.keys()):
                if row.terms[z] > 0 or uses[z] > 1 or z in self._graph.variables(row.nonlinear()):
                    continue
                value = self._solved_for(z, row)
                if value is not None and self._ranges.of_form(value)[0] >= self._declared.lb[z]:
                    self._replace({z: value}, {id(row)})
                    break

    def replace_residuals(self) -> None:
        """Replace each residual by its function. Its bounds stay as a row, unless those of the others imply them."""
        problem = self.problem
        squares = squares_in(self._graph, problem.objective)
        squared = set(self._graph.variables(squares))
        rows = [row for row in problem.rows if row.lo == row.hi and len(row.terms) >= _MIN_RESIDUAL_TERMS]
        rows = [row for row in rows if row.indicator == ALWAYS and squared & row.terms.keys() and row.is_linear()]
        if not rows:
            return
        uses = self._uses(problem.objective.nonlinear_terms().keys() - squares.keys())
        values: dict[int, Form] = {}
        equations = set()
        for row in rows:
            candidates = (j for j in row.terms if uses[j] == 1 and j in squared)
            r = max(candidates, key=lambda j: abs(row.terms[j]), default=-1)
            if r < 0 or (value := self._solved_for(r, row)) is None:
                continue
            values[r] = value
            equations.add(id(row))
            least, most = self._ranges.of_form(value)
            if least < self._declared.lb[r] or most > self._declared.ub[r]:
                bounds = float(self._declared.lb[r]), float(self._declared.ub[r])
                problem.rows.append(Row.of(value.scaled(1.0), *bounds, ALWAYS, row.source))
        if values:
            self._replace(values, equations)

    def _is_sum_of_squares(self, row: Row) -> bool:
        return len(squares_in(self._graph, Form(row.terms))) == len(row.nonlinear())

    def _uses(self, other_terms: Iterable[int]) -> Counter[int]:
        """The number of rows in which each variable occurs. Some other terms count as one more, as do atoms."""
        uses = Counter(self._graph.variables(other_terms))
        uses.update(atom.left for atom in self.problem.atoms)
        for row in self.problem.rows:
            uses.update(row.terms.keys() if row.is_linear() else self._graph.variables(row.terms))
        return uses

    def _solved_for(self, j: int, row: Row) -> Form | None:
        """The value of x[j] at the row's upper side, or None if postsolve could not compute that."""
        problem = self.problem
        if problem.integer[j] or j in self._eliminated or j >= len(self._declared.lb):
            return None
        value = Form(row.terms, -row.hi).scaled(-1.0 / row.terms[j])
        del value.terms[j]
        return value

    def _replace(self, values: dict[int, Form], rows: set[int]) -> None:
        """Put values in the place of variables in the objective, and remove the rows with these ids."""
        problem = self.problem
        problem.objective = self._graph.substitute(problem.objective, values)
        problem.rows = [row for row in problem.rows if id(row) not in rows]
        # Postsolve has no values for the variables that presolve has added, so it needs their definitions.
        added: dict[int, Form] = {}
        for j, definition in problem.definitions.items():
            if j >= len(self._declared.lb):
                added[j] = self._graph.substitute(definition, added)
        problem.dependents += [(j, self._graph.substitute(value, added)) for j, value in values.items()]
