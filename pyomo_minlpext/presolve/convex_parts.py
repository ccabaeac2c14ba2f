"""Splits an indefinite quadratic into a convex part and a rest, where that is tighter than McCormick envelopes.

A block xᵀQx of a quadratic form can be written as a convex quadratic less some squares, in two ways:

- By its eigenvectors. The squares are those of the negative eigenvalues, and only their directions need branching.
- By a shift of the diagonal, as xᵀ(Q + D)x - Σ dᵢxᵢ². For a binary xᵢ² is xᵢ, so nothing nonconvex is left. The least D
  solves a semidefinite program (Billionnet and Elloumi, "Using a mixed integer quadratic programming solver for the
  unconstrained quadratic 0-1 problem").

The three relaxations are compared by how far each lies below the block at the middle of the box, where it is weakest.
All of that only chooses the terms. Their sum equals the block, and ``Block`` proves their convexity.
"""

from contextlib import suppress

import numpy as np

from pyomo_minlpext import tolerances as tol
from pyomo_minlpext.core.compiled import Floats
from pyomo_minlpext.core.problem.graph import Form
from pyomo_minlpext.core.problem.problem import Problem
from pyomo_minlpext.core.problem.quadratic import (
    Block,
    Square,
    affine_factors,
    blocks,
    expand,
    pairs_of,
    sum_of_squares,
)
from pyomo_minlpext.presolve.diagonals import is_definite

#: The fewest and the most variables of a block that is split, and the fewest products for each variable.
_MIN_VARIABLES, _MAX_VARIABLES, _MIN_DEGREE = 5, 250, 2
#: A split is used if its gap is at most this share of the envelopes': by eigenvectors, by a shift, and for binaries.
_EIGEN_SHARE, _SHIFT_SHARE, _BINARY_SHARE = 0.5, 0.1, 0.4
#: The eigenvectors are used only if so few eigenvalues are negative: this many, or this share of all.
_FEW_NEGATIVE, _NEGATIVE_SHARE = 2, 0.15
#: The barrier method ends when it is within this share of the least shift, or after so many steps.
_SHIFT_GAP, _MAX_STEPS = 0.01, 40
#: A variable must not lie further from zero than this many times its range, or the terms would cancel.
_MAX_OFFSET = 100.0


def with_convex_parts(problem: Problem, form: Form, in_equations: set[int]) -> Form | None:
    """Return the form with some of its quadratic blocks split, or None if none gains by it.

    Products of binaries stay if those are mostly ``in_equations``, since RLT gives a far better bound, or in longer
    products, whose envelopes and the block's gain from each other.
    """
    graph = problem.graph
    plain = {
        ref: coef for ref, coef in form.terms.items() if (factors := affine_factors(graph, ref)) and factors[0] >= 0
    }
    if len(plain) < _MIN_DEGREE * _MIN_VARIABLES:
        return None
    linked = in_equations.union(graph.variables(form.nonlinear_terms().keys() - plain.keys()))
    added, replaced = Form(), set[tuple[int, int]]()
    for block in blocks(expand(graph, Form(plain))[0]):
        variables = sorted({j for pair in block.pairs for j in pair})
        is_dense = _MIN_VARIABLES <= len(variables) <= min(_MAX_VARIABLES, len(block.pairs) / _MIN_DEGREE)
        if is_dense and 2 * sum(problem.is_binary(j) and j in linked for j in variables) <= len(variables):
            with suppress(np.linalg.LinAlgError):
                if split := _Splitter(problem, block, variables).split(form):
                    added.add(split)
                    replaced.update(block.pairs)
    kept = {
        ref: coef for ref, coef in form.terms.items() if ref not in plain or affine_factors(graph, ref) not in replaced
    }
    return Form(kept, form.const).add(added) if replaced else None


