"""Quadratic rows that confine an alternative of a selection to an ellipsoid."""

import math
from typing import NamedTuple

import numpy as np

from pyomo_minlpext import tolerances as tol
from pyomo_minlpext.presolve.selections import Selection, selections_by_binary
from pyomo_minlpext.problem.disjunctions import NONE, Ellipsoid
from pyomo_minlpext.problem.graph import Form, Graph
from pyomo_minlpext.problem.operators import UNIT_ROUNDOFF
from pyomo_minlpext.problem.problem import ALWAYS, Problem, Row
from pyomo_minlpext.problem.quadratic import affine_factors, complete_squares
from pyomo_minlpext.problem.time_checks import checking_time_limit

#: In more dimensions, lifting the squares needs fewer cuts than the ellipsoid does.
_MAX_DIMENSIONS = 10


class EllipsoidConstraint(NamedTuple):
    selection: int
    alternatives: list[int]
    ellipsoid: Ellipsoid


def ellipsoid_of(graph: Graph, form: Form) -> Ellipsoid | None:
    """The set ``form <= 0``, if it is a bounded ellipsoid of moderate condition."""
    if not all(affine_factors(graph, ref) for ref in form.nonlinear_terms()):
        return None
    squares, const = complete_squares(graph, form, from_below=True) or ([], 0.0)
    variables = graph.variables(form.terms)
    if len(squares) < len(variables) or any(square.weight <= 0 for square in squares):
        return None
    roots = np.sqrt([square.weight for square in squares])
    matrix = roots[:, None] * np.array([[base.terms.get(j, 0.0) for j in variables] for _, base in squares])
    shifts = roots * np.array([base.const for _, base in squares])
    values, axes = np.linalg.eigh(matrix.T @ matrix)
    if values[0] <= tol.ILL_CONDITIONED * values[-1]:
        return None
    inverse = (axes / values) @ axes.T
    centre = -inverse @ (matrix.T @ shifts)
    centre -= inverse @ (matrix.T @ (matrix @ centre + shifts))
    # The centre is off by `error` in the ellipsoid's own norm, which moves both the radius and the set.
    residual = matrix @ centre + shifts
    error = math.sqrt(abs(residual @ matrix @ inverse @ matrix.T @ residual))
    error += 8 * UNIT_ROUNDOFF * float(np.linalg.norm(np.abs(matrix) @ np.abs(centre) + np.abs(shifts)))
    least = max(float(np.linalg.norm(residual)) - error, 0.0) ** 2
    radius = math.sqrt(max(-const - least, 0.0) * (1 + tol.PROOF_MARGIN) + tol.SUM_ROUNDING * abs(const)) + error
    return Ellipsoid(variables, centre, inverse * radius**2)


def find_ellipsoids(problem: Problem, selections: list[Selection]) -> dict[int, EllipsoidConstraint]:
    """By row. A switched row, a big-M row and a multiple big-M row are all recognised."""
    owners = selections_by_binary(selections)
    found = {}
    for k, row in enumerate(checking_time_limit(problem.rows)):
        if row.is_linear() or (tightest := _tightest(problem, row, selections, owners)) is None:
            continue
        selection, alternatives, form = tightest
        variables = problem.graph.variables(form.terms)
        # A cut over a selection takes its binaries for constants, so none of them may be an axis of the ellipsoid.
        usable = len(variables) <= _MAX_DIMENSIONS and set(variables).isdisjoint(selections[selection].binaries)
        if usable and (ellipsoid := ellipsoid_of(problem.graph, form)):
            found[k] = EllipsoidConstraint(selection, alternatives, ellipsoid)
    return found


def _tightest(
    problem: Problem, row: Row, selections: list[Selection], owners: dict[int, list[int]]
) -> tuple[int, list[int], Form] | None:
    """The row's selection, the alternatives under which it is tightest, and the row under those."""
    form = Form(dict(row.terms), -row.hi)
    if row.indicator != ALWAYS:
        binary = row.indicator >> 1
        return (owners[binary][0], [binary], form) if row.indicator & 1 and binary in owners else None
    weights = {j: form.terms.pop(j) for j in row.terms if j >= 0 and problem.is_binary(j)}
    for s in owners.get(next(iter(weights), NONE), ()):
        if weights.keys() <= set(selections[s].binaries):
            levels = {j: weights.get(j, 0.0) for j in selections[s].alternatives()}
            most = max(levels.values())
            form.const += most
            return s, [j for j, level in levels.items() if level == most], form
    return None
