"""Finds the selections among the rows: sets of binaries of which at most one, or exactly one, is 1.

They are the exclusive selection constraints of Kronqvist and Misener, "A disjunctive cut strengthening technique for
convex MINLP". Rule 1 of that paper chooses the one over which a cut is strengthened.
"""

import math
from collections import defaultdict
from collections.abc import Container
from random import Random
from typing import NamedTuple

from pyomo_minlpext import tolerances as tol
from pyomo_minlpext.problem.disjunctions import NONE
from pyomo_minlpext.problem.operators import INF
from pyomo_minlpext.problem.problem import ALWAYS, Problem


class Selection(NamedTuple):
    """A set of binaries of which at most one is 1; exactly one if ``exact``. ``source`` is that of its row."""

    binaries: tuple[int, ...]
    exact: bool
    source: object = None

    def alternatives(self) -> tuple[int, ...]:
        """Return the binaries, followed by NONE if they may all be zero."""
        return self.binaries if self.exact else (*self.binaries, NONE)


def find_selections(problem: Problem) -> list[Selection]:
    """Return the selections from rows such as Σy = 1, Σy <= 1 and Σy = parent, at any scale and sign. Exact ones first.

    A row's binaries with positive coefficients form a selection if its upper side admits one of them but no two, with
    the other terms at their least. It is exact if the lower side cannot be met with all of them zero.
    """
    found: dict[tuple[int, ...], Selection] = {}
    for row in problem.rows:
        if row.indicator != ALWAYS or len(row.terms) < 2 or not row.is_linear():
            continue
        if not all(problem.integer[j] or problem.lb[j] == problem.ub[j] for j in row.terms):
            continue
        for sign, lo, hi in ((1.0, row.lo, row.hi), (-1.0, -row.hi, -row.lo)):
            if hi == INF:
                continue
            members = {j: sign * coef for j, coef in row.terms.items() if sign * coef > 0 and problem.is_binary(j)}
            others = [
                sorted((sign * coef * problem.lb[j], sign * coef * problem.ub[j]))
                for j, coef in row.terms.items()
                if j not in members
            ]
            capacity = hi - math.fsum(term_lo for term_lo, _ in others)
            if len(members) > 1 and sum(sorted(members.values())[:2]) > tol.SAFETY_FACTOR * capacity >= min(
                members.values()
            ):
                key = tuple(sorted(members))
                if key not in found or not found[key].exact:
                    found[key] = Selection(
                        key, lo - sum(term_hi for _, term_hi in others) > tol.SELECTION_MARGIN * capacity, row.source
                    )
    return sorted(found.values(), key=lambda selection: not selection.exact)


class SelectionChooser:
    """Chooses the selection that is best connected to some variables, by Rule 1 of Kronqvist and Misener."""

    def __init__(self, problem: Problem, selections: list[Selection], seed: int) -> None:
        self._random = Random(seed)
        self._selections_of = selections_by_binary(selections)
        self._rows_of: dict[int, list[int]] = defaultdict(list)
        self._variables = []
        for k, row in enumerate(problem.rows):
            self._variables.append(
                problem.graph.variables(row.terms) + [row.indicator >> 1] * (row.indicator != ALWAYS)
            )
            for j in self._variables[k]:
                self._rows_of[j].append(k)

    def best(self, variables: list[int], among: Container[int] | None = None) -> int | None:
        """Return the position of the selection with the most connections to the variables, or None if none has any.

        A direct connection is a binary of the selection among the variables. Only if there is none do step-one
        connections count: binaries that share a row with one of the variables. Ties are drawn at random. ``among``
        restricts the candidates.
        """
        counts = self._count(set(variables), among)
        if not counts:
            rows = {k for j in variables for k in self._rows_of[j]}
            counts = self._count({j for k in rows for j in self._variables[k]}, among)
        max_count = max(counts.values(), default=0)
        return self._random.choice(sorted(s for s in counts if counts[s] == max_count)) if counts else None

    def _count(self, variables: set[int], among: Container[int] | None) -> dict[int, int]:
        """Return for each selection how many of its binaries are among the variables."""
        counts: dict[int, int] = defaultdict(int)
        for j in variables:
            for s in self._selections_of.get(j, ()):
                if among is None or s in among:
                    counts[s] += 1
        return counts


def selections_by_binary(selections: list[Selection]) -> dict[int, list[int]]:
    """Return for each binary the positions of the selections that have it."""
    selections_of: dict[int, list[int]] = {}
    for s, selection in enumerate(selections):
        for j in selection.binaries:
            selections_of.setdefault(j, []).append(s)
    return selections_of
