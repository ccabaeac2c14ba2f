"""HiGHS as the LP and MILP engine."""

import math
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext
from typing import Any

import highspy
import numpy as np

from pyomo_minlpext import tolerances as tol
from pyomo_minlpext.compiled import Floats, Ints
from pyomo_minlpext.control.interrupts import deferred_interrupts
from pyomo_minlpext.engines.protocols import EngineStatus, LinearEngines, LoadedBox, LpEngine, Milp, MilpResult
from pyomo_minlpext.engines.simplex.engine import SimplexLp
from pyomo_minlpext.problem.problem import Box
from pyomo_minlpext.problem.tape import Matrix

_STATUS = highspy.HighsModelStatus
_STATUSES = {
    _STATUS.kOptimal: EngineStatus.OPTIMAL,
    _STATUS.kInfeasible: EngineStatus.INFEASIBLE,
    _STATUS.kUnbounded: EngineStatus.UNBOUNDED,
    _STATUS.kUnboundedOrInfeasible: EngineStatus.UNBOUNDED,
    _STATUS.kObjectiveBound: EngineStatus.CUTOFF,
    _STATUS.kIterationLimit: EngineStatus.LIMIT,
    _STATUS.kTimeLimit: EngineStatus.LIMIT,
    _STATUS.kSolutionLimit: EngineStatus.LIMIT,
    _STATUS.kInterrupt: EngineStatus.LIMIT,
}
_MOST = 2**31 - 1
_DUAL, _PRIMAL = 1, 4
_SLICE = 0.7
#: By HiGHS's status: lower, basic, upper, zero, nonbasic.
_BASIS_STATUS = np.array([1.0, np.nan, -1.0, 0.0, 0.0])
#: Up to this size our dense simplex method goes first, since HiGHS spends longer than that before its first pivot.
MAX_DENSE_COLUMNS = 1000


def _accepted(status: Any, what: str) -> None:
    """After an error HiGHS holds another problem than ours. A warning, as for a dropped entry, leaves its shape."""
    if status == highspy.HighsStatus.kError:
        raise ValueError(f"HiGHS refused {what}")


def _model(cost: Floats, box: Box, **options: object) -> Any:
    highs = highspy.Highs()
    for name, value in {
        "output_flag": False,
        "threads": 1,
        "small_matrix_value": tol.HIGHS_SMALLEST_ENTRY,
        **options,
    }.items():
        _accepted(highs.setOptionValue(name, value), f"the option {name}")
    _accepted(highs.addVars(len(cost), box.lb, box.ub), "the bounds")
    _accepted(highs.changeColsCost(len(cost), np.arange(len(cost)), cost), "the costs")
    return highs


def _add_rows(highs: Any, rows: Matrix) -> None:
    status = highs.addRows(len(rows.lo), rows.lo, rows.hi, len(rows.val), rows.ptr[:-1], rows.idx, rows.val)
    _accepted(status, "a row, as it does if a number in it is above 1e15")


