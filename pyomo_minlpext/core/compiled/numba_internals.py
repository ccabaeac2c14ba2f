"""All use of Numba's private names: its calling convention, its allocator, and the object code that it makes.

Numba would compile a callee into each of its callers again, and its own cache would start the whole compiler before it
loads anything. If one of these names changes, the kernels still work, but are compiled in each process.
"""

import inspect
from collections.abc import Callable, Sequence
from functools import cache
from typing import Any, NamedTuple

import llvmlite.binding as llvm
import numba
from llvmlite import ir
from numba.extending import intrinsic

from pyomo_minlpext.errors import SubsolverError

_COMMON = {"error_model": "numpy", "no_cfunc_wrapper": True, "no_cpython_wrapper": True, "_nrt": False}
#: The options of ``numba.njit`` for each kind of function. Without ``_nrt``, no references are counted.
OPTIONS: dict[str, dict[str, Any]] = {
    "kernel": _COMMON,
    "brief kernel": _COMMON,
    "allocating kernel": _COMMON | {"_nrt": True},
    "dense kernel": _COMMON | {"fastmath": {"reassoc", "contract"}},
    "subroutine": _COMMON,
    "inner": _COMMON,
    "inlined": {"inline": "always"},
}
WORD = ir.IntType(64)
BYTES = ir.IntType(8).as_pointer()
#: The functions with which compiled code allocates and frees an array.
_ALLOCATE = "NRT_MemInfo_alloc_aligned"
_FREE = "NRT_MemInfo_call_dtor"
ALLOCATOR = frozenset((_ALLOCATE, _FREE))
#: The header of an allocation: its count of references, two words for a destructor, its data, and its size.
_HEADER = ir.LiteralStructType([WORD, BYTES, BYTES, BYTES, WORD])
_HEADER_BYTES = 64


class Signature(NamedTuple):
    """The Numba types of a function's result and of its arguments."""

    result: Any
    arguments: tuple[Any, ...]


class Compiled(NamedTuple):
    """An object file, the symbol of its function, and the symbols that it calls without defining them."""

    code: bytes
    symbol: str
    calls: frozenset[str]


@cache
def can_link() -> bool:
    """Whether this version of Numba has what this module uses."""
    try:
        from numba.core import callconv, codegen, funcdesc
        from numba.core.runtime import nrtdynmod

        convention = callconv.CPUCallConv
        header = nrtdynmod._meminfo_struct_type
        used = [convention.call_function, convention.return_status_propagate, context().make_tuple]
        used += [codegen.JITCodeLibrary.serialize_using_object_code, funcdesc.FunctionDescriptor.llvm_func_name]
        used += [context().data_model_manager[numba.float64[::1]].get_field_position]
        return all(used) and [isinstance(field, ir.PointerType) for field in header] == [False, True, True, True, False]
    except (AttributeError, ImportError, TypeError):
        return False


def context() -> Any:
    """Numba's context for generating code."""
    from numba.core.registry import cpu_target

    return cpu_target.target_context


def publish_helpers(symbols: Sequence[str]) -> None:
    """Have Numba publish the functions of its own library. Raise an error if some of the symbols are still unknown."""
    context().refresh()
    if unknown := [symbol for symbol in symbols if not llvm.address_of_symbol(symbol)]:
        raise SubsolverError(f"The kernels of minlpext call {unknown[0]}, which Numba {numba.__version__} lacks.")


def compile_for(dispatcher: Any, signature: Signature) -> Compiled:
    """Compile a function for its one signature. Numba's own copy of it must never be called."""
    dispatcher.compile(signature.result(*signature.arguments))
    (result,) = dispatcher.overloads.values()
    _, _, (code, _) = result.library.serialize_using_object_code()
    calls = frozenset(function.name for function in result.library._final_module.functions if function.is_declaration)
    return Compiled(code, result.fndesc.llvm_func_name, calls)


def declare(module: ir.Module, symbol: str, result: Any, *arguments: Any, var_arg: bool = False) -> ir.Function:
    """The function of a module that has this symbol. It is declared if it is not there yet."""
    return module.globals.get(symbol) or ir.Function(module, ir.FunctionType(result, arguments, var_arg), symbol)


def _declare_kernel(module: ir.Module, symbol: str, signature: Signature) -> ir.Function:
    function_type = context().call_conv.get_function_type(*signature)
    return declare(module, symbol, function_type.return_type, *function_type.args)


def define_alias(module: ir.Module, alias: str, symbol: str, signature: Signature) -> ir.Function:
    """Define a function that jumps to a compiled one, whose own symbol differs each time that it is compiled."""
    function = _declare_kernel(module, alias, signature)
    builder = ir.IRBuilder(function.append_basic_block())
    builder.ret(builder.call(_declare_kernel(module, symbol, signature), function.args, tail="musttail"))
    return function


