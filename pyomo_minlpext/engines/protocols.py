"""What the search asks of an LP, a MILP and a local NLP solver. All of them minimise."""

import enum
import math
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import NamedTuple, Protocol

from pyomo_minlpext.compiled import Flags, Floats, Ints
from pyomo_minlpext.engines.nlp import Nlp
from pyomo_minlpext.problem.problem import Box
from pyomo_minlpext.problem.tape import Matrix


class EngineStatus(enum.Enum):
    """How a subsolver says that it ended. The caller checks what it can."""

    OPTIMAL = enum.auto()
    INFEASIBLE = enum.auto()
    UNBOUNDED = enum.auto()
    CUTOFF = enum.auto()
    LIMIT = enum.auto()
    FAILED = enum.auto()


class LpEngine(Protocol):
    """A warm-started LP. A positive multiplier belongs to a row's lower side."""

    def add_rows(self, rows: Matrix) -> None: ...

    def delete_rows(self, rows: Ints) -> None: ...

    def set_cost(self, cost: Floats) -> None: ...

    def solve(self, box: Box, seconds: float, cutoff: float, pivots: int, from_scratch: bool) -> EngineStatus:
        """``careful`` drops the basis and tightens the tolerances."""

    def solution(self) -> tuple[Floats, Floats]:
        """The point and the rows' multipliers."""

    def farkas(self) -> Floats | None:
        """Multipliers that prove infeasibility."""

    def ray(self) -> Floats | None:
        """A direction in which the LP is unbounded."""

    def basis_status(self) -> Floats | None:
        """The basis, by variable and then by row: 1 at the lower side, -1 at the upper, 0 at none, NaN if basic."""


class LoadedBox:
    """The bounds that an engine holds."""

    def __init__(self, box: Box) -> None:
        self._box = box.copy()

    def follow(self, box: Box) -> Ints:
        """The variables whose bounds differ in the new box."""
        moved = ((box.lb != self._box.lb) | (box.ub != self._box.ub)).nonzero()[0]
        self._box = box.copy()
        return moved

    def forget(self, variables: Ints) -> None:
        """The engine has refused these variables' bounds, so the next box has to load them."""
        self._box.lb[variables] = math.nan


@dataclass
class Milp:
    cost: Floats
    offset: float
    box: Box
    integer: Flags
    rows: Matrix
    rel_gap: float
    abs_gap: float
    seed: int
    #: Called with each feasible point; answers with rows that the point violates.
    lazy: Callable[[Floats], Matrix | None] | None = None
    #: Called with the improving points and the nodes so far; answers whether to stop.
    should_stop: Callable[[list[Floats], int], bool] | None = None


@dataclass
class MilpResult:
    status: EngineStatus
    bound: float
    nodes: int
    #: Every feasible point seen, the best first.
    points: list[Floats] = field(default_factory=list)


class LinearEngines(NamedTuple):
    lp: Callable[[Floats, Box], LpEngine]
    milp: Callable[[Milp, float, float], MilpResult]
    takes_lazy_rows: bool


#: From a start, within some seconds, to a point that proves nothing; None if there is none.
NlpEngine = Callable[[Nlp, Floats, float], Floats | None]
