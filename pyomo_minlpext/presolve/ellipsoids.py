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
from pyomo_minlpext.core.problem.disjunctions import Disjunction, Ellipsoid
from pyomo_minlpext.core.problem.graph import Form, Graph
from pyomo_minlpext.core.problem.operators import UNIT_ROUNDOFF
from pyomo_minlpext.core.problem.own_rows import OwnRows
from pyomo_minlpext.core.problem.problem import ALWAYS, Problem, Row
from pyomo_minlpext.core.problem.quadratic import affine_factors, complete_squares
from pyomo_minlpext.core.problem.row_table import RowTable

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
    is_linear = RowTable.of(problem).is_linear.tolist() if selections else []
    if all(is_linear):
        return {}
    own_rows = OwnRows(problem)
    cases: dict[int, tuple[int, list[int]]] = {}
    forms = []
    for s, selection in enumerate(selections):
        members = set(selection.binaries)
        for k in own_rows.positions(selection.binaries):
            if is_linear[k] or k in cases or not (tightest := _tightest_case(problem.rows[k], selection, members)):
                continue
            alternatives, form = tightest
            variables = problem.graph.variables(form.terms)
            # A cut over a selection takes its binaries for constants, so none of them may be an axis of the ellipsoid.
            if len(variables) <= _MAX_DIMENSIONS and members.isdisjoint(variables):
                cases[k] = s, alternatives
                forms.append(form)
    found = zip(cases.items(), ellipsoids_of(problem.graph, forms))
    return {k: EllipsoidConstraint(*case, ellipsoid) for (k, case), ellipsoid in found if ellipsoid}


def _tightest_case(row: Row, selection: Disjunction, members: set[int]) -> tuple[list[int], Form] | None:
    """Return the alternatives under which a switched row is tightest, and its form ``<= 0`` under those."""
    form = Form(dict(row.terms), -row.hi)
    if row.indicator != ALWAYS:
        return ([row.indicator >> 1], form) if row.indicator & 1 else None
    coefs = {j: form.terms.pop(j) for j in row.terms if j in members}
    # Only a positive coefficient can be the largest beside the others' zeros, which saves a look at those.
    if max(coefs.values()) <= 0:
        coefs = {j: coefs.get(j, 0.0) for j in selection.alternatives()}
    largest = max(coefs.values())
    form.const += largest
    return [j for j, coef in coefs.items() if coef == largest], form
