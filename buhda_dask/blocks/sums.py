"""A block's prefix sums, which answer every later question."""

from functools import partial
from typing import NamedTuple

import numpy as np

from .._jit import compiled, helper, kernel
from .cleaning import Cleaned, Recipe, Series, Status
from .counts import before, count_dtype, pack, without_gaps
from .lanes import LANES, double, get, load, prefetch, put, store, where
from .memory import Buffers, empty
from .tiles import ROWS_AT_ONCE, Tile, count_observed, greater, of_strip, present

_pack, _count_observed = compiled(pack), compiled(count_observed)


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
        self.block = Prepared(
            make((n_steps + 1, n_series), recipe.dtype(n_steps)),
            without_gaps(n_steps, n_series),
            Series(*(np.empty(n_series, dtype) for dtype in ("u1", "i4", "f8", "f4", "f4"))),
            np.zeros(n_steps, np.int64),
            0,
        )
        self.infinities = 0

    def add(self, tile: Tile, cleaned: Cleaned) -> None:
        add_tile(self.block, tile.columns.start, cleaned.values, cleaned.series)
        self.infinities += tile.infinities

    def finish(self) -> Prepared:
        _, counts, series, observed, _ = self.block
        if observed.min() == np.count_nonzero(series.status == Status.USED):
            counts = counts[:0].copy()
        return self.block._replace(counts=counts, infinities=self.infinities)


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
            mean, running, peak = get(state, (0, s)), get(state, (1, s)), get(state, (2, s))
            j = s * LANES
            for t in range(first, min(first + ROWS_AT_ONCE, n)):
                x = double(get(values, (s, t))) - mean
                running = where(present(x, gaps), running + x, running)
                peak = greater(abs(running), peak)
                prefetch(sums, (t + 1 + ROWS_AT_ONCE, start + j))
                store(sums, (t + 1, start + j), width - j, running)
            put(state, (1, s), running)
            put(state, (2, s), peak)


@kernel
def add_tile(block: Prepared, start: int, values: np.ndarray, series: Series) -> None:
    """Fill `block` from column `start`. Sums are about each series' mean, or 0 if it is unused."""
    sums, whole, (n_strips, n, _) = block.sums, block.series, values.shape
    sizes = series.observed * (series.status == Status.USED.value)
    state, used = np.zeros((3, n_strips, LANES)), np.count_nonzero(sizes)
    if sizes.min() < n:
        _accumulate(values, sizes, True, state, sums, start)
    else:
        _accumulate(values, sizes, False, state, sums, start)
    if sizes.sum() < used * n:
        _pack(values, len(sizes), block.counts, start)
        _count_observed(values, series.status, block.observed)
    else:
        for t in range(n):
            block.observed[t] += used
    # Rounding must stay far below the noise, even beside a step of 10⁶ deviations.
    rounding = 0.0 if values.itemsize == 8 else 2.0**-21 / (1 if sums.itemsize == 4 else n)
    for j in range(len(sizes)):
        at, least = start + j, (rounding * state[2, j // LANES, j % LANES]) ** 2
        sums[0, at], whole.variance[at] = 0.0, max(series.variance[j], least)
        whole.status[at], whole.observed[at] = series.status[j], series.observed[j]
        whole.unit[at], whole.redness[at] = series.unit[j], series.redness[j]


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
