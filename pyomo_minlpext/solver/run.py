"""One call of the solver: read the model, solve it, and give new-style results."""

import math
from collections.abc import Callable
from contextlib import ExitStack, suppress
from dataclasses import replace
from datetime import datetime, timezone
from typing import Any

import numpy as np
from pyomo.contrib.solver.common.results import Results
from pyomo.core import Suffix

from pyomo_minlpext.compiled import Floats, load_kernels
from pyomo_minlpext.control.budget import ENDS_OF_A_SEARCH, Budget, Status, status_of
from pyomo_minlpext.control.settings import Settings
from pyomo_minlpext.control.watch import Control, Snapshot
from pyomo_minlpext.errors import OptionError
from pyomo_minlpext.presolve.scaling import objective_factor, with_small_rows_enlarged
from pyomo_minlpext.problem.pacing import paced_by
from pyomo_minlpext.problem.points import Judge
from pyomo_minlpext.reading.model import Reading, read
from pyomo_minlpext.reading.values import current_point, given_point, values_of
from pyomo_minlpext.relaxation.multipliers import polished
from pyomo_minlpext.relaxation.standalone import workbench
from pyomo_minlpext.reports.log import Log, gap
from pyomo_minlpext.search.solve import Outcome, solve
from pyomo_minlpext.solver.options import settings_of
from pyomo_minlpext.solver.progress import Progress
from pyomo_minlpext.solver.results import results_of
from pyomo_minlpext.surrogate.in_solver import surrogate_at_root


class _Watcher:
    """Passes the search's progress to the log, the history and the user's callback."""

    def __init__(self, log: Log, reading: Reading, callback: Callable[[Progress], Any] | None) -> None:
        self._log, self._reading, self._callback = log, reading, callback
        self.history: list[Progress] = []

    def note(self, text: str) -> None:
        self._log.note(text)

    def progress(self, snapshot: Snapshot) -> bool:
        self._log.row(snapshot)
        state, point = self.record(snapshot), snapshot.point
        if self._callback is None:
            return False
        return bool(
            self._callback(state if point is None else replace(state, solution=values_of(self._reading, point)))
        )

    def record(self, snapshot: Snapshot) -> Progress:
        sign, (_, seconds, nodes, iterations, _, incumbent, bound, _) = self._reading.sign, snapshot
        best = sign * incumbent if incumbent < math.inf else None
        state = Progress(seconds, nodes, iterations, best, sign * bound, gap(incumbent, bound), None)
        if snapshot.event != "node" or not self.history or seconds > 1.02 * self.history[-1].seconds:
            self.history.append(state)
        return state


def run(model: Any, config: Any) -> Results:
    settings, started = settings_of(config), datetime.now(timezone.utc)
    budget, reading, history = Budget(settings), None, []
    with ExitStack() as stack:
        log = Log([*config.tee, *([stack.enter_context(_open(config.logfile))] if config.logfile else [])])
        try:
            with paced_by(budget.remaining):
                with budget.timing("reading"):
                    reading = read(model)
                with budget.free_of_charge():
                    load_kernels()
                reading, settings = _with_scaled_objective(reading, settings)
                log.opening(reading)
                known = config.debug_solution
                debug = None if known is None else _debug_point(reading, known, settings)
                start = current_point(reading) if config.warmstart else None
                watcher, problem = _Watcher(log, reading, config.callback), with_small_rows_enlarged(reading.problem)
                control = Control.of(problem, settings, watcher, debug, budget)
        except ENDS_OF_A_SEARCH as ending:
            outcome = Outcome(budget, status_of(ending))
        else:
            outcome, history = solve(problem, settings, control, start, surrogate_at_root), watcher.history
            if outcome.status != Status.INTERRUPTED and _imports_duals(model):
                _polish(reading, settings, outcome)
            watcher.record(control.snapshot("end")._replace(incumbent=outcome.objective, bound=outcome.bound))
        log.closing(reading.problem if reading else None, outcome)
    results = results_of(model, reading, settings, outcome, started, history)
    results.solver_log = log.text()
    return results


def _with_scaled_objective(reading: Reading, settings: Settings) -> tuple[Reading, Settings]:
    """The absolute gap holds both for the objective as it is given and as it is scaled."""
    factor = objective_factor(reading.problem)
    reading.problem.objective = reading.problem.objective.scaled(factor)
    return replace(reading, sign=reading.sign / factor), replace(settings, abs_gap=settings.abs_gap * min(factor, 1.0))


def _imports_duals(model: Any) -> bool:
    suffixes = model.component_objects(Suffix, active=True)
    return any(suffix.local_name in ("dual", "rc") and suffix.import_enabled() for suffix in suffixes)


def _polish(reading: Reading, settings: Settings, outcome: Outcome) -> None:
    """Duals belong to a local optimum, so the solution moves there unless that would open the gap."""
    if outcome.point is None:
        return
    with suppress(*ENDS_OF_A_SEARCH), workbench(settings, outcome.budget) as bench:
        point = polished(reading.problem, outcome.point, bench)
        value = Judge(reading.problem, 0.0).objective(point)
        if value - outcome.objective <= 0.1 * max(settings.abs_gap, settings.rel_gap * abs(value)):
            outcome.point, outcome.objective, outcome.bound = point, value, min(outcome.bound, value)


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
