"""What a solve tells whoever watches it, and the supervision that its parts share."""

from typing import NamedTuple, Protocol

from pyomo_minlpext.compiled import Floats
from pyomo_minlpext.control.budget import Budget, Status, Stop
from pyomo_minlpext.control.gate import Gate
from pyomo_minlpext.control.incumbent import Incumbent
from pyomo_minlpext.control.settings import Settings
from pyomo_minlpext.problem.problem import Problem
from pyomo_minlpext.problem.units import Units


class Snapshot(NamedTuple):
    """The state of the search, as a minimisation. ``point`` is given with each new incumbent."""

    event: str
    seconds: float
    nodes: int
    iterations: int
    cuts: int
    incumbent: float
    bound: float
    point: Floats | None


class Observer(Protocol):
    def note(self, text: str) -> None: ...

    def progress(self, snapshot: Snapshot) -> bool:
        """Say whether to stop."""


class Silent:
    def note(self, text: str) -> None:
        pass

    def progress(self, snapshot: Snapshot) -> bool:
        return False


class Control(NamedTuple):
    """What the parts of one solve answer to. It holds neither a formulation nor the state of a search."""

    budget: Budget
    gate: Gate
    incumbent: Incumbent
    observer: Observer

    @classmethod
    def of(
        cls,
        problem: Problem,
        settings: Settings,
        observer: Observer | None = None,
        debug_point: Floats | None = None,
        budget: Budget | None = None,
        units: Units | None = None,
    ) -> "Control":
        """With ``units``, the problem is their scaled one, and a solution has to hold in their original too."""
        gate = Gate(problem, debug_point)
        incumbent = Incumbent(problem, settings, gate, lambda finder: control.report(finder, found=True), units)
        control = cls(budget or Budget(settings), gate, incumbent, observer or Silent())
        return control

    def report(self, event: str, found: bool = False) -> None:
        if self.observer.progress(self.snapshot(event, found)):
            raise Stop(Status.INTERRUPTED)

    def snapshot(self, event: str, found: bool = False) -> Snapshot:
        budget, incumbent = self.budget, self.incumbent
        return Snapshot(
            event,
            budget.elapsed(),
            budget.nodes,
            budget.iterations,
            budget.cuts.total(),
            incumbent.value,
            min(incumbent.bound, incumbent.value),
            incumbent.point if found else None,
        )
