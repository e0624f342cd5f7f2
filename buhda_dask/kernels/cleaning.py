"""Cleaning a tile of raw series: which are used, their design, their scale and their spikes."""

import functools
from dataclasses import dataclass
from enum import IntEnum
from typing import Any, NamedTuple

import numpy as np

from .._jit import kernel
from .._tuning import CLIP
from . import regression, scales, spikes, tiles
from .memory import borrowed_buffers
from .overlap import own_share_between
from .raw import Raw

_LONGEST_FLOAT32 = 2048  # steps, beyond which prefix sums would round away part of the noise
_MANY_TIES = 0.25
_NO_FLOOR = np.empty(0)


class Status(IntEnum):
    USED = 0
    MASKED = 1
    CONSTANT = 2
    TOO_FEW_VALUES = 3
    MORE_CHANGES = 4  # used, and with more changes than `max_changes` keeps


def is_used(status: Any) -> Any:
    return (status == Status.USED) | (status == Status.MORE_CHANGES)


@dataclass(frozen=True)
class Recipe:
    """How every series is prepared."""

    robust: bool
    min_count: int
    reach: int = spikes.MAX_REACH
    design: np.ndarray | None = None  # (time, regressor)
    changes: tuple[int, ...] = ()  # fitted beside the design
    clock: np.ndarray | None = None  # each step's time, in mean steps, where segments have slopes
    date_effects: int = 0  # the design's last columns, which the data gave and not the user

    def dtype(self, n_steps: int) -> np.dtype:
        is_single = self.robust and n_steps <= _LONGEST_FLOAT32 and self.clock is None
        return np.dtype(np.float32 if is_single else np.float64)

    def edges(self, n_steps: int) -> np.ndarray:
        return np.array([0, *self.changes, n_steps])

    @functools.cached_property
    def own_shares(self) -> np.ndarray:
        assert self.design is not None
        return own_share_between(self.design, self.edges(len(self.design)))


class Series(NamedTuple):
    """What is known of each series of a block."""

    status: np.ndarray
    observed: np.ndarray
    unit: np.ndarray  # the sums' unit, in the data's units
    variance: np.ndarray  # from one step to the next, in squared units


class Cleaned(NamedTuple):
    """A tile after scaling."""

    values: np.ndarray
    median: np.ndarray
    series: Series
    coefficients: np.ndarray | None = None  # (strip, regressor, lane), in the data's units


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


def _subtract_design(
    tile: tiles.Tile, target: np.ndarray, unit: np.ndarray, recipe: Recipe, shrinks: bool
) -> np.ndarray:
    """Fit the design to `target`, and subtract `unit` times that from the tile."""
    design, edges = recipe.design, recipe.edges(target.shape[1])
    assert design is not None
    columns = design if recipe.clock is None else np.hstack([design, _ramps(recipe.clock, edges)])
    fitted = regression.coefficients(target, columns, edges, shrinks)[:, : design.shape[1]].copy()
    regression.subtract_fit(tile.values, design, fitted, unit)
    return fitted * tiles.in_strips(unit)[:, None]


def _ramps(clock: np.ndarray, edges: np.ndarray) -> np.ndarray:
    """A column for each segment's slope."""
    ramps = np.clip(clock[:, None], clock[edges[:-1]], clock[edges[1:] - 1])
    return (ramps - ramps.mean(axis=0)) / np.maximum(np.diff(edges), 1)


def clean(tile: tiles.Tile, raw: Raw, recipe: Recipe) -> Cleaned:
    """Remove the design from `tile` in place, then scale it and, if robust, clip it."""
    status = status_of(tile, raw, recipe)
    given = None if raw.scale is None else raw.scale[tile.columns]
    if recipe.design is None:
        return _scaled(tile, given, recipe, status, _NO_FLOOR)
    scale, tied = scales.trim(tile.values, tile.observed, tile.has_gaps)
    # A season's peak stands out from its running median, so only far spikes are clipped here.
    target, _ = spikes.despike(tile, scale, recipe.reach, 2 * CLIP)
    coefficients = _subtract_design(tile, target, scale, recipe, recipe.robust)
    # A fit turns ties into tiny differences, and rounds a perfect fit: neither is the noise.
    floor = np.where(tied > _MANY_TIES, scale, 1e-3 * scale)
    cleaned = _scaled(tile, given, recipe, status, floor)._replace(coefficients=coefficients)
    if recipe.robust and recipe.reach:
        _undo_echoes(tile, cleaned, given, recipe, floor)
    return cleaned


def _undo_echoes(
    tile: tiles.Tile, cleaned: Cleaned, given: np.ndarray | None, recipe: Recipe, floor: np.ndarray
) -> None:
    """The design has taken part of any step that it was not fitted beside, and would give it back
    as a false season. Undo that, in place, for the steps that are plain in the series itself."""
    values, median, series, coefficients = cleaned
    edges = recipe.edges(values.shape[1])
    steps, strips = spikes.plain_steps(tile, values, median, edges, recipe.own_shares)
    if not len(strips):
        return
    assert coefficients is not None
    with borrowed_buffers() as buffers:
        part, at = tiles.some_strips(tile, strips, buffers)
        coefficients[strips] += _subtract_design(
            part, steps[strips], -series.unit[at], recipe, True
        )
        given = None if given is None else given[at]
        again = _scaled(part, given, recipe, series.status[at], floor[at])
        tile.values[strips], values[strips], median[strips] = part.values, *again[:2]
        series.unit[at], series.variance[at] = again.series.unit, again.series.variance


def _scaled(
    tile: tiles.Tile,
    given: np.ndarray | None,
    recipe: Recipe,
    status: np.ndarray,
    floor: np.ndarray,
) -> Cleaned:
    if given is not None:
        unit = usable_scale(given.astype(np.float64), _NO_FLOOR, status)
    else:
        estimate = scales.trimmed_scale if recipe.robust else scales.mad_scale
        unit = usable_scale(estimate(tile), floor, status)
    if recipe.robust:
        values, median = spikes.despike(tile, unit, recipe.reach, CLIP)
        if recipe.clock is not None:
            spikes.follow_slopes_at_ends(tile.values, unit, CLIP, values, median)
    else:
        out = tile.buffers.get("scaled", tile.values.shape)
        values = median = tiles.divided(tile.values, unit, out)
    if recipe.robust and given is None:
        variance = scales.clipped_variance(values, len(unit), tile.has_gaps)
    else:
        variance = np.ones(len(unit), np.float32)
    return Cleaned(values, median, Series(status, tile.observed, unit, variance))
