"""Noise scales of the series in a packed tile, all from differences, which steps barely touch."""

from typing import Any

import numpy as np

from .._jit import helper, kernel
from .memory import Buffers

MAD_TO_SIGMA = 1.482602218505602

_FLOAT32_RUN = 256  # rows that are summed in float32
_ZERO, _ONE, _CAP = np.float32(0), np.float32(1), np.float32(16)


def mad_scale(packed: np.ndarray, count: np.ndarray, buffers: Buffers) -> np.ndarray:
    """The paper's scale. Where the MAD is zero, the differences' root mean square stands in."""
    differences = buffers.get("differences", (packed.shape[1], len(packed) - 1))
    np.subtract(packed[1:].T, packed[:-1].T, out=differences)
    differences.sort(axis=1)
    return _mad_of_sorted(differences, count - 1) / np.sqrt(2)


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


def trimmed_scale(packed: np.ndarray, count: np.ndarray, buffers: Buffers) -> np.ndarray:
    """The root mean square of differences over √2, with outliers trimmed in three sweeps.

    It needs no sort, and stays positive for counts, mostly zeros and noiseless steps.
    """
    rows = -(-len(packed) // 4) * 4
    return _trimmed_scale(packed, count, buffers.get("steps", (rows, len(count)), np.float32))


@helper
def _size(x: float) -> float:
    return abs(x) if x == x else 0.0


@helper
def _within(square: float, limit: float) -> tuple[Any, Any]:
    return (square if square <= limit else _ZERO), (_ONE if square <= limit else _ZERO)


@helper
def _add_within(squares: np.ndarray, limit: np.ndarray, totals: np.ndarray) -> None:
    """Each series' sum and count of the squares within its limit. Four rows share one store."""
    total, kept = np.empty(len(limit), np.float32), np.empty(len(limit), np.float32)
    totals[:] = 0.0
    for first in range(0, len(squares), _FLOAT32_RUN):
        total[:], kept[:] = 0.0, 0.0
        for t in range(first, min(first + _FLOAT32_RUN, len(squares)), 4):
            for j in range(len(limit)):
                a, b = _within(squares[t, j], limit[j]), _within(squares[t + 1, j], limit[j])
                c, d = _within(squares[t + 2, j], limit[j]), _within(squares[t + 3, j], limit[j])
                total[j] += (a[0] + b[0]) + (c[0] + d[0])
                kept[j] += (a[1] + b[1]) + (c[1] + d[1])
        for j in range(len(limit)):
            totals[0, j] += total[j]
            totals[1, j] += kept[j]


@kernel
def _trimmed_scale(packed: np.ndarray, count: np.ndarray, squares: np.ndarray) -> np.ndarray:
    n, width = packed.shape
    usual, totals = np.zeros(width), np.zeros((2, width))
    for t in range(0, n - 1, 3):
        a, b, c = t + 1, min(t + 2, n - 1), min(t + 3, n - 1)
        for j in range(width):
            two = _size(packed[a, j] - packed[t, j]) + _size(packed[b, j] - packed[a, j])
            usual[j] += two + _size(packed[c, j] - packed[b, j])
    usual /= np.maximum(count - 1, 1)
    inverse = 1 / np.maximum(usual, 1e-300)  # brings any data within float32's range
    for t in range(n - 1):
        for j in range(width):
            d = (packed[t + 1, j] - packed[t, j]) * inverse[j]
            squares[t, j] = d * d
    squares[n - 1 :] = np.nan
    # Limits are not round numbers, so that integer data does not land on them.
    limit, variance = np.full(width, 2.0137**2, np.float32), np.zeros(width)
    for widening in (4.5137, 3.7137, 0.0):
        _add_within(squares, limit, totals)
        for j in range(width):
            if totals[0, j] > 0:
                variance[j] = totals[0, j] / totals[1, j]
            elif variance[j] == 0 and usual[j] > 0:  # all that is not 0 has been trimmed
                variance[j] = np.nansum(squares[:, j].astype(np.float64)) / (count[j] - 1)
            limit[j] = widening**2 * variance[j]
    return usual * np.sqrt(variance / 2)


def variogram(clean: np.ndarray, buffers: Buffers) -> np.ndarray:
    """Half the mean squared difference at lag 1, and over lags 2 to 4, in units of the scale.

    Differences that span a visible step are left out, so that steps do not pass for dependence.
    """
    rows = -(-len(clean) // 4) * 4
    return _variogram(clean, buffers.get("steps", (rows, clean.shape[1]), np.float32))


@helper
def _lags(a: float, b: float, c: float, d: float) -> tuple[Any, Any, Any]:
    one, two = b, b + c
    three = two + a
    four = three + d
    one, two, three, four = one * one, two * two, three * three, four * four
    far = (two if two < _CAP else _CAP) + (three if three < _CAP else _CAP)
    far += four if four < _CAP else _CAP
    smooth = four == four
    near = (one if one < _CAP else _CAP) if smooth else _ZERO
    return near, (far if smooth else _ZERO), (_ONE if smooth else _ZERO)


@kernel
def _variogram(clean: np.ndarray, steps: np.ndarray) -> np.ndarray:
    n, width = clean.shape
    visible = np.float32(4.3137**2)
    for t in range(n - 1):
        for j in range(width):
            d = clean[t + 1, j] - clean[t, j]
            steps[t, j] = d if d * d < visible else np.float32(np.nan)
    steps[n - 1 :] = np.nan
    totals = np.zeros((3, width))
    for first in range(0, n - 4, _FLOAT32_RUN):
        near, far = np.zeros(width, np.float32), np.zeros(width, np.float32)
        kept = np.zeros(width, np.float32)
        for t in range(first, min(first + _FLOAT32_RUN, n - 4), 2):
            for j in range(width):
                b, c, d = steps[t + 1, j], steps[t + 2, j], steps[t + 3, j]
                upper, lower = _lags(steps[t, j], b, c, d), _lags(b, c, d, steps[t + 4, j])
                near[j] += upper[0] + lower[0]
                far[j] += upper[1] + lower[1]
                kept[j] += upper[2] + lower[2]
        for j in range(width):
            totals[0, j] += near[j] / 2
            totals[1, j] += far[j] / 6
            totals[2, j] += kept[j]
    for j in range(width):
        for lag in range(2):
            totals[lag, j] = totals[lag, j] / totals[2, j] if totals[2, j] >= 4 else 1.0
    return totals[:2]
