"""Clipping to a running median: steps survive it and spikes do not."""

from typing import Any

import numpy as np

from .._jit import helper, kernel
from ..kernels.lanes import get, put, single, where
from ..kernels.tiles import Tile, greater, lesser, of_strip

_MOST = 1e9
_SPREAD = 3.0  # mean absolute deviations nearby, to which the limit widens in a noisy stretch
_NEARBY = 4  # values: the fewest that tell a noisy stretch from one spike


@helper
def _order(a: Any, b: Any) -> tuple[Any, Any]:
    return lesser(a, b), greater(b, a)


@helper
def _median_of_seven(a: Any, b: Any, c: Any, d: Any, e: Any, f: Any, g: Any) -> Any:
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


def despike(tile: Tile, scale: np.ndarray, limit: float) -> np.ndarray:
    """Divide by `scale`, and clip about the median of seven values, if the series has so many.

    The limit is `limit`, or more in a noisy stretch. The result is in float32.
    """
    clean = tile.buffers.get("clean", tile.values.shape, np.float32)
    median = tile.buffers.get("median", tile.values.shape, np.float32)
    _scale_and_clip(tile.values, scale, limit, clean, median)
    return clean


@helper
def _note_medians(values: np.ndarray, inverse: Any, clean: np.ndarray, notes: np.ndarray) -> Any:
    """Scale a strip. Each value notes the median of the seven that end with it; NaN before."""
    a = b = c = d = e = f = latest = single(np.nan)
    for t in range(len(values)):
        # The bounds keep sums of squares finite in float32.
        g = lesser(_MOST, greater(-_MOST, single(get(values, t) * inverse)))
        middle = _median_of_seven(a, b, c, d, e, f, g)
        seen = g == g
        latest = where(seen & (a == a), middle, latest)
        put(clean, t, g)
        put(notes, t, latest)
        a = where(seen, b, a)
        b = where(seen, c, b)
        c = where(seen, d, c)
        d = where(seen, e, d)
        e = where(seen, f, e)
        f = where(seen, g, f)
    return latest


@helper
def _clip(clean: np.ndarray, notes: np.ndarray, latest: Any, limit: float) -> None:
    """Clip backward in time. `notes` becomes the centred running median.

    The median centred on a value was noted three values later. At the ends the nearest serves.
    """
    first = second = third = latest
    spread = single(0)
    for t in range(len(clean) - 1, -1, -1):
        x, noted = get(clean, t), get(notes, t)
        seen = x == x
        middle = where(seen & (latest == latest), third, x)
        put(notes, t, middle)
        width = greater(spread, limit)
        put(clean, t, lesser(middle + width, greater(middle - width, x)))
        update = lesser(abs(x - middle), width) * (_SPREAD / _NEARBY)
        spread = where(seen, spread * (1 - 1 / _NEARBY) + update, spread)
        second, third = where(seen, first, second), where(seen, second, third)
        first = where(seen & (noted == noted), noted, first)


@kernel
def _scale_and_clip(
    values: np.ndarray, scale: np.ndarray, limit: float, clean: np.ndarray, median: np.ndarray
) -> None:
    for s in range(len(values)):
        scale_here = of_strip(scale, s)
        inverse = 1 / where(scale_here > 0, scale_here, 1)
        _clip(clean[s], median[s], _note_medians(values[s], inverse, clean[s], median[s]), limit)
