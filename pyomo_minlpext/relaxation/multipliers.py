"""The Lagrange multipliers of a solution, with its discrete choices fixed."""

from typing import NamedTuple

import numpy as np

from pyomo_minlpext.compiled import Floats
from pyomo_minlpext.engines.nlp import Nlp, NlpTemplate
from pyomo_minlpext.engines.protocols import Ending
from pyomo_minlpext.errors import SubsolverError
from pyomo_minlpext.problem.derivatives import gradients, values
from pyomo_minlpext.problem.graph import Form
from pyomo_minlpext.problem.points import Judge
from pyomo_minlpext.problem.problem import ALWAYS, Box, Problem
from pyomo_minlpext.problem.tape import Matrix, Tape, floats, ints
from pyomo_minlpext.relaxation.standalone import Workbench

#: A row or a bound within about this distance may carry a multiplier.
_REACH = 1e-3


class Multipliers(NamedTuple):
    """The rate at which the minimum follows each row's side, and each variable's bound or fixed value."""

    rows: Floats
    reduced: Floats


def _fixed_box(problem: Problem, x: Floats) -> Box:
    box, integer = problem.box(), problem.integer_mask()
    box.lb[integer] = box.ub[integer] = x[integer]
    return box


def polished(problem: Problem, x: Floats, bench: Workbench) -> Floats:
    """The local optimum next to a solution, which may lie as far from it as the gap allows."""
    better = bench.local.solve(Nlp(NlpTemplate(problem), _fixed_box(problem, x)), x)
    judge = Judge(problem, bench.settings.feasibility_tolerance)
    room = 10 * bench.settings.feasibility_tolerance * max(1.0, abs(judge.objective(x)))
    usable = better is not None and not judge.violated(better) and judge.objective(better) <= judge.objective(x) + room
    return better if usable and better is not None else x


def multipliers(problem: Problem, x: Floats, bench: Workbench) -> Multipliers:
    """At a local optimum no short step helps the linearised problem, and that LP's duals are the multipliers."""
    tape = Tape.of(problem.graph, [*(Form(row.terms) for row in problem.rows), problem.objective])
    level, slopes = values(tape, x)[:-1], np.clip(np.nan_to_num(gradients(tape, x)), -1e12, 1e12)
    lo, hi = floats(row.lo for row in problem.rows), floats(row.hi for row in problem.rows)
    sides = np.minimum(lo - level, 0.0) / _REACH, np.maximum(hi - level, 0.0) / _REACH
    enforced = ints(k for k, r in enumerate(problem.rows) if r.switch == ALWAYS or x[r.switch >> 1] == r.switch & 1)
    rows = Matrix(tape.var_ptr, tape.var, slopes, *sides).take(enforced)
    cost, box, size = np.zeros(len(x)), _fixed_box(problem, x), np.maximum(1.0, np.abs(x))
    cost[tape.var[tape.var_ptr[-2] :]] = slopes[tape.var_ptr[-2] :]
    found = Multipliers(np.zeros(len(problem.rows)), cost.copy())
    if len(enforced) and len(x):
        steps = Box(np.maximum((box.lb - x) / _REACH, -size), np.minimum((box.ub - x) / _REACH, size))
        lp = bench.engines.lp(cost, steps)
        lp.add_rows(rows)
        if lp.solve(steps, bench.budget.remaining(), np.inf, 1 << 40, True) != Ending.OPTIMAL:
            raise SubsolverError("The LP that gives the duals of this solution failed.")
        found.rows[enforced] = duals = lp.solution()[1]
        found.reduced[:] -= np.bincount(rows.idx, rows.val * duals[rows.row_of_entries()], len(x))
    return found
