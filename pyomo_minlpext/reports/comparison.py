"""``compare_formulations``: build each formulation of a GDP on a copy, bound its relaxation, and solve it."""

import math
from collections.abc import Iterable, Iterator
from contextlib import closing
from time import perf_counter
from typing import Any, NamedTuple

from pyomo.common.config import Bool, ConfigDict, ConfigValue
from pyomo.core import Constraint
from pyomo.opt import SolverFactory

from pyomo_minlpext import tolerances as tol
from pyomo_minlpext.algorithms.solve import solve as solve_problem
from pyomo_minlpext.compiled import load_kernels
from pyomo_minlpext.configuration import number, set_options, worker_options
from pyomo_minlpext.control.budget import Budget, Status, Stop
from pyomo_minlpext.control.control import Control
from pyomo_minlpext.control.settings import Settings
from pyomo_minlpext.errors import OptionError
from pyomo_minlpext.parallel.worker_pool import WorkerPool
from pyomo_minlpext.reading.model import Reading, read
from pyomo_minlpext.reports.formulations import FORMULATIONS
from pyomo_minlpext.reports.log import relative_gap
from pyomo_minlpext.reports.model_pickling import RuleNeeded, pickle_for_workers
from pyomo_minlpext.reports.named_solver import NamedSolver, finite, quiet
from pyomo_minlpext.reports.table import Comparison, FormulationRow
from pyomo_minlpext.reports.text import format_number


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
) -> Comparison:
    """Compare big-M, multiple big-M, hull, and big-M with ST and with MT cuts. The model is not changed.

    ``solver`` is any name that Pyomo knows, and gets ``options``. ``time_limit`` holds for each build and each
    solve. ``formulations`` picks formulations by name; big-M is always included. With ``solve=False`` they are only
    built and bounded. ``tee`` shows the progress. They run in parallel on ``threads`` processes, or on an ``executor``.
    """
    config = ConfigDict()
    for name, domain in {"time_limit": number(float), "solve": Bool, "tee": Bool}.items():
        config.declare(name, ConfigValue(math.inf if name == "time_limit" else True, domain))
    for name, option in worker_options().items():
        config.declare(name, option)
    asked = {"time_limit": time_limit, "solve": solve, "tee": tee, "threads": threads, "executor": executor}
    set_options(config, asked, "compare_formulations")
    names = _chosen_names(formulations)
    sign = read(model).sign
    given = ({"cut_strengthening": "none"} if solver == "minlpext" else {}) | (options or {})
    runner = _Runner(NamedSolver(solver, given), config.time_limit, sign)
    load_kernels()
    found: dict[str, FormulationRow] = {}
    show = print if config.tee else lambda *_, **__: None
    with quiet(), closing(WorkerPool(config.threads, config.executor, Budget(Settings()))) as workers:
        for row in _measure_in_parallel(workers, names, (model, runner, config.solve)):
            found[row.name] = row
            show(f"[{len(found)}/{len(names)}] {row.name} ...", _summary(row), flush=True)
        for name in (name for name in names if name not in found):
            show(f"[{len(found) + 1}/{len(names)}] {name} ...", end=" ", flush=True)
            found[name] = _measure(model, name, runner, config.solve)
            show(_summary(found[name]))
        rows = [found[name] for name in names]
        _set_gap_closed(model, rows, runner)
    return Comparison(model.name, solver if config.solve else None, rows)


def _summary(row: FormulationRow) -> str:
    """The text that the progress display shows for a finished formulation."""
    return row.note or f"bound {format_number(row.bound)}, {row.status or 'built'} in {row.seconds():.2f} s"


def _chosen_names(formulations: Iterable[str] | None) -> list[str]:
    """The names that were asked for, checked and in the table's order. Big-M, the baseline, is always included."""
    asked = list(
        FORMULATIONS if formulations is None else [formulations] if isinstance(formulations, str) else formulations
    )
    for name in asked:
        if name not in FORMULATIONS:
            raise OptionError(
                f"Option 'formulations' holds {name!r}; the names are {', '.join(map(repr, FORMULATIONS))}."
            )
    return [name for k, name in enumerate(FORMULATIONS) if name in asked or k == 0]


