"""The learnt clauses. Each is a conflict: where all its assertions but one hold, the opposite of that one follows.

The opposite of ``x >= v`` is ``x <= v - 1`` for an integer, and is weakened to ``x <= v`` for a continuous variable. A
clause is looked at only when one of its first two assertions comes to hold (Moskewicz and others, "Chaff").
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from pyomo_minlpext.core.compiled import Ints, inner, kernel, new_records, subroutine
from pyomo_minlpext.search.learning.trail import AT_ROOT, CLAUSE, Assertion, Trail, explain, raise_bound

#: Ends a list of watches.
_END = -1
#: The room for clauses, and for their assertions. Memory is taken only as it is used.
MAX_CLAUSES = 100_000
_MAX_ASSERTIONS = 4_000_000
#: A clause whose assertions came from at most so many levels is kept in preference.
_FEW_LEVELS = 3


class Clause:
    """A clause's range among the assertions, the number of levels that they came from, and its last use."""

    start: int
    stop: int
    levels: int
    used: int


class Watch:
    """A link in the list of the clauses that wait for a variable. Clause c has the watches 2c and 2c + 1."""

    following: int
    #: The bound that it waits for.
    value: float
    #: The opposite of another of the clause's assertions. While that holds, the clause has nothing to say.
    blocker: int
    blocking_value: float


class ClauseCounts:
    """The number of clauses and of their assertions."""

    stored: int
    assertions: int


class Clauses(NamedTuple):
    """The clauses, and the first watch of each signed variable."""

    counts: Sequence[ClauseCounts]
    clauses: Sequence[Clause]
    assertions: Sequence[Assertion]
    watches: Sequence[Watch]
    first_watch: Ints

    @classmethod
    def empty(cls, signed_variables: int) -> "Clauses":
        """A store without clauses."""
        return cls(
            new_records(ClauseCounts),
            new_records(Clause, MAX_CLAUSES),
            new_records(Assertion, _MAX_ASSERTIONS + signed_variables),
            new_records(Watch, 2 * MAX_CLAUSES),
            np.full(signed_variables, _END),
        )


@inner
def has_room(store: Clauses, limit: int) -> bool:
    """Whether there are fewer clauses than a limit, and room for the assertions of another."""
    return store.counts[0].stored < limit and store.counts[0].assertions < _MAX_ASSERTIONS


@inner
def _watch(trail: Trail, store: Clauses, w: int, watched: Assertion, other: Assertion) -> None:
    """Put a watch at the front of the list for an assertion's variable."""
    watch = store.watches[w]
    watch.following = store.first_watch[watched.signed]
    watch.value = watched.value
    watch.blocker = other.signed ^ 1
    watch.blocking_value = trail.step[other.signed] - other.value
    store.first_watch[watched.signed] = w


@inner
def swap(first: Assertion, second: Assertion) -> None:
    """Exchange two assertions."""
    first.signed, second.signed = second.signed, first.signed
    first.value, second.value = second.value, first.value


@inner
def _deny(trail: Trail, assertion: Assertion, c: int) -> bool:
    """Enforce the opposite of an assertion of a clause, as ``raise_bound`` does."""
    return raise_bound(trail, assertion.signed ^ 1, trail.step[assertion.signed] - assertion.value, CLAUSE, c, AT_ROOT)


@subroutine
def add_clause(trail: Trail, store: Clauses, length: int, levels: int, now: int) -> bool:
    """Store the assertions that lie after the last clause as a new one, and enforce the opposite of the first.

    All the others must hold, and the second must be the last of them to be undone.
    """
    counts = store.counts[0]
    c = counts.stored
    clause = store.clauses[c]
    clause.start = counts.assertions
    clause.stop = counts.assertions + length
    clause.levels = levels
    clause.used = now
    counts.stored += 1
    counts.assertions += length
    first = store.assertions[clause.start]
    if length > 1:
        second = store.assertions[clause.start + 1]
        _watch(trail, store, 2 * c, first, second)
        _watch(trail, store, 2 * c + 1, second, first)
    return _deny(trail, first, c)


