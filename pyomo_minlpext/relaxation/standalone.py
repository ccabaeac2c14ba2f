"""Outer approximations outside a solve, for the transformations and the reports."""

from collections.abc import Iterator
from contextlib import closing, contextmanager
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from pyomo_minlpext.control.budget import Budget
from pyomo_minlpext.control.settings import Settings
from pyomo_minlpext.control.watch import Control
from pyomo_minlpext.engines.guard import guarded
from pyomo_minlpext.engines.protocols import LinearEngines
from pyomo_minlpext.engines.select import LocalSolver, linear_engines
from pyomo_minlpext.parallel.crew import Crew
from pyomo_minlpext.presolve.convexify import Unproved
from pyomo_minlpext.presolve.formulation import convexify, formulate
from pyomo_minlpext.problem.pacing import paced_by
from pyomo_minlpext.problem.problem import Problem
from pyomo_minlpext.relaxation.outer import OuterApproximation


class Workbench(NamedTuple):
    """The engines, the workers and the budget of one piece of work."""

    settings: Settings
    budget: Budget
    engines: LinearEngines
    local: LocalSolver
    crew: Crew

    @classmethod
    def of(cls, settings: Settings, budget: Budget, engines: LinearEngines) -> "Workbench":
        local, crew = LocalSolver(settings.nlp_solver, budget), Crew(settings.threads, settings.executor, budget)
        return cls(settings, budget, guarded(engines, budget), local, crew)

    def relax(self, problem: Problem, **changes: Any) -> tuple[OuterApproximation, list[Unproved]]:
        """An outer approximation of any problem, and the terms that had to be relaxed for it.

        Raises ``Stop`` if the problem is found infeasible.
        """
        changes.setdefault("relax_unproved", True)
        settings = replace(self.settings, **changes)
        control = Control.of(problem, settings, budget=self.budget)
        with paced_by(self.budget.remaining):
            proof = convexify(problem, settings, control)
            formulation = formulate(proof, settings, control)
            return OuterApproximation(formulation, settings, self.engines, self.local, control), proof.unproved


@contextmanager
def workbench(settings: Settings, budget: Budget | None = None) -> Iterator[Workbench]:
    with linear_engines(settings.mip_solver) as engines, np.errstate(invalid="ignore", over="ignore"):
        bench = Workbench.of(settings, budget or Budget(settings), engines)
        with closing(bench.crew):
            yield bench
