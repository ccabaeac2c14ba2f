"""What the aggregations are added to: the rows that stay, and a linear relaxation of those that go."""

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from pyomo_minlpext.algorithms.root import heuristic_input, root_obbt, solve_root_lp
from pyomo_minlpext.algorithms.root_cuts import root_cut_loop
from pyomo_minlpext.assembly.build import build_fixed_nlp, build_heuristics, relax
from pyomo_minlpext.control.budget import Status, Stop
from pyomo_minlpext.engines.subsolvers import Subsolvers
from pyomo_minlpext.heuristics.heuristic import HeuristicTiming
from pyomo_minlpext.problem.problem import ALWAYS, Box, Problem, Row
from pyomo_minlpext.problem.tape import Matrix


class BaseRelaxation(NamedTuple):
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
        frozenset(side.terms.items()): -side.const
        for row in kept.rows
        if row.indicator == ALWAYS
        for side in row.as_inequalities()
    }
    for row in lp.rows("the root relaxation"):
        if any(-side.const < known.get(frozenset(side.terms.items()), math.inf) for side in row.as_inequalities()):
            problem.rows.append(row)
    return problem


def prepare(
    problem: Problem, aggregated: list[Row], refine: bool, cutoff: float | None, subsolvers: Subsolvers
) -> BaseRelaxation:
    """Process the root node as a solve would. A cutoff of None is taken from the points found there."""
    kept = bare(problem, aggregated)
    if not refine:
        return BaseRelaxation(kept, math.inf if cutoff is None else cutoff)
    limit = math.inf if cutoff is None else cutoff
    try:
        parts, _ = relax(problem, subsolvers, relax_unproved=False, keep_definitions=True)
    except Stop as stop:
        if stop.status != Status.INFEASIBLE:
            raise
        return BaseRelaxation(kept.with_rows([Row({}, 1.0)]), math.inf)
    incumbent = parts.control.incumbent
    incumbent.set_cutoff(limit)
    if cutoff is None:
        root = solve_root_lp(parts, subsolvers)
        if root.is_optimal() and not parts.formulation.nonconvex:
            incumbent.try_solution(root.x, "lp")
        heuristics = build_heuristics(parts, build_fixed_nlp(parts, subsolvers), subsolvers)
        heuristics.run(HeuristicTiming.AFTER_ROOT_LP, heuristic_input(root, parts.domain.box))
    else:
        root = root_cut_loop(parts)
    root_obbt(parts, subsolvers, root)
    if incumbent.is_gap_closed() or np.any(parts.domain.box.lb > parts.domain.box.ub):
        return BaseRelaxation(kept.with_rows([Row({}, 1.0)]), incumbent.cutoff)
    return BaseRelaxation(
        refined(kept, parts.formulation.lifted.integer, parts.domain.box, parts.relaxation.lp.pool.rows()),
        incumbent.cutoff,
    )
