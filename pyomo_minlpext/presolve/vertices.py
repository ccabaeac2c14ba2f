"""The presolver that confines a variable to its two bounds, if only the objective has it and is concave along it.

A concave function of one variable has a minimum at an end of its range, whatever the other variables are. So such
variables can be moved to their bounds one after another, and some optimum has all of them there (Hansen, Jaumard, Ruiz
and Xiong, "Global minimization of indefinite quadratic functions subject to box constraints"). A binary then chooses
the bound. This removes feasible points, and is for solves only.
"""

from functools import partial

from pyomo_minlpext import tolerances as tol
from pyomo_minlpext.core.compiled import Floats
from pyomo_minlpext.core.problem.derivatives import values
from pyomo_minlpext.core.problem.graph import Form
from pyomo_minlpext.core.problem.operators import NOT_POLYNOMIAL
from pyomo_minlpext.core.problem.polynomials import as_polynomials
from pyomo_minlpext.core.problem.problem import Problem, Row
from pyomo_minlpext.core.problem.tape import Tape
from pyomo_minlpext.presolve.presolver import Presolved
from pyomo_minlpext.presolve.squares import squares_in

#: The most products for multiplying the objective out.
_MAX_PRODUCTS = 50_000


def restrict_to_vertices(presolved: Presolved) -> int:
    """Give a binary to each such variable of a product, and return their number."""
    problem = presolved.problem
    chosen, tape = _concave_variables(problem, presolved.bounds_of_definitions), None
    for j in chosen:
        lo, hi = problem.lb[j], problem.ub[j]
        tape = tape or Tape.of(problem.graph, [problem.objective])
        presolved.moves.append(partial(_move_to_better_bound, tape, j, lo, hi))
        binary = problem.add_variable(0.0, 1.0, True, Form({j: 1 / (hi - lo)}, -lo / (hi - lo)))
        problem.rows.append(Row({j: 1.0, binary: lo - hi}, lo, lo, source=problem.objective_source))
    if chosen:
        presolved.renew_prober()
    return len(chosen)


def _move_to_better_bound(objective: Tape, j: int, lo: float, hi: float, x: Floats) -> None:
    x[j] = lo
    at_lo, x[j] = values(objective, x)[0], hi
    x[j] = lo if at_lo <= values(objective, x)[0] else hi


def _concave_variables(problem: Problem, other_rows: list[Row]) -> list[int]:
    """The bounded continuous variables of the objective's products that no row has, and along which it is concave.

    The objective must be a polynomial. A variable may have a higher power only as a negative multiple of its square.
    """
    graph = problem.graph
    is_polynomial = not graph.containing(problem.objective.terms, NOT_POLYNOMIAL)
    terms = problem.objective.nonlinear_terms()
    is_convex = len(squares_in(graph, problem.objective)) == len(terms)
    candidates = set(graph.variables(terms) if is_polynomial and not is_convex else ())
    for row in (*problem.rows, *other_rows):
        if not candidates:
            return []
        candidates.difference_update(row.terms if row.is_linear() else graph.variables(row.terms))
    candidates = {j for j in candidates if not problem.integer[j] and _is_moderate(problem.lb[j], problem.ub[j])}
    polynomials = as_polynomials(graph, [problem.objective], _MAX_PRODUCTS) if candidates else None
    in_products = set[int]()
    for monomial, coef in polynomials[0].items() if polynomials else ():
        for j in candidates.intersection(monomial):
            in_products.update([j] if len(set(monomial)) > 1 else [])
            if monomial.count(j) > 1 and not (monomial == (j, j) and coef < 0):
                candidates.remove(j)
    return sorted(candidates & in_products)


def _is_moderate(lo: float, hi: float) -> bool:
    """Whether a range gives a well-scaled row with its binary."""
    return tol.SMALL_SCALE * max(-lo, hi, 1.0) < hi - lo < 1 / tol.SMALL_SCALE
