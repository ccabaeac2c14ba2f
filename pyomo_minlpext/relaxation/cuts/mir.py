"""Mixed-integer rounding (MIR) of a sum of rows. On a row of the simplex tableau this gives Gomory's cut.

Let f be the fractional part of b, and F(t) = ⌊t⌋ + max(t - ⌊t⌋ - f, 0) / (1 - f). This function is superadditive and
rises with a slope of at most 1 / (1 - f). So for s >= 0, Σ tᵢ - s <= b implies Σ F(tᵢ) - s / (1 - f) <= ⌊b⌋.

Each continuous column is replaced by its distance from its nearest bound, plain or variable, and those with negative
coefficients make up s. Each tᵢ is the part of one integer, or of one group of binaries, less a constant: its *anchor*.
A group's part takes one value under each alternative, so F of it is linear in the binaries. With variable bounds, these
cuts include flow covers and cut sets. See Marchand and Wolsey, "Aggregation and mixed integer rounding to solve MIPs".
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from pyomo_minlpext import tolerances as tol
from pyomo_minlpext.core.compiled import Floats, Ints, inner, kernel, new_records, subroutine
from pyomo_minlpext.core.problem.disjunctions import NONE
from pyomo_minlpext.core.problem.operators import INF
from pyomo_minlpext.core.problem.tape import Matrix
from pyomo_minlpext.relaxation.cuts.buffer import CutBuffer
from pyomo_minlpext.relaxation.cuts.row_sums import (
    Columns,
    SparseSum,
    add_column,
    add_form,
    add_row,
    add_term,
    clear,
    cost_of_dropping,
    plain_bound,
    sign_of,
    variable_count,
    write_cut,
)

#: The right-hand side must lie this far from an integer.
_MIN_FRACTION = 0.02
#: The most coefficients that are tried as the divisor.
_MAX_DIVISORS = 8
#: The most other anchors that are tried.
_MAX_FLIPS = 20


class Base:
    """The inequality that is rounded, apart from its terms."""

    #: Its right-hand side without the anchors, the size of the numbers in that, and the largest number of the sum.
    rhs: float
    error: float
    largest: float
    #: The value of s at the point, and its squared norm.
    slack: float
    slack_norm: float
    #: The numbers of the continuous columns in s, of the parts, of the terms, and of the terms that the point mixes.
    kept: int
    parts: int
    terms: int
    mixed: int


class Part:
    """The part of the sum that belongs to a group, or to an integer's distance from a bound."""

    group: int
    anchor: float
    #: The coefficient of the alternative with the highest value at the point, and that value.
    likely: float
    highest: float
    #: The coefficient of the alternative under which the variable bounds are narrowest.
    idle: float
    #: The value of the alternatives that have no term.
    rest: float


class Term:
    """An alternative of a part: ``direction·(column - bound)``, with its coefficient and its value at the point.

    The column is NONE for the alternatives whose coefficient is zero.
    """

    part: int
    column: int
    direction: float
    bound: float
    coef: float
    value: float


class Rounder(NamedTuple):
    """The columns, the sum that is to be rounded, and the work arrays."""

    columns: Columns
    total: SparseSum
    #: The integer terms of the sum after the substitutions, and the cut in the variables.
    integers: SparseSum
    cut: SparseSum
    base: Sequence[Base]
    parts: Sequence[Part]
    terms: Sequence[Term]
    #: The sides whose distances make up s, and the terms that the point mixes.
    kept: Ints
    mixed: Ints
    #: By group: its part or NONE, and the coefficient of its idle alternative.
    part_of: Ints
    idle: Floats
    divisors: Floats
    #: A longer cut is dropped.
    max_length: int

    @classmethod
    def of(cls, columns: Columns) -> "Rounder":
        """A rounder with an empty sum, for columns whose point has been loaded."""
        count = len(columns.point)
        groups = len(columns.bounds.groups.is_exact)
        return cls(
            columns,
            SparseSum.empty(count),
            SparseSum.empty(count),
            SparseSum.empty(count),
            new_records(Base),
            new_records(Part, count),
            new_records(Term, count + groups),
            np.zeros(count, np.int64),
            np.zeros(count + groups, np.int64),
            np.full(groups, NONE),
            np.zeros(groups),
            np.zeros(_MAX_DIVISORS),
            20 + int((columns.lo < columns.hi)[: count - len(columns.rows.lo)].sum()) // 7,
        )


