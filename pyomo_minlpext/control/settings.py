"""The options of one solve, frozen when it starts."""

import math
from dataclasses import dataclass
from typing import Any

from pyomo_minlpext import tolerances as tol


@dataclass(frozen=True)
class Settings:
    """The values of the solver's options, which ``solver/options.py`` describes, and three internal ones."""

    time_limit: float = math.inf
    node_limit: float = math.inf
    iteration_limit: float = math.inf
    memory_limit: float = math.inf
    pool_size: int = 10
    rel_gap: float = tol.DEFAULT_REL_GAP
    abs_gap: float = tol.DEFAULT_ABS_GAP
    feasibility_tolerance: float = tol.DEFAULT_FEASIBILITY
    algorithm: str = "auto"
    cut_strengthening: str = "auto"
    conflict_analysis: str = "auto"
    separation: str = "auto"
    textbook: bool = False
    gdp: str = "auto"
    mip_solver: str = "highs"
    nlp_solver: str = "auto"
    assume_convex: bool = False
    seed: int = 0
    threads: int = 1
    executor: Any = None
    #: For this option and the next three, None leaves the decision to the solver.
    obbt: bool | None = None
    lagrangian_bounds: bool | None = None
    undercover: bool | None = None
    surrogate_k: int | None = None
    surrogate_in_tree: bool = False
    #: Internal: whether presolve keeps the equations that only define a variable, instead of substituting them.
    keep_definitions: bool = False
    #: Internal: whether a term that is not proved convex is replaced by its bound, which leaves a relaxation.
    relax_unproved: bool = False
    #: Internal: whether presolve propagates bounds. If not, convexity is proved on the declared bounds, even if the
    #: problem is infeasible.
    propagate_bounds: bool = True
