"""Reads the typical sizes of variables and constraints from a model's ``scaling_factor`` suffixes."""

import math
from numbers import Real

from pyomo.core import Block, Suffix
from pyomo.gdp import Disjunct

from pyomo_minlpext.interface.reading.model import Reading


def scaling_suffixes(reading: Reading) -> tuple[dict[int, float], dict[int, float]]:
    """Return the sizes of the variables by column, and the sizes of all components by their id.

    A scaling factor is the reciprocal of a size, as for Ipopt. The factors are only hints, so an entry that is not a
    positive number is ignored.
    """
    sizes: dict[int, float] = {}
    for suffix in reading.model.component_objects(Suffix, active=True, descend_into=(Block, Disjunct)):
        if suffix.local_name != "scaling_factor":
            continue
        for component, factor in suffix.items():
            if isinstance(factor, Real) and 0 < float(factor) < math.inf and hasattr(component, "is_indexed"):
                for data in component.values() if component.is_indexed() else [component]:
                    sizes.setdefault(id(data), 1 / float(factor))  # an outer block's suffix comes first, and wins
    by_id = reading.columns.by_id
    return {by_id[key]: size for key, size in sizes.items() if key in by_id}, sizes
