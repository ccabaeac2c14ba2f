"""HiGHS as the LP and MILP engine."""

import math
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext
from typing import Any

import highspy
import numpy as np

from pyomo_minlpext import tolerances as tol
from pyomo_minlpext.core.compiled import Floats, Ints
from pyomo_minlpext.core.control.interrupts import deferred_interrupts
from pyomo_minlpext.core.problem.problem import Box
from pyomo_minlpext.core.problem.tape import Matrix
from pyomo_minlpext.engines.protocols import (
    LARGE_LP,
    EngineStatus,
    LinearEngines,
    LoadedBox,
    LpEngine,
    Milp,
    MilpResult,
)
from pyomo_minlpext.engines.simplex.engine import SimplexLp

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
#: The largest value of an integer option.
_MAX_INT = 2**31 - 1
#: The values of the option ``simplex_strategy``.
_DUAL, _PRIMAL = 1, 4
#: An LP solve returns to Python after this many seconds at first, and less often once it has run for long.
_SLICE_SECONDS = 0.7
#: Our basis status for each of HiGHS's, which are in order: lower, basic, upper, zero, nonbasic.
_BASIS_STATUS = np.array([1.0, np.nan, -1.0, 0.0, 0.0])
#: LPs of up to this many columns go to our own simplex method, which ends a node's LP before HiGHS would make its first
#: pivot. Its pivots cost in proportion to the LP's size, so HiGHS catches up on larger ones.
MAX_OWN_COLUMNS = 20_000
#: The pivots on a presolved LP after which the interior-point method takes over.
_PIVOTS_BEFORE_IPM = 6000


def _raise_on_error(status: Any, what: str) -> None:
    """Raise ``ValueError`` if HiGHS returned an error, after which its model is no longer the one that we intend.

    A warning, such as for a dropped entry, is ignored: the model keeps its rows and columns.
    """
    if status == highspy.HighsStatus.kError:
        raise ValueError(f"HiGHS refused {what}")


def _new_model(cost: Floats, box: Box, **options: object) -> Any:
    """Return a silent, single-threaded HiGHS model with these columns and options, and no rows."""
    highs = highspy.Highs()
    for name, value in {
        "output_flag": False,
        "threads": 1,
        "small_matrix_value": tol.HIGHS_SMALLEST_ENTRY,
        **options,
    }.items():
        _raise_on_error(highs.setOptionValue(name, value), f"the option {name}")
    _raise_on_error(highs.addVars(len(cost), box.lb, box.ub), "the bounds")
    _raise_on_error(highs.changeColsCost(len(cost), np.arange(len(cost)), cost), "the costs")
    return highs


def _add_rows(highs: Any, rows: Matrix) -> None:
    status = highs.addRows(len(rows.lo), rows.lo, rows.hi, len(rows.val), rows.ptr[:-1], rows.idx, rows.val)
    _raise_on_error(status, "a row, as it does if a number in it is above 1e15")


