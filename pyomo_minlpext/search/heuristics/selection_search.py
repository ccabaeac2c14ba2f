"""A local search over the integers of a nonconvex problem, with a local NLP for each assignment.

The LP relaxation of a process model says little about which units to build, but one choice's NLP is quickly solved.
The search tries, in this order:

- a few assignments that together turn on every disjunct, as in logic-based outer approximation (Türkay and
  Grossmann); or all the assignments, best LP bound first, if there are few;
- the neighbours of the incumbent: a step along a selection or an integer's range before any other single change, as in
  the logic-based discrete steepest descent of Ovalle and others;
- random changes of several integers.

After each change the other integers stay as near to their old values as propagation allows.
"""

from collections.abc import Iterator
from itertools import cycle, islice

import numpy as np

from pyomo_minlpext.core.compiled import Floats, Ints
from pyomo_minlpext.core.control.control import Control
from pyomo_minlpext.core.problem.points import PointExtension
from pyomo_minlpext.core.problem.problem import ALWAYS, Box
from pyomo_minlpext.core.problem.tape import ints
from pyomo_minlpext.presolve.formulation import Formulation
from pyomo_minlpext.relaxation.node.lp_relaxation import LpRelaxation
from pyomo_minlpext.search.heuristics.assignments import assignments
from pyomo_minlpext.search.heuristics.fixed_nlp import FixedNlp
from pyomo_minlpext.search.heuristics.heuristic import HeuristicInput

#: Up to this many assignments are all tried.
_FEW_ASSIGNMENTS = 40
#: They are listed only if there are at most this many integers.
_FEW_INTEGERS = 60
#: How many integers a random move changes. Each better solution leads to the next size.
_MOVE_SIZES = (2, 3, 4)
#: The most assignments that are made to cover the disjuncts.
_COVERS = 6
#: The dead ends that one completion of an assignment may meet.
_MAX_FAILURES = 10
#: One call gives up after this many candidates that were tried before, or are infeasible.
_MAX_SKIPPED = 10
#: After this many such calls in a row the search starts again, with other start points.
_MAX_IDLE_CALLS = 5

#: A change: the integers that are fixed first, and their values.
_Move = dict[int, float]


