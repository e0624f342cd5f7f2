"""Noise scales of the series in a tile, all from differences, which steps barely touch."""

from typing import Any

import numpy as np

from .._jit import helper, kernel
from .._tuning import TRIM
from ..kernels.lanes import LANES, count, double, get, prefetch, put, single, sqrt, where
from ..kernels.tiles import Tile, greater, of_strip, present, set_strip

MAD_TO_SIGMA = 1.482602218505602

_FLOAT32_RUN = 256  # rows that are summed in float32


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
        row = rows[j]
        size = sizes[j]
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


@helper
def _tally(sum_and_count: tuple[Any, Any], square: Any, limit: Any) -> tuple[Any, Any]:
    (total, kept) = sum_and_count
    is_within = square <= limit
    return where(is_within, total + square, total), where(is_within, kept + 1, kept)


@helper
def _within(squares: np.ndarray, limit: Any) -> tuple[Any, Any]:
    """The sum and the number of the squares that are within the limit."""
    total = kept = double(0)
    for first in range(0, len(squares), _FLOAT32_RUN):
        even = odd = single(0), single(0)  # two, so that neither sum waits for the other
        for t in range(first, min(first + _FLOAT32_RUN, len(squares)), 2):
            a, b = get(squares, t), get(squares, t + 1)
            even, odd = _tally(even, a, limit), _tally(odd, b, limit)
        total, kept = total + double(even[0] + odd[0]), kept + double(even[1] + odd[1])
    return total, kept


@helper
def _square_steps(
    values: np.ndarray, s: int, size: Any, gaps: bool, squares: np.ndarray
) -> tuple[Any, Any]:
    """Returns their unit, in which any data fits float32's range, and how many are 0."""
    usual = double(0)
    ties = double(0)
    last = get(values, (s, 0))
    for t in range(1, values.shape[1]):
        x = get(values, (s, t))
        usual += greater(abs(x - last), 0) if gaps else abs(x - last)
        ties, last = where(x == last, ties + 1, ties), where(present(x, gaps), x, last)
    usual = usual / greater(size - 1 - ties, 1)
    inverse = 1 / greater(usual, 1e-300)
    last = double(np.nan)
    for t in range(values.shape[1]):
        x = get(values, (s, t))
        step = single((x - last) * inverse)
        last = where(present(x, gaps), x, last)
        put(squares, t, step * step)
        prefetch(values, (s + 1, t))
        prefetch(values, (s + 1, t, LANES // 2))
    return usual, ties


@helper
def trimmed_variance(squares: np.ndarray, usual: Any, ties: Any) -> Any:
    """Of an even number of `squares`, in units of their `usual` root. NaN is left out."""
    # The first limit, from the mean absolute difference, is tight: spikes have inflated that.
    limit = single((TRIM / 2) ** 2)
    variance = double(0)
    for widening in (TRIM * 1.2, TRIM, 0.0):
        total, kept = _within(squares, limit)
        emptied = (total == 0) & (usual > 0)  # beside a vast spike, the rest rounds to 0
        if count(emptied):
            total, kept = _within(squares, where(emptied, np.inf, limit))
        variance = where(total > 0, total / kept, 0)
        limit = single(widening**2 * total / greater(kept - ties, 1))
    return variance


@kernel
def trim(values: np.ndarray, observed: np.ndarray, gaps: bool) -> tuple[np.ndarray, np.ndarray]:
    """The trimmed scale, and the share of values that tie with the one before.

    Ties do not set the limits, or each sweep would trim more of a series that is mostly zeros.
    """
    n = values.shape[1]
    scale = np.empty(len(observed))
    tied = np.empty(len(observed))
    squares = np.empty((n + n % 2, LANES), np.float32)
    squares[-1] = np.nan
    for s in range(len(values)):
        size = double(of_strip(observed, s))
        if gaps:
            usual, ties = _square_steps(values, s, size, True, squares)
        else:
            usual, ties = _square_steps(values, s, size, False, squares)
        set_strip(scale, s, usual * sqrt(trimmed_variance(squares, usual, ties) / 2))
        set_strip(tied, s, ties / greater(size, 1))
    return scale, tied
