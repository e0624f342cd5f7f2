"""From a block of raw series to the prefix sums that answer every later question."""

from functools import partial
from typing import NamedTuple

import numpy as np

from .._jit import helper, kernel
from . import tiles
from .cleaning import Cleaned, Raw, Recipe, Series, Status, clean
from .counts import before, count_dtype, pack, without_gaps
from .lanes import LANES, double, get, load, prefetch, put, store, where
from .memory import Buffers, empty
from .tiles import ROWS_AT_ONCE, greater, of_strip, present


class Prepared(NamedTuple):
    sums: np.ndarray  # (time + 1, series)
    counts: np.ndarray  # see `counts`
    series: Series
    observed: np.ndarray  # used series with a value, at each step
    infinities: int


class Builder:
    """Collects cleaned tiles into one `Prepared` block."""

    def __init__(
        self, shape: tuple[int, ...], recipe: Recipe, buffers: Buffers | None = None
    ) -> None:
        n_steps, n_series = shape
        make = empty if buffers is None else partial(buffers.get, "block")
        self._sums = make((n_steps + 1, n_series), recipe.dtype(n_steps))
        self._counts = np.empty((0, n_series), count_dtype(n_steps))
        self._series: list[Series] = []
        self._peaks: list[np.ndarray] = []
        self._observed, self._complete = np.zeros(n_steps, np.int64), 0
        self._infinities = 0

    def add(self, tile: tiles.Tile, cleaned: Cleaned) -> None:
        (values, _, series), start = cleaned, tile.columns.start
        peak, used, n_values = _prefix_sums(
            values, series.status, series.observed, self._sums, start
        )
        if n_values == used * len(self._observed):
            self._complete += used
        else:
            if not len(self._counts):
                self._counts = without_gaps(len(self._observed), self._sums.shape[1])
            pack(values, len(peak), self._counts, start)
            tiles.count_observed(values, series.status, self._observed)
        self._series.append(series)
        self._peaks.append(peak if values.dtype == np.float32 else 0 * peak)
        self._infinities += tile.infinities

    def finish(self) -> Prepared:
        series, peak = Series.joined(self._series), np.concatenate([np.empty(0), *self._peaks])
        # Rounding must stay far below the noise, even beside a step of 10⁶ deviations.
        size = peak if self._sums.dtype == np.float32 else peak / len(self._observed)
        np.maximum(series.variance, (size * 2.0**-21) ** 2, out=series.variance)
        observed = self._observed + self._complete
        return Prepared(self._sums, self._counts, series, observed, self._infinities)


def largest_size(shape: tuple[int, ...], recipe: Recipe) -> int:
    """Bytes that a prepared block stays within, weighted counts included."""
    n_steps, n_series = shape
    return (n_steps + 8) * n_series * (recipe.dtype(n_steps).itemsize + 4)


def prepare(raw: Raw, recipe: Recipe) -> Prepared:
    builder = Builder(raw.values.shape, recipe)
    for tile in tiles.tiles_of(raw.values):
        builder.add(tile, clean(tile, raw, recipe))
    return weigh_dates(builder.finish(), recipe.precision)


def weigh_dates(prepared: Prepared, precision: np.ndarray | None) -> Prepared:
    """Count each step `precision` times over. Overwrites the sums."""
    if precision is None:
        return prepared
    counts = empty(prepared.sums.shape, count_dtype(int(precision.sum())))
    _weigh_dates(prepared.sums, prepared.counts, precision, counts)
    return prepared._replace(counts=counts)


@kernel
def _weigh_dates(
    sums: np.ndarray, plain: np.ndarray, precision: np.ndarray, counts: np.ndarray
) -> None:
    width, unit = sums.shape[1], 1 / np.sqrt(precision.mean())  # leaves a CUSUM's variance near 1
    state, counts[0] = np.zeros((-(-width // LANES), 3, LANES)), 0
    for t, weight in enumerate(precision):
        for s in range(len(state)):
            j, seen = s * LANES, double(1)
            if len(plain):
                seen = double(before(plain, len(sums), t + 1, j) - before(plain, len(sums), t, j))
            now = double(load(sums, (t + 1, j), width - j))
            running = get(state, (s, 1)) + weight * unit * (now - get(state, (s, 0)))
            counted = get(state, (s, 2)) + weight * seen
            put(state, (s, 0), now)
            put(state, (s, 1), running)
            put(state, (s, 2), counted)
            store(sums, (t + 1, j), width - j, running)
            store(counts, (t + 1, j), width - j, counted)


@helper
def _accumulate(
    values: np.ndarray,
    sizes: np.ndarray,
    gaps: bool,
    state: np.ndarray,
    sums: np.ndarray,
    start: int,
) -> None:
    """`state` is each strip's mean, running sum and peak."""
    (n_strips, n, _), width = values.shape, len(sizes)
    for s in range(n_strips):
        whole, size = double(0), double(of_strip(sizes, s))
        for t in range(n):
            x = get(values, (s, t))
            whole += double(where(present(x, gaps), x, 0))
        put(state, (0, s), where(size > 0, whole / size, np.nan))
    for first in range(0, n, ROWS_AT_ONCE):
        for s in range(n_strips):
            mean, running, j = get(state, (0, s)), get(state, (1, s)), s * LANES
            for t in range(first, min(first + ROWS_AT_ONCE, n)):
                x = double(get(values, (s, t))) - mean
                running = where(present(x, gaps), running + x, running)
                prefetch(sums, (t + 1 + ROWS_AT_ONCE, start + j))
                store(sums, (t + 1, start + j), width - j, running)
            put(state, (1, s), running)
            put(state, (2, s), greater(abs(running), get(state, (2, s))))


@kernel
def _prefix_sums(
    values: np.ndarray, status: np.ndarray, observed: np.ndarray, sums: np.ndarray, start: int
) -> tuple[np.ndarray, int, int]:
    """Fill `sums` from column `start`: about each series' mean, or with 0 if it is unused.

    Returns roughly their peaks, the number of used series, and that of their values.
    """
    sizes, state = observed * (status == Status.USED.value), np.zeros((3, len(values), LANES))
    sums[0, start : start + len(sizes)] = 0.0
    if sizes.min() < values.shape[1]:
        _accumulate(values, sizes, True, state, sums, start)
    else:
        _accumulate(values, sizes, False, state, sums, start)
    return state[2].reshape(-1)[: len(sizes)].copy(), int(np.count_nonzero(sizes)), sizes.sum()
