"""Compiled kernels: serial, free of the GIL, and cached on disk where that is possible."""

import functools
import os
from collections.abc import Callable
from contextlib import ExitStack, suppress
from typing import Any, TypeVar, cast

import locket
import numba
import numpy as np

Function = TypeVar("Function", bound=Callable[..., Any])

_FLAGS = {"nogil": True, "error_model": "numpy"}


def helper(function: Function) -> Function:
    """Compile a function that only kernels call."""
    return cast(Function, numba.njit(inline="always", **_FLAGS)(function))


def reduction(function: Function) -> Function:
    """Compile a helper whose float64 sums may be reordered, so that they vectorise."""
    return cast(Function, numba.njit(fastmath={"reassoc", "nsz", "nnan"}, **_FLAGS)(function))


def kernel(function: Function) -> Function:
    """Compile a function that Python calls.

    No fast-math: a series must give the same bits wherever it falls in a tile.
    """
    try:
        compiled = numba.njit(cache=True, **_FLAGS)(function)
    except RuntimeError:  # a read-only install and no home folder
        return cast(Function, numba.njit(**_FLAGS)(function))
    ready: set[tuple[Any, ...]] = set()

    @functools.wraps(function)
    def call(*args: Any) -> Any:
        key = tuple([(a.dtype, a.flags.num) if type(a) is np.ndarray else type(a) for a in args])
        if key not in ready:
            _compile_alone(compiled, args)
            ready.add(key)
        return compiled(*args)

    return cast(Function, call)


def _compile_alone(compiled: Any, args: tuple[Any, ...]) -> None:
    # Two processes that cache different signatures at once can swap each other's files.
    with ExitStack() as stack:
        with suppress(OSError):
            stack.enter_context(locket.lock_file(os.path.join(compiled.stats.cache_path, "lock")))
        compiled.compile(tuple(numba.typeof(a) for a in args))
