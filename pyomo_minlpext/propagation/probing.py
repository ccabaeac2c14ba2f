"""Probing: fix binaries tentatively, and propagate to find the bounds that follow.

If propagation proves one value of a binary infeasible, the binary takes the other. See Savelsbergh, "Preprocessing and
probing techniques for mixed integer programming problems".
"""

import numpy as np

from pyomo_minlpext.problem.problem import Bounds, Box, literal
from pyomo_minlpext.problem.tape import ints
from pyomo_minlpext.propagation.fbbt import MIN_GAIN_AT_ROOT, Fbbt


class Prober:
    """Probes literals in ``box``, and caches the results. They stay valid as long as the box only shrinks."""

    def __init__(self, fbbt: Fbbt, box: Box) -> None:
        self.box = box
        self.fbbt = fbbt
        self._known: dict[tuple[int, ...], Bounds | None] = {}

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
                return self.fbbt.run(self.box, ints([binary]), min_gain=MIN_GAIN_AT_ROOT)
        return True

    def _probe(self, literals: tuple[int, ...]) -> Bounds | None:
        """Compute the result of ``implied``, by fixing the literals in a copy of the box and running FBBT."""
        lb, ub = trial = self.box.copy()
        for assumed in literals:
            j, value = assumed >> 1, assumed & 1
            if not lb[j] <= value <= ub[j]:
                return None
            lb[j] = ub[j] = value
        if not self.fbbt.run(trial, ints(assumed >> 1 for assumed in literals), min_gain=10 * MIN_GAIN_AT_ROOT):
            return None
        moved = np.flatnonzero((lb > self.box.lb) | (ub < self.box.ub))
        return dict(zip(moved.tolist(), zip(lb[moved].tolist(), ub[moved].tolist())))
