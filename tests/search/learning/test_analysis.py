"""Conflict analysis on a trail that is small enough to follow by hand."""

import numpy as np
import pytest
from helpers import function_of

from pyomo_minlpext.core.compiled import load_kernels
from pyomo_minlpext.core.problem.tape import Matrix, ints
from pyomo_minlpext.core.propagation.fbbt import Fbbt
from pyomo_minlpext.search.learning import clauses, loop
from pyomo_minlpext.search.learning.cliques import find_machines
from pyomo_minlpext.search.learning.signed_rows import LinearRows, Variables, arcs_among
from pyomo_minlpext.search.learning.trail import Trail
from pyomo_minlpext.search.learning.translation import propagators_of

#: The signed variables of four binaries and of two integers up to 20. One more is the opposite.
A, B, C, D, X, Y = range(0, 12, 2)


def first_clause_from(conflicts):
    """The clause that is learnt when A, B and C are set to 1 in turn, under these conflicts and no row."""
    load_kernels()
    bounds = np.array([0, -1] * 4 + [0, -20] * 2 + [0, 0, 1, -1], float)
    variables = Variables(bounds, np.ones(8, bool), bounds[1::2] == -1)
    rows = LinearRows(Matrix.of([]), ints([]), np.zeros(0, bool))
    machines = find_machines(arcs_among(rows, variables)[1], variables.always())
    propagators = propagators_of(Fbbt(function_of(lambda x: x, (0, 1)), 1e-6).arrays, variables, rows, machines)
    search = loop.Search.of(Trail.of(bounds, variables.integer, 1e-7), propagators, np.arange(4), np.ones(8))
    store = search.propagators.clauses
    ends = np.cumsum([0, *map(len, conflicts)])
    store.assertions[: ends[-1]] = [assertion for conflict in conflicts for assertion in conflict.items()]
    store.clauses["start"][: len(conflicts)] = ends[:-1]
    store.clauses["stop"][: len(conflicts)] = ends[1:]
    clauses._keep(search.trail, store, np.arange(len(conflicts)))
    search.course["last_effort"] = np.inf
    search.course["last_conflict"] = 1
    assert loop.advance(search) == loop.PAUSED
    learnt = store.clauses[len(conflicts)]
    return dict(store.assertions[learnt.start : learnt.stop].tolist())


@pytest.mark.parametrize(("needed", "kept"), [(3, {Y: 10}), (8, {})])
def test_an_assertion_is_dropped_only_for_a_bound_that_is_strong_enough(needed, kept):
    """A raises X to 3 and B raises it to 8, from which Y follows. Then C leaves no value for D."""
    steps = [{A: 1, X + 1: -2}, {B: 1, X + 1: -7}, {X: 8, Y + 1: -9}]
    given = {C: 1, X: needed, Y: 10}
    assert first_clause_from([*steps, given | {D: 1}, given | {D + 1: 0}]) == {C: 1, X: needed} | kept
