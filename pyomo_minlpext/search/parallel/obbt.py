"""A pass of OBBT whose LPs go to the workers once it has proved slow."""

from time import perf_counter
from typing import NamedTuple

import numpy as np

from pyomo_minlpext import tolerances as tol
from pyomo_minlpext.core.compiled import Flags, Floats, Ints
from pyomo_minlpext.core.problem.problem import Box
from pyomo_minlpext.core.problem.tape import ints
from pyomo_minlpext.core.propagation.lagrangian import LagrangianBound
from pyomo_minlpext.core.workers import worker_pool
from pyomo_minlpext.engines.subsolvers import Subsolvers
from pyomo_minlpext.relaxation.subproblems.obbt import Obbt
from pyomo_minlpext.search.assembly.build import build_obbt
from pyomo_minlpext.search.assembly.parts import Parts
from pyomo_minlpext.search.parallel.replicas import Replica, Replicas


class _Task(NamedTuple):
    """A worker's share of a pass of OBBT. ``variables`` and ``rounds`` are as for ``build_obbt``."""

    variables: Ints
    rounds: int
    #: The bounds to try, as in ``Obbt.untried``, and the most LPs to spend on them.
    bounds: Flags
    lps: float


class _Result(NamedTuple):
    """What a worker sends back: its box, the bounds that it did not get to, and the Lagrangian bounds it learnt."""

    #: The worker's global box, or None if nothing is left of it.
    box: Box | None
    untried: Flags
    lagrangian_bounds: list[LagrangianBound]


def run_obbt(
    parts: Parts, subsolvers: Subsolvers, variables: Ints, x: Floats | None, lps: float, rounds: int = 0
) -> list[LagrangianBound] | None:
    """Tighten the global bounds of some variables within about ``lps`` LPs. ``x`` is a point of the LP, if known.

    Returns the Lagrangian bounds that were learnt, or None if no point better than the cutoff is left.
    """
    budget = parts.control.budget
    obbt = build_obbt(parts, subsolvers, variables, rounds)
    last_lp = budget.lp_solves + lps
    feasible = True
    obbt.filter(x, last_lp)
    if subsolvers.workers.is_enabled():
        ramp_up = perf_counter() + worker_pool.RAMP_UP_SECONDS
        feasible = obbt.tighten(last_lp, until=lambda: perf_counter() >= ramp_up)
        feasible = feasible and _run_on_workers(
            obbt, parts, subsolvers, _Task(variables, rounds, obbt.untried, 0), last_lp
        )
    feasible = feasible and obbt.tighten(last_lp)
    budget.events["obbt untried"] += int(obbt.untried.sum())
    return obbt.lagrangian_bounds if feasible else None


def _run_on_workers(obbt: Obbt, parts: Parts, subsolvers: Subsolvers, template: _Task, last_lp: float) -> bool:
    """Split the untried bounds among the workers, in rounds. Return False if the box is left empty.

    The bounds of a lost task stay untried.
    """
    budget = parts.control.budget
    debug = parts.control.debug
    box = parts.domain.box
    replicas = Replicas(parts, subsolvers)
    while obbt.untried.any() and budget.lp_solves < last_lp and (size := subsolvers.workers.size()):
        worker_of = (np.cumsum(obbt.untried.T).reshape(-1, 2).T - 1) * size // obbt.untried.sum()
        lps = (last_lp - budget.lp_solves) / size
        shares = [obbt.untried & (worker_of == k) for k in range(size)]
        tasks = [template._replace(bounds=share, lps=lps) for share in shares if share.any()]
        results = [(tasks[k], result) for k, result in replicas.map(_tighten_on_worker, tasks) if result]
        for task, (worker_box, untried, lagrangian_bounds) in results:
            if (
                worker_box is None
                or (np.maximum(worker_box.lb, box.lb) > np.minimum(worker_box.ub, box.ub) + tol.BOUND_CROSSING).any()
            ):
                debug.check_pruning(True, "OBBT")
                return False
            box.lb[:], box.ub[:] = (np.clip(bounds, *box) for bounds in worker_box)
            obbt.untried &= untried | ~task.bounds
            obbt.lagrangian_bounds += lagrangian_bounds
        debug.check_box(True, box, "OBBT")
        if not results or not parts.domain.propagate(box, ints([-1])):
            return not results
    return True


def _tighten_on_worker(replica: Replica, task: _Task) -> _Result:
    """Try the task's bounds until its LPs or its time run out. The worker keeps its ``Obbt`` between tasks."""
    obbt = replica.cached = replica.cached or build_obbt(replica.parts, replica.subsolvers, task.variables, task.rounds)
    obbt.untried = task.bounds
    obbt.lagrangian_bounds = []
    deadline = perf_counter() + worker_pool.MAX_TASK_SECONDS
    feasible = obbt.tighten(replica.subsolvers.budget.lp_solves + task.lps, until=lambda: perf_counter() >= deadline)
    return _Result(replica.parts.domain.box if feasible else None, obbt.untried, obbt.lagrangian_bounds)
