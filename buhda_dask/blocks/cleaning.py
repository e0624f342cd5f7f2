"""Cleaning a tile of raw series: which are used, their design, their scale and their spikes."""

from dataclasses import dataclass
from enum import IntEnum
from typing import NamedTuple

import numpy as np

from . import regression, scales, spikes, tiles

_CLIP = 2.5
_CLIP_BEFORE_FIT = 5.0
_LEAST_VARIANCE = 0.5  # of the clipping scale: a clipped spike is never more than 3.6 deviations
_LONGEST_FLOAT32 = 2048


class Status(IntEnum):
    USED = 0
    MASKED = 1
    CONSTANT = 2
    TOO_FEW_VALUES = 3


@dataclass(frozen=True)
class Recipe:
    """How every series is prepared."""

    robust: bool
    min_count: int
    reach: int = spikes.MAX_REACH
    design: np.ndarray | None = None  # (time, regressor)
    changes: tuple[int, ...] = ()  # fitted beside the design
    precision: np.ndarray | None = None  # a small whole weight a step, where dates differ in noise

    def dtype(self, n_steps: int) -> np.dtype:
        return np.dtype(np.float32 if self.robust and n_steps <= _LONGEST_FLOAT32 else np.float64)


class Raw(NamedTuple):
    """A block as it was read."""

    values: np.ndarray  # (time, series)
    mask: np.ndarray | None = None
    scale: np.ndarray | None = None

    def take(self, columns: np.ndarray) -> "Raw":
        mask, scale = (None if part is None else part[columns] for part in self[1:])
        return Raw(tiles.take_columns(self.values, columns), mask, scale)


class Series(NamedTuple):
    """What is known of each series of a block."""

    status: np.ndarray
    observed: np.ndarray
    unit: np.ndarray  # the sums' unit, in the data's units
    variance: np.ndarray  # short-run, in squared units
    redness: np.ndarray  # log of the variogram at lags 2 to 4 over lag 1


class Cleaned(NamedTuple):
    """A tile after scaling, packed."""

    values: np.ndarray
    median: np.ndarray
    before: np.ndarray | None
    series: Series


def status_of(tile: tiles.Tile, raw: Raw, recipe: Recipe) -> np.ndarray:
    status = np.zeros(len(tile.observed), np.uint8)
    status[~tile.varies] = Status.CONSTANT
    status[tile.observed < recipe.min_count] = Status.TOO_FEW_VALUES
    if raw.scale is not None:
        status[(status == Status.USED) & np.isnan(raw.scale[tile.columns])] = Status.MASKED
    if raw.mask is not None:
        status[~raw.mask[tile.columns]] = Status.MASKED
    return status


def _remove_design(tile: tiles.Tile, before: np.ndarray | None, recipe: Recipe) -> np.ndarray:
    """Subtract each series' fitted design in place. Returns the least believable noise scale."""
    assert recipe.design is not None
    packed = tiles.pack(tile, before)
    scale = scales.trimmed_scale(packed, tile.observed, tile.buffers)
    scale[~(scale > 0)] = 1.0
    target, _ = spikes.despike(packed, tile, scale, recipe.reach, _CLIP_BEFORE_FIT)
    target = tiles.unpack(target, before, tile.buffers)
    edges = np.array([0, *recipe.changes, len(packed)])
    fitted = regression.coefficients(target, recipe.design, edges, before is not None)
    regression.subtract_fit(tile.values, recipe.design, fitted * scale)
    return 1e-3 * scale  # or the rounding of a perfect fit would pass for signal


def _return_echoes(tile: tiles.Tile, cleaned: Cleaned, recipe: Recipe) -> bool:
    """Undo what the design has taken of series' own plain steps, if any lies off the changes.

    A large step in a series outside the sample would otherwise come back as a false season, pass
    for slow noise, and hide itself.
    """
    assert recipe.design is not None
    values, median, before, series = cleaned
    edges = np.array([0, *recipe.changes, len(values)])
    known = (
        edges.repeat(len(series.unit)).reshape(len(edges), -1) if before is None else before[edges]
    )
    steps = spikes.plain_steps(values, median, known.astype(np.int64))
    if steps is None:
        return False
    steps = tiles.unpack(steps, before, tile.buffers)
    taken = regression.coefficients(steps, recipe.design, edges, before is not None)
    regression.subtract_fit(tile.values, recipe.design, -taken * series.unit)
    return True


def clean(tile: tiles.Tile, raw: Raw, recipe: Recipe) -> Cleaned:
    """Remove the design from `tile` in place, then scale it and, if robust, clip it."""
    before = tiles.count_before(tile)
    if recipe.design is None:
        return _scaled(tile, raw, recipe, before, 0.0)
    floor = _remove_design(tile, before, recipe)
    cleaned = _scaled(tile, raw, recipe, before, floor)
    if recipe.robust and recipe.reach and _return_echoes(tile, cleaned, recipe):
        return _scaled(tile, raw, recipe, before, floor)
    return cleaned


def _scaled(
    tile: tiles.Tile, raw: Raw, recipe: Recipe, before: np.ndarray | None, floor: np.ndarray | float
) -> Cleaned:
    status, packed = status_of(tile, raw, recipe), tiles.pack(tile, before)
    if raw.scale is not None:
        unit = raw.scale[tile.columns].astype(np.float64)
    elif recipe.robust:
        unit = np.maximum(scales.trimmed_scale(packed, tile.observed, tile.buffers), floor)
    else:
        unit = np.maximum(scales.mad_scale(packed, tile.observed, tile.buffers), floor)
    unit[(status != Status.USED.value) | ~(unit > 0)] = 1.0
    variance, redness = np.ones(len(unit)), np.zeros(len(unit))
    if not recipe.robust:
        values = median = np.divide(packed, unit, out=tile.buffers.get("scaled", packed.shape))
    else:
        values, median = spikes.despike(packed, tile, unit, recipe.reach, _CLIP)
        if raw.scale is None:
            near, far = scales.variogram(values, tile.buffers)
            variance = np.maximum(near, _LEAST_VARIANCE)
            redness = np.log(np.maximum(far, _LEAST_VARIANCE) / variance)
    return Cleaned(values, median, before, Series(status, tile.observed, unit, variance, redness))
