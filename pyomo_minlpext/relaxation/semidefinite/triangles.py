"""Triangle inequalities on the moments Y of variables in [-1, 1].

For any three of them and any signs s and t, 1 + s·zᵢzⱼ + t·zᵢzₖ + s·t·zⱼzₖ >= 0. That holds at the corners, where it
is 0 or 4, and on the whole cube because it is multilinear. With z₀ = 1 these are McCormick's inequalities too (Burer
and Letchford, "On nonconvex quadratic programming with box constraints").

So a triangle is valid on any box once that is scaled to the cube, and a child can take over those of its parent.
"""

from typing import NamedTuple

import numpy as np

from pyomo_minlpext import tolerances as tol
from pyomo_minlpext.core.compiled import Flags, Floats, Ints, kernel
from pyomo_minlpext.core.problem.tape import Matrix

#: The violation of one of McCormick's inequalities counts so many times.
_MCCORMICK_WEIGHT = 2.0


class Triangles(NamedTuple):
    """Some of the inequalities. Each is 1 + Σ (sign·z)(sign·z) >= 0 over the pairs of its three ``corners``."""

    #: One row for each, in rising order.
    corners: Ints
    signs: Floats
    multipliers: Floats

    @classmethod
    def none(cls) -> "Triangles":
        """An empty set."""
        return cls(np.empty((0, 3), np.int64), np.empty((0, 3)), np.empty(0))

    def chosen(self, which: Ints | Flags) -> "Triangles":
        """Those at some indices, or under a mask."""
        return Triangles(self.corners[which], self.signs[which], self.multipliers[which])

    def joined(self, others: "Triangles") -> "Triangles":
        """These and the others."""
        return Triangles._make(map(np.concatenate, zip(self, others)))

    def renamed(self, position: Ints, sign: Floats) -> "Triangles":
        """The triangles after each z has become sign·z[position]. Those left with fewer than three corners go."""
        corners = position[self.corners]
        order = np.argsort(corners, axis=1)
        signs = np.take_along_axis(self.signs * sign[self.corners], order, axis=1)
        corners = np.take_along_axis(corners, order, axis=1)
        kept = Triangles(corners, signs, self.multipliers).chosen(np.flatnonzero(np.diff(corners, axis=1).all(axis=1)))
        _, first, merged = np.unique(kept._keys(len(position)), return_index=True, return_inverse=True)
        return kept.chosen(first)._replace(multipliers=np.bincount(merged, kept.multipliers, len(first)).astype(float))

    def rows(self, width: int) -> Matrix:
        """The inequalities as rows with the upper side zero, on the places of a matrix of this width.

        Y₀₀ stands for their 1. That makes the gradient of (1 + zᵢ)(1 + zⱼ) small where the product is, as on a simplex.
        """
        count = len(self.multipliers)
        first, second = [0, 0, 1], [1, 2, 2]
        places = np.zeros((count, 4), np.int64)
        places[:, 1:] = self.corners[:, first] * width + self.corners[:, second]
        coefs = np.full((count, 4), -1.0)
        coefs[:, 1:] = -self.signs[:, first] * self.signs[:, second]
        return Matrix(4 * np.arange(count + 1), places.ravel(), coefs.ravel(), np.full(count, -np.inf), np.zeros(count))

    def with_violated(self, moments: Floats, max_count: int) -> "Triangles":
        """These, and the others that a matrix violates most.

        For each pair of last corners, there is one candidate whose first corner is z₀, and one other.
        """
        size = len(moments)
        violations = np.zeros(2 * size * size)
        firsts = np.zeros(2 * size * size, np.int64)
        _worst_for_each_pair(moments.ravel(), size, 0, 1, violations, firsts)
        _worst_for_each_pair(moments.ravel(), size, 1, size, violations[size * size :], firsts[size * size :])
        pairs = np.flatnonzero(violations > tol.LEAST_TRIANGLE_VIOLATION)
        violations[: size * size] *= _MCCORMICK_WEIGHT
        pairs = pairs[np.argsort(-violations[pairs], kind="stable")[: 2 * max_count]]
        i, j, k = firsts[pairs], pairs // size % size, pairs % size
        ij, ik, jk = moments[i, j], moments[i, k], moments[j, k]
        product = np.where(np.abs(ij + ik) - jk > np.abs(ij - ik) + jk, 1.0, -1.0)
        sign = np.where(ij + product * ik > 0, -1.0, 1.0)
        found = Triangles(
            np.column_stack([i, j, k]), np.column_stack([np.ones(len(i)), sign, product * sign]), np.zeros(len(i))
        )
        is_new = ~np.isin(found._keys(size), self._keys(size), kind="sort", assume_unique=True)
        return self.joined(found.chosen(np.flatnonzero(is_new)[:max_count]))

    def _keys(self, size: int) -> Ints:
        i, j, k = self.corners.T
        first, second, third = self.signs.T
        return 4 * ((i * size + j) * size + k) + 2 * (first == second) + (first == third)


@kernel
def _worst_for_each_pair(moments: Floats, size: int, lo: int, hi: int, violations: Floats, firsts: Ints) -> None:
    """For each j < k, find the i < j from ``lo`` to before ``hi`` whose triangle with them is violated most."""
    for j in range(1, size):
        start = j * size + j + 1
        worst = violations[start:]
        first = firsts[start:]
        from_j = moments[start:]
        for i in range(lo, min(hi, j)):
            ij = moments[i * size + j]
            from_i = moments[i * size + j + 1 :]
            for k in range(size - j - 1):
                same = abs(ij + from_i[k]) - from_j[k]
                opposite = abs(ij - from_i[k]) + from_j[k]
                violation = (same if same > opposite else opposite) - 1.0
                is_worse = violation > worst[k]
                first[k] = i if is_worse else first[k]
                worst[k] = violation if is_worse else worst[k]
