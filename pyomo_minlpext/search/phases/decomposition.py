"""Solves the independent components of a problem apart, at the root or at a node.

One tree for k components needs the product of their trees' sizes, and k solves only the sum. Their bounds add up to a
bound on the problem. See Gamrath, Koch, Martin, Miltenberger and Weninger, "Progress in presolving for mixed integer
programming".
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from pyomo_minlpext import tolerances as tol
from pyomo_minlpext.core.compiled import Floats, Ints
from pyomo_minlpext.core.control import work
from pyomo_minlpext.core.control.budget import Status, Stop
from pyomo_minlpext.core.control.control import Control
from pyomo_minlpext.core.control.observer import Snapshot
from pyomo_minlpext.core.control.settings import Settings
from pyomo_minlpext.core.problem.components import NO_COMPONENT, Components
from pyomo_minlpext.core.problem.problem import Box, Problem
from pyomo_minlpext.presolve.formulation import Formulation
from pyomo_minlpext.search.phases.outcome import Outcome

#: Small components are solved together until they have this many variables to branch on, since each solve has its cost.
_GROUP_SIZE = 3
#: The variables to branch on that must lie outside the largest component: at the root, and at a node.
_WORTH_AT_ROOT, _WORTH_AT_NODE = 10, 15
#: The seconds of work for the first attempt at a component, and the factor for each further one.
_FIRST_SECONDS, _GROWTH = 1.0, 4.0
#: In the tree: the seconds of work before the first look, and the share of the work that may be spent in vain.
_DELAY, _SHARE = 0.3, 0.01

#: Solves a problem from the start.
Solver = Callable[[Problem, Settings, Control], Outcome]


@dataclass
class _Part:
    """One or more components as a problem of their own, with what is known about it."""

    problem: Problem
    variables: Ints
    value: float = math.inf
    bound: float = -math.inf
    #: Whether its last solve ended by itself.
    is_finished: bool = False
    nodes: int = 0


class Decomposition:
    """Bounds a box by its components, if it has several that need branching. It is also a ``NodeBounder``."""

    def __init__(self, formulation: Formulation, solve: Solver, settings: Settings, control: Control) -> None:
        self._formulation, self._solve, self._settings, self._control = formulation, solve, settings, control
        self._wasted_work = _SHARE * _DELAY * work.SECOND

    @cached_property
    def _components(self) -> Components:
        return Components(self._formulation.unlifted)

    def at_root(self, box: Box, x: Floats) -> None:
        """Solve the components of the global box for as long as that takes. ``x`` is the LP's point."""
        if labels := self._groups(box, x, _WORTH_AT_ROOT):
            search = _Search(*self._components.split(box, *labels), box, self._solve, self._settings, self._control)
            self._control.observer.note(
                f"The problem falls into {len(search.parts)} independent parts, which are solved apart"
            )
            search.run(is_root=True)

    def is_due(self) -> bool:
        """Whether the attempts have taken less than their small share of the work, beyond what they have saved.

        One that prunes is taken to save a subtree as large as the product of its parts' trees.
        """
        return self._wasted_work <= _SHARE * self._control.budget.work

    def bound(self, box: Box, known: float, first_candidate: int) -> tuple[float, int]:
        """Return a bound on a node's box."""
        budget, before = self._control.budget, self._control.budget.work
        budget.work += work.of_components(self._formulation.unlifted)
        saved = 0.0
        if labels := self._groups(box, None, _WORTH_AT_NODE):
            search = _Search(*self._components.split(box, *labels), box, self._solve, self._settings, self._control)
            work_of_node, known = before / max(budget.nodes, 1), max(known, search.run(is_root=False))
            budget.events["decomposed nodes"] += 1
            if known >= self._control.incumbent.cutoff:
                saved = work_of_node * math.prod(1.0 + part.nodes for part in search.parts)
        self._wasted_work += max(budget.work - before - saved, 0.0)
        return known, first_candidate

    def _groups(self, box: Box, x: Floats | None, worth: int) -> tuple[Ints, Ints] | None:
        """Merge the components into the groups to solve, and return the labels. None if there is too little to gain.

        The components in which ``x`` needs no branching are likely to be easy, and form one group.
        """
        formulation, hard = self._formulation, self._formulation.branched_on
        if (box.lb[hard] < box.ub[hard]).sum() <= worth:
            return None
        of_variables, of_links = self._components.labels(box)
        labels = of_variables[hard]
        sizes = np.bincount(labels[labels != NO_COMPONENT], minlength=len(of_variables) + len(of_links))
        if x is not None and not formulation.nonconvex:
            fractional = formulation.fractional(x)
            sizes[~np.isin(np.arange(len(sizes)), of_variables[fractional[fractional < len(of_variables)]])] = 0
        if sizes.sum() - sizes.max() < worth:
            return None
        group_of, group, size = np.zeros(len(sizes) + 1, np.int64), 0, _GROUP_SIZE
        for label in sorted(np.flatnonzero(sizes).tolist(), key=sizes.__getitem__):
            if size >= _GROUP_SIZE or sizes[label] >= _GROUP_SIZE:
                group, size = group + 1, 0
            group_of[label], size = group, size + sizes[label]
        group_of[NO_COMPONENT] = NO_COMPONENT
        return group_of[of_variables], group_of[of_links]


