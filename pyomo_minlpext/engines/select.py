"""The engines that the options name, imported only when they are used."""

import importlib
from contextlib import AbstractContextManager
from types import ModuleType

import numpy as np

from pyomo_minlpext.compiled import Floats
from pyomo_minlpext.control.budget import Budget
from pyomo_minlpext.engines.nlp import Nlp
from pyomo_minlpext.engines.protocols import LinearEngines, NlpEngine
from pyomo_minlpext.errors import SubsolverError


def _engine(option: str, name: str) -> ModuleType:
    try:
        return importlib.import_module(f"{__package__}.{name}")
    except ImportError as error:
        raise SubsolverError(
            f"{option}='{name}' needs a package that does not import ({error}). "
            f"The extra '{name}' of pyomo-minlpext installs it."
        ) from None


def linear_engines(name: str) -> AbstractContextManager[LinearEngines]:
    return _engine("mip_solver", name).engines()


class LocalSolver:
    """Ipopt where it imports, else SLSQP."""

    def __init__(self, name: str, budget: Budget) -> None:
        self._budget = budget
        self.name = "ipopt" if name == "auto" else name
        try:
            self._solve: NlpEngine = _engine("nlp_solver", self.name).solve
        except SubsolverError:
            if name != "auto":
                raise
            self.name, self._solve = "slsqp", _engine("nlp_solver", "slsqp").solve

    def solve(self, nlp: Nlp, start: Floats) -> Floats | None:
        """The point at which the engine stopped, over all the variables. It need not be feasible."""
        x: Floats | None = np.clip(start[nlp.columns], nlp.lb, nlp.ub)
        if x is not None and len(x):
            self._budget.nlp_solves += 1
            with self._budget.timing("nlp"), np.errstate(all="ignore"):
                x = self._solve(nlp, x, self._budget.remaining())
            self._budget.nlp_steps += nlp.steps + 5
        return None if x is None else nlp.full(x).copy()
