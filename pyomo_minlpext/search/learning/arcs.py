"""Arcs: rows ``head >= tail + length`` between two signed variables, which hold where their switch is true.

A row ``x + d <= y`` is one arc from x to y, and another from -y to -x. Sums are rounded down, so the lengths may be any
real numbers.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from pyomo_minlpext import tolerances as tol
from pyomo_minlpext.core.compiled import Floats, Ints, entries, inner, new_records, subroutine
from pyomo_minlpext.core.problem.tape import grouped
from pyomo_minlpext.search.learning.trail import (
    ARC,
    AT_ROOT,
    IMPOSSIBLE_ARC,
    Trail,
    explain,
    explain_pair,
    explain_switch,
    is_true,
    raise_bound,
    set_true,
    start_of_cycle,
    sum_down,
    value_before,
)

#: How a propagation ends. After CYCLE, the trail's last change closes a cycle of positive length.
CONSISTENT, CONFLICT, CYCLE = range(3)


class Arc:
    """The row ``head >= tail + length``."""

    tail: int
    head: int
    length: float
    switch: int


class Arcs(NamedTuple):
    """The arcs in the order of their tails, and a list of them for each switch."""

    arcs: Sequence[Arc]
    tail_ptr: Ints
    switch_ptr: Ints
    switched: Ints

    @classmethod
    def of(cls, tail: Ints, head: Ints, length: Floats, switch: Ints, signed_variables: int) -> "Arcs":
        """The arcs of some rows, in both directions."""
        tails = np.concatenate([tail, head ^ 1])
        tail_ptr, order = grouped(tails, signed_variables)
        arcs = new_records(Arc, len(order))
        arcs["tail"] = tails[order]
        arcs["head"] = np.concatenate([head, tail ^ 1])[order]
        arcs["length"] = np.tile(length, 2)[order]
        arcs["switch"] = np.tile(switch, 2)[order]
        return cls(arcs, tail_ptr, *grouped(arcs["switch"].copy(), signed_variables))


@inner
def follow(trail: Trail, head: int, value: float, kind: int, reason: int, parent: int) -> int:
    """Raise a bound that follows the change at ``parent`` one for one, and return how that ends."""
    is_cycle = start_of_cycle(trail, head, parent) != AT_ROOT
    size = trail.state[0].size
    if not raise_bound(trail, head, value, kind, reason, parent):
        return CONFLICT
    return CYCLE if is_cycle and trail.state[0].size > size else CONSISTENT


@subroutine
def propagate_arcs(trail: Trail, arcs: Arcs, signed: int) -> int:
    """Propagate the arcs that leave a variable, and those that it switches on. Return how that ends."""
    bounds = trail.bounds
    tolerance = trail.tolerance
    start = bounds[signed]
    parent = trail.latest[signed]
    trail.state[0].effort += 2 + arcs.tail_ptr[signed + 1] - arcs.tail_ptr[signed]
    for k in entries(arcs.tail_ptr, signed):
        arc = arcs.arcs[k]
        head = np.uint64(arc.head)
        if start + arc.length <= bounds[head] + tolerance:
            continue
        value = sum_down(start, arc.length)
        if is_true(trail, arc.switch):
            if value > bounds[head] + tolerance:
                end = follow(trail, arc.head, value, ARC, k, parent)
                if end != CONSISTENT:
                    return end
        elif value + bounds[arc.head ^ 1] > tolerance and not is_true(trail, arc.switch ^ 1):
            set_true(trail, arc.switch ^ 1, IMPOSSIBLE_ARC, k)
    if not is_true(trail, signed):
        return CONSISTENT
    for e in entries(arcs.switch_ptr, signed):
        arc = arcs.arcs[arcs.switched[e]]
        value = sum_down(bounds[arc.tail], arc.length)
        if value > bounds[arc.head] + tolerance:
            end = follow(trail, arc.head, value, ARC, arcs.switched[e], trail.latest[arc.tail])
            if end != CONSISTENT:
                return end
    return CONSISTENT


@inner
def explain_arc(trail: Trail, arc: Arc, parent: int, needed: float) -> None:
    """Explain why an arc's head is at least ``needed``. Its tail need be no higher than that asks for."""
    explain_switch(trail, arc.switch)
    if parent != AT_ROOT:
        least = -sum_down(-needed, arc.length)
        explain(trail, arc.tail, min(least, trail.changes[parent].value))


@inner
def explain_impossible_arc(trail: Trail, arc: Arc, position: int) -> None:
    """Explain why an arc could not hold just before a position on the trail."""
    tail = value_before(trail, arc.tail, position)
    head = value_before(trail, arc.head ^ 1, position)
    slack = sum_down(tail, arc.length) + head - trail.tolerance - tol.ROUNDING * abs(arc.length)
    explain_pair(trail, arc.tail, tail, arc.head ^ 1, head, slack)
