"""Linear dual proofs: the sum of a relaxation's rows, under the multipliers that pruned a node.

Let the multipliers give the safe bound z on a box and the reduced costs r, and let b[j] be the bound of the box at
which r[j]·x[j] is least. Then every point that meets the rows, in the box or not, has

    objective >= z + r·(x - b).

So r·x <= r·b - z + cutoff holds for all points better than the cutoff, and the pruned box has none. For an infeasible
box, the objective and the cutoff are zero. A proof that uses local cuts holds only where they all do. See Berthold and
Witzig, "Conflict Analysis for MINLP".
"""

from typing import NamedTuple

import numpy as np

from pyomo_minlpext import tolerances as tol
from pyomo_minlpext.compiled import Flags, Floats, Ints, kernel
from pyomo_minlpext.problem.problem import Box
from pyomo_minlpext.problem.tape import Matrix
from pyomo_minlpext.propagation.safe_bounds import safe_bound


class Certificate(NamedTuple):
    """The multipliers with which a relaxation pruned a box.

    - ``store``, ``rows``: a matrix, and the numbers of those of its rows that make up the relaxation.
    - ``depths``, ``duals``: for each of ``rows``, the depth of the node in whose subtree it holds, and its multiplier.
    - ``cost``, ``offset``: the objective, or zero if the claim is infeasibility.
    - ``x``: the relaxation's point.
    - ``exceeds_cutoff``: whether the claim is that the bound reaches the cutoff, rather than infeasibility.
    """

    store: Matrix
    rows: Ints
    depths: Ints
    duals: Floats
    cost: Floats
    offset: float
    x: Floats
    exceeds_cutoff: bool


class Proof(NamedTuple):
    """The inequality ``val·x[idx] <= side``, which holds in the subtree of the pruned node's ancestor at ``depth``.

    If its certificate has ``exceeds_cutoff``, the cutoff must be added to the side.
    """

    idx: Ints
    val: Floats
    side: float
    depth: int


def lifted_proof(
    certificate: Certificate, box: Box, global_box: Box, cutoff: float, max_depth: int, integer: Flags
) -> Proof | None:
    """The dual proof that holds nearest to the root and still refutes the box, or None if none does by ``max_depth``.

    Each depth is tried in turn, from the root down, with the multipliers of all deeper rows set to zero.
    """
    store, rows, depths, duals, cost, offset, x, exceeds_cutoff = certificate
    reduced, threshold = np.empty(len(cost)), cutoff if exceeds_cutoff else 0.0
    for depth in sorted({0, *depths[(duals != 0) & (depths <= max_depth)].tolist()}) if max_depth else [0]:
        bound = offset + safe_bound(store, rows, duals * (depths <= depth), cost, *box, x, reduced)
        if bound > threshold or (exceeds_cutoff and bound == threshold):
            return Proof(*_sparse_proof(reduced, bound, *box, *global_box, integer), depth)
    return None


@kernel
def _sparse_proof(
    reduced: Floats, bound: float, lb: Floats, ub: Floats, global_lb: Floats, global_ub: Floats, integer: Flags
) -> tuple[Ints, Floats, float]:
    """The ``idx``, ``val`` and ``side`` of the proof for a safe ``bound`` on the box ``lb``, ``ub``.

    A term whose bound in the box is still the global one is relaxed to that bound and dropped, which leaves the box
    refuted. That of an unfixed integer stays unless it is tiny, since propagation can fix the integer.
    """
    idx, val, count, side, largest = np.empty(len(lb), np.int64), np.empty(len(lb)), 0, -bound, 0.0
    for a in reduced:
        largest = max(largest, abs(a))
    for j in range(len(lb)):
        a = reduced[j]
        at, global_at = (lb[j], global_lb[j]) if a > 0.0 else (ub[j], global_ub[j])
        if (
            a != 0.0
            and global_lb[j] < global_ub[j]
            and (at != global_at or (integer[j] and abs(a) > tol.SMALL_PROOF_TERM * largest))
        ):
            idx[count], val[count] = j, a
            side += a * at + tol.SUM_ROUNDING * (abs(a * at) + abs(side))
            count += 1
    return idx[:count], val[:count], side
