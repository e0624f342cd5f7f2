"""From a block of raw series to its prefix sums."""

import numpy as np

from .._jit import compiled, kernel
from .._tuning import CLIP
from . import cleaning, scales, spikes, tiles
from .cleaning import Recipe, Series, clean
from .lanes import LANES
from .memory import borrowed_buffers
from .raw import Raw
from .sums import Builder, Prepared, add_tile

_load, _status = compiled(tiles.load_tile), compiled(cleaning.status_by_values)
_trim, _usable = compiled(scales.trim), compiled(cleaning.usable_scale)
_clip, _variance = compiled(spikes.scale_and_clip), compiled(scales.clipped_variance)
_add = compiled(add_tile)

WORTH_COMPILING = 2**19  # values: `_in_one_call` takes a quarter of a first run's compiling


def bytes_a_value(recipe: Recipe, n_steps: int) -> int:
    """Of a block's summaries. Lines keep four sums where there are gaps, and two otherwise."""
    return recipe.dtype(n_steps).itemsize * (1 if recipe.clock is None else 4)


def largest_size(shape: tuple[int, ...], recipe: Recipe) -> int:
    """Bytes that a prepared block stays within."""
    n_steps, n_series = shape
    return (n_steps + 8) * n_series * (bytes_a_value(recipe, n_steps) + 1)


def prepare(raw: Raw, recipe: Recipe) -> Prepared:
    builder, rows = Builder(raw.values.shape, recipe), tiles.float_rows(raw.values)
    is_plain = recipe.robust and recipe.design is None and raw.mask is None and raw.scale is None
    if is_plain and rows is not None and raw.values.size >= WORTH_COMPILING:
        shape = (tiles.strips_in_tile(len(raw.values)), len(raw.values), LANES)
        with borrowed_buffers() as buffers:
            work = buffers.get("tile", shape), buffers.get("clean", (2, *shape), np.float32)
            builder.infinities = _in_one_call(
                *rows, recipe.min_count, recipe.reach, *work, builder.block
            )
    else:
        for tile in tiles.tiles_of(raw.values):
            builder.add(tile, clean(tile, raw, recipe))
    return builder.finish()


@kernel
def _in_one_call(
    values: np.ndarray,
    pitch: int,
    min_count: int,
    reach: int,
    tile: np.ndarray,
    clipped: np.ndarray,
    block: Prepared,
) -> int:
    """The commonest case of `clean` and `Builder.add`. Returns the number of infinities.

    Threads that take the GIL between kernels keep putting each other to sleep.
    """
    n_series, infinities = block.sums.shape[1], 0
    for start in range(0, n_series, len(tile) * LANES):
        width = min(len(tile) * LANES, n_series - start)
        n_strips = -(-width // LANES)
        loaded, cleaned, median = tile[:n_strips], clipped[0][:n_strips], clipped[1][:n_strips]
        _, observed, varies, infinite, gaps = _load(values, pitch, start, width, loaded)
        status = _status(observed, varies, min_count)
        unit = _usable(_trim(loaded, observed, gaps)[0], np.empty(0), status)
        _clip(loaded, unit, reach, CLIP, gaps, cleaned, median)
        variance = _variance(cleaned, width, gaps)
        _add(block, start, cleaned, Series(status, observed, unit, variance))
        infinities += infinite
    return infinities
