"""The kernel of feasibility jump: a tabu search that changes one variable at a time, and needs no LP.

It minimises w₀·f(x) + Σ wᵢ·violationᵢ(x) (Luteberget and Sartor, "Feasibility Jump"). A move is to flip a binary, or to
let a variable jump to where a violated row holds. Where no sampled move helps, the weights of the violated rows rise,
or that of the objective if there are none, so the search crosses the border of the feasible set again and again.
"""

import math
from typing import NamedTuple

from pyomo_minlpext import tolerances as tol
from pyomo_minlpext.core.compiled import Flags, Floats, Ints, entries, inner, kernel, subroutine

#: The violated rows that a step samples.
_SAMPLED_ROWS = 3
#: The terms that it samples of each of those, and of the objective.
_SAMPLED_TERMS = 12
_SAMPLED_COSTS = 60
#: At an infeasible point where no move helps, one step in so many takes the best even so.
_ODDS_OF_BAD_MOVE = 4
#: A variable that has moved stays for between this many steps and three times as many.
_TENURE = 5


class PolynomialRows(NamedTuple):
    """Rows ``lo <= polynomial <= hi``, each enforced under the literal ``indicator``. Row 0 is the objective.

    - ``term_ptr[r]:term_ptr[r + 1]`` are the terms of row r. Each has a ``coef`` and its ``row``.
    - ``factor[factor_ptr[t]:factor_ptr[t + 1]]`` are the variables of term t.
    - ``term[column_ptr[j]:column_ptr[j + 1]]`` are the terms with variable j, in order. An indicator has a term with
      the coefficient zero in each of its rows.
    """

    term_ptr: Ints
    coef: Floats
    row: Ints
    factor_ptr: Ints
    factor: Ints
    column_ptr: Ints
    term: Ints
    lo: Floats
    hi: Floats
    indicator: Ints
    lb: Floats
    ub: Floats
    integer: Flags


class JumpState(NamedTuple):
    """The state of a search, which one call leaves for the next.

    - ``x`` is the current point, and ``free_at`` the step from which each variable may move again.
    - ``activity`` and ``weight`` are each row's.
    - ``violated`` lists the violated rows, and ``position`` holds each row's place in it, or -1.
    - ``counters`` holds the length of that list, the number of steps, and the random generator's state.
    """

    x: Floats
    free_at: Ints
    activity: Floats
    weight: Floats
    violated: Ints
    position: Ints
    counters: Ints


@inner
def _random(state: JumpState, count: int) -> int:
    """A number below ``count``, from the linear congruential generator of Park and Miller."""
    state.counters[2] = state.counters[2] * 48271 % 2147483647
    return state.counters[2] % count


@inner
def _violation(rows: PolynomialRows, x: Floats, r: int, activity: float) -> float:
    if rows.indicator[r] >= 0 and x[rows.indicator[r] >> 1] != rows.indicator[r] & 1:
        return 0.0
    excess = max(rows.lo[r] - activity, activity - rows.hi[r])
    return excess if excess > tol.NLP_FEASIBILITY else 0.0


@inner
def _term_value(rows: PolynomialRows, x: Floats, t: int, j: int, value: float) -> float:
    """The value of term t at ``x``, with variable j at ``value``."""
    product = rows.coef[t]
    for e in entries(rows.factor_ptr, t):
        product *= value if rows.factor[e] == j else x[rows.factor[e]]
    return product


@inner
def _update_list(rows: PolynomialRows, state: JumpState, r: int) -> None:
    """Add row r to the list of violated rows, or remove it."""
    is_violated, count = _violation(rows, state.x, r, state.activity[r]) > 0.0, state.counters[0]
    if is_violated and state.position[r] < 0:
        state.violated[count], state.position[r] = r, count
        state.counters[0] += 1
    elif not is_violated and state.position[r] >= 0:
        last = state.violated[count - 1]
        state.violated[state.position[r]], state.position[last] = last, state.position[r]
        state.position[r] = -1
        state.counters[0] -= 1