@inner
def _rounded(t: float, fraction: float) -> float:
    """F(t), where the right-hand side has this fractional part."""
    return np.floor(t) + max(t - np.floor(t) - fraction, 0.0) / (1.0 - fraction)


@inner
def _add_to_rhs(base: Base, amount: float) -> None:
    base.rhs += amount
    base.error += abs(amount)


@inner
def _least_coefficient(forms: Matrix, b: int) -> float:
    least = 0.0
    for e in range(forms.ptr[b], forms.ptr[b + 1]):
        least = min(least, forms.val[e])
    return least


@subroutine
def _substitute_bounds(rounder: Rounder, sign: float) -> bool:
    """Replace the continuous columns of ``sign·total <= 0``. Return False if one has no bound of moderate size."""
    columns, total, base = rounder.columns, rounder.total, rounder.base[0]
    forms = columns.bounds.forms
    base.rhs = base.error = base.largest = base.slack = base.slack_norm = 0.0
    base.kept = 0
    for j in total.pattern[: total.length[0]]:
        base.largest = max(base.largest, total.magnitude[j])
    is_bounded = True
    for j in total.pattern[: total.length[0]]:
        a = sign * total.val[j]
        if abs(a) < tol.TINY_COEFFICIENT * base.largest:
            cost = cost_of_dropping(total, columns, j, sign)
            if abs(cost) < tol.SMALL_LOSS * base.largest:
                _add_to_rhs(base, cost)
                continue
        if columns.lo[j] == columns.hi[j]:
            _add_to_rhs(base, -a * columns.lo[j])
        elif columns.integer[j]:
            add_term(rounder.integers, j, a)
        else:
            # On this side the distance has a positive coefficient, and is dropped. That wins a tie.
            side = 2 * j + (a < 0.0)
            if columns.slack[side ^ 1] < columns.slack[side] - tol.SLACK_ROW:
                side ^= 1
                rounder.kept[base.kept] = side
                base.kept += 1
                base.slack += abs(a) * columns.slack[side]
                base.slack_norm += a * a * columns.norm[j]
            b = columns.nearest[side]
            bound = plain_bound(columns, side) if b == NONE else forms.hi[b]
            is_bounded &= abs(bound) <= tol.LARGEST_BOUND
            _add_to_rhs(base, -a * sign_of(side) * bound)
            if b != NONE:
                add_form(rounder.integers, forms, b, a * sign_of(side))
                group = columns.bounds.groups.of_variable[forms.idx[forms.ptr[b]]]
                if group != NONE:
                    rounder.idle[group] += a * sign_of(side) * _least_coefficient(forms, b)
    return is_bounded


@inner
def _add_alternative(rounder: Rounder, part: int, column: int, coef: float, value: float) -> None:
    base, term, owner = rounder.base[0], rounder.terms[rounder.base[0].terms], rounder.parts[part]
    base.terms += 1
    term.part = part
    term.column = column
    term.direction = 1.0
    term.bound = 0.0
    term.coef = coef
    term.value = value
    if owner.group != NONE and value > owner.highest:
        owner.highest = value
        owner.likely = coef


