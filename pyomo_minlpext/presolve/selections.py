"""Exclusive selections, found from the rows, and the paper's Rule 1 for choosing among them."""

import math
from collections import defaultdict
from collections.abc import Container
from random import Random
from typing import NamedTuple

from pyomo_minlpext import tolerances as tol
from pyomo_minlpext.problem.disjunctions import NONE
from pyomo_minlpext.problem.operators import INF
from pyomo_minlpext.problem.problem import ALWAYS, Problem
from pyomo_minlpext.problem.time_checks import checking_time_limit


class Selection(NamedTuple):
    """At most one of the binaries is 1; exactly one if ``exact``."""

    binaries: tuple[int, ...]
    exact: bool
    source: object = None

    def alternatives(self) -> tuple[int, ...]:
        return self.binaries if self.exact else (*self.binaries, NONE)


def find_selections(problem: Problem) -> list[Selection]:
    """Rows such as Σy = 1, Σy <= 1 and Σy = parent, at any scale and with either sign. Exact ones first."""
    found: dict[tuple[int, ...], Selection] = {}
    for row in checking_time_limit(problem.rows):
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
            room = hi - math.fsum(least for least, _ in others)
            if len(members) > 1 and sum(sorted(members.values())[:2]) > 1.001 * room >= min(members.values()):
                key = tuple(sorted(members))
                if key not in found or not found[key].exact:
                    found[key] = Selection(
                        key, lo - sum(most for _, most in others) > tol.SELECTION_MARGIN * room, row.source
                    )
    return sorted(found.values(), key=lambda selection: not selection.exact)


class Connections:
    """Rule 1 of Kronqvist and Misener: the selection that is best connected to some variables."""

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
        """By direct connections; without any, by step-one connections. Ties are drawn at random."""
        counts = self._count(set(variables), among)
        if not counts:
            rows = {k for j in variables for k in self._rows_of[j]}
            counts = self._count({j for k in rows for j in self._variables[k]}, among)
        most = max(counts.values(), default=0)
        return self._random.choice(sorted(s for s in counts if counts[s] == most)) if counts else None

    def _count(self, variables: set[int], among: Container[int] | None) -> dict[int, int]:
        counts: dict[int, int] = defaultdict(int)
        for j in variables:
            for s in self._selections_of.get(j, ()):
                if among is None or s in among:
                    counts[s] += 1
        return counts


def selections_by_binary(selections: list[Selection]) -> dict[int, list[int]]:
    owners: dict[int, list[int]] = {}
    for s, selection in enumerate(selections):
        for j in selection.binaries:
            owners.setdefault(j, []).append(s)
    return owners
