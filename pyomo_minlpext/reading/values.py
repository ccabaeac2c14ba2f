"""Points between the user's variables and the problem's columns."""

import math
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
from pyomo.common.collections import ComponentMap
from pyomo.core import Block, BooleanVar
from pyomo.core.base.boolean_var import BooleanVarData
from pyomo.core.staleflag import StaleFlagManager
from pyomo.gdp import Disjunct

from pyomo_minlpext.compiled import Floats
from pyomo_minlpext.errors import OptionError
from pyomo_minlpext.problem.points import Recomputation
from pyomo_minlpext.problem.time_checks import checking_time_limit
from pyomo_minlpext.reading.model import Reading
from pyomo_minlpext.reading.variables import representative


def current_point(reading: Reading) -> Floats:
    """The values that the variables hold, with NaN for none."""
    return given_point(reading, [(variable, variable.value) for variable in reading.columns.components.values()])


def given_point(reading: Reading, values: Iterable[tuple[Any, Any]], option: str = "") -> Floats:
    """From variables, or their names, to values. The columns that reading added follow from the others."""
    problem, by_id = reading.problem, reading.columns.by_id
    point = np.full(problem.size, math.nan)
    for key, value in checking_time_limit(values):
        variable = reading.model.find_component(key) if isinstance(key, str) else key
        if not getattr(variable, "is_variable_type", bool)() or variable.is_indexed():
            raise OptionError(f"Option '{option}' has the key '{key}', which is not a variable of the model.")
        if isinstance(variable, BooleanVarData) and id(variable) not in by_id:
            variable = representative(variable)
        if id(variable) in by_id and value is not None:
            try:
                point[by_id[id(variable)]] = float(value)
            except (TypeError, ValueError):
                raise OptionError(f"Option '{option}' gives '{key}' the value {value!r}, not a number.") from None
    Recomputation(problem, list(problem.definitions.items())).apply(point)
    added = [j for j in problem.definitions if problem.integer[j]]
    point[added] = np.rint(point[added])
    return point


def values_of(reading: Reading, point: Floats) -> ComponentMap:
    """Each variable of the problem with its value: a bool for a Boolean one."""
    values = point.tolist()
    return ComponentMap(
        (variable, values[j] > 0.5 if isinstance(variable, BooleanVarData) else values[j])
        for j, variable in reading.columns.components.items()
    )


def load(model: Any, values: Mapping[Any, Any]) -> None:
    """Set the values, and those of the Boolean variables that stand for the binaries among them."""
    StaleFlagManager.mark_all_as_stale()
    for variable, value in values.items():
        variable.set_value(value, skip_validation=True)
    for boolean in model.component_data_objects(BooleanVar, descend_into=(Block, Disjunct)):
        binary = representative(boolean)
        if binary is not boolean and (binary.fixed or binary in values) and boolean.value != (binary.value > 0.5):
            boolean.set_value(binary.value > 0.5)
    StaleFlagManager.mark_all_as_stale(delayed=True)