@subroutine
def propagate_clauses(trail: Trail, store: Clauses, signed: int) -> bool:
    """Propagate the clauses that wait for a variable. Return False after a conflict."""
    bounds = trail.bounds
    assertions = store.assertions
    value = bounds[signed]
    before = _END
    w = store.first_watch[signed]
    effort = 0
    is_consistent = True
    for _ in range(len(store.watches)):
        if w == _END:
            break
        watch = store.watches[w]
        current = w
        w = watch.following
        effort += 1
        if watch.value > value or bounds[np.uint64(watch.blocker)] >= watch.blocking_value:
            before = current
            continue
        clause = store.clauses[current >> 1]
        other = assertions[clause.start]
        own = assertions[clause.start + 1]
        if other.signed == signed:
            swap(other, own)
        watch.blocker = other.signed ^ 1
        watch.blocking_value = trail.step[other.signed] - other.value
        if bounds[watch.blocker] >= watch.blocking_value:
            before = current
            continue
        effort += 6
        is_moved = False
        for k in range(np.uint64(clause.start + 2), np.uint64(clause.stop)):
            effort += 1
            if bounds[np.uint64(assertions[k].signed)] < assertions[k].value:
                swap(own, assertions[k])
                is_moved = True
                break
        if is_moved:
            if before == _END:
                store.first_watch[signed] = w
            else:
                store.watches[before].following = w
            _watch(trail, store, current, own, other)
            continue
        before = current
        if bounds[other.signed] >= other.value:
            trail.state[0].explained = 0
            explain_clause(trail, store, current >> 1, _END)
            is_consistent = False
        else:
            is_consistent = _deny(trail, other, current >> 1)
        if not is_consistent:
            break
    trail.state[0].effort += 2 * effort
    return is_consistent


@inner
def explain_clause(trail: Trail, store: Clauses, c: int, raised: int) -> None:
    """Explain a change by the other assertions of its clause."""
    for k in range(store.clauses[c].start, store.clauses[c].stop):
        if store.assertions[k].signed != raised ^ 1:
            explain(trail, store.assertions[k].signed, store.assertions[k].value)


def forget_half(trail: Trail, store: Clauses) -> None:
    """Forget the half of the clauses that have gone unused for longest. The trail must be at the root."""
    clauses: np.ndarray = store.clauses[: store.counts[0].stored]  # type: ignore[assignment]
    worth = clauses["used"] + np.where(clauses["levels"] <= _FEW_LEVELS, 4 * len(clauses), 0)
    _keep(trail, store, np.sort(np.argsort(worth, kind="stable")[len(clauses) // 2 :]))


@kernel
def _keep(trail: Trail, store: Clauses, kept: Ints) -> None:
    """Keep only these clauses, given in rising order, and of those only the ones that the root does not satisfy."""
    counts = store.counts[0]
    counts.stored = counts.assertions = 0
    for signed in range(len(store.first_watch)):
        store.first_watch[signed] = _END
    for old in kept:
        end = counts.assertions
        is_satisfied = False
        for k in range(store.clauses[old].start, store.clauses[old].stop):
            signed = store.assertions[k].signed
            value = store.assertions[k].value
            is_satisfied |= trail.root[signed ^ 1] >= trail.step[signed] - value
            if trail.root[signed] < value:
                store.assertions[end].signed = signed
                store.assertions[end].value = value
                end += 1
        if is_satisfied or end < counts.assertions + 2:
            continue
        c = counts.stored
        clause = store.clauses[c]
        clause.start = counts.assertions
        clause.stop = end
        clause.levels = store.clauses[old].levels
        clause.used = store.clauses[old].used
        _watch(trail, store, 2 * c, store.assertions[clause.start], store.assertions[clause.start + 1])
        _watch(trail, store, 2 * c + 1, store.assertions[clause.start + 1], store.assertions[clause.start])
        counts.stored += 1
        counts.assertions = end
