"""The loop of the learning search: propagate, learn from a conflict and jump back, or decide another binary.

It returns to Python for whatever it cannot do itself, and goes on from there at the next call.
"""

from collections.abc import Sequence
from typing import NamedTuple

from pyomo_minlpext.core.compiled import Floats, Ints, entries, inner, kernel, new_records, subroutine
from pyomo_minlpext.core.problem.operators import INF
from pyomo_minlpext.search.learning.activity import Activity, decay, pop, release
from pyomo_minlpext.search.learning.analysis import Analysis, analyse
from pyomo_minlpext.search.learning.arcs import Arcs, propagate_arcs
from pyomo_minlpext.search.learning.clauses import MAX_CLAUSES, Clauses, add_clause, forget_half, has_room
from pyomo_minlpext.search.learning.inequalities import propagate_inequality
from pyomo_minlpext.search.learning.propagation import (
    Propagators,
    clear_queues,
    is_consistent_after,
    propagate,
    wake,
)
from pyomo_minlpext.search.learning.trail import (
    AT_ROOT,
    DECISION,
    Trail,
    decide,
    explain,
    is_true,
    raise_bound,
    settle_root,
    undo_last,
)

#: Why the loop has returned. At a LEAF all binaries are fixed. A TARGET_REFUTED is now a lower bound.
PAUSED, EXHAUSTED, TARGET_REFUTED, LEAF, LP_DUE, CLAUSES_FULL, TRAIL_FULL = range(7)
#: The value of a binary in ``phase`` while there is no solution.
NO_PHASE = -1.0
#: The search restarts once its recent clauses span this many times the levels of the usual one, but no sooner than
#: after so many conflicts (Audemard and Simon, "Refining restarts strategies for SAT and UNSAT").
_RESTART_RATIO = 1.1
_MIN_RUN = 50
_RECENT = 30
_USUAL = 3000
#: Half of the clauses are forgotten once there are this many, and each time the limit grows by so many.
_FIRST_CLAUSES = 1000
_MORE_CLAUSES = 200
#: The machines get this share of all effort without having to earn it.
_MACHINE_SHARE = 0.05
_MAX_STEPS = 10_000_000


class Course:
    """What Python asks of the loop, and how far it has come."""

    #: Only points with at most this objective are sought.
    target: float
    #: The loop pauses after this effort or this number of conflicts, and has an LP solved after this effort.
    last_effort: float
    last_conflict: float
    lp_due: float
    clause_limit: int
    conflicts: int
    last_restart: int
    recent_levels: float
    usual_levels: float
    #: Whether the trail's explanation is a conflict that is yet to be analysed.
    has_conflict: bool
    #: 1 if the first decision is the target, else 0.
    assumed: int
    #: Whether a binary gets its ``phase`` also where that is 0, and 0 would order nothing.
    follows_phase: bool


