"""The options that ``surrogate_dual`` and ``minlpext.surrogate`` share.

An option of the search that is None here has its default in ``SurrogateOptions``.
"""

import math
from collections.abc import Mapping
from typing import Any

from pyomo.common.config import Bool, ConfigDict, ConfigValue

from pyomo_minlpext.interface.configuration import components, config_with, number, one_of, pairs


def _mappings(value: Any) -> list[list[tuple[Any, Any]]]:
    """Validate the option ``multipliers``, one mapping or several, and return the pairs of each."""
    found = [pairs(mapping) for mapping in ([value] if isinstance(value, Mapping) else value)]
    if not found:
        raise ValueError("it must be a list of mappings from constraints to weights")
    return found


def _flag_or_number(value: Any) -> Any:
    return value if isinstance(value, bool) else number(float, -math.inf)(value)


def _share(value: Any) -> float:
    """Validate a number between 0 and 1."""
    if not 0 <= float(value) <= 1:
        raise ValueError("it must be between 0 and 1")
    return float(value)


def surrogate_config(as_function: bool) -> ConfigDict:
    """Declare the options of ``surrogate_dual`` if ``as_function``, and else those of the transformation.

    They differ in two defaults: only the function looks for an objective cutoff and shows its progress.
    """
    options = {
        "targets": (None, components, "The blocks and constraints to aggregate."),
        "k": (None, number(int, 1, 1000), "The number of aggregations."),
        "multipliers": (None, _mappings, "For each aggregation, from constraints to weights."),
        "refine": (True, Bool, "Keep a linear relaxation of the aggregated constraints."),
        "time_limit": (60.0, number(float), "Seconds."),
        "iteration_limit": (None, number(int), "The most weights to try."),
        "target_bound": (None, number(float, -math.inf), "Only a bound beyond this is worth proving."),
        "solver": ("minlpext", str, "The global solver for the subproblems."),
        "objective_cutoff": (as_function, _flag_or_number, "A value, or whether to look for one at the root."),
        "early_stop": (None, Bool, "Stop a subproblem at a point that shows that it gains nothing."),
        "target_share": (None, _share, "The share of the gap that a subproblem has to gain, at first."),
        "local_search": (None, Bool, "Try local solves before a tree."),
        "master_alpha": (None, _share, "Stop a master at this share of its last bound."),
        "support_stabilisation": (None, Bool, "After a gain, keep zero weights at zero."),
        "trust_region": (None, _share, "After a gain, keep the weights this near."),
        "stall_iterations": (None, number(int, 1), "Lift both after this many iterations without a gain."),
        "warm_start": (None, Bool, "Start K + 1 from the best weights of K."),
        "symmetry_breaking": (None, one_of("none", "first", "diagonal"), "Order the aggregations in the master."),
        "convex_only": (None, Bool, "Admit only convex aggregations."),
        "rel_gap": (None, _share, "The gap of the subproblems."),
        "mip_solver": ("highs", one_of("highs", "gurobi"), "The LP and MILP engine."),
        "seed": (0, number(int), "The seed of every random choice."),
        "tee": (as_function, Bool, "Show the progress."),
    }
    return config_with(**{name: ConfigValue(*declaration) for name, declaration in options.items()})
