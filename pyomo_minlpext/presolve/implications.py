"""The table of implications: what probing says about each value of a binary."""

from typing import NamedTuple

import numpy as np

from pyomo_minlpext.core.compiled import Flags, Floats, Ints, inner, kernel
from pyomo_minlpext.core.problem.problem import Box, Problem
from pyomo_minlpext.core.problem.row_table import RowTable
from pyomo_minlpext.core.problem.tape import ints
from pyomo_minlpext.core.propagation.fbbt import MIN_GAIN_AT_ROOT, Fbbt
from pyomo_minlpext.core.propagation.fbbt_kernel import INFEASIBLE, FbbtArrays
from pyomo_minlpext.core.propagation.probing import EFFORT_PER_BOUND, MIN_GAIN_IN_PROBE, ProbeArrays, probe

#: The effort for probing: at first, and for each binary whose probes move another variable or fix it.
_FIRST_EFFORT, _EFFORT_PER_SUCCESS = 30_000_000, 20_000
#: The effort after which the kernel returns, so that a limit can end the solve.
_EFFORT_PER_CALL = 5_000_000


class Implications(NamedTuple):
    """Where ``literal[k]`` holds, ``lo[k] <= x[variable[k]] <= hi[k]``. They are sorted by literal and variable."""

    literal: Ints
    variable: Ints
    lo: Floats
    hi: Floats

    def take(self, chosen: Ints | Flags) -> "Implications":
        """Some of the implications."""
        return Implications._make(array[chosen] for array in self)

    def joined(self, other: "Implications") -> "Implications":
        """These implications, and then the others."""
        return Implications._make(map(np.concatenate, zip(self, other)))

    def bounds(self, literals: Ints, variables: Ints, box: Box) -> Box:
        """The bounds of each of some variables within a box, where its own literal holds. Any negative one is void."""
        lo, hi = box.lb[variables], box.ub[variables]
        if len(self.literal):
            keys = self.literal * len(box.lb) + self.variable
            wanted = literals * len(box.lb) + variables
            at = np.minimum(keys.searchsorted(wanted), len(keys) - 1)
            np.maximum(lo, self.lo[at], out=lo, where=keys[at] == wanted)
            np.minimum(hi, self.hi[at], out=hi, where=keys[at] == wanted)
        return Box(lo, hi)


NO_IMPLICATIONS = Implications(ints([]), ints([]), np.empty(0), np.empty(0))


@inner
def position_of(implications: Implications, condition: int, j: int) -> int:
    """The position of what a literal implies about variable j, or -1. It is found by bisection."""
    first, last = 0, len(implications.literal)
    for _ in range(64):
        if first == last:
            break
        middle = (first + last) // 2
        order = implications.literal[middle] - condition or implications.variable[middle] - j
        if order == 0:
            return middle
        first, last = (middle + 1, last) if order < 0 else (first, middle)
    return -1


class Probed(NamedTuple):
    """The binaries that were probed, in that order, what their values imply, and the effort that it took."""

    binaries: Ints = ints([])
    implications: Implications = NO_IMPLICATIONS
    effort: int = 0


def probe_binaries(problem: Problem, fbbt: Fbbt, box: Box) -> Probed | None:
    """Probe as many binaries as the budget allows, the indicators first. None means that the problem is infeasible.

    A binary that has an impossible value is fixed in ``box``, with all that follows.
    """
    binaries = problem.binary_mask().nonzero()[0]
    if not len(binaries):
        return Probed()
    table = RowTable.of(problem)
    is_indicator = np.bincount(table.indicator[table.switched] >> 1, minlength=problem.size) > 0
    binaries = binaries[(~is_indicator[binaries]).argsort(kind="stable")]
    # Each bound is charged to the budget, which only the probes of the last binary may pass.
    affordable = (_FIRST_EFFORT + _EFFORT_PER_SUCCESS * len(binaries)) // EFFORT_PER_BOUND
    arrays = ProbeArrays.of(box, min(affordable, 2 * len(binaries) * problem.size) + 3 * problem.size)
    literals = (2 * binaries[:, None] + np.arange(2)).ravel()
    ptr = np.zeros(len(literals) + 1, np.int64)
    allowed = ints([_FIRST_EFFORT])
    count = 0
    while count < len(binaries) and arrays.effort[0] < allowed[0]:
        count = _probe_in_turn(fbbt.arrays_under(np.inf), arrays, literals, count, allowed, ptr)
        if count == INFEASIBLE:
            return None
    literal = literals[: 2 * count].repeat(np.diff(ptr[: 2 * count + 1]))
    order = (literal * problem.size + arrays.variable[: len(literal)]).argsort()
    found = Implications(literal, arrays.variable, arrays.lo, arrays.hi).take(order)
    return Probed(binaries[:count], found, int(arrays.effort[0]))


@kernel
def _probe_in_turn(fbbt: FbbtArrays, arrays: ProbeArrays, literals: Ints, done: int, allowed: Ints, ptr: Ints) -> int:
    """Probe some more pairs of opposite literals. Return the number of pairs that are done then, or INFEASIBLE.

    The bounds that literal ``k`` implies are listed at ``ptr[k]:ptr[k + 1]``. The one entry of ``allowed`` is the
    budget of effort, which each success raises.
    """
    pause_at = arrays.effort[0] + _EFFORT_PER_CALL
    for pair in range(done, len(literals) // 2):
        if arrays.effort[0] >= min(allowed[0], pause_at):
            return pair
        y = literals[2 * pair] >> 1
        for k in range(2 * pair, 2 * pair + 2):
            first = end = ptr[k]
            if arrays.lb[y] < arrays.ub[y]:
                end = probe(fbbt, arrays, literals[k : k + 1], MIN_GAIN_IN_PROBE, first)
            ptr[k + 1] = max(end, first)
            if end == INFEASIBLE:
                end = probe(fbbt, arrays, literals[k ^ 1 : (k ^ 1) + 1], MIN_GAIN_AT_ROOT, first)
                if end == INFEASIBLE:
                    return INFEASIBLE
                for e in range(first, end):
                    j = arrays.variable[e]
                    arrays.lb[j] = arrays.trial_lb[j] = arrays.lo[e]
                    arrays.ub[j] = arrays.trial_ub[j] = arrays.hi[e]
        if ptr[2 * pair + 2] - ptr[2 * pair] != 2:  # each literal fixes at least its own binary
            allowed[0] += _EFFORT_PER_SUCCESS
    return len(literals) // 2
