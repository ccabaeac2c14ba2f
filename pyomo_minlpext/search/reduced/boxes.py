"""The open boxes of the reduced-space search, and the kernel that always takes the one with the least bound."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from pyomo_minlpext.core.compiled import Floats, Ints, inner, kernel, new_records
from pyomo_minlpext.core.problem.operators import INF
from pyomo_minlpext.core.problem.problem import Box
from pyomo_minlpext.core.problem.tape import grown
from pyomo_minlpext.search.reduced.bounding import Bounder, bound_box, variable_to_split
from pyomo_minlpext.search.reduced.enclosures import enclose

#: A point is tried in one of so many boxes.
_BOXES_PER_POINT = 8


class BoxCounts:
    """The numbers of open boxes and of those that have been bounded, and the least bound of those given up."""

    open: int
    done: int
    unresolved: float


class Boxes(NamedTuple):
    """A binary heap of bounds. Entry k has the box from ``2·size·places[k]`` on in ``ends``: its lb, and then its ub.

    ``places`` is a permutation, so the entries after the open ones are the free places.
    """

    counts: Sequence[BoxCounts]
    bounds: Floats
    places: Ints
    ends: Floats
    #: The box in hand, and a point of it.
    lb: Floats
    ub: Floats
    point: Floats

    @classmethod
    def of(cls, box: Box) -> "Boxes":
        """A heap with one box, which has no bound yet."""
        counts = new_records(BoxCounts, open=1, unresolved=INF)
        return cls(counts, np.full(1, -INF), np.zeros(1, np.int64), np.concatenate(box), *np.zeros((3, len(box.lb))))

    def with_room_for(self, count: int) -> "Boxes":
        """The same heap, in arrays that hold at least so many boxes."""
        if count <= len(self.places):
            return self
        places = np.append(self.places, np.arange(len(self.places), 2 * count))
        ends = grown(self.ends, 2 * len(self.lb) * len(places))
        return self._replace(bounds=grown(self.bounds, len(places)), places=places, ends=ends)


@inner
def _swap(boxes: Boxes, a: int, b: int) -> None:
    boxes.bounds[a], boxes.bounds[b] = boxes.bounds[b], boxes.bounds[a]
    boxes.places[a], boxes.places[b] = boxes.places[b], boxes.places[a]


@inner
def _push(boxes: Boxes, bound: float) -> None:
    """Add the box in hand."""
    n, k = len(boxes.lb), boxes.counts[0].open
    boxes.counts[0].open += 1
    boxes.bounds[k] = bound
    for j in range(n):
        boxes.ends[2 * n * boxes.places[k] + j] = boxes.lb[j]
        boxes.ends[2 * n * boxes.places[k] + n + j] = boxes.ub[j]
    for _ in range(k):
        if k == 0 or boxes.bounds[(k - 1) // 2] < bound:  # of equal bounds, the newest goes first
            break
        _swap(boxes, k, (k - 1) // 2)
        k = (k - 1) // 2


@inner
def _push_halves(boxes: Boxes, bound: float, j: int, is_integer: bool) -> None:
    """Add the two halves of the box in hand along variable j."""
    last = boxes.ub[j]
    middle = 0.5 * (boxes.lb[j] + last)
    boxes.ub[j] = np.floor(middle) if is_integer else middle
    _push(boxes, bound)
    boxes.lb[j] = boxes.ub[j] + is_integer
    boxes.ub[j] = last
    _push(boxes, bound)


@inner
def _pop(boxes: Boxes) -> float:
    """Take the box with the least bound in hand, and return that bound."""
    n, bound = len(boxes.lb), boxes.bounds[0]
    for j in range(n):
        boxes.lb[j] = boxes.ends[2 * n * boxes.places[0] + j]
        boxes.ub[j] = boxes.ends[2 * n * boxes.places[0] + n + j]
    count = boxes.counts[0].open = boxes.counts[0].open - 1
    _swap(boxes, 0, count)
    k = 0
    for _ in range(count):
        child = 2 * k + 1
        if child + 1 < count and boxes.bounds[child + 1] < boxes.bounds[child]:
            child += 1
        if child >= count or boxes.bounds[k] < boxes.bounds[child]:
            break
        _swap(boxes, k, child)
        k = child
    return bound


@kernel
def search_boxes(bounder: Bounder, boxes: Boxes, cutoff: float, max_boxes: int) -> bool:
    """Bound and split up to so many boxes, each of which needs room for one more.

    Return True as soon as a point seems to be better than the cutoff. The enclosures are then those of that point.
    """
    program, counts, lb, ub, point = bounder.program, boxes.counts[0], boxes.lb, boxes.ub, boxes.point
    for _ in range(max_boxes):
        if counts.open == 0 or boxes.bounds[0] >= cutoff:
            counts.open = 0
            break
        bound = _pop(boxes)
        bound = max(bound, bound_box(bounder, lb, ub, cutoff))
        counts.done += 1
        split = variable_to_split(bounder, lb, ub) if bound < cutoff else -1
        if bound < cutoff and split < 0:  # it may only now have been narrowed to a point
            bound = max(bound, bound_box(bounder, lb, ub, cutoff))
        if bound >= cutoff:
            continue
        for j in range(program.size):
            slot = bounder.enclosures.slots[j]
            point[j] = min(max(slot.centre + bounder.qp.point[j] * slot.spread, lb[j]), ub[j])
            point[j] = np.rint(point[j]) if program.integer[j] else point[j]
        if split < 0:
            counts.unresolved = min(counts.unresolved, bound)
        else:
            _push_halves(boxes, bound, split, program.integer[split])
        is_due = split < 0 or counts.done % _BOXES_PER_POINT == 1
        is_feasible = is_due and enclose(program, bounder.enclosures, point, point)
        if is_feasible and bounder.enclosures.slots[program.objective].hi < cutoff:
            return True
    return False
