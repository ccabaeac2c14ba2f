"""Bounds that hold every feasible point of a problem, for ``minlpext.tighten_bounds``."""

import math

import numpy as np

from pyomo_minlpext.compiled import Flags, Floats, Ints
from pyomo_minlpext.control.budget import Status, Stop
from pyomo_minlpext.presolve.scaling import scale_problem
from pyomo_minlpext.problem.problem import ALWAYS, Box, Problem, Row
from pyomo_minlpext.propagation.propagator import Propagator
from pyomo_minlpext.relaxation.obbt import Obbt, shrinkage, variables_of_atoms
from pyomo_minlpext.relaxation.standalone import Workbench

#: Passes go on while the ranges shrink by this share, and each LP is refined by this many rounds of cuts.
_PASSES, _WORTHWHILE, _ROUNDS = 10, 0.01, 25
#: A bound that would move by less than this share of its size is left alone.
_NOTICEABLE = 1e-6


def tightest_box(
    problem: Problem, variables: Ints, by_lps: bool, cutoff: float, bench: Workbench
) -> tuple[Box, Status | None]:
    """The box is valid whenever the work stops. The status says why it stopped early, if it did."""
    feasible = problem.without_objective()
    if cutoff < math.inf:
        feasible.rows.append(Row.of(problem.objective, -math.inf, cutoff, ALWAYS, problem.objective_source))
    units = scale_problem(feasible)
    box, status = _tightest_scaled_box(units.scaled, variables, by_lps, bench)
    declared = units.scaled.box()
    found = units.original_box(box)
    lb = np.where(_is_higher(box.lb[: problem.size], declared.lb), found.lb, problem.lb)
    return Box(lb, np.where(_is_higher(-box.ub[: problem.size], -declared.ub), found.ub, problem.ub)), status


def _is_higher(new: Floats, old: Floats) -> Flags:
    return new - old > _NOTICEABLE * np.maximum(1.0, np.abs(new))


def _tightest_scaled_box(
    feasible: Problem, variables: Ints, by_lps: bool, bench: Workbench
) -> tuple[Box, Status | None]:
    box = feasible.box()
    try:
        if not Propagator(feasible, bench.settings.feasibility_tolerance).run_all(box):
            raise Stop(Status.INFEASIBLE)
        outer, _ = bench.relax(feasible, relax_unproved=False, keep_definitions=True)
        box = outer.box
        variables = np.union1d(variables, variables_of_atoms(outer))
        for _ in range(_PASSES if by_lps else 0):
            before = box.copy()
            if not Obbt(outer, bench, variables, _ROUNDS).run(None, math.inf):
                raise Stop(Status.INFEASIBLE)
            if shrinkage(before, box, variables).max(initial=0.0) < _WORTHWHILE:
                break
            outer.add_first_envelopes()
    except Stop as stop:
        return box, stop.status
    return box, None
