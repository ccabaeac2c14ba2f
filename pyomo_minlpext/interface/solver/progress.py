"""``Progress``, the argument that the ``callback`` option's function receives."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from pyomo_minlpext.stored import stored


@stored
@dataclass(frozen=True)
class Progress:
    """The state of a solve. Objective values have the model's own sense and units."""

    #: The time since the solve began.
    seconds: float
    #: The number of branch-and-bound nodes so far.
    nodes: int
    #: The number of master problems so far.
    iterations: int
    #: The objective of the best solution so far, or None.
    incumbent: float | None
    #: The proved bound on the optimum: a lower one for a minimisation, and an upper one for a maximisation.
    bound: float
    #: The distance from the incumbent to the bound, relative to the incumbent. It is infinite if either is missing.
    gap: float
    #: The value of every variable if this reports a new incumbent, and else None.
    solution: Mapping[Any, Any] | None
