"""The candidates of reliability branching, and their children.

A candidate is a fractional integer, or a selection whose alternatives lie in different places, split as in
``geometry``. The pseudocost keys are the variables, and then ``formulation.geometric_selections``.
"""

from typing import NamedTuple

import numpy as np

from pyomo_minlpext.core.compiled import Flags, Floats, Ints, kernel
from pyomo_minlpext.core.problem.disjunctions import NONE, Disjunctions
from pyomo_minlpext.core.problem.operators import INF
from pyomo_minlpext.core.problem.tape import ints
from pyomo_minlpext.core.propagation.bound_changes import BoundChanges
from pyomo_minlpext.presolve.formulation import Formulation
from pyomo_minlpext.search.branching.geometry import centre, find_splits
from pyomo_minlpext.search.branching.pseudocosts import Ranking


class Candidates(NamedTuple):
    """The selections that can be split, and the work arrays for one node."""

    disjunctions: Disjunctions
    selections: Ints
    #: The selection of each binary. The other variables have one past the last, whose axis is always NONE.
    selection_of: Ints
    #: The binaries of the user's disjuncts, and whether all binaries of the selections are such.
    is_indicator: Flags
    selections_are_disjunctions: bool
    #: For each selection, the axis along which it would be split at the current node, and where.
    axis: Ints
    split_at: Floats
    ranking: Ranking
    #: Room for the bound changes of one child.
    changes: BoundChanges

    @classmethod
    def of(cls, formulation: Formulation) -> "Candidates":
        """Build the arrays for a formulation."""
        size = formulation.lifted.size
        selections = ints(formulation.geometric_selections)
        count = len(selections)
        selection_of = np.full(size, len(selections))
        for s, c in enumerate(formulation.geometric_selections):
            binaries = formulation.disjunctions.binaries(c)
            selection_of[binaries[binaries != NONE]] = s
        is_indicator = np.isin(np.arange(size), formulation.indicators)
        most = len(formulation.integers) + count
        ranking = Ranking(np.zeros(most, np.int64), *np.zeros((2, 2 * most)), *np.zeros((2, most)))
        return cls(
            formulation.disjunctions,
            selections,
            selection_of,
            is_indicator,
            bool(is_indicator[selection_of < count].all()),
            np.full(count + 1, NONE),
            np.zeros(count),
            ranking,
            BoundChanges(np.zeros(size, np.int64), *np.zeros((2, size))),
        )


@kernel
def list_candidates(candidates: Candidates, x: Floats, fractional: Ints) -> int:
    """Write the candidates' keys into the ranking, and return their number.

    A selection that can be split replaces its binaries. While a disjunction is undecided, other integers wait.
    """
    keys = candidates.ranking.keys
    axis = candidates.axis
    count = 0
    undecided = False
    for j in fractional:
        undecided |= candidates.is_indicator[j]
    splits = candidates.selections_are_disjunctions or not undecided
    if splits:
        selections = candidates.selections
        distances = candidates.ranking.distances
        count = find_splits(candidates.disjunctions, selections, x, axis, candidates.split_at, keys, distances)
    for j in fractional:
        if (candidates.is_indicator[j] or not undecided) and (not splits or axis[candidates.selection_of[j]] == NONE):
            keys[count] = j
            count += 1
    return count


@kernel
def write_child(candidates: Candidates, key: int, direction: int, x: Floats) -> int:
    """Write the bound changes of a candidate's down or up child into ``changes``, and return their number.

    Each child of a selection rules out the other's alternatives.
    """
    variables, lo, hi = candidates.changes
    disjunctions = candidates.disjunctions
    count = 0
    if key < len(x):
        variables[0], lo[0], hi[0] = (
            key,
            np.floor(x[key]) + 1 if direction else -INF,
            INF if direction else np.floor(x[key]),
        )
        return 1
    s = key - len(x)
    for a in range(disjunctions.alt_ptr[candidates.selections[s]], disjunctions.alt_ptr[candidates.selections[s] + 1]):
        at = disjunctions.box_ptr[a] + candidates.axis[s]
        is_low = centre(disjunctions, at) < candidates.split_at[s]
        if is_low == (direction == 1) and disjunctions.binary[a] != NONE:
            variables[count], lo[count], hi[count] = disjunctions.binary[a], 0.0, 0.0
            count += 1
    return count
