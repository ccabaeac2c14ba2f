"""Eigenvector cuts on sets of variables whose squares and products all have variables of their own.

With X for those, the matrix [[1, xᵀ], [x, X]] is positive semidefinite wherever X = x·xᵀ. An eigenvector (v₀, v) with a
negative eigenvalue at the LP's point gives the cut (v₀ + v·x)² >= 0, which is linear in x and X (Sherali and
Fraticelli, "Enhancing RLT relaxations via a new class of semidefinite cuts").
"""

from collections import defaultdict
from functools import cached_property

import numpy as np

from pyomo_minlpext import tolerances as tol
from pyomo_minlpext.core.compiled import Floats, Ints
from pyomo_minlpext.core.problem.graph import Form
from pyomo_minlpext.core.problem.problem import ALWAYS, Box, Problem
from pyomo_minlpext.core.problem.quadratic import affine_factors
from pyomo_minlpext.relaxation.cuts.buffer import EIGENVECTOR, Cuts, cuts_of

#: The fewest and the most variables in a set. A cut has a term for each pair of them.
_MIN_SIZE = 3
_MAX_SIZE = 12
#: The most sets.
_MAX_SETS = 40
#: With the variables scaled to [-1, 1], an eigenvalue must be below this.
_MAX_EIGENVALUE = -0.01


class EigenvectorCuts:
    """The separator. Its cuts hold on ``box``, which is the global one."""

    def __init__(self, lifted: Problem, box: Box) -> None:
        self._problem, self._box = lifted, box

    @cached_property
    def sets(self) -> list[tuple[Ints, Ints]]:
        """A greedy cover of the graph of products by cliques: the variables of each, and their products."""
        problem, products = self._problem, defaultdict[int, dict[int, int]](dict)
        conditional = {atom.result for atom in problem.atoms if atom.indicator != ALWAYS}
        for result, ref in problem.definition_refs.items() if problem.atoms else ():
            if result not in conditional and (pair := affine_factors(problem.graph, ref)) and pair[0] >= 0:
                products[pair[0]][pair[1]] = products[pair[1]][pair[0]] = result
        squared, found, covered = {j for j in products if j in products[j]}, list[tuple[Ints, Ints]](), set[int]()
        for start in sorted(squared):
            clique, others = [start], squared.intersection(products[start]) - {start}
            while others and len(clique) < _MAX_SIZE and start not in covered and len(found) < _MAX_SETS:
                clique.append(j := min(others, key=lambda k: (k in covered, k)))
                others = others.intersection(products[j]) - {j}
            if len(clique) >= _MIN_SIZE:
                found.append((np.array(clique), np.array([[products[i][j] for j in clique] for i in clique])))
                covered.update(clique)
        return found

    def __call__(self, x: Floats, box: Box, min_efficacy: float, max_cuts: int) -> Cuts | None:
        """Return a cut for each clearly negative eigenvalue of each set. The node's ``box`` is not used."""
        forms = []
        for variables, products in self.sets:
            lb, ub = self._box.lb[variables], self._box.ub[variables]
            max_abs = np.append(1.0, np.maximum(-lb, ub))
            if not max_abs.max() < tol.LARGEST_CONSTANT:
                continue
            # The rows of ``scaling`` take (1, x) to 1 and to the scaled variables.
            radius = np.maximum(0.5 * (ub - lb), tol.NARROWEST_CYCLE_RANGE)
            scaling = np.diag(np.append(1.0, 1.0 / radius))
            scaling[1:, 0] = -0.5 * (lb + ub) / radius
            moments = np.block([[1.0, x[variables]], [x[variables, None], x[products]]])
            eigenvalues, vectors = np.linalg.eigh(scaling @ moments @ scaling.T)
            for v in vectors.T[eigenvalues < _MAX_EIGENVALUE] @ scaling:
                form = Form(const=float(-(v[0] ** 2) - tol.ROUNDING * (np.abs(v) @ max_abs) ** 2))
                columns, coefs = np.append(variables, products), np.append(2 * v[0] * v[1:], np.outer(v[1:], v[1:]))
                for j, coef in zip(columns.tolist(), coefs.tolist()):
                    form.add_term(j, -coef)
                forms.append(form)
        return cuts_of(forms, EIGENVECTOR, x, self._box, min_efficacy, max_cuts) if forms else None
