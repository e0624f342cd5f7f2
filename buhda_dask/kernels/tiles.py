"""Tiles: pieces of a block that fit the CPU's cache.

A tile's values are (strip, time, lane): a *strip* is `LANES` series, and the last is padded with
zeros. Every filter passes over gaps to the neighbouring observations, so nothing is ever filled in.
"""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
from numpy.lib.stride_tricks import as_strided

from .._jit import helper, kernel
from .lanes import LANES, count, double, get, load, prefetch, put, single, store, where, within
from .memory import Buffers, borrowed_buffers, empty

ROWS_AT_ONCE = 8  # of a block: each is a stream from memory

_TILE_VALUES = 240_000


class Tile(NamedTuple):
    """Valid until the next tile of its block is asked for."""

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

    So one compiled kernel serves a whole array and any range of its columns.
    """
    pitch, rest = divmod(values.strides[0], values.itemsize)
    if rest or pitch < 0 or values.strides[1] != values.itemsize or not values.flags.aligned:
        return None
    length = (len(values) - 1) * pitch + values.shape[1]
    return as_strided(values, (length,), (values.itemsize,), writeable=False), pitch


def rows_of(values: np.ndarray) -> tuple[np.ndarray, int]:
    """Like `as_rows`, but copies if it must."""
    return as_rows(values) or (as_strided(values.ravel(), writeable=False), values.shape[1])


def float_rows(values: np.ndarray) -> tuple[np.ndarray, int] | None:
    """`as_rows`, where `load_tile` can take them as they are."""
    return as_rows(values) if values.dtype in (np.float32, np.float64) else None


def strips_in_tile(n_steps: int) -> int:
    return max(_TILE_VALUES // n_steps // LANES, 8 if n_steps < 20_000 else 1)


def tiles_of(values: np.ndarray) -> Iterator[Tile]:
    """Copy columns to float64 a tile at a time, centred so that an offset costs no precision."""
    n_steps, n_series = values.shape
    most = LANES * strips_in_tile(n_steps)
    too_wide = values.dtype.kind in "iu" and values.dtype.itemsize == 8  # for a float64
    direct = float_rows(values)
    with borrowed_buffers() as buffers:
        for start in range(0, n_series, most):
            width = min(most, n_series - start)
            columns = slice(start, start + width)
            out = buffers.get("tile", (-(-width // LANES), n_steps, LANES))
            if direct is not None:
                yield Tile(columns, out, *load_tile(*direct, start, width, out), buffers)
                continue
            part = values[:, columns]
            lowest = 0
            if too_wide:
                lowest = part.min(axis=0)
                part = (part - lowest).astype(np.uint64)
            copy = buffers.get("copy", part.shape)
            copy[...] = part
            tile = Tile(columns, out, *load_tile(*rows_of(copy), 0, width, out), buffers)
            yield tile._replace(centre=tile.centre + lowest)


def in_strips(numbers: np.ndarray) -> np.ndarray:
    """One number a series as (strip, lane)."""
    padded = np.zeros(-(-len(numbers) // LANES) * LANES, numbers.dtype)
    padded[: len(numbers)] = numbers
    return padded.reshape(-1, LANES)


def by_series(strips: np.ndarray, width: int) -> np.ndarray:
    """(strip, row, lane) as (row, series)."""
    return strips.transpose(1, 0, 2).reshape(strips.shape[1], len(strips) * LANES)[:, :width]


@helper
def of_strip(numbers: np.ndarray, strip: int) -> Any:
    """A strip's part of one number a series."""
    return load(numbers, strip * LANES, len(numbers) - strip * LANES)


@helper
def set_strip(numbers: np.ndarray, strip: int, lanes: Any) -> None:
    store(numbers, strip * LANES, len(numbers) - strip * LANES, lanes)


@helper
def present(x: Any, gaps: bool) -> Any:
    """Kernels pass `gaps` as a constant, so that a tile without any gets code without the tests."""
    return x == x if gaps else within(LANES)


