"""The solution loader, which gives the pool's solutions and their duals in terms of the user's components."""

from collections.abc import Sequence
from typing import Any

from pyomo.common.collections import ComponentMap
from pyomo.contrib.solver.common.util import NoDualsError, NoReducedCostsError, NoSolutionError

from pyomo_minlpext.core.compiled import Floats
from pyomo_minlpext.core.control.settings import Settings
from pyomo_minlpext.interface.pyomo_internals import SolutionLoader
from pyomo_minlpext.interface.reading.model import Reading
from pyomo_minlpext.interface.reading.values import load, values_of, with_booleans
from pyomo_minlpext.interface.solver.sensitivities import Sensitivities


class Loader(SolutionLoader):
    """Pyomo's ``SolutionLoader`` for the solution pool.

    ``solutions`` are pairs of a minimisation's objective and a point, in the user's units. Solution 0 is the incumbent,
    and is the current one unless another is selected. Duals are computed when they are first asked for, and their
    local solves get the time limit of ``settings``.
    """

    def __init__(self, reading: Reading, settings: Settings, solutions: list[tuple[float, Floats]]) -> None:
        super().__init__(reading.model)
        self._reading = reading
        self._solutions = solutions
        self._sensitivities = [Sensitivities(reading, settings, point) for _, point in solutions]
        self._current: int | None = None

    def get_number_of_solutions(self) -> int:
        """Return the number of solutions in the pool."""
        return len(self._solutions)

    def get_solution_ids(self) -> list[int]:
        """Return the ids of the solutions, which count from 0, the best first."""
        return list(range(len(self._solutions)))

    def get_objectives(self) -> list[float]:
        """Return the objective of each solution, the best first."""
        return [self._reading.sign * value + 0.0 for value, _ in self._solutions]

    def select(self, solution_id: int | None) -> int | None:
        """Make a solution the current one, and return the id of the previous. None stands for the incumbent."""
        if solution_id is not None and solution_id not in self.get_solution_ids():
            raise ValueError(f"There is no solution {solution_id!r}; the ids are 0 to {len(self._solutions) - 1}.")
        previous = self._current
        self._current = solution_id
        return previous

    def get_vars(self, vars_to_load: Sequence[Any] | None = None) -> ComponentMap:
        """Return the values of the given variables in the current solution, by default of all numeric ones.

        A given variable that was not part of the problem has the value that the model holds.
        """
        values = self.get_vars_and_booleans()
        if vars_to_load is None:
            return ComponentMap(item for item in values.items() if not item[0].is_logical_type())
        return ComponentMap((variable, values.get(variable, variable.value)) for variable in vars_to_load)

    def get_vars_and_booleans(self) -> ComponentMap:
        """Return the values of all the problem's variables, and of the Boolean ones that are tied to them."""
        return with_booleans(self._reading, values_of(self._reading, self._solutions[self._current or 0][1]))

    def load_vars(self, vars_to_load: Sequence[Any] | None = None) -> None:
        """Store the current solution in the given variables, by default in all."""
        if vars_to_load is None:
            load(self.get_vars_and_booleans())
        else:
            load(with_booleans(self._reading, self.get_vars(vars_to_load)))

    def get_duals(self, cons_to_load: Sequence[Any] | None = None) -> dict[Any, float]:
        """Return each constraint's dual value: the rate at which the objective changes with its side.

        It is zero in a disjunct that is not selected. A dual that does not exist is left out, or raises
        ``NoDualsError`` if its constraint is given.
        """
        return self._sensitivities[self._current or 0].duals(cons_to_load)

    def get_reduced_costs(self, vars_to_load: Sequence[Any] | None = None) -> ComponentMap:
        """Return each variable's reduced cost: the rate at which the objective changes with its bound or fixed value.

        One that does not exist is left out, or raises ``NoReducedCostsError`` if its variable is given.
        """
        return self._sensitivities[self._current or 0].reduced_costs(vars_to_load)


class _NoDuals(NoSolutionError, NoDualsError):
    """There are no duals, since there is no solution."""


class _NoReducedCosts(NoSolutionError, NoReducedCostsError):
    """There are no reduced costs, since there is no solution."""


class EmptyLoader(SolutionLoader):
    """The loader of a solve without a solution. Asking it for values raises ``NoSolutionError``."""

    def __init__(self, model: Any, status: str) -> None:
        super().__init__(model)
        self._reason = f"minlpext has no solution ('{status}'), so its loader does not currently have"

    def get_number_of_solutions(self) -> int:
        """Return zero."""
        return 0

    def get_solution_ids(self) -> list[int]:
        """Return no id."""
        return []

    def get_vars(self, vars_to_load: Sequence[Any] | None = None) -> ComponentMap:
        """Raise ``NoSolutionError``."""
        raise NoSolutionError(f"{self._reason} a valid solution.")

    def get_duals(self, cons_to_load: Sequence[Any] | None = None) -> dict[Any, float]:
        """Raise an error that is both a ``NoSolutionError`` and a ``NoDualsError``."""
        raise _NoDuals(f"{self._reason} valid duals.")

    def get_reduced_costs(self, vars_to_load: Sequence[Any] | None = None) -> ComponentMap:
        """Raise an error that is both a ``NoSolutionError`` and a ``NoReducedCostsError``."""
        raise _NoReducedCosts(f"{self._reason} valid reduced costs.")
