"""Reliability branching, on single integers and on selections split by where their alternatives lie."""

import math
from typing import NamedTuple

import numpy as np

from pyomo_minlpext.compiled import Floats, Ints
from pyomo_minlpext.problem.choices import NONE
from pyomo_minlpext.problem.operators import INF
from pyomo_minlpext.problem.problem import Box
from pyomo_minlpext.problem.tape import ints
from pyomo_minlpext.relaxation.lp import Answer, Solution
from pyomo_minlpext.relaxation.outer import OuterApproximation
from pyomo_minlpext.search.geometry import find_splits
from pyomo_minlpext.search.nodes import Arm, Change

#: A pseudocost is trusted after this many observations.
_RELIABLE = 2
#: Strong branching stops after this many candidates in a row that are no better.
_LOOKAHEAD = 4
_STRONG_PIVOTS = 50
_CONFLICT_WEIGHT = 0.5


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
        self._cut, self._down, self._up = np.zeros(count), np.zeros(count), np.zeros(count)
        self._gains, self._counts = np.zeros((2, size + count)), np.zeros((2, size + count))
        self._total = [[1e-6, 1e-6], [1e-6, 1e-6]]
        self.strong_lps = 0

    def observe(self, arm: Arm, gain: float) -> None:
        if math.isfinite(gain):
            unit = max(gain, 0.0) / max(arm.distance, 1e-3)
            self._gains[arm.direction, arm.key] += unit
            self._counts[arm.direction, arm.key] += 1
            self._total[arm.direction][0] += unit
            self._total[arm.direction][1] += 1

    def choose(self, box: Box, solution: Solution, fractional: Ints, strong_lps: int) -> Branching:
        x = solution.x
        keys, distances = self._candidates(x, fractional)
        counts = self._counts[:, keys]
        gains = distances * self.unit_gains(keys)
        floor = 1e-3 * max(float(gains.max()), 1e-6)
        scores = np.maximum(gains, floor).prod(axis=0)
        if learner := self._outer.learner:
            scores *= self.conflict_factors(learner.pool.activity, keys)
        trusted = counts.min(axis=0) >= _RELIABLE
        best = int(np.argmax(scores))
        if strong_lps <= 0 or trusted.all():
            return self._ordered(self._arms(int(keys[best]), box, x, distances[:, best]), gains[:, best])
        found: Branching | None = None
        best_score, idle, last = -1.0, 0, self.strong_lps + strong_lps
        for k in np.argsort(-scores, kind="stable").tolist():
            if trusted[k] and scores[k] <= best_score:
                break
            arms, gain, bounds = self._arms(int(keys[k]), box, x, distances[:, k]), gains[:, k], (-INF, -INF)
            if not trusted[k]:
                bounds = self._try(arms[0], box, solution), self._try(arms[1], box, solution)
                if max(bounds) >= self._outer.control.incumbent.cutoff:
                    return self._ordered(arms, np.array(bounds), bounds)
                gain = np.array(bounds) - solution.bound
            score, idle = float(np.maximum(gain, floor).prod()), idle + 1
            if score > best_score or found is None:
                found, best_score, idle = self._ordered(arms, gain, bounds), score, 0
            if idle >= _LOOKAHEAD or self.strong_lps >= last:
                break
        assert found is not None
        return found

    def conflict_factors(self, activity: Floats, keys: Ints) -> Floats:
        """What a variable's part in recent conflicts multiplies its score by."""
        own = np.where(keys < self._size, activity[keys % self._size], 0.0)
        return 1.0 + _CONFLICT_WEIGHT * own / (own.max() + 1e-3)

    def unit_gains(self, variables: Ints) -> Floats:
        """The pseudocosts down and up, or the typical ones where there are none yet."""
        counts = self._counts[:, variables]
        typical = np.array([[gain / count] for gain, count in self._total])
        return np.where(counts > 0, self._gains[:, variables] / np.maximum(counts, 1), typical)

    def on_value(self, j: int, box: Box, value: float) -> Branching:
        """Split an integer that is whole or nearly so, visiting the side that holds its value first."""
        whole = min(max(round(value), box.lb[j]), box.ub[j])
        below = whole if whole < box.ub[j] else whole - 1
        down, up = (
            Arm(Change.single(j, -INF, below), j, 0, 1.0),
            Arm(Change.single(j, below + 1, INF), j, 1, 1.0),
        )
        return Branching((down, up) if below == whole else (up, down))

    def _candidates(self, x: Floats, fractional: Ints) -> tuple[Ints, Floats]:
        keys, split = fractional, None
        if len(self._geometric):
            find_splits(self._choices, self._geometric, x, self._axis, self._cut, self._down, self._up)
            split = np.flatnonzero(self._axis != NONE)
            keys = fractional[self._axis[self._owner[fractional]] == NONE]
        part = x[keys] - np.floor(x[keys])
        if split is None:
            return keys, np.array([part, 1 - part])
        distances = [np.concatenate([part, self._down[split]]), np.concatenate([1 - part, self._up[split]])]
        return np.concatenate([keys, self._size + split]), np.array(distances)

    def _arms(self, key: int, box: Box, x: Floats, distances: Floats) -> tuple[Arm, Arm]:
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

    def _try(self, arm: Arm, box: Box, parent: Solution) -> float:
        """A bound on the child, from a few pivots."""
        child = box.copy()
        if not arm.change.apply(child) or not self._outer.propagate(child, arm.change.variables):
            return INF
        self.strong_lps += 1
        solution = self._outer.solve(child, _STRONG_PIVOTS)
        self.observe(arm, solution.bound - parent.bound)
        return INF if solution.answer == Answer.EMPTY else max(solution.bound, parent.bound)
