"""The options of one solve, frozen when it starts."""

import math
from dataclasses import dataclass
from typing import Any

from pyomo_minlpext import tolerances as tol


@dataclass(frozen=True)
class Settings:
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
    #: None leaves the choice to the solver.
    obbt: bool | None = None
    lagrangian_bounds: bool | None = None
    undercover: bool | None = None
    surrogate_k: int | None = None
    surrogate_in_tree: bool = False
    #: Not an option: equations that only define a variable stay, instead of being substituted.
    keep_definitions: bool = False
    #: Not an option: a term that is not proved convex gives way to its bound, which leaves a relaxation.
    relax_unproved: bool = False
    #: Not an option: without it, convexity is proved on the declared bounds, even if the problem is infeasible.
    propagate_bounds: bool = True
