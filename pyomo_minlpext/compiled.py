"""Decorators that compile functions with Numba, and the array types that their annotations use.

A *kernel* is a compiled function that Python calls. Its annotations give its one signature, and it is compiled once per
installation and then loaded from Numba's cache. Use ``@kernel`` in general, ``@frequent`` where the cost of the call
matters, and ``@inner`` for a function that only compiled code calls.
"""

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
#: The Numba type of each annotation that a kernel may use, besides named tuples of these. Arrays are contiguous.
_TYPES = {
    float: numba.float64,
    int: numba.int64,
    bool: numba.boolean,
    Floats: numba.float64[::1],
    Ints: numba.int64[::1],
    Flags: numba.boolean[::1],
    tuple[Floats, Floats, Floats, Floats]: numba.types.UniTuple(numba.float64[::1], 4),
}
#: A ``frequent`` kernel has its argument types checked for this many calls. The tests set it to infinity.
CHECKED_CALLS: float = 1000
#: The kernels that are declared, but that ``load_kernels`` has not loaded yet.
_pending: list[Any] = []
_loading = threading.Lock()


def kernel(function: _Function, allocates: bool = True) -> _Function:
    """Declare a kernel: a compiled function that Python calls, with the one signature that its annotations give.

    ``load_kernels`` compiles or loads it. Without ``allocates`` it cannot create arrays, and counts no references.
    """
    # Numba's cache notices edits to a kernel's own file only. The digest in its name covers what it calls too.
    function.__qualname__ += "_" + _digest(function.__module__)
    options = {"error_model": "numpy", "no_cfunc_wrapper": True, "_nrt": allocates}
    dispatcher = numba.njit(cache=True, nogil=True, **options)(function)
    _pending.append(dispatcher)
    return dispatcher


def frequent(function: _Function) -> _Function:
    """Declare a kernel that Python calls at every node. It cannot allocate, and no other kernel can call it.

    Checking the types of a tuple of arrays takes twice as long as passing it, so only the first ``CHECKED_CALLS`` calls
    are checked. Callers must therefore pass nothing but contiguous arrays of the package's own making.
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
    """The positions of one row's entries in a compressed sparse matrix with the row pointers ``ptr``.

    They are unsigned, which spares Numba the test for a negative index at each array access.
    """
    return range(np.uint64(ptr[row]), np.uint64(ptr[row + 1]))


def inner(function: _Function) -> _Function:
    """Compile a function that only kernels call. It cannot allocate, and so counts no references."""
    return numba.njit(error_model="numpy", no_cpython_wrapper=True, no_cfunc_wrapper=True, _nrt=False)(function)


def load_kernels() -> None:
    """Load every kernel declared so far from the cache. One that is not cached is compiled, with a logged warning."""
    if not _pending:
        return
    with _loading, event.install_listener("numba:compile", _CompilationNotice()):
        while _pending:
            dispatcher = _pending[0]
            if hasattr(dispatcher, "py_func"):  # a plain function under NUMBA_DISABLE_JIT
                hints = typing.get_type_hints(dispatcher.py_func)
                dispatcher.compile(tuple(_numba_type(t) for name, t in hints.items() if name != "return"))
                dispatcher.disable_compile()
            _pending.remove(dispatcher)


class _CompilationNotice(event.Listener):
    """Logs one warning when Numba starts to compile, so that the user knows the reason for the wait."""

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
    """The Numba type of an annotation, which is a key of ``_TYPES`` or a named tuple of such annotations."""
    if hint in _TYPES:
        return _TYPES[hint]
    return numba.types.BaseTuple.from_types([_numba_type(t) for t in typing.get_type_hints(hint).values()], hint)


@cache
def _digest(module: str) -> str:
    """A hash of all that a module's kernels are compiled from.

    That is its source, the digests of the package's modules that it imports functions or classes from, and the values
    of its numeric constants, imported ones included. Only the tolerances that it uses count, so that changing one
    recompiles little.
    """
    names = vars(sys.modules[module])
    text = Path(names["__file__"]).read_text(encoding="utf-8")
    origins = {str(getattr(value, "__module__", "")) for value in names.values()}
    imported = sorted(origin for origin in origins if origin.startswith(__package__) and origin != module)
    constants = [value for name, value in names.items() if name.isupper() and isinstance(value, int | float)]
    constants += [getattr(tolerances, name) for name in re.findall(r"\btol\.([A-Z_]+)", text)]
    source = (text + "".join(map(_digest, imported)) + repr(constants)).encode()
    return hashlib.sha256(source).hexdigest()[:8]
