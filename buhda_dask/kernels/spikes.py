"""Clipping to a running median: steps survive it and spikes do not."""

from typing import Any

import numpy as np

from .._jit import helper, kernel
from .._tuning import CLIP_SPREAD, DISTINCT, NEARBY, PLAIN_STEP
from .lanes import LANES, count, get, put, single, where
from .tiles import Tile, greater, lesser, of_strip, present

MAX_REACH = 3

_MOST = 1e9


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


def despike(
    tile: Tile, scale: np.ndarray, reach: int, limit: float
) -> tuple[np.ndarray, np.ndarray]:
    """Divide by `scale`, and clip about the median of 2 `reach` + 1 values.

    The limit is `limit`, or more in a noisy stretch.

    Returns the clipped tile and the running median, in float32. Series of fewer than seven
    values, and all series at a reach of 0, are not clipped.
    """
    clean = tile.buffers.get("clean", tile.values.shape, np.float32)
    median = tile.buffers.get("median", tile.values.shape, np.float32)
    scale_and_clip(tile.values, scale, reach, limit, tile.has_gaps, clean, median)
    return clean, median


@helper
def _note_medians(
    values: np.ndarray, inverse: Any, reach: int, gaps: bool, clean: np.ndarray, notes: np.ndarray
) -> Any:
    """Scale a strip. Each value notes the median of the seven that end with it; NaN before."""
    low, high = single(-np.inf), single(np.inf)
    a = b = c = d = e = f = latest = single(np.nan)
    for t in range(len(values)):
        # The bounds keep sums of squares finite in float32.
        g = lesser(_MOST, greater(-_MOST, single(get(values, t) * inverse)))
        if reach == MAX_REACH:
            middle = _median_of_seven(a, b, c, d, e, f, g)
        else:  # the same network, with its outer values at either infinity
            before, after = (b, f) if reach > 1 else (low, high)
            middle = _median_of_seven(low, before, c, d, e, after, high)
        seen = present(g, gaps)
        latest = where(seen & (a == a), middle, latest)
        put(clean, t, g)
        put(notes, t, latest)
        a, b, c = where(seen, b, a), where(seen, c, b), where(seen, d, c)
        d, e, f = where(seen, e, d), where(seen, f, e), where(seen, g, f)
    return latest


@helper
def _clip(clean: np.ndarray, notes: np.ndarray, latest: Any, limit: float, gaps: bool) -> None:
    """Equation (2), backward in time. `notes` becomes the centred running median.

    The median centred on a value was noted three values later. At the ends the nearest serves.
    """
    first = second = third = latest
    spread = single(0)
    for t in range(len(clean) - 1, -1, -1):
        x, noted = get(clean, t), get(notes, t)
        seen = present(x, gaps)
        middle = where(seen & (latest == latest), third, x)
        put(notes, t, middle)
        width = greater(spread, limit)
        put(clean, t, lesser(middle + width, greater(middle - width, x)))
        update = lesser(abs(x - middle), width) * (CLIP_SPREAD / NEARBY)
        spread = where(seen, spread * (1 - 1 / NEARBY) + update, spread)
        second, third = where(seen, first, second), where(seen, second, third)
        first = where(seen & (noted == noted), noted, first)


@kernel
def scale_and_clip(
    values: np.ndarray,
    scale: np.ndarray,
    reach: int,
    limit: float,
    gaps: bool,
    clean: np.ndarray,
    median: np.ndarray,
) -> None:
    for s in range(len(values)):
        scale_here = of_strip(scale, s)
        inverse = 1 / where(scale_here > 0, scale_here, 1)
        if gaps or reach != MAX_REACH:
            latest = _note_medians(values[s], inverse, reach, True, clean[s], median[s])
            _clip(clean[s], median[s], latest if reach else single(np.nan), limit, True)
        else:
            latest = _note_medians(values[s], inverse, MAX_REACH, False, clean[s], median[s])
            _clip(clean[s], median[s], latest, limit, False)


