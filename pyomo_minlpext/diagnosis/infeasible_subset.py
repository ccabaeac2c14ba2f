"""An irreducible infeasible subset, by a deletion filter that tries many members at a time."""

import math
from collections.abc import Callable, Hashable
from dataclasses import dataclass, field, replace
from typing import NamedTuple

from pyomo_minlpext.algorithms.solve import solve
from pyomo_minlpext.control.budget import Budget, Status, Stop
from pyomo_minlpext.control.control import Control
from pyomo_minlpext.control.settings import Settings
from pyomo_minlpext.presolve.magnitudes import Hints
from pyomo_minlpext.presolve.scaling import scale_problem
from pyomo_minlpext.problem.problem import Problem

#: A test may take this many times the nodes of the first proof, and this many more.
_NODE_FACTOR, _SPARE_NODES = 5, 2000


class End(NamedTuple):
    """A bound of a variable, and where it goes when the bound is left out."""

    variable: int
    upper: bool
    relaxed: float


@dataclass
class Subset:
    """With ``infeasible``, the members conflict whenever the filter stops. None means that nothing is known."""

    members: list[Hashable] = field(default_factory=list)
    infeasible: bool | None = None
    minimal: bool = False


def irreducible_subset(problem: Problem, owners: list[Hashable | None], ends: list[End], seconds: float) -> Subset:
    """Members are the ``owners`` of rows, and the ``ends``. A row without an owner always stays."""
    tester, found = _Tester(problem.without_objective(), owners, ends, seconds), Subset()
    groups: list[Hashable] = [owner for owner in dict.fromkeys(owners) if owner is not None]
    try:
        found.infeasible = tester.is_infeasible([*groups, *ends])
        if found.infeasible:
            found.members = [*groups, *ends]
            undecided = _filter(found, groups, tester.is_infeasible)
            # The bounds go last, since without them a nonconvex problem is hard. Most are of variables now unused.
            used = tester.variables_of(found.members)
            idle = [end for end in ends if end.variable not in used]
            undecided += _filter(found, idle, tester.is_infeasible)
            undecided += _filter(found, [end for end in ends if end.variable in used], tester.is_infeasible)
            found.minimal = not _filter(found, undecided, tester.is_infeasible)
    except (Stop, KeyboardInterrupt):
        pass
    return found


def _filter(found: Subset, candidates: list, test: Callable[[list[Hashable]], bool | None]) -> list[Hashable]:
    """Drop each candidate without which the rest conflict, halving the batches that fail. Gives the undecided."""
    batches, undecided = [candidates] * bool(candidates), []
    while batches:
        batch = batches.pop()
        dropped = set(batch)
        rest = [member for member in found.members if member not in dropped]
        verdict = test(rest)
        if verdict:
            found.members = rest
        elif len(batch) > 1:
            batches += [batch[: len(batch) // 2], batch[len(batch) // 2 :]]
        elif verdict is None:
            undecided += batch
    return undecided


class _Tester:
    def __init__(self, problem: Problem, owners: list[Hashable | None], ends: list[End], seconds: float) -> None:
        self._problem, self._owners, self._ends = problem, owners, ends
        self._budget, self._nodes = Budget(Settings(time_limit=seconds)), math.inf
        # A part that has lost its bounds no longer shows its units, so it is told those of the whole.
        self._hints = Hints(variables=dict(enumerate(scale_problem(problem).scale.tolist())))

    def variables_of(self, members: list[Hashable]) -> set[int]:
        rows = self._part(members).rows
        return set(self._problem.graph.variables(ref for row in rows for ref in row.terms))

    def _part(self, members: list[Hashable]) -> Problem:
        kept = {*members, None}
        part = self._problem.with_rows([row for row, owner in zip(self._problem.rows, self._owners) if owner in kept])
        for end in self._ends:
            if end not in kept:
                (part.ub if end.upper else part.lb)[end.variable] = end.relaxed
        return part

    def is_infeasible(self, members: list[Hashable]) -> bool | None:
        part, first = self._part(members), self._nodes == math.inf
        settings = Settings(time_limit=self._budget.remaining(), node_limit=self._nodes, algorithm="lp_bb")
        settings = settings if first else replace(settings, time_limit=0.5 * settings.time_limit)
        units = scale_problem(part, self._hints)
        outcome = solve(units.scaled, settings, Control.of(units.scaled, settings, units=units))
        if outcome.status == Status.INTERRUPTED:
            raise Stop(outcome.status)
        self._nodes = _NODE_FACTOR * outcome.budget.nodes + _SPARE_NODES if first else self._nodes
        return True if outcome.status == Status.INFEASIBLE else False if outcome.point is not None else None
