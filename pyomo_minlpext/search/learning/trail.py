"""The trail: the bound changes from the root to the current node, in order, each with its reason.

Variables are *signed*: 2j stands for x[j], and 2j + 1 for -x[j]. So every bound is a lower bound, and ``s ^ 1`` is the
opposite of ``s``. An *assertion* is the statement that a signed variable is at least some value. A *conflict* is a list
of assertions that hold now, and that no feasible point meets together.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from pyomo_minlpext import tolerances as tol
from pyomo_minlpext.core.compiled import Flags, Floats, Ints, inner, new_records, subroutine
from pyomo_minlpext.core.problem.operators import INF

#: The position of a bound that has not changed since the root.
AT_ROOT = -1
#: The kinds of reason for a change. An arc raises its head, or is ruled out itself.
DECISION, CLAUSE, ARC, IMPOSSIBLE_ARC, INEQUALITY, FUNCTION, LISTED = range(7)
#: The trail has room for this many changes per variable, and this many more. Memory is taken only as it is used.
_ROOM_PER_VARIABLE = 200
_SPARE_ROOM = 200_000


class Assertion:
    """The statement ``signed >= value``."""

    signed: int
    value: float


class Change:
    """A raised bound."""

    signed: int
    value: float
    #: The position of the variable's change before this one, and the number of decisions up to this one.
    previous: int
    level: int
    #: The kind of reason, and its number among those of that kind.
    kind: int
    reason: int
    #: The position of the change that this one follows one for one, as the head of an arc follows its tail.
    parent: int


class TrailState:
    """The trail's counts."""

    size: int
    level: int
    #: The number of changes that the propagators have seen.
    propagated: int
    #: The lengths in use of ``explanation`` and of ``listed``.
    explained: int
    listed: int
    #: The entries of constraints that have been visited.
    effort: int
    #: Whether a change was left out for lack of room.
    is_full: bool


class Level:
    """Where a decision's changes begin on the trail, and its reasons in ``listed``."""

    start: int
    listed: int


class Trail(NamedTuple):
    """The current box, and how it came about."""

    state: Sequence[TrailState]
    changes: Sequence[Change]
    levels: Sequence[Level]
    #: By signed variable: its bound now and at the root, the position of its last change, and 1.0 for an integer.
    bounds: Floats
    root: Floats
    latest: Ints
    step: Floats
    #: A stack, on which a conflict and the reasons of changes are written out.
    explanation: Sequence[Assertion]
    #: The reasons of the kind LISTED. Each ends with the signed variable -1.
    listed: Sequence[Assertion]
    #: By how much a constraint must be missed for a conflict.
    tolerance: float

    @classmethod
    def of(cls, bounds: Floats, integer: Flags, tolerance: float) -> "Trail":
        """An empty trail on these signed bounds."""
        room = _ROOM_PER_VARIABLE * len(integer) + _SPARE_ROOM
        return cls(
            new_records(TrailState),
            new_records(Change, room),
            new_records(Level, len(integer) + 2),
            bounds.copy(),
            bounds.copy(),
            np.full(len(bounds), AT_ROOT),
            np.repeat(integer, 2).astype(float),
            new_records(Assertion, room),
            new_records(Assertion, room),
            tolerance,
        )


@inner
def sum_down(a: float, b: float) -> float:
    """A lower bound on ``a + b``, which is the sum itself if that is exact. So integer data give integer times."""
    total = a + b
    is_exact = total - a == b and total - b == a
    return total if is_exact else total - tol.FEW_ROUNDINGS * abs(total)


@inner
def is_true(trail: Trail, switch: int) -> bool:
    """Whether a *switch*, the signed variable of a binary, is at its upper bound. The opposite one is then false."""
    return trail.bounds[switch] >= 1 - (switch & 1)


@inner
def explain(trail: Trail, signed: int, value: float) -> None:
    """Add an assertion to the explanation, unless it holds at the root.

    An integer's is rounded up, since its opposite is taken to begin a whole step below it.
    """
    if value > trail.root[signed]:
        state = trail.state[0]
        assertion = trail.explanation[state.explained]
        assertion.signed = signed
        assertion.value = np.ceil(value) if trail.step[signed] else value
        state.explained += 1


@inner
def explain_switch(trail: Trail, switch: int) -> None:
    """Add to the explanation that a switch is true."""
    explain(trail, switch, 1 - (switch & 1))


