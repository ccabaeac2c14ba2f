"""Linear inequalities ``sum of coef·signed <= side`` with positive coefficients, which hold where their switch is true.

Each bounds a term by its side less the least activity of the others. An explanation drops the bounds that it can spare.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from pyomo_minlpext import tolerances as tol
from pyomo_minlpext.core.compiled import Floats, Ints, entries, inner, kernel, new_records, subroutine
from pyomo_minlpext.core.problem.operators import INF
from pyomo_minlpext.core.problem.tape import grown
from pyomo_minlpext.search.learning.arcs import CONFLICT, CONSISTENT, follow
from pyomo_minlpext.search.learning.trail import (
    AT_ROOT,
    INEQUALITY,
    Trail,
    explain,
    explain_switch,
    is_true,
    set_true,
    value_before,
)

#: Stands for no signed variable.
NO_TERM = -1
#: In an inequality of up to so many terms, a bound may follow another one for one, so that cycles are found.
_SHORT = 8
#: The room for dual proofs: their number, and their terms.
_PROOFS = 2000
_PROOF_TERMS = 400_000


class InequalityCounts:
    """The number of the problem's inequalities, and that with the dual proofs, which last until the next restart."""

    fixed: int
    stored: int


class Inequalities(NamedTuple):
    """The inequalities, in compressed sparse row format."""

    counts: Sequence[InequalityCounts]
    ptr: Ints
    signed: Ints
    coef: Floats
    side: Floats
    switch: Ints

    @classmethod
    def of(cls, ptr: Ints, signed: Ints, coef: Floats, side: Floats, switch: Ints) -> "Inequalities":
        """These inequalities, with room for dual proofs."""
        return cls(
            new_records(InequalityCounts, fixed=len(side), stored=len(side)),
            grown(ptr, len(ptr) + _PROOFS),
            grown(signed, len(signed) + _PROOF_TERMS),
            grown(coef, len(coef) + _PROOF_TERMS),
            grown(side, len(side) + _PROOFS),
            grown(switch, len(switch) + _PROOFS),
        )


@kernel
def add_proof(rows: Inequalities, signed: Ints, coef: Floats, side: float, switch: int) -> int:
    """Store an inequality, and return its number, or -1 if there is no room."""
    r = rows.counts[0].stored
    start = rows.ptr[r]
    if r == len(rows.side) or start + len(signed) > len(rows.signed):
        return -1
    for k in range(len(signed)):
        rows.signed[start + k] = signed[k]
        rows.coef[start + k] = coef[k]
    rows.ptr[r + 1] = start + len(signed)
    rows.side[r] = side
    rows.switch[r] = switch
    rows.counts[0].stored += 1
    return r


@inner
def is_worth_raising(trail: Trail, signed: int, value: float) -> bool:
    """Whether a bound from a general constraint gains enough. Smaller steps could creep on for long."""
    old = trail.bounds[signed]
    upper = -trail.bounds[signed ^ 1]
    if not value > old + trail.tolerance or abs(value) > tol.LARGEST_PROPAGATED_BOUND:
        return False
    return value - old > tol.LEARNING_GAIN * min(upper - old, max(abs(value), 1.0))


@inner
def _parent(trail: Trail, rows: Inequalities, r: int, term: int) -> int:
    """The last change among the other terms that this one follows one for one. No cycle leads through a binary.

    Those have its coefficient, and are integers just if it is one, so that rounding gains the same at each turn.
    """
    parent = AT_ROOT
    step = trail.step[rows.signed[term]]
    if rows.ptr[r + 1] - rows.ptr[r] <= _SHORT:
        for e in range(rows.ptr[r], rows.ptr[r + 1]):
            signed = rows.signed[e]
            is_alike = rows.coef[e] == rows.coef[term] and trail.step[signed] == step
            if e != term and is_alike and -trail.root[signed ^ 1] - trail.root[signed] > step:
                parent = max(parent, trail.latest[signed])
    return parent


