"""Decorators that compile functions with Numba, and the array types that their annotations use.

A *kernel* is a function that is compiled by itself, once per installation, with the one signature that its annotations
give. Python and other kernels can call it. An *inner* function is compiled into each kernel that calls it.
Numba is imported only to compile: stored kernels are loaded and called without it.
"""

from collections.abc import Callable
from typing import Any, TypeVar, cast

import numpy as np

from pyomo_minlpext.core.compiled.annotations import Flags, Floats, Ints, by_value, new_records, record_type, view_of
from pyomo_minlpext.core.compiled.kernels import Inner, Kernel
from pyomo_minlpext.core.compiled.loading import load_kernels

__all__ = [
    "Flags",
    "Floats",
    "Ints",
    "allocating_kernel",
    "brief_kernel",
    "by_value",
    "dense_kernel",
    "entries",
    "inlined",
    "inner",
    "kernel",
    "load_kernels",
    "new_records",
    "record_type",
    "subroutine",
    "view_of",
]

_Function = TypeVar("_Function", bound=Callable[..., Any])


def kernel(function: _Function) -> _Function:
    """Declare a kernel that creates no array, and so counts no references."""
    return cast(_Function, Kernel(function, "kernel"))


def brief_kernel(function: _Function) -> _Function:
    """Declare a kernel that keeps the GIL. Beside a busy thread, getting it back would take longer than the kernel."""
    return cast(_Function, Kernel(function, "brief kernel"))


def dense_kernel(function: _Function) -> _Function:
    """Declare a kernel that may reorder its sums and fuse its products, so that its loops use vector instructions."""
    return cast(_Function, Kernel(function, "dense kernel"))


def allocating_kernel(function: _Function) -> _Function:
    """Declare a kernel that creates arrays. Only Python and other such kernels may take an array that it returns."""
    return cast(_Function, Kernel(function, "allocating kernel"))


def subroutine(function: _Function) -> _Function:
    """Declare a kernel that creates no array, and that only compiled code calls, which makes it quicker to compile."""
    return cast(_Function, Kernel(function, "subroutine"))


def inner(function: _Function) -> _Function:
    """Declare a short function that is compiled into its callers. It creates no array."""
    return cast(_Function, Inner(function, "inner"))


def inlined(function: _Function) -> _Function:
    """Declare an inner function whose text takes the place of each call, so that it may return a slice or a range."""
    return cast(_Function, Inner(function, "inlined"))


@inlined
def entries(ptr: Ints, row: int) -> range:
    """The positions of one row's entries in a compressed sparse matrix with the row pointers ``ptr``.

    They are unsigned, which spares Numba the test for a negative index at each array access.
    """
    return range(np.uint64(ptr[row]), np.uint64(ptr[row + 1]))
