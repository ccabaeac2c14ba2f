"""Finds the variables with a cost that a selection may force up, such as a distance if two things must not overlap."""

from collections import defaultdict

from pyomo_minlpext.compiled import Floats
from pyomo_minlpext.presolve.formulation import Formulation
from pyomo_minlpext.problem.problem import ALWAYS


def costs_near_selections(formulation: Formulation, cost: Floats) -> list[tuple[int, int]]:
    """Return pairs ``(s, j)`` of an exact selection and a variable that it may force up, by falling absolute cost.

    The pair is listed if a row with x[j] shares at least two non-binary variables with a row that has a binary of the
    selection, as a term or as its indicator, but does not have x[j]. Only short linear rows count.
    """
    problem = formulation.lifted
    cost_rows_of: dict[int, list[tuple[set[int], list[int]]]] = defaultdict(list)
    rows_of_binary: dict[int, list[set[int]]] = defaultdict(list)
    for row in problem.rows:
        if len(row.terms) <= 8 and row.is_linear():
            non_binaries = {j for j in row.terms if not problem.is_binary(j)}
            for y in [*(row.terms.keys() - non_binaries), *[row.indicator >> 1] * (row.indicator != ALWAYS)]:
                rows_of_binary[y].append(non_binaries)
            if with_cost := [j for j in non_binaries if cost[j]]:
                for j in non_binaries:
                    cost_rows_of[j].append((non_binaries, with_cost))
    pairs: set[tuple[int, int]] = set()
    for s, selection in enumerate(formulation.selections):
        for non_binaries in (
            non_binaries for y in selection.binaries for non_binaries in rows_of_binary[y] if selection.exact
        ):
            for other, with_cost in (entry for j in non_binaries for entry in cost_rows_of[j]):
                pairs.update((s, j) for j in with_cost if len(non_binaries & other) > 1 and j not in non_binaries)
    return sorted(pairs, key=lambda pair: (-abs(cost[pair[1]]), pair))