class SelectionSearch:
    """The heuristic. Each call solves the NLP of one more assignment. ``start`` holds the user's values, or NaN."""

    def __init__(
        self,
        formulation: Formulation,
        box: Box,
        relaxation: LpRelaxation,
        nlp: FixedNlp,
        start: Floats,
        seed: int,
        control: Control,
    ) -> None:
        self._formulation, self._box, self._relaxation, self._nlp = formulation, box, relaxation, nlp
        self._incumbent, self._rng, self._start = control.incumbent, np.random.default_rng(seed), start
        self._control, self._passes, self._idle_calls = control, 0, 0
        self._integers, self._tried = formulation.integers, set[bytes]()
        self._extend: PointExtension | None = None
        #: The latest LP point, which guides the search while there is no incumbent.
        self._x = box.nearest_to_zero()
        self._candidates = self._all_candidates()

    def __call__(self, at: HeuristicInput) -> None:
        """Solve the NLP of the next assignment that is new, and that the LP does not rule out."""
        self._x = at.x
        self._relaxation.lp.move_to([0])
        for box in islice(self._candidates, _MAX_SKIPPED):
            if box is not None and (key := (box.lb[self._integers] + 0.0).tobytes()) not in self._tried:
                self._tried.add(key)
                if self._solve(box):
                    self._idle_calls = 0
                    return
        self._idle_calls += 1
        if self._idle_calls >= _MAX_IDLE_CALLS:
            self._tried, self._candidates, self._idle_calls = set(), self._all_candidates(), 0
            self._passes += 1

    def _solve(self, box: Box) -> bool:
        """Solve the NLP of an assignment, and return False if the LP rules it out.

        The passes start from the incumbent, from the user's values and from the LP's point in turn.
        """
        with self._relaxation.lp.probing_mode():
            solution = self._relaxation.solve(box)
        if solution.is_pruned():
            return False
        start = (solution.x if solution.is_optimal() else self._x).copy()
        if self._passes % 3 < 2:
            start[: len(self._start)] = np.where(np.isnan(self._start), start[: len(self._start)], self._start)
        if self._passes % 3 == 0 and (best := self._incumbent.point) is not None:
            # A zero is most often the flow of a unit that was idle, and a poor start for one that runs.
            start[: len(best)] = np.where(best != 0, best, start[: len(best)])
        use_slp = self._nlp.prefers_slp()
        if not self._nlp.solve_in(box, start, "selections", use_slp) and not use_slp:
            self._nlp.solve_in(box, start, "selections", use_slp=True)
        return True

    def _all_candidates(self) -> Iterator[Box | None]:
        """Yield boxes in which all integers are fixed, or None for an attempt that failed, without end."""
        yield from self._enumerated() or self._covering()
        for size in cycle(_MOVE_SIZES):
            value = self._incumbent.value
            for move in self._neighbours() if self._incumbent.point is not None else ():
                yield self._completed(move)
                if self._incumbent.value < value:
                    break
            while not self._incumbent.value < value:
                yield self._completed(self._random_move(size))

    def _enumerated(self) -> list[Box]:
        """Return all the assignments that the LP allows, best bound first. It is empty if there are too many."""
        if len(self._integers) > _FEW_INTEGERS:
            return []
        found = assignments(
            self._formulation.fbbt, self._box, self._integers, self._x, _MAX_FAILURES * _FEW_ASSIGNMENTS, self._control
        )
        boxes = list(islice(found, _FEW_ASSIGNMENTS + 1))
        if len(boxes) > _FEW_ASSIGNMENTS:
            return []
        with self._relaxation.lp.probing_mode():
            return sorted(boxes, key=lambda box: self._relaxation.solve(box).bound)

    def _covering(self) -> Iterator[Box | None]:
        """Yield assignments that each turn on as many as they can of the disjuncts that were off so far.

        Only the nonlinear disjuncts count, if there are any.
        """
        rows = [row for row in self._formulation.unlifted.rows if row.indicator != ALWAYS]
        uncovered = {row.indicator for row in rows if not row.is_linear()} or {row.indicator for row in rows}
        if self._incumbent.point is None or not uncovered:
            yield self._completed({})
        for _ in range(_COVERS if uncovered else 0):
            box = self._completed({literal >> 1: float(literal & 1) for literal in sorted(uncovered)})
            covered = (
                set() if box is None else {literal for literal in uncovered if box.lb[literal >> 1] == literal & 1}
            )
            if not covered:
                return
            uncovered -= covered
            yield box

    def _neighbours(self) -> list[_Move]:
        """Return the changes of one selection or one integer from the incumbent, the shortest steps first."""
        centre, (lb, ub) = self._centre(), self._box
        distances: dict[tuple[int, float], float] = {}
        for selection in self._formulation.selections:
            chosen = next((k for k, j in enumerate(selection.binaries) if centre[j] > 0.5), None)
            for k, j in enumerate(selection.binaries):
                distances[j, float(k != chosen)] = (
                    1 if chosen is None else abs(k - chosen) or 2 * len(selection.binaries)
                )
        for j in self._integers.tolist():
            for value in (centre[j] - 1, centre[j] + 1):
                distances.setdefault((j, float(value)), 1)
        moves = [(d + self._rng.random(), j, value) for (j, value), d in distances.items() if lb[j] <= value <= ub[j]]
        return [{j: value} for _, j, value in sorted(moves)]

    def _random_move(self, size: int) -> _Move:
        """Return a change of ``size`` random integers by one."""
        centre, ub = np.rint(self._centre()), self._box.ub
        chosen = self._rng.choice(self._integers, min(size, len(self._integers)), replace=False).tolist()
        steps = self._rng.choice([-1.0, 1.0], len(chosen)).tolist()
        return {
            j: centre[j] + (-1.0 if centre[j] >= ub[j] else 1.0 if centre[j] <= self._box.lb[j] else step)
            for j, step in zip(chosen, steps)
        }

    def _centre(self) -> Floats:
        """Return the incumbent with its auxiliary variables, or else the latest LP point."""
        if (best := self._incumbent.point) is None:
            return self._x.copy()
        self._extend = self._extend or PointExtension(self._formulation.lifted, len(best))
        centre = self._extend(best)
        centre[self._integers] = np.rint(centre[self._integers])
        return centre

    def _completed(self, move: _Move) -> Box | None:
        """Return the assignment that makes the move if it can, and keeps the other integers near the centre."""
        target, integers = self._centre(), self._integers
        # The nonzero integers are the decisions that were taken, so they come first.
        others: Ints = integers[np.argsort(-np.minimum(np.abs(target[integers]), 1.0), kind="stable")]
        target[list(move)] = list(move.values())
        order = np.concatenate([ints(move), others])
        return next(
            assignments(self._formulation.fbbt, self._box, order, target, _MAX_FAILURES + len(move), self._control),
            None,
        )
