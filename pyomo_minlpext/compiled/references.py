"""Named tuples that kernels pass by reference.

Numba passes a tuple as all the words of all its arrays, which for the node loop are thousands. Compiling that takes
most of the time, and each call copies them. Here a tuple from Python is laid out once, on the stack of the call, and
kernels pass its address. A field is loaded where it is used. The arrays are borrowed, since the caller's tuple keeps
them alive.
"""

from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import (
    NativeValue,
    lower_builtin,
    lower_getattr_generic,
    models,
    register_model,
    typeof_impl,
    unbox,
)

from pyomo_minlpext.compiled.numba_internals import read_array


class Reference(types.NamedTuple):
    """The Numba type of such a tuple."""


def pass_by_reference(cls: type, members: list[Any]) -> Reference:
    """Have the instances of a named tuple passed by reference. Return their type, if their fields have these types."""
    if not all(isinstance(member, types.Array | types.Number | types.Boolean | Reference) for member in members):
        raise TypeError(f"the fields of {cls.__name__} must be arrays, numbers, or named tuples of those")

    @typeof_impl.register(cls)
    def _(value: Any, context: Any) -> Reference | None:
        found = [typeof_impl(member, context) for member in value]
        return None if None in found else Reference(found, cls)

    return Reference(members, cls)


register_model(Reference)(models.OpaqueModel)
_WORD = ir.IntType(64)


def _slot(builder: Any, address: Any, word: int, content: Any) -> Any:
    """The pointer to a word of a tuple. Each field has two, which for an array hold its data and its length."""
    words = builder.bitcast(address, _WORD.as_pointer())
    return builder.bitcast(builder.gep(words, [_WORD(word)], inbounds=True), content.as_pointer())


@unbox(Reference)
def _lay_out(tuple_type: Reference, python_tuple: Any, c: Any) -> NativeValue:
    """Write a tuple's fields to the stack. The dispatcher has checked all their types."""
    builder, has_failed = c.builder, cgutils.false_bit
    address = builder.bitcast(cgutils.alloca_once(builder, _WORD, size=2 * len(tuple_type)), cgutils.voidptr_t)
    for k, member in enumerate(tuple_type):
        words: tuple[Any, ...]
        item = c.pyapi.tuple_getitem(python_tuple, k)
        if isinstance(member, types.Array):
            words = read_array(c, member, item)
        else:
            native = c.unbox(member, item)
            words, has_failed = (native.value,), builder.or_(has_failed, native.is_error)
        for offset, value in enumerate(words):
            builder.store(value, _slot(builder, address, 2 * k + offset, value.type))
    return NativeValue(address, is_error=has_failed)


def _field(context: Any, builder: Any, tuple_type: Reference, address: Any, k: int) -> Any:
    """Load a field. Nothing writes to a tuple during a call, so the loads may leave any loop."""

    def load(word: int, content: Any) -> Any:
        value = builder.load(_slot(builder, address, word, content))
        value.set_metadata("invariant.load", builder.module.add_metadata([]))
        return value

    member = tuple_type[k]
    if not isinstance(member, types.Array):
        return load(2 * k, context.get_value_type(member))
    array, item = context.get_value_type(member), context.get_data_type(member.dtype)
    data, length, size = load(2 * k, item.as_pointer()), load(2 * k + 1, cgutils.intp_t), context.get_abi_sizeof(item)
    value, model = array(None), context.data_model_manager[member]
    contents = {"data": data, "nitems": length, "itemsize": cgutils.intp_t(size)}
    for name, content in contents.items():
        value = builder.insert_value(value, content, model.get_field_position(name))
    value = builder.insert_value(value, length, [model.get_field_position("shape"), 0])
    return builder.insert_value(value, contents["itemsize"], [model.get_field_position("strides"), 0])


@lower_getattr_generic(Reference)
def _by_name(context: Any, builder: Any, tuple_type: Reference, address: Any, name: str) -> Any:
    return _field(context, builder, tuple_type, address, tuple_type.fields.index(name))


@lower_builtin("static_getitem", Reference, types.IntegerLiteral)
def _by_position(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    return _field(context, builder, signature.args[0], arguments[0], arguments[1] % len(signature.args[0]))
