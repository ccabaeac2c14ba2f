"""Runs the propagators until none finds more, the cheap ones first, and asks them for the reasons of their changes."""

from collections.abc import Sequence
from typing import NamedTuple

from pyomo_minlpext.core.compiled import Flags, Ints, entries, inner, subroutine
from pyomo_minlpext.search.learning.arcs import (
    CONFLICT,
    CONSISTENT,
    CYCLE,
    Arcs,
    explain_arc,
    explain_impossible_arc,
    propagate_arcs,
)
from pyomo_minlpext.search.learning.clauses import Clauses, explain_clause, propagate_clauses
from pyomo_minlpext.search.learning.functions import Functions, explain_function, propagate_function
from pyomo_minlpext.search.learning.inequalities import (
    Inequalities,
    explain_inequality,
    explain_link,
    propagate_inequality,
)
from pyomo_minlpext.search.learning.machines import Machines, propagate_machine
from pyomo_minlpext.search.learning.trail import (
    ARC,
    CLAUSE,
    FUNCTION,
    IMPOSSIBLE_ARC,
    INEQUALITY,
    Trail,
    explain,
    explain_switch,
)

#: One call makes at most this many steps. What it leaves undone only makes the search weaker.
_MAX_STEPS = 5_000_000
#: The effort that the machines earn by each conflict that they find.
_MACHINE_REWARD = 5000


class Queue:
    """The ends of a circular queue, which takes its room in ``waiting`` from ``start`` up to ``stop``."""

    start: int
    stop: int
    head: int
    tail: int


class MachineCredit:
    """The effort that the machines may still spend."""

    effort: float


class Propagators(NamedTuple):
    """The constraints, and the queues of those that are not propagated at once.

    Those are numbered in the order inequalities, functions, machines. The machines have the second queue.
    """

    arcs: Arcs
    clauses: Clauses
    inequalities: Inequalities
    functions: Functions
    machines: Machines
    credit: Sequence[MachineCredit]
    #: The constraints to wake when a signed variable's bound rises.
    wake_ptr: Ints
    woken: Ints
    queues: Sequence[Queue]
    waiting: Ints
    is_waiting: Flags


@inner
def wake(propagators: Propagators, signed: int) -> None:
    """Queue the constraints that read a bound."""
    first_machine = len(propagators.is_waiting) - len(propagators.machines.ptr) + 1
    for e in entries(propagators.wake_ptr, signed):
        c = propagators.woken[e]
        if not propagators.is_waiting[c]:
            propagators.is_waiting[c] = True
            queue = propagators.queues[int(c >= first_machine)]
            propagators.waiting[queue.tail] = c
            queue.tail = queue.tail + 1 if queue.tail + 1 < queue.stop else queue.start


@inner
def _next_waiting(propagators: Propagators, queue: Queue) -> int:
    c = propagators.waiting[queue.head]
    queue.head = queue.head + 1 if queue.head + 1 < queue.stop else queue.start
    propagators.is_waiting[c] = False
    return c


@inner
def clear_queues(propagators: Propagators) -> None:
    """Forget the constraints that are waiting."""
    for queue in propagators.queues:
        for _ in range((queue.tail - queue.head) % (queue.stop - queue.start)):
            _next_waiting(propagators, queue)


@subroutine
def propagate(trail: Trail, propagators: Propagators) -> bool:
    """Propagate the new changes. Return False after a conflict, which is then the trail's explanation."""
    state = trail.state[0]
    rows = propagators.queues[0]
    machines = propagators.queues[1]
    credit = propagators.credit[0]
    first_function = propagators.inequalities.counts[0].fixed
    first_machine = first_function + len(propagators.functions.lo)
    end = CONSISTENT
    for _ in range(_MAX_STEPS):
        if state.propagated < state.size:
            signed = trail.changes[state.propagated].signed
            state.propagated += 1
            if trail.latest[signed] >= state.propagated:  # a later change of this bound will do it all
                continue
            if not propagate_clauses(trail, propagators.clauses, signed):
                return False
            end = propagate_arcs(trail, propagators.arcs, signed)
            wake(propagators, signed)
        elif rows.head != rows.tail:
            c = _next_waiting(propagators, rows)
            if c < first_function:
                end = propagate_inequality(trail, propagators.inequalities, c)
            elif not propagate_function(trail, propagators.functions, c - first_function):
                return False
        elif machines.head != machines.tail and (credit.effort > 0 or state.level == 0):
            before = state.effort
            is_consistent = propagate_machine(
                trail, propagators.machines, _next_waiting(propagators, machines) - first_machine
            )
            credit.effort -= state.effort - before
            if not is_consistent:
                credit.effort += _MACHINE_REWARD
                return False
        else:
            break
        if end != CONSISTENT:
            break
    return is_consistent_after(trail, propagators, end)


@subroutine
def is_consistent_after(trail: Trail, propagators: Propagators, end: int) -> bool:
    """Whether a propagation ended without a conflict. If it found a cycle, write out the conflict that this is.

    In the sum of the cycle's rows, the variables on it cancel. So their bounds are no part of the conflict.
    """
    if end != CYCLE:
        return end != CONFLICT
    state = trail.state[0]
    state.explained = 0
    at = state.size - 1
    start = trail.changes[at].previous
    for _ in range(state.size):
        if at == start:
            break
        change = trail.changes[at]
        if change.kind == ARC:
            explain_switch(trail, propagators.arcs.arcs[change.reason].switch)
        else:
            explain_link(trail, propagators.inequalities, at)
        at = change.parent
    return False


@subroutine
def explain_change(trail: Trail, propagators: Propagators, position: int, needed: float) -> None:
    """Add to the explanation some earlier assertions, which imply that a change's variable is at least ``needed``."""
    change = trail.changes[position]
    trail.state[0].effort += 10
    if change.kind == ARC:
        explain_arc(trail, propagators.arcs.arcs[change.reason], change.parent, needed)
    elif change.kind == IMPOSSIBLE_ARC:
        explain_impossible_arc(trail, propagators.arcs.arcs[change.reason], position)
    elif change.kind == CLAUSE:
        explain_clause(trail, propagators.clauses, change.reason, change.signed)
    elif change.kind == INEQUALITY:
        explain_inequality(trail, propagators.inequalities, change.reason, position, change.signed, needed)
    elif change.kind == FUNCTION:
        explain_function(trail, propagators.functions, change.reason, position, change.signed, needed)
    else:
        for assertion in trail.listed[change.reason :]:
            if assertion.signed < 0:
                break
            explain(trail, assertion.signed, assertion.value)
