"""A kernel: the key under which its machine code is stored, and how that is loaded or compiled."""

import enum
import hashlib
import marshal
import threading
import typing
from collections.abc import Callable
from functools import cache, cached_property, update_wrapper
from importlib import import_module
from operator import attrgetter
from types import ModuleType
from typing import Any, NamedTuple

from pyomo_minlpext import tolerances
from pyomo_minlpext.core.compiled import cache_folder, linking
from pyomo_minlpext.core.compiled.annotations import layout
from pyomo_minlpext.core.compiled.linking import MachineCode

#: Raise this when a change to this folder makes stored machine code invalid.
_FORMAT = 4
#: All the kernels of the modules that have been imported.
declared: list["Kernel"] = []
lock = threading.RLock()


class Inner:
    """A function for compiled code to call. ``kind`` names its options in ``numba_internals``."""

    def __init__(self, function: Callable[..., Any], kind: str) -> None:
        update_wrapper(self, function)
        self.function = function
        self.kind = kind
        self.name = f"{function.__module__}.{function.__name__}"
        self._entry: Callable[..., Any] = function if linking.is_disabled() else self._first_call

    #: A call goes straight to the entry. A method in between would take longer than a brief kernel.
    __call__: Any = property(attrgetter("_entry"))

    def __reduce__(self) -> str:
        return self.function.__name__

    def _first_call(self, *_: Any) -> Any:
        raise TypeError(f"only compiled code can call {self.name}")


class Kernel(Inner):
    """A function that is compiled by itself. It is loaded at its first call, unless ``load_kernels`` has done that."""

    def __init__(self, function: Callable[..., Any], kind: str) -> None:
        super().__init__(function, kind)
        self.is_loaded = linking.is_disabled()
        self.has_entry = kind != "subroutine"
        declared.append(self)

    def _first_call(self, *arguments: Any) -> Any:
        if not self.has_entry:
            return super()._first_call()
        with lock:
            self.load()
            if self._entry == self._first_call:
                self._entry = linking.entry(self.name, self.hints)
        return self._entry(*arguments)

    @cached_property
    def hints(self) -> dict[str, Any]:
        """The annotations of the kernel's arguments, and then that of its result."""
        return typing.get_type_hints(self.function)

    @cached_property
    def declaration(self) -> str:
        """The kernel's name and signature, which are all that its callers' machine code depends on."""
        return _digest((self.name, [layout(hint) for hint in self.hints.values()]))

    @cached_property
    def key(self) -> str:
        """The cache key: the kernel's name, and a hash of all that it is compiled from."""
        source = _FORMAT, linking.platform(), self.kind, self.declaration, _source(self.function).text
        return f"{self.name}-{_digest(source)[:16]}"

    def load(self) -> None:
        """Load the kernel and those that it calls. One that is not stored is compiled."""
        with lock:
            if self.is_loaded:
                return
            for callee in _source(self.function).callees:
                callee.load()
            stored = cache_folder.read(self.key)
            code = self.store() if stored is None else MachineCode(*marshal.loads(stored))
            if code is None:
                self._entry = _compiler().dispatcher(self)
            else:
                linking.link(code)
            self.is_loaded = True

    def store(self) -> MachineCode | None:
        """Compile the kernel without its callees, and store it. None if this version of Numba does not allow that."""
        if (code := _compiler().machine_code(self)) is not None:
            cache_folder.write(self.key, marshal.dumps(tuple(code)))
        return code


def _compiler() -> ModuleType:
    return import_module("pyomo_minlpext.core.compiled.compiler")


def _digest(content: object) -> str:
    return hashlib.sha256(repr(content).encode()).hexdigest()


class _Source(NamedTuple):
    """What a function is compiled from, as a hash, and the kernels that it calls."""

    text: str
    callees: tuple[Kernel, ...]


@cache
def _source(function: Callable[..., Any]) -> _Source:
    """Follow the global names in a function's code: to constants, inner functions, named tuples and kernels."""
    code = function.__code__
    callees = list[Kernel]()
    constants = [constant for constant in code.co_consts if not isinstance(constant, str)]
    parts: list[Any] = [code.co_code, code.co_names, constants]
    for name in code.co_names:
        value = function.__globals__.get(name, getattr(tolerances, name, None) if name.isupper() else None)
        if isinstance(value, Kernel):
            parts.append(value.declaration)
            callees.append(value)
        elif isinstance(value, Inner):
            parts.append(_source(value.function).text)
            callees += _source(value.function).callees
        elif isinstance(value, enum.EnumMeta):
            parts.append(value.__members__)
        elif isinstance(value, type):
            parts.append(layout(value))
        elif isinstance(value, int | float | tuple):
            parts.append(value)
    return _Source(_digest(parts), tuple(callees))