def _run(highs: Any, seconds: float) -> Any:
    """Solve an LP in slices, between which Python can act on Ctrl-C. An LP's clock runs on across solves."""
    now, count = highs.getRunTime(), 0
    deadline = now + seconds
    while True:
        count += 1
        until = min(deadline, now + _SLICE * (1 + count // 20))
        highs.setOptionValue("time_limit", until)
        if highs.run() == highspy.HighsStatus.kError:
            return _STATUS.kSolveError
        if (status := highs.getModelStatus()) != _STATUS.kTimeLimit or until == deadline:
            return status
        now = highs.getRunTime()


class HighsLp:
    def __init__(self, cost: Floats, box: Box) -> None:
        self._highs = _model(cost, box, presolve="off", simplex_dual_edge_weight_strategy=1)
        self._options: dict[str, float] = {}
        self._box, self._new_cost = LoadedBox(box), False

    def add_rows(self, rows: Matrix) -> None:
        _add_rows(self._highs, rows)

    def delete_rows(self, rows: Ints) -> None:
        _accepted(self._highs.deleteRows(len(rows), rows), "to delete rows")

    def set_cost(self, cost: Floats) -> None:
        _accepted(self._highs.changeColsCost(len(cost), np.arange(len(cost)), cost), "the costs")
        self._new_cost = True

    def _set(self, name: str, value: float) -> None:
        if self._options.get(name) != value:
            self._options[name] = value
            self._highs.setOptionValue(name, value)

    def solve(self, box: Box, seconds: float, cutoff: float, pivots: int, from_scratch: bool) -> EngineStatus:
        highs = self._highs
        if len(moved := self._box.follow(box)):
            status = highs.changeColsBounds(len(moved), moved, box.lb[moved], box.ub[moved])
            if status == highspy.HighsStatus.kError:
                self._box.forget(moved)
                return EngineStatus.FAILED
        self._set("objective_bound", cutoff)
        self._set("simplex_iteration_limit", min(pivots, _MOST))
        self._set("primal_feasibility_tolerance", tol.STRICT_LP_FEASIBILITY if from_scratch else tol.LP_FEASIBILITY)
        self._set("dual_feasibility_tolerance", tol.STRICT_LP_OPTIMALITY if from_scratch else tol.LP_OPTIMALITY)
        # A new cost leaves the basis feasible, which suits the primal method; any other change suits the dual.
        self._set("simplex_strategy", _PRIMAL if self._new_cost and not from_scratch else _DUAL)
        self._new_cost = False
        if from_scratch:
            highs.clearSolver()
        return _STATUSES.get(_run(highs, seconds), EngineStatus.FAILED)

    def solution(self) -> tuple[Floats, Floats]:
        solution = self._highs.getSolution()
        return np.array(solution.col_value, dtype=float), np.array(solution.row_dual, dtype=float)

    def farkas(self) -> Floats | None:
        _, found, ray = self._highs.getDualRay()
        return np.array(ray, dtype=float) if found else None

    def ray(self) -> Floats | None:
        _, found, ray = self._highs.getPrimalRay()
        return np.array(ray, dtype=float) if found else None

    def basis_status(self) -> Floats | None:
        basis = self._highs.getBasis()
        return _BASIS_STATUS[[int(status) for status in basis.col_status + basis.row_status]] if basis.valid else None


def lp_engine(cost: Floats, box: Box) -> LpEngine:
    return SimplexLp(HighsLp, cost, box) if 0 < len(cost) <= MAX_DENSE_COLUMNS else HighsLp(cost, box)


class WarmStartedLp:
    """Solves LPs of one size and different numbers, each from the basis of the last."""

    def __init__(self) -> None:
        options = {
            "presolve": "off",
            "simplex_dual_edge_weight_strategy": 1,
            "primal_feasibility_tolerance": tol.STRICT_LP_FEASIBILITY,
        }
        self._highs = _model(np.empty(0), Box(np.empty(0), np.empty(0)), **options)
        self._basis: Any = None

    def solve(self, cost: Floats, box: Box, rows: Matrix, seconds: float) -> Floats | None:
        highs, sizes = self._highs, (len(cost), len(rows.lo), len(rows.val))
        matrix = rows.ptr[:-1].astype(np.int32), rows.idx.astype(np.int32), rows.val
        by_row, minimise, continuous = 2, 1, np.zeros(len(cost), np.int32)
        status = highs.passModel(*sizes, by_row, minimise, 0.0, cost, *box, rows.lo, rows.hi, *matrix, continuous)
        if status == highspy.HighsStatus.kError:
            return None
        if self._basis is not None:
            highs.setBasis(self._basis)
        highs.setOptionValue("simplex_iteration_limit", 500 + 5 * len(rows.lo))
        if _run(highs, seconds) != _STATUS.kOptimal:
            return None
        self._basis = highs.getBasis()
        return np.array(highs.getSolution().col_value, dtype=float)


def solve_milp(milp: Milp, seconds: float, nodes: float) -> MilpResult:
    highs = _model(
        milp.cost,
        milp.box,
        time_limit=seconds,
        mip_max_nodes=int(min(nodes, _MOST)),
        mip_rel_gap=milp.rel_gap,
        mip_abs_gap=milp.abs_gap,
        mip_feasibility_tolerance=tol.LP_FEASIBILITY,
        mip_heuristic_run_feasibility_jump=False,
        random_seed=milp.seed % _MOST,
    )
    _add_rows(highs, milp.rows)
    _accepted(highs.changeObjectiveOffset(milp.offset), "the objective's constant")
    columns = np.flatnonzero(milp.integer)
    _accepted(highs.changeColsIntegrality(len(columns), columns, np.ones(len(columns), np.uint8)), "the integers")
    seen: list[Floats] = []
    improving: list[Floats] = []
    raised: list[BaseException] = []

    def poll(event: Any) -> None:
        try:
            stop = milp.should_stop is not None and milp.should_stop(improving, event.data_out.mip_node_count)
        except BaseException as error:  # HiGHS would swallow it
            raised.append(error)
            stop = True
        event.interrupt(stop or bool(raised or interrupts))

    highs.cbMipSolution.subscribe(lambda event: seen.append(np.array(event.data_out.mip_solution)))
    highs.cbMipImprovingSolution.subscribe(lambda event: improving.append(np.array(event.data_out.mip_solution)))
    highs.cbMipInterrupt.subscribe(poll)
    with deferred_interrupts() as interrupts:
        outcome = highs.run()
    if raised:
        raise raised[0]
    _accepted(outcome, "to solve a MILP")
    status, info = _STATUSES.get(highs.getModelStatus(), EngineStatus.FAILED), highs.getInfo()
    if status == EngineStatus.OPTIMAL:
        seen.append(np.array(highs.getSolution().col_value))
    bound = -math.inf
    if len(columns) and status in (EngineStatus.OPTIMAL, EngineStatus.LIMIT):
        bound = info.mip_dual_bound
    elif status == EngineStatus.OPTIMAL:
        bound = info.objective_function_value
    points = sorted({x.tobytes(): x for x in seen}.values(), key=lambda x: float(milp.cost @ x))
    return MilpResult(status, bound, max(info.mip_node_count, 0), points)


def engines() -> AbstractContextManager[LinearEngines]:
    """HiGHS's engines, which need nothing opened or closed."""
    return nullcontext(LinearEngines(lp_engine, solve_milp, takes_lazy_rows=False))


@contextmanager
def fresh_scheduler() -> Iterator[None]:
    """A context with a thread scheduler of its own. HiGHS fixes its size at the first run, and fails on any other."""
    highspy.Highs.resetGlobalScheduler(True)
    try:
        yield
    finally:
        highspy.Highs.resetGlobalScheduler(True)
