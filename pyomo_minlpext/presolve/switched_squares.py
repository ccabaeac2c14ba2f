"""The presolver that takes the squares of switched variables out of a dense quadratic row, such as a limit on a risk.

A perspective cut needs a term in one variable. So as much of the diagonal as leaves the rest convex becomes such terms.
The row stays the same but for rounding, whether or not the variables really are switched.
"""

import numpy as np

from pyomo_minlpext import tolerances as tol
from pyomo_minlpext.core.compiled import Flags
from pyomo_minlpext.core.problem.graph import Form
from pyomo_minlpext.core.problem.operators import INF, POW
from pyomo_minlpext.core.problem.problem import ALWAYS, Problem, Row
from pyomo_minlpext.core.problem.quadratic import Block, Square, pairs_of, sum_of_squares
from pyomo_minlpext.presolve.diagonals import convex_diagonal
from pyomo_minlpext.presolve.presolver import Presolved
from pyomo_minlpext.presolve.squares import Squares, are_dense, seem_switched, squares_in

#: The most variables of a row that is split.
_MAX_VARIABLES = 400
#: The switched variables' squares have to get this share of the trace.
_LEAST_SHARE = 0.03


def split_switched_squares(presolved: Presolved) -> int:
    """Split the rows of a convexified problem that gain by it, and return their number."""
    problem = presolved.problem
    if not problem.graph.all_operators & 1 << POW or not any(problem.integer):
        return 0
    rows = {k: row for k, row in enumerate(problem.rows) if row.lo == -INF and row.indicator == ALWAYS}
    squares = {k: squares_in(problem.graph, Form(row.terms)) for k, row in rows.items() if not row.is_linear()}
    dense = {k: terms for k, terms in squares.items() if are_dense(problem.graph, terms)}
    is_switched = seem_switched(problem) if dense else np.zeros(0, bool)
    count = 0
    for k, terms in dense.items():
        if split := _split(problem, terms, is_switched):
            row = problem.rows[k]
            problem.rows[k] = Row.of(Form(row.terms).minus(Form(terms)).add(split), -INF, row.hi, ALWAYS, row.source)
            count += 1
    return count


def _split(problem: Problem, terms: dict[int, float], is_switched: Flags) -> Form | None:
    """A form with single squares that equals these terms, or is lower by a rounding error. None if it gains little."""
    variables = problem.graph.variables(terms)
    is_wanted = is_switched[variables]
    if len(variables) > _MAX_VARIABLES or not is_wanted.any():
        return None
    squares = Squares.of(problem.graph, terms)
    gram = squares.gram()
    max_abs = [max(-problem.lb[j], problem.ub[j]) for j in variables]
    if max(max_abs) == INF:
        return None
    error = 4 * squares.error() * float(np.sqrt(gram.diagonal()) @ [*max_abs, 1.0]) ** 2
    matrix = gram[:-1, :-1]
    diagonal = is_wanted * convex_diagonal(matrix, squares.error(), np.zeros(len(variables)), is_wanted)
    if error > tol.MAX_CANCELLATION or (diagonal / matrix.diagonal()).mean() < _LEAST_SHARE:
        return None
    rest = Block(pairs_of(variables, matrix - np.diag(diagonal)))
    if rest.squares is None or not rest.is_convex():
        return None
    singles = [Square(weight, Form({j: 1.0})) for j, weight in zip(variables, diagonal.tolist()) if weight]
    linear = Form(dict(zip(variables, (2 * gram[-1, :-1]).tolist())), float(gram[-1, -1]) - error)
    return sum_of_squares(problem.graph, singles + rest.squares).add(linear)
