"""A wrapper that runs any solver that Pyomo knows by name, and returns its result in a common form."""

import logging
import math
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from typing import Any, NamedTuple

from pyomo.common.errors import ApplicationError
from pyomo.contrib.solver.common.factory import SolverFactory as NewSolverFactory
from pyomo.opt import SolverFactory

from pyomo_minlpext import tolerances as tol
from pyomo_minlpext.errors import OptionError, logger

#: Our words for Pyomo's termination conditions. Any other is passed on as it is.
_STATUSES = {
    "convergenceCriteriaSatisfied": "optimal",
    "provenInfeasible": "infeasible",
    "maxTimeLimit": "time limit",
    "userInterrupt": "interrupted",
}

#: The option that seeds a solver, by a word in its name.
_SEED_OPTIONS = {"minlpext": "seed", "gurobi": "Seed", "scip": "randomization/randomseedshift", "highs": "random_seed"}


class SolverResult(NamedTuple):
    """What a named solver found, in the model's own sense. A number is None if it is unknown or infinite."""

    status: str
    objective: float | None
    bound: float | None
    nodes: int | None
    #: Puts the solution into the model's variables.
    load: Callable[[], object]


@contextmanager
def quiet() -> Iterator[None]:
    """Silence Pyomo's logger and ours, whose warnings about models that the user never sees would only confuse."""
    with ExitStack() as restore:
        for each in (logging.getLogger("pyomo"), logger):
            restore.callback(each.setLevel, each.level)
            each.setLevel(logging.CRITICAL)
        yield


def finite(value: Any) -> float | None:
    """The value as a float, or None if it is not a number or is so large that it stands for infinity."""
    return float(value) if isinstance(value, int | float) and abs(value) < tol.SOLVER_INFINITY else None


class NamedSolver:
    """A Pyomo solver, given by its name and options. One that is not available raises ``OptionError``.

    It runs through Pyomo's new solver interface where it has one, since the classic one seldom reports nodes.
    """

    def __init__(self, name: str, options: dict[str, Any]) -> None:
        self.name = name
        self._options = options
        self._new_style = isinstance(name, str) and name in NewSolverFactory
        available = False
        with quiet(), suppress(ApplicationError):
            solver = isinstance(name, str) and (NewSolverFactory if self._new_style else SolverFactory)(name)
            available = solver and (solver.available() if self._new_style else solver.available(exception_flag=False))
        if not available:
            raise OptionError(f"Option 'solver' is {name!r}, which is not the name of an available Pyomo solver.")
        if name == "minlpext":
            NewSolverFactory(name, **options)  # a bad option is the caller's error, not a model's

    def with_seed(self, seed: int) -> "NamedSolver":
        """The same solver with another random seed. Raises ``OptionError`` if it is not known how to set that."""
        option = next((option for word, option in _SEED_OPTIONS.items() if word in self.name), None)
        if option is None:
            raise OptionError(f"Option 'seeds' needs one of the solvers {', '.join(_SEED_OPTIONS)}, not {self.name!r}.")
        return NamedSolver(self.name, self._options | {option: self._options.get(option, 0) + seed})

    def solve(self, model: Any, seconds: float, sign: float = 1.0) -> SolverResult:
        """Solve the model within ``seconds``, without loading the solution. ``sign`` is -1 for a maximisation."""
        limit = seconds if seconds < math.inf else None
        if not self._new_style:
            return self._solve_classic(model, limit, sign)
        results = NewSolverFactory(self.name).solve(
            model,
            time_limit=limit,
            load_solutions=False,
            raise_exception_on_nonoptimal_result=False,
            solver_options=self._options,
        )
        status = results.termination_condition.name
        counts = (results.extra_info.value().get(key) for key in ("nodes", "NNodes", "NodeCount", "mip_node_count"))
        return SolverResult(
            _STATUSES.get(status, status),
            finite(results.incumbent_objective),
            finite(results.objective_bound),
            next((int(count) for count in counts if count is not None), None),
            lambda: results.solution_loader.load_vars(),
        )

    def _solve_classic(self, model: Any, limit: float | None, sign: float) -> SolverResult:
        results = SolverFactory(self.name).solve(model, timelimit=limit, load_solutions=False, options=self._options)
        lower, upper = finite(results.problem.lower_bound), finite(results.problem.upper_bound)
        objective, bound = (upper, lower) if sign > 0 else (lower, upper)
        condition = str(results.solver.termination_condition)
        status = _STATUSES.get(condition, condition)
        nodes = finite(results.solver.statistics.branch_and_bound.number_of_created_subproblems)
        count = None if nodes is None else int(nodes)
        return SolverResult(status, objective, bound, count, lambda: model.solutions.load_from(results))
