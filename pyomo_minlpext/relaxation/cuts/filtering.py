"""Filters cuts by their efficacy and parallelism."""

import numpy as np

from pyomo_minlpext.core.compiled import Floats, Ints, kernel
from pyomo_minlpext.core.problem.sorting import order_by_falling
from pyomo_minlpext.core.problem.tape import Matrix
from pyomo_minlpext.relaxation.cuts.buffer import Cuts

#: Two cuts count as parallel if the cosine between them is above this.
_MAX_PARALLELISM = 0.9


def choose_cuts(found: list[Cuts], x: Floats, max_cuts: int) -> Cuts:
    """Return up to ``max_cuts`` of the cuts, the deepest first, without any that is nearly parallel to a deeper one."""
    matrices, *labels = zip(*found)
    cuts = Cuts(Matrix.stacked(list(matrices)), *map(np.concatenate, labels))
    rows = cuts.rows
    norms = np.sqrt(rows.row_sums(rows.val**2))
    norms[norms == 0] = 1.0
    efficacy = (rows.row_sums(rows.val * x[rows.idx]) - rows.hi) / norms
    order = np.empty(len(norms), np.int64)
    count = choose_rows(rows.ptr, rows.idx, rows.val, efficacy, max_cuts, _MAX_PARALLELISM, np.zeros(len(x)), order)
    return cuts.take(order[:count])


@kernel
def choose_rows(
    ptr: Ints, idx: Ints, val: Floats, scores: Floats, most: int, max_cosine: float, zeros: Floats, order: Ints
) -> int:
    """Write the numbers of up to ``most`` rows to ``order``, and count them. Nearly parallel ones are skipped.

    ``zeros`` has an entry for each variable, and is left as it was.
    """
    order_by_falling(scores, order)
    count = 0
    for k in order[: len(scores)]:
        if count == most:
            break
        norm = 0.0
        for e in range(ptr[k], ptr[k + 1]):
            zeros[idx[e]] = val[e]
            norm += val[e] * val[e]
        is_new = True
        for other in order[:count]:
            product = other_norm = 0.0
            for e in range(ptr[other], ptr[other + 1]):
                product += zeros[idx[e]] * val[e]
                other_norm += val[e] * val[e]
            if product > max_cosine * np.sqrt(norm * other_norm):
                is_new = False
                break
        for e in range(ptr[k], ptr[k + 1]):
            zeros[idx[e]] = 0.0
        order[count] = k
        count += is_new
    return count
