"""One call of the solver: read the model, scale it, search, confirm the answer, and return new-style results."""

import math
from collections.abc import Callable
from contextlib import ExitStack, suppress
from dataclasses import replace
from datetime import datetime, timezone
from typing import Any

import numpy as np
from pyomo.contrib.solver.common.results import Results
from pyomo.core import Suffix

from pyomo_minlpext import tolerances as tol
from pyomo_minlpext.algorithms.outcome import Outcome
from pyomo_minlpext.algorithms.solve import solve
from pyomo_minlpext.compiled import Floats, load_kernels
from pyomo_minlpext.control.budget import STOP_EXCEPTIONS, Budget, Status, status_of
from pyomo_minlpext.control.control import Control
from pyomo_minlpext.control.experience import Experience
from pyomo_minlpext.control.incumbent import Incumbent
from pyomo_minlpext.control.memory import paused_garbage_collection
from pyomo_minlpext.control.observer import Snapshot
from pyomo_minlpext.control.settings import Settings
from pyomo_minlpext.control.watchdog import uninterrupted, within_limits
from pyomo_minlpext.errors import OptionError
from pyomo_minlpext.presolve.magnitudes import SizeHints
from pyomo_minlpext.presolve.scaling import scale_problem
from pyomo_minlpext.problem.units import Units
from pyomo_minlpext.reading.model import Reading, read
from pyomo_minlpext.reading.suffixes import scaling_suffixes
from pyomo_minlpext.reading.values import current_point, point_from_values, values_of
from pyomo_minlpext.reports.log import Log, relative_gap
from pyomo_minlpext.solver.confirmation import confirm
from pyomo_minlpext.solver.last_solve import LastSolve
from pyomo_minlpext.solver.options import settings_of
from pyomo_minlpext.solver.polish import polish
from pyomo_minlpext.solver.progress import Progress
from pyomo_minlpext.solver.rescaling import better_hints
from pyomo_minlpext.solver.results import results_of
from pyomo_minlpext.surrogate.in_solver import surrogate_at_root

#: How often a solve may start again with a better scaling.
_MAX_RESCALINGS = 2
#: The confirmation of the solution may go on for this long after the time limit.
_BRIEF_SECONDS = 0.2


class _ProgressObserver:
    """The search's ``Observer``: passes its progress to the log, the history and the user's callback."""

    #: The scaling of the search that is running, which is set before each search starts.
    units: Units

    def __init__(self, log: Log, reading: Reading, callback: Callable[[Progress], Any] | None) -> None:
        self._log, self._reading, self._callback = log, reading, callback
        self.history: list[Progress] = []

    def note(self, text: str) -> None:
        """Write a line to the log."""
        self._log.note(text)

    def progress(self, snapshot: Snapshot) -> bool:
        """Report the search's state in the user's units. Return True if the callback asks to stop."""
        units, point = self.units, snapshot.point
        snapshot = snapshot._replace(
            incumbent=snapshot.incumbent / units.objective_factor, bound=snapshot.bound / units.objective_factor
        )
        self._log.write_progress(snapshot)
        state, point = self.record(snapshot), None if point is None else units.to_original(point)
        if self._callback is None:
            return False
        with uninterrupted():
            solution = None if point is None else values_of(self._reading, point)
            return bool(self._callback(state if solution is None else replace(state, solution=solution)))

    def record(self, snapshot: Snapshot) -> Progress:
        """Return a snapshot in the user's units as a ``Progress``, and add it to the history.

        A routine "node" event is added only if the time has grown by 2% since the last entry, which keeps the history
        short.
        """
        sign, (_, seconds, nodes, iterations, _, incumbent, bound, _) = self._reading.sign, snapshot
        best = sign * incumbent if incumbent < math.inf else None
        state = Progress(seconds, nodes, iterations, best, sign * bound, relative_gap(incumbent, bound), None)
        if snapshot.event != "node" or not self.history or seconds > 1.02 * self.history[-1].seconds:
            self.history.append(state)
        return state

    def finish(self, snapshot: Snapshot) -> None:
        """End the history with the confirmed outcome, and correct the earlier entries that claim more.

        A solution's objective may have become slightly worse when it was projected or polished.
        """
        sign, last = self._reading.sign, self.record(snapshot)
        for k, state in enumerate(self.history):
            if state.incumbent is not None and sign * state.incumbent < snapshot.incumbent:
                gap = relative_gap(snapshot.incumbent, sign * state.bound)
                self.history[k] = replace(state, incumbent=last.incumbent, gap=gap)


def run(model: Any, config: Any, last_solve: LastSolve) -> Results:
    """Solve the model with the options in ``config``, and return the results. No solution is loaded."""
    settings, started = settings_of(config), datetime.now(timezone.utc)
    budget, reading, history = Budget(settings), None, []
    with ExitStack() as stack:
        log = Log([*config.tee, *([stack.enter_context(_open(config.logfile))] if config.logfile else [])])
        try:
            with paused_garbage_collection():
                with budget.timing("reading"):
                    reading = within_limits(budget, lambda: read(model, with_cases=True))
                # Confirming a solution walks the whole model again.
                budget.reserve(max(budget.seconds["reading"] - _BRIEF_SECONDS, 0.0))
                with budget.untimed():
                    load_kernels()
                log.write_header(reading)
                hints = SizeHints(current_point(reading) if config.warmstart else None, *scaling_suffixes(reading))
            observer = _ProgressObserver(log, reading, config.callback)
            history = observer.history
            experience = (
                last_solve.recall(model, reading.columns.by_id) if config.warmstart and not settings.textbook else None
            )
            experience = experience or Experience()
            experience.points = [point for point in experience.points if len(point) == reading.problem.size]
            outcome = _solve(reading, hints, config, budget, observer, experience)
            if outcome.point is not None:
                experience.points = [outcome.point, *(point for _, point in outcome.others)]
            experience.learn_from(budget.statistics, budget.nodes)
            last_solve.keep(model, reading.columns.by_id, experience)
        except STOP_EXCEPTIONS as stop:
            outcome = Outcome(budget, status_of(stop))
        log.write_summary(reading.problem if reading else None, outcome)
    results = results_of(model, reading, settings, outcome, started, history)
    results.solver_log = log.text()
    return results


