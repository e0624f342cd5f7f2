"""Tiles: (time, series) pieces small enough for the CPU's cache, and their gaps.

A *packed* tile has each series' observed values moved to the top, NaN below. Every filter works
on packed tiles, so it sees neighbouring observations and nothing is ever filled in.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from numpy.lib.stride_tricks import as_strided

from .._jit import kernel
from .memory import Buffers, empty

_TILE_VALUES = 80_000


class Tile(NamedTuple):
    """Valid until the next tile of its block is loaded."""

    columns: slice
    values: np.ndarray  # float64, less `centre`; NaN in gaps
    centre: np.ndarray
    observed: np.ndarray  # values in each series
    varies: np.ndarray
    infinities: int
    has_gaps: bool
    buffers: Buffers


def as_rows(values: np.ndarray) -> tuple[np.ndarray, int] | None:
    """A flat view and the distance between its rows, where each row is contiguous.

    Kernels vectorise only over contiguous arrays, and a range of an array's columns is not one.
    """
    pitch, rest = divmod(values.strides[0], values.itemsize)
    if rest or pitch < 0 or values.strides[1] != values.itemsize or not values.flags.aligned:
        return None
    length = (len(values) - 1) * pitch + values.shape[1]
    return as_strided(values, (length,), (values.itemsize,), writeable=False), pitch


def rows_of(values: np.ndarray) -> tuple[np.ndarray, int]:
    """Like `as_rows`, but copies if it must."""
    return as_rows(values) or (as_strided(values.ravel(), writeable=False), values.shape[1])


def tiles_of(values: np.ndarray) -> Iterator[Tile]:
    """Copy columns to float64 a tile at a time, centred so that an offset costs no precision."""
    n_steps, n_series = values.shape
    width = max(_TILE_VALUES // n_steps // 64 * 64, 128 if n_steps < 20_000 else 16)
    too_wide = values.dtype.kind in "iu" and values.dtype.itemsize == 8  # for a float64
    direct = as_rows(values) if values.dtype in (np.float32, np.float64) else None
    buffers = Buffers()
    for start in range(0, n_series, width):
        columns = slice(start, min(start + width, n_series))
        out = buffers.get("tile", (n_steps, columns.stop - start))
        if direct is not None:
            yield Tile(columns, out, *_centre(*direct, start, out), buffers)
            continue
        part, lowest = values[:, columns], 0
        if too_wide:
            lowest = part.min(axis=0)
            part = (part - lowest).astype(np.uint64)
        copy = buffers.get("copy", part.shape)
        copy[...] = part
        tile = Tile(columns, out, *_centre(*rows_of(copy), 0, out), buffers)
        yield tile._replace(centre=tile.centre + lowest)


def take_columns(values: np.ndarray, columns: np.ndarray) -> np.ndarray:
    rows = as_rows(values)
    if rows is None or not len(columns):
        return np.ascontiguousarray(values[:, columns])
    out, bits = empty((len(values), len(columns)), values.dtype), f"u{values.itemsize}"
    order = np.argsort(columns).astype(np.uint64)  # so that memory is read forward
    _take_columns(rows[0].view(bits), rows[1], columns.astype(np.uint64), order, out.view(bits))
    return out


@kernel
def _take_columns(
    values: np.ndarray, pitch: int, columns: np.ndarray, order: np.ndarray, out: np.ndarray
) -> None:
    for t in range(len(out)):
        source = values[t * pitch :]
        for j in order:
            out[t, j] = source[columns[j]]


@kernel
def _centre(
    values: np.ndarray, pitch: int, start: int, tile: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray, int, bool]:
    """Fill `tile` from the columns at `start`. Returns its fields from `centre` on."""
    n, width = tile.shape
    centre, distance = np.zeros(width), np.zeros(width)
    for j in range(width):
        # The median of the first three values, since any one of them may be a spike.
        a, b, seen = 0.0, 0.0, 0
        for t in range(n):
            x = np.float64(values[t * pitch + start + j])
            if abs(x) < np.inf:
                seen += 1
                centre[j] = x if seen < 3 else max(min(a, b), min(max(a, b), x))
                a, b = b, x
                if seen == 3:
                    break
    for t in range(0, n, 2):
        last = min(t + 1, n - 1)
        upper, lower = values[t * pitch + start :], values[last * pitch + start :]
        for j in range(width):
            tile[t, j] = upper[j] - centre[j]
        for j in range(width):
            tile[last, j] = lower[j] - centre[j]
            distance[j] += abs(tile[t, j]) + abs(tile[last, j])
    observed = np.full(width, n)
    if distance.sum() < np.inf:
        return centre, observed, distance > 0, 0, False
    observed[:], distance[:], infinities = 0, 0.0, 0
    for t in range(n):
        for j in range(width):
            x = tile[t, j]
            finite = abs(x) < np.inf
            infinities += abs(x) == np.inf
            tile[t, j] = x if finite else np.nan
            observed[j] += finite
            distance[j] += abs(x) if finite else 0.0
    return centre, observed, distance > 0, infinities, observed.min() < n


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
