"""Neighbourhoods of a schedule: the binaries that are free to change, while the others keep their values."""

import numpy as np

from pyomo_minlpext.core.compiled import Flags, Floats, Ints

#: The number of variables that a first neighbourhood frees.
_FIRST_SIZE = 12
#: A size grows by this factor after a neighbourhood was exhausted, and shrinks by it after one was given up.
_GROWTH = 1.1


class Neighbourhoods:
    """Draws neighbourhoods of two kinds in turn, each of a size that can about be searched in the time given.

    A *window* frees the order among variables whose values are close. A *sample* frees a few variables entirely.
    ``binary`` and ``variable`` list the pairs in which a binary orders a variable.
    """

    def __init__(self, binary: Ints, variable: Ints, count: int, seed: int) -> None:
        self._binary = binary
        self._ordered, self._variable = np.unique(variable, return_inverse=True)
        self._count = count
        self._degree = np.bincount(binary, minlength=count)
        self._random = np.random.default_rng(seed)
        self._is_window = False
        self._size = {True: 2.0 * _FIRST_SIZE, False: float(_FIRST_SIZE)}

    def draw(self, x: Floats) -> Flags:
        """For each variable, whether it keeps its value in the solution ``x``. Only binaries that order others do."""
        self._is_window = not self._is_window
        size = round(self._size[self._is_window])
        values = x[self._ordered]
        if self._is_window:
            first = int(self._random.integers(-size // 2, len(values) - size // 2))
            first = max(min(first, len(values) - size), 0)
            chosen = np.argsort(values, kind="stable")[first : first + size]
        else:
            chosen = self._random.permutation(len(values))[:size]
        is_chosen = np.zeros(len(values), bool)
        is_chosen[chosen] = True
        freed = np.bincount(self._binary[is_chosen[self._variable]], minlength=self._count)
        return freed < self._degree if self._is_window else (freed == 0) & (self._degree > 0)

    def adapt(self, was_exhausted: bool) -> None:
        """Take note of how the search of the last neighbourhood has ended, if it found nothing."""
        size = self._size[self._is_window] * (_GROWTH if was_exhausted else 1 / _GROWTH)
        self._size[self._is_window] = min(max(size, 2.0), len(self._ordered))

    def are_small(self) -> bool:
        """Whether they are small beside the whole problem, so that they are worth searching apart from it."""
        return self._size[True] < 0.5 * len(self._ordered)
