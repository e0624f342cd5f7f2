"""Cleaning a tile of raw series: which are used, their design, their scale and their spikes."""

from dataclasses import dataclass
from enum import IntEnum
from typing import NamedTuple

import numpy as np

from .._jit import kernel
from . import regression, scales, spikes, tiles

CLIP = 2.5
_CLIP_BEFORE_FIT = 5.0
_LONGEST_FLOAT32 = 2048
_MANY_TIES = 0.25
_NO_FLOOR = np.empty(0)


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
    """A tile after scaling."""

    values: np.ndarray
    median: np.ndarray
    series: Series


def status_of(tile: tiles.Tile, raw: Raw, recipe: Recipe) -> np.ndarray:
    status = status_by_values(tile.observed, tile.varies, recipe.min_count)
    if raw.scale is not None:
        status[(status == Status.USED) & np.isnan(raw.scale[tile.columns])] = Status.MASKED
    if raw.mask is not None:
        status[~raw.mask[tile.columns]] = Status.MASKED
    return status


@kernel
def status_by_values(observed: np.ndarray, varies: np.ndarray, min_count: int) -> np.ndarray:
    status = np.empty(len(observed), np.uint8)
    for j in range(len(status)):
        usable = Status.USED.value if varies[j] else Status.CONSTANT.value
        status[j] = Status.TOO_FEW_VALUES.value if observed[j] < min_count else usable
    return status


@kernel
def usable_scale(scale: np.ndarray, floor: np.ndarray, status: np.ndarray) -> np.ndarray:
    """`floor` may be empty."""
    for j in range(len(scale)):
        unit = max(scale[j], floor[j]) if len(floor) else scale[j]
        scale[j] = unit if unit > 0 and status[j] == Status.USED.value else 1.0
    return scale


def _remove_design(tile: tiles.Tile, design: np.ndarray, recipe: Recipe) -> np.ndarray:
    """Subtract each series' fitted design in place. Returns the least believable noise scale."""
    scale, tied = scales.trim(tile.values, tile.observed, tile.has_gaps)
    target, _ = spikes.despike(tile, scale, recipe.reach, _CLIP_BEFORE_FIT)
    fitted = regression.coefficients(target, design, np.array([0, *recipe.changes, len(design)]))
    regression.subtract_fit(tile.values, design, fitted, scale)
    # A fit turns ties into tiny differences, and rounds a perfect fit: neither is the noise.
    return np.where(tied > _MANY_TIES, scale, 1e-3 * scale)


def _return_echoes(tile: tiles.Tile, cleaned: Cleaned, design: np.ndarray, recipe: Recipe) -> bool:
    """Undo what the design has taken of series' own plain steps, if any lies off the changes.

    A large step in a series outside the sample would otherwise come back as a false season, pass
    for slow noise, and hide itself.
    """
    edges = np.array([0, *recipe.changes, len(design)])
    steps = spikes.plain_steps(tile, cleaned.values, cleaned.median, edges)
    if steps is None:
        return False
    taken = regression.coefficients(steps, design, edges)
    regression.subtract_fit(tile.values, design, taken, -cleaned.series.unit)
    return True


def clean(tile: tiles.Tile, raw: Raw, recipe: Recipe) -> Cleaned:
    """Remove the design from `tile` in place, then scale it and, if robust, clip it."""
    status = status_of(tile, raw, recipe)
    if recipe.design is None:
        return _scaled(tile, raw, recipe, status, _NO_FLOOR)
    floor = _remove_design(tile, recipe.design, recipe)
    cleaned = _scaled(tile, raw, recipe, status, floor)
    if recipe.robust and recipe.reach and _return_echoes(tile, cleaned, recipe.design, recipe):
        return _scaled(tile, raw, recipe, status, floor)
    return cleaned


def _scaled(
    tile: tiles.Tile, raw: Raw, recipe: Recipe, status: np.ndarray, floor: np.ndarray
) -> Cleaned:
    if raw.scale is not None:
        unit = usable_scale(raw.scale[tile.columns].astype(np.float64), _NO_FLOOR, status)
    else:
        estimate = scales.trimmed_scale if recipe.robust else scales.mad_scale
        unit = usable_scale(estimate(tile), floor, status)
    if recipe.robust:
        values, median = spikes.despike(tile, unit, recipe.reach, CLIP)
    else:
        out = tile.buffers.get("scaled", tile.values.shape)
        values = median = tiles.divided(tile.values, unit, out)
    if recipe.robust and raw.scale is None:
        variance, redness = scales.variance_and_redness(values, len(unit), tile.has_gaps)
    else:
        variance, redness = np.ones(len(unit), np.float32), np.zeros(len(unit), np.float32)
    return Cleaned(values, median, Series(status, tile.observed, unit, variance, redness))
