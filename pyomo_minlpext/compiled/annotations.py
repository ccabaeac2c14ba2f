"""The annotations that a kernel may use, and their Numba types.

They are ``float``, ``int``, ``bool``, the contiguous arrays below, arrays of records, and tuples and named tuples of
these. A kernel changes a number that its caller is to see by keeping it in an array of one record.
"""

import typing
from functools import cache
from typing import Any, TypeVar

import numba
import numpy as np
from numpy.typing import NDArray

from pyomo_minlpext.compiled.references import pass_by_reference

Floats = NDArray[np.float64]
Ints = NDArray[np.int64]
Flags = NDArray[np.bool_]

_SCALARS = {float: np.float64, int: np.int64, bool: np.bool_}
_ARRAYS = {Floats: float, Ints: int, Flags: bool}


_Class = TypeVar("_Class", bound=type)
_by_value: set[type] = set()


def by_value(cls: _Class) -> _Class:
    """Declare a named tuple that kernels build themselves. It cannot be a field of one that is passed by reference."""
    _by_value.add(cls)
    return cls


@cache
def record_type(fields: type) -> np.dtype:
    """The NumPy type of a record whose fields are the annotations of a class."""
    layout = [(name, _SCALARS[hint]) for name, hint in typing.get_type_hints(fields).items()]
    return np.dtype((np.record, np.dtype(layout, align=True)))


def new_records(fields: type, count: int = 1, **values: float) -> Any:
    """An array of records, zero but for ``values``. A kernel's annotation for it is ``Sequence[fields]``."""
    array = np.zeros(count, record_type(fields))
    for name, value in values.items():
        array[name] = value
    return array


@cache
def numba_type(hint: Any) -> Any:
    """The Numba type of an annotation."""
    if hint is type(None):
        return numba.none
    if hint in _SCALARS:
        return numba.from_dtype(np.dtype(_SCALARS[hint]))
    if hint in _ARRAYS:
        return numba_type(_ARRAYS[hint])[::1]
    if typing.get_origin(hint) is tuple:
        return numba.types.BaseTuple.from_types(list(map(numba_type, typing.get_args(hint))))
    if typing.get_origin(hint) is not None:
        return numba.types.Array(numba.from_dtype(record_type(*typing.get_args(hint))), 1, "C")
    members = list(map(numba_type, typing.get_type_hints(hint).values()))
    return numba.types.BaseTuple.from_types(members, hint) if hint in _by_value else pass_by_reference(hint, members)


@cache
def layout(hint: Any) -> str:
    """A text that changes whenever the memory layout of an annotation does, or the name of one of its fields."""
    if hint in _ARRAYS:
        return f"[{_ARRAYS[hint].__name__}]"
    fields = getattr(hint, "__annotations__", None) and typing.get_type_hints(hint)
    parts = [f"{name}:{layout(field)}" for name, field in (fields or {}).items()]
    parts += [*map(layout, typing.get_args(hint)), *["by value"] * (hint in _by_value)]
    return f"{hint.__module__}.{hint.__name__}({','.join(parts)})"
