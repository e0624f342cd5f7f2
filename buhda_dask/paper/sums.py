"""A block's prefix sums, which answer every later question."""

from typing import NamedTuple

import numpy as np

from .._jit import helper, kernel
from ..kernels.lanes import LANES, double, get, prefetch, put, store, where
from ..kernels.memory import empty
from ..kernels.raw import Raw
from ..kernels.tiles import ROWS_AT_ONCE, Tile, count_observed, of_strip, present, tiles_of
from ..model.usable import Status
from .cleaning import Cleaned, Recipe, clean
from .counts import pack, without_gaps

BYTES_A_VALUE = 8


class Sums(NamedTuple):
    sums: np.ndarray  # (time + 1, series), in noise scales and about each series' mean
    counts: np.ndarray  # see `counts`
    weights: np.ndarray  # (series): 1 if it is used, and else 0


class Prepared(NamedTuple):
    sums: Sums
    status: np.ndarray
    scale: np.ndarray
    observed: np.ndarray  # used series with a value, at each step


def largest_size(shape: tuple[int, ...]) -> int:
    """Return the bytes that a prepared block stays within."""
    n_steps, n_series = shape
    return (n_steps + 8) * n_series * (BYTES_A_VALUE + 1)


def prepare(raw: Raw, recipe: Recipe) -> Prepared:
    builder = Builder(raw.values.shape)
    for tile in tiles_of(raw.values):
        builder.add(tile, clean(tile, raw, recipe))
    return builder.finish()


class Builder:
    """Collects cleaned tiles into one `Prepared` block."""

    def __init__(self, shape: tuple[int, ...]) -> None:
        n_steps, n_series = shape
        self._sums = empty((n_steps + 1, n_series), np.float64)
        self._sums[0] = 0
        self._counts = without_gaps(n_steps, n_series)
        self._status = np.empty(n_series, np.uint8)
        self._scale = np.empty(n_series)
        self._observed = np.zeros(n_steps, np.int64)

    def add(self, tile: Tile, cleaned: Cleaned) -> None:
        is_used = cleaned.status == Status.USED
        start = tile.columns.start
        sizes = (tile.observed * is_used).astype(np.int32)
        _accumulate(cleaned.values, sizes, self._sums, start)
        if (tile.observed[is_used] < len(self._observed)).any():
            pack(cleaned.values, len(sizes), self._counts, start)
            count_observed(cleaned.values, cleaned.status, self._observed)
        else:
            self._observed += np.count_nonzero(is_used)
        self._status[tile.columns] = cleaned.status
        self._scale[tile.columns] = cleaned.scale

    def finish(self) -> Prepared:
        is_used = self._status == Status.USED
        has_gaps = self._observed.min() < np.count_nonzero(is_used)
        counts = self._counts if has_gaps else self._counts[:0].copy()
        sums = Sums(self._sums, counts, is_used.astype(np.float64))
        return Prepared(sums, self._status, self._scale, self._observed)


@helper
def _set_means(values: np.ndarray, sizes: np.ndarray, state: np.ndarray) -> None:
    for s in range(len(values)):
        whole, size = double(0), double(of_strip(sizes, s))
        for t in range(values.shape[1]):
            x = get(values, (s, t))
            whole += where(present(x, True), x, 0)
        put(state, (0, s), where(size > 0, whole / size, np.nan))


@kernel
def _accumulate(values: np.ndarray, sizes: np.ndarray, sums: np.ndarray, start: int) -> None:
    """Fill `sums` from column `start`. They are about each series' mean, or 0 if its size is."""
    (n_strips, n, _) = values.shape
    width = len(sizes)
    state = np.zeros((2, n_strips, LANES))  # each strip's mean and running sum
    _set_means(values, sizes, state)
    for first in range(0, n, ROWS_AT_ONCE):
        for s in range(n_strips):
            mean = get(state, (0, s))
            running = get(state, (1, s))
            j = s * LANES
            for t in range(first, min(first + ROWS_AT_ONCE, n)):
                x = get(values, (s, t)) - mean
                running = where(present(x, True), running + x, running)
                prefetch(sums, (t + 1 + ROWS_AT_ONCE, start + j))
                store(sums, (t + 1, start + j), width - j, running)
            put(state, (1, s), running)
