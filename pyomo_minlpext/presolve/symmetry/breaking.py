"""Symmetry-breaking rows, which keep the lexicographically greatest of each set of equivalent solutions.

Fix an order of the variables. The greatest solution x of an orbit is at least x∘γ for each symmetry γ, so the first
variable that γ moves is at least its image. For binaries, the next few comparisons join that row with falling powers of
two. All rows follow from the one order, so they hold together (Liberti and Ostrowski, "Stabilizer-based symmetry
breaking constraints for mathematical programs").
"""

from typing import NamedTuple

import numpy as np

from pyomo_minlpext.core.compiled import Floats, Ints
from pyomo_minlpext.core.problem.graph import Form
from pyomo_minlpext.core.problem.problem import Box, Problem, Row
from pyomo_minlpext.presolve.symmetry.automorphisms import Automorphisms
from pyomo_minlpext.presolve.symmetry.graph import graph_of

#: The most comparisons of binaries in one row.
_MAX_COMPARISONS = 10


class SymmetryBreaking(NamedTuple):
    """Linear rows ``a·x >= 0``, each with its symmetry: the variables that it moves, and their images."""

    rows: list[Row]
    symmetries: list[tuple[Ints, Ints]]
    #: The edges that the search for the symmetries has visited.
    effort: int

    def move(self, x: Floats) -> None:
        """Turn a solution in place into an equivalent one that meets the rows. Each step makes it greater."""
        is_done = False
        while not is_done:
            is_done = True
            for row, (moved, images) in zip(self.rows, self.symmetries):
                if sum(coef * x[j] for j, coef in row.terms.items()) < 0:
                    x[moved], is_done = x[images], False


def break_symmetry(problem: Problem, declared: Box, branched_on: Ints) -> SymmetryBreaking:
    """Return rows on the variables ``branched_on`` that leave the problem an optimum, under any cutoff.

    ``declared`` holds the bounds that are part of the problem. Those that its rows imply need not be symmetric.
    """
    is_binary = problem.integer_mask() & (declared.lb == 0) & (declared.ub == 1)
    order = branched_on[np.argsort(~is_binary[branched_on], kind="stable")]
    search, rows, symmetries = Automorphisms(graph_of(problem, declared)), [], []
    for image in search.along(order):
        compared, total = order[image[order] != order], Form()
        # Once x[j] equals its image, a swap makes the image equal its own.
        seen: set[int] = set()
        for j in compared.tolist():
            if image[j] in seen and image[image[j]] == j:
                continue
            if seen and (not is_binary[j] or len(seen) >= _MAX_COMPARISONS):
                break
            seen.add(j)
            total = total.scaled(2.0).add(Form({j: 1.0, int(image[j]): -1.0}))
        moved = np.flatnonzero(image[: problem.size] != np.arange(problem.size))
        if total.terms:
            rows.append(Row(total.terms, lo=0.0, source="a symmetry"))
            symmetries.append((moved, image[moved]))
    return SymmetryBreaking(rows, symmetries, search.visits)
