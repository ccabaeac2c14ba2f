"""``compare_formulations``: build each formulation of a GDP on a copy, bound its relaxation, and solve it."""

import math
from collections.abc import Iterable, Iterator
from contextlib import closing, suppress
from dataclasses import replace
from time import perf_counter
from typing import Any, NamedTuple

from pyomo.common.config import Bool, ConfigValue
from pyomo.core import Constraint
from pyomo.opt import SolverFactory

from pyomo_minlpext import tolerances as tol
from pyomo_minlpext.core.compiled import load_kernels
from pyomo_minlpext.core.control.budget import Budget, Status, Stop
from pyomo_minlpext.core.control.control import Control
from pyomo_minlpext.core.control.settings import Settings
from pyomo_minlpext.core.workers.worker_pool import WorkerPool
from pyomo_minlpext.engines.subsolvers import open_subsolvers
from pyomo_minlpext.errors import OptionError, refusing_deep_nesting
from pyomo_minlpext.interface.configuration import config_with, number, set_options, worker_options
from pyomo_minlpext.interface.reading.model import Reading, read
from pyomo_minlpext.interface.reading.origins import gdp_origins
from pyomo_minlpext.interface.reports.equivalence import ModelCopy, cut_off_by
from pyomo_minlpext.interface.reports.formulations import FORMULATIONS, ON_REQUEST, build_formulation
from pyomo_minlpext.interface.reports.log import relative_gap
from pyomo_minlpext.interface.reports.model_pickling import RuleNeeded, pickle_for_workers
from pyomo_minlpext.interface.reports.named_solver import NamedSolver, finite, quiet
from pyomo_minlpext.interface.reports.output import write_line
from pyomo_minlpext.interface.reports.table import Comparison, FormulationRow
from pyomo_minlpext.interface.reports.text import format_number
from pyomo_minlpext.search.phases.solve import solve as solve_problem
from pyomo_minlpext.tools.diagnosis.weak_selections import gains_of_selections

#: The most seconds for finding the weak disjunctions.
_WEAKNESS_SECONDS = 10.0
#: One is named if it accounts for this share of the gap.
_LEAST_SHARE = 0.01
#: The least seconds for the solve of the user's own model, against which the rows are checked.
_LEAST_CHECK_SECONDS = 2.0


@refusing_deep_nesting()
def compare_formulations(
    model: Any,
    solver: str = "minlpext",
    *,
    solve: bool = True,
    time_limit: float = 60.0,
    formulations: Iterable[str] | None = None,
    options: dict[str, Any] | None = None,
    tee: bool = True,
    threads: int = 1,
    executor: Any = None,
    seeds: int = 1,
) -> Comparison:
    """Compare the formulations of a disjunctive model, from big-M to the hull. The model is not changed.

    ``solver`` is any name that Pyomo knows, and gets ``options``. ``time_limit`` holds for each build and each
    solve. ``formulations`` picks formulations by name; big-M is always included. With ``solve=False`` they are only
    built and bounded. ``tee`` shows the progress. They run in parallel on ``threads`` processes, or on an ``executor``.
    Each is solved with so many ``seeds``, and its row shows the median run.
    """
    config = config_with(
        time_limit=ConfigValue(math.inf, number(float)),
        solve=ConfigValue(True, Bool),
        tee=ConfigValue(True, Bool),
        seeds=ConfigValue(1, number(int, 1, 1000)),
        **worker_options(),
    )
    asked = {"time_limit": time_limit, "solve": solve, "tee": tee, "seeds": seeds}
    set_options(config, asked | {"threads": threads, "executor": executor}, "compare_formulations")
    names = _chosen_names(formulations)
    sign = read(model).sign
    given = ({"cut_strengthening": "none", "gdp": "bigm"} if solver == "minlpext" else {}) | (options or {})
    first = NamedSolver(solver, given)
    runner = _Runner([first, *map(first.with_seed, range(1, config.seeds))], config.time_limit, sign)
    load_kernels()
    found: dict[str, FormulationRow] = {}
    show = write_line if config.tee else lambda *_, **__: None
    with quiet(), closing(WorkerPool(config.threads, config.executor, Budget(Settings()))) as workers:
        for row in _measure_in_parallel(workers, names, (model, runner, config.solve)):
            found[row.name] = row
            show(f"[{len(found)}/{len(names)}] {row.name} ... {_summary(row)}")
        for name in (name for name in names if name not in found):
            show(f"[{len(found) + 1}/{len(names)}] {name} ...", end=" ")
            found[name] = _measure(model, name, runner, config.solve)
            show(_summary(found[name]))
        rows = [found[name] for name in names]
        best = _check_rows(model, rows, runner)
        big_m_gap = _set_gap_closed(rows, best, sign)
        weakest = _weakest_disjunctions(model, big_m_gap, runner) if big_m_gap else None
    return Comparison(model.name, solver if config.solve else None, rows, weakest, sign)


