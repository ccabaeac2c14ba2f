"""The interfaces of the LP, MILP and local NLP engines. All of them minimise."""

import enum
import math
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import NamedTuple, Protocol

from pyomo_minlpext import tolerances as tol
from pyomo_minlpext.core.compiled import Flags, Floats, Ints
from pyomo_minlpext.core.problem.problem import Box
from pyomo_minlpext.core.problem.tape import Matrix
from pyomo_minlpext.engines.nlp import Nlp
from pyomo_minlpext.engines.simplex.handle import SimplexHandle

#: An LP with this many columns and rows together is worth presolving for its first solve.
LARGE_LP = 7000


class EngineStatus(enum.Enum):
    """How a subsolver says that it ended. The caller checks what it can."""

    OPTIMAL = enum.auto()
    INFEASIBLE = enum.auto()
    UNBOUNDED = enum.auto()
    CUTOFF = enum.auto()
    LIMIT = enum.auto()
    FAILED = enum.auto()


class LpEngine(Protocol):
    """An LP that is changed and solved repeatedly, each time from the last basis.

    Rows are numbered in the order in which they were added. A positive multiplier belongs to a row's lower side.
    """

    def add_rows(self, rows: Matrix) -> None:
        """Append rows to the LP."""

    def delete_rows(self, rows: Ints) -> None:
        """Delete the rows with these numbers, given in ascending order. The later rows move up."""

    def set_cost(self, cost: Floats) -> None:
        """Replace the objective's coefficients."""

    def solve(self, box: Box, seconds: float, cutoff: float, pivots: int, from_scratch: bool) -> EngineStatus:
        """Solve the LP over the bounds ``box``, within ``seconds``.

        The engine may stop once its bound reaches ``cutoff``, or after ``pivots`` pivots. ``from_scratch`` drops the
        basis and tightens the tolerances.
        """

    def pivots(self) -> int:
        """Return the number of pivots of the last solve."""

    def solution(self) -> tuple[Floats, Floats]:
        """Return the point and the rows' multipliers of the last solve."""

    def farkas(self) -> Floats | None:
        """Return row multipliers that prove the last LP infeasible, or None if the engine has none."""

    def ray(self) -> Floats | None:
        """Return a direction in which the last LP is unbounded, or None if the engine has none."""

    def basis_status(self) -> Floats | None:
        """Return the basis status of each variable and then of each row, or None if the engine has no basis.

        It is 1 at the lower bound, -1 at the upper, 0 if nonbasic at neither, and NaN if basic.
        """

    def handle(self, rows: int, entries: int, solves: int) -> SimplexHandle | None:
        """Return the LP in a form that kernels can change and solve, or None if the engine has none.

        It has room for so many more rows and entries, and lasts until the next call of any method. ``solves`` counts
        the solves through the last one.
        """


class LoadedBox:
    """A copy of the bounds that an engine holds, so that only the changed ones need to be passed to it."""

    def __init__(self, box: Box) -> None:
        self._box = box.copy()

    def update(self, box: Box) -> Ints:
        """Record the new box, and return the variables whose bounds differ from those of the last."""
        changed = ((box.lb != self._box.lb) | (box.ub != self._box.ub)).nonzero()[0]
        self._box = box.copy()
        return changed

    def invalidate(self, variables: Ints) -> None:
        """Make the next ``update`` report these variables as changed, because the engine has refused their bounds."""
        self._box.lb[variables] = math.nan


@dataclass
class Milp:
    """A MILP, ``min cost·x + offset`` over the rows and the box, with the gaps, seed and callbacks of its solve."""

    cost: Floats
    offset: float
    box: Box
    integer: Flags
    rows: Matrix
    rel_gap: float
    abs_gap: float
    seed: int
    #: Called with each feasible point. Returns violated rows ``a·x <= hi`` as lazy constraints, or None to accept it.
    lazy: Callable[[Floats], Matrix | None] | None = None
    #: Called with the improving points and the number of nodes so far. Returns whether to stop.
    should_stop: Callable[[list[Floats], int], bool] | None = None
    #: By how much a point may violate a row or integrality.
    tolerance: float = tol.LP_FEASIBILITY


@dataclass
class MilpResult:
    """The outcome of a MILP solve: its status, its lower bound, the number of nodes searched and the points found."""

    status: EngineStatus
    bound: float
    nodes: int
    #: Every feasible point seen, the best first.
    points: list[Floats] = field(default_factory=list)


class LinearEngines(NamedTuple):
    """The LP and MILP engines of one solver, such as HiGHS or Gurobi."""

    #: Creates an LP without rows from its costs and bounds.
    lp: Callable[[Floats, Box], LpEngine]
    #: Solves a MILP within a number of seconds and a number of nodes.
    milp: Callable[[Milp, float, float], MilpResult]
    #: Whether the MILP engine calls ``Milp.lazy``.
    takes_lazy_rows: bool


#: A local solver. It takes an NLP, a starting point and a limit in seconds, and returns the point at which it stopped,
#: or None if it failed. The point need be neither feasible nor optimal.
NlpEngine = Callable[[Nlp, Floats, float], Floats | None]
