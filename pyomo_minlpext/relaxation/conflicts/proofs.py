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
from pyomo_minlpext.core.compiled import Flags, Floats, Ints, allocating_kernel, by_value
from pyomo_minlpext.core.problem.tape import Matrix
from pyomo_minlpext.core.propagation.safe_bounds import safe_bound


@by_value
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


@allocating_kernel
def shallowest_refutation(
    certificate: Certificate, lb: Floats, ub: Floats, cutoff: float, max_depth: int, reduced: Floats
) -> tuple[int, float]:
    """The least depth whose rows still refute the box, or -1 if none up to ``max_depth`` does, and their safe bound.

    Each depth is tried in turn, from the root down, with the multipliers of all deeper rows set to zero. ``reduced``
    receives the reduced costs.
    """
    store, rows, depths, duals, cost, offset, x, exceeds_cutoff = certificate
    kept, threshold, depth = np.empty(len(duals)), cutoff if exceeds_cutoff else 0.0, 0
    for _ in range(len(duals) + 1):  # each round but the first admits another row
        if depth > max_depth:
            break
        deeper = max_depth + 1
        for k in range(len(duals)):
            kept[k] = duals[k] if depths[k] <= depth else 0.0
            deeper = min(deeper, depths[k]) if depths[k] > depth and duals[k] != 0.0 else deeper
        bound = offset + safe_bound(store, rows, kept, cost, lb, ub, x, reduced)
        if bound > threshold or (exceeds_cutoff and bound == threshold):
            return depth, bound
        depth = deeper
    return -1, 0.0


@allocating_kernel
def sparse_proof(
    reduced: Floats, bound: float, lb: Floats, ub: Floats, global_lb: Floats, global_ub: Floats, integer: Flags
) -> tuple[Ints, Floats, float]:
    """The ``idx``, ``val`` and ``side`` of the proof ``val·x[idx] <= side`` for a safe ``bound`` on a box.

    If that bound exceeds the cutoff, the cutoff must be added to the side.
    A term whose bound in the box is still the global one is relaxed to that bound and dropped, which leaves the box
    refuted. That of an unfixed integer stays unless it is tiny, since propagation can fix the integer.
    """
    idx, val, count, side, largest = np.empty(len(lb), np.int64), np.empty(len(lb)), 0, -bound, 0.0
    for a in reduced:
        largest = max(largest, abs(a))
    for j in range(len(lb)):
        a = reduced[j]
        at, global_at = (lb[j], global_lb[j]) if a > 0.0 else (ub[j], global_ub[j])
        matters = at != global_at or (integer[j] and abs(a) > tol.SMALL_PROOF_TERM * largest)
        if a != 0.0 and global_lb[j] < global_ub[j] and matters:
            idx[count], val[count] = j, a
            side += a * at + tol.SUM_ROUNDING * (abs(a * at) + abs(side))
            count += 1
    return idx[:count], val[:count], side
