"""Warm-start data, which one solve leaves for the next solve of a model with the same variables.

All of it only steers the search. Nothing in it is taken as proved, since the data may have changed.
"""

from dataclasses import dataclass, field

from pyomo_minlpext.core.compiled import Floats
from pyomo_minlpext.core.control.statistics import Statistics

#: Each observation of a pseudocost counts this much in the next solve, so that the old ones fade.
_FADING = 0.9
#: The steps, by their keys in the statistics, that are left out of some solves once they have found nothing.
OPTIONAL_STEPS = LINEAR_PRESOLVE, SYMMETRY, MILP_CUTS, DIVING = (
    ("presolver", "linear presolve"),
    ("presolver", "symmetry"),
    ("separator", "MILP cuts, if kept"),
    ("heuristic", "diving"),
)
#: The solves that go without such a step before it is tried again.
_REST = 15
#: A tree of so few nodes takes less time than the MILP cuts do, so the next solve puts those off.
_FEW_NODES = 500


@dataclass
class WarmStartData:
    """The best solutions in the user's units, the arrays of the pseudocosts, and the steps that found nothing."""

    points: list[Floats] = field(default_factory=list)
    pseudocosts: tuple[Floats, ...] = ()
    #: For each optional step, how many more solves go without it.
    _resting: dict[tuple[str, str], int] = field(default_factory=dict)
    #: Whether the MILP cuts wait until the tree turns out long, and whether a solve has then had to add them.
    _puts_off_cuts: bool = False
    _needs_cuts: bool = False

    def idle_steps(self) -> frozenset[tuple[str, str]]:
        """The optional steps that the next solve should leave out or put off."""
        return frozenset([*self._resting, MILP_CUTS] if self._puts_off_cuts else self._resting)

    def learn_from(self, statistics: Statistics, nodes: int) -> None:
        """Take note of the optional steps that ran in a solve of so many nodes, and were not worth their time."""
        paid = {step: statistics[step].found > 0 for step in OPTIONAL_STEPS if statistics.has_run(step)}
        if MILP_CUTS in paid:
            are_kept = paid.pop(MILP_CUTS)
            self._needs_cuts |= are_kept and self._puts_off_cuts
            self._puts_off_cuts = not are_kept or (nodes <= _FEW_NODES and not self._needs_cuts)
        self._resting = {step: count - 1 for step, count in self._resting.items() if count > 1}
        self._resting |= {step: _REST for step in paid if not paid[step] and step not in self._resting}

    def continue_in(self, pseudocosts: tuple[Floats, ...]) -> None:
        """Start new pseudocosts from the kept ones if they have the same size, and keep the new ones."""
        for new, old in zip(pseudocosts, self.pseudocosts):
            if len(new) == len(old):
                new[:] = _FADING * old
        self.pseudocosts = pseudocosts
