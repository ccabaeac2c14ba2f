"""Machines: sets of tasks of which no two overlap, with overload checking and edge finding on them.

If some tasks must lie within a window that is too short for one more, that one comes after them all (Carlier and
Pinson; Nuijten's quadratic algorithm). The explanations are by that window, as in Vilím, "Computing explanations for
the unary resource constraint". A machine is stated a second time with time reversed, for the latest starts.
"""

from collections.abc import Sequence
from typing import NamedTuple

from pyomo_minlpext import tolerances as tol
from pyomo_minlpext.core.compiled import Ints, inner, subroutine
from pyomo_minlpext.core.problem.operators import INF
from pyomo_minlpext.search.learning.trail import AT_ROOT, LISTED, Trail, explain, raise_bound


class Task:
    """A task that starts at ``signed + offset``, and what a propagation has found out about it."""

    signed: int
    offset: float
    duration: float
    #: Its earliest start and its latest end.
    release: float
    deadline: float
    #: The durations of the tasks from this one on, of those that are due by some time.
    load: float


class Machines(NamedTuple):
    """The tasks of each machine, and their numbers in the order of their releases as last seen."""

    ptr: Ints
    tasks: Sequence[Task]
    order: Ints


@inner
def _read_windows(trail: Trail, machines: Machines, first: int, last: int) -> float:
    """Bring the windows of some tasks and their order up to date, and return the rounding error of a sum over them."""
    tasks = machines.tasks
    order = machines.order
    size = 0.0
    for k in range(first, last):
        task = tasks[order[k]]
        task.release = trail.bounds[task.signed] + task.offset
        task.deadline = task.offset + task.duration - trail.bounds[task.signed ^ 1]
        size += abs(task.release) + abs(task.deadline) + abs(task.offset) + task.duration
        for at in range(k, first, -1):
            if tasks[order[at - 1]].release <= task.release:
                break
            order[at - 1], order[at] = order[at], order[at - 1]
    return tol.SUM_ROUNDING * size


@inner
def _explain_window(trail: Trail, task: Task, release: float, deadline: float) -> None:
    """Explain that a task lies within a window. No assertion is stronger than what holds, whatever was rounded."""
    explain(trail, task.signed, min(release - task.offset, trail.bounds[task.signed]))
    explain(trail, task.signed ^ 1, min(task.offset + task.duration - deadline, trail.bounds[task.signed ^ 1]))


@subroutine
def _put_last(
    trail: Trail, machines: Machines, late: int, window: int, chain: int, last: int, due: float, error: float
) -> bool:
    """Start a task after those that are due by a time. The arguments before ``last`` are positions in the order.

    The task at ``late`` does not fit among those from ``window`` on, and those from ``chain`` on end latest.
    """
    state = trail.state[0]
    tasks = machines.tasks
    task = tasks[machines.order[late]]
    opening = tasks[machines.order[window]]
    leading = tasks[machines.order[chain]]
    deadline = max(opening.release + opening.load + task.duration - trail.tolerance - 2 * error, due)
    state.explained = 0
    explain(trail, task.signed, min(opening.release - task.offset, trail.bounds[task.signed]))
    for k in range(min(window, chain), last):
        other = tasks[machines.order[k]]
        if other.deadline <= due:
            release = max(opening.release if k >= window else -INF, leading.release if k >= chain else -INF)
            _explain_window(trail, other, release, deadline)
    start = state.listed
    if start + state.explained >= len(trail.listed):
        return True
    for k in range(state.explained):
        trail.listed[start + k].signed = trail.explanation[k].signed
        trail.listed[start + k].value = trail.explanation[k].value
    trail.listed[start + state.explained].signed = -1
    state.listed += state.explained + 1
    value = leading.release + leading.load - task.offset - error
    if trail.step[task.signed]:
        value = -((tol.INTEGRALITY - value) // 1)
    return raise_bound(trail, task.signed, value, LISTED, start, AT_ROOT)


@subroutine
def propagate_machine(trail: Trail, machines: Machines, m: int) -> bool:
    """Propagate one machine. Return False after a conflict."""
    tasks = machines.tasks
    order = machines.order
    first = machines.ptr[m]
    last = machines.ptr[m + 1]
    error = _read_windows(trail, machines, first, last)
    if not error < INF:
        return True
    margin = trail.tolerance + 2 * error
    trail.state[0].effort += 2 * (last - first) ** 2
    for limiting in range(first, last):
        due = tasks[limiting].deadline
        load = 0.0
        end = -INF
        chain = first
        longest = 0.0
        for k in range(last - 1, first - 1, -1):
            task = tasks[order[k]]
            if task.deadline <= due:
                load += task.duration
                if task.release + load > end:
                    end = task.release + load
                    chain = k
            else:
                longest = max(longest, task.duration)
            task.load = load
        if end > due + margin:
            trail.state[0].explained = 0
            spare = 0.5 * (end - due - margin)
            for k in range(chain, last):
                if tasks[order[k]].deadline <= due:
                    _explain_window(trail, tasks[order[k]], tasks[order[chain]].release - spare, due + spare)
            return False
        if end + longest <= due + margin:
            continue
        window = first
        window_end = -INF
        for k in range(first, last):
            task = tasks[order[k]]
            if task.deadline <= due:
                if task.release + task.load > window_end:
                    window_end = task.release + task.load
                    window = k
            elif end > trail.bounds[task.signed] + task.offset + margin:
                is_own_window = task.release + task.load > window_end
                if max(task.release + task.load, window_end) + task.duration > due + margin and not _put_last(
                    trail, machines, k, k if is_own_window else window, chain, last, due, error
                ):
                    return False
    return True
