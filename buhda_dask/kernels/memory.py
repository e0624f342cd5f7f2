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
_HUGE_PAGE = 2**21
_ARENA_BYTES = 2**25
_BYTES_A_VALUE = 128
_MOST_SPARE = 4
_SPARE_BYTES = 2**24


class Arena:
    """Memory for temporary arrays. What `empty` gives inside `lend` is void after it."""

    def __init__(self, n_values: int = _ARENA_BYTES) -> None:
        """`n_values` is the size of the array from which the temporaries are made."""
        self._memory = _aligned(min(_BYTES_A_VALUE * n_values, _ARENA_BYTES), _LINE)
        self._used = 0

    @contextlib.contextmanager
    def lend(self) -> Iterator[None]:
        used = self._used
        token = _arena.set(self)
        try:
            yield
        finally:
            self._used = used
            _arena.reset(token)

    def take(self, size: int) -> np.ndarray | None:
        if self._used + size > len(self._memory):
            return None
        start = self._used
        self._used = self._used + -(-size // _LINE) * _LINE
        return self._memory[start : start + size]


def temporaries() -> contextlib.AbstractContextManager[None]:
    """Inside a loan, take back at the end of this block what `empty` gives within it."""
    arena = _arena.get()
    return contextlib.nullcontext() if arena is None else arena.lend()


_arena: contextvars.ContextVar[Arena | None] = contextvars.ContextVar("arena", default=None)


def _aligned(size: int, grain: int) -> np.ndarray:
    memory = np.empty(size + 2 * grain, np.uint8)
    return memory[-memory.ctypes.data % grain :][:size]


def _fresh(size: int) -> np.ndarray:
    """Return bytes of any content. Large ones lie on huge pages, which are faulted in at one go."""
    return _aligned(size, _LINE if size < 2 * _HUGE_PAGE else _HUGE_PAGE)


def empty(shape: tuple[int, ...], dtype: DTypeLike) -> np.ndarray:
    size = math.prod(shape) * np.dtype(dtype).itemsize
    arena = _arena.get()
    memory = None if arena is None else arena.take(size)
    return (_fresh(size) if memory is None else memory).view(dtype).reshape(shape)


def zeros(shape: tuple[int, ...], dtype: DTypeLike) -> np.ndarray:
    out = empty(shape, dtype)
    out.fill(0)
    return out


class Buffers:
    """Arrays that one tile leaves to the next."""

    def __init__(self) -> None:
        self._memory: dict[str, np.ndarray] = {}

    def get(self, name: str, shape: tuple[int, ...], dtype: DTypeLike = np.float64) -> np.ndarray:
        size = math.prod(shape) * np.dtype(dtype).itemsize
        if name not in self._memory or len(self._memory[name]) < size:
            self._memory[name] = _fresh(size)
        return np.ndarray(shape, dtype, self._memory[name])

    @property
    def nbytes(self) -> int:
        return sum(map(len, self._memory.values()))


_spare: list[Buffers] = []


@contextlib.contextmanager
def borrowed_buffers() -> Iterator[Buffers]:
    """Those that were used last, unless they were large."""
    try:
        buffers = _spare.pop()
    except IndexError:
        buffers = Buffers()
    yield buffers
    if buffers.nbytes <= _SPARE_BYTES and len(_spare) < _MOST_SPARE:
        _spare.append(buffers)
