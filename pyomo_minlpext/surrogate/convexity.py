"""Aggregations that are convex: Σ λᵢQᵢ has no negative eigenvalue."""

import math

import numpy as np

from pyomo_minlpext import tolerances as tol
from pyomo_minlpext.compiled import Floats
from pyomo_minlpext.problem.curvature import Curvature
from pyomo_minlpext.problem.graph import Form
from pyomo_minlpext.problem.problem import Problem, Row
from pyomo_minlpext.problem.quadratic import Block, Pairs, blocks, expand, expands_accurately, sum_of_pairs
from pyomo_minlpext.problem.ranges import Ranges
from pyomo_minlpext.surrogate.aggregation import Inequality


class ConvexCone:
    """A side may have weight if it is quadratic apart from terms that are proved convex."""

    def __init__(self, problem: Problem, inequalities: list[Inequality]) -> None:
        self._problem, curvature = problem, Curvature(problem)
        parts = [expand(problem.graph, side.form) for side in inequalities]
        self.admitted = np.array([not curvature.convex_terms(rest)[1].terms for _, rest in parts], dtype=bool)
        self._pairs = [pairs if admitted else {} for (pairs, _), admitted in zip(parts, self.admitted)]
        self._largest = max((abs(coef) for pairs in self._pairs for coef in pairs.values()), default=1.0)

    def first_cuts(self) -> list[Row]:
        """No square has a negative weight, and a product needs the squares of both its variables."""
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
        """Σ λᵢ·vᵀQᵢv >= 0, for the lowest eigenvector v of each block that is not convex."""
        total = Form()
        places: dict[tuple[int, int], int] = {}
        for i in np.flatnonzero(weights):
            total.add(Form({places.setdefault(key, len(places)): c for key, c in self._pairs[i].items()}), weights[i])
        cuts = []
        for block in blocks({key: total.terms[k] for key, k in places.items() if k in total.terms}):
            least, vector = _lowest(block)
            if least < -tol.SURROGATE_NEARLY_CONVEX * self._largest:
                along = [
                    sum(c * vector.get(a, 0.0) * vector.get(b, 0.0) for (a, b), c in pairs.items())
                    for pairs in self._pairs
                ]
                cuts.append(
                    Row(
                        {
                            i: c / self._largest
                            for i, c in enumerate(along)
                            if abs(c) > tol.SURROGATE_ZERO_ENTRY * self._largest
                        },
                        lo=0.0,
                    )
                )
        return cuts

    def convex_below(self, form: Form) -> Form:
        """The form plus multiples of (x - lb)·(x - ub), which is not positive on the box."""
        problem = self._problem
        if not expands_accurately(problem.graph, form, Ranges(problem).reach):
            return form
        pairs, total = expand(problem.graph, form)
        for block in blocks(pairs):
            least, vector = _lowest(block)
            shifted: Pairs = dict(block.pairs)
            if not block.is_convex() and all(problem.ub[j] - problem.lb[j] < tol.LARGEST_BOUND for j in vector):
                shift = 1.001 * abs(least) + tol.SURROGATE_SHIFT_MARGIN * self._largest
                for j in vector:
                    shifted[j, j] = shifted.get((j, j), 0.0) + shift
                    total.add(Form({j: -problem.lb[j] - problem.ub[j]}, problem.lb[j] * problem.ub[j]), shift)
            total.add(sum_of_pairs(problem.graph, {key: coef for key, coef in shifted.items() if coef}))
        return total


def _lowest(block: Block) -> tuple[float, dict[int, float]]:
    variables = sorted({j for key in block.pairs for j in key})
    place, half = {j: k for k, j in enumerate(variables)}, np.zeros((len(variables),) * 2)
    for (a, b), coef in block.pairs.items():
        half[place[a], place[b]] = 0.5 * coef
    eigenvalues, vectors = np.linalg.eigh(half + half.T)
    return float(eigenvalues[0]), dict(zip(variables, vectors[:, 0].tolist()))
