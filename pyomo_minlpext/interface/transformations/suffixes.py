"""The values of M that the user states in ``BigM`` suffixes, which are looked up as ``gdp.bigm`` does."""

from typing import Any

from pyomo.core import Suffix

from pyomo_minlpext.errors import ModelError
from pyomo_minlpext.interface.reading.structure import ancestors


def stated_m(constraint: Any, sign: float) -> Any:
    """By how much the user lets ``sign`` times the body pass its side while the constraint is off, or None.

    An entry for the constraint or its container goes before one for None, and an inner block's before an outer one's.
    """
    suffixes = [block.BigM for block in ancestors(constraint) if isinstance(block.component("BigM"), Suffix)]
    entries = [suffix.get(key) for suffix in suffixes for key in (constraint, constraint.parent_component())]
    for entry in entries + [suffix.get(None) for suffix in suffixes]:
        if not isinstance(entry, tuple | list):
            if entry is not None:
                return entry
        elif len(entry) != 2:
            raise ModelError(f"The BigM suffix gives constraint '{constraint.name}' neither one value nor a pair.")
        elif entry[sign > 0] is not None:
            return sign * entry[sign > 0]
    return None
