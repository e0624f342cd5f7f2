"""Noise scales of the series in a tile, all from differences, which steps barely touch."""

from typing import Any

import numpy as np

from .._jit import helper, kernel
from .lanes import LANES, count, double, get, prefetch, put, single, sqrt, where
from .tiles import Tile, greater, lesser, of_strip, set_strip

MAD_TO_SIGMA = 1.482602218505602

_FLOAT32_RUN = 256  # rows that are summed in float32
_CAP = 16.0  # of a squared difference, in the variogram
_LEAST_VARIANCE = 0.5  # of the clipping scale: a clipped spike is never more than 3.6 deviations
_VISIBLE = 4.3137**2


def mad_scale(tile: Tile) -> np.ndarray:
    """The paper's scale. Where the MAD is zero, the differences' root mean square stands in."""
    n_steps = tile.values.shape[1]
    differences = tile.buffers.get("differences", (len(tile.observed), n_steps))
    _differences(tile.values, tile.buffers.get("strip", (n_steps, LANES)), differences)
    differences.sort(axis=1)
    return _mad_of_sorted(differences, tile.observed - 1) / np.sqrt(2)


@kernel
def _differences(values: np.ndarray, strip: np.ndarray, out: np.ndarray) -> None:
    """A row a series: each value less the one observed before it."""
    for s in range(len(values)):
        last = double(np.nan)
        for t in range(len(strip)):
            x = get(values, (s, t))
            put(strip, t, x - last)
            last = where(x == x, x, last)
        for j in range(min(LANES, len(out) - s * LANES)):
            for t in range(len(strip)):
                out[s * LANES + j, t] = strip[t, j]


@kernel
def _mad_of_sorted(rows: np.ndarray, sizes: np.ndarray) -> np.ndarray:
    scale = np.zeros(len(rows))
    for j in range(len(rows)):
        row, size = rows[j], sizes[j]
        if size < 1:
            continue
        middle = (row[(size - 1) // 2] + row[size // 2]) / 2
        mad = 0.0
        for rank in ((size - 1) // 2, size // 2):
            # The values nearest the middle are a run of the sorted row: bisect for its start.
            low, high = 0, size - 1 - rank
            while low < high:
                i = (low + high) // 2
                if middle - row[i] > row[i + rank] - middle:
                    low = i + 1
                else:
                    high = i
            reach = max(middle - row[low], row[low + rank] - middle)
            if low > 0:
                reach = min(reach, max(middle - row[low - 1], row[low - 1 + rank] - middle))
            mad += reach / 2
        rounding = 1e-12 * max(abs(row[size // 20]), abs(row[size - 1 - size // 20]))
        scale[j] = MAD_TO_SIGMA * mad if mad > rounding else np.sqrt(np.mean(row[:size] ** 2))
    return scale


def trimmed_scale(tile: Tile) -> np.ndarray:
    """The root mean square of differences over √2, with outliers trimmed in three sweeps.

    It needs no sort, and stays positive for counts, mostly zeros and noiseless steps.
    """
    n_steps = tile.values.shape[1]
    squares = tile.buffers.get("squares", (n_steps + n_steps % 2, LANES), np.float32)
    return _trimmed_scale(tile.values, tile.observed, squares)


@helper
def _mean_within(squares: np.ndarray, limit: Any) -> Any:
    """The mean of the squares that are within the limit; NaN if there is none."""
    total = kept = double(0)
    for first in range(0, len(squares), _FLOAT32_RUN):
        run_total = run_kept = single(0)
        for t in range(first, min(first + _FLOAT32_RUN, len(squares)), 2):
            a, b = get(squares, t), get(squares, t + 1)
            run_total += where(a <= limit, a, 0) + where(b <= limit, b, 0)
            run_kept += single(a <= limit) + single(b <= limit)
        total, kept = total + double(run_total), kept + double(run_kept)
    return total / kept


@kernel
def _trimmed_scale(values: np.ndarray, observed: np.ndarray, squares: np.ndarray) -> np.ndarray:
    scale, n = np.empty(len(observed)), values.shape[1]
    squares[-1] = np.nan
    for s in range(len(values)):
        usual, last = double(0), double(np.nan)
        for t in range(n):
            x = get(values, (s, t))
            usual, last = usual + greater(abs(x - last), 0), where(x == x, x, last)
        usual = usual / greater(double(of_strip(observed, s)) - 1, 1)
        inverse = 1 / greater(usual, 1e-300)  # brings any data within float32's range
        last = double(np.nan)
        for t in range(n):
            x = get(values, (s, t))
            step, last = single((x - last) * inverse), where(x == x, x, last)
            put(squares, t, step * step)
            prefetch(values, (s + 1, t))
            prefetch(values, (s + 1, t, LANES // 2))
        # Limits are not round numbers, so that integer data does not land on them.
        limit, variance = single(2.0137**2), double(0)
        for widening in (4.5137, 3.7137, 0.0):
            trimmed = _mean_within(squares, limit)
            variance = where(trimmed > 0, trimmed, variance)
            emptied = (variance == 0) & (usual > 0)  # all that is not 0 has been trimmed
            if count(emptied):
                variance = where(emptied, _mean_within(squares, single(np.inf)), variance)
            limit = single(widening**2 * variance)
        set_strip(scale, s, usual * sqrt(variance / 2))
    return scale


@kernel
def variance_and_redness(clean: np.ndarray, width: int) -> tuple[np.ndarray, np.ndarray]:
    """The variogram at lag 1, and the log of its mean over lags 2 to 4 over that.

    Differences that span a visible step are left out, so that steps do not pass for dependence.
    """
    variance, ratio = np.empty(width, np.float32), np.empty(width)
    for s in range(len(clean)):
        near = far = kept = double(0)
        last = a = b = c = single(np.nan)
        for first in range(0, clean.shape[1], _FLOAT32_RUN):
            run_near = run_far = run_kept = single(0)
            for t in range(first, min(first + _FLOAT32_RUN, clean.shape[1])):
                x = get(clean, (s, t))
                d = x - last
                d = where(d * d < _VISIBLE, d, np.nan)
                two = b + c
                three = two + a
                four = three + d
                smooth, seen = four == four, x == x
                lags = lesser(two * two, _CAP) + lesser(three * three, _CAP)
                run_far = where(smooth, run_far + (lags + lesser(four * four, _CAP)), run_far)
                run_near = where(smooth, run_near + lesser(b * b, _CAP), run_near)
                run_kept = where(smooth, run_kept + 1, run_kept)
                a, b, c = where(seen, b, a), where(seen, c, b), where(seen, d, c)
                last = where(seen, x, last)
            near, far = near + double(run_near), far + double(run_far)
            kept += double(run_kept)
        near = greater(where(kept >= 4, near / 2 / kept, 1), _LEAST_VARIANCE)
        far = greater(where(kept >= 4, far / 6 / kept, 1), _LEAST_VARIANCE)
        set_strip(variance, s, near)
        set_strip(ratio, s, far / near)
    return variance, np.log(ratio).astype(np.float32)
