"""Bounds that hold every feasible point of a problem, for ``minlpext.tighten_bounds``."""

import math

import numpy as np

from pyomo_minlpext import tolerances as tol
from pyomo_minlpext.core.compiled import Flags, Floats, Ints
from pyomo_minlpext.core.control.budget import Status, Stop
from pyomo_minlpext.core.problem.problem import ALWAYS, Box, Problem, Row
from pyomo_minlpext.core.problem.tape import ints
from pyomo_minlpext.core.propagation.fbbt import Fbbt
from pyomo_minlpext.engines.subsolvers import Subsolvers
from pyomo_minlpext.presolve.scaling import scale_problem
from pyomo_minlpext.relaxation.cuts.envelopes import initial_envelopes
from pyomo_minlpext.relaxation.subproblems.obbt import shrinkage, variables_of_atoms
from pyomo_minlpext.search.assembly.build import relax
from pyomo_minlpext.search.parallel.obbt import run_obbt
from pyomo_minlpext.tools.reformulation.disjunctions import WIDE

#: The most passes of OBBT.
_PASSES = 10
#: Another pass follows only if some range has shrunk by this share.
_MIN_SHRINKAGE = 0.01
#: The rounds of cuts for each LP.
_ROUNDS = 25


def feasible_set(problem: Problem, cutoff: float) -> Problem:
    """A copy without an objective, whose feasible points are those with an objective of at most ``cutoff``."""
    feasible = problem.without_objective()
    if cutoff < math.inf:
        feasible.rows.append(Row.of(problem.objective, -math.inf, cutoff, ALWAYS, problem.objective_source))
    return feasible


def tightest_box(
    problem: Problem, variables: Ints, by_lps: bool, cutoff: float, subsolvers: Subsolvers
) -> tuple[Box, Status | None]:
    """A box that holds every feasible point whose objective is at most ``cutoff``, and a status.

    All bounds are propagated. With ``by_lps``, passes of OBBT follow on ``variables`` and on those of nonconvex terms.
    The status is None unless the work stopped early, at a limit or on infeasibility; the box is valid then too.
    """
    units = scale_problem(feasible_set(problem, cutoff))
    box, status = _tightest_scaled_box(units.scaled, variables, by_lps, subsolvers)
    declared = units.scaled.box()
    found = units.original_box(box)
    lb = np.where(_is_higher(box.lb[: problem.size], declared.lb), found.lb, problem.lb)
    ub = np.where(_is_higher(-box.ub[: problem.size], -declared.ub), found.ub, problem.ub)
    return Box(lb, ub), status


def _is_higher(new: Floats, old: Floats) -> Flags:
    """Whether each new lower bound is above the old one by enough to be worth reporting."""
    return new - old > tol.BOUND_GAIN * np.maximum(1.0, np.abs(new))


def _tightest_scaled_box(
    feasible: Problem, variables: Ints, by_lps: bool, subsolvers: Subsolvers
) -> tuple[Box, Status | None]:
    """Do the work of ``tightest_box`` on the scaled problem. The box may also cover auxiliary variables."""
    box = feasible.box()
    try:
        if not Fbbt(feasible, subsolvers.settings.feasibility_tolerance).run_all(box):
            raise Stop(Status.INFEASIBLE)
        parts, _ = relax(feasible, subsolvers, relax_unproved=False, keep_definitions=True)
        box = parts.domain.box
        variables = np.union1d(variables, variables_of_atoms(parts.formulation.atoms))
        # Each binary of a wide selection would take an LP as large as that selection.
        wide = (each for each in parts.formulation.selections if len(each.binaries) > WIDE)
        variables = np.setdiff1d(variables, ints(y for each in wide for y in each.binaries))
        for _ in range(_PASSES if by_lps else 0):
            before = box.copy()
            if run_obbt(parts, subsolvers, variables, None, math.inf, _ROUNDS) is None:
                raise Stop(Status.INFEASIBLE)
            if shrinkage(before, box, variables).max(initial=0.0) < _MIN_SHRINKAGE:
                break
            if cuts := initial_envelopes(parts.formulation.atoms, box):
                parts.relaxation.lp.add(cuts)
    except Stop as stop:
        return box, stop.status
    return box, None
