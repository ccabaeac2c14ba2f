"""The options of the search for the best surrogate weights, with their defaults."""

import math
from dataclasses import dataclass

from pyomo_minlpext import tolerances as tol


@dataclass(frozen=True)
class SurrogateOptions:
    """The options of ``DualSearch`` and ``Master``. ``target_bound`` refers to the scaled minimisation problem.

    Each field is the option of ``surrogate_dual`` with the same name, which ``surrogate_config`` describes.
    """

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