@helper
def lesser(a: Any, b: Any) -> Any:
    """`b` where either is NaN, as in `greater`."""
    return where(a < b, a, b)


@helper
def greater(a: Any, b: Any) -> Any:
    return where(a > b, a, b)


def take_columns(values: np.ndarray, columns: np.ndarray) -> np.ndarray:
    """Return a contiguous copy of some columns of the (step, series) `values`."""
    rows = as_rows(values)
    if rows is None or not len(columns):
        return np.ascontiguousarray(values[:, columns])
    out = empty((len(values), len(columns)), values.dtype)
    bits = f"u{values.itemsize}"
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
            prefetch(source, pitch + np.int64(columns[j]))
            out[t, j] = source[columns[j]]


@helper
def _centre(values: np.ndarray, pitch: int, start: int, room: int, n_steps: int) -> Any:
    """The median of the first three values, since any one of them may be a spike."""
    a = b = centre = seen = double(0)
    for t in range(n_steps):
        x = double(load(values, t * pitch + start, room))
        wanted = (abs(x) < np.inf) & (seen < 3)
        median = greater(lesser(a, b), lesser(greater(a, b), x))
        centre = where(wanted, where(seen < 2, x, median), centre)
        a = where(wanted, b, a)
        b = where(wanted, x, b)
        seen = where(wanted, seen + 1, seen)
        if not count(seen < 3):
            break
    return centre


@kernel
def load_tile(
    values: np.ndarray, pitch: int, start: int, width: int, tile: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray, int, bool]:
    """Fill `tile` from the columns at `start`. Returns its fields from `centre` on."""
    n_strips, n, _ = tile.shape
    centre = np.empty((n_strips, LANES))
    distance = np.zeros((n_strips, LANES))
    for s in range(n_strips):
        put(centre, s, _centre(values, pitch, start + s * LANES, width - s * LANES, n))
    for first in range(0, n, ROWS_AT_ONCE):
        for s in range(n_strips):
            middle, moved = get(centre, s), get(distance, s)
            for t in range(first, min(first + ROWS_AT_ONCE, n)):
                at = t * pitch + start + s * LANES
                prefetch(values, at + ROWS_AT_ONCE * pitch)
                x = double(load(values, at, width - s * LANES)) - middle
                put(tile, (s, t), x)
                moved += abs(x)
            put(distance, s, moved)
    observed = np.empty(width, np.int32)
    infinities = 0
    gaps = False
    for s in range(n_strips):
        seen = double(n)
        if count(get(distance, s) < np.inf) < LANES:
            moved = seen = double(0)
            for t in range(n):
                x = get(tile, (s, t))
                finite = abs(x) < np.inf
                infinities += count(abs(x) == np.inf)
                put(tile, (s, t), where(finite, x, np.nan))
                moved, seen = where(finite, moved + abs(x), moved), where(finite, seen + 1, seen)
            put(distance, s, moved)
        set_strip(observed, s, seen)
        gaps |= count(seen < n) > 0
    varies = distance.reshape(-1)[:width] > 0
    return centre.reshape(-1)[:width], observed, varies, infinities, gaps


@kernel
def count_observed(values: np.ndarray, status: np.ndarray, observed: np.ndarray) -> None:
    """Add the series of status 0 that have a value, at each step."""
    for s in range(len(values)):
        wanted = (single(of_strip(status, s)) == 0) & within(len(status) - s * LANES)
        for t in range(values.shape[1]):
            x = get(values, (s, t))
            observed[t] += count((x == x) & wanted)


@kernel
def divided(values: np.ndarray, unit: np.ndarray, out: np.ndarray) -> np.ndarray:
    """Write the (strip, step, lane) `values` into `out`, each divided by its series' `unit`."""
    for s in range(len(values)):
        divisor = of_strip(unit, s)
        for t in range(values.shape[1]):
            put(out, (s, t), get(values, (s, t)) / divisor)
    return out
