"""Compiled kernels: serial, free of the GIL, and cached on disk where that is possible.

numba watches only a kernel's own file, and keeps all its signatures in one index that processes
race to write. So each variant is cached under a name of its own, a hash of its argument types and
of all the code and constants that it uses. That needs no lock, and never goes stale.
"""

import contextlib
import functools
import hashlib
import inspect
import types
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any, TypeVar, cast

import llvmlite.binding
import numba
import numpy as np

from ._borrowed import NO_REFERENCE_COUNTS
from ._errors import warn

Function = TypeVar("Function", bound=Callable[..., Any])

CANNOT_CACHE = (
    "compiled kernels cannot be kept, so every run compiles them again: set NUMBA_CACHE_DIR to a "
    "folder that can be written"
)

_FLAGS: dict[str, Any] = {
    "nogil": True,
    "error_model": "numpy",
    "no_cfunc_wrapper": True,
    "fastmath": False,  # left unset, it is taken from whichever caller happens to be compiled first
}
_LAYOUT_FLAGS = 0x503  # contiguous in either order, aligned, writeable
_PACKAGE = Path(__file__).parent


def cache_folder() -> Path | None:
    """Under which compiled kernels are kept; None if no folder can be written."""
    with contextlib.suppress(RuntimeError):
        return Path(str(numba.njit(cache=True)(_probe).stats.cache_path)).parent
    return None


def is_first_run() -> bool:
    """Whether no kernel has been compiled and cached yet."""
    folder = cache_folder()
    return folder is None or not any(folder.glob("*kernels*/**/*.nbi"))


def _probe() -> None:
    """Never compiled: numba is only asked where it would be cached."""


def _inner(function: Function, **flags: Any) -> Function:
    flags = _FLAGS | flags | {"no_cpython_wrapper": True}
    return cast(Function, numba.njit(**flags)(function))


def helper(function: Function) -> Function:
    """Compile a function that only kernels call, and that makes no array.

    It counts no references to those it is given, which can take most of an inner loop's time.
    """
    return _inner(function, **NO_REFERENCE_COUNTS, forceinline=True)


def routine(function: Function) -> Function:
    """A `helper` that is too long to be inlined."""
    return _inner(function, **NO_REFERENCE_COUNTS)


def summation(function: Function) -> Function:
    """A `routine` whose sums may be reordered, so that they are vectorised."""
    return _inner(function, **NO_REFERENCE_COUNTS, fastmath={"reassoc", "contract"})


def inlined_summation(function: Function) -> Function:
    return _inner(
        function, **NO_REFERENCE_COUNTS, fastmath={"reassoc", "contract"}, forceinline=True
    )


def subroutine(function: Function) -> Function:
    """Compile a function that only kernels call, and that may make arrays."""
    return _inner(function)


def kernel(function: Function) -> Function:
    """Compile a function that Python calls.

    No fast-math: a series must give the same bits wherever it falls in a tile.
    """
    variants: dict[tuple[Any, ...], Callable[..., Any]] = {}

    # A plain function is pickled by name; numba's own would be compiled again on every worker.
    @functools.wraps(function)
    def call(*args: Any) -> Any:
        kinds = _kinds(args)
        if (variant := variants.get(kinds)) is not None:
            return variant(*args)
        signature = tuple(map(numba.typeof, args))
        variant = _variant(function, signature)
        try:
            variant.compile(signature)
        except OSError:  # a full disk. It is compiled by now, though not cached
            warn(CANNOT_CACHE)
            variant.compile(signature)
        return variants.setdefault(kinds, variant)(*args)

    return cast(Function, call)


def _kinds(args: tuple[Any, ...]) -> tuple[Any, ...]:
    return tuple(
        [
            (arg.dtype, arg.ndim, arg.flags.num & _LAYOUT_FLAGS)
            if isinstance(arg, np.ndarray)
            else _kinds(arg)
            if isinstance(arg, tuple)
            else type(arg)
            for arg in args
        ]
    )


@functools.cache
def _variant(function: Any, signature: tuple[Any, ...]) -> Any:
    """numba's dispatcher for arguments of these types."""
    machine = llvmlite.binding.get_host_cpu_name(), numba.config.BOUNDSCHECK  # type: ignore[attr-defined]
    identity = repr((list(map(str, signature)), machine, list(_ingredients(function, set()))))
    copy = types.FunctionType(function.__code__, function.__globals__)
    copy.__qualname__ = f"{function.__name__}_{hashlib.sha256(identity.encode()).hexdigest()[:16]}"
    try:
        return numba.njit(cache=True, **_FLAGS)(copy)
    except RuntimeError:  # a read-only install and no home folder
        warn(CANNOT_CACHE)
        return numba.njit(**_FLAGS)(copy)


@functools.cache
def _file_hash(path: str) -> str:
    return hashlib.sha256(Path(path).read_bytes()).hexdigest()


def _ingredients(item: Any, seen: set[int]) -> Iterator[Any]:
    """All that numba would freeze into compiled code from `item`."""
    if isinstance(item, np.ndarray):
        yield item.tolist()
    elif isinstance(item, int | float | str | tuple):
        yield item
    elif isinstance(item, type):
        yield getattr(item, "_fields", None), getattr(item, "__members__", None)
    elif callable(item) and id(item) not in seen:
        seen.add(id(item))
        function = inspect.unwrap(item)
        code = getattr(function, "__code__", None)
        if code is None or "site-packages" in code.co_filename.removeprefix(str(_PACKAGE)):
            return
        yield _file_hash(code.co_filename)
        for choice in getattr(item, "choices", ()):
            yield from _ingredients(choice, seen)
        for name in code.co_names:
            used = function.__globals__.get(name)
            is_module = isinstance(used, types.ModuleType)
            if is_module and not used.__name__.startswith(("numpy", "math", "numba", "llvmlite")):
                for attribute in code.co_names:
                    yield from _ingredients(getattr(used, attribute, None), seen)
            elif not is_module:
                yield from _ingredients(used, seen)
