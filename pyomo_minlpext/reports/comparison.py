"""``compare_formulations``: big-M or hull? Each is built on a copy, bounded and solved."""

import logging
import math
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from time import perf_counter
from typing import Any, NamedTuple

from pyomo.common.config import Bool, ConfigDict, ConfigValue
from pyomo.common.errors import ApplicationError
from pyomo.contrib.solver.common.factory import SolverFactory as NewSolverFactory
from pyomo.core import Constraint
from pyomo.opt import SolverFactory

from pyomo_minlpext.compiled import load_kernels
from pyomo_minlpext.configuration import number, set_options
from pyomo_minlpext.control.budget import Status, Stop
from pyomo_minlpext.control.settings import Settings
from pyomo_minlpext.control.watch import Control
from pyomo_minlpext.errors import OptionError
from pyomo_minlpext.reading.model import Reading, read
from pyomo_minlpext.reports.formulations import FORMULATIONS
from pyomo_minlpext.reports.log import gap
from pyomo_minlpext.reports.table import Comparison, FormulationRow
from pyomo_minlpext.reports.text import figure
from pyomo_minlpext.search.solve import solve as solve_problem

_STATUSES = {
    "convergenceCriteriaSatisfied": "optimal",
    "provenInfeasible": "infeasible",
    "maxTimeLimit": "time limit",
}


class _Answer(NamedTuple):
    status: str
    objective: float | None
    bound: float | None
    nodes: int | None


def compare_formulations(
    model: Any,
    solver: str = "minlpext",
    *,
    solve: bool = True,
    time_limit: float = 60.0,
    formulations: Iterable[str] | None = None,
    options: dict[str, Any] | None = None,
    tee: bool = True,
) -> Comparison:
    """Compare big-M, multiple big-M, hull, and big-M with ST and with MT cuts. The model is not changed.

    ``solver`` is any name that Pyomo knows, and gets ``options``. ``time_limit`` holds for each build and each
    solve. ``formulations`` picks rows by name. ``tee`` shows the progress.
    """
    config = ConfigDict()
    for name, domain in {"time_limit": number(float), "solve": Bool, "tee": Bool}.items():
        config.declare(name, ConfigValue(math.inf if name == "time_limit" else True, domain))
    set_options(config, {"time_limit": time_limit, "solve": solve, "tee": tee}, "compare_formulations")
    names = _chosen(formulations)
    sign = read(model).sign
    runner = _Runner(solver, config.time_limit, options or {}, sign)
    load_kernels()
    rows: list[FormulationRow] = []
    with _quiet():
        for name in names:
            if config.tee:
                print(f"[{len(rows) + 1}/{len(names)}] {name} ...", end=" ", flush=True)
            rows.append(row := _measure(model, name, runner, config.solve))
            if config.tee:
                print(row.note or f"bound {figure(row.bound)}, {row.status or 'built'} in {row.seconds():.2f} s")
        _share_gap(model, rows, runner)
    return Comparison(model.name, solver if config.solve else None, rows)


def _chosen(formulations: Iterable[str] | None) -> list[str]:
    asked = list(
        FORMULATIONS if formulations is None else [formulations] if isinstance(formulations, str) else formulations
    )
    for name in asked:
        if name not in FORMULATIONS:
            raise OptionError(
                f"Option 'formulations' holds {name!r}; the names are {', '.join(map(repr, FORMULATIONS))}."
            )
    return [name for k, name in enumerate(FORMULATIONS) if name in asked or k == 0]


@contextmanager
def _quiet() -> Iterator[None]:
    """Pyomo's warnings about the copies would only confuse: a failure is in its row's note."""
    logger = logging.getLogger("pyomo")
    level = logger.level
    logger.setLevel(logging.CRITICAL)
    try:
        yield
    finally:
        logger.setLevel(level)


