"""Guards around the subsolvers, which turn an exception into a failed solve or an orderly stop of the search."""

import math
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from pyomo_minlpext import tolerances as tol
from pyomo_minlpext.core.compiled import Floats
from pyomo_minlpext.core.control import work
from pyomo_minlpext.core.control.budget import Budget, Status, Stop
from pyomo_minlpext.core.problem.problem import Box
from pyomo_minlpext.engines.protocols import EngineStatus, LinearEngines, LpEngine, Milp, MilpResult
from pyomo_minlpext.errors import DebugSolutionError, SubsolverError

#: The exceptions that pass through a guard, since they come from our own code or from a lack of memory.
_PASSED_THROUGH = (Stop, MemoryError, DebugSolutionError, SubsolverError)
#: The fallback for a call whose failure leaves the engine's model in an unknown state. It stops the search.
FATAL = object()


def call_guarded(budget: Budget, fallback: Any, function: Callable[..., Any], *arguments: Any) -> Any:
    """Return ``function(*arguments)``, or record its error in the budget and return ``fallback``.

    If the fallback is ``FATAL``, an error raises ``Stop`` instead.
    """
    try:
        return function(*arguments)
    except _PASSED_THROUGH:
        raise
    except Exception as error:
        budget.events["subsolver errors"] += 1
        budget.last_error = f"{type(error).__name__}: {error}"
        if fallback is FATAL:
            raise Stop(Status.SUBSOLVER_FAILURE) from None
        return fallback


class _GuardedLp:
    """An ``LpEngine`` with guarded methods. A failed change stops the search; a failed solve or query does not."""

    def __init__(self, engine: Callable[[Floats, Box], LpEngine], budget: Budget, cost: Floats, box: Box) -> None:
        lp = call_guarded(budget, FATAL, engine, cost, box)
        fallbacks = dict.fromkeys(("add_rows", "delete_rows", "set_cost"), FATAL)
        fallbacks |= {"solve": EngineStatus.FAILED, "solution": (np.empty(0), np.empty(0)), "pivots": 0}
        fallbacks |= dict.fromkeys(("farkas", "ray", "basis_status", "handle"))
        for name, fallback in fallbacks.items():
            setattr(self, name, partial(call_guarded, budget, fallback, getattr(lp, name)))


def guarded(engines: LinearEngines, budget: Budget) -> LinearEngines:
    """Return the engines with all their calls guarded.

    A MILP result that contradicts itself counts as a failure. An exception from one of the MILP's callbacks is not the
    engine's fault, and so is raised again.
    """

    def milp(problem: Milp, seconds: float, nodes: float) -> MilpResult:
        callback_errors: list[Exception] = []

        def recording_errors(function: Callable[..., Any], *arguments: Any) -> Any:
            try:
                return function(*arguments)
            except Exception as error:  # such as one from the user's callback
                callback_errors.append(error)
                raise

        problem.lazy = problem.lazy and partial(recording_errors, problem.lazy)
        problem.should_stop = problem.should_stop and partial(recording_errors, problem.should_stop)
        failure = MilpResult(EngineStatus.FAILED, -math.inf, 0)
        result = call_guarded(budget, failure, engines.milp, problem, seconds, nodes)
        budget.work += work.of_milp(len(problem.cost), len(problem.rows.lo), len(problem.rows.idx), result.nodes)
        if callback_errors:
            raise callback_errors[0]
        return result if _is_consistent(problem, result) else failure

    lp: Any = partial(_GuardedLp, engines.lp, budget)
    return engines._replace(lp=lp, milp=milp)


def _is_consistent(milp: Milp, result: MilpResult) -> bool:
    """Whether the status, the bound and the points agree. That is all that can be checked of a MILP's result."""
    if math.isnan(result.bound) or not all(len(x) == len(milp.cost) and np.isfinite(x).all() for x in result.points):
        return False
    is_infeasible = result.status == EngineStatus.INFEASIBLE
    if not result.points:
        return result.status != EngineStatus.OPTIMAL and (result.bound < math.inf or is_infeasible)
    best = milp.offset + float(milp.cost @ result.points[0])
    return not is_infeasible and result.bound <= best + tol.ENGINE_AGREEMENT * max(1.0, abs(best))
