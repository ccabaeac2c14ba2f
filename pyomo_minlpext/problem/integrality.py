"""Which integer variables have fractional values at a point."""

import numpy as np

from pyomo_minlpext import tolerances as tol
from pyomo_minlpext.compiled import Floats, Ints, frequent


@frequent
def find_fractional(integers: Ints, x: Floats, found: Ints) -> int:
    """Write those of ``integers`` that are fractional in ``x`` to the start of ``found``, and return their number."""
    count = 0
    for j in integers:
        found[count] = j
        count += abs(x[j] - np.rint(x[j])) > tol.INTEGRALITY
    return count
