"""The Numba types of annotations, and named tuples that kernels pass by reference.

Numba passes a tuple as all the words of all its arrays, which for the node loop are thousands. Compiling that takes
most of the time, and each call copies them. Here a tuple from Python is laid out once, on the stack of the call, and
kernels pass its address. A field is loaded where it is used. The arrays are borrowed, since the caller's tuple keeps
them alive.
"""

import typing
from functools import cache
from typing import Any

import numba
import numpy as np
from numba import types
from numba.extending import lower_builtin, lower_getattr_generic, models, register_model

from pyomo_minlpext.core.compiled.annotations import SCALARS, is_by_reference, item_type, members
from pyomo_minlpext.core.compiled.numba_internals import BYTES, WORD, new_array


class Reference(types.NamedTuple):
    """The Numba type of such a tuple."""


register_model(Reference)(models.OpaqueModel)


@cache
def numba_type(hint: Any) -> Any:
    """The Numba type of an annotation."""
    if hint is type(None):
        return numba.none
    if hint in SCALARS:
        return numba.from_dtype(np.dtype(SCALARS[hint]))
    if (items := item_type(hint)) is not None:
        return types.Array(numba.from_dtype(items), 1, "C")
    fields = list(map(numba_type, members(hint).values()))
    if not is_by_reference(hint):
        return types.BaseTuple.from_types(fields, None if typing.get_origin(hint) else hint)
    if not all(isinstance(field, types.Array | types.Number | types.Boolean | Reference) for field in fields):
        raise TypeError(f"the fields of {hint.__name__} must be arrays, numbers, or named tuples of those")
    return Reference(fields, hint)


def slot(builder: Any, address: Any, word: int, content: Any) -> Any:
    """The pointer to a word of a tuple. Each field has two, which for an array hold its data and its length."""
    words = builder.bitcast(address, WORD.as_pointer())
    return builder.bitcast(builder.gep(words, [WORD(word)], inbounds=True), content.as_pointer())


def _field(context: Any, builder: Any, tuple_type: Reference, address: Any, k: int) -> Any:
    """Load a field. Nothing writes to a tuple during a call, so the loads may leave any loop."""

    def load(word: int, content: Any) -> Any:
        value = builder.load(slot(builder, address, word, content))
        value.set_metadata("invariant.load", builder.module.add_metadata([]))
        return value

    member = tuple_type[k]
    if isinstance(member, types.Array):
        return new_array(builder, member, load(2 * k, BYTES), load(2 * k + 1, WORD))
    return load(2 * k, context.get_value_type(member))


@lower_getattr_generic(Reference)
def _by_name(context: Any, builder: Any, tuple_type: Reference, address: Any, name: str) -> Any:
    return _field(context, builder, tuple_type, address, tuple_type.fields.index(name))


@lower_builtin("static_getitem", Reference, types.IntegerLiteral)
def _by_position(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    return _field(context, builder, signature.args[0], arguments[0], arguments[1] % len(signature.args[0]))
