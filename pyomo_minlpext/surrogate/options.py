"""The switches of a search for the best multipliers."""

import math
from dataclasses import dataclass

from pyomo_minlpext import tolerances as tol


@dataclass(frozen=True)
class SurrogateOptions:
    """Of the minimisation. The options of ``surrogate_dual`` say what each is for."""

    k: int = 1
    iteration_limit: float = math.inf
    target_bound: float = -math.inf
    target_share: float = 0.1
    early_stop: bool = True
    master_alpha: float = 0.2
    support_stabilisation: bool = True
    trust_region: float = 0.1
    stall_iterations: int = 20
    warm_start: bool = True
    symmetry_breaking: str = "none"
    local_search: bool = True
    convex_only: bool = False
    rel_gap: float = tol.DEFAULT_REL_GAP
