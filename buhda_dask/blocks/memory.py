"""Memory that is used again.

Dask's workers return freed memory to the system at once, and faulting it back in can cost more
than the kernels do.
"""

import contextlib
import contextvars
import math
from collections.abc import Iterator

import numpy as np
from numpy.typing import DTypeLike

_LINE = 64  # a vector that straddles two cache lines takes twice as long
_ARENA_BYTES = 2**25


class Arena:
    """For a run of small analyses. What `empty` gives inside `lend` is void after it."""

    def __init__(self) -> None:
        self._memory, self._used = empty((_ARENA_BYTES,), np.uint8), 0

    @contextlib.contextmanager
    def lend(self) -> Iterator[None]:
        self._used, token = 0, _arena.set(self)
        try:
            yield
        finally:
            _arena.reset(token)

    def take(self, size: int) -> np.ndarray | None:
        if self._used + size > len(self._memory):
            return None
        start, self._used = self._used, self._used + -(-size // _LINE) * _LINE
        return self._memory[start : start + size]


_arena: contextvars.ContextVar[Arena | None] = contextvars.ContextVar("arena", default=None)


def empty(shape: tuple[int, ...], dtype: DTypeLike) -> np.ndarray:
    size, arena = math.prod(shape) * np.dtype(dtype).itemsize, _arena.get()
    memory = None if arena is None else arena.take(size)
    if memory is None:
        memory = np.empty(size + _LINE, np.uint8)
        memory = memory[-memory.ctypes.data % _LINE :][:size]
    return memory.view(dtype).reshape(shape)


class Buffers:
    """Arrays that one tile leaves to the next."""

    def __init__(self) -> None:
        self._arrays: dict[str, np.ndarray] = {}

    def get(self, name: str, shape: tuple[int, ...], dtype: DTypeLike = np.float64) -> np.ndarray:
        array = self._arrays.get(name)
        if array is None or array.shape != shape:
            array = self._arrays[name] = empty(shape, dtype)
        return array
