"""What one solve leaves for the next one of a model with the same variables, and perhaps with other data.

All of it only steers the search. Nothing in it is taken as proved, since the data may have changed.
"""

from dataclasses import dataclass, field

from pyomo_minlpext.compiled import Floats

#: Each observation of a pseudocost counts this much in the next solve, so that the old ones fade.
_FADING = 0.9


@dataclass
class Experience:
    """The best solutions in the user's units, and the arrays of the pseudocosts."""

    points: list[Floats] = field(default_factory=list)
    pseudocosts: tuple[Floats, ...] = ()

    def continue_in(self, pseudocosts: tuple[Floats, ...]) -> None:
        """Start new pseudocosts from the kept ones if they have the same size, and keep the new ones."""
        for new, old in zip(pseudocosts, self.pseudocosts):
            if len(new) == len(old):
                new[:] = _FADING * old
        self.pseudocosts = pseudocosts
