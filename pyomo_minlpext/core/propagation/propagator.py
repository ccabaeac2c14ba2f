"""The contract of a propagator: a source of bound changes that runs at each node, after FBBT on the rows."""

from typing import NamedTuple, Protocol

from pyomo_minlpext.core.compiled import Ints
from pyomo_minlpext.core.problem.problem import Box


class Propagator(Protocol):
    """Tightens a node's box without losing a feasible point that is better than the cutoff."""

    def is_active(self) -> bool:
        """Whether it has anything to propagate, and the budget to do so."""

    def propagate(self, box: Box, cutoff: float) -> Ints | None:
        """Tighten ``box`` in place. Return the variables that moved, or None if the box holds no such point."""


class PropagatorEntry(NamedTuple):
    """A line of the list of propagators. The compiled ones run first, and FBBT follows each on what it moved."""

    name: str
    #: A propagator, or the code of a compiled one.
    propagator: Propagator | int
