"""Lifted cover cuts for knapsack rows, Σ aⱼzⱼ <= b in binaries z with a > 0.

If the weights of a *cover* C exceed b, then Σ_C zⱼ <= |C| - 1. All the items get coefficients by the procedure of
Letchford and Souli, "On lifted cover inequalities: a new lifting procedure with unusual properties". The binaries of a
selection count as one item, since their sum is a binary too.
"""

import math
from bisect import bisect_left
from collections import defaultdict
from collections.abc import Iterator
from itertools import accumulate
from typing import NamedTuple

import numpy as np

from pyomo_minlpext import tolerances as tol
from pyomo_minlpext.core.compiled import Flags, Floats
from pyomo_minlpext.core.problem.graph import Form
from pyomo_minlpext.core.problem.problem import Box, literal, literal_value
from pyomo_minlpext.core.problem.tape import Matrix
from pyomo_minlpext.presolve.formulation import Formulation
from pyomo_minlpext.presolve.selections import selections_by_binary
from pyomo_minlpext.relaxation.cuts.buffer import COVER, Cuts, cuts_of

#: The most rows that one call looks at, and the most terms of one.
_MAX_ROWS, _MAX_LENGTH = 200, 500


class _Item(NamedTuple):
    """An item of a knapsack: the sum of some literals of which at most one holds, with its weight and its LP value."""

    literals: list[int]
    weight: float
    value: float


def _nearly_tight_sides(rows: Matrix, candidates: Flags, x: Floats) -> Iterator[Form]:
    """Yield as ``form <= 0`` the sides of the candidate rows with the least slack, beside their largest coefficient."""
    chosen = rows.take(np.flatnonzero(candidates & (np.diff(rows.ptr) <= _MAX_LENGTH)))
    if count := len(chosen.lo):
        activity, largest = (
            chosen.row_sums(chosen.val * x[chosen.idx]),
            np.maximum.reduceat(np.abs(chosen.val), chosen.ptr[:-1]),
        )
        slack = np.append(chosen.hi - activity, activity - chosen.lo) / np.tile(largest, 2)
        for k in np.argsort(slack, kind="stable")[: min(_MAX_ROWS, int((slack < 1).sum()))].tolist():
            terms = chosen.form(k % count).terms
            yield (
                Form(terms, -float(chosen.hi[k]))
                if k < count
                else Form(terms, -float(chosen.lo[k - count])).scaled(-1.0)
            )


class CoverSeparator:
    """The separator of lifted covers from the model's linear rows. Terms that are not binary go to their bounds."""

    def __init__(self, formulation: Formulation) -> None:
        self._rows, self._integer = formulation.linear, formulation.integer
        self._selections_of = selections_by_binary(formulation.selections)

    def __call__(self, x: Floats, box: Box, min_efficacy: float, max_cuts: int) -> Cuts | None:
        """Return cuts that are valid on ``box``, which has to be the global one."""
        rows, is_binary = self._rows, self._integer & (box.lb == 0) & (box.ub == 1)
        is_fractional = is_binary & (np.abs(x - 0.5) < 0.5 - tol.CLEARLY_FRACTIONAL)
        candidates = (rows.row_sums(is_fractional[rows.idx]) > 0) & (rows.row_sums(is_binary[rows.idx]) > 2)
        candidates &= rows.row_sums(is_binary[rows.idx] & (np.abs(rows.val) != 1)) > 0
        knapsacks = (self._knapsack(form, is_binary, x, box) for form in _nearly_tight_sides(rows, candidates, x))
        forms = [form for knapsack in knapsacks if (form := _lifted_cover(*knapsack))]
        return cuts_of(forms, COVER, x, box, min_efficacy, max_cuts)

    def _knapsack(self, form: Form, is_binary: Flags, x: Floats, box: Box) -> tuple[list[_Item], float]:
        """Relax ``form <= 0`` to a knapsack, and return its items and its capacity."""
        constants, by_selection, items = [-form.const], defaultdict[int, list[_Item]](list), list[_Item]()
        for j, coef in form.terms.items():
            constants.append(-coef * float(box.lb[j] if coef > 0 else box.ub[j]))
            if is_binary[j]:
                item = _Item([literal(j, coef > 0)], abs(coef), float(x[j] if coef > 0 else 1 - x[j]))
                (by_selection[self._selections_of[j][0]] if coef > 0 and j in self._selections_of else items).append(
                    item
                )
        for members in by_selection.values():
            weight = max(members, key=lambda item: item.value * item.weight).weight
            heavy = [item for item in members if item.weight >= weight]
            items.append(_Item([item.literals[0] for item in heavy], weight, sum(item.value for item in heavy)))
        size = sum(map(abs, constants)) + sum(item.weight for item in items)
        # A set that exceeds the capacity only within the tolerance is no cover.
        return items, math.fsum(constants) + tol.COVER_MARGIN * max(size, 1.0) if size < math.inf else math.inf


def _lifted_cover(items: list[_Item], capacity: float) -> Form | None:
    """The lifted inequality ``form <= 0`` of a cover whose items have high values, or None if there is no cover."""
    cover, total = [], 0.0
    for item in sorted((item for item in items if item.value > 0), key=lambda item: (1 - item.value) / item.weight):
        if total <= capacity:
            cover.append(item)
            total += item.weight
    if not 0 < capacity < total:
        return None
    for item in sorted(cover, key=lambda item: item.value):
        if total - item.weight > capacity:
            cover.remove(item)
            total -= item.weight
    # The level to which the cover's weights have to be cut down so that they just fill the capacity.
    weights, rest = sorted(item.weight for item in cover), capacity
    for k, weight in enumerate(weights):
        if weight >= (level := rest / (len(weights) - k)):
            break
        rest -= weight
    sums = list(accumulate(min(weight, level) for weight in reversed(weights)))
    cut, in_cover = Form(const=1.0 - len(cover)), {item.literals[0] for item in cover}
    for item in items:
        coef = max(
            min(bisect_left(sums, item.weight * (1 - tol.PROOF_MARGIN)), len(cover)), item.literals[0] in in_cover
        )
        for member in item.literals if coef else ():
            cut.add(literal_value(member), coef)
    return cut
