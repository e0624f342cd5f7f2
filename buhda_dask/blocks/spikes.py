"""Clipping to a running median: steps survive it and spikes do not."""

import numpy as np

from .._jit import helper, kernel
from .tiles import Tile

MAX_REACH = 3

_PLAIN_STEP = 6.0137  # of the running median, in scales


@helper
def _order(a: float, b: float) -> tuple[float, float]:
    return (a if a < b else b), (b if a < b else a)


@helper
def _median_of_seven(a: float, b: float, c: float, d: float, e: float, f: float, g: float) -> float:
    a, f = _order(a, f)
    a, d = _order(a, d)
    b, g = _order(b, g)
    c, e = _order(c, e)
    a, b = _order(a, b)
    d, f = _order(d, f)
    c, g = _order(c, g)
    c, d = _order(c, d)
    d, g = _order(d, g)
    e, f = _order(e, f)
    b, e = _order(b, e)
    b, d = _order(b, d)
    d, e = _order(d, e)
    return d


def despike(
    packed: np.ndarray, tile: Tile, scale: np.ndarray, reach: int, limit: float
) -> tuple[np.ndarray, np.ndarray]:
    """Divide by `scale`, and clip to within `limit` of the median of 2 `reach` + 1 values.

    Returns the clipped tile and the running median, in float32. Series of fewer than seven
    values, and all series at a reach of 0, are not clipped.
    """
    clean = tile.buffers.get("clean", packed.shape, np.float32)
    _standardise(packed, 1 / scale, clean)
    if reach == 0:
        return clean, clean
    median = tile.buffers.get("median", packed.shape, np.float32)
    _clip(clean, tile.observed, reach, limit, median)
    return clean, median


@kernel
def _standardise(packed: np.ndarray, inverse: np.ndarray, clean: np.ndarray) -> None:
    for t in range(len(packed)):
        source, row = packed[t], clean[t]
        for j in range(len(row)):
            x = source[j] * inverse[j]
            x = 1e9 if x > 1e9 else x  # so that sums of squares stay finite in float32
            row[j] = -1e9 if x < -1e9 else x


@kernel
def _clip(
    clean: np.ndarray, count: np.ndarray, reach: int, limit: float, median: np.ndarray
) -> None:
    width, longest = clean.shape[1], count.max()
    # A shorter window is the same network with its outer values at either infinity.
    low, high = np.full(width, -np.inf, np.float32), np.full(width, np.inf, np.float32)
    for t in range(3, longest - 3):
        a, g = (clean[t - 3], clean[t + 3]) if reach > 2 else (low, high)
        b, f = (clean[t - 2], clean[t + 2]) if reach > 1 else (low, high)
        c, d, e, row = clean[t - 1], clean[t], clean[t + 1], median[t]
        for j in range(width):
            row[j] = _median_of_seven(a[j], b[j], c[j], d[j], e[j], f[j], g[j])
    for j in range(width):
        size = count[j]
        if size < 7:
            median[:, j] = clean[:, j]
            continue
        for t in range(3):
            median[t, j] = median[3, j]
            median[size - 1 - t, j] = median[size - 4, j]
    median[longest:] = np.nan
    bound = np.float32(limit)
    for t in range(longest):
        row, middle = clean[t], median[t]
        for j in range(width):
            x, least, most = row[j], middle[j] - bound, middle[j] + bound
            x = least if x < least else x
            row[j] = most if x > most else x


def plain_steps(clean: np.ndarray, median: np.ndarray, known: np.ndarray) -> np.ndarray | None:
    """The staircase of each series' unmistakable steps; None if there is none in the tile.

    `known` is (edge, series): the packed rows at which a step is passed over.
    """
    steps = np.empty_like(clean)
    return steps if _plain_steps(clean, median, known, steps) else None


@kernel
def _plain_steps(
    clean: np.ndarray, median: np.ndarray, known: np.ndarray, steps: np.ndarray
) -> bool:
    found, least = False, np.float32(_PLAIN_STEP)
    for t in range(1, len(clean)):
        above, below, count = median[t - 1], median[t], 0
        for j in range(len(above)):
            count += abs(below[j] - above[j]) > least
        for j in range(len(above) if count else 0):
            if abs(below[j] - above[j]) > least and not (known[:, j] == t).any():
                if not found:
                    steps[:], found = 0.0, True
                steps[t:, j] += clean[t, j] - clean[t - 1, j]
    return found
