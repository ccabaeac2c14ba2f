"""The engines that the options name, imported only when they are used."""

import importlib
from contextlib import AbstractContextManager
from types import ModuleType

import numpy as np

from pyomo_minlpext.compiled import Floats
from pyomo_minlpext.control.budget import Budget
from pyomo_minlpext.engines import slp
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
            self._engine = _engine("nlp_solver", self.name)
        except SubsolverError:
            if name != "auto":
                raise
            self.name, self._engine = "slsqp", _engine("nlp_solver", "slsqp")

    def solve(self, nlp: Nlp, start: Floats, rough: bool = False) -> Floats | None:
        """The point at which the engine stopped, over all the variables. It need not be feasible.

        Successive LPs stand in if a ``rough`` point will do, or if the engine cannot take the problem.
        """
        x: Floats | None = np.clip(start[nlp.columns], nlp.lb, nlp.ub)
        if x is not None and len(x):
            self._budget.nlp_solves += 1
            overdetermined = (nlp.lo == nlp.hi).sum() > len(x)
            engine: NlpEngine = (
                slp.solve if rough or overdetermined or not self._engine.takes(nlp) else self._engine.solve
            )
            with self._budget.timing("nlp"), np.errstate(all="ignore"):
                x = engine(nlp, x, self._budget.remaining())
            self._budget.nlp_steps += nlp.steps + 5
        return None if x is None else nlp.full(x).copy()