class _Splitter:
    """One block, with its matrix in the variables z that range over [-1, 1]."""

    def __init__(self, problem: Problem, block: Block, variables: list[int]) -> None:
        self._graph, self._variables = problem.graph, variables
        lb, ub = np.array([(problem.lb[j], problem.ub[j]) for j in variables]).T
        self._binaries, self._max_abs = sum(map(problem.is_binary, variables)), np.maximum(-lb, ub)
        self._is_moderate = bool((self._max_abs < np.minimum(_MAX_OFFSET * (ub - lb), tol.LARGEST_CONSTANT)).all())
        self._bounds, self._matrix = (lb, ub), np.zeros((len(variables),) * 2)
        self._matrix[tuple(np.searchsorted(variables, list(block.pairs)).T)] = list(block.pairs.values())
        self._matrix = 0.5 * (self._matrix + self._matrix.T)

    def split(self, form: Form) -> Form | None:
        """The terms that take the block's place in the form, or None if it is to stay."""
        n, (lb, ub) = len(self._variables), self._bounds
        # A product of a binary and another variable is linearised exactly, which a shift would spoil.
        if not self._is_moderate or 0 < self._binaries < n:
            return None
        middle, radius = 0.5 * (lb + ub), 0.5 * (ub - lb)
        scaled = self._matrix * np.outer(radius, radius)
        if self._binaries:
            linear = np.array([form.terms.get(j, 0.0) for j in self._variables]) + 2 * self._matrix @ middle
            return self._split_binary(scaled, linear * radius)
        eigenvalues, vectors = np.linalg.eigh(scaled)
        negative, envelope_gap = eigenvalues < 0, np.abs(scaled).sum() - np.maximum(np.diag(scaled), 0.0).sum()
        if not negative.any():
            return None
        eigen_gap = -eigenvalues[negative] @ np.abs(vectors[:, negative]).sum(axis=0) ** 2
        if negative.sum() <= max(_FEW_NEGATIVE, _NEGATIVE_SHARE * n) and eigen_gap < _EIGEN_SHARE * envelope_gap:
            # The rest is given a little room, so that rounding leaves it convex.
            weights = -tol.SAFETY_FACTOR * eigenvalues[negative] + tol.ILL_CONDITIONED * eigenvalues[-1]
            bases = (dict(zip(self._variables, (vector / radius).tolist())) for vector in vectors.T[negative])
            return self._less_squares([Square(w, Form(base)) for w, base in zip(weights.tolist(), bases)])
        if -eigenvalues[0] * n > 2 * _SHIFT_SHARE * envelope_gap:
            return None
        shift = _least_shift(scaled, is_free=False)
        return self._shifted(shift / radius**2) if shift.sum() < _SHIFT_SHARE * envelope_gap else None

    def _split_binary(self, scaled: Floats, linear: Floats) -> Form | None:
        """The replacement of a block of binaries. ``linear`` holds the form's slopes in z at the middle."""
        n, diagonal = len(linear), np.diag(scaled)
        # A further variable that is always one makes the linear terms quadratic, so that the shift suits them too.
        bordered = np.block([[scaled - np.diag(diagonal), linear[:, None] / 2], [linear / 2, 0.0]])
        envelope_gap = np.abs(bordered[:n, :n]).sum()
        if -np.linalg.eigvalsh(bordered[:n, :n])[0] * n > 2 * _BINARY_SHARE * envelope_gap:
            return None
        shift = _least_shift(bordered, is_free=True)
        is_better = shift.sum() - np.abs(linear).sum() < _BINARY_SHARE * envelope_gap
        return self._shifted(4 * (shift[:n] - diagonal)) if is_better else None

    def _shifted(self, shift: Floats) -> Form | None:
        return self._less_squares([Square(d, Form({j: 1.0})) for j, d in zip(self._variables, shift.tolist())])

    def _less_squares(self, removed: list[Square]) -> Form | None:
        """The block as convex squares minus the ``removed`` ones, or None if that sum is not proved convex."""
        weights = np.array([square.weight for square in removed])
        vectors = np.array([[square.base.terms.get(j, 0.0) for j in self._variables] for square in removed])
        matrix = self._matrix + vectors.T * weights @ vectors
        sizes = np.abs(self._matrix) + np.abs(vectors.T * weights) @ np.abs(vectors)
        magnitude = self._max_abs @ sizes @ self._max_abs
        convex = Block(pairs_of(self._variables, matrix))
        if convex.squares is None or not convex.is_convex():
            return None
        # Lowering the constant by the rounding error of all this can only relax the row.
        total = sum_of_squares(self._graph, convex.squares, -tol.SUM_ROUNDING * float(magnitude))
        for weight, base in removed:
            total.add(base if self._binaries else self._graph.power(base, 2.0), -weight)
        return total


def _least_shift(matrix: Floats, is_free: bool) -> Floats:
    """A diagonal of nearly the least sum that makes a matrix positive definite. Unless ``is_free``, it is positive.

    This is Newton's method on the barrier function Σd/μ - log det(matrix + diag d), damped as for any self-concordant
    function, so that each step stays feasible.
    """
    size, eigenvalues = len(matrix), np.linalg.eigvalsh(matrix)
    scale = max(-eigenvalues[0], tol.ILL_CONDITIONED * eigenvalues[-1], tol.NEAR_UNDERFLOW)
    shift, mu = np.full(size, 1.5 * scale), 0.5 * scale
    for _ in range(_MAX_STEPS):
        inverse = np.linalg.inv(matrix + np.diag(shift))
        barrier = np.zeros(size) if is_free else 1.0 / shift
        gradient = 1.0 / mu - np.diag(inverse) - barrier
        step = -np.linalg.solve(inverse**2 + np.diag(barrier**2), gradient)
        decrement = np.sqrt(max(-gradient @ step, 0.0))
        if decrement < 1.0 and mu < max(_SHIFT_GAP * np.abs(shift).mean(), tol.SMALL_SCALE * scale):
            break
        length = 1.0 / (1.0 + decrement)
        while length < 0.5 and _is_inside(matrix, shift + 3 * length * step, is_free):
            length *= 2.0
        shift, mu = shift + length * step, 0.3 * mu if decrement < 1.0 else mu
    return shift


def _is_inside(matrix: Floats, shift: Floats, is_free: bool) -> bool:
    return bool(is_free or shift.min() > 0) and is_definite(matrix + np.diag(shift))
