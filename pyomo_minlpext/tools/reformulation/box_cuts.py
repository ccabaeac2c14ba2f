"""Cuts that tie a variable to the box of the chosen alternative: ``Σ lo[k]·y[k] <= x <= Σ hi[k]·y[k]``.

They are the multi-tightened bounds of x. Where the alternatives lie in different places, they seldom raise the root's
bound, since a mixture of the places can be anywhere. They pay in the tree, where each alternative that is ruled out
then moves x at once.
"""

from collections.abc import Container, Iterator

import numpy as np

from pyomo_minlpext import tolerances as tol
from pyomo_minlpext.core.problem.disjunctions import NONE
from pyomo_minlpext.core.problem.problem import Box, Row
from pyomo_minlpext.presolve.disjunctions import NARROW_SHARE
from pyomo_minlpext.presolve.formulation import Formulation


def box_cuts(formulation: Formulation, box: Box, selections: Container[int]) -> Iterator[Row]:
    """Yield the cuts of the given selections that are exact and geometric. ``box`` is the global one."""
    disjunctions = formulation.disjunctions
    for s in formulation.geometric_selections:
        binaries = disjunctions.binaries(s)
        first = disjunctions.alt_ptr[s]
        last = disjunctions.alt_ptr[s + 1]
        if s not in selections or NONE in binaries:
            continue
        entries = slice(disjunctions.box_ptr[first], disjunctions.box_ptr[last])
        possible = box.ub[binaries] > 0
        lows, highs = (
            side[entries].reshape(len(binaries), -1)[possible].T for side in (disjunctions.lo, disjunctions.hi)
        )
        scope = disjunctions.scope[disjunctions.scope_ptr[s] : disjunctions.scope_ptr[s + 1]]
        for j, lo, hi in zip(scope.tolist(), lows, highs):
            if len(lo) > 1 and (hi - lo).max() < NARROW_SHARE * (hi.max() - lo.min()) < tol.LARGEST_CONSTANT:
                for sign, sides in ((1.0, hi), (-1.0, -lo)):
                    # The largest side is the constant, so that the binaries' coefficients are differences.
                    below = dict(zip(binaries[possible].tolist(), (sides.max() - sides).tolist()))
                    side = float(sides.max() + tol.SUM_ROUNDING * np.abs(sides).max())
                    terms = {j: sign} | {y: gain for y, gain in below.items() if gain}
                    yield Row(terms, hi=side, source=formulation.selections[s].source)
