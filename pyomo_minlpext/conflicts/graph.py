"""Conflict graph analysis: from an infeasibility back to the bounds that caused it.

End ``2j`` is the lower bound of variable j, and ``2j + 1`` its upper bound. ``ends`` holds the lower bounds
and the negated upper ones, so that larger is always tighter.
"""

import numpy as np

from pyomo_minlpext import tolerances as tol
from pyomo_minlpext.compiled import Flags, Floats, Ints, frequent, inner, kernel
from pyomo_minlpext.problem.disjunctions import NONE, Disjunctions
from pyomo_minlpext.problem.operators import INF
from pyomo_minlpext.problem.problem import Box
from pyomo_minlpext.problem.tape import Matrix, Tape
from pyomo_minlpext.propagation.fbbt_kernel import ConstraintIndex, Trail


def signed_bounds(box: Box) -> Floats:
    ends = np.empty(2 * len(box.lb))
    ends[::2], ends[1::2] = box.lb, -box.ub
    return ends


@kernel
def explain_row(
    idx: Ints, val: Floats, sign: float, side: float, ends: Floats, wide: Floats, integer: Flags, blamed: Flags
) -> bool:
    """If the row ``sign·val·x <= side`` is violated, blame enough ends for that, and say so.

    The others can go back to the ``wide`` box. Continuous ends are spared first, then the small ones.
    """
    excess, size, largest = -side, abs(side), 0.0
    for k in range(len(idx)):
        end = 2 * idx[k] + (sign * val[k] < 0.0)
        excess += abs(val[k]) * ends[end]
        size += abs(val[k] * ends[end])
        if wide[end] > -INF:
            largest = max(largest, abs(val[k]) * (ends[end] - wide[end]))
    excess -= tol.LONG_SUM_ROUNDING * size
    if not excess > 0.0:
        return False
    for k in range(len(idx)):
        end = 2 * idx[k] + (sign * val[k] < 0.0)
        blamed[end] = ends[end] > wide[end]
    for sweep in range(6):
        for k in range(len(idx)):
            end = 2 * idx[k] + (sign * val[k] < 0.0)
            loss = abs(val[k]) * (ends[end] - wide[end])
            if blamed[end] and integer[idx[k]] == (sweep >= 3) and loss < excess * 0.1 ** (2 - sweep % 3):
                blamed[end], excess = False, excess - loss
    return True


@inner
def _blame_all(variables: Ints, first: int, last: int, blamed: Flags) -> None:
    for k in range(first, last):
        if variables[k] != NONE:
            blamed[2 * variables[k]] = blamed[2 * variables[k] + 1] = True


@inner
def _blame_reason(
    rows: Matrix,
    tape: Tape,
    disjunctions: Disjunctions,
    index: ConstraintIndex,
    r: int,
    end: int,
    ends: Floats,
    blamed: Flags,
) -> None:
    """The ends from which constraint ``r`` derived ``end``, or with -1, that nothing is left."""
    linear, functions = len(rows.lo), len(index.lo)
    indicator = index.indicator[r] if r < linear + functions else -1
    if indicator >= 0 and ends[indicator & ~1] < -ends[indicator | 1]:
        end = -1  # the row was impossible, which switched it off
    elif indicator >= 0:
        blamed[indicator ^ 1] = True
    if r >= linear + functions:
        c = r - linear - functions
        _blame_all(disjunctions.binary, disjunctions.alt_ptr[c], disjunctions.alt_ptr[c + 1], blamed)
        _blame_all(disjunctions.scope, disjunctions.scope_ptr[c], disjunctions.scope_ptr[c + 1], blamed)
    elif r >= linear:
        _blame_all(tape.var, tape.var_ptr[r - linear], tape.var_ptr[r - linear + 1], blamed)
    elif end < 0:
        _blame_all(rows.idx, rows.ptr[r], rows.ptr[r + 1], blamed)
    else:
        upper_side = False
        for k in range(rows.ptr[r], rows.ptr[r + 1]):
            if rows.idx[k] == end >> 1:
                upper_side = (rows.val[k] > 0.0) == (end & 1 == 1)
        for k in range(rows.ptr[r], rows.ptr[r + 1]):
            if rows.idx[k] != end >> 1:
                blamed[2 * rows.idx[k] + ((rows.val[k] < 0.0) == upper_side)] = True


@frequent
def resolve_trail(
    rows: Matrix,
    tape: Tape,
    disjunctions: Disjunctions,
    index: ConstraintIndex,
    trail: Trail,
    failed: int,
    ends: Floats,
    blamed: Flags,
) -> None:
    """Blame the constraint that ``failed``, if any. Then undo the trail, and blame each blamed step's reason."""
    if failed >= 0:
        _blame_reason(rows, tape, disjunctions, index, failed, -1, ends, blamed)
    for t in range(trail.state[0] - 1, -1, -1):
        end = trail.end[t]
        if ends[end] == trail.new[t]:  # else something off the trail has tightened it since
            ends[end], needed, blamed[end] = trail.old[t], blamed[end], False
            if needed:
                _blame_reason(rows, tape, disjunctions, index, trail.reason[t], end, ends, blamed)
