"""One call of the solver: read the model, solve it, and give new-style results."""

import math
from collections.abc import Callable
from contextlib import ExitStack
from dataclasses import replace
from datetime import datetime, timezone
from typing import Any

import numpy as np
from pyomo.common.config import ConfigValue
from pyomo.contrib.solver.common.results import Results, SolutionStatus, TerminationCondition
from pyomo.contrib.solver.common.solution_loader import NoSolutionSolutionLoader
from pyomo.core import Objective, maximize, minimize

from pyomo_minlpext.compiled import Floats, load_kernels
from pyomo_minlpext.control.budget import Budget, Status, Stop
from pyomo_minlpext.control.settings import Settings
from pyomo_minlpext.control.watch import Control, Snapshot
from pyomo_minlpext.errors import OptionError
from pyomo_minlpext.problem.pacing import paced_by
from pyomo_minlpext.reading.model import Reading, read
from pyomo_minlpext.reading.values import current_point, given_point, values_of
from pyomo_minlpext.reports.log import Log, gap
from pyomo_minlpext.search.solve import Outcome, solve
from pyomo_minlpext.solver.loader import Loader
from pyomo_minlpext.solver.options import settings_of
from pyomo_minlpext.solver.progress import Progress
from pyomo_minlpext.surrogate.in_solver import surrogate_at_root

_CONDITIONS = {
    Status.OPTIMAL: TerminationCondition.convergenceCriteriaSatisfied,
    Status.INFEASIBLE: TerminationCondition.provenInfeasible,
    Status.UNBOUNDED: TerminationCondition.unbounded,
    Status.TIME_LIMIT: TerminationCondition.maxTimeLimit,
    Status.NODE_LIMIT: TerminationCondition.iterationLimit,
    Status.ITERATION_LIMIT: TerminationCondition.iterationLimit,
    Status.INTERRUPTED: TerminationCondition.interrupted,
    Status.UNRESOLVED: TerminationCondition.unknown,
}


class _Watcher:
    """Passes the search's progress to the log and to the user's callback."""

    def __init__(self, log: Log, reading: Reading, callback: Callable[[Progress], Any] | None) -> None:
        self._log, self._reading, self._callback = log, reading, callback

    def note(self, text: str) -> None:
        self._log.note(text)

    def progress(self, snapshot: Snapshot) -> bool:
        self._log.row(snapshot)
        if self._callback is None:
            return False
        sign, point = self._reading.sign, snapshot.point
        progress = Progress(
            snapshot.seconds,
            snapshot.nodes,
            snapshot.iterations,
            sign * snapshot.incumbent if snapshot.incumbent < math.inf else None,
            sign * snapshot.bound,
            gap(snapshot.incumbent, snapshot.bound),
            None if point is None else values_of(self._reading, point),
        )
        return bool(self._callback(progress))


def run(model: Any, config: Any) -> Results:
    settings, started = settings_of(config), datetime.now(timezone.utc)
    budget = Budget(settings)
    with ExitStack() as stack:
        log = Log([*config.tee, *([stack.enter_context(_open(config.logfile))] if config.logfile else [])])
        try:
            with paced_by(budget.remaining):
                with budget.timing("reading"):
                    reading = read(model)
                with budget.free_of_charge():
                    load_kernels()
                log.opening(reading)
                known = config.debug_solution
                debug = None if known is None else _debug_point(reading, known, settings)
                start = current_point(reading) if config.warmstart else None
                watcher = _Watcher(log, reading, config.callback)
                control = Control.of(reading.problem, settings, watcher, debug, budget)
        except Stop as stop:
            log.closing(outcome := Outcome(budget, stop.status))
            return _results(model, None, outcome, log.text(), started)
        log.closing(outcome := solve(reading.problem, settings, control, start, surrogate_at_root))
    return _results(model, reading, outcome, log.text(), started)


def _open(path: str) -> Any:
    try:
        return open(path, "w", encoding="utf-8")
    except OSError as error:
        raise OptionError(f"Option 'logfile' names a file that cannot be written: {error}") from None


def _debug_point(reading: Reading, values: Any, settings: Settings) -> Floats:
    """The given point. The variables that it leaves out get their best values, with the others held."""
    point = given_point(reading, values, "debug_solution")
    given = ~np.isnan(point)
    if given.all():
        return point
    problem = reading.problem.with_rows(reading.problem.rows)
    box, room = problem.box(), 1e-6 * np.maximum(1.0, np.abs(point))
    box.lb[given], box.ub[given] = (
        np.maximum(box.lb, point - room)[given],
        np.minimum(box.ub, point + room)[given],
    )
    problem.set_box(box)
    settings = replace(settings, algorithm="lp_bb", textbook=False, node_limit=math.inf)
    completed = solve(problem, settings, Control.of(problem, settings)).point
    if completed is None:
        missing = reading.columns.name(int(np.argmin(given)))
        raise OptionError(f"Option 'debug_solution' has no value for '{missing}', and none makes it feasible.")
    return completed


def _results(model: Any, reading: Reading | None, outcome: Outcome, log: str, started: datetime) -> Results:
    results, budget = Results(), outcome.budget
    maximising = any(not objective.is_minimizing() for objective in model.component_data_objects(Objective, True))
    sign = reading.sign if reading else -1.0 if maximising else 1.0
    results.termination_condition = _CONDITIONS[outcome.status]
    results.objective_bound = sign * outcome.bound + 0.0
    if reading and outcome.point is not None:
        optimal = outcome.status == Status.OPTIMAL
        results.solution_status = SolutionStatus.optimal if optimal else SolutionStatus.feasible
        results.incumbent_objective = sign * outcome.objective + 0.0
        results.solution_loader = Loader(model, values_of(reading, outcome.point))
    else:
        results.solution_status = SolutionStatus.noSolution
        results.solution_loader = NoSolutionSolutionLoader(
            model, f"minlpext has no solution ('{outcome.status.value}')."
        )
    results.solver_log = log
    results.timing_info.start_timestamp, results.timing_info.wall_time = started, budget.elapsed()
    info = {
        "status": outcome.status.value,
        "sense": minimize if sign > 0 else maximize,
        "variables": len(reading.columns.components) if reading else None,
        "constraints": len(reading.problem.rows) if reading else None,
        "convex": outcome.convex,
        "algorithm": outcome.algorithm,
        "nodes": budget.nodes,
        "iterations": budget.iterations,
        "lp_solves": budget.lp_solves,
        "nlp_solves": budget.nlp_solves,
        "cuts": dict(budget.cuts),
        "events": dict(budget.events),
        "time": dict(budget.seconds),
    }
    for name, value in info.items():
        results.extra_info.declare(name, ConfigValue(value))
    return results
