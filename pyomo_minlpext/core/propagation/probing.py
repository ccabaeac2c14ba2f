"""Probing: fix binaries tentatively, and propagate to find the bounds that follow.

If propagation proves one value of a binary infeasible, the binary takes the other. See Savelsbergh, "Preprocessing and
probing techniques for mixed integer programming problems".
"""

from functools import cached_property
from typing import NamedTuple

import numpy as np

from pyomo_minlpext.core.compiled import Floats, Ints, kernel
from pyomo_minlpext.core.problem.problem import Bounds, Box
from pyomo_minlpext.core.problem.tape import ints
from pyomo_minlpext.core.propagation.fbbt import MIN_GAIN_AT_ROOT, Fbbt
from pyomo_minlpext.core.propagation.fbbt_kernel import INFEASIBLE, FbbtArrays, propagate

#: The share of its range by which a probe must move a continuous bound.
MIN_GAIN_IN_PROBE = 10 * MIN_GAIN_AT_ROOT
#: What a probe, and each bound that it finds, costs besides its propagation.
_EFFORT_PER_PROBE, EFFORT_PER_BOUND = 1500, 250
#: The effort that any series of probes may take, and what each probe adds to that.
_BASE_EFFORT, _ALLOWED_PER_PROBE = 10_000_000, 20_000


def affordable_effort(probes: int) -> int:
    """The effort after which a series of probes ends. Each may visit the whole problem, which would be quadratic."""
    return _BASE_EFFORT + _ALLOWED_PER_PROBE * probes


class ProbeArrays(NamedTuple):
    """The box, the copy in which probes are made, and room for the bounds that they find."""

    lb: Floats
    ub: Floats
    #: The copy may lag behind the box, which only weakens the probes.
    trial_lb: Floats
    trial_ub: Floats
    variable: Ints
    lo: Floats
    hi: Floats
    #: Its one entry is the cost of the probes so far, in entries of constraints that propagation visits.
    effort: Ints

    @classmethod
    def of(cls, box: Box, room: int) -> "ProbeArrays":
        """The arrays for a box, with room for so many bounds."""
        return cls(*box, *box.copy(), np.empty(room, np.int64), np.empty(room), np.empty(room), ints([0]))


@kernel
def probe(fbbt: FbbtArrays, arrays: ProbeArrays, literals: Ints, min_gain: float, first: int) -> int:
    """List the bounds that tighten where all the literals hold, from position ``first`` on, in time for their number.

    Returns the end of that list, or INFEASIBLE.
    """
    lb, ub, trial_lb, trial_ub, variable, lo, hi, effort = arrays
    count = len(literals)
    for assumed in literals:
        if not trial_lb[assumed >> 1] <= assumed & 1 <= trial_ub[assumed >> 1]:
            return INFEASIBLE
    for k in range(count):
        j = variable[first + k] = literals[k] >> 1
        trial_lb[j] = trial_ub[j] = literals[k] & 1
    is_feasible = propagate(fbbt, trial_lb, trial_ub, variable[first : first + count], min_gain)
    trail = fbbt.trail
    is_trail_full = trail.state[0] == len(trail.bound)
    end = first
    for k in range(len(lb) if is_trail_full else count + trail.state[0]):
        j = k
        if not is_trail_full:
            j = (literals[k] if k < count else trail.bound[k - count]) >> 1
        if trial_lb[j] != lb[j] or trial_ub[j] != ub[j]:
            variable[end], lo[end], hi[end] = j, trial_lb[j], trial_ub[j]
            trial_lb[j], trial_ub[j] = lb[j], ub[j]
            end += 1
    effort[0] += trail.state[2] + EFFORT_PER_BOUND * (end - first) + _EFFORT_PER_PROBE
    return end if is_feasible else INFEASIBLE


class Prober:
    """Probes literals in ``box``, and caches the results. They stay valid as long as the box only shrinks."""

    def __init__(self, fbbt: Fbbt, box: Box) -> None:
        self.box = box
        self.fbbt = fbbt
        self._known: dict[tuple[int, ...], Bounds | None] = {}

    @cached_property
    def _arrays(self) -> ProbeArrays:
        return ProbeArrays.of(self.box, len(self.box.lb))

    @property
    def effort(self) -> int:
        """The cost of the probes so far."""
        return int(self._arrays.effort[0])

    def propagate(self) -> bool:
        """Tighten the box by all the rows, with no binary set. Return False if the problem is infeasible."""
        return self.fbbt.run_all(self.box)

    def implied(self, *literals: int) -> Bounds | None:
        """The bounds of the variables that tighten when all the literals hold, or None if they cannot all hold."""
        if literals not in self._known:
            self._known[literals] = self.probe(*literals)
        return self._known[literals]

    def known(self, *literals: int) -> Bounds:
        """The cached result of ``implied``, without probing. It is empty for an unknown or infeasible probe."""
        return self._known.get(literals) or {}

    def probe(self, *literals: int) -> Bounds | None:
        """The result of ``implied``, without the cache."""
        arrays = self._arrays
        end = probe(self.fbbt.arrays_under(np.inf), arrays, ints(literals), MIN_GAIN_IN_PROBE, 0)
        if end == INFEASIBLE:
            return None
        pairs = zip(arrays.lo[:end].tolist(), arrays.hi[:end].tolist())
        return dict(sorted(zip(arrays.variable[:end].tolist(), pairs)))
