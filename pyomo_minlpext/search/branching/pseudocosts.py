"""Pseudocosts, and the scores of branching candidates that follow from them.

A pseudocost is the mean gain in the bound per unit of distance that branching in one direction has brought so far. A
candidate's score is the product of the gains that its two pseudocosts predict (the product rule), raised by up to a
half for a variable that takes part in recent conflicts.
"""

import math
from typing import NamedTuple

import numpy as np

from pyomo_minlpext import tolerances as tol
from pyomo_minlpext.core.compiled import Floats, Ints, inner, subroutine

#: The candidate that is most active in conflicts has its score raised by this share.
_CONFLICT_WEIGHT = 0.5


class Pseudocosts(NamedTuple):
    """The observed gains of branching, by key and direction. A key is a variable or a selection.

    Entry 2·key is for the down child, and the next for the up child. The last two entries are the totals over all keys.
    """

    #: The sum of the gains per unit of distance, and the number of observations.
    gains: Floats
    counts: Floats

    @classmethod
    def of(cls, keys: int) -> "Pseudocosts":
        """Pseudocosts for this many keys, without any observation."""
        return cls(np.zeros(2 * keys + 2), np.zeros(2 * keys + 2))


@subroutine
def observe(costs: Pseudocosts, key: int, direction: int, gain: float, distance: float) -> None:
    """Record that a child gained ``gain`` by moving the point ``distance``. An infinite gain is ignored."""
    if math.isfinite(gain):
        for entry in (2 * key + direction, direction - 2):
            costs.gains[entry] += max(gain, 0.0) / max(distance, tol.SMALL_SCALE)
            costs.counts[entry] += 1


@inner
def unit_gain(costs: Pseudocosts, key: int, direction: int) -> float:
    """The pseudocost of a key in a direction. Without observations it is the mean over all keys, or else 1."""
    entry = 2 * key + direction if costs.counts[2 * key + direction] else len(costs.counts) - 2 + direction
    return costs.gains[entry] / costs.counts[entry] if costs.counts[entry] else 1.0


@inner
def conflict_factor(activity: Floats, key: int, max_activity: float) -> float:
    """The factor by which a key's part in recent conflicts raises its score.

    ``activity`` holds each variable's conflict score, and ``max_activity`` is the largest among the candidates. A key
    without such a score, such as a selection, gets 1.
    """
    return 1.0 + _CONFLICT_WEIGHT * activity[key] / (max_activity + tol.SMALL_SCALE) if key < len(activity) else 1.0


class Ranking(NamedTuple):
    """The work arrays for scoring the branching candidates of one node, indexed by candidate."""

    #: The pseudocost key.
    keys: Ints
    #: Two entries each, down and up: how far the child moves the point, and the gain that its pseudocost predicts.
    distances: Floats
    gains: Floats
    scores: Floats
    #: The number of observations in the direction that has fewer.
    counts: Floats


@subroutine
def rank(costs: Pseudocosts, activity: Floats, x: Floats, count: int, ranking: Ranking) -> tuple[int, float, float]:
    """Score the first ``count`` candidates of ``ranking`` by the product rule.

    The caller fills in the keys, and the distances of selections; this fills in the rest. ``activity`` holds the
    conflict scores. Returns the position of the best candidate, the fewest observations of any, and the minimum to
    which each gain is raised in a product, so that a zero does not hide the other factor.
    """
    keys, distances, gains, scores, counts = ranking
    max_gain = tol.SMALL_OBJECTIVE
    max_activity = 0.0
    best = 0
    min_count = np.inf
    for k in range(count):
        key = keys[k]
        if key < len(x):
            distances[2 * k] = x[key] - np.floor(x[key])
            distances[2 * k + 1] = 1.0 - distances[2 * k]
        for direction in range(2):
            gains[2 * k + direction] = distances[2 * k + direction] * unit_gain(costs, key, direction)
            max_gain = max(max_gain, gains[2 * k + direction])
        max_activity = max(max_activity, activity[key] if key < len(activity) else 0.0)
        counts[k] = min(costs.counts[2 * key], costs.counts[2 * key + 1])
    min_gain = tol.MIN_SCORE_SHARE * max_gain
    for k in range(count):
        scores[k] = (
            max(gains[2 * k], min_gain)
            * max(gains[2 * k + 1], min_gain)
            * conflict_factor(activity, keys[k], max_activity)
        )
        best = k if scores[k] > scores[best] else best
        min_count = min(min_count, counts[k])
    return best, min_count, min_gain
