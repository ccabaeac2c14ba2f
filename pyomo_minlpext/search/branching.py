"""Reliability branching, on single integers and on selections split by where their alternatives lie."""

import math
from typing import NamedTuple

import numpy as np

from pyomo_minlpext.compiled import Floats, Ints
from pyomo_minlpext.problem.choices import NONE
from pyomo_minlpext.problem.operators import INF
from pyomo_minlpext.problem.problem import Box
from pyomo_minlpext.problem.tape import ints
from pyomo_minlpext.relaxation.lp import Answer
from pyomo_minlpext.relaxation.outer import OuterApproximation
from pyomo_minlpext.search.geometry import find_splits
from pyomo_minlpext.search.nodes import Arm, Change
from pyomo_minlpext.search.pseudocosts import Pseudocosts, Ranking, rank

#: A pseudocost is trusted after this many observations.
_RELIABLE = 4
#: Strong branching stops after this many candidates in a row that are no better.
_LOOKAHEAD = 4
_STRONG_PIVOTS = 50
_NO_ACTIVITY = np.zeros(0)


class Branching(NamedTuple):
    """The arms in the order in which to visit them, and a bound for each."""

    arms: tuple[Arm, Arm]
    bounds: tuple[float, float] = (-INF, -INF)


class Brancher:
    """Keys of pseudocosts are the variables, then the choices."""

    def __init__(self, outer: OuterApproximation) -> None:
        formulation = outer.formulation
        self._outer, self._choices = outer, formulation.choices
        self._size = size = formulation.lifted.size
        self._geometric = ints(formulation.geometric)
        self._owner = np.full(size, len(self._geometric))
        for s, c in enumerate(formulation.geometric):
            binaries = self._choices.binaries(c)
            self._owner[binaries[binaries != NONE]] = s
        count = len(self._geometric)
        self._axis = np.full(count + 1, NONE)
        self._cut = np.zeros(count)
        self.costs = Pseudocosts.of(size + count)
        most = len(outer.integers) + count
        self._ranking = Ranking(np.zeros(most, np.int64), *np.zeros((2, 2 * most)), *np.zeros((2, most)))
        self.strong_lps = 0

    def observe(self, arm: Arm, gain: float) -> None:
        self.costs.observe(arm.key, arm.direction, gain, arm.distance)

    def activity(self) -> Floats:
        return self._outer.learner.pool.activity if self._outer.learner else _NO_ACTIVITY

    def choose(self, box: Box, x: Floats, bound: float, fractional: Ints, strong_lps: int) -> Branching:
        count, ranking = self._list_candidates(x, fractional), self._ranking
        best, fewest, floor = rank(self.costs, self.activity(), x, count, ranking)
        if strong_lps <= 0 or fewest >= _RELIABLE:
            return self._ordered(self._arms(best, x), ranking.gains[2 * best : 2 * best + 2])
        found: Branching | None = None
        best_score, idle, last = -1.0, 0, self.strong_lps + strong_lps
        for k in np.argsort(-ranking.scores[:count], kind="stable").tolist():
            trusted = ranking.counts[k] >= _RELIABLE
            if trusted and ranking.scores[k] <= best_score:
                break
            arms, gain, bounds = self._arms(k, x), ranking.gains[2 * k : 2 * k + 2], (-INF, -INF)
            if not trusted:
                bounds = self._try(arms[0], box, bound), self._try(arms[1], box, bound)
                if max(bounds) >= self._outer.control.incumbent.cutoff:
                    return self._ordered(arms, np.array(bounds), bounds)
                gain = np.array(bounds) - bound
            score, idle = max(gain[0], floor) * max(gain[1], floor), idle + 1
            if score > best_score or found is None:
                found, best_score, idle = self._ordered(arms, gain, bounds), score, 0
            if idle >= _LOOKAHEAD or self.strong_lps >= last:
                break
        assert found is not None
        return found

    def on_value(self, j: int, box: Box, value: float) -> Branching:
        """Split an integer that is whole or nearly so, visiting the side that holds its value first."""
        whole = min(max(round(value), box.lb[j]), box.ub[j])
        below = whole if whole < box.ub[j] else whole - 1
        down, up = (
            Arm(Change.single(j, -INF, below), j, 0, 1.0),
            Arm(Change.single(j, below + 1, INF), j, 1, 1.0),
        )
        return Branching((down, up) if below == whole else (up, down))

    def _list_candidates(self, x: Floats, fractional: Ints) -> int:
        """A selection that can be split stands for its binaries."""
        keys, distances, count = self._ranking.keys, self._ranking.distances, 0
        if len(self._geometric):
            count = find_splits(self._choices, self._geometric, x, self._axis, self._cut, keys, distances)
            fractional = fractional[self._axis[self._owner[fractional]] == NONE]
        keys[count : count + len(fractional)] = fractional
        return count + len(fractional)

    def _arms(self, candidate: int, x: Floats) -> tuple[Arm, Arm]:
        key, distances = int(self._ranking.keys[candidate]), self._ranking.distances[2 * candidate :]
        if key < self._size:
            below = math.floor(x[key])
            changes = [Change.single(key, -INF, below), Change.single(key, below + 1, INF)]
        else:
            s, choices = key - self._size, self._choices
            c = self._geometric[s]
            at = choices.box_ptr[choices.alt_ptr[c] : choices.alt_ptr[c + 1]] + self._axis[s]
            low = 0.5 * (choices.lo[at] + choices.hi[at]) < self._cut[s]
            binaries = choices.binaries(c)
            closed = [binaries[side & (binaries != NONE)] for side in (~low, low)]
            changes = [Change(side, np.zeros(len(side)), np.zeros(len(side))) for side in closed]
        return Arm(changes[0], key, 0, float(distances[0])), Arm(changes[1], key, 1, float(distances[1]))

    @staticmethod
    def _ordered(arms: tuple[Arm, Arm], gains: Floats, bounds: tuple[float, float] = (-INF, -INF)) -> Branching:
        if gains[1] <= gains[0]:
            return Branching((arms[1], arms[0]), (bounds[1], bounds[0]))
        return Branching(arms, bounds)

    def _try(self, arm: Arm, box: Box, parent: float) -> float:
        """A bound on the child, from a few pivots."""
        child = box.copy()
        if not arm.change.apply(child) or not self._outer.propagate(child, arm.change.variables):
            return INF
        self.strong_lps += 1
        solution = self._outer.solve(child, _STRONG_PIVOTS)
        self.observe(arm, solution.bound - parent)
        return INF if solution.answer == Answer.EMPTY else max(solution.bound, parent)
