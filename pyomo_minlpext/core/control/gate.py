"""Tracks which feasible points the deductions keep, and refuses a deduction that would keep too few."""

import enum
import math


class Keeps(enum.Flag):
    """The feasible points that a deduction leaves in the problem. Two in a row keep ``first & second``."""

    #: An optimum, unless none is below the cutoff. A solve needs no more.
    BETTER_OPTIMUM = 0
    #: An optimum, whatever the cutoff is, as dual fixing and symmetry breaking do.
    ONE_OPTIMUM = 1
    #: Every point whose objective is below the cutoff.
    BELOW_CUTOFF = 2
    #: Every point. A transformation needs this, since the user may change the objective afterwards.
    ALL_POINTS = ONE_OPTIMUM | BELOW_CUTOFF

    def includes(self, other: "Keeps") -> bool:
        """Whether this is at least as much as ``other``."""
        return self & other == other


class Gate:
    """Admits the deductions that keep what the caller ``needs``, and knows what those made so far have ``kept``."""

    def __init__(self, needs: Keeps) -> None:
        self._needs = needs
        self.kept = Keeps.ALL_POINTS

    def admits(self, keeps: Keeps) -> bool:
        """Whether a deduction that keeps this much may be made."""
        return keeps.includes(self._needs)

    def record(self, keeps: Keeps, cutoff: float) -> None:
        """Take note that a deduction has changed the problem, under this cutoff."""
        if cutoff == math.inf:  # every point is below it
            keeps = Keeps.ALL_POINTS if keeps.includes(Keeps.BELOW_CUTOFF) else Keeps.ONE_OPTIMUM
        self.kept &= keeps
