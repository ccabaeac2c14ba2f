"""All use of Numba's private names: linking kernels by symbol, and storing and loading their machine code.

Numba would compile a callee into each of its callers again, and its own cache would start the whole compiler before it
loads anything. If one of these names changes, the kernels still work, but are compiled in each process.
"""

import inspect
import pickle
import sys
from collections.abc import Callable
from functools import cache
from typing import Any, NamedTuple

import llvmlite.binding as llvm
import numba
from llvmlite import ir
from numba.extending import intrinsic

_COMMON = {"error_model": "numpy", "no_cfunc_wrapper": True}
#: The options of ``numba.njit`` for each kind of function. Without ``_nrt``, no references are counted.
OPTIONS: dict[str, dict[str, Any]] = {
    "kernel": _COMMON | {"nogil": True, "_nrt": False},
    "allocating kernel": _COMMON | {"nogil": True, "_nrt": True},
    "subroutine": _COMMON | {"no_cpython_wrapper": True, "_nrt": False},
    "inner": _COMMON | {"no_cpython_wrapper": True, "_nrt": False},
}
#: The errors that show a private name to have changed.
INCOMPATIBLE = (AttributeError, ImportError, TypeError)


class Signature(NamedTuple):
    """The Numba types of a function's result and of its arguments."""

    result: Any
    arguments: tuple[Any, ...]


def is_disabled() -> bool:
    """Whether ``NUMBA_DISABLE_JIT`` is set, so that kernels run as Python."""
    return bool(getattr(numba.config, "DISABLE_JIT", False))


@cache
def platform() -> str:
    """A text that differs wherever machine code cannot be shared: by processor, and by version of Python or Numba."""
    from numba.core.registry import cpu_target

    checks = getattr(numba.config, "BOUNDSCHECK", None)
    return repr((sys.version, numba.__version__, cpu_target.target_context.codegen().magic_tuple(), checks))


def compile_for(dispatcher: Any, signature: Signature) -> None:
    """Compile a function for its one signature. Calls with other types then raise ``TypeError``."""
    dispatcher.compile(signature.result(*signature.arguments))
    dispatcher.disable_compile()


def machine_code(dispatcher: Any) -> bytes:
    """The compiled function, as bytes that ``restore`` takes."""
    from numba.core.serialize import dumps

    (result,) = dispatcher.overloads.values()
    (name, kind, (code, bitcode)), *rest = result._reduce()
    return dumps(((name, kind, (code, _only_names(bitcode) if can_link() else bitcode)), *rest))


def _only_names(bitcode: bytes) -> bytes:
    """A module that only defines the same functions. Callers that link by symbol need no more, and it loads faster."""
    names = (function.name for function in llvm.parse_bitcode(bitcode).functions if not function.is_declaration)
    return llvm.parse_assembly("\n".join(f'define void @"{name}"() {{ ret void }}' for name in names)).as_bitcode()


def restore(dispatcher: Any, code: bytes) -> None:
    """Give a function the machine code that was stored for it. The symbols that it calls must have been published."""
    from numba.core.compiler import CompileResult
    from numba.core.compiler_lock import global_compiler_lock
    from numba.core.runtime import rtsys

    with global_compiler_lock:
        rtsys.initialize(dispatcher.targetctx)
        dispatcher.add_overload(CompileResult._rebuild(dispatcher.targetctx, *pickle.loads(code)))
    dispatcher.disable_compile()


def publish(symbol: str, dispatcher: Any | None) -> None:
    """Let the code that is loaded from now on call a compiled function by this symbol.

    With None the symbol gets an address that must never be called, which suffices to compile the callers.
    """
    results = list(dispatcher.overloads.values()) if dispatcher else []
    llvm.add_symbol(symbol, next((r.library.get_pointer_to_function(r.fndesc.llvm_func_name) for r in results), 1))


@cache
def can_link() -> bool:
    """Whether this version of Numba has what ``external_function`` and ``publish`` use."""
    try:
        from numba.core import callconv, codegen, funcdesc

        used = callconv.CPUCallConv.call_function, callconv.CPUCallConv.return_status_propagate
        return all([*used, codegen.JITCodeLibrary.get_pointer_to_function, funcdesc.FunctionDescriptor.llvm_func_name])
    except INCOMPATIBLE:
        return False


def external_function(symbol: str, function: Callable[..., Any], signature: Signature) -> Any:
    """Return the Numba type of a function that compiled code calls by a published symbol."""
    from numba.core import cgutils
    from numba.core.registry import cpu_target

    def call(context: Any, builder: Any, _: Any, arguments: Any) -> Any:
        convention = context.call_conv
        callee = cgutils.get_or_insert_function(builder.module, convention.get_function_type(*signature), symbol)
        status, result = convention.call_function(builder, callee, *signature, arguments)
        with cgutils.if_unlikely(builder, status.is_error):
            convention.return_status_propagate(builder, status)
        return result

    def typer(_: Any, *types: Any) -> Any:
        return (signature.result(*signature.arguments), call) if len(types) == len(signature.arguments) else None

    names = ["typing_context", *inspect.signature(function).parameters]
    parameters = [inspect.Parameter(name, inspect.Parameter.POSITIONAL_OR_KEYWORD) for name in names]
    vars(typer)["__signature__"], typer.__name__ = inspect.Signature(parameters), function.__name__
    _intrinsics.append(intrinsic(typer))
    cpu_target.typing_context.refresh()
    return cpu_target.typing_context.resolve_value_type(_intrinsics[-1])


def read_array(c: Any, array_type: Any, python_array: Any) -> tuple[Any, Any]:
    """Emit the code that reads the address and the length of a NumPy array. ``c`` is the context of an unboxing."""
    from numba.core import cgutils

    array, pointer = c.context.make_array(array_type)(c.context, c.builder), cgutils.voidptr_t
    function_type = ir.FunctionType(cgutils.int32_t, [c.pyapi.pyobj, pointer])
    adapt = cgutils.get_or_insert_function(c.builder.module, function_type, "numba_adapt_ndarray")
    c.builder.call(adapt, [python_array, c.builder.bitcast(array._getpointer(), pointer)])
    return array.data, array.nitems


#: Numba keeps only weak references to these.
_intrinsics: list[Any] = []
