"""Clipping to a running median: steps survive it and spikes do not."""

from typing import Any

import numpy as np

from .._jit import helper, kernel
from .tiles import Tile

MAX_REACH = 3

_PLAIN_STEP = 6.0137  # of the running median, in scales


@helper
def _order(a: float, b: float) -> tuple[float, float]:
    return (a if a < b else b), (b if a < b else a)


@helper
def _median_of_seven(a: Any, b: Any, c: Any, d: Any, e: Any, f: Any, g: Any) -> float:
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
    scaled = tile.buffers.get("standard", packed.shape, np.float32)
    _standardise(packed, scale, scaled)
    if reach == 0:
        return scaled, scaled
    median = tile.buffers.get("median", packed.shape, np.float32)
    _clip(scaled, tile.observed, reach, limit, median)
    return scaled, median


@kernel
def _standardise(packed: np.ndarray, scale: np.ndarray, clean: np.ndarray) -> None:
    inverse, most = 1 / scale, np.float32(1e9)  # so that sums of squares stay finite in float32
    for t in range(len(packed)):
        for j in range(len(inverse)):
            x = np.float32(packed[t, j] * inverse[j])
            x = most if x > most else x
            clean[t, j] = -most if x < -most else x


@kernel
def _clip(
    clean: np.ndarray, count: np.ndarray, reach: int, limit: float, median: np.ndarray
) -> None:
    # Flat, a row is `width` further on, and one long loop serves the whole tile.
    width, x, middle = clean.shape[1], clean.reshape(-1), median.reshape(-1)
    a, b, c, d = x, x[width:], x[2 * width :], x[3 * width :]
    e, f, g, out = x[4 * width :], x[5 * width :], x[6 * width :], middle[3 * width :]
    if reach == MAX_REACH:
        for i in range(len(g)):
            out[i] = _median_of_seven(a[i], b[i], c[i], d[i], e[i], f[i], g[i])
    else:  # the same network, with its outer values at either infinity
        low, high = np.float32(-np.inf), np.float32(np.inf)
        for i in range(len(g)):
            before, after = (b[i], f[i]) if reach > 1 else (low, high)
            out[i] = _median_of_seven(low, before, c[i], d[i], e[i], after, high)
    for j in range(width):
        size = count[j]
        if size < 7:
            median[:, j] = clean[:, j]
            continue
        for t in range(3):
            median[t, j] = median[3, j]
            median[size - 1 - t, j] = median[size - 4, j]
    bound = np.float32(limit)
    for i in range(len(x)):
        middle[i] = middle[i] if x[i] == x[i] else np.nan
        value, least, most = x[i], middle[i] - bound, middle[i] + bound
        value = least if value < least else value
        x[i] = most if value > most else value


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
