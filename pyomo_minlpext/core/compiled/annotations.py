"""The annotations that a kernel may use.

They are ``float``, ``int``, ``bool``, the contiguous arrays below, arrays of records, and tuples and named tuples of
these. A kernel changes a number that its caller is to see by keeping it in an array of one record.
"""

import typing
from collections.abc import Sequence
from functools import cache
from typing import Any, TypeVar

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.float64]
Ints = NDArray[np.int64]
Flags = NDArray[np.bool_]

SCALARS = {float: np.float64, int: np.int64, bool: np.bool_}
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
    layout = [(name, SCALARS[hint]) for name, hint in typing.get_type_hints(fields).items()]
    return np.dtype((np.record, np.dtype(layout, align=True)))


def new_records(fields: type, count: int = 1, **values: float) -> Any:
    """An array of records, zero but for ``values``. A kernel's annotation for it is ``Sequence[fields]``."""
    array = np.zeros(count, record_type(fields))
    for name, value in values.items():
        array[name] = value
    return array


@cache
def _structure(dtype: np.dtype) -> Any:
    return np.ctypeslib.as_ctypes_type(dtype)


def view_of(records: Any, k: int = 0) -> Any:
    """Record k of an array as an object whose attributes are Python numbers. NumPy's own take 20 times as long."""
    return _structure(records.dtype).from_buffer(records, k * records.itemsize)


def item_type(hint: Any) -> np.dtype | None:
    """The NumPy type of the items of an array's annotation, or None if it is not an array's."""
    if hint in _ARRAYS:
        return np.dtype(SCALARS[_ARRAYS[hint]])
    return record_type(*typing.get_args(hint)) if typing.get_origin(hint) is Sequence else None


@cache
def members(hint: Any) -> dict[str, Any]:
    """The annotations of the members of a tuple, a named tuple or a record, by name or position. Others have none."""
    if typing.get_origin(hint) is tuple:
        return {str(k): member for k, member in enumerate(typing.get_args(hint))}
    return typing.get_type_hints(hint) if isinstance(hint, type) and hasattr(hint, "__annotations__") else {}


def is_by_reference(hint: Any) -> bool:
    """Whether a tuple's annotation is that of a named tuple that is passed by reference."""
    return typing.get_origin(hint) is None and hint not in _by_value


@cache
def layout(hint: Any) -> str:
    """A text that changes whenever the memory layout of an annotation does, or the name of one of its fields."""
    if hint in _ARRAYS:
        return f"[{_ARRAYS[hint].__name__}]"
    parts = [f"{name}:{layout(member)}" for name, member in members(hint).items()]
    parts += map(layout, typing.get_args(hint))
    if hint in _by_value:
        parts.append("by value")
    return f"{hint.__module__}.{hint.__name__}({','.join(parts)})"