class _Runner(NamedTuple):
    """The solver for the formulations, the time limit of each step, and the sign of the objective (-1 to maximise)."""

    solver: NamedSolver
    seconds: float
    sign: float


def _measure_on_worker(contents: tuple[Any, _Runner, bool], name: str) -> FormulationRow | None:
    """A worker's task: ``_measure`` for one formulation. None if that needs a function that was not pickled."""
    try:
        with quiet():
            return _measure(contents[0], name, *contents[1:])
    except RuleNeeded:
        return None


def _measure_in_parallel(
    workers: WorkerPool, names: list[str], contents: tuple[Any, _Runner, bool]
) -> Iterator[FormulationRow]:
    """Yield the rows that the workers could measure, and leave the rest to the caller.

    There are none without workers, or if the model cannot be pickled.
    """
    shared = pickle_for_workers(contents) if workers.is_enabled() else None
    yield from (row for _, row in workers.map(shared, _measure_on_worker, names) if row) if shared else ()


def _measure(model: Any, name: str, runner: _Runner, solve: bool) -> FormulationRow:
    """Build a formulation on a clone, bound it, and solve it if asked. A failure becomes the row's note."""
    row, copy, step = FormulationRow(name), model.clone(), "cannot be built"
    try:
        started = perf_counter()
        FORMULATIONS[name](copy, runner.seconds)
        row.build_seconds, reading = perf_counter() - started, read(copy)
        row.variables = len(reading.columns.components)
        row.constraints = sum(1 for _ in copy.component_data_objects(Constraint, active=True))
        step = "has no bound"
        row.bound, row.note = _relaxation_bound(reading, runner)
        if solve:
            step, started = "was not solved", perf_counter()
            row.status, row.objective, dual_bound, row.nodes, _ = runner.solver.solve(copy, runner.seconds, runner.sign)
            row.solve_seconds = perf_counter() - started
            row.final_gap = (
                None if row.objective is None or dual_bound is None else relative_gap(row.objective, dual_bound)
            )
    except Stop:
        row.note = f"{step} within the time limit"
    except Exception as error:  # whatever Pyomo or the solver raises is this row's result
        row.note = f"{step}: {' '.join(str(error).split()) or type(error).__name__}"
    return row


def _relaxation_bound(reading: Reading, runner: _Runner) -> tuple[float | None, str]:
    """The bound of the continuous relaxation in the model's own sense, and a note if that was not solved."""
    problem, settings = (
        reading.problem.continuous(),
        Settings(time_limit=runner.seconds, rel_gap=tol.COMPARISON_GAP, algorithm="lp_bb"),
    )
    outcome = solve_problem(problem, settings, Control.of(problem, settings))
    note = "" if outcome.status == Status.OPTIMAL else f"its relaxation ended as '{outcome.status.value}'"
    return finite(reading.sign * outcome.bound), note


def _set_gap_closed(model: Any, rows: list[FormulationRow], runner: _Runner) -> None:
    """Set each row's ``gap_closed``: the share that its bound closes of big-M's gap to the best objective."""
    sign, base = runner.sign, rows[0].bound
    found = [row.objective for row in rows if row.objective is not None]
    if base is not None and not found and not any(row.status for row in rows):
        # The share needs an objective to measure against.
        results = SolverFactory("minlpext").solve(model.clone(), time_limit=runner.seconds, load_solutions=False)
        found = [results.incumbent_objective] * (results.incumbent_objective is not None)
    if base is None or not found:
        return
    big_m_gap = min(sign * value for value in found) - sign * base
    for row in rows:
        if row.bound is not None:
            no_gap = big_m_gap <= tol.COMPARISON_NO_GAP * max(1.0, abs(base))
            share = 1.0 if no_gap else min(sign * (row.bound - base) / big_m_gap, 1.0)
            row.gap_closed = share if abs(share) > tol.STALL else 0.0
