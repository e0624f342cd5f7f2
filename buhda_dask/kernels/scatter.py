"""The sample as the noise model needs it: without its own plain steps, and each date's scatter."""

from typing import Any, NamedTuple

import numpy as np

from .._jit import helper, kernel
from .._tuning import CLIP, TRIM
from . import spikes, tiles
from .cleaning import Recipe, clean
from .lanes import LANES, double, get, put, single, total, where
from .raw import Raw
from .sums import Builder, Prepared
from .tiles import greater, lesser

_LARGEST_SQUARE = (2 * TRIM) ** 2  # of a difference on a date that is twice as noisy as usual


class PreparedSample(NamedTuple):
    whole: Prepared
    noise: Prepared  # less each series' own plain steps
    scatter: (
        np.ndarray
    )  # (2, time): over series, the sums of the products of (4) and of their squares


def prepare_sample(raw: Raw, recipe: Recipe) -> PreparedSample:
    whole, noise = Builder(raw.values.shape, recipe), Builder(raw.values.shape, recipe)
    scatter, ends = np.zeros((2, len(raw.values))), np.array([0, len(raw.values)])
    for tile in tiles.tiles_of(raw.values):
        cleaned = clean(tile, raw, recipe)
        whole.add(tile, cleaned)
        _add_scatter(cleaned.values, scatter)
        median = cleaned.median
        if recipe.reach < spikes.MAX_REACH:  # a shorter median follows the noise
            median = _long_median(tile, cleaned.series.unit)
        steps, strips = spikes.plain_steps(tile, cleaned.values, median, ends, None)
        if len(strips):
            np.subtract(cleaned.values, steps, out=cleaned.values)
        noise.add(tile, cleaned)
    return PreparedSample(whole.finish(), noise.finish(), scatter)


def _long_median(tile: tiles.Tile, unit: np.ndarray) -> np.ndarray:
    clipped, median = tile.buffers.get("long", (2, *tile.values.shape), np.float32)
    spikes.scale_and_clip(tile.values, unit, spikes.MAX_REACH, CLIP, tile.has_gaps, clipped, median)
    return median


@helper
def _add_product(scatter: np.ndarray, t: int, product: Any) -> None:
    capped = lesser(_LARGEST_SQUARE, greater(-_LARGEST_SQUARE, product))
    counted = double(where(product == product, capped, 0))
    scatter[0, t] += total(counted)
    scatter[1, t] += total(counted * counted)


@kernel
def _add_scatter(values: np.ndarray, scatter: np.ndarray) -> None:
    """Equation (4): a value's distance from the one before it, times that from the one after.

    Its mean is the date's own variance. Beside a step one of the two is still plain noise, so a
    change does not pass for a noisy date. At either end the two nearest values serve.
    """
    n, none = values.shape[1], single(np.nan)
    earlier = np.empty((n, 2, LANES), np.float32)
    for s in range(len(values)):
        near = far = none
        for t in range(n):
            put(earlier, (t, 0), near)
            put(earlier, (t, 1), far)
            x = get(values, (s, t))
            near, far = where(x == x, x, near), where(x == x, near, far)
        near = far = none
        for t in range(n - 1, -1, -1):
            x, before = get(values, (s, t)), get(earlier, (t, 0))
            one, other = (
                where(before == before, before, far),
                where(near == near, near, get(earlier, (t, 1))),
            )
            _add_product(scatter, t, (x - one) * (x - other))
            near, far = where(x == x, x, near), where(x == x, near, far)