class _Runner:
    """A named solver, through the new interface where it has one, since only that reports nodes."""

    def __init__(self, name: str, seconds: float, options: dict[str, Any], sign: float) -> None:
        self.name, self.seconds, self.sign = name, seconds, sign
        self._new_style = isinstance(name, str) and name in NewSolverFactory
        self._options = {"cut_strengthening": "none"} | options if name == "minlpext" else options
        available = False
        with _quiet(), suppress(ApplicationError):
            solver = isinstance(name, str) and (NewSolverFactory if self._new_style else SolverFactory)(name)
            available = solver and (solver.available() if self._new_style else solver.available(exception_flag=False))
        if not available:
            raise OptionError(f"Option 'solver' is {name!r}, which is not the name of an available Pyomo solver.")
        if name == "minlpext":
            NewSolverFactory(name, **options)  # a bad option is the caller's error, not a row's

    def solve(self, model: Any) -> _Answer:
        limit = self.seconds if self.seconds < math.inf else None
        if not self._new_style:
            results = SolverFactory(self.name).solve(
                model, timelimit=limit, load_solutions=False, options=self._options
            )
            ends = [_finite(results.problem.lower_bound), _finite(results.problem.upper_bound)][:: int(self.sign)]
            status = str(results.solver.termination_condition)
            nodes = _finite(results.solver.statistics.branch_and_bound.number_of_created_subproblems)
            return _Answer(_STATUSES.get(status, status), ends[1], ends[0], None if nodes is None else int(nodes))
        results = NewSolverFactory(self.name).solve(
            model,
            time_limit=limit,
            load_solutions=False,
            raise_exception_on_nonoptimal_result=False,
            solver_options=self._options,
        )
        status = results.termination_condition.name
        counts = (results.extra_info.value().get(key) for key in ("nodes", "NNodes", "NodeCount", "mip_node_count"))
        nodes = next((int(count) for count in counts if count is not None), None)
        return _Answer(
            _STATUSES.get(status, status), _finite(results.incumbent_objective), _finite(results.objective_bound), nodes
        )


def _finite(value: Any) -> float | None:
    return float(value) if isinstance(value, int | float) and abs(value) < 1e20 else None


def _measure(model: Any, name: str, runner: _Runner, solve: bool) -> FormulationRow:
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
            row.status, row.objective, proved, row.nodes = runner.solve(copy)
            row.solve_seconds = perf_counter() - started
            row.final_gap = None if row.objective is None or proved is None else gap(row.objective, proved)
    except Stop:
        row.note = f"{step} within the time limit"
    except Exception as error:  # whatever Pyomo or the solver raises is this row's result
        row.note = f"{step}: {' '.join(str(error).split()) or type(error).__name__}"
    return row


def _relaxation_bound(reading: Reading, runner: _Runner) -> tuple[float | None, str]:
    problem, settings = (
        reading.problem.continuous(),
        Settings(time_limit=runner.seconds, rel_gap=1e-6, algorithm="lp_bb"),
    )
    outcome = solve_problem(problem, settings, Control.of(problem, settings))
    note = "" if outcome.status == Status.OPTIMAL else f"its relaxation ended as '{outcome.status.value}'"
    return _finite(reading.sign * outcome.bound), note


def _share_gap(model: Any, rows: list[FormulationRow], runner: _Runner) -> None:
    sign, base = runner.sign, rows[0].bound
    found = [row.objective for row in rows if row.objective is not None]
    if base is not None and not found and not any(row.status for row in rows):
        # The share needs an objective to measure against.
        results = SolverFactory("minlpext").solve(model.clone(), time_limit=runner.seconds, load_solutions=False)
        found = [results.incumbent_objective] * (results.incumbent_objective is not None)
    if base is None or not found:
        return
    whole = min(sign * value for value in found) - sign * base
    for row in rows:
        if row.bound is not None:
            closed = whole <= 1e-5 * max(1.0, abs(base))
            share = 1.0 if closed else min(sign * (row.bound - base) / whole, 1.0)
            row.gap_closed = share if abs(share) > 1e-4 else 0.0