@subroutine
def _move(rows: PolynomialRows, state: JumpState, j: int, value: float, commit: bool) -> float:
    """Return what the weighted sum gains if variable j takes the value. Only with ``commit`` does it keep that."""
    x, old, gain, change = state.x, state.x[j], 0.0, 0.0
    for e in entries(rows.column_ptr, j):
        t = rows.term[e]
        r = rows.row[t]
        change += _term_value(rows, x, t, j, value) - _term_value(rows, x, t, j, old)
        if e + 1 == rows.column_ptr[j + 1] or rows.row[rows.term[e + 1]] != r:
            x[j] = old
            before = _violation(rows, x, r, state.activity[r])
            x[j] = value
            gain += state.weight[r] * (before - _violation(rows, x, r, state.activity[r] + change) if r else -change)
            if commit:
                state.activity[r] += change
                _update_list(rows, state, r)
            change = 0.0
    x[j] = value if commit else old
    return gain


@subroutine
def _jump_value(rows: PolynomialRows, state: JumpState, j: int, r: int) -> float:
    """The value for variable j that mends row r if the row is linear in it, or for the objective a step downhill."""
    x, lb, ub = state.x, rows.lb[j], rows.ub[j]
    if rows.integer[j] and ub - lb == 1.0:
        return lb + ub - x[j]
    slope = 0.0
    for e in entries(rows.column_ptr, j):
        t = rows.term[e]
        if rows.row[t] == r:
            slope += _term_value(rows, x, t, j, x[j] + 0.5) - _term_value(rows, x, t, j, x[j] - 0.5)
    if r == 0 or slope == 0.0:
        step = -math.copysign(1.0 if rows.integer[j] else 0.5 * max(abs(x[j]), 1.0), slope)
    else:
        step = (min(max(state.activity[r], rows.lo[r]), rows.hi[r]) - state.activity[r]) / slope
    step = min(max(step, -tol.LARGEST_M), tol.LARGEST_M)
    if rows.integer[j]:
        step = math.copysign(math.ceil(abs(step) - tol.DECLARED_INTEGRALITY), step)
    return min(max(x[j] + step, lb), ub)


@kernel
def search(rows: PolynomialRows, state: JumpState, work: int, best_value: float, best: Floats) -> float:
    """Search until about ``work`` terms have been looked at.

    A feasible point whose objective is below ``best_value`` is copied to ``best``. Returns the new best value.
    """
    x, counters = state.x, state.counters
    for r in range(len(rows.lo)):  # recomputed, so that rounding errors do not add up
        state.activity[r] = 0.0
        for t in entries(rows.term_ptr, r):
            state.activity[r] += _term_value(rows, x, t, -1, 0.0)
        _update_list(rows, state, r)
    for _ in range(work):
        if work <= 0:
            break
        count, best_gain, chosen, chosen_value = counters[0], -math.inf, -1, 0.0
        if count == 0 and state.activity[0] < best_value:
            best_value = state.activity[0]
            for j in range(len(x)):
                best[j] = x[j]
        for _ in range(min(count, _SAMPLED_ROWS) if count else 1):
            r = state.violated[_random(state, count)] if count else 0
            first, length = rows.term_ptr[r], rows.term_ptr[r + 1] - rows.term_ptr[r]
            samples = _SAMPLED_TERMS if count else _SAMPLED_COSTS
            for k in range(min(length, samples)):
                t = first + (k if length <= samples else _random(state, length))
                degree = rows.factor_ptr[t + 1] - rows.factor_ptr[t]
                j = rows.factor[rows.factor_ptr[t] + _random(state, degree)] if degree else -1
                if j < 0 or state.free_at[j] > counters[1]:
                    continue
                work -= 2 + rows.column_ptr[j + 1] - rows.column_ptr[j]
                value = _jump_value(rows, state, j, r)
                gain = _move(rows, state, j, value, False) if value != x[j] else -math.inf
                if gain > best_gain:
                    best_gain, chosen, chosen_value = gain, j, value
        if not best_gain > 0.0:
            for k in range(count):
                state.weight[state.violated[k]] += 1.0
            state.weight[0] += 0.0 if count else 1.0
            work -= count
        counters[1], work = counters[1] + 1, work - 10
        if chosen >= 0 and (best_gain > 0.0 or count == 0 or _random(state, _ODDS_OF_BAD_MOVE) == 0):
            _move(rows, state, chosen, chosen_value, True)
            state.free_at[chosen] = counters[1] + 1 + _random(state, min(2 * _TENURE, 1 + len(x) // 4))
    return best_value
