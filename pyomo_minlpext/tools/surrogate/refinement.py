"""The base relaxation, to which the aggregations are added.

It consists of the rows that are not aggregated. A *refined* one also has the root node's bounds and LP rows, which are
a linear relaxation of the aggregated rows.
"""

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from pyomo_minlpext.core.control.budget import Status, Stop
from pyomo_minlpext.core.control.gate import Keeps
from pyomo_minlpext.core.problem.problem import ALWAYS, Box, Problem, Row
from pyomo_minlpext.engines.subsolvers import Subsolvers
from pyomo_minlpext.search.assembly.build import build_fixed_nlp, build_heuristics, relax
from pyomo_minlpext.search.assembly.parts import Parts
from pyomo_minlpext.search.heuristics.heuristic import HeuristicTiming
from pyomo_minlpext.search.phases.root import heuristic_input, root_obbt, solve_root_lp
from pyomo_minlpext.search.phases.root_cuts import root_cut_loop


class BaseRelaxation(NamedTuple):
    """A relaxation without the aggregated rows. It holds every feasible point that is better than the cutoff."""

    problem: Problem
    cutoff: float


def without_rows(problem: Problem, aggregated: list[Row]) -> Problem:
    """A copy of the problem without the ``aggregated`` rows."""
    removed = set(map(id, aggregated))
    return problem.with_rows([row for row in problem.rows if id(row) not in removed])


def with_lp_rows(kept: Problem, parts: Parts, box: Box) -> Problem:
    """A copy of ``kept`` with the variables and rows of the LP of ``parts``, and with the bounds of ``box``.

    A row that ``kept`` already has, with the same or a tighter side, is left out. Only the LP's rows tie its auxiliary
    variables to the expressions that they stand for.
    """
    known = (form for row in kept.rows if row.indicator == ALWAYS for form in row.as_inequalities())
    constants = {frozenset(form.terms.items()): form.const for form in known}
    rows = list(kept.rows)
    for row in parts.relaxation.lp.pool.rows().rows("the root relaxation"):
        if any(form.const > constants.get(frozenset(form.terms.items()), -math.inf) for form in row.as_inequalities()):
            rows.append(row)
    integer = list(parts.formulation.lifted.integer)
    return replace(kept.with_rows(rows), lb=box.lb.tolist(), ub=box.ub.tolist(), integer=integer)


def build_base_relaxation(
    problem: Problem, aggregated: list[Row], refine: bool, cutoff: float | None, subsolvers: Subsolvers
) -> BaseRelaxation:
    """Build the base relaxation. With ``refine``, process the root node as a solve would, and keep its LP and box.

    If ``cutoff`` is None, it is taken from the solutions found at the root, and is infinite without any. If the root
    shows that no point is better than the cutoff, the relaxation is a single infeasible row.
    """
    kept = without_rows(problem, aggregated)
    initial_cutoff = math.inf if cutoff is None else cutoff
    if not refine:
        return BaseRelaxation(kept, initial_cutoff)
    try:
        parts, _ = relax(problem, subsolvers, needs=Keeps.BELOW_CUTOFF, relax_unproved=False, keep_definitions=True)
    except Stop as stop:
        if stop.status != Status.INFEASIBLE:
            raise
        return BaseRelaxation(kept.with_rows([Row({}, 1.0)]), math.inf)
    incumbent = parts.control.incumbent
    incumbent.set_cutoff(initial_cutoff)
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
    return BaseRelaxation(with_lp_rows(kept, parts, parts.domain.box), incumbent.cutoff)
