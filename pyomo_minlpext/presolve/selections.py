"""Chooses the selection over which a cut is strengthened.

That is Rule 1 of Kronqvist and Misener, "A disjunctive cut strengthening technique for convex MINLP", whose exclusive
selection constraints are our selections.
"""

from collections import defaultdict
from collections.abc import Container
from random import Random

from pyomo_minlpext.core.problem.disjunctions import Disjunction
from pyomo_minlpext.core.problem.problem import ALWAYS, Problem


class SelectionChooser:
    """Chooses the selection that is best connected to some variables, by Rule 1 of Kronqvist and Misener."""

    def __init__(self, problem: Problem, selections: list[Disjunction], seed: int) -> None:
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


def selections_by_binary(selections: list[Disjunction]) -> dict[int, list[int]]:
    """Return for each binary the positions of the selections that have it."""
    selections_of: dict[int, list[int]] = {}
    for s, selection in enumerate(selections):
        for j in selection.binaries:
            selections_of.setdefault(j, []).append(s)
    return selections_of
