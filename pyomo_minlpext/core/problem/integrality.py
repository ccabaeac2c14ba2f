"""Which integer variables have fractional values at a point."""

import numpy as np

from pyomo_minlpext import tolerances as tol
from pyomo_minlpext.core.compiled import Floats, Ints, kernel


@kernel
def find_fractional(integers: Ints, x: Floats, found: Ints) -> int:
    """Write those of ``integers`` that are fractional in ``x`` to the start of ``found``, and return their number."""
    count = 0
    for j in integers:
        found[count] = j
        count += abs(x[j] - np.rint(x[j])) > tol.INTEGRALITY
    return count


@kernel
def lie_within(variables: Ints, x: Floats, lb: Floats, ub: Floats) -> bool:
    """Whether the values in ``x`` of the given variables are within their bounds."""
    inside = True
    for j in variables:
        inside &= lb[j] <= x[j] <= ub[j]
    return inside
