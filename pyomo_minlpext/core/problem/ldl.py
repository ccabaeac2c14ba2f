"""The sparse factorisation Q = L·D·Lᵀ of a positive semidefinite matrix, in a fill-reducing order."""

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from pyomo_minlpext import tolerances as tol
from pyomo_minlpext.core.compiled import Floats, Ints
from pyomo_minlpext.core.problem.operators import UNIT_ROUNDOFF

#: A singular matrix becomes definite if its diagonal grows by this share, which changes only its last digits.
_SHIFT = 24 * UNIT_ROUNDOFF
#: The elimination in Python is tried only if it takes at most this many operations for each entry of the matrix.
_MAX_OPERATIONS = 100

#: For each column of L: its entry of D, its rows, and its values.
Factors = list[tuple[float, Ints, Floats]]


def factor_semidefinite(matrix: sparse.csc_array, may_be_singular: bool) -> Factors | None:
    """Return the factors, or None unless all pivots are positive and the product is the matrix up to rounding."""
    diagonal = matrix.diagonal()
    shifted = (matrix + sparse.diags(_SHIFT * diagonal)).tocsc()
    # SuperLU takes 32-bit indices, and SciPy 1.11 does not convert them.
    shifted.indices, shifted.indptr = shifted.indices.astype(np.intc), shifted.indptr.astype(np.intc)
    try:
        lu = splu(shifted, "MMD_AT_PLUS_A", diag_pivot_thresh=0.0, options={"SymmetricMode": True})
    except RuntimeError:
        return None
    pivots, order, lower = lu.U.diagonal(), np.argsort(lu.perm_c), lu.L.tocsc()
    if (lu.perm_r != lu.perm_c).any() or (diagonal <= 0).any():
        return None
    if (pivots > tol.SMALL_LDL_PIVOT * diagonal[order]).all():
        # SuperLU computes L and U apart, and on an ill-conditioned matrix they drift from being each other's transpose.
        scale = sparse.diags(diagonal[order] ** -0.5)
        residual = scale @ (lower @ sparse.diags(pivots) @ lower.T - matrix[order][:, order]) @ scale
        if abs(residual).max() <= tol.LONG_SUM_ROUNDING:
            spans = zip(pivots.tolist(), lower.indptr, lower.indptr[1:])
            return [(pivot, order[lower.indices[a:b]], lower.data[a:b]) for pivot, a, b in spans]
    is_cheap = (np.diff(lower.indptr).astype(float) ** 2).sum() <= _MAX_OPERATIONS * matrix.nnz
    return _eliminate(shifted, order.tolist()) if may_be_singular and is_cheap else None


def _eliminate(matrix: sparse.csc_array, order: list[int]) -> Factors | None:
    """Symmetric elimination, which is backward stable whenever all its pivots are positive."""
    ptr, idx, val = matrix.indptr.tolist(), matrix.indices.tolist(), matrix.data.tolist()
    columns, factors = [dict(zip(idx[a:b], val[a:b])) for a, b in zip(ptr, ptr[1:])], []
    for j in order:
        column = columns[j]
        if not (pivot := column.pop(j)) > 0:
            return None
        for i, a in column.items():
            del columns[i][j]
            for k, b in column.items():
                columns[i][k] = columns[i].get(k, 0.0) - a * b / pivot
        factors.append((pivot, np.array([j, *column]), np.array([pivot, *column.values()]) / pivot))
    return factors
