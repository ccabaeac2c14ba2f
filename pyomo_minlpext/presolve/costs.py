"""Costs that a selection may force up, such as a distance when two things must not overlap."""

from collections import defaultdict

from pyomo_minlpext.compiled import Floats
from pyomo_minlpext.presolve.formulation import Formulation
from pyomo_minlpext.problem.problem import ALWAYS


def costs_near_selections(formulation: Formulation, cost: Floats) -> list[tuple[int, int]]:
    """Pairs of a selection and a variable with a cost, whose row shares two variables with one it switches."""
    problem = formulation.lifted
    costly: dict[int, list[tuple[set[int], list[int]]]] = defaultdict(list)
    rows_of_binary: dict[int, list[set[int]]] = defaultdict(list)
    for row in problem.rows:
        if len(row.terms) <= 8 and row.is_linear():
            own = {j for j in row.terms if not problem.is_binary(j)}
            for y in [*(row.terms.keys() - own), *[row.indicator >> 1] * (row.indicator != ALWAYS)]:
                rows_of_binary[y].append(own)
            if priced := [j for j in own if cost[j]]:
                for j in own:
                    costly[j].append((own, priced))
    pairs: set[tuple[int, int]] = set()
    for s, selection in enumerate(formulation.selections):
        for own in (own for y in selection.binaries for own in rows_of_binary[y] if selection.exact):
            for other, priced in (entry for j in own for entry in costly[j]):
                pairs.update((s, j) for j in priced if len(own & other) > 1 and j not in own)
    return sorted(pairs, key=lambda pair: (-abs(cost[pair[1]]), pair))
