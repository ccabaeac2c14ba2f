"""Cut strengthening whose subproblems go to the workers once they have proved slow."""

import math
from time import perf_counter
from typing import NamedTuple

import numpy as np

from pyomo_minlpext.core.compiled import Floats, Ints
from pyomo_minlpext.core.problem.graph import Form
from pyomo_minlpext.core.problem.tape import Matrix
from pyomo_minlpext.core.workers import worker_pool
from pyomo_minlpext.engines.subsolvers import Subsolvers
from pyomo_minlpext.relaxation.subproblems.disjunct_bounds import SubproblemMethod
from pyomo_minlpext.relaxation.subproblems.strengthening import Strengthener
from pyomo_minlpext.search.assembly.build import build_disjunct_subproblems
from pyomo_minlpext.search.assembly.parts import Parts
from pyomo_minlpext.search.parallel.replicas import Replica, Replicas

#: The subproblems of a cut go to the workers if they would take this many seconds here.
_WORTH_SENDING = 0.05


class _Task(NamedTuple):
    """Some alternatives of one selection to maximise ``direction`` over, with all the rows added so far."""

    method: SubproblemMethod
    added_rows: Matrix
    direction: Form
    selection: int
    alternatives: Ints
    start: Floats


def build_strengthener(parts: Parts, subsolvers: Subsolvers, method: SubproblemMethod) -> Strengthener:
    """A strengthener for the settings' kind of tightening, which uses the workers if there are any."""
    build = _ParallelSubproblems if subsolvers.workers.is_enabled() else build_disjunct_subproblems
    subproblems = build(parts, subsolvers, method)
    settings = subsolvers.settings
    single = settings.cut_strengthening == "st"
    return Strengthener(parts.formulation, parts.domain.box, parts.convex, subproblems, single, settings.seed)


class _ParallelSubproblems:
    """Splits the alternatives of a selection among the workers. What they do not answer is solved here."""

    def __init__(self, parts: Parts, subsolvers: Subsolvers, method: SubproblemMethod) -> None:
        self._here = build_disjunct_subproblems(parts, subsolvers, method)
        self._method = method
        self._workers = subsolvers.workers
        self._replicas = Replicas(parts, subsolvers)
        self._solved_here = 0
        self._seconds_here = 0.0

    def add_rows(self, rows: Matrix) -> None:
        """Add valid rows to the subproblems. The workers get them with their next task."""
        self._here.add_rows(rows)

    def maxima(self, direction: Form, selection: int, alternatives: Ints, start: Floats) -> Floats:
        """An upper bound on ``direction`` under each of the alternatives, as from ``DisjunctSubproblems.maxima``."""
        maxima = np.full(len(alternatives), math.nan)
        seconds = self._seconds_here
        if seconds >= worker_pool.RAMP_UP_SECONDS and seconds * len(maxima) >= _WORTH_SENDING * self._solved_here:
            size = min(self._workers.size(), len(maxima))
            rows = self._here.added_rows()
            tasks = [_Task(self._method, rows, direction, selection, alternatives[k::size], start) for k in range(size)]
            for k, found in self._replicas.map(_solve_on_worker, tasks):
                maxima[k::size] = math.nan if found is None else found
        missing = np.flatnonzero(np.isnan(maxima))
        started = perf_counter()
        maxima[missing] = self._here.maxima(direction, selection, alternatives[missing], start)
        self._solved_here = self._solved_here + len(missing)
        self._seconds_here = seconds + perf_counter() - started
        return maxima


def _solve_on_worker(replica: Replica, task: _Task) -> Floats:
    """Solve a task's subproblems on a worker.

    The worker keeps its LP between tasks, and counts the coordinator's added rows that it already has.
    """
    subproblems, known = replica.cached or (
        build_disjunct_subproblems(replica.parts, replica.subsolvers, task.method),
        0,
    )
    subproblems.add_rows(task.added_rows.take(np.arange(known, len(task.added_rows.lo))))
    replica.cached = subproblems, max(known, len(task.added_rows.lo))
    return subproblems.maxima(task.direction, task.selection, task.alternatives, task.start)
