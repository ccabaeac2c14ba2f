"""What the aggregations are added to: the rows that stay, and a linear relaxation of those that go."""

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from pyomo_minlpext.control.budget import Status, Stop
from pyomo_minlpext.heuristics.fixed_nlp import FixedNlp
from pyomo_minlpext.problem.problem import ALWAYS, Box, Problem, Row
from pyomo_minlpext.problem.tape import Matrix
from pyomo_minlpext.relaxation.standalone import Workbench
from pyomo_minlpext.search.nonconvex_root import find_first_points, tighten_bounds
from pyomo_minlpext.search.root import solve_root, tighten_root


class Base(NamedTuple):
    """The problem holds every point of the user's that is better than the cutoff."""

    problem: Problem
    cutoff: float


def bare(problem: Problem, aggregated: list[Row]) -> Problem:
    gone = set(map(id, aggregated))
    return problem.with_rows([row for row in problem.rows if id(row) not in gone])


def refined(kept: Problem, integer: list[bool], box: Box, lp: Matrix) -> Problem:
    """With the rows and the added variables of an LP. Nothing else ties those variables to what they stood for."""
    problem = replace(kept.with_rows(list(kept.rows)), lb=box.lb.tolist(), ub=box.ub.tolist(), integer=list(integer))
    known = {
        frozenset(side.terms.items()): -side.const for row in kept.rows if row.switch == ALWAYS for side in row.sides()
    }
    for row in lp.rows("the root relaxation"):
        if any(-side.const < known.get(frozenset(side.terms.items()), math.inf) for side in row.sides()):
            problem.rows.append(row)
    return problem


def prepare(problem: Problem, aggregated: list[Row], refine: bool, cutoff: float | None, bench: Workbench) -> Base:
    """Process the root node as a solve would. A cutoff of None is taken from the points found there."""
    kept = bare(problem, aggregated)
    if not refine:
        return Base(kept, math.inf if cutoff is None else cutoff)
    settings, limit = bench.settings, math.inf if cutoff is None else cutoff
    try:
        outer, _ = bench.relax(problem, relax_unproved=False, keep_definitions=True)
    except Stop as stop:
        if stop.status != Status.INFEASIBLE:
            raise
        return Base(kept.with_rows([Row({}, 1.0)]), math.inf)
    incumbent = outer.control.incumbent
    incumbent.look_below(limit)
    if cutoff is None:
        root = solve_root(outer, bench)
        if not incumbent.is_closed():
            find_first_points(outer, FixedNlp(outer, bench.local), settings, bench.engines, root)
    else:
        root = tighten_root(outer)
    tighten_bounds(outer, bench, root)
    if incumbent.is_closed() or np.any(outer.box.lb > outer.box.ub):
        return Base(kept.with_rows([Row({}, 1.0)]), incumbent.cutoff)
    return Base(refined(kept, outer.formulation.lifted.integer, outer.box, outer.lp.pool.rows()), incumbent.cutoff)