def call(builder: Any, callee: ir.Function, signature: Signature, arguments: Sequence[Any]) -> tuple[Any, Any]:
    """Emit a call of a compiled function, and return its status and its result."""
    return context().call_conv.call_function(builder, callee, *signature, arguments)


def exception_of(builder: Any, status: Any) -> tuple[Any, Any]:
    """Emit the code that reads the address and the length of a failed call's pickled exception."""
    exception = builder.load(status.excinfoptr)
    return builder.extract_value(exception, 0), builder.sext(builder.extract_value(exception, 1), WORD)


def external_function(symbol: str, function: Callable[..., Any], signature: Signature) -> Any:
    """Return a function that compiled code calls by its symbol."""

    def emit(_: Any, builder: Any, __: Any, arguments: Any) -> Any:
        status, result = call(builder, _declare_kernel(builder.module, symbol, signature), signature, arguments)
        with builder.if_then(status.is_error, likely=False):
            context().call_conv.return_status_propagate(builder, status)
        return result

    def typer(_: Any, *types: Any) -> Any:
        return (signature.result(*signature.arguments), emit) if len(types) == len(signature.arguments) else None

    names = ["typing_context", *inspect.signature(function).parameters]
    parameters = [inspect.Parameter(name, inspect.Parameter.POSITIONAL_OR_KEYWORD) for name in names]
    vars(typer)["__signature__"] = inspect.Signature(parameters)
    typer.__name__ = function.__name__
    # Numba links its own copy of a caller, for which any address will do.
    llvm.add_symbol(symbol, 1)
    return intrinsic(typer)


def define_allocator(module: ir.Module) -> None:
    """Define the functions that compiled code allocates arrays with, on top of ``malloc``, in place of Numba's."""
    allocate = declare(module, _ALLOCATE, BYTES, WORD, ir.IntType(32))
    free = declare(module, _FREE, ir.VoidType(), BYTES)
    allocate.linkage = free.linkage = "weak_odr"
    builder = ir.IRBuilder(allocate.append_basic_block())
    size, alignment = allocate.args
    alignment = builder.zext(alignment, WORD)
    total = builder.add(size, builder.add(alignment, WORD(_HEADER_BYTES)))
    block = builder.call(declare(module, "malloc", BYTES, WORD), [total])
    with builder.if_then(builder.icmp_unsigned("!=", block, BYTES(None))):
        start = builder.add(builder.ptrtoint(block, WORD), builder.add(alignment, WORD(_HEADER_BYTES - 1)))
        data = builder.inttoptr(builder.and_(start, builder.neg(alignment)), BYTES)
        header = builder.insert_value(_HEADER([1, None, None, None, 0]), data, 3)
        builder.store(builder.insert_value(header, size, 4), builder.bitcast(block, _HEADER.as_pointer()))
    builder.ret(block)
    builder = ir.IRBuilder(free.append_basic_block())
    builder.call(declare(module, "free", ir.VoidType(), BYTES), free.args)
    builder.ret_void()


@cache
def _vector_layout(array_type: Any) -> tuple[Any, int, Any]:
    """The LLVM type of a vector's items, their size, and the model of the vector itself."""
    item = context().get_data_type(array_type.dtype)
    return item, context().get_abi_sizeof(item), context().data_model_manager[array_type]


def new_array(builder: Any, array_type: Any, data: Any, length: Any) -> Any:
    """Emit a borrowed vector: one that counts no references. Each use of a field emits this, so it is kept short."""
    item, size, model = _vector_layout(array_type)
    position = model.get_field_position
    whole = model.get_value_type()
    fields = [element(None) for element in whole.elements]
    fields[position("itemsize")] = WORD(size)
    fields[position("strides")] = ir.ArrayType(WORD, 1)([size])
    array = builder.insert_value(whole(fields), builder.bitcast(data, item.as_pointer()), position("data"))
    array = builder.insert_value(array, length, position("nitems"))
    return builder.insert_value(array, length, [position("shape"), 0])


def contents(builder: Any, array_type: Any, value: Any) -> tuple[Any, Any]:
    """Emit the code that reads a vector's address and its length in bytes."""
    array = context().make_array(array_type)(context(), builder, value)
    return builder.bitcast(array.data, BYTES), builder.mul(array.nitems, array.itemsize)


def release(builder: Any, array_type: Any, value: Any) -> None:
    """Emit the code that gives up a reference to an array that a kernel has returned."""
    block = builder.bitcast(context().make_array(array_type)(context(), builder, value).meminfo, BYTES)
    with builder.if_then(builder.icmp_unsigned("!=", block, BYTES(None))):
        before = builder.atomic_rmw("sub", builder.bitcast(block, WORD.as_pointer()), WORD(1), "monotonic")
        with builder.if_then(builder.icmp_unsigned("==", before, WORD(1))):
            builder.call(declare(builder.module, "free", ir.VoidType(), BYTES), [block])
