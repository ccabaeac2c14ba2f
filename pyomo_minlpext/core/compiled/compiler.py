"""Compiles a kernel with Numba, to machine code that calls the other kernels by their symbols."""

from collections.abc import Callable
from functools import cache
from types import FunctionType
from typing import Any

import llvmlite.binding as llvm
import numba
from llvmlite import ir

from pyomo_minlpext.core.compiled import linking, numba_internals
from pyomo_minlpext.core.compiled.entry import define_entry
from pyomo_minlpext.core.compiled.kernels import Inner, Kernel
from pyomo_minlpext.core.compiled.linking import MachineCode
from pyomo_minlpext.core.compiled.numba_internals import OPTIONS, Signature
from pyomo_minlpext.core.compiled.references import numba_type

#: The options of ``numba.njit`` for kernels that cannot be linked. Their named tuples are passed by value.
_PLAIN = {"error_model": "numpy", "nogil": True}


def machine_code(kernel: Kernel) -> MachineCode | None:
    """The code of a kernel, with its entry for Python. None if this version of Numba does not allow linking."""
    if not numba_internals.can_link():
        return None
    signature = _signature(kernel)
    function = numba.njit(**OPTIONS[kernel.kind])(_with_callees(kernel, _for_callers))
    compiled = numba_internals.compile_for(function, signature)
    module = ir.Module(kernel.name)
    module.triple = llvm.get_process_triple()
    callee = numba_internals.define_alias(module, kernel.name, compiled.symbol, signature)
    if numba_internals.ALLOCATOR & compiled.calls:
        numba_internals.define_allocator(module)
    if kernel.has_entry:
        is_brief = kernel.kind == "brief kernel"
        define_entry(module, linking.entry_symbol(kernel.name), callee, kernel.hints, signature, is_brief)
    helpers = {name for name in compiled.calls - numba_internals.ALLOCATOR if "." not in name}
    glue = linking.target_machine().emit_object(llvm.parse_assembly(str(module)))
    return MachineCode((compiled.code, glue), tuple(sorted(helpers)))


@cache
def dispatcher(function: Inner) -> Any:
    """The function as Numba's public interface compiles it: at its first call, with its callees, in each process."""
    return numba.njit(**_PLAIN)(_with_callees(function, dispatcher))


def _signature(kernel: Kernel) -> Signature:
    *arguments, result = map(numba_type, kernel.hints.values())
    return Signature(result, tuple(arguments))


@cache
def _for_callers(callee: Inner) -> Any:
    """The object that Numba gets in place of a callee: a kernel's external symbol, or an inner function's source."""
    if isinstance(callee, Kernel):
        return numba_internals.external_function(callee.name, callee.function, _signature(callee))
    return numba.njit(**OPTIONS[callee.kind])(_with_callees(callee, _for_callers))


def _with_callees(caller: Inner, translated: Callable[[Inner], Any]) -> Callable[..., Any]:
    """A copy of a function, in whose globals the functions that it calls are translated for Numba."""
    code = caller.function.__code__
    names = caller.function.__globals__
    callees = {name: translated(names[name]) for name in code.co_names if isinstance(names.get(name), Inner)}
    return FunctionType(code, names | callees, argdefs=caller.function.__defaults__)