def _run(highs: Any, seconds: float) -> tuple[Any, int]:
    """Solve an LP, and return HiGHS's model status and the number of pivots.

    It runs in slices of time, between which Python acts on Ctrl-C. HiGHS's clock runs on across the solves of one
    model, so each time limit is counted from its current reading.
    """
    now = highs.getRunTime()
    count = 0
    pivots = 0
    deadline = now + seconds
    while True:
        count += 1
        until = min(deadline, now + _SLICE_SECONDS * (1 + count // 20))
        highs.setOptionValue("time_limit", until)
        if highs.run() == highspy.HighsStatus.kError:
            return _STATUS.kSolveError, pivots
        is_valid, iterations = highs.getInfoValue("simplex_iteration_count")
        pivots += iterations if is_valid == highspy.HighsStatus.kOk else 0
        if (status := highs.getModelStatus()) != _STATUS.kTimeLimit or until == deadline:
            return status, pivots
        now = highs.getRunTime()


class HighsLp:
    """An ``LpEngine`` on HiGHS's simplex method, with Devex pricing.

    A large LP that has no basis yet is presolved. If it takes many pivots even so, an interior-point method takes over.
    """

    def __init__(self, cost: Floats, box: Box) -> None:
        self._highs = _new_model(cost, box, presolve="off", simplex_dual_edge_weight_strategy=1)
        self._options: dict[str, float] = {}
        self._box = LoadedBox(box)
        self._cost_changed = False
        self._pivots = 0
        self._has_run = False

    def add_rows(self, rows: Matrix) -> None:
        """Append rows to the LP."""
        _add_rows(self._highs, rows)

    def delete_rows(self, rows: Ints) -> None:
        """Delete the rows with these numbers."""
        _raise_on_error(self._highs.deleteRows(len(rows), rows), "to delete rows")

    def set_cost(self, cost: Floats) -> None:
        """Replace the objective's coefficients."""
        _raise_on_error(self._highs.changeColsCost(len(cost), np.arange(len(cost)), cost), "the costs")
        self._cost_changed = True

    def _set_option(self, name: str, value: float) -> None:
        """Set an option of HiGHS, unless it has this value already."""
        if self._options.get(name) != value:
            self._options[name] = value
            self._highs.setOptionValue(name, value)

    def solve(self, box: Box, seconds: float, cutoff: float, pivots: int, from_scratch: bool) -> EngineStatus:
        """Load the bounds that have changed and solve the LP, as ``LpEngine.solve`` describes."""
        highs = self._highs
        if len(changed := self._box.update(box)):
            status = highs.changeColsBounds(len(changed), changed, box.lb[changed], box.ub[changed])
            if status == highspy.HighsStatus.kError:
                self._box.invalidate(changed)
                return EngineStatus.FAILED
        self._set_option("objective_bound", cutoff)
        self._set_option("simplex_iteration_limit", min(pivots, _MAX_INT))
        self._set_option(
            "primal_feasibility_tolerance", tol.STRICT_LP_FEASIBILITY if from_scratch else tol.LP_FEASIBILITY
        )
        self._set_option("dual_feasibility_tolerance", tol.STRICT_LP_OPTIMALITY if from_scratch else tol.LP_OPTIMALITY)
        # A new cost leaves the basis feasible, which suits the primal method; any other change suits the dual.
        self._set_option("simplex_strategy", _PRIMAL if self._cost_changed and not from_scratch else _DUAL)
        self._cost_changed = False
        if from_scratch:
            highs.clearSolver()
        size = highs.getNumCol() + highs.getNumRow()
        self._pivots = 0
        if size >= LARGE_LP and pivots >= size and not self._has_run and not from_scratch:
            seconds = self._find_first_basis(seconds)
        status, more_pivots = _run(highs, seconds)
        self._has_run = True
        self._pivots = self._pivots + more_pivots
        return _STATUSES.get(status, EngineStatus.FAILED)

    def _find_first_basis(self, seconds: float) -> float:
        """Solve with presolve, and return the seconds that are left. The plain run that follows gives certificates."""
        highs = self._highs
        deadline = self._highs.getRunTime() + seconds
        highs.setOptionValue("presolve", "on")
        for solver in ("simplex", "ipm"):
            highs.setOptionValue("solver", solver)
            highs.setOptionValue("time_limit", deadline)
            self._set_option("simplex_iteration_limit", _PIVOTS_BEFORE_IPM if solver == "simplex" else _MAX_INT)
            self._set_option("objective_bound", math.inf)
            highs.run()
            self._pivots += _PIVOTS_BEFORE_IPM if solver == "ipm" else max(highs.getInfo().simplex_iteration_count, 0)
            if highs.getModelStatus() != _STATUS.kIterationLimit:
                break
        highs.setOptionValue("presolve", "off")
        highs.setOptionValue("solver", "simplex")
        self._set_option("simplex_iteration_limit", _MAX_INT)
        return max(deadline - highs.getRunTime(), 0.0)

    def handle(self, rows: int, entries: int, solves: int) -> None:
        """Return None, since no kernel can call this engine."""

    def pivots(self) -> int:
        """Return the number of pivots of the last solve."""
        return self._pivots

    def solution(self) -> tuple[Floats, Floats]:
        """Return the point and the rows' multipliers of the last solve."""
        solution = self._highs.getSolution()
        return np.array(solution.col_value, dtype=float), np.array(solution.row_dual, dtype=float)

    def farkas(self) -> Floats | None:
        """Return row multipliers that prove the last LP infeasible, or None if HiGHS has none."""
        _, found, ray = self._highs.getDualRay()
        return np.array(ray, dtype=float) if found else None

    def ray(self) -> Floats | None:
        """Return a direction in which the last LP is unbounded, or None if HiGHS has none."""
        _, found, ray = self._highs.getPrimalRay()
        return np.array(ray, dtype=float) if found else None

    def basis_status(self) -> Floats | None:
        """Return the basis in the encoding of ``LpEngine.basis_status``, or None if HiGHS has no valid one."""
        basis = self._highs.getBasis()
        return _BASIS_STATUS[[int(status) for status in basis.col_status + basis.row_status]] if basis.valid else None


def lp_engine(cost: Floats, box: Box) -> LpEngine:
    """Create an LP without rows: on our simplex method, backed by HiGHS; or, if it is huge, on HiGHS alone."""
    return SimplexLp(HighsLp, cost, box) if 0 < len(cost) <= MAX_OWN_COLUMNS else HighsLp(cost, box)


class WarmStartedLp:
    """Solves a sequence of LPs with the same dimensions but different data, each from the basis of the last."""

    def __init__(self) -> None:
        options = {
            "presolve": "off",
            "simplex_dual_edge_weight_strategy": 1,
            "primal_feasibility_tolerance": tol.STRICT_LP_FEASIBILITY,
        }
        self._highs = _new_model(np.empty(0), Box(np.empty(0), np.empty(0)), **options)
        self._basis: Any = None
        #: The pivots of all the solves so far.
        self.pivots = 0

    def solve(self, cost: Floats, box: Box, rows: Matrix, seconds: float) -> Floats | None:
        """Return an optimal point of the LP, or None if HiGHS finds none within the limits on time and pivots."""
        highs = self._highs
        sizes = (len(cost), len(rows.lo), len(rows.val))
        matrix = rows.ptr[:-1].astype(np.int32), rows.idx.astype(np.int32), rows.val
        by_row = 2
        minimise = 1
        continuous = np.zeros(len(cost), np.int32)
        status = highs.passModel(*sizes, by_row, minimise, 0.0, cost, *box, rows.lo, rows.hi, *matrix, continuous)
        if status == highspy.HighsStatus.kError:
            return None
        if self._basis is not None:
            highs.setBasis(self._basis)
        highs.setOptionValue("simplex_iteration_limit", 500 + 5 * len(rows.lo))
        status, pivots = _run(highs, seconds)
        self.pivots += pivots
        if status != _STATUS.kOptimal:
            return None
        self._basis = highs.getBasis()
        return np.array(highs.getSolution().col_value, dtype=float)


def solve_milp(milp: Milp, seconds: float, nodes: float) -> MilpResult:
    """Solve a MILP with HiGHS within the limits on seconds and nodes. ``milp.lazy`` is not supported."""
    highs = _new_model(
        milp.cost,
        milp.box,
        time_limit=seconds,
        mip_max_nodes=int(min(nodes, _MAX_INT)),
        mip_rel_gap=milp.rel_gap,
        mip_abs_gap=milp.abs_gap,
        mip_feasibility_tolerance=milp.tolerance,
        primal_feasibility_tolerance=milp.tolerance,
        mip_heuristic_run_feasibility_jump=False,
        random_seed=milp.seed % _MAX_INT,
    )
    _add_rows(highs, milp.rows)
    _raise_on_error(highs.changeObjectiveOffset(milp.offset), "the objective's constant")
    columns = np.flatnonzero(milp.integer)
    _raise_on_error(highs.changeColsIntegrality(len(columns), columns, np.ones(len(columns), np.uint8)), "the integers")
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
    _raise_on_error(outcome, "to solve a MILP")
    status = _STATUSES.get(highs.getModelStatus(), EngineStatus.FAILED)
    info = highs.getInfo()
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
    """Return a context that holds HiGHS's LP and MILP engines. It has nothing to open or close."""
    return nullcontext(LinearEngines(lp_engine, solve_milp, takes_lazy_rows=False))


@contextmanager
def fresh_scheduler() -> Iterator[None]:
    """Return a context that resets HiGHS's global thread scheduler at its start and at its end.

    HiGHS fixes the number of threads at the first run in a process, and fails a run that asks for another number. The
    resets keep our runs and the user's own apart.
    """
    highspy.Highs.resetGlobalScheduler(True)
    try:
        yield
    finally:
        highspy.Highs.resetGlobalScheduler(True)
