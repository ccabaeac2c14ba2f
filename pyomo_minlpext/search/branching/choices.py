"""Choices: small groups of binaries that pick one alternative of a linear disjunction, such as a box's four sides.

A choice is a selection, or two binaries whose four values are its alternatives. Alternative i of m binaries sets only
binary i to one. Alternative m sets none, and alternative m + 1 all.
"""

from collections import Counter
from typing import NamedTuple

import numpy as np

from pyomo_minlpext.core.compiled import Flags, Floats, Ints, entries, inner
from pyomo_minlpext.core.problem.disjunctions import NONE
from pyomo_minlpext.core.problem.tape import Matrix, ints, pointers
from pyomo_minlpext.presolve.formulation import Formulation

#: The most alternatives of a choice.
MAX_ALTERNATIVES = 6


class Choices(NamedTuple):
    """The choices of a formulation."""

    #: The choice of each variable, or NONE.
    of_variable: Ints
    #: Choice c has the binaries ``member[ptr[c]:ptr[c + 1]]``, and the first ``alternatives[c]`` alternatives.
    ptr: Ints
    member: Ints
    alternatives: Ints
    #: Its own rows are ``row[row_ptr[c]:row_ptr[c + 1]]``: those with continuous variables, and no other integers.
    rows: Matrix
    row_ptr: Ints
    row: Ints

    @classmethod
    def of(cls, formulation: Formulation) -> "Choices":
        """Find the groups without a cost that have an own row for each alternative, if the problem is convex."""
        rows = formulation.linear
        box = formulation.lifted.box()
        is_free = formulation.integer & (formulation.cost == 0) & (box.lb >= 0) & (box.ub <= 1)
        groups = _groups(formulation, is_free) if is_free.any() and not formulation.nonconvex else []
        owner = _owners(rows, formulation.integer, _labels(groups, len(is_free))) if groups else ints([])
        counts = np.bincount(owner[owner != NONE], minlength=len(groups))
        is_kept = counts >= ints(alternatives for _, alternatives in groups)
        kept = [group for group, keep in zip(groups, is_kept) if keep]
        own = np.flatnonzero(owner != NONE)
        own = own[is_kept[owner[own]]]
        return cls(
            _labels(kept, len(is_free)),
            pointers(len(binaries) for binaries, _ in kept),
            ints(j for binaries, _ in kept for j in binaries),
            ints(alternatives for _, alternatives in kept),
            rows,
            pointers(counts[is_kept]),
            own[np.argsort(owner[own], kind="stable")],
        )


#: Some binaries, and the number of their alternatives.
_Group = tuple[tuple[int, ...], int]


def _groups(formulation: Formulation, is_free: Flags) -> list[_Group]:
    """The short selections that cannot be split by place, and other binaries that are alone together in four rows."""
    geometric = set(formulation.geometric_selections)
    rows = formulation.linear
    groups = list[_Group]()
    is_free = is_free.copy()
    for s, selection in enumerate(formulation.selections):
        binaries = list(selection.binaries)
        count = len(selection.alternatives())
        if 2 < count <= MAX_ALTERNATIVES and s not in geometric and is_free[binaries].all():
            groups.append((selection.binaries, count))
        is_free[binaries] = False
    of_entries = rows.row_of_entries()
    is_integer = formulation.integer[rows.idx]
    has_two = np.bincount(of_entries[is_integer], minlength=len(rows.lo)) == 2
    pairs = np.sort(rows.idx[is_integer & has_two[of_entries]].reshape(-1, 2))
    for pair, count in Counter(map(tuple, pairs[is_free[pairs].all(axis=1)].tolist())).items():
        if count >= 4 and is_free[list(pair)].all():
            groups.append((pair, 4))
            is_free[list(pair)] = False
    return groups


def _labels(groups: list[_Group], size: int) -> Ints:
    """The group of each variable, or NONE."""
    labels = np.full(size, NONE)
    for g, (binaries, _) in enumerate(groups):
        labels[list(binaries)] = g
    return labels


def _owners(rows: Matrix, integer: Flags, labels: Ints) -> Ints:
    """The group that owns each row, or NONE."""
    of_entries = rows.row_of_entries()
    is_integer = integer[rows.idx]
    owner = np.full(len(rows.lo), NONE)
    at = of_entries[is_integer]
    label = labels[rows.idx[is_integer]]
    owner[at] = label
    owner[at[owner[at] != label]] = NONE
    return np.where(np.bincount(of_entries[~is_integer], minlength=len(owner)) > 0, owner, NONE)


@inner
def value_under(choices: Choices, c: int, alternative: int, j: int) -> float:
    """The value of binary j under an alternative of its choice c."""
    at = choices.ptr[c] + alternative
    end = choices.ptr[c + 1]
    return 1.0 if at > end or (at < end and choices.member[at] == j) else 0.0


@inner
def violation(choices: Choices, c: int, alternative: int, x: Floats) -> float:
    """How far ``x`` is from an alternative: the largest violation of an own row, over the row's big-M value."""
    rows = choices.rows
    worst = 0.0
    for r in choices.row[choices.row_ptr[c] : choices.row_ptr[c + 1]]:
        activity = 0.0
        big_m = 0.0
        for e in entries(rows.ptr, r):
            j = rows.idx[e]
            if choices.of_variable[j] == c:
                activity += rows.val[e] * value_under(choices, c, alternative, j)
                big_m = max(big_m, abs(rows.val[e]))
            else:
                activity += rows.val[e] * x[j]
        if big_m > 0.0:
            worst = max(worst, (activity - rows.hi[r]) / big_m, (rows.lo[r] - activity) / big_m)
    return worst
