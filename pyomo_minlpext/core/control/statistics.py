"""The calls, finds and time of each presolver, propagator, separator, heuristic and branching rule."""

from dataclasses import dataclass
from time import perf_counter


@dataclass(slots=True)
class PluginStatistics:
    """The counts of one plugin. ``found`` counts reductions, cuts, better solutions or branchings, by its kind."""

    calls: int = 0
    found: int = 0
    seconds: float = 0.0

    def record(self, started: float, found: int) -> None:
        """Add one call, which began when ``perf_counter`` gave ``started``."""
        self.calls += 1
        self.found += found
        self.seconds += perf_counter() - started


class Statistics(dict[tuple[str, str], PluginStatistics]):
    """The statistics of a solve, by the kind and the name of the plugin. An entry appears when it is first read."""

    def __missing__(self, key: tuple[str, str]) -> PluginStatistics:
        return self.setdefault(key, PluginStatistics())

    def has_run(self, key: tuple[str, str]) -> bool:
        """Whether a plugin was called."""
        return key in self and self[key].calls > 0

    def take(self) -> "Statistics":
        """Return a copy and start again from zero, as a worker does after each task."""
        taken = Statistics()
        taken.add(self)
        for entry in self.values():
            entry.calls = 0
            entry.found = 0
            entry.seconds = 0.0
        return taken

    def add(self, other: "Statistics") -> None:
        """Add the counts of another solve or worker to these."""
        for key, theirs in other.items():
            ours = self[key]
            ours.calls += theirs.calls
            ours.found += theirs.found
            ours.seconds += theirs.seconds
