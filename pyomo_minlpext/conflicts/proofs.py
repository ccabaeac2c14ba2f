"""Linear dual proofs: the sum of a relaxation's rows, under the multipliers that pruned a node."""

from typing import NamedTuple

import numpy as np

from pyomo_minlpext.compiled import Flags, Floats, Ints
from pyomo_minlpext.problem.problem import Box
from pyomo_minlpext.problem.tape import Matrix
from pyomo_minlpext.propagation.duals import safe_bound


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
    for depth in sorted({0, *depths[(duals != 0) & (depths <= deepest)].tolist()}):
        bound = offset + safe_bound(store, rows, duals * (depths <= depth), cost, *box, x, reduced)
        if bound > needed or (exceeds and bound == needed):
            break
    else:
        return None
    idx = reduced.nonzero()[0]
    val = reduced[idx]
    at, loose = (np.where(val > 0, ends.lb[idx], ends.ub[idx]) for ends in (box, wide))
    # A term that has not left its global bound gives that bound to the side. An integer stays, as it can be fixed.
    kept = (at != loose) | (integer[idx] & (np.abs(val) > 1e-6 * np.abs(val).max(initial=0.0)))
    kept &= wide.lb[idx] < wide.ub[idx]
    parts = val[kept] * at[kept]
    return Proof(idx[kept], val[kept], float(parts.sum() - bound + 1e-14 * np.abs(parts).sum()), depth)
