"""Linear dual proofs: the sum of a relaxation's rows, under the multipliers that pruned a node."""

from typing import NamedTuple

import numpy as np

from pyomo_minlpext import tolerances as tol
from pyomo_minlpext.compiled import Flags, Floats, Ints, kernel
from pyomo_minlpext.problem.problem import Box
from pyomo_minlpext.problem.tape import Matrix
from pyomo_minlpext.propagation.safe_bounds import safe_bound


class Certificate(NamedTuple):
    """Multipliers for ``rows`` of ``store``, which hold from ``depths`` down. A zero cost claims infeasibility."""

    store: Matrix
    rows: Ints
    depths: Ints
    duals: Floats
    cost: Floats
    offset: float
    x: Floats
    exceeds: bool


class Proof(NamedTuple):
    """``val·x[idx] <= side``, plus the cutoff if it comes from a bound. It holds below the ancestor at ``depth``."""

    idx: Ints
    val: Floats
    side: float
    depth: int


def lifted_proof(
    certificate: Certificate, box: Box, wide: Box, cutoff: float, deepest: int, integer: Flags
) -> Proof | None:
    """The proof from the rows nearest to the root that still refute the box, down to the depth ``deepest``."""
    store, rows, depths, duals, cost, offset, x, exceeds = certificate
    reduced, needed = np.empty(len(cost)), cutoff if exceeds else 0.0
    for depth in sorted({0, *depths[(duals != 0) & (depths <= deepest)].tolist()}) if deepest else [0]:
        bound = offset + safe_bound(store, rows, duals * (depths <= depth), cost, *box, x, reduced)
        if bound > needed or (exceeds and bound == needed):
            return Proof(*_shortened(reduced, bound, *box, *wide, integer), depth)
    return None


@kernel
def _shortened(
    reduced: Floats, bound: float, lb: Floats, ub: Floats, wide_lb: Floats, wide_ub: Floats, integer: Flags
) -> tuple[Ints, Floats, float]:
    """A term that has not left its global bound gives that bound to the side. An integer stays, as it can be fixed."""
    idx, val, count, side, largest = np.empty(len(lb), np.int64), np.empty(len(lb)), 0, -bound, 0.0
    for a in reduced:
        largest = max(largest, abs(a))
    for j in range(len(lb)):
        a = reduced[j]
        at, loose = (lb[j], wide_lb[j]) if a > 0.0 else (ub[j], wide_ub[j])
        if (
            a != 0.0
            and wide_lb[j] < wide_ub[j]
            and (at != loose or (integer[j] and abs(a) > tol.SMALL_PROOF_TERM * largest))
        ):
            idx[count], val[count] = j, a
            side += a * at + tol.SUM_ROUNDING * (abs(a * at) + abs(side))
            count += 1
    return idx[:count], val[:count], side
