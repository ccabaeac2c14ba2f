"""The rows that hold a BooleanVar's binary to its value while it is fixed, which Pyomo does not."""

from typing import Any

from pyomo.core import ConstraintList
from pyomo.gdp import Disjunct

from pyomo_minlpext.interface.pyomo_internals import computed_param
from pyomo_minlpext.interface.reading.variables import associates
from pyomo_minlpext.interface.transformations.blocks import add_named
from pyomo_minlpext.stored import stored


@stored
class BooleanBound:
    """The rule of a bound on a BooleanVar's binary: the BooleanVar's value if it is fixed, and else ``when_free``."""

    def __init__(self, boolean: Any, when_free: float) -> None:
        self.inputs = [boolean]
        self._when_free = when_free

    def __call__(self) -> float:
        """Return the bound."""
        (boolean,) = self.inputs
        return float(boolean.value) if boolean.fixed and boolean.value is not None else self._when_free


def tie_booleans(block: Any, variables: list[Any]) -> None:
    """Add a row with two ``BooleanBound`` sides for each BooleanVar among the variables that has a binary."""
    booleans = list(filter(_needs_tie, variables))
    if not booleans:
        return
    rows = add_named(block, "ties", ConstraintList())
    for k, boolean in enumerate(booleans):
        rules = {f"least_{k}": BooleanBound(boolean, 0.0), f"most_{k}": BooleanBound(boolean, 1.0)}
        lower, upper = (add_named(block, name, computed_param(rule, rule())) for name, rule in rules.items())
        rows.add((lower, associates(boolean)[-1], upper))


def _needs_tie(variable: Any) -> bool:
    """Whether a variable is a BooleanVar with a binary. A disjunct's indicator is fixed along with its own."""
    parent = variable.parent_block()
    is_indicator = parent is not None and parent.ctype is Disjunct and parent.indicator_var is variable
    return variable.is_logical_type() and not is_indicator and not associates(variable)[-1].is_logical_type()
