"""The choice among the cuts of several separators, by efficacy and parallelism."""

import numpy as np
from scipy import sparse

from pyomo_minlpext.compiled import Floats
from pyomo_minlpext.cuts.buffer import Cuts
from pyomo_minlpext.problem.tape import Matrix

#: Two cuts count as parallel if the cosine between them is above this.
_MAX_PARALLELISM = 0.9
#: The most cuts that are compared.
_MAX_CANDIDATES = 1000


def choose_cuts(found: list[Cuts], x: Floats, max_cuts: int) -> Cuts:
    """Return up to ``max_cuts`` of the cuts, the deepest first, without any that is nearly parallel to a deeper one."""
    cuts = Cuts(
        Matrix.stacked([each.rows for each in found]), *(np.concatenate(field) for field in list(zip(*found))[1:])
    )
    rows = cuts.rows
    norms = np.sqrt(rows.row_sums(rows.val**2))
    norms[norms == 0] = 1.0
    efficacy = (rows.row_sums(rows.val * x[rows.idx]) - rows.hi) / norms
    order = np.argsort(-efficacy, kind="stable")[:_MAX_CANDIDATES]
    unit = sparse.csr_matrix((rows.val / norms[rows.row_of_entries()], rows.idx, rows.ptr), (len(norms), len(x)))[order]
    parallel, is_eligible = (unit @ unit.T).toarray() > _MAX_PARALLELISM, np.ones(len(order), bool)
    taken: list[int] = []
    for k in range(len(order)):
        if is_eligible[k] and len(taken) < max_cuts:
            taken.append(k)
            is_eligible &= ~parallel[k]
    return cuts.take(order[taken])
