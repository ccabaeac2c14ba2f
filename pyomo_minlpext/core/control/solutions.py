"""The best distinct feasible points that a search comes across."""

import numpy as np

from pyomo_minlpext.core.compiled import Flags, Floats

#: In a problem without integers, two solutions are distinct if some variable differs by over this share of its size.
_MIN_DIFFERENCE = 1e-2


class SolutionPool:
    """Up to ``size`` distinct solutions. Of those that agree in all integer variables, only the best is kept."""

    def __init__(self, size: int, integer: Flags) -> None:
        self._size = size
        self._integer = integer if integer.any() else None
        #: The objective and the point of each solution, the best first.
        self.entries: list[tuple[float, Floats]] = []

    def add(self, value: float, point: Floats) -> None:
        """Insert a solution in place of its worse duplicates, unless a duplicate or a full pool is at least as good."""
        if len(self.entries) == self._size and value >= self.entries[-1][0]:
            return
        same = [self._are_same(point, other) for _, other in self.entries]
        if not any(is_same and other <= value for is_same, (other, _) in zip(same, self.entries)):
            others = [entry for is_same, entry in zip(same, self.entries) if not is_same]
            self.entries = sorted([*others, (value, point)], key=lambda entry: entry[0])[: self._size]

    def _are_same(self, a: Floats, b: Floats) -> bool:
        if self._integer is not None:
            return not ((a != b) & self._integer).any()
        return bool((np.abs(a - b) <= _MIN_DIFFERENCE * np.maximum(1.0, np.abs(a))).all())
