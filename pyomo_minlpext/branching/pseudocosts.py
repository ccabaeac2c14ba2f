"""What branching on each variable or selection has gained so far, and the scores that follow from that."""

import math
from typing import NamedTuple

import numpy as np

from pyomo_minlpext import tolerances as tol
from pyomo_minlpext.compiled import Floats, Ints, frequent, inner

_CONFLICT_WEIGHT = 0.5


class Pseudocosts(NamedTuple):
    """Entry 2·key is for the way down, and the next for the way up. The last key adds up all the others."""

    gains: Floats
    counts: Floats

    @classmethod
    def of(cls, keys: int) -> "Pseudocosts":
        return cls(np.zeros(2 * keys + 2), np.zeros(2 * keys + 2))

    def observe(self, key: int, direction: int, gain: float, distance: float) -> None:
        if math.isfinite(gain):
            unit = max(gain, 0.0) / max(distance, tol.SMALL_SCALE)
            for entry in (2 * key + direction, direction - 2):
                self.gains[entry] += unit
                self.counts[entry] += 1


@inner
def unit_gain(costs: Pseudocosts, key: int, direction: int) -> float:
    """The typical one, where a key has none yet."""
    entry = 2 * key + direction if costs.counts[2 * key + direction] else len(costs.counts) - 2 + direction
    return costs.gains[entry] / costs.counts[entry] if costs.counts[entry] else 1.0


@inner
def conflict_factor(activity: Floats, key: int, most: float) -> float:
    """What a variable's part in recent conflicts multiplies its score by."""
    return 1.0 + _CONFLICT_WEIGHT * activity[key] / (most + tol.SMALL_SCALE) if key < len(activity) else 1.0


class Ranking(NamedTuple):
    """By candidate. ``distances`` and ``gains`` have two entries for each, and ``counts`` the fewer observations."""

    keys: Ints
    distances: Floats
    gains: Floats
    scores: Floats
    counts: Floats


@frequent
def rank(costs: Pseudocosts, activity: Floats, x: Floats, count: int, ranking: Ranking) -> tuple[int, float, float]:
    """Score the first candidates by the product rule. Gives the best, the least count, and the gain that is none."""
    keys, distances, gains, scores, counts = ranking
    largest, most, best, fewest = tol.SMALL_OBJECTIVE, 0.0, 0, np.inf
    for k in range(count):
        key = keys[k]
        if key < len(x):
            distances[2 * k] = x[key] - np.floor(x[key])
            distances[2 * k + 1] = 1.0 - distances[2 * k]
        for way in range(2):
            gains[2 * k + way] = distances[2 * k + way] * unit_gain(costs, key, way)
            largest = max(largest, gains[2 * k + way])
        most = max(most, activity[key] if key < len(activity) else 0.0)
        counts[k] = min(costs.counts[2 * key], costs.counts[2 * key + 1])
    floor = tol.MIN_SCORE_SHARE * largest
    for k in range(count):
        scores[k] = max(gains[2 * k], floor) * max(gains[2 * k + 1], floor) * conflict_factor(activity, keys[k], most)
        best, fewest = k if scores[k] > scores[best] else best, min(fewest, counts[k])
    return best, fewest, floor
