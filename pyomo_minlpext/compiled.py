"""Numba kernels: declared by their annotations, compiled once per installation."""

import hashlib
import logging
import re
import sys
import threading
import typing
from collections.abc import Callable
from functools import cache
from pathlib import Path
from typing import Any, TypeVar

import numba
import numpy as np
from numba.core import event
from numpy.typing import NDArray

from pyomo_minlpext import tolerances

Floats = NDArray[np.float64]
Ints = NDArray[np.int64]
Flags = NDArray[np.bool_]

_Function = TypeVar("_Function", bound=Callable[..., Any])
_TYPES = {
    float: numba.float64,
    int: numba.int64,
    bool: numba.boolean,
    Floats: numba.float64[::1],
    Ints: numba.int64[::1],
    Flags: numba.boolean[::1],
    tuple[Floats, Floats, Floats, Floats]: numba.types.UniTuple(numba.float64[::1], 4),
}
#: The tests check every call.
CHECKED_CALLS: float = 1000
_pending: list[Any] = []
_loading = threading.Lock()


def kernel(function: _Function, allocates: bool = True) -> _Function:
    """Compile a function that Python calls, with the one signature that its annotations give."""
    # Numba's cache notices edits to a kernel's own file only; the digest covers what it calls.
    function.__qualname__ += "_" + _digest(function.__module__)
    options = {"error_model": "numpy", "no_cfunc_wrapper": True, "_nrt": allocates}
    dispatcher = numba.njit(cache=True, nogil=True, **options)(function)
    _pending.append(dispatcher)
    return dispatcher


def frequent(function: _Function) -> _Function:
    """A kernel that Python calls at every node, and no kernel does. It cannot allocate.

    Checking the types of a tuple of arrays takes twice as long as passing it, so only the first calls are checked.
    Callers pass nothing but contiguous arrays of the package's own making.
    """
    dispatcher: Any = kernel(function, allocates=False)
    entry, calls = dispatcher, 0

    def call(*arguments: Any) -> Any:
        nonlocal entry, calls
        calls += 1
        if calls == CHECKED_CALLS and not _pending and len(getattr(dispatcher, "overloads", ())) == 1:
            (entry,) = (compiled.entry_point for compiled in dispatcher.overloads.values())
        return entry(*arguments)

    return typing.cast(_Function, call)


@numba.njit(inline="always")
def entries(ptr: Ints, row: int) -> range:
    """Those of a compressed row. Unsigned indices spare Numba the test for counting from the end."""
    return range(np.uint64(ptr[row]), np.uint64(ptr[row + 1]))


def inner(function: _Function) -> _Function:
    """Compile a function that only kernels call. It cannot allocate, and so counts no references."""
    return numba.njit(error_model="numpy", no_cpython_wrapper=True, no_cfunc_wrapper=True, _nrt=False)(function)


def load_kernels() -> None:
    """Load every kernel imported so far from the cache, or compile it and say so."""
    if not _pending:
        return
    with _loading, event.install_listener("numba:compile", _Announcer()):
        while _pending:
            dispatcher = _pending[0]
            if hasattr(dispatcher, "py_func"):  # a plain function under NUMBA_DISABLE_JIT
                hints = typing.get_type_hints(dispatcher.py_func)
                dispatcher.compile(tuple(_numba_type(t) for name, t in hints.items() if name != "return"))
                dispatcher.disable_compile()
            _pending.remove(dispatcher)


class _Announcer(event.Listener):
    announced = False

    def on_start(self, _: Any) -> None:
        if not self.announced:
            self.announced = True
            logging.getLogger("pyomo_minlpext").warning(
                "minlpext is compiling its kernels. This happens once and takes under a minute."
            )

    def on_end(self, _: Any) -> None:
        pass


def _numba_type(hint: Any) -> Any:
    if hint in _TYPES:
        return _TYPES[hint]
    return numba.types.BaseTuple.from_types([_numba_type(t) for t in typing.get_type_hints(hint).values()], hint)


@cache
def _digest(module: str) -> str:
    """A hash of all that a module's kernels are compiled from.

    That is its source, the sources of the package's modules that it imports functions or classes from, and the values of
    the constants that it imports. Of the tolerances only those count that it uses, so that a change recompiles little.
    """
    names = vars(sys.modules[module])
    text = Path(names["__file__"]).read_text(encoding="utf-8")
    homes = {str(getattr(value, "__module__", "")) for value in names.values()}
    imported = sorted(home for home in homes if home.startswith(__package__) and home != module)
    constants = [value for name, value in names.items() if name.isupper() and isinstance(value, int | float)]
    constants += [getattr(tolerances, name) for name in re.findall(r"\btol\.([A-Z_]+)", text)]
    source = (text + "".join(map(_digest, imported)) + repr(constants)).encode()
    return hashlib.sha256(source).hexdigest()[:8]
