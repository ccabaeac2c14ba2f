"""Finds the quadratic rows that confine an alternative of a selection to an ellipsoid.

The maximum of a·x over the ellipsoid ``(x - c)ᵀ·S⁻¹·(x - c) <= 1`` is ``a·c + sqrt(aᵀ·S·a)``, so a cut can be
strengthened for such an alternative without a subproblem.
"""

import math
from typing import NamedTuple

import numpy as np

from pyomo_minlpext import tolerances as tol
from pyomo_minlpext.core.problem.disjunctions import NONE, Disjunction, Ellipsoid
from pyomo_minlpext.core.problem.graph import Form, Graph
from pyomo_minlpext.core.problem.operators import UNIT_ROUNDOFF
from pyomo_minlpext.core.problem.problem import ALWAYS, Problem, Row
from pyomo_minlpext.core.problem.quadratic import affine_factors, complete_squares
from pyomo_minlpext.presolve.selections import selections_by_binary

#: In more dimensions, lifting the squares needs fewer cuts than the ellipsoid does.
_MAX_DIMENSIONS = 10


class EllipsoidConstraint(NamedTuple):
    """An ellipsoid in which the point lies whenever one of some alternatives of a selection is chosen."""

    #: The position of the selection in the list of selections.
    selection: int
    #: The binaries of the alternatives, with NONE for the one in which all are zero.
    alternatives: list[int]
    ellipsoid: Ellipsoid


def ellipsoid_of(graph: Graph, form: Form) -> Ellipsoid | None:
    """Return the set ``form <= 0`` as an ellipsoid, or None if it is not a bounded one of moderate condition.

    The form is written as ``‖A·x + b‖² + const``, and the centre is the least-squares solution of A·x = -b. The radius
    is enlarged by the rounding errors, so that the result contains the set.
    """
    if not all(affine_factors(graph, ref) for ref in form.nonlinear_terms()):
        return None
    squares, const = complete_squares(graph, form, from_below=True) or ([], 0.0)
    variables = graph.variables(form.terms)
    if len(squares) < len(variables) or any(square.weight <= 0 for square in squares):
        return None
    roots = np.sqrt([square.weight for square in squares])
    matrix = roots[:, None] * np.array([[base.terms.get(j, 0.0) for j in variables] for _, base in squares])
    shifts = roots * np.array([base.const for _, base in squares])
    eigenvalues, axes = np.linalg.eigh(matrix.T @ matrix)
    if eigenvalues[0] <= tol.ILL_CONDITIONED * eigenvalues[-1]:
        return None
    inverse = (axes / eigenvalues) @ axes.T
    centre = -inverse @ (matrix.T @ shifts)
    centre -= inverse @ (matrix.T @ (matrix @ centre + shifts))
    # The centre is off by `error` in the ellipsoid's own norm, which moves both the radius and the set.
    residual = matrix @ centre + shifts
    error = math.sqrt(abs(residual @ matrix @ inverse @ matrix.T @ residual))
    error += 8 * UNIT_ROUNDOFF * float(np.linalg.norm(np.abs(matrix) @ np.abs(centre) + np.abs(shifts)))
    min_squares = max(float(np.linalg.norm(residual)) - error, 0.0) ** 2
    radius = math.sqrt(max(-const - min_squares, 0.0) * (1 + tol.PROOF_MARGIN) + tol.SUM_ROUNDING * abs(const)) + error
    return Ellipsoid(variables, centre, inverse * radius**2)


def find_ellipsoids(problem: Problem, selections: list[Disjunction]) -> dict[int, EllipsoidConstraint]:
    """Return the ellipsoid of each row that has one, by the row's position.

    Indicator constraints, big-M rows and multiple big-M rows are all recognised.
    """
    selections_of = selections_by_binary(selections)
    members = [set(selection.binaries) for selection in selections]
    found = {}
    for k, row in enumerate(problem.rows):
        if row.is_linear() or (tightest := _tightest_case(problem, row, selections, selections_of)) is None:
            continue
        selection, alternatives, form = tightest
        variables = problem.graph.variables(form.terms)
        # A cut over a selection takes its binaries for constants, so none of them may be an axis of the ellipsoid.
        usable = len(variables) <= _MAX_DIMENSIONS and set(variables).isdisjoint(members[selection])
        if usable and (ellipsoid := ellipsoid_of(problem.graph, form)):
            found[k] = EllipsoidConstraint(selection, alternatives, ellipsoid)
    return found


def _tightest_case(
    problem: Problem, row: Row, selections: list[Disjunction], selections_of: dict[int, list[int]]
) -> tuple[int, list[int], Form] | None:
    """Return the row's selection, the alternatives under which the row is tightest, and its form ``<= 0`` under those.

    Returns None if no one selection governs the row.
    """
    form = Form(dict(row.terms), -row.hi)
    if row.indicator != ALWAYS:
        binary = row.indicator >> 1
        return (selections_of[binary][0], [binary], form) if row.indicator & 1 and binary in selections_of else None
    coefs = {j: form.terms.pop(j) for j in row.terms if j >= 0 and problem.is_binary(j)}
    for s in selections_of.get(next(iter(coefs), NONE), ()):
        if not all(s in selections_of.get(j, ()) for j in coefs):
            continue
        # Only a positive coefficient can be the largest beside the others' zeros, which saves a look at those.
        if (largest := max(coefs.values())) > 0:
            form.const += largest
            return s, sorted(j for j, coef in coefs.items() if coef == largest), form
        contributions = {j: coefs.get(j, 0.0) for j in selections[s].alternatives()}
        largest = max(contributions.values())
        form.const += largest
        return s, [j for j, value in contributions.items() if value == largest], form
    return None