@subroutine
def propagate_inequality(trail: Trail, rows: Inequalities, r: int) -> int:
    """Propagate one inequality, and return how that ends."""
    bounds = trail.bounds
    switch = rows.switch[r]
    if is_true(trail, switch ^ 1):
        return CONSISTENT
    trail.state[0].effort += 4 + 2 * (rows.ptr[r + 1] - rows.ptr[r])
    slack = rows.side[r]
    magnitude = abs(slack)
    widest = 0.0
    unbounded = 0
    for e in entries(rows.ptr, r):
        signed = np.uint64(rows.signed[e])
        widest = max(widest, -rows.coef[e] * (bounds[signed] + bounds[rows.signed[e] ^ 1]))
        if bounds[signed] == -INF:
            unbounded += 1
        else:
            slack -= rows.coef[e] * bounds[signed]
            magnitude += abs(rows.coef[e] * bounds[signed])
    slack += tol.ROUNDING_PER_TERM * (rows.ptr[r + 1] - rows.ptr[r] + 4) * magnitude
    if not unbounded and slack < -trail.tolerance:
        if not is_true(trail, switch):
            set_true(trail, switch ^ 1, INEQUALITY, r)
            return CONSISTENT
        trail.state[0].explained = 0
        explain_inequality(trail, rows, r, trail.state[0].size, NO_TERM, 0.0)
        return CONFLICT
    if unbounded > 1 or slack >= widest or not is_true(trail, switch):
        return CONSISTENT
    for k in range(rows.ptr[r], rows.ptr[r + 1]):
        term = rows.signed[k]
        if unbounded and bounds[term] > -INF:
            continue
        least = 0.0 if unbounded else bounds[term]
        if trail.step[term]:
            value = -least - np.floor((slack + trail.tolerance) / rows.coef[k] + tol.INTEGRALITY)
        else:
            value = -least - slack / rows.coef[k]
        if is_worth_raising(trail, term ^ 1, value):
            end = follow(trail, term ^ 1, value, INEQUALITY, r, _parent(trail, rows, r, k))
            if end != CONSISTENT:
                return end
    return CONSISTENT


@subroutine
def explain_inequality(trail: Trail, rows: Inequalities, r: int, position: int, raised: int, needed: float) -> None:
    """Explain why an inequality implied ``raised >= needed`` just before a position on the trail.

    If ``raised`` is NO_TERM or the opposite of its switch, the explanation is of why the inequality could not hold.
    """
    state = trail.state[0]
    is_violated = raised == NO_TERM or raised == rows.switch[r] ^ 1
    if raised != rows.switch[r] ^ 1:
        explain_switch(trail, rows.switch[r])
    first = state.explained
    excess = -rows.side[r] - (trail.tolerance if is_violated or trail.step[raised] else 0.0)
    magnitude = abs(rows.side[r])
    for e in range(rows.ptr[r], rows.ptr[r + 1]):
        signed = rows.signed[e]
        if not is_violated and signed == raised ^ 1:
            # The inequality is violated where this term goes further than is to be explained.
            value = trail.step[signed] - needed
        else:
            value = value_before(trail, signed, position)
        trail.explanation[first + e - rows.ptr[r]].value = value
        excess += rows.coef[e] * value
        magnitude += abs(rows.coef[e] * value)
    state.effort += 4 * (rows.ptr[r + 1] - rows.ptr[r])
    slack = max(excess - tol.ROUNDING_PER_TERM * (2 * (rows.ptr[r + 1] - rows.ptr[r]) + 8) * magnitude, 0.0)
    _keep_needed(trail, rows, r, NO_TERM if is_violated else raised ^ 1, slack)


@inner
def _keep_needed(trail: Trail, rows: Inequalities, r: int, skipped: int, slack: float) -> None:
    """Explain by the terms' bounds, whose values lie on top of the stack, weakened by ``slack`` in all.

    Those that lose least by it go back to the root. The continuous ones that stay share what is left.
    """
    state = trail.state[0]
    start = rows.ptr[r]
    values = trail.explanation[state.explained :]
    shares = 0
    for limit in (0.1, 1.0):
        shares = 0
        for e in range(start, rows.ptr[r + 1]):
            signed = rows.signed[e]
            loss = rows.coef[e] * (values[e - start].value - trail.root[signed])
            if signed == skipped or loss <= limit * slack:
                slack -= 0.0 if signed == skipped else loss
                values[e - start].value = trail.root[signed]
            elif not trail.step[signed]:
                shares += 1
    for e in range(start, rows.ptr[r + 1]):
        signed = rows.signed[e]
        value = values[e - start].value
        if value > trail.root[signed]:
            explain(trail, signed, value if trail.step[signed] else value - slack / (shares * rows.coef[e]))


@inner
def explain_link(trail: Trail, rows: Inequalities, position: int) -> None:
    """Explain why the change at a position followed its parent: by the switch, and the bounds of the other terms."""
    change = trail.changes[position]
    explain_switch(trail, rows.switch[change.reason])
    for e in range(rows.ptr[change.reason], rows.ptr[change.reason + 1]):
        signed = rows.signed[e]
        if signed != change.signed ^ 1 and signed != trail.changes[change.parent].signed:
            explain(trail, signed, value_before(trail, signed, position))
