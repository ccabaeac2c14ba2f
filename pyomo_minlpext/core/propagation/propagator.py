"""The contract of a propagator: a source of bound changes that runs at each node, after FBBT on the rows."""

from typing import NamedTuple, Protocol

from pyomo_minlpext.core.compiled import Ints
from pyomo_minlpext.core.problem.problem import Box


class Propagator(Protocol):
    """Tightens a node's box without losing a feasible point that is better than the cutoff."""

    def is_active(self) -> bool:
        """Whether it has anything to propagate, and the budget to do so."""

    def propagate(self, box: Box, before: Box, changed: Ints, cutoff: float, path: list[int]) -> Ints | None:
        """Tighten ``box`` in place. Return the variables that moved, or None if the box holds no such point.

        ``changed`` lists the variables that started this round of propagation, or is [-1] for all of them.
        ``before`` is the box at that start. ``path`` has the numbers of the nodes from the root down to the box.
        """


class PropagatorEntry(NamedTuple):
    """A line of the list of propagators. They run in order, each followed by FBBT on what it moved."""

    name: str
    propagator: Propagator
    #: Whether compiled nodes do the same. While any other propagator is active, no node is compiled.
    is_compiled: bool = False
