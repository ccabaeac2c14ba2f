"""What the ``callback`` option receives."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any


@dataclass(frozen=True)
class Progress:
    """The state of a solve, in the model's own sense."""

    seconds: float
    nodes: int
    iterations: int
    #: The objective of the best solution so far, or None.
    incumbent: float | None
    bound: float
    gap: float
    #: With each new incumbent, its value for every variable; else None.
    solution: Mapping[Any, Any] | None
