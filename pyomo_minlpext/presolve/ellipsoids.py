"""Finds the quadratic rows that confine an alternative of a selection to an ellipsoid.

The maximum of a·x over the ellipsoid ``(x - c)ᵀ·S⁻¹·(x - c) <= 1`` is ``a·c + sqrt(aᵀ·S·a)``, so a cut can be
strengthened for such an alternative without a subproblem.
"""

from array import array
from collections import defaultdict
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from pyomo_minlpext import tolerances as tol
from pyomo_minlpext.core.compiled import Floats, Ints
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


def ellipsoids_of(graph: Graph, forms: Iterable[Form]) -> list[Ellipsoid | None]:
    """Return each set ``form <= 0`` as an ellipsoid, or None if it is not a bounded one of moderate condition.

    Each form is written as ``‖A·x + b‖² + const``, and those with one shape of A are computed together.
    """
    found: list[Ellipsoid | None] = []
    by_shape: dict[tuple[int, int], list[tuple[int, list[int]]]] = defaultdict(list)
    numbers: dict[tuple[int, int], array[float]] = defaultdict(lambda: array("d"))
    for form in forms:
        found.append(None)
        if not all(affine_factors(graph, ref) for ref in form.nonlinear_terms()):
            continue
        squares, const = complete_squares(graph, form, from_below=True) or ([], 0.0)
        variables = graph.variables(form.terms)
        if len(squares) >= len(variables) > 0 and all(square.weight > 0 for square in squares):
            shape = len(squares), len(variables)
            by_shape[shape].append((len(found) - 1, variables))
            for weight, base in squares:
                numbers[shape].extend([*(base.terms.get(j, 0.0) for j in variables), base.const, weight, const])
    for shape, members in by_shape.items():
        data = np.frombuffer(numbers[shape]).reshape(len(members), shape[0], -1)
        weighted = data[:, :, :-2] * np.sqrt(data[:, :, -2:-1])
        for k, centre, shape_matrix in zip(
            *_centres_and_shapes(weighted[:, :, :-1], weighted[:, :, -1:], data[:, 0, -1])
        ):
            position, variables = members[k]
            found[position] = Ellipsoid(variables, centre, shape_matrix)
    return found


def _centres_and_shapes(matrix: Floats, shifts: Floats, const: Floats) -> tuple[Ints, Floats, Floats]:
    """For a stack of sets ``‖A·x + b‖² + const <= 0``, return those of moderate condition, their centres and shapes.

    The centre is the least-squares solution of A·x = -b. The radius is enlarged by the rounding errors, so that the
    result contains the set.
    """
    eigenvalues, axes = np.linalg.eigh(matrix.swapaxes(1, 2) @ matrix)
    kept = (eigenvalues[:, 0] > tol.ILL_CONDITIONED * eigenvalues[:, -1]).nonzero()[0]
    matrix, shifts, const, eigenvalues, axes = (each[kept] for each in (matrix, shifts, const, eigenvalues, axes))
    transpose = matrix.swapaxes(1, 2)
    inverse = (axes / eigenvalues[:, None]) @ axes.swapaxes(1, 2)
    centre = -inverse @ (transpose @ shifts)
    centre -= inverse @ (transpose @ (matrix @ centre + shifts))
    # The centre is off by `error` in the ellipsoid's own norm, which moves both the radius and the set.
    residual = matrix @ centre + shifts
    gradient = transpose @ residual
    error = np.sqrt(np.abs(gradient.swapaxes(1, 2) @ inverse @ gradient)).ravel()
    error += 8 * UNIT_ROUNDOFF * np.linalg.norm(np.abs(matrix) @ np.abs(centre) + np.abs(shifts), axis=(1, 2))
    min_squares = np.maximum(np.linalg.norm(residual, axis=(1, 2)) - error, 0.0) ** 2
    room = np.maximum(-const - min_squares, 0.0) * (1 + tol.PROOF_MARGIN) + tol.SUM_ROUNDING * np.abs(const)
    return kept, centre[:, :, 0], inverse * ((np.sqrt(room) + error) ** 2)[:, None, None]


def find_ellipsoids(problem: Problem, selections: list[Disjunction]) -> dict[int, EllipsoidConstraint]:
    """Return the ellipsoid of each row that has one, by the row's position.

    Indicator constraints, big-M rows and multiple big-M rows are all recognised.
    """
    selections_of = selections_by_binary(selections)
    cases = []
    forms = []
    for k, row in enumerate(problem.rows if selections else ()):
        if row.is_linear() or (tightest := _tightest_case(problem, row, selections, selections_of)) is None:
            continue
        selection, alternatives, form = tightest
        variables = problem.graph.variables(form.terms)
        # A cut over a selection takes its binaries for constants, so none of them may be an axis of the ellipsoid.
        if len(variables) <= _MAX_DIMENSIONS and not any(selection in selections_of.get(j, ()) for j in variables):
            cases.append((k, selection, alternatives))
            forms.append(form)
    return {
        k: EllipsoidConstraint(selection, alternatives, ellipsoid)
        for (k, selection, alternatives), ellipsoid in zip(cases, ellipsoids_of(problem.graph, forms))
        if ellipsoid
    }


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