def _summary(row: FormulationRow) -> str:
    """The text that the progress display shows for a finished formulation."""
    return row.note or f"bound {format_number(row.bound)}, {row.status or 'built'} in {row.seconds():.2f} s"


def _chosen_names(formulations: Iterable[str] | None) -> list[str]:
    """The names that were asked for, checked and in the table's order. Big-M, the baseline, is always included."""
    if formulations is None:
        return [name for name in FORMULATIONS if name not in ON_REQUEST]
    asked = [formulations] if isinstance(formulations, str) else list(formulations)
    for name in asked:
        if name not in FORMULATIONS:
            names = ", ".join(map(repr, FORMULATIONS))
            raise OptionError(f"Option 'formulations' holds {name!r}; the names are {names}.")
    return [name for k, name in enumerate(FORMULATIONS) if name in asked or k == 0]


class _Runner(NamedTuple):
    """The solver with each seed, the time limit of each step, and the sign of the objective (-1 to maximise)."""

    solvers: list[NamedSolver]
    seconds: float
    sign: float


def _measure_on_worker(contents: tuple[Any, _Runner, bool], name: str) -> FormulationRow | None:
    """A worker's task: ``_measure`` for one formulation. None if that needs a function that was not pickled."""
    model, runner, solve = contents
    with quiet(), suppress(RuleNeeded):
        return _measure(model, name, runner, solve)
    return None


def _measure_in_parallel(
    workers: WorkerPool, names: list[str], contents: tuple[Any, _Runner, bool]
) -> Iterator[FormulationRow]:
    """Yield the rows that the workers could measure, and leave the rest to the caller.

    There are none without workers, or if the model cannot be pickled.
    """
    shared = pickle_for_workers(contents) if workers.is_enabled() else None
    if shared:
        yield from (row for _, row in workers.map(shared, _measure_on_worker, names) if row)


def _measure(model: Any, name: str, runner: _Runner, solve: bool) -> FormulationRow:
    """Build a formulation on a clone, bound it, and solve it if asked. A failure becomes the row's note."""
    row = FormulationRow(name)
    clone = ModelCopy(model)
    copy = clone.block
    step = "cannot be built"
    try:
        started = perf_counter()
        build_formulation(name, copy, runner.seconds, runner.solvers[0].name)
        row.build_seconds = perf_counter() - started
        reading = read(copy)
        row.variables = len(reading.columns.components)
        row.constraints = sum(1 for _ in copy.component_data_objects(Constraint, active=True))
        step = "has no bound"
        row.bound, row.note = _relaxation_bound(reading, runner)
        if solve:
            step = "was not solved"
            _solve(clone, row, runner)
    except Stop:
        row.note = f"{step} within the time limit"
    except Exception as error:  # whatever Pyomo or the solver raises is this row's result
        row.note = f"{step}: {' '.join(str(error).split()) or type(error).__name__}"
    return row


