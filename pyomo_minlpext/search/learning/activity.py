"""The order of decisions: the binary that has been in most of the recent conflicts comes first (VSIDS)."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from pyomo_minlpext import tolerances as tol
from pyomo_minlpext.core.compiled import Floats, Ints, inner, new_records, subroutine

#: Each conflict counts this much less than the next one.
_DECAY = 0.95
#: All activities are scaled down once a conflict counts this much.
_LARGEST_INCREMENT = 2.0**300
#: The places of a binary that is not in the heap now, and of a variable that never is.
_OUTSIDE = -1
_NO_BINARY = -2
#: No heap has more levels.
_DEPTH = 64


class HeapState:
    """The number of binaries in the heap, and what a conflict adds to an activity."""

    size: int
    increment: float


class Activity(NamedTuple):
    """A heap that holds at least the unfixed binaries, the most active at its top."""

    state: Sequence[HeapState]
    heap: Ints
    #: By variable.
    place: Ints
    score: Floats

    @classmethod
    def of(cls, binaries: Ints, variables: int) -> "Activity":
        """The heap of some binaries, which are first decided in this order."""
        place = np.full(variables, _NO_BINARY)
        place[binaries] = np.arange(len(binaries))
        score = np.zeros(variables)
        score[binaries] = np.linspace(tol.SMALL_SCALE, 0.0, len(binaries))
        return cls(new_records(HeapState, size=len(binaries), increment=1.0), binaries.copy(), place, score)


@inner
def _put(activity: Activity, j: int, at: int) -> None:
    activity.heap[at] = j
    activity.place[j] = at


@inner
def _rise(activity: Activity, j: int, at: int) -> None:
    """Put a binary at a place, or above it as far as its score asks."""
    for _ in range(_DEPTH):
        above = (at - 1) >> 1
        if at == 0 or activity.score[activity.heap[above]] >= activity.score[j]:
            break
        _put(activity, activity.heap[above], at)
        at = above
    _put(activity, j, at)


@inner
def release(activity: Activity, j: int) -> None:
    """Take note that a variable's bound has been undone."""
    if activity.place[j] == _OUTSIDE:
        activity.state[0].size += 1
        _rise(activity, j, activity.state[0].size - 1)


@inner
def bump(activity: Activity, j: int) -> None:
    """Count a variable's part in the current conflict."""
    activity.score[j] += activity.state[0].increment
    if activity.place[j] >= 0:
        _rise(activity, j, activity.place[j])


@inner
def decay(activity: Activity) -> None:
    """Let the conflicts so far count less."""
    state = activity.state[0]
    state.increment /= _DECAY
    if state.increment > _LARGEST_INCREMENT:
        for j in range(len(activity.score)):
            activity.score[j] /= state.increment
        state.increment = 1.0


@subroutine
def pop(activity: Activity) -> int:
    """Take the most active binary out of the heap, which must not be empty."""
    state = activity.state[0]
    heap = activity.heap
    score = activity.score
    top = heap[0]
    state.size -= 1
    last = heap[state.size]
    at = 0
    for _ in range(_DEPTH):
        below = 2 * at + 1
        if below + 1 < state.size and score[heap[below + 1]] > score[heap[below]]:
            below += 1
        if below >= state.size or score[heap[below]] <= score[last]:
            break
        _put(activity, heap[below], at)
        at = below
    _put(activity, last, at)
    activity.place[top] = _OUTSIDE
    return top
