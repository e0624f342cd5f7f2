"""Tiles: (time, series) pieces small enough for the CPU's cache, and their gaps.

A *packed* tile has each series' observed values moved to the top, NaN below. Every filter works
on packed tiles, so it sees neighbouring observations and nothing is ever filled in.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from numpy.typing import DTypeLike

from .._jit import kernel

_TILE_VALUES = 24_000


class Buffers:
    """Arrays that one tile leaves to the next. Dask's workers return freed memory to the system
    at once, and faulting it back in would cost more than the kernels do."""

    def __init__(self) -> None:
        self._arrays: dict[str, np.ndarray] = {}

    def get(self, name: str, shape: tuple[int, ...], dtype: DTypeLike = np.float64) -> np.ndarray:
        array = self._arrays.get(name)
        if array is None or array.shape != shape:
            array = self._arrays[name] = np.empty(shape, dtype)
        return array


class Tile(NamedTuple):
    """Valid until the next tile of its block is loaded."""

    columns: slice
    values: np.ndarray  # float64, less `centre`; NaN in gaps
    centre: np.ndarray
    observed: np.ndarray  # values in each series
    varies: np.ndarray
    infinities: int
    buffers: Buffers

    @property
    def has_gaps(self) -> bool:
        return bool(self.observed.min() < len(self.values))


def tiles_of(values: np.ndarray) -> Iterator[Tile]:
    """Copy columns to float64 a tile at a time, centred so that an offset costs no precision."""
    n_steps, n_series = values.shape
    width = max(_TILE_VALUES // n_steps // 64 * 64, 128 if n_steps < 20_000 else 16)
    too_wide = values.dtype.kind in "iu" and values.dtype.itemsize == 8  # for a float64
    buffers = Buffers()
    for start in range(0, n_series, width):
        columns = slice(start, min(start + width, n_series))
        part, lowest = values[:, columns], 0
        if too_wide:
            lowest = part.min(axis=0)
            part = (part - lowest).astype(np.uint64)
        out = buffers.get("tile", part.shape)
        if values.dtype in (np.float32, np.float64) and values.flags.carray:
            _load(values, start, out)
        else:
            out[...] = part
        centre, observed, varies, infinities = _centre(out)
        yield Tile(columns, out, centre + lowest, observed, varies, infinities, buffers)


@kernel
def _load(values: np.ndarray, start: int, out: np.ndarray) -> None:
    for t in range(len(out)):
        source, row = values[t, start:], out[t]
        for j in range(len(row)):
            row[j] = source[j]


def take_columns(values: np.ndarray, columns: np.ndarray) -> np.ndarray:
    if not values.flags.carray:
        return np.ascontiguousarray(values[:, columns])
    out = np.empty((len(values), len(columns)), values.dtype)
    bits = f"u{values.itemsize}"
    _take_columns(values.view(bits), columns.astype(np.uint64), out.view(bits))
    return out


@kernel
def _take_columns(values: np.ndarray, columns: np.ndarray, out: np.ndarray) -> None:
    for t in range(len(out)):
        source, row = values[t], out[t]
        for j in range(len(row)):
            row[j] = source[columns[j]]


@kernel
def _centre(tile: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray, int]:
    n, width = tile.shape
    centre = np.zeros(width)
    for j in range(width):
        # The median of the first three values, since any one of them may be a spike.
        a, b, seen = 0.0, 0.0, 0
        for t in range(n):
            x = tile[t, j]
            if abs(x) < np.inf:
                seen += 1
                centre[j] = x if seen < 3 else max(min(a, b), min(max(a, b), x))
                a, b = b, x
                if seen == 3:
                    break
    observed, moved = np.zeros(width, np.int64), np.zeros(width, np.int64)
    infinities = 0
    for t in range(n):
        row = tile[t]
        for j in range(width):
            x = row[j] - centre[j]
            finite = abs(x) < np.inf
            infinities += abs(x) == np.inf
            row[j] = x if finite else np.nan
            observed[j] += finite
            moved[j] += finite & (x != 0)
    return centre, observed, moved > 0, infinities


def count_before(tile: Tile) -> np.ndarray | None:
    """How many values each series has before each step; None where there is no gap."""
    if not tile.has_gaps:
        return None
    n, width = tile.values.shape
    return _count_before(tile.values, tile.buffers.get("before", (n + 1, width), np.uint32))


def pack(tile: Tile, before: np.ndarray | None) -> np.ndarray:
    if before is None:
        return tile.values
    return _pack(tile.values, before, tile.buffers.get("packed", tile.values.shape))


def unpack(packed: np.ndarray, before: np.ndarray | None, buffers: Buffers) -> np.ndarray:
    if before is None:
        return packed
    return _unpack(packed, before, buffers.get("unpacked", packed.shape, packed.dtype))


@kernel
def _count_before(tile: np.ndarray, before: np.ndarray) -> np.ndarray:
    before[0] = 0
    for t in range(len(tile)):
        row, above, below = tile[t], before[t], before[t + 1]
        for j in range(len(row)):
            below[j] = above[j] + np.uint32(row[j] == row[j])
    return before


@kernel
def _pack(tile: np.ndarray, before: np.ndarray, packed: np.ndarray) -> np.ndarray:
    packed[before[-1].min() :] = np.nan
    for t in range(len(tile)):
        row, target = tile[t], before[t]
        for j in range(len(row)):
            packed[target[j], j] = row[j]
    return packed


@kernel
def _unpack(packed: np.ndarray, before: np.ndarray, tile: np.ndarray) -> np.ndarray:
    for t in range(len(tile)):
        row, above, below = tile[t], before[t], before[t + 1]
        for j in range(len(row)):
            row[j] = packed[above[j], j]
        for j in range(len(row)):
            row[j] = row[j] if below[j] > above[j] else np.nan
    return tile
