"""Conflict graph analysis: trace an infeasibility back to the bounds that caused it.

A conflict is a set of bounds that cannot all hold, so at least one of them must be violated: a bound disjunction. The
analysis starts with the bounds that make a constraint infeasible. It then goes backwards through the changes that
propagation made, and replaces each derived bound by those from which it was derived. See Achterberg, "Conflict analysis
in mixed integer programming".

Bound ``2j`` is the lower bound of variable j, and ``2j + 1`` its upper bound. The kernels share two arrays with that
numbering. ``bounds`` holds the lower bounds and the negated upper ones, so that larger is always tighter.
``in_conflict`` marks the members of the conflict.
"""

import numpy as np

from pyomo_minlpext import tolerances as tol
from pyomo_minlpext.core.compiled import Flags, Floats, Ints, allocating_kernel, inner, subroutine
from pyomo_minlpext.core.problem.disjunctions import NONE, Disjunctions
from pyomo_minlpext.core.problem.tape import Matrix, Tape
from pyomo_minlpext.core.propagation.fbbt_kernel import ConstraintIndex, FbbtArrays


@allocating_kernel
def signed_bounds(lb: Floats, ub: Floats) -> Floats:
    """The bounds of a box in one array: ``lb[j]`` at 2j, and ``-ub[j]`` at 2j + 1."""
    bounds = np.empty(2 * len(lb))
    for j in range(len(lb)):
        bounds[2 * j], bounds[2 * j + 1] = lb[j], -ub[j]
    return bounds


@subroutine
def explain_row(
    idx: Ints,
    val: Floats,
    sign: float,
    side: float,
    bounds: Floats,
    global_bounds: Floats,
    integer: Flags,
    in_conflict: Flags,
) -> bool:
    """Return whether ``bounds`` make the row ``sign·val·x[idx] <= side`` infeasible, and if so mark enough of them.

    The row stays infeasible when the unmarked bounds are relaxed to ``global_bounds``. Those of continuous variables
    are relaxed before those of ``integer`` ones, and within each kind those that lower the activity least go first.
    """
    excess, magnitude = -side, abs(side)
    for k in range(len(idx)):
        bound = 2 * idx[k] + (sign * val[k] < 0.0)
        excess += abs(val[k]) * bounds[bound]
        magnitude += abs(val[k] * bounds[bound])
    excess -= tol.LONG_SUM_ROUNDING * magnitude
    if not excess > 0.0:
        return False
    for k in range(len(idx)):
        bound = 2 * idx[k] + (sign * val[k] < 0.0)
        in_conflict[bound] = bounds[bound] > global_bounds[bound]
    for sweep in range(6):
        for k in range(len(idx)):
            bound = 2 * idx[k] + (sign * val[k] < 0.0)
            loss = abs(val[k]) * (bounds[bound] - global_bounds[bound])
            if in_conflict[bound] and integer[idx[k]] == (sweep >= 3) and loss < excess * 0.1 ** (2 - sweep % 3):
                in_conflict[bound], excess = False, excess - loss
    return True


@inner
def _mark_both_bounds(variables: Ints, first: int, last: int, in_conflict: Flags) -> None:
    """Mark both bounds of each of ``variables[first:last]``, other than NONE."""
    for k in range(first, last):
        if variables[k] != NONE:
            in_conflict[2 * variables[k]] = in_conflict[2 * variables[k] + 1] = True


@subroutine
def _mark_reason(
    rows: Matrix,
    tape: Tape,
    disjunctions: Disjunctions,
    index: ConstraintIndex,
    r: int,
    bound: int,
    bounds: Floats,
    in_conflict: Flags,
) -> None:
    """Mark the bounds from which constraint ``r`` derived ``bound``, or infeasibility if ``bound`` is -1.

    For a bound from a linear row, they are those in the minimum activity of the other terms. In every other case both
    bounds of all the constraint's variables are marked. So is the bound that made a row's indicator true.
    """
    n_linear, n_nonlinear = len(rows.lo), len(index.lo)
    indicator = index.indicator[r] if r < n_linear + n_nonlinear else -1
    if indicator >= 0 and bounds[indicator & ~1] < -bounds[indicator | 1]:
        bound = -1  # the indicator was unfixed, so what the row derived was that it cannot hold
    elif indicator >= 0:
        in_conflict[indicator ^ 1] = True
    if r >= n_linear + n_nonlinear:
        c = r - n_linear - n_nonlinear
        _mark_both_bounds(disjunctions.binary, disjunctions.alt_ptr[c], disjunctions.alt_ptr[c + 1], in_conflict)
        _mark_both_bounds(disjunctions.scope, disjunctions.scope_ptr[c], disjunctions.scope_ptr[c + 1], in_conflict)
    elif r >= n_linear:
        _mark_both_bounds(tape.var, tape.var_ptr[r - n_linear], tape.var_ptr[r - n_linear + 1], in_conflict)
    elif bound < 0:
        _mark_both_bounds(rows.idx, rows.ptr[r], rows.ptr[r + 1], in_conflict)
    else:
        upper_side = False
        for k in range(rows.ptr[r], rows.ptr[r + 1]):
            if rows.idx[k] == bound >> 1:
                upper_side = (rows.val[k] > 0.0) == (bound & 1 == 1)
        for k in range(rows.ptr[r], rows.ptr[r + 1]):
            if rows.idx[k] != bound >> 1:
                in_conflict[2 * rows.idx[k] + ((rows.val[k] < 0.0) == upper_side)] = True


@subroutine
def resolve_trail(fbbt: FbbtArrays, failed: int, bounds: Floats, in_conflict: Flags) -> None:
    """Express a conflict in the bounds that held before FBBT's last run, by changing ``bounds`` and ``in_conflict``.

    ``failed`` is a constraint that was infeasible, whose bounds join the conflict first, or -1. Then the trail is
    undone from its end, and each marked change is replaced by its reason.
    """
    rows, tape, disjunctions, index, trail = fbbt.rows, fbbt.tape, fbbt.disjunctions, fbbt.constraints, fbbt.trail
    if failed >= 0:
        _mark_reason(rows, tape, disjunctions, index, failed, -1, bounds, in_conflict)
    for t in range(trail.state[0] - 1, -1, -1):
        bound = trail.bound[t]
        if bounds[bound] == trail.new[t]:  # else a step that is not on the trail has tightened it since
            bounds[bound], needed, in_conflict[bound] = trail.old[t], in_conflict[bound], False
            if needed:
                _mark_reason(rows, tape, disjunctions, index, trail.reason[t], bound, bounds, in_conflict)
