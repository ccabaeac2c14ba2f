"""The Lagrange multipliers of a solution, with its integer variables fixed.

At a local optimum x no short step d improves the linearised problem, so the multipliers are the duals of the LP

    min ∇f(x)·d   subject to   lo - g(x) <= ε·∇g(x)·d <= hi - g(x),   lb <= x + ε·d <= ub,   |dⱼ| <= max(1, |xⱼ|).

The small factor ε is ``DUAL_ACTIVE_DISTANCE``. It lets only the rows and bounds that are nearly active at x bind.
"""

from typing import NamedTuple

import numpy as np

from pyomo_minlpext import tolerances as tol
from pyomo_minlpext.compiled import Floats
from pyomo_minlpext.engines.nlp import Nlp, NlpTemplate
from pyomo_minlpext.engines.protocols import EngineStatus
from pyomo_minlpext.engines.subsolvers import Subsolvers
from pyomo_minlpext.errors import SubsolverError
from pyomo_minlpext.problem.derivatives import gradients, values
from pyomo_minlpext.problem.feasibility import FeasibilityChecker
from pyomo_minlpext.problem.graph import Form
from pyomo_minlpext.problem.problem import ALWAYS, Box, Problem
from pyomo_minlpext.problem.tape import Matrix, Tape, floats, ints


class Multipliers(NamedTuple):
    """The derivatives of the minimum by each row's side, and by each variable's bound or fixed value."""

    rows: Floats
    reduced: Floats


def _fixed_box(problem: Problem, x: Floats) -> Box:
    """The problem's box with the integers fixed as in ``x``."""
    box, integer = problem.box(), problem.integer_mask()
    box.lb[integer] = box.ub[integer] = x[integer]
    return box


def polished(problem: Problem, x: Floats, subsolvers: Subsolvers) -> Floats:
    """The local optimum next to the solution ``x``, with the integers fixed.

    A solution may lie as far from it as the gap allows. Returns ``x`` if the local solver finds no feasible point that
    is about as good.
    """
    better = subsolvers.local.solve(Nlp(NlpTemplate(problem), _fixed_box(problem, x)), x)
    checker = FeasibilityChecker(problem, subsolvers.settings.feasibility_tolerance)
    tolerance = 10 * subsolvers.settings.feasibility_tolerance * max(1.0, abs(checker.objective(x)))
    usable = (
        better is not None
        and not checker.violated(better)
        and checker.objective(better) <= checker.objective(x) + tolerance
    )
    return better if usable and better is not None else x


def multipliers(problem: Problem, x: Floats, subsolvers: Subsolvers) -> Multipliers:
    """The multipliers at the local optimum ``x``. A row whose indicator is off gets zero.

    Raises ``SubsolverError`` if the LP fails.
    """
    tape = Tape.of(problem.graph, [*(Form(row.terms) for row in problem.rows), problem.objective])
    activity, slopes = (
        values(tape, x)[:-1],
        np.clip(np.nan_to_num(gradients(tape, x)), -tol.DUAL_LARGEST_SLOPE, tol.DUAL_LARGEST_SLOPE),
    )
    lo, hi = floats(row.lo for row in problem.rows), floats(row.hi for row in problem.rows)
    sides = (
        np.minimum(lo - activity, 0.0) / tol.DUAL_ACTIVE_DISTANCE,
        np.maximum(hi - activity, 0.0) / tol.DUAL_ACTIVE_DISTANCE,
    )
    enforced = ints(
        k for k, r in enumerate(problem.rows) if r.indicator == ALWAYS or x[r.indicator >> 1] == r.indicator & 1
    )
    rows = Matrix(tape.var_ptr, tape.var, slopes, *sides).take(enforced)
    cost, box, size = np.zeros(len(x)), _fixed_box(problem, x), np.maximum(1.0, np.abs(x))
    cost[tape.var[tape.var_ptr[-2] :]] = slopes[tape.var_ptr[-2] :]
    found = Multipliers(np.zeros(len(problem.rows)), cost.copy())
    if len(enforced) and len(x):
        steps = Box(
            np.maximum((box.lb - x) / tol.DUAL_ACTIVE_DISTANCE, -size),
            np.minimum((box.ub - x) / tol.DUAL_ACTIVE_DISTANCE, size),
        )
        lp = subsolvers.engines.lp(cost, steps)
        lp.add_rows(rows)
        if lp.solve(steps, subsolvers.budget.remaining(), np.inf, 1 << 40, True) != EngineStatus.OPTIMAL:
            raise SubsolverError("The LP that gives the duals of this solution failed.")
        found.rows[enforced] = duals = lp.solution()[1]
        found.reduced[:] -= np.bincount(rows.idx, rows.val * duals[rows.row_of_entries()], len(x))
    return found
