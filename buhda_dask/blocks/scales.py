"""Noise scales of the series in a packed tile, all from differences, which steps barely touch."""

import numpy as np

from .._jit import kernel
from .tiles import Buffers

MAD_TO_SIGMA = 1.482602218505602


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


@kernel
def trimmed_scale(packed: np.ndarray, count: np.ndarray) -> np.ndarray:
    """The root mean square of differences over √2, with outliers trimmed in three sweeps.

    It needs no sort, and stays positive for counts, mostly zeros and noiseless steps.
    """
    width = packed.shape[1]
    total, squares = np.zeros(width), np.zeros(width)
    for t in range(count.max() - 1):
        above, below = packed[t], packed[t + 1]
        for j in range(width):
            d = abs(below[j] - above[j])
            d = d if d == d else 0.0
            total[j] += d
            squares[j] += d * d
    pairs = np.maximum(count - 1, 1)
    variance = squares / pairs
    # Limits are not round numbers, so that integer data does not land on them.
    limit = (2.0137 * total / pairs) ** 2
    for widening in (4.5137, 3.7137, 0.0):
        kept = np.zeros(width, np.int64)
        squares[:] = 0.0
        for t in range(count.max() - 1):
            above, below = packed[t], packed[t + 1]
            for j in range(width):
                d = (below[j] - above[j]) * (below[j] - above[j])
                squares[j] += d if d <= limit[j] else 0.0
                kept[j] += d <= limit[j]
        for j in range(width):
            if squares[j] > 0:
                variance[j] = squares[j] / kept[j]
            limit[j] = widening**2 * variance[j]
    return np.sqrt(variance / 2)


@kernel
def variogram(clean: np.ndarray, count: np.ndarray, buffer: np.ndarray) -> np.ndarray:
    """Half the mean squared difference at lag 1, and over lags 2 to 4, in units of the scale.

    Differences that span a visible step are left out, so that steps do not pass for dependence.
    """
    width, size = clean.shape[1], count.max()
    step, cap, zero = np.float32(4.3137**2), np.float32(16), np.float32(0)
    for t in range(size - 1):
        above, below, row = clean[t], clean[t + 1], buffer[t]
        for j in range(width):
            d = below[j] - above[j]
            row[j] = d if d * d < step else np.float32(np.nan)
    totals = np.zeros((3, width))
    for first in range(0, size - 4, 256):  # float32 sums stay short
        near, far = np.zeros(width, np.float32), np.zeros(width, np.float32)
        kept = np.zeros(width, np.float32)
        for t in range(first, min(first + 256, size - 4)):
            a, b, c, d = buffer[t], buffer[t + 1], buffer[t + 2], buffer[t + 3]
            for j in range(width):
                one, two = b[j], b[j] + c[j]
                three = two + a[j]
                four = three + d[j]
                one, two, three, four = one * one, two * two, three * three, four * four
                capped = (two if two < cap else cap) + (three if three < cap else cap)
                capped += four if four < cap else cap
                smooth = four == four
                near[j] += (one if one < cap else cap) if smooth else zero
                far[j] += capped if smooth else zero
                kept[j] += np.float32(1) if smooth else zero
        totals[0] += near / 2
        totals[1] += far / 6
        totals[2] += kept
    for j in range(width):
        for lag in range(2):
            totals[lag, j] = totals[lag, j] / totals[2, j] if totals[2, j] >= 4 else 1.0
    return totals[:2]
