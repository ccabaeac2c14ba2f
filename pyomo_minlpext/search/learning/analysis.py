"""Conflict analysis: from a conflict to a clause that would have avoided it.

The conflict's latest assertion is replaced by its reason until only one is left of its level: the first unique
implication point. Assertions that the others imply are then dropped. See Ohrimenko, Stuckey and Codish, "Propagation
via lazy clause generation".
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from pyomo_minlpext.core.compiled import Floats, Ints, inner, new_records, subroutine
from pyomo_minlpext.core.problem.operators import INF
from pyomo_minlpext.search.learning.activity import Activity, bump
from pyomo_minlpext.search.learning.clauses import swap
from pyomo_minlpext.search.learning.propagation import Propagators, explain_change
from pyomo_minlpext.search.learning.trail import AT_ROOT, CLAUSE, DECISION, Trail, position_of

#: An assertion is dropped only if that is shown within so many reasons in a row, and so many steps in all.
_MAX_DEPTH = 30
_MAX_STEPS = 400
#: The ``position`` of a signed variable that has not been in the conflict, and of one that has been replaced.
_ABSENT = -1
_REPLACED = -2


class Frame:
    """A change whose reason is being looked through: the value needed of it, and its range on the explanation."""

    position: int
    needed: float
    start: int
    next: int


class Verdict:
    """What the analysis of one conflict has found out about a change: up to which value the clause implies it."""

    conflict: int
    implied: float
    has_failed: bool


class Analysis(NamedTuple):
    """The work space of conflict analysis."""

    #: By signed variable: the position of its assertion in the conflict, if it has one, and the value that is needed.
    position: Ints
    needed: Floats
    #: The signed variables that have entered the conflict, and the number that are in it from each level.
    members: Ints
    per_level: Ints
    frames: Sequence[Frame]
    verdicts: Sequence[Verdict]

    @classmethod
    def of(cls, trail: Trail) -> "Analysis":
        """The work space for a trail."""
        return cls(
            np.full(len(trail.bounds), _ABSENT),
            np.zeros(len(trail.bounds)),
            np.zeros(len(trail.bounds), np.int64),
            np.zeros(len(trail.levels), np.int64),
            new_records(Frame, _MAX_DEPTH),
            new_records(Verdict, len(trail.changes)),
        )


@subroutine
def _absorb(trail: Trail, analysis: Analysis, activity: Activity, count: int, assumed: int) -> int:
    """Move the explanation into the conflict, which has had ``count`` members, and return their new number.

    Whatever follows from the ``assumed`` levels alone is replaced by their last decision.
    """
    for assertion in trail.explanation[: trail.state[0].explained]:
        signed = assertion.signed
        value = assertion.value
        if analysis.position[signed] >= 0 and analysis.needed[signed] >= value:
            continue
        at = position_of(trail, signed, value)
        level = trail.changes[at].level
        if level == 0:
            continue
        if level == assumed:
            at = trail.levels[level].start
            signed = trail.changes[at].signed
            value = trail.changes[at].value
        old = analysis.position[signed]
        if old == _ABSENT:
            analysis.members[count] = signed
            count += 1
            bump(activity, signed >> 1)
        elif old >= 0:
            if analysis.needed[signed] >= value:
                continue
            analysis.per_level[trail.changes[old].level] -= 1
        analysis.position[signed] = at
        analysis.needed[signed] = value
        analysis.per_level[level] += 1
    trail.state[0].explained = 0
    return count


@inner
def _is_deniable(trail: Trail, position: int, needed: float) -> bool:
    """Whether the opposite of an assertion clearly rules out the change that made it hold.

    For a continuous variable that needs some room between the two, or the search could come back to this conflict.
    """
    change = trail.changes[position]
    if position == trail.state[0].size - 1 and change.value > -trail.bounds[change.signed ^ 1]:
        return False  # the opposite holds already
    return change.kind == DECISION or trail.step[change.signed] > 0 or needed < change.value - 2 * trail.tolerance


@subroutine
def _is_implied(
    trail: Trail, propagators: Propagators, analysis: Analysis, signed: int, now: int, assumed: int
) -> bool:
    """Whether an assertion of the conflict follows from others that lie before it on the trail."""
    state = trail.state[0]
    depth = -1
    at = analysis.position[signed]
    needed = analysis.needed[signed]
    state.explained = 0
    for _ in range(_MAX_STEPS):
        if at != AT_ROOT:
            verdict = analysis.verdicts[at]
            if verdict.conflict != now:
                verdict.conflict = now
                verdict.implied = -INF
                verdict.has_failed = False
            if verdict.implied < needed:
                change = trail.changes[at]
                is_foreign = not analysis.per_level[change.level]
                if verdict.has_failed or change.kind == DECISION or is_foreign or depth + 1 == _MAX_DEPTH:
                    break
                depth += 1
                frame = analysis.frames[depth]
                frame.position = at
                frame.needed = needed
                frame.start = frame.next = state.explained
                explain_change(trail, propagators, at, needed)
            at = AT_ROOT
        if depth < 0:
            return True
        frame = analysis.frames[depth]
        if frame.next == state.explained:
            analysis.verdicts[frame.position].implied = frame.needed
            state.explained = frame.start
            depth -= 1
            continue
        signed = trail.explanation[frame.next].signed
        needed = trail.explanation[frame.next].value
        frame.next += 1
        # Only an earlier assertion may be leant on, so that no two are dropped for each other.
        if not (0 <= analysis.position[signed] < frame.position and analysis.needed[signed] >= needed):
            at = position_of(trail, signed, needed)
            level = trail.changes[at].level
            if level == 0 or (level == assumed and analysis.per_level[level]):
                at = AT_ROOT
    for k in range(depth + 1):
        analysis.verdicts[analysis.frames[k].position].has_failed = True
    return False


@subroutine
def _write_clause(
    trail: Trail, propagators: Propagators, analysis: Analysis, count: int, now: int, assumed: int
) -> int:
    """Write the conflict's assertions that no others imply after the stored clauses, and return their number.

    The latest comes first, and the one before it second.
    """
    store = propagators.clauses
    clause = store.assertions[store.counts[0].assertions :]
    position = analysis.position
    latest = _ABSENT
    for signed in analysis.members[:count]:
        latest = max(latest, position[signed])
    length = 0
    for signed in analysis.members[:count]:
        if position[signed] < 0:
            continue
        if position[signed] < latest and _is_implied(trail, propagators, analysis, signed, now, assumed):
            continue
        clause[length].signed = signed
        clause[length].value = analysis.needed[signed]
        if length > 1 and position[signed] > position[clause[1].signed]:
            swap(clause[length], clause[1])
        if length > 0 and position[clause[1].signed] > position[clause[0].signed]:
            swap(clause[1], clause[0])
        length += 1
    return length


@subroutine
def analyse(
    trail: Trail, propagators: Propagators, analysis: Analysis, activity: Activity, now: int, assumed: int
) -> tuple[int, int, int]:
    """Write the clause for the trail's conflict after the stored ones, as ``add_clause`` takes it.

    Return its length, the number of its levels, and the level to go back to. An empty clause leaves no point.
    ``now`` is the number of the conflict, and ``assumed`` is 1 if the first decision is a target for the objective.
    """
    store = propagators.clauses
    count = _absorb(trail, analysis, activity, 0, assumed)
    for at in range(trail.state[0].size - 1, -1, -1):
        change = trail.changes[at]
        if analysis.position[change.signed] != at:
            continue
        needed = analysis.needed[change.signed]
        if analysis.per_level[change.level] == 1 and _is_deniable(trail, at, needed):
            break
        analysis.position[change.signed] = _REPLACED
        analysis.per_level[change.level] -= 1
        if change.kind == CLAUSE:
            store.clauses[change.reason].used = now
        explain_change(trail, propagators, at, needed)
        count = _absorb(trail, analysis, activity, count, assumed)
    length = _write_clause(trail, propagators, analysis, count, now, assumed)
    clause = store.assertions[store.counts[0].assertions :]
    levels = 0
    back = 0
    for k in range(length):
        level = trail.changes[analysis.position[clause[k].signed]].level
        levels += analysis.per_level[level] > 0
        analysis.per_level[level] = 0
        back = level if k == 1 else back
    for signed in analysis.members[:count]:
        if analysis.position[signed] >= 0:
            analysis.per_level[trail.changes[analysis.position[signed]].level] = 0
        analysis.position[signed] = _ABSENT
    return length, levels, back
