"""A kernel: its signature, the key under which its machine code is stored, and how that is loaded or compiled."""

import hashlib
import threading
import typing
from collections.abc import Callable
from contextlib import suppress
from functools import cache, cached_property, update_wrapper
from typing import Any, NamedTuple

import numba
from numba.extending import typeof_impl

from pyomo_minlpext import tolerances
from pyomo_minlpext.compiled import cache_folder, numba_internals
from pyomo_minlpext.compiled.annotations import layout, numba_type
from pyomo_minlpext.compiled.numba_internals import INCOMPATIBLE, OPTIONS, Signature

#: Raise this when a change to this folder makes stored machine code invalid.
_FORMAT = 3
#: All the kernels of the modules that have been imported.
declared: list["Kernel"] = []
lock = threading.RLock()


class Kernel:
    """A compiled function. It is loaded at its first call, unless ``load_kernels`` has done that."""

    def __init__(self, function: Callable[..., Any], kind: str) -> None:
        update_wrapper(self, function)
        self.function, self.name = function, f"{function.__module__}.{function.__name__}"
        self._options, self.is_loaded = OPTIONS[kind], False
        self._entry: Callable[..., Any] = self._load_and_call
        declared.append(self)

    def __call__(self, *arguments: Any) -> Any:
        return self._entry(*arguments)

    def __reduce__(self) -> str:
        return self.function.__name__

    def _load_and_call(self, *arguments: Any) -> Any:
        self.load()
        return self._entry(*arguments)

    def _refuse_call(self, *_: Any) -> None:
        raise TypeError(f"only compiled code can call {self.name}")

    @cached_property
    def _hints(self) -> dict[str, Any]:
        return typing.get_type_hints(self.function)

    @cached_property
    def signature(self) -> Signature:
        """The Numba types of its annotations."""
        types = {name: numba_type(hint) for name, hint in self._hints.items()}
        return Signature(types.pop("return"), tuple(types.values()))

    @cached_property
    def declaration(self) -> str:
        """All that a caller's machine code knows of this kernel."""
        return f"{self.name}({', '.join(map(layout, self._hints.values()))})"

    @cached_property
    def key(self) -> str:
        """Its name and a hash of all that it is compiled from."""
        text = repr((_FORMAT, numba_internals.platform(), self._options, self.declaration, _source(self.function).text))
        return f"{self.name}-{hashlib.sha256(text.encode()).hexdigest()[:16]}"

    @cached_property
    def type_for_callers(self) -> Any:
        """The Numba type under which other kernels call it."""
        if numba_internals.can_link():
            return numba_internals.external_function(self.name, self.function, self.signature)
        self.load()
        return numba.typeof(self._dispatcher)

    def load(self) -> None:
        """Load the kernel and those that it calls. One that is not stored is compiled."""
        with lock:
            if self.is_loaded:
                return
            if numba_internals.is_disabled():
                self._entry, self.is_loaded = self.function, True
                return
            _ = self.signature  # which tells Numba how to pass its named tuples
            for callee in _source(self.function).callees:
                callee.load()
            dispatcher = self._restored() or self._compiled()
            if numba_internals.can_link():
                numba_internals.publish(self.name, dispatcher)
            self._dispatcher, self.is_loaded = dispatcher, True
            self._entry = self._refuse_call if self._options.get("no_cpython_wrapper") else dispatcher

    def store(self) -> None:
        """Compile and store the kernel without its callees. No kernel can be run in this process afterwards."""
        for callee in _source(self.function).callees:
            numba_internals.publish(callee.name, None)
        self._compiled()

    def _restored(self) -> Any:
        """The stored function, or None if there is none or its file is damaged."""
        with suppress(*INCOMPATIBLE):
            if (code := cache_folder.read(self.key)) is not None:
                numba_internals.restore(dispatcher := numba.njit(**self._options)(self.function), code)
                return dispatcher
        return None

    def _compiled(self) -> Any:
        numba_internals.compile_for(dispatcher := numba.njit(**self._options)(self.function), self.signature)
        with suppress(*INCOMPATIBLE):
            cache_folder.write(self.key, numba_internals.machine_code(dispatcher))
        return dispatcher


typeof_impl.register(Kernel)(lambda kernel, _: kernel.type_for_callers)


class _Source(NamedTuple):
    """What a function is compiled from, as a hash, and the kernels that it calls."""

    text: str
    callees: tuple[Kernel, ...]


@cache
def _source(function: Callable[..., Any]) -> _Source:
    """Follow the global names in a function's code: to constants, inner functions, named tuples and kernels."""
    code, callees = function.__code__, list[Kernel]()
    constants = [constant for constant in code.co_consts if not isinstance(constant, str)]
    parts: list[Any] = [code.co_code, code.co_names, constants]
    for name in code.co_names:
        value = function.__globals__.get(name, getattr(tolerances, name, None) if name.isupper() else None)
        if isinstance(value, Kernel):
            parts.append(value.declaration)
            callees.append(value)
        elif (inner := getattr(value, "py_func", None)) is not None:
            parts.append(_source(inner).text)
            callees += _source(inner).callees
        elif isinstance(value, type):
            parts.append(layout(value))
        elif isinstance(value, int | float | tuple):
            parts.append(value)
    return _Source(hashlib.sha256(repr(parts).encode()).hexdigest(), tuple(callees))
