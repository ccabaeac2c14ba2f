"""Finds the variables with a cost that a selection may force up, such as a distance if two things must not overlap."""

from collections import defaultdict
from itertools import combinations

from pyomo_minlpext.core.compiled import Floats
from pyomo_minlpext.core.problem.problem import literal_value
from pyomo_minlpext.presolve.formulation import Formulation


def costs_near_selections(formulation: Formulation, cost: Floats) -> list[tuple[int, int]]:
    """Return pairs ``(s, j)`` of an exact selection and a variable that it may force up, by falling absolute cost.

    The pair is listed if a row with x[j] shares at least two non-binary variables with a row that has a binary of the
    selection, as a term or as its indicator, but does not have x[j]. Only short linear rows count.
    """
    problem = formulation.lifted
    # For two variables: the others with a cost that share a row with both. For a binary: the rest of each of its rows.
    costs_beside: dict[tuple[int, int], set[int]] = defaultdict(set)
    rows_of_binary: dict[int, set[tuple[int, ...]]] = defaultdict(set)
    for row in problem.rows:
        if len(row.terms) <= 8 and row.is_linear():
            non_binaries = tuple(sorted(j for j in row.terms if not problem.is_binary(j)))
            for y in [*row.terms.keys() - non_binaries, *literal_value(row.indicator).terms]:
                rows_of_binary[y].add(non_binaries)
            if with_cost := [j for j in non_binaries if cost[j]]:
                for pair in combinations(non_binaries, 2):
                    costs_beside[pair].update(with_cost)
    pairs: set[tuple[int, int]] = set()
    for s, selection in enumerate(formulation.selections):
        if not selection.exact:
            continue
        for y in selection.binaries:
            for non_binaries in rows_of_binary[y]:
                near = (j for pair in combinations(non_binaries, 2) for j in costs_beside.get(pair, ()))
                pairs.update((s, j) for j in near if j not in non_binaries)
    return sorted(pairs, key=lambda pair: (-abs(cost[pair[1]]), pair))
