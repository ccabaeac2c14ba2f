"""The weights whose aggregation is convex, for the option ``convex_only``.

If Qᵢ is the matrix of the quadratic part of inequality i, those are the λ for which Σ λᵢQᵢ is positive semidefinite.
They form a convex cone, which the master approximates from outside by the linear cuts Σ λᵢ·vᵀQᵢv >= 0.
"""

import math
from collections import defaultdict

import numpy as np

from pyomo_minlpext import tolerances as tol
from pyomo_minlpext.core.compiled import Floats
from pyomo_minlpext.core.problem.curvature import Curvature
from pyomo_minlpext.core.problem.graph import Form
from pyomo_minlpext.core.problem.problem import Problem, Row
from pyomo_minlpext.core.problem.quadratic import Block, Pairs, blocks, expand, expands_accurately, sum_of_pairs
from pyomo_minlpext.core.problem.ranges import Ranges
from pyomo_minlpext.tools.surrogate.aggregation import Inequality


class ConvexCone:
    """The cone of weights whose aggregation is convex, with the cuts that approximate it.

    ``admitted[i]`` says whether inequality i may have any weight: it must be quadratic apart from terms that are proved
    convex.
    """

    def __init__(self, problem: Problem, inequalities: list[Inequality]) -> None:
        self._problem = problem
        curvature = Curvature(problem)
        parts = [expand(problem.graph, inequality.form) for inequality in inequalities]
        self.admitted = np.array([not curvature.convex_terms(rest)[1].terms for _, rest in parts], dtype=bool)
        self._pairs = [pairs if admitted else {} for (pairs, _), admitted in zip(parts, self.admitted)]
        self._max_coef = max((abs(coef) for pairs in self._pairs for coef in pairs.values()), default=1.0)

    def initial_cuts(self) -> list[Row]:
        """The rows on the weights that follow from single entries of Σ λᵢQᵢ.

        No diagonal entry is negative. The entry of a product is zero unless the squares of both its variables occur.
        """
        entries: dict[tuple[int, int], dict[int, float]] = {}
        for i, pairs in enumerate(self._pairs):
            for key, coef in pairs.items():
                entries.setdefault(key, {})[i] = coef
        cuts = []
        for (a, b), terms in entries.items():
            if a == b or (a, a) not in entries or (b, b) not in entries:
                largest = max(map(abs, terms.values()))
                cuts.append(Row({i: c / largest for i, c in terms.items()}, 0.0, math.inf if a == b else 0.0))
        return cuts

    def cuts(self, weights: Floats) -> list[Row]:
        """Separate the weights from the cone.

        Each block of Σ λᵢQᵢ that is not nearly convex gives the cut Σ λᵢ·vᵀQᵢv >= 0, where v is the eigenvector of its
        smallest eigenvalue.
        """
        total: Pairs = defaultdict(float)
        for i in np.flatnonzero(weights):
            for key, coef in self._pairs[i].items():
                total[key] += weights[i] * coef
        cuts = []
        for block in blocks({key: coef for key, coef in total.items() if coef}):
            eigenvalue, vector = _smallest_eigenpair(block)
            if eigenvalue < -tol.SURROGATE_NEARLY_CONVEX * self._max_coef:
                curvatures = (_curvature_along(pairs, vector) / self._max_coef for pairs in self._pairs)
                cuts.append(Row({i: c for i, c in enumerate(curvatures) if abs(c) > tol.SURROGATE_ZERO_ENTRY}, lo=0.0))
        return cuts

    def convex_underestimator(self, form: Form) -> Form:
        """Return an underestimator of an aggregation that removes the negative curvature which the cuts have left.

        Each nonconvex block gets a multiple of (x - lb)·(x - ub) for each of its variables, which is not positive on
        the box. A block with an unbounded variable stays as it is, and so does a form that cannot be multiplied out
        accurately.
        """
        problem = self._problem
        if not expands_accurately(problem.graph, form, Ranges(problem).max_abs):
            return form
        pairs, total = expand(problem.graph, form)
        for block in blocks(pairs):
            eigenvalue, vector = _smallest_eigenpair(block)
            shifted: Pairs = dict(block.pairs)
            if not block.is_convex() and all(problem.ub[j] - problem.lb[j] < tol.LARGEST_BOUND for j in vector):
                shift = tol.SAFETY_FACTOR * abs(eigenvalue) + tol.SURROGATE_SHIFT_MARGIN * self._max_coef
                for j in vector:
                    shifted[j, j] = shifted.get((j, j), 0.0) + shift
                    total.add(Form({j: -problem.lb[j] - problem.ub[j]}, problem.lb[j] * problem.ub[j]), shift)
            total.add(sum_of_pairs(problem.graph, {key: coef for key, coef in shifted.items() if coef}))
        return total


def _curvature_along(pairs: Pairs, vector: dict[int, float]) -> float:
    """The value vᵀQv of a quadratic form at a sparse vector."""
    return sum(coef * vector.get(a, 0.0) * vector.get(b, 0.0) for (a, b), coef in pairs.items())


def _smallest_eigenpair(block: Block) -> tuple[float, dict[int, float]]:
    """The smallest eigenvalue of a block's symmetric matrix, and its eigenvector by variable."""
    variables = sorted({j for key in block.pairs for j in key})
    position = {j: k for k, j in enumerate(variables)}
    half = np.zeros((len(variables),) * 2)
    for (a, b), coef in block.pairs.items():
        half[position[a], position[b]] = 0.5 * coef
    eigenvalues, vectors = np.linalg.eigh(half + half.T)
    return float(eigenvalues[0]), dict(zip(variables, vectors[:, 0].tolist()))
