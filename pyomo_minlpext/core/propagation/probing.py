"""Probing: fix binaries tentatively, and propagate to find the bounds that follow.

If propagation proves one value of a binary infeasible, the binary takes the other. See Savelsbergh, "Preprocessing and
probing techniques for mixed integer programming problems".
"""

from functools import cached_property

import numpy as np

from pyomo_minlpext.core.compiled import Ints
from pyomo_minlpext.core.problem.problem import Bounds, Box, literal
from pyomo_minlpext.core.problem.tape import ints
from pyomo_minlpext.core.propagation.fbbt import MIN_GAIN_AT_ROOT, Fbbt

#: What a probe, and each bound that it finds, costs besides its propagation.
_EFFORT_PER_PROBE, _EFFORT_PER_BOUND = 1500, 250
#: Most bounds that probes find are these. Keeping each once saves most of the memory.
_FIXED_BINARY = {pair: pair for pair in ((0.0, 0.0), (1.0, 1.0))}
#: The effort that any series of probes may take, and what each probe adds to that.
_BASE_EFFORT, _ALLOWED_PER_PROBE = 10_000_000, 20_000


def affordable_effort(probes: int) -> int:
    """The effort after which a series of probes ends. Each may visit the whole problem, which would be quadratic."""
    return _BASE_EFFORT + _ALLOWED_PER_PROBE * probes


class Prober:
    """Probes literals in ``box``, and caches the results. They stay valid as long as the box only shrinks."""

    def __init__(self, fbbt: Fbbt, box: Box) -> None:
        self.box = box
        self.fbbt = fbbt
        self._known: dict[tuple[int, ...], Bounds | None] = {}
        #: The cost of the probes so far, in entries of constraints that propagation visits.
        self.effort = 0

    def propagate(self) -> bool:
        """Tighten the box by all the rows, with no binary set. Return False if the problem is infeasible."""
        return self.fbbt.run_all(self.box)

    def implied(self, *literals: int) -> Bounds | None:
        """The bounds of the variables that tighten when all the literals hold, or None if they cannot all hold."""
        if literals not in self._known:
            self._known[literals] = self._probe(literals)
        return self._known[literals]

    def known(self, *literals: int) -> Bounds:
        """The cached result of ``implied``, without probing. It is empty for an unknown or infeasible probe."""
        return self._known.get(literals) or {}

    def fix_if_forced(self, binary: int) -> bool:
        """If one value of the binary is impossible, fix it to the other. Return False if the problem is infeasible."""
        for value in (0, 1):
            if self.box.lb[binary] < self.box.ub[binary] and self.implied(literal(binary, value)) is None:
                self.box.lb[binary] = self.box.ub[binary] = 1 - value
                feasible = self.fbbt.run(self.box, ints([binary]), min_gain=MIN_GAIN_AT_ROOT)
                self._reset_trial(self._moved([binary]))
                return feasible
        return True

    @cached_property
    def _trial(self) -> Box:
        """The box in which probes are made. It may lag behind ``box``, which only weakens them."""
        return self.box.copy()

    def _moved(self, assumed: list[int]) -> Ints:
        """The variables that the last propagation has moved, or was started from, in increasing order."""
        trail = self.fbbt.trail
        if trail.state[0] == len(trail.bound):
            return np.flatnonzero((self._trial.lb != self.box.lb) | (self._trial.ub != self.box.ub))
        return ints(sorted({*assumed, *(trail.bound[: trail.state[0]] >> 1).tolist()}))

    def _reset_trial(self, moved: Ints) -> None:
        self._trial.lb[moved], self._trial.ub[moved] = self.box.lb[moved], self.box.ub[moved]

    def _probe(self, literals: tuple[int, ...]) -> Bounds | None:
        """Compute the result of ``implied``, by fixing the literals and running FBBT, in time for what that moves."""
        (lb, ub), binaries = self._trial, [assumed >> 1 for assumed in literals]
        if not all(lb[j] <= assumed & 1 <= ub[j] for j, assumed in zip(binaries, literals)):
            return None
        for j, assumed in zip(binaries, literals):
            lb[j] = ub[j] = assumed & 1
        feasible = self.fbbt.run(self._trial, ints(binaries), min_gain=10 * MIN_GAIN_AT_ROOT)
        moved = self._moved(binaries)
        pairs = list(zip(lb[moved].tolist(), ub[moved].tolist()))
        bounds = dict(zip(moved.tolist(), map(_FIXED_BINARY.get, pairs, pairs))) if feasible else None
        self._reset_trial(moved)
        self.effort += self.fbbt.trail.state[2] + _EFFORT_PER_BOUND * len(moved) + _EFFORT_PER_PROBE
        return bounds
