"""Compiled kernels: serial, free of the GIL, and cached on disk where that is possible."""

import functools
import glob
import os
import threading
from collections.abc import Callable
from contextlib import ExitStack, suppress
from typing import Any, TypeVar, cast

import locket
import numba

Function = TypeVar("Function", bound=Callable[..., Any])

_FLAGS: dict[str, Any] = {"nogil": True, "error_model": "numpy"}


_cache_folders: set[str] = set()
_compiling = threading.local()


def is_first_run() -> bool:
    """Whether no kernel has been compiled and cached yet."""
    return not any(glob.glob("*.nbi", root_dir=folder) for folder in _cache_folders)


def helper(function: Function) -> Function:
    """Compile a function that only kernels call, and that makes no array.

    It counts no references to those it is given, which can take most of an inner loop's time.
    """
    flags: dict[str, Any] = _FLAGS | {"forceinline": True, "_nrt": False}
    return cast(Function, numba.njit(**flags)(function))


def subroutine(function: Function) -> Function:
    """Compile a function that only kernels call, and that may make arrays."""
    return cast(Function, numba.njit(**_FLAGS)(function))


def reduction(function: Function) -> Function:
    """Compile a helper whose float64 sums may be reordered, so that they vectorise."""
    return cast(Function, numba.njit(fastmath={"reassoc", "nsz", "nnan"}, **_FLAGS)(function))


def kernel(function: Function) -> Function:
    """Compile a function that Python calls.

    No fast-math: a series must give the same bits wherever it falls in a tile.
    """
    try:
        dispatcher = numba.njit(cache=True, **_FLAGS)(function)
    except RuntimeError:  # a read-only install and no home folder
        dispatcher = numba.njit(**_FLAGS)(function)
    else:
        folder = dispatcher.stats.cache_path
        _cache_folders.add(folder)
        dispatcher.compile = functools.partial(_compile_alone, dispatcher.compile, folder)  # type: ignore[method-assign]

    # A plain function is pickled by name; numba's own would be compiled again on every worker.
    @functools.wraps(function)
    def call(*args: Any) -> Any:
        return dispatcher(*args)

    vars(call)["dispatcher"] = dispatcher
    return cast(Function, call)


def compiled(function: Function) -> Function:
    """A kernel, in the form that another kernel can call."""
    return cast(Function, vars(function)["dispatcher"])


def _compile_alone(compile_signature: Callable[[Any], Any], folder: str, signature: Any) -> Any:
    """Two processes that cache different signatures at once can swap each other's files."""
    with ExitStack() as stack:
        if not getattr(_compiling, "is_locked", False):  # a kernel compiles those that it calls
            with suppress(OSError):
                stack.enter_context(locket.lock_file(os.path.join(folder, "lock")))
            _compiling.is_locked = True
            stack.callback(setattr, _compiling, "is_locked", False)
        return compile_signature(signature)