def _solve(clone: ModelCopy, row: FormulationRow, runner: _Runner) -> None:
    """Solve a formulation with each seed, and put the median run into its row. An unfinished run ranks by its gap."""
    runs = []
    for solver in runner.solvers:
        started = perf_counter()
        found = solver.solve(clone.block, runner.seconds, runner.sign)
        run = replace(row, status=found.status, objective=found.objective, final_bound=found.bound, nodes=found.nodes)
        run.solve_seconds = perf_counter() - started
        if run.objective is not None and run.final_bound is not None:
            run.final_gap = relative_gap(run.objective, run.final_bound)
        if run.objective is not None:
            found.load()
            if (violated := clone.violated_in_original()) is not None:
                _reject(run, f"its solution violates '{violated.name}'")
        runs.append(run)
    runs.sort(key=lambda run: (-1 if run.status == "optimal" else run.final_gap or math.inf, run.seconds()))
    vars(row).update(vars(runs[len(runs) // 2]))
    if len(runs) > 1:
        row.fastest_seconds = min(run.solve_seconds or 0.0 for run in runs)
        row.slowest_seconds = max(run.solve_seconds or 0.0 for run in runs)


def _reject(row: FormulationRow, reason: str) -> None:
    """Clear the figures of a row that are about another problem than the user's."""
    row.status = row.objective = row.bound = row.final_bound = row.final_gap = None
    row.note = f"is not equivalent to the model: {reason}"


def _check_rows(model: Any, rows: list[FormulationRow], runner: _Runner) -> float | None:
    """Reject the rows that cut off the best solution of the user's own model. Return its objective, if there is one."""
    sign = runner.sign
    found = [row.objective for row in rows if row.objective is not None]
    if any(row.bound is not None or row.status for row in rows):
        # The rows may all err alike. Where they have solutions, the model itself gets about as long as one of them.
        longest = max(_LEAST_CHECK_SECONDS, *(row.seconds() for row in rows))
        seconds = min(runner.seconds, longest) if found else runner.seconds
        clone = ModelCopy(model)
        results = SolverFactory("minlpext").solve(clone.block, time_limit=seconds, load_solutions=False)
        if results.incumbent_objective is not None:
            found.append(results.incumbent_objective)
    if not found:
        return None
    best = sign * min(sign * value for value in found)
    for row in rows:
        if cut_off_by(row, best, sign):
            _reject(row, f"it cuts off a solution with the objective {format_number(best)}")
    return best


def _weakest_disjunctions(model: Any, big_m_gap: float, runner: _Runner) -> list[tuple[str, float]]:
    """The disjunctions that alone account for some of big-M's gap, with their shares, the largest first."""
    clone = ModelCopy(model)
    copy = clone.block
    try:
        build_formulation("big-M", copy, runner.seconds, "minlpext")
    except Stop:
        return []
    origins = gdp_origins(copy)
    with open_subsolvers(Settings(time_limit=min(runner.seconds, _WEAKNESS_SECONDS))) as subsolvers:
        gains = gains_of_selections(read(copy).problem, subsolvers)
    shares = ((origins.get(id(each.source), each.source), min(gain / big_m_gap, 1.0)) for each, gain in gains)
    named = [(source.name, share) for source, share in shares if share >= _LEAST_SHARE and hasattr(source, "name")]
    return sorted((entry for entry in named if not entry[0].startswith("_")), key=lambda entry: -entry[1])


def _relaxation_bound(reading: Reading, runner: _Runner) -> tuple[float | None, str]:
    """The bound of the continuous relaxation in the model's own sense, and a note if that was not solved."""
    problem = reading.problem.continuous()
    settings = Settings(time_limit=runner.seconds, rel_gap=tol.COMPARISON_GAP, algorithm="lp_bb")
    outcome = solve_problem(problem, settings, Control.of(problem, settings))
    note = "" if outcome.status == Status.OPTIMAL else f"its relaxation ended as '{outcome.status.value}'"
    return finite(reading.sign * outcome.bound), note


def _set_gap_closed(rows: list[FormulationRow], best: float | None, sign: float) -> float:
    """Set each row's ``gap_closed``: the share that its bound closes of big-M's gap to the best objective.

    Return that gap, or zero if there is none or it is not known.
    """
    base = rows[0].bound
    if base is None or best is None:
        return 0.0
    big_m_gap = sign * (best - base)
    no_gap = big_m_gap <= tol.COMPARISON_NO_GAP * max(1.0, abs(base))
    for row in rows:
        if row.bound is not None:
            share = 1.0 if no_gap else min(sign * (row.bound - base) / big_m_gap, 1.0)
            row.gap_closed = share if abs(share) > tol.STALL else 0.0
    return 0.0 if no_gap else big_m_gap
