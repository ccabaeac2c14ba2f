"""The presolvers that narrow ranges by propagating parts of them: those of unbounded variables, and of small integers.

Propagation alone learns nothing from a product whose factors have any sign and size. So a free variable is split at
zero, and the box shrinks to the smallest around the two results. Then the far end of a range is cut off if propagation
finds it infeasible, or no better than the cutoff. This is shaving, or 3B consistency (Lhomme, "Consistency techniques
for numeric CSPs").
"""

import math

import numpy as np

from pyomo_minlpext.core.control.effort import EffortBudget
from pyomo_minlpext.core.problem.problem import Box, Problem
from pyomo_minlpext.core.problem.row_table import RowTable
from pyomo_minlpext.core.problem.tape import ints
from pyomo_minlpext.core.propagation.fbbt import MIN_GAIN_AT_ROOT, Fbbt
from pyomo_minlpext.presolve.presolver import Presolved

#: The distances from which on the far end of a range is tried, as multiples of the size of its near end.
_DISTANCES = [30.0**k for k in (4, 3, 2, 1, 0)]
#: The most passes over the variables, and the failures in a row that end one.
_PASSES, _MAX_FAILURES = 6, 30
#: The integers that are tried before any success.
_INTEGER_TRIES = 5
#: The variables that are tried, times the size of the problem, stay below this.
_WORK = 300_000


def shave_unbounded_ranges(presolved: Presolved) -> int | None:
    """Return the number of bounds that have moved, or None if no point is better than the cutoff."""
    problem, box, cutoff = presolved.problem, presolved.prober.box, presolved.cutoff
    variables = unbounded_nonlinear_variables(problem)
    if not variables:
        return 0
    fbbt, given = presolved.prober.fbbt, box.copy()
    if not fbbt.run_all(box, cutoff):
        return None
    tries = _WORK // (fbbt.size + 1)
    for _ in range(_PASSES):
        before, failures = np.isinf(box).sum(), 0
        for j in variables:
            if math.isinf(box.ub[j] - box.lb[j]) and failures < _MAX_FAILURES and tries > 0:
                tries -= 1
                if not _shave(fbbt, box, j, cutoff):
                    return None
                failures = failures + 1 if math.isinf(box.ub[j] - box.lb[j]) else 0
        if np.isinf(box).sum() == before:
            break
    problem.set_box(box)
    return int(np.not_equal(box, given).sum())


def shave_integer_ranges(presolved: Presolved) -> int | None:
    """Remove the last value of an integer with three, if propagation refutes it. Return the number of such integers.

    They are then binaries, of which much more use is made. Propagation alone often leaves a binary with three values
    if it was declared as an integer, and only big-M rows bound it.
    """
    problem, box, count, patience = presolved.problem, presolved.prober.box, 0, EffortBudget(_INTEGER_TRIES, 2)
    candidates = np.flatnonzero(problem.integer_mask() & (box.lb == 0) & (box.ub == 2))
    for j in patience.over(candidates[: _WORK // (problem.size + 1)].tolist()):
        part = box.copy()
        part.lb[j] = 2.0
        if not presolved.prober.fbbt.run(part, ints([j]), min_gain=MIN_GAIN_AT_ROOT):
            box.ub[j], count = 1.0, count + 1
            patience.reward()
    if count:
        if not presolved.prober.propagate():
            return None
        problem.set_box(box)
    return count


def unbounded_nonlinear_variables(problem: Problem) -> list[int]:
    """Return the variables of nonlinear terms that lack a bound."""
    lb, ub = problem.box()
    if not (is_unbounded := np.isinf(lb) | np.isinf(ub)).any():
        return []
    _, variables = RowTable.of(problem).inside_nodes
    return np.unique(variables[is_unbounded[variables]]).tolist()


def _shave(fbbt: Fbbt, box: Box, j: int, cutoff: float) -> bool:
    """Tighten the box in place by trying parts of the range of variable j. Return False if nothing is left."""

    def propagated(lo: float, hi: float) -> Box | None:
        part = box.copy()
        part.lb[j], part.ub[j] = lo, hi
        return part if fbbt.run(part, ints([j]), cutoff, MIN_GAIN_AT_ROOT) else None

    def shrink_to(*parts: Box | None) -> bool:
        left = [part for part in parts if part is not None]
        if left:
            box.lb[:], box.ub[:] = np.min([part.lb for part in left], 0), np.max([part.ub for part in left], 0)
        return bool(left)

    if box.lb[j] < 0 < box.ub[j] and not shrink_to(propagated(box.lb[j], 0.0), propagated(0.0, box.ub[j])):
        return False
    for sign, near, far in ((1, box.lb, box.ub), (-1, box.ub, box.lb)):
        for distance in _DISTANCES if math.isinf(far[j]) else ():
            limit = sign * math.ceil(max(sign * near[j], 0.0) + distance * max(sign * near[j], 1.0))
            if sign * limit >= sign * far[j] or propagated(*sorted((limit, far[j]))):
                break
            if not shrink_to(propagated(*sorted((near[j], limit)))):
                return False
    return True