@subroutine
def _collect_parts(rounder: Rounder) -> bool:
    """Move the integer terms to their parts. Return False if an integer has no bound of moderate size."""
    columns, integers, base = rounder.columns, rounder.integers, rounder.base[0]
    base.parts = base.terms = base.mixed = 0
    is_bounded = True
    for j in integers.pattern[: integers.length[0]]:
        a = integers.val[j]
        group = columns.bounds.groups.of_variable[j] if j < variable_count(columns) else NONE
        k = NONE if group == NONE else rounder.part_of[group]
        if k == NONE:
            k = base.parts
            base.parts += 1
            part = rounder.parts[k]
            part.group = group
            part.anchor = part.likely = part.highest = part.idle = 0.0
            part.rest = 1.0
        if group != NONE:
            rounder.part_of[group] = k
            rounder.parts[k].rest -= columns.point[j]
            base.error += integers.magnitude[j]
            _add_alternative(rounder, k, j, a, columns.point[j])
        else:
            side = 2 * j + (columns.slack[2 * j + 1] < columns.slack[2 * j])
            _add_alternative(rounder, k, j, -sign_of(side) * a, columns.slack[side])
            term = rounder.terms[base.terms - 1]
            term.direction = -sign_of(side)
            term.bound = sign_of(side) * plain_bound(columns, side)
            is_bounded &= abs(term.bound) <= tol.LARGEST_BOUND
            _add_to_rhs(base, -a * term.bound)
    clear(integers)
    for k in range(base.parts):
        part = rounder.parts[k]
        if part.group != NONE:
            _add_alternative(rounder, k, NONE, 0.0, part.rest)
            part.idle = rounder.idle[part.group] if part.highest < 1.0 - tol.INTEGRALITY else part.likely
            rounder.idle[part.group] = 0.0
            rounder.part_of[part.group] = NONE
    for k in range(base.terms):
        term = rounder.terms[k]
        if term.value > tol.INTEGRALITY and rounder.parts[term.part].highest < 1.0 - tol.INTEGRALITY:
            rounder.mixed[base.mixed] = k
            base.mixed += 1
    return is_bounded


@subroutine
def _set_anchors(rounder: Rounder, at_idle: bool) -> float:
    """Anchor the parts that the point mixes at their idle or their likeliest alternatives. Return the new side."""
    rhs = rounder.base[0].rhs
    for k in range(rounder.base[0].parts):
        part = rounder.parts[k]
        part.anchor = part.idle if at_idle else part.likely
        rhs -= part.anchor
    return rhs


@subroutine
def _efficacy(rounder: Rounder, rhs: float, divisor: float) -> float:
    """The efficacy of the cut for a divisor, in the substituted columns. It is -inf if there is no violated one."""
    base = rounder.base[0]
    if not (divisor > tol.SMALLEST_DIVISOR * base.largest and abs(rhs) < tol.LARGEST_CONSTANT * divisor):
        return -INF
    scale = 1.0 / divisor
    fraction = rhs * scale - np.floor(rhs * scale)
    if not _MIN_FRACTION < fraction < 1.0 - _MIN_FRACTION:
        return -INF
    slope = scale / (1.0 - fraction)
    violation = -np.floor(rhs * scale) - slope * base.slack
    for k in rounder.mixed[: base.mixed]:
        term = rounder.terms[k]
        violation += term.value * _rounded((term.coef - rounder.parts[term.part].anchor) * scale, fraction)
    if violation < tol.CLEARLY_FRACTIONAL:
        return -INF
    norm = tol.SMALLEST_NORM + slope * slope * base.slack_norm
    for k in range(base.terms):
        term = rounder.terms[k]
        a = _rounded((term.coef - rounder.parts[term.part].anchor) * scale, fraction)
        norm += a * a * (1.0 if term.column == NONE else rounder.columns.norm[term.column])
    return violation / np.sqrt(norm)


@subroutine
def _best_divisor(rounder: Rounder, rhs: float) -> tuple[float, float]:
    """The best divisor among 1 and the coefficients that the point mixes, and its efficacy."""
    divisors = rounder.divisors
    divisors[0] = 1.0
    count = 1
    for k in rounder.mixed[: rounder.base[0].mixed]:
        term = rounder.terms[k]
        trial = abs(term.coef - rounder.parts[term.part].anchor)
        is_new = trial > 0.0 and count < len(divisors)
        for known in divisors[:count]:
            is_new &= abs(trial - known) > tol.PROOF_MARGIN * known
        if is_new:
            divisors[count] = trial
            count += 1
    best, highest = 1.0, -INF
    for trial in divisors[:count]:
        efficacy = _efficacy(rounder, rhs, trial)
        if efficacy > highest + tol.TIE:
            best, highest = trial, efficacy
    return best, highest


