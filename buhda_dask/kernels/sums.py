"""A block's prefix sums, which answer every later question."""

from typing import NamedTuple

import numpy as np

from .._jit import compiled, helper, kernel
from .cleaning import Cleaned, Recipe, Series, Status
from .counts import pack, without_gaps
from .lanes import LANES, double, get, prefetch, put, store, where
from .memory import empty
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

    def __init__(self, shape: tuple[int, ...], recipe: Recipe) -> None:
        n_steps, n_series = shape
        self.block = Prepared(
            empty((n_steps + 1, n_series), recipe.dtype(n_steps)),
            without_gaps(n_steps, n_series),
            Series(*(np.empty(n_series, dtype) for dtype in ("u1", "i4", "f8", "f4"))),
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
    sizes, state = np.zeros(len(series.status), np.int32), np.zeros((3, n_strips, LANES))
    used = n_values = 0
    for j in range(len(sizes)):
        if series.status[j] == Status.USED.value:
            sizes[j] = series.observed[j]
            used, n_values = used + 1, n_values + sizes[j]
    if n_values < len(sizes) * n:
        _accumulate(values, sizes, True, state, sums, start)
    else:
        _accumulate(values, sizes, False, state, sums, start)
    if n_values < used * n:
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
        whole.unit[at] = series.unit[j]