class _Search:
    """Solves the parts of one box in turn, with growing limits, and is the ``Observer`` of each of those solves."""

    def __init__(
        self,
        parts: list[tuple[Problem, Ints]],
        rest: Problem,
        box: Box,
        solve: Solver,
        settings: Settings,
        control: Control,
    ) -> None:
        self.parts = [_Part(*part) for part in parts]
        self._solve, self._settings, self._control, self._box = solve, settings, control, box
        # A fixed term that is undefined stays a node. The box then holds no solution, so any bound is valid.
        self._constant, self._is_root = rest.objective.const, False
        self._x, self._current = box.nearest_to_zero(), self.parts[0]
        if (known := control.incumbent.point) is not None:
            self._x[: len(known)] = np.clip(known, box.lb[: len(known)], box.ub[: len(known)])

    def run(self, is_root: bool) -> float:
        """Return a bound on the points of the box that are better than the cutoff. At a node each part has one attempt.

        The parts' objectives may cancel, so that their gaps add up to too much. They are then solved once more.
        """
        self._is_root, incumbent, rel_gap = is_root, self._control.incumbent, 0.5 * self._settings.rel_gap
        self._solve_all(rel_gap, 0.5 * incumbent.allowed_gap(0.0))
        size = sum(abs(part.value) for part in self.parts)
        if all(part.is_finished for part in self.parts) and self._bound() < incumbent.cutoff and 0 < size < math.inf:
            allowed = 0.25 * incumbent.allowed_gap(
                min(incumbent.value, self._constant + sum(part.value for part in self.parts))
            )
            rel_gap = min(allowed / size, rel_gap)
            for part in self.parts:
                part.is_finished = part.value - part.bound <= max(rel_gap * abs(part.value), allowed / len(self.parts))
            self._solve_all(rel_gap, allowed)
        return self._bound()

    def _solve_all(self, rel_gap: float, abs_gap: float) -> None:
        settings, seconds = replace(self._settings, rel_gap=rel_gap, abs_gap=abs_gap / len(self.parts)), _FIRST_SECONDS
        while pending := [part for part in self.parts if not part.is_finished]:
            for part in pending:
                is_last = self._is_root and part is pending[-1] and all(other.is_finished for other in pending[:-1])
                self._solve_part(part, settings, math.inf if is_last else seconds)
                if self._bound() >= self._control.incumbent.cutoff:
                    return
            if not self._is_root:
                return
            seconds *= _GROWTH

    def _solve_part(self, part: _Part, settings: Settings, seconds: float) -> None:
        """Solve one part from its best point so far, for so many seconds of work."""
        budget, self._current = self._control.budget, part
        allowed = seconds * work.SECOND + 3 * work.of_presolve(part.problem)
        settings = replace(
            settings.in_mode(work_limit=min(allowed, settings.mode.work_limit - budget.work)),
            time_limit=budget.remaining(),
            node_limit=settings.node_limit - budget.nodes,
            iteration_limit=settings.iteration_limit - budget.iterations,
        )
        if seconds < math.inf:
            settings = replace(settings, threads=1, executor=None)
        control = Control.of(part.problem, settings, self)
        control.incumbent.try_solution(self._x[part.variables], "the last attempt")
        outcome = self._solve(part.problem, settings, control)
        budget.add_work_of(control.budget)
        part.bound, part.nodes = max(part.bound, outcome.bound), control.budget.nodes
        part.is_finished = outcome.status != Status.NODE_LIMIT
        self._publish_bound()
        if outcome.status in (Status.INTERRUPTED, Status.MEMORY_LIMIT, Status.TIME_LIMIT, Status.ITERATION_LIMIT):
            raise Stop(outcome.status)
        if not part.is_finished and budget.nodes >= self._settings.node_limit:
            raise Stop(Status.NODE_LIMIT)

    def _bound(self) -> float:
        bounds = [self._constant, *(part.bound for part in self.parts)]
        if max(bounds) == math.inf or min(bounds) == -math.inf:
            return max(bounds) if max(bounds) == math.inf else -math.inf
        return math.fsum(bounds) - tol.FEW_ROUNDINGS * max(map(abs, bounds))

    def _publish_bound(self) -> None:
        debug = self._control.debug
        debug.check_bound(debug.lies_in(self._box), bound := self._bound(), "the independent components")
        if self._is_root:
            self._control.incumbent.update_bound(bound)
            self._control.report("node")

    def note(self, text: str) -> None:
        """Leave a part's own messages out of the log."""

    def progress(self, snapshot: Snapshot) -> bool:
        """Take a better point or bound of the current part, and pass on what that means for the whole."""
        part, incumbent = self._current, self._control.incumbent
        if snapshot.point is not None and snapshot.incumbent < part.value:
            part.value, self._x[part.variables] = snapshot.incumbent, snapshot.point
            if all(other.value < math.inf for other in self.parts) or (self._is_root and incumbent.point is not None):
                incumbent.try_solution(self._x, "components")
        elif snapshot.event == "node":
            part.bound = max(part.bound, snapshot.bound)
            self._publish_bound()
        return False
