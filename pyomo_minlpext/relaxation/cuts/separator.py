"""The contract of a separator, and the loop that runs a list of them."""

import enum
from collections.abc import Callable
from dataclasses import dataclass
from time import perf_counter
from typing import NamedTuple

from pyomo_minlpext.core.compiled import Floats
from pyomo_minlpext.core.control.statistics import PluginStatistics, Statistics
from pyomo_minlpext.core.problem.problem import Box
from pyomo_minlpext.relaxation.cuts.buffer import Cuts
from pyomo_minlpext.relaxation.cuts.filtering import choose_cuts

#: Stands for no limit on the number of cuts.
ALL_CUTS = 1 << 60
#: A separator has backed off once there are this many rounds between its calls.
_RESTING = 7

#: Called as ``separator(x, box, min_efficacy, max_cuts)``. Returns valid cuts that each lie at least ``min_efficacy``
#: from the point x, or None. Only a local separator may use the node's box; the others' cuts hold everywhere.
Separator = Callable[[Floats, Box, float, int], Cuts | None]


class SeparatorTiming(enum.Enum):
    """When a separator runs."""

    EVERY_ROUND = enum.auto()
    #: In every round after the root's heuristics, whose LPs its cuts would slow down.
    AFTER_ROOT_HEURISTICS = enum.auto()
    #: In rounds of its own at the end of the root. Its cuts stay only if they moved the bound.
    END_OF_ROOT = enum.auto()


class SeparatorEntry(NamedTuple):
    """An entry in the list of separators: a separator, with its name in the log and the rules for calling it."""

    name: str
    separator: Separator
    timing: SeparatorTiming
    enabled: bool = True
    #: Whether its cuts hold only on the box that it is given.
    local: bool = False
    #: It may return this many times a round's limit on cuts.
    cut_factor: int = 1
    #: Whether it is called less and less often while it finds nothing.
    backs_off: bool = False
    #: Whether the node loop calls its kernel directly. For any other separator the loop returns to Python.
    is_compiled: bool = False


@dataclass(slots=True)
class _Scheduled:
    """A separator with its statistics and the state of its back-off."""

    entry: SeparatorEntry
    statistics: PluginStatistics
    #: The rounds until its next call, and between its last two.
    wait: int = 0
    interval: int = 1


class Separators:
    """Runs the separators that are due, and keeps their statistics. The caller adds the cuts to an LP."""

    def __init__(self, entries: list[SeparatorEntry], box: Box, statistics: Statistics) -> None:
        """Schedule the entries that are enabled. ``box`` is the global box."""
        self._box = box
        self._all = [_Scheduled(entry, statistics["separator", entry.name]) for entry in entries if entry.enabled]
        self._running = self._with_timing(SeparatorTiming.EVERY_ROUND)
        self.has_started_late = False
        #: The root's bound without and with the cuts for its end, while those are discarded.
        self.forgone: tuple[float, float] | None = None

    def start_late_separators(self) -> bool:
        """Add the ``AFTER_ROOT_HEURISTICS`` separators to every later round. Return whether this call added any."""
        late = [] if self.has_started_late else self._with_timing(SeparatorTiming.AFTER_ROOT_HEURISTICS)
        self._running, self.has_started_late = self._running + late, True
        return bool(late)

    def are_compiled(self) -> bool:
        """Whether all the separators of a round are compiled, but for those that have backed off."""
        return all(each.entry.is_compiled or each.interval >= _RESTING for each in self._running)

    def separate(self, x: Floats, box: Box | None, min_efficacy: float, max_cuts: int) -> list[tuple[Cuts, bool]]:
        """Run one round. Return the cuts of each separator that found some, and whether they are local.

        ``box`` is the node's box. If it is None, no local separator runs.
        """
        return self._run(self._running, x, box, min_efficacy, max_cuts)

    def rounds_until_interpreted(self) -> int:
        """The number of rounds up to the next in which a separator is due that is not compiled."""
        return min((max(each.wait, 1) for each in self._running if not each.entry.is_compiled), default=ALL_CUTS)

    def separate_interpreted(
        self, x: Floats, box: Box | None, efficacy: float, max_cuts: int
    ) -> list[tuple[Cuts, bool]]:
        """Skip to that round, and run only those separators in it, as ``separate`` does."""
        interpreted = [each for each in self._running if not each.entry.is_compiled]
        skipped = self.rounds_until_interpreted() - 1
        for each in interpreted:
            each.wait -= skipped
        return self._run(interpreted, x, box, efficacy, max_cuts)

    def separate_at_end_of_root(self, x: Floats, min_efficacy: float) -> Cuts | None:
        """Run one round of the separators for the end of the root, and return a choice of their cuts."""
        found = self._run(self._with_timing(SeparatorTiming.END_OF_ROOT), x, self._box, min_efficacy, ALL_CUTS)
        return choose_cuts([cuts for cuts, _ in found], x, 10 + len(x) // 5) if found else None

    def forget_failures(self) -> None:
        """End the back-off of the ``END_OF_ROOT`` separators."""
        for scheduled in self._with_timing(SeparatorTiming.END_OF_ROOT):
            scheduled.wait, scheduled.interval = 0, 1

    def _with_timing(self, timing: SeparatorTiming) -> list[_Scheduled]:
        return [scheduled for scheduled in self._all if scheduled.entry.timing == timing]

    def _run(
        self, separators: list[_Scheduled], x: Floats, box: Box | None, min_efficacy: float, max_cuts: int
    ) -> list[tuple[Cuts, bool]]:
        """Call those of ``separators`` that are due, and return their cuts as ``separate`` does.

        For one that backs off, the interval between calls about doubles after a failure and halves after a success.
        """
        found = []
        for scheduled in separators:
            entry, scheduled.wait = scheduled.entry, scheduled.wait - 1
            if scheduled.wait > 0 or (entry.local and box is None):
                continue
            started = perf_counter()
            cuts = entry.separator(x, box or self._box, min_efficacy, entry.cut_factor * max_cuts)
            scheduled.statistics.record(started, 0 if cuts is None else len(cuts.origin))
            if entry.backs_off:
                scheduled.wait = scheduled.interval = (
                    max(scheduled.interval // 2, 1) if cuts else 2 * scheduled.interval + 1
                )
            if cuts is not None:
                found.append((cuts, entry.local))
        return found
