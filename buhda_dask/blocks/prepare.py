"""From a block of raw series to the prefix sums that answer every later question."""

from typing import NamedTuple

import numpy as np

from .._jit import helper, kernel
from . import tiles
from .cleaning import Cleaned, Raw, Recipe, Series, Status, clean
from .memory import Buffers


class Prepared(NamedTuple):
    sums: np.ndarray  # (time + 1, series)
    counts: np.ndarray  # likewise; empty where the used series have no gap
    series: Series
    observed: np.ndarray  # used series with a value, at each step
    infinities: int


class Builder:
    """Collects cleaned tiles into one `Prepared` block."""

    def __init__(
        self, shape: tuple[int, ...], recipe: Recipe, buffers: Buffers | None = None
    ) -> None:
        n_steps, n_series = shape
        buffers = buffers or Buffers()
        self._sums = buffers.get("block", (n_steps + 1, n_series), recipe.dtype(n_steps))
        self._counts = np.empty((0, n_series), count_dtype(n_steps))
        dtypes = (np.uint8, np.int32, np.float64, np.float32, np.float32)
        self._series = Series(*(np.empty(n_series, dtype) for dtype in dtypes))
        self._observed = np.zeros(n_steps, np.int64)
        self._infinities, self._peak = 0, np.zeros(n_series)

    def add(self, tile: tiles.Tile, cleaned: Cleaned) -> None:
        values, _, before, series = cleaned
        columns = tile.columns
        used = series.status == Status.USED.value
        complete = before is None or series.observed[used].min(initial=len(values)) == len(values)
        if complete:
            peak = _prefix_sums(values, series.observed, used, self._sums, columns.start)
            self._observed += np.count_nonzero(used)
        else:
            assert before is not None
            sums = tile.buffers.get("sums", (len(values) + 1, len(used)), self._sums.dtype)
            peak = _prefix_sums(values, series.observed, used, sums, 0)
            if not len(self._counts):
                self._counts = np.empty(self._sums.shape, self._counts.dtype)
                self._counts[:] = np.arange(len(self._sums))[:, None]
            _store_unpacked(
                sums, before, used, self._sums, self._counts, columns.start, self._observed
            )
        for whole, part in zip(self._series, series, strict=True):
            whole[columns] = part
        if values.dtype == np.float32:
            self._peak[columns] = peak
        self._infinities += tile.infinities

    def finish(self) -> Prepared:
        # Rounding must stay far below the noise, even beside a step of 10⁶ deviations.
        size = self._peak if self._sums.dtype == np.float32 else self._peak / len(self._observed)
        np.maximum(self._series.variance, (size * 2.0**-21) ** 2, out=self._series.variance)
        return Prepared(self._sums, self._counts, self._series, self._observed, self._infinities)


def count_dtype(n_steps: int) -> np.dtype:
    return np.dtype(np.uint16 if n_steps < 2**16 else np.uint32)


def prepare(raw: Raw, recipe: Recipe) -> Prepared:
    builder = Builder(raw.values.shape, recipe)
    for tile in tiles.tiles_of(raw.values):
        builder.add(tile, clean(tile, raw, recipe))
    return weigh_dates(builder.finish(), recipe.precision)


def weigh_dates(prepared: Prepared, precision: np.ndarray | None) -> Prepared:
    """Count each step `precision` times over. Overwrites the sums."""
    if precision is None:
        return prepared
    counts = np.zeros(prepared.sums.shape, count_dtype(int(precision.sum())))
    _weigh_dates(prepared.sums, prepared.counts, precision, counts)
    return prepared._replace(counts=counts)


@kernel
def _weigh_dates(
    sums: np.ndarray, plain: np.ndarray, precision: np.ndarray, counts: np.ndarray
) -> None:
    last, total = np.zeros(sums.shape[1]), np.zeros(sums.shape[1])
    unit = 1 / np.sqrt(precision.mean())  # leaves a CUSUM's variance near 1
    for t in range(len(precision)):
        row, weight = sums[t + 1], precision[t]
        for j in range(len(row)):
            total[j] += weight * unit * (row[j] - last[j])
            last[j], row[j] = row[j], total[j]
        for j in range(len(row)):
            seen = len(plain) == 0 or plain[t + 1, j] > plain[t, j]
            counts[t + 1, j] = counts[t, j] + weight * seen


@helper
def _or_zero(x: float) -> float:
    return x if x == x else 0.0


@kernel
def _prefix_sums(
    packed: np.ndarray, count: np.ndarray, used: np.ndarray, sums: np.ndarray, start: int
) -> np.ndarray:
    """Fill `sums` from column `start`: about each series' mean, or with 0 if it is unused.

    Returns their peaks.
    """
    n, width = packed.shape
    mean = np.zeros(width)
    for t in range(0, n - 3, 4):
        for j in range(width):
            two = _or_zero(packed[t, j]) + _or_zero(packed[t + 1, j])
            mean[j] += two + (_or_zero(packed[t + 2, j]) + _or_zero(packed[t + 3, j]))
    for j in range(width):
        for t in range(n - n % 4, n):
            mean[j] += _or_zero(packed[t, j])
        mean[j] = mean[j] / count[j] if used[j] else np.nan
    sums[0, start : start + width] = 0.0
    running, peak = np.zeros(width), np.zeros(width)
    for t in range(n):
        target = sums[t + 1, start:]
        for j in range(width):
            total = running[j] + _or_zero(packed[t, j] - mean[j])
            running[j] = target[j] = total
        for j in range(width if t % 4 == 0 else 0):
            peak[j] = abs(running[j]) if abs(running[j]) > peak[j] else peak[j]
    return peak


@kernel
def _store_unpacked(
    sums: np.ndarray,
    before: np.ndarray,
    used: np.ndarray,
    target: np.ndarray,
    counts: np.ndarray,
    start: int,
    observed: np.ndarray,
) -> None:
    width = sums.shape[1]
    for t in range(len(sums)):
        row, count_row = target[t, start:], counts[t, start:]
        for j in range(width):
            row[j] = sums[before[t, j], j]
        for j in range(width):
            count_row[j] = before[t, j]
        if t:
            seen = 0
            for j in range(width):
                seen += (before[t, j] > before[t - 1, j]) & used[j]
            observed[t - 1] += seen
