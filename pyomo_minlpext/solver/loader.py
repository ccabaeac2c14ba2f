"""Hands a solution to the user's variables."""

from collections.abc import Sequence
from typing import Any

from pyomo.common.collections import ComponentMap
from pyomo.contrib.solver.common.solution_loader import SolutionLoader

from pyomo_minlpext.reading.values import load


class Loader(SolutionLoader):
    def __init__(self, model: Any, values: ComponentMap) -> None:
        self._pyomo_model, self._values = model, values

    def get_number_of_solutions(self) -> int:
        return 1

    def get_vars(self, vars_to_load: Sequence[Any] | None = None) -> ComponentMap:
        if vars_to_load is None:
            return ComponentMap(item for item in self._values.items() if not item[0].is_logical_type())
        return ComponentMap((variable, self._values.get(variable, variable.value)) for variable in vars_to_load)

    def get_vars_and_booleans(self) -> ComponentMap:
        """Also the Boolean variables that have no binary of their own."""
        return self._values

    def load_vars(self, vars_to_load: Sequence[Any] | None = None) -> None:
        load(self._pyomo_model, self._values if vars_to_load is None else self.get_vars(vars_to_load))

    def load_import_suffixes(self) -> None:
        """There are no duals to import, so those of an earlier solve are cleared."""
        self._collect_and_clear_import_suffixes()
