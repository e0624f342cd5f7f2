"""`lanes` in NumPy, for kernels that are interpreted. It rounds in the same way."""

import operator
from collections.abc import Callable
from typing import Any

import numpy as np

from .lanes import LANES

_NUMBERS = np.arange(LANES)


def _binary(operation: Callable[[Any, Any], Any], reflected: bool = False) -> Any:
    def apply(self: "Lanes", other: Any) -> "Lanes":
        x = self.x
        y = other.x if type(other) is Lanes else x.dtype.type(other)
        return Lanes(operation(y, x) if reflected else operation(x, y))

    return apply


class Lanes:
    """Unlike an array, it is never changed in place and keeps its type beside a plain number."""

    __slots__ = ("dtype", "x")
    __array_ufunc__ = None  # so that NumPy's scalars leave the operation to it

    def __init__(self, x: np.ndarray) -> None:
        self.x, self.dtype = x, x.dtype

    __add__ = __radd__ = _binary(operator.add)
    __mul__ = __rmul__ = _binary(operator.mul)
    __sub__, __rsub__ = _binary(operator.sub), _binary(operator.sub, True)
    __truediv__, __rtruediv__ = _binary(operator.truediv), _binary(operator.truediv, True)
    __and__, __or__ = _binary(operator.and_), _binary(operator.or_)
    __lt__, __le__, __eq__ = _binary(operator.lt), _binary(operator.le), _binary(operator.eq)
    __ge__, __gt__ = _binary(operator.ge), _binary(operator.gt)

    def __invert__(self) -> "Lanes":
        return Lanes(~self.x)

    def __abs__(self) -> "Lanes":
        return Lanes(abs(self.x))


def _bare(x: Any) -> Any:
    return x.x if type(x) is Lanes else x


def _as(x: Any, dtype: Any) -> Lanes:
    values = np.empty(LANES, dtype)
    values[:] = _bare(x)
    return Lanes(values)


def single(x: Any) -> Lanes:
    return _as(x, np.float32)


def double(x: Any) -> Lanes:
    return _as(x, np.float64)


def like(x: Any, other: Any) -> Lanes:
    return _as(x, other.dtype)


def where(mask: Lanes, yes: Any, no: Any) -> Lanes:
    chosen = np.where(mask.x, _bare(yes), _bare(no))
    return Lanes(chosen.astype((yes if type(yes) is Lanes else no).dtype, copy=False))


def sqrt(x: Lanes) -> Lanes:
    return Lanes(np.sqrt(x.x))


def floor(x: Lanes) -> Lanes:
    return Lanes(np.floor(x.x))


def bits_set(x: Lanes) -> Lanes:
    return _as(np.bitwise_count(x.x), x.dtype)


def frexp(x: Lanes) -> tuple[Lanes, Lanes]:
    bits = x.x.view(np.uint32)
    exponent = (bits >> 23) - 127
    return Lanes((bits - (exponent << 23)).view(np.float32)), single(exponent.view(np.int32))


def power_of_two(exponent: Lanes) -> Lanes:
    return Lanes(((exponent.x.astype(np.int32) + 127) << 23).view(np.float32))


def count(mask: Lanes) -> int:
    return int(np.count_nonzero(mask.x))


def total(x: Lanes) -> Any:
    values = x.x
    while half := len(values) // 2:
        values = values[:half] + values[half:]
    return values[0]


def largest(x: Lanes) -> Any:
    return x.x.max()


def within(room: int) -> Lanes:
    return Lanes(room > _NUMBERS)


def _run(array: np.ndarray, index: Any, room: int) -> np.ndarray:
    *row, start = index if type(index) is tuple else (index,)
    return array[(*row, slice(start, start + max(min(room, LANES), 0)))]


def load(array: np.ndarray, index: Any, room: int) -> Lanes:
    values = np.zeros(LANES, array.dtype)
    values[: max(room, 0)] = _run(array, index, room)
    return Lanes(values)


def store(array: np.ndarray, index: Any, room: int, x: Any) -> None:
    _run(array, index, room)[:] = like(x, array).x[: max(room, 0)]


def get(array: np.ndarray, index: Any) -> Lanes:
    return Lanes(array[index].copy())


def put(array: np.ndarray, index: Any, x: Any) -> None:
    array[index] = _bare(x)


def prefetch(array: np.ndarray, index: Any) -> None:
    """A hint to the processor, which Python has no use for."""
