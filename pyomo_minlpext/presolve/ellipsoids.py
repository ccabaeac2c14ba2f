"""Quadratic rows that confine an alternative of a selection to an ellipsoid."""

from typing import NamedTuple

import numpy as np

from pyomo_minlpext.presolve.selections import Selection, selections_by_binary
from pyomo_minlpext.problem.choices import NONE, Ellipsoid
from pyomo_minlpext.problem.graph import Form, Graph
from pyomo_minlpext.problem.pacing import paced
from pyomo_minlpext.problem.problem import ALWAYS, Problem, Row
from pyomo_minlpext.problem.quadratic import affine_factors, complete_squares

#: In more dimensions, lifting the squares needs fewer cuts than the ellipsoid does.
_MOST_DIMENSIONS = 10


class Confinement(NamedTuple):
    selection: int
    alternatives: list[int]
    ellipsoid: Ellipsoid


def ellipsoid_of(graph: Graph, form: Form) -> Ellipsoid | None:
    """The set ``form <= 0``, if it is a bounded ellipsoid of moderate condition."""
    if not all(affine_factors(graph, ref) for ref in form.nonlinear_terms()):
        return None
    squares, const = complete_squares(graph, form) or ([], 0.0)
    variables = graph.variables(form.terms)
    if len(squares) < len(variables) or any(square.weight <= 0 for square in squares):
        return None
    roots = np.sqrt([square.weight for square in squares])
    matrix = roots[:, None] * np.array([[base.terms.get(j, 0.0) for j in variables] for _, base in squares])
    shifts = roots * np.array([base.const for _, base in squares])
    values, axes = np.linalg.eigh(matrix.T @ matrix)
    if values[0] <= 1e-6 * values[-1]:
        return None
    inverse = (axes / values) @ axes.T
    centre = -inverse @ (matrix.T @ shifts)
    radius_squared = max(-const - float(np.sum((matrix @ centre + shifts) ** 2)), 0.0)
    return Ellipsoid(variables, centre, inverse * (radius_squared * (1 + 1e-9) + 1e-14 * abs(const)))


def find_confinements(problem: Problem, selections: list[Selection]) -> dict[int, Confinement]:
    """By row. A switched row, a big-M row and a multiple big-M row are all recognised."""
    owners = selections_by_binary(selections)
    found = {}
    for k, row in enumerate(paced(problem.rows)):
        if row.is_linear() or (tightest := _tightest(problem, row, selections, owners)) is None:
            continue
        selection, alternatives, form = tightest
        if len(problem.graph.variables(form.terms)) <= _MOST_DIMENSIONS and (
            ellipsoid := ellipsoid_of(problem.graph, form)
        ):
            found[k] = Confinement(selection, alternatives, ellipsoid)
    return found


def _tightest(
    problem: Problem, row: Row, selections: list[Selection], owners: dict[int, list[int]]
) -> tuple[int, list[int], Form] | None:
    """The row's selection, the alternatives under which it is tightest, and the row under those."""
    form = Form(dict(row.terms), -row.hi)
    if row.switch != ALWAYS:
        binary = row.switch >> 1
        return (owners[binary][0], [binary], form) if row.switch & 1 and binary in owners else None
    weights = {j: form.terms.pop(j) for j in row.terms if j >= 0 and problem.is_binary(j)}
    for s in owners.get(next(iter(weights), NONE), ()):
        if weights.keys() <= set(selections[s].binaries):
            levels = {j: weights.get(j, 0.0) for j in selections[s].alternatives()}
            most = max(levels.values())
            form.const += most
            return s, [j for j, level in levels.items() if level == most], form
    return None