class Search(NamedTuple):
    """The state of the learning search. Its last two variables are the objective and the constant 1."""

    course: Sequence[Course]
    trail: Trail
    propagators: Propagators
    analysis: Analysis
    activity: Activity
    #: Each binary's value in the best solution, which it is given first.
    phase: Floats

    @classmethod
    def of(cls, trail: Trail, propagators: Propagators, binaries: Ints, phase: Floats) -> "Search":
        """A search that has learnt nothing yet, and decides these binaries."""
        course = new_records(Course, target=INF, lp_due=INF, clause_limit=_FIRST_CLAUSES)
        own = propagators._replace(clauses=Clauses.empty(len(trail.bounds)))
        return cls(course, trail, own, Analysis.of(trail), Activity.of(binaries, len(trail.bounds) // 2), phase)


@kernel
def backtrack(search: Search, level: int) -> None:
    """Undo all decisions after a level."""
    trail = search.trail
    state = trail.state[0]
    if level >= state.level:
        return
    undone = trail.levels[level + 1]
    state.effort += 3 * (state.size - undone.start)
    for _ in range(state.size - undone.start):
        release(search.activity, undo_last(trail) >> 1)
    state.level = level
    state.listed = undone.listed
    state.propagated = min(state.propagated, state.size)
    clear_queues(search.propagators)
    course = search.course[0]
    course.assumed = min(course.assumed, level)
    course.has_conflict = False
    if level == 0:
        counts = search.propagators.inequalities.counts[0]
        counts.stored = counts.fixed


@kernel
def tighten_root(search: Search, bounds: Floats, from_all: bool) -> bool:
    """Go back to the root and raise its bounds to these. Return False if that leaves nothing.

    With ``from_all``, every constraint is propagated, as is needed at the start.
    """
    backtrack(search, 0)
    for signed in range(len(bounds)):
        if not raise_bound(search.trail, signed, bounds[signed], DECISION, 0, AT_ROOT):
            return False
    for signed in range(len(bounds) if from_all else 0):
        wake(search.propagators, signed)
        end = propagate_arcs(search.trail, search.propagators.arcs, signed)
        if not is_consistent_after(search.trail, search.propagators, end):
            return False
    return True


@kernel
def apply_proof(search: Search, r: int) -> bool:
    """Propagate a dual proof, and return whether that is a conflict."""
    end = propagate_inequality(search.trail, search.propagators.inequalities, r)
    search.course[0].has_conflict = not is_consistent_after(search.trail, search.propagators, end)
    return search.course[0].has_conflict


@kernel
def reject_decisions(search: Search) -> None:
    """Make the decisions a conflict, once all that lies below them has been searched."""
    trail = search.trail
    trail.state[0].explained = 0
    for level in range(1, trail.state[0].level + 1):
        change = trail.changes[trail.levels[level].start]
        explain(trail, change.signed, change.value)
    search.course[0].has_conflict = True


def make_room(search: Search) -> None:
    """Restart, and forget half of the clauses."""
    backtrack(search, 0)
    forget_half(search.trail, search.propagators.clauses)
    course = search.course[0]
    course.clause_limit = min(course.clause_limit + _MORE_CLAUSES, MAX_CLAUSES)


@inner
def _room(trail: Trail, arcs: Arcs, switch: int) -> float:
    """The least room that the arcs of a switch would have with all variables at their bounds, or INF without arcs."""
    room = INF
    for e in entries(arcs.switch_ptr, switch):
        arc = arcs.arcs[arcs.switched[e]]
        room = min(room, trail.bounds[arc.head] - trail.bounds[arc.tail] - arc.length)
    return room


@subroutine
def _decide_binary(search: Search) -> bool:
    """Fix another binary, and return False if there is none."""
    trail = search.trail
    arcs = search.propagators.arcs
    for _ in range(search.activity.state[0].size):
        j = pop(search.activity)
        trail.state[0].effort += 10
        if is_true(trail, 2 * j) or is_true(trail, 2 * j + 1):
            continue
        has_arcs_at_one = arcs.switch_ptr[2 * j] < arcs.switch_ptr[2 * j + 1]
        has_arcs_at_zero = arcs.switch_ptr[2 * j + 1] < arcs.switch_ptr[2 * j + 2]
        if has_arcs_at_one and not has_arcs_at_zero and not search.course[0].follows_phase:
            is_one = True
        elif search.phase[j] == NO_PHASE:
            is_one = _room(trail, arcs, 2 * j) > _room(trail, arcs, 2 * j + 1)
        else:
            is_one = search.phase[j] > 0.5
        trail.state[0].effort += 20
        decide(trail, 2 * j + (not is_one), 1.0 if is_one else 0.0)
        return True
    return False


@subroutine
def _learn(search: Search) -> bool:
    """Learn a clause from the conflict, jump back and apply it. Return False if no point is left."""
    course = search.course[0]
    trail = search.trail
    course.conflicts += 1
    length, levels, back = analyse(
        trail, search.propagators, search.analysis, search.activity, course.conflicts, course.assumed
    )
    if not length:
        return False
    decay(search.activity)
    course.recent_levels += (levels - course.recent_levels) / min(course.conflicts, _RECENT)
    course.usual_levels += (levels - course.usual_levels) / min(course.conflicts, _USUAL)
    backtrack(search, back)
    course.has_conflict = not add_clause(trail, search.propagators.clauses, length, levels, course.conflicts)
    return True


@kernel
def advance(search: Search) -> int:
    """Search until there is something for Python to do, and return what that is."""
    course = search.course[0]
    trail = search.trail
    state = trail.state[0]
    objective = len(trail.bounds) - 4
    for _ in range(_MAX_STEPS):
        before = state.effort
        course.has_conflict = course.has_conflict or not propagate(trail, search.propagators)
        search.propagators.credit[0].effort += _MACHINE_SHARE * (state.effort - before)
        if state.is_full:
            return TRAIL_FULL
        if course.has_conflict:
            if not _learn(search):
                return EXHAUSTED
            if not has_room(search.propagators.clauses, course.clause_limit):
                return CLAUSES_FULL
            continue
        if state.level == 0:
            settle_root(trail)
        if state.effort >= course.last_effort or course.conflicts >= course.last_conflict:
            break
        is_stale = course.recent_levels > _RESTART_RATIO * course.usual_levels
        if is_stale and course.conflicts >= course.last_restart + _MIN_RUN:
            course.last_restart = course.conflicts
            backtrack(search, course.assumed)
        elif state.level == 0 and course.target < -trail.bounds[objective + 1]:
            if course.target <= trail.bounds[objective]:
                return TARGET_REFUTED
            decide(trail, objective + 1, -course.target)
            course.assumed = 1
        elif state.effort >= course.lp_due:
            return LP_DUE
        elif not _decide_binary(search):
            return LEAF
    return PAUSED
