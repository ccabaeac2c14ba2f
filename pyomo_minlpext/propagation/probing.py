"""Probing: the bounds that follow from setting binaries."""

import numpy as np

from pyomo_minlpext.problem.problem import Bounds, Box, literal
from pyomo_minlpext.problem.tape import ints
from pyomo_minlpext.propagation.fbbt import FINE, Fbbt


class Prober:
    """Remembers each answer. They stay valid while the box only shrinks."""

    def __init__(self, fbbt: Fbbt, box: Box) -> None:
        self.box = box
        self._fbbt = fbbt
        self._known: dict[tuple[int, ...], Bounds | None] = {}

    def propagate(self) -> bool:
        """Tighten the box by all the rows, with no binary set. Return False if the problem is infeasible."""
        return self._fbbt.run_all(self.box)

    def implied(self, *literals: int) -> Bounds | None:
        """The bounds that change when all the literals hold, or None if they cannot."""
        if literals not in self._known:
            self._known[literals] = self._probe(literals)
        return self._known[literals]

    def known(self, *literals: int) -> Bounds:
        """As ``implied``, but only from the probes made so far."""
        return self._known.get(literals) or {}

    def fix_if_forced(self, binary: int) -> bool:
        """Fix the binary if one of its values is impossible. False if the problem is infeasible."""
        for value in (0, 1):
            if self.box.lb[binary] < self.box.ub[binary] and self.implied(literal(binary, value)) is None:
                self.box.lb[binary] = self.box.ub[binary] = 1 - value
                return self._fbbt.run(self.box, ints([binary]), share=FINE)
        return True

    def _probe(self, literals: tuple[int, ...]) -> Bounds | None:
        lb, ub = trial = self.box.copy()
        for statement in literals:
            j, value = statement >> 1, statement & 1
            if not lb[j] <= value <= ub[j]:
                return None
            lb[j] = ub[j] = value
        if not self._fbbt.run(trial, ints(statement >> 1 for statement in literals), share=10 * FINE):
            return None
        moved = np.flatnonzero((lb > self.box.lb) | (ub < self.box.ub))
        return dict(zip(moved.tolist(), zip(lb[moved].tolist(), ub[moved].tolist())))
