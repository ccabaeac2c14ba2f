"""An NLP's rows and objective with their derivatives, as the kernels of the interior-point method evaluate them."""

import math
from typing import NamedTuple

import numpy as np

from pyomo_minlpext.core.compiled import Floats, Ints, entries, kernel, subroutine
from pyomo_minlpext.core.problem.derivatives import backward, forward, gather, hessians
from pyomo_minlpext.core.problem.tape import Matrix, Tape
from pyomo_minlpext.engines.nlp import Nlp


class Functions(NamedTuple):
    """The linear rows, the nonlinear rows and then the objective.

    The free variables are the *columns*, numbered from 0 to n - 1. Column n stands for all the fixed variables.
    """

    #: The variable of each column, and the values of all the variables.
    variables: Ints
    point: Floats
    linear: Matrix
    #: The functions that follow the linear rows, by their numbers on the tape.
    tape: Tape
    nonlinear: Ints
    #: The value of each function, and the slopes of all of them by column.
    values: Floats
    jacobian: Matrix
    #: The nonlinear terms, the function that has each (or one beyond the last), and their weights in the Lagrangian.
    terms: Tape
    owner: Ints
    weights: Floats
    #: The entries of the terms' Hessians, and the place of each in a square matrix of order n + 1.
    curvatures: Floats
    places: Ints
    w: Floats
    adjoint: Floats

    @classmethod
    def of(cls, nlp: Nlp) -> "Functions":
        """The arrays of an NLP that has its own objective and a Hessian."""
        template, n, count = nlp.template, len(nlp.columns), len(nlp.lo) + 1
        tape, nonlinear = template.tape, np.append(nlp.nonlinear_rows, len(template.lo))
        column, owner = np.full(template.size, n), np.full(len(template.lo) + 1, count)
        column[nlp.columns], owner[nonlinear] = np.arange(n), np.arange(count - len(nonlinear), count)
        pattern = Matrix(tape.var_ptr, tape.var, np.zeros(len(tape.var)), *np.zeros((2, len(owner))))
        jacobian = Matrix.stacked([nlp.matrix, pattern.take(nonlinear)])
        low, high = np.sort([column[template.hessian_rows], column[template.hessian_columns]], axis=0)
        return cls(
            nlp.columns,
            nlp.full(nlp.lb).copy(),
            nlp.matrix,
            tape,
            nonlinear,
            np.zeros(count),
            jacobian._replace(idx=column[jacobian.idx]),
            template.terms,
            owner[template.function_of_term],
            np.zeros(len(template.function_of_term)),
            np.zeros(len(low)),
            low * (n + 1) + high,
            *np.zeros((2, tape.width)),
        )


@kernel
def evaluate(functions: Functions, x: Floats, with_slopes: bool) -> bool:
    """Fill ``values``, and on request ``jacobian``, at the columns' values ``x``. Return whether all are finite."""
    point, linear, tape, w = functions.point, functions.linear, functions.tape, functions.w
    for k in range(len(functions.variables)):
        point[functions.variables[k]] = x[k]
    for r in range(len(linear.lo)):
        total = 0.0
        for e in entries(linear.ptr, r):
            total += linear.val[e] * point[linear.idx[e]]
        functions.values[r] = total
    for k in range(len(functions.nonlinear)):
        f, r = functions.nonlinear[k], len(linear.lo) + k
        count = gather(tape, f, point, w)
        functions.values[r] = forward(tape, f, w)
        if math.isnan(functions.values[r]):
            return False
        if with_slopes:
            backward(tape, f, w, functions.adjoint)
            for slot in range(count):
                at = functions.jacobian.ptr[r] + slot
                is_free = functions.jacobian.idx[at] < len(functions.variables)
                functions.jacobian.val[at] = functions.adjoint[slot] if is_free else 0.0
                if not math.isfinite(functions.jacobian.val[at]):
                    return False
    return True


@subroutine
def add_hessian(functions: Functions, multipliers: Floats, matrix: Floats) -> None:
    """Add the Lagrangian's Hessian, at the last point evaluated, to the upper triangle of a matrix.

    ``multipliers`` has an entry for each function, and a zero after those. A kink has no second derivative.
    """
    for k in range(len(functions.owner)):
        functions.weights[k] = multipliers[functions.owner[k]]
    hessians(functions.terms, functions.point, functions.weights, functions.curvatures)
    for e in range(len(functions.places)):
        if math.isfinite(functions.curvatures[e]):
            matrix[functions.places[e]] += functions.curvatures[e]