@subroutine
def _write(rounder: Rounder, rhs: float, divisor: float) -> float:
    """Round, write the cut in the variables, and return its right-hand side."""
    columns, cut, base = rounder.columns, rounder.cut, rounder.base[0]
    forms = columns.bounds.forms
    side = np.floor(rhs / divisor)
    fraction = rhs / divisor - side
    error = abs(side)
    for k in range(base.terms):
        term = rounder.terms[k]
        anchor = rounder.parts[term.part].anchor
        at_rest = _rounded(-anchor / divisor, fraction)
        if term.column == NONE:
            side -= at_rest
            error += abs(at_rest)
        else:
            a = term.direction * (_rounded((term.coef - anchor) / divisor, fraction) - at_rest)
            add_column(cut, columns, term.column, a)
            side += a * term.bound
            error += abs(a * term.bound)
    for kept in rounder.kept[: base.kept]:
        weight = abs(rounder.total.val[kept >> 1]) / divisor / (1.0 - fraction)
        add_column(cut, columns, kept >> 1, weight * sign_of(kept))
        b = columns.nearest[kept]
        if b != NONE:
            add_form(cut, forms, b, -weight)
        bound = weight * (plain_bound(columns, kept) if b == NONE else forms.hi[b])
        side += bound
        error += abs(bound)
    return side + tol.MIR_ROUNDING * error


@subroutine
def round_sum(rounder: Rounder, sign: float, origin: int, min_efficacy: float, buffer: CutBuffer) -> None:
    """Add the best MIR cut of ``sign·total <= 0`` that a local search finds to the buffer, if there is one.

    The divisor is chosen for two sets of anchors. It is then halved up to three times, and single anchors are changed.
    """
    base = rounder.base[0]
    is_bounded = _substitute_bounds(rounder, sign)
    if not (_collect_parts(rounder) and is_bounded and base.mixed):
        return
    base.rhs += tol.LONG_SUM_ROUNDING * base.error
    idle_divisor, idle_efficacy = _best_divisor(rounder, _set_anchors(rounder, True))
    rhs = _set_anchors(rounder, False)
    divisor, highest = _best_divisor(rounder, rhs)
    if idle_efficacy > highest:
        rhs = _set_anchors(rounder, True)
        divisor, highest = idle_divisor, idle_efficacy
    if highest == -INF:
        return
    first = divisor
    for share in (0.5, 0.25, 0.125):
        efficacy = _efficacy(rounder, rhs, share * first)
        if efficacy > highest + tol.TIE:
            divisor, highest = share * first, efficacy
    for k in rounder.mixed[: min(base.mixed, _MAX_FLIPS)]:
        term = rounder.terms[k]
        part = rounder.parts[term.part]
        anchor = part.anchor
        if part.group != NONE and term.coef != anchor:
            part.anchor = term.coef
            efficacy = _efficacy(rounder, rhs + anchor - term.coef, divisor)
            if efficacy > highest + tol.TIE:
                rhs, highest = rhs + anchor - term.coef, efficacy
            else:
                part.anchor = anchor
    side = _write(rounder, rhs, divisor)
    write_cut(rounder.cut, side, rounder.columns, origin, rounder.max_length, min_efficacy, buffer)


@kernel
def round_sums(rounder: Rounder, sums: Matrix, origin: int, min_efficacy: float, buffer: CutBuffer) -> None:
    """Add MIR cuts to the buffer. Each row of ``sums`` holds weights on the rows, and gives up to one cut per sign."""
    for s in range(len(sums.lo)):
        for e in range(sums.ptr[s], sums.ptr[s + 1]):
            add_row(rounder.total, rounder.columns, sums.idx[e], sums.val[e])
        for sign in (1.0, -1.0):
            round_sum(rounder, sign, origin, min_efficacy, buffer)
        clear(rounder.total)