@kernel
def follow_slopes_at_ends(
    values: np.ndarray, scale: np.ndarray, limit: float, clean: np.ndarray, median: np.ndarray
) -> None:
    """The running median stops short of the ends, so a steep line would be clipped flat there.

    As in Tukey's end-point rule, a value may lie up to twice as far out as the medians' line leads.
    """
    n, rows = values.shape[1], np.empty(2 * MAX_REACH + 1, np.int64)
    for j in range(len(scale)):
        s, lane = j // LANES, j % LANES
        for first, direction in ((0, 1), (n - 1, -1)):
            found, t = 0, first
            while found < len(rows) and 0 <= t < n:
                rows[found] = t
                found, t = found + (not np.isnan(clean[s, t, lane])), t + direction
            if found < len(rows):
                break
            last, inner = rows[MAX_REACH], rows[-1]
            middle = median[s, last, lane]
            slope = (middle - median[s, inner, lane]) / (last - inner)
            for t in rows[:MAX_REACH]:
                far = middle + 2 * slope * (t - last)
                low = min(min(middle, far) - limit, clean[s, t, lane])
                high = max(max(middle, far) + limit, clean[s, t, lane])
                clean[s, t, lane] = min(max(values[s, t, lane] / scale[j], low), high)


def plain_steps(
    tile: Tile, clean: np.ndarray, median: np.ndarray, edges: np.ndarray, shares: np.ndarray | None
) -> tuple[np.ndarray, np.ndarray]:
    """The staircase of each series' unmistakable steps off the `edges`, and the strips with any.

    Given `shares`, how much of a step after each time a design has left, it has faint steps too.
    """
    steps = tile.buffers.get("steps", clean.shape, np.float32)
    found = np.zeros(len(clean), np.int64)
    _plain_steps(clean, median, edges, steps, found)
    if shares is not None:
        distinct = np.where(shares > DISTINCT, shares, np.inf)
        _add_strongest_step(clean, edges, distinct, steps, found)
    return steps, np.flatnonzero(found)


@kernel
def _add_strongest_step(
    clean: np.ndarray, edges: np.ndarray, shares: np.ndarray, steps: np.ndarray, found: np.ndarray
) -> None:
    """In each segment without a plain step, the largest CUSUM's, if that is twice `PLAIN_STEP`."""
    for s in range(len(clean)):
        for segment in range(len(edges) - 1):
            start, stop = edges[segment], edges[segment + 1]
            size = whole = left = below = best = jump = at = single(0)
            lowest, highest = single(np.inf), single(-np.inf)
            for t in range(start, stop):
                x, height = get(clean, (s, t)), get(steps, (s, t))
                size, whole = where(x == x, size + 1, size), where(x == x, whole + x, whole)
                lowest = where(height < lowest, height, lowest)
                highest = where(height > highest, height, highest)
            mean = whole / size
            for t in range(start, stop - 1):
                x = get(clean, (s, t))
                left, below = where(x == x, left + 1, left), where(x == x, below + mean - x, below)
                step = below * size / (left * (size - left) * shares[t])
                is_best = (step * below > best) & (left < size)
                best, jump = where(is_best, step * below, best), where(is_best, step, jump)
                at = where(is_best, single(t), at)
            is_clear = (best > (2 * PLAIN_STEP) ** 2) & (lowest == highest)
            if count(is_clear):
                found[s] += 1
                for t in range(start, stop):
                    put(steps, (s, t), get(steps, (s, t)) + where(is_clear & (at < t), jump, 0))


@kernel
def _plain_steps(
    clean: np.ndarray, median: np.ndarray, edges: np.ndarray, steps: np.ndarray, found: np.ndarray
) -> None:
    """A step is plain where the value moves by `PLAIN_STEP` and the median by half of that."""
    for s in range(len(clean)):
        height = single(0)
        for segment in range(len(edges) - 1):
            last = last_middle = single(np.nan)
            for t in range(edges[segment], edges[segment + 1]):
                x, middle = get(clean, (s, t)), get(median, (s, t))
                plain = (abs(x - last) > PLAIN_STEP) & (abs(middle - last_middle) > PLAIN_STEP / 2)
                seen, found[s] = x == x, found[s] + count(plain)
                height = where(plain, height + (x - last + middle - last_middle) / 2, height)
                put(steps, (s, t), where(seen, height, np.nan))
                last, last_middle = where(seen, x, last), where(seen, middle, last_middle)