@inner
def position_before(trail: Trail, signed: int, position: int) -> int:
    """The position of a variable's last change before another position."""
    at = trail.latest[signed]
    for _ in range(trail.state[0].size):
        if at < position:
            break
        at = trail.changes[at].previous
    return at


@inner
def value_before(trail: Trail, signed: int, position: int) -> float:
    """A variable's bound just before a position."""
    at = position_before(trail, signed, position)
    return trail.root[signed] if at == AT_ROOT else trail.changes[at].value


@inner
def position_of(trail: Trail, signed: int, value: float) -> int:
    """The position of the first change by which an assertion holds. It must hold now, and not at the root."""
    at = trail.latest[signed]
    for _ in range(trail.state[0].size):
        previous = trail.changes[at].previous
        if previous == AT_ROOT or trail.changes[previous].value < value:
            break
        at = previous
    return at


@inner
def explain_pair(trail: Trail, first: int, a: float, second: int, b: float, slack: float) -> None:
    """Explain by ``first >= a`` and ``second >= b``, from whose sum ``slack`` may be taken."""
    slack = max(slack - tol.ROUNDING * (abs(a) + abs(b) + abs(slack)), 0.0)
    if a - trail.root[first] <= slack:
        share = a - trail.root[first]
    elif b - trail.root[second] <= slack:
        share = slack - (b - trail.root[second])
    else:
        share = 0.5 * slack
    explain(trail, first, a - share)
    explain(trail, second, b - (slack - share))


@subroutine
def raise_bound(trail: Trail, signed: int, value: float, kind: int, reason: int, parent: int) -> bool:
    """Raise a bound for a reason. If it then passes the opposite one, write out that conflict and return False."""
    state = trail.state[0]
    upper = -trail.bounds[signed ^ 1]
    if value <= upper + trail.tolerance:
        value = min(value, upper)
    if value <= trail.bounds[signed] or value == INF:
        return True
    if state.size == len(trail.changes):
        state.is_full = True
        return True
    change = trail.changes[state.size]
    change.signed = signed
    change.value = value
    change.previous = trail.latest[signed]
    change.level = state.level
    change.kind = kind
    change.reason = reason
    change.parent = parent
    trail.bounds[signed] = value
    trail.latest[signed] = state.size
    state.size += 1
    if value <= upper:
        return True
    state.explained = 0
    explain_pair(trail, signed, value, signed ^ 1, -upper, value - upper - trail.tolerance)
    return False


@inner
def set_true(trail: Trail, switch: int, kind: int, reason: int) -> bool:
    """Make a switch true, as ``raise_bound`` does."""
    return raise_bound(trail, switch, 1 - (switch & 1), kind, reason, AT_ROOT)


@inner
def decide(trail: Trail, signed: int, value: float) -> None:
    """Open a new level with a bound that is still possible."""
    state = trail.state[0]
    state.level += 1
    trail.levels[state.level].start = state.size
    trail.levels[state.level].listed = state.listed
    raise_bound(trail, signed, value, DECISION, 0, AT_ROOT)


@inner
def undo_last(trail: Trail) -> int:
    """Take back the last change, and return its signed variable."""
    state = trail.state[0]
    state.size -= 1
    change = trail.changes[state.size]
    signed = change.signed
    trail.latest[signed] = change.previous
    trail.bounds[signed] = trail.root[signed] if change.previous == AT_ROOT else trail.changes[change.previous].value
    return signed


@inner
def settle_root(trail: Trail) -> None:
    """Make the changes before any decision part of the root's box, which needs no reasons."""
    state = trail.state[0]
    for at in range(state.size):
        signed = trail.changes[at].signed
        trail.root[signed] = trail.bounds[signed]
        trail.latest[signed] = AT_ROOT
    state.size = state.propagated = state.listed = 0


@inner
def start_of_cycle(trail: Trail, head: int, parent: int) -> int:
    """The position of a change of ``head`` at this level that ``parent`` descends from, or else AT_ROOT.

    If there is one, raising ``head`` after ``parent`` closes a cycle of positive length, which could go on for ever.
    """
    state = trail.state[0]
    oldest = trail.latest[head]
    if oldest < trail.levels[state.level].start:
        return AT_ROOT
    at = parent
    for _ in range(state.size):
        if at <= oldest:
            break
        at = trail.changes[at].parent
    return at if at == oldest else AT_ROOT