def _solve(
    reading: Reading, hints: SizeHints, config: Any, budget: Budget, observer: _ProgressObserver, experience: Experience
) -> Outcome:
    """Scale, search and confirm, and return the outcome in the user's units.

    The search is repeated with a better scaling if its optimum owes its objective to the feasibility tolerance.
    """
    settings = settings_of(config)
    units, control, outcome = _scale_and_search(reading, hints, config, budget, observer, experience)
    for _ in range(_MAX_RESCALINGS):
        better = better_hints(units, control.incumbent, hints) if outcome.status == Status.OPTIMAL else None
        if better is None:
            break
        observer.note("The solution owes its objective to the tolerance; solving again in the units that it shows")
        hints = better
        with suppress(*STOP_EXCEPTIONS):
            # The first answer is right to within the tolerance, so it stands unless the second is an optimum too.
            again = _scale_and_search(reading, hints, config, budget, observer, experience)
            if again[2].status == Status.OPTIMAL:
                units, control, outcome = again
                continue
        break
    if outcome.status == Status.OPTIMAL:
        _project(control.incumbent, outcome)
    if outcome.status != Status.INTERRUPTED:
        polish(settings, control.incumbent, outcome, for_duals=_imports_duals(reading.model))
    confirm(reading, units, control.incumbent.checker, settings, outcome)
    observer.finish(control.snapshot("end")._replace(incumbent=outcome.objective, bound=outcome.bound))
    return outcome


def _scale_and_search(
    reading: Reading, hints: SizeHints, config: Any, budget: Budget, observer: _ProgressObserver, experience: Experience
) -> tuple[Units, Control, Outcome]:
    """Scale the problem by the hints and solve it. Return the scaling, the control and the scaled outcome."""
    settings, debug_values = replace(settings_of(config), idle_steps=experience.idle_steps()), config.debug_solution
    with paused_garbage_collection():
        with budget.timing("presolve"):
            units = observer.units = within_limits(budget, lambda: scale_problem(reading.problem, hints))
        debug = None if debug_values is None else _debug_point(reading, units, debug_values, settings)
        control = within_limits(budget, lambda: Control.of(units.scaled, settings, observer, debug, budget, units))
    start = None if hints.start is None else units.to_scaled(hints.start)
    return units, control, solve(units.scaled, settings, control, start, surrogate_at_root, experience)


def _project(incumbent: Incumbent, outcome: Outcome) -> None:
    """Project a solution that uses up much of its tolerance onto the rows.

    The new point is kept only if it costs at most a tenth of the allowed gap, and is still the best of the pool.
    """
    if outcome.point is None or incumbent.checker.is_accurate(outcome.point):
        return
    point, value = incumbent.checker.projected(outcome.point)
    allowed_loss = 0.1 * incumbent.allowed_gap(outcome.objective)
    if value <= min(outcome.objective + allowed_loss, *(other for other, _ in outcome.others), math.inf):
        outcome.point, outcome.objective, outcome.bound = point, value, min(outcome.bound, value)


def _imports_duals(model: Any) -> bool:
    """Whether the model asks for duals or reduced costs, by an import suffix ``dual`` or ``rc``."""
    suffixes = model.component_objects(Suffix, active=True)
    return any(suffix.local_name in ("dual", "rc") and suffix.import_enabled() for suffix in suffixes)


def _open(path: str) -> Any:
    """Open the log file for writing, or raise ``OptionError``."""
    try:
        return open(path, "w", encoding="utf-8")
    except OSError as error:
        raise OptionError(f"Option 'logfile' names a file that cannot be written: {error}") from None


def _debug_point(reading: Reading, units: Units, values: Any, settings: Settings) -> Floats:
    """Return the debug solution as a point of the scaled problem.

    Variables that ``values`` leaves out get their best values from a solve in which the others are all but fixed.
    """
    point = units.to_scaled(point_from_values(reading, values, "debug_solution"))
    given = ~np.isnan(point)
    if given.all():
        return point
    problem = units.scaled.with_rows(units.scaled.rows)
    box, radius = problem.box(), tol.ENGINE_AGREEMENT * np.maximum(1.0, np.abs(point))
    box.lb[given], box.ub[given] = (
        np.maximum(box.lb, point - radius)[given],
        np.minimum(box.ub, point + radius)[given],
    )
    problem.set_box(box)
    settings = replace(settings, algorithm="lp_bb", textbook=False, node_limit=math.inf)
    completed = solve(problem, settings, Control.of(problem, settings)).point
    if completed is None:
        missing = reading.columns.name(int(np.argmin(given)))
        raise OptionError(f"Option 'debug_solution' has no value for '{missing}', and none makes it feasible.")
    return completed
