"""A tile of raw series made ready: which are used, their design, and their scale."""

from typing import NamedTuple

import numpy as np

from .._tuning import CLIP
from ..kernels import tiles
from ..kernels.raw import Raw
from ..model.usable import Status
from ..stats.settings import Settings
from . import regression, scales, spikes

_MANY_TIES = 0.25


class Recipe(NamedTuple):
    """How every series is prepared."""

    min_count: int
    design: np.ndarray | None = None  # (time, regressor)
    changes: tuple[int, ...] = ()  # fitted beside the design

    @classmethod
    def of(cls, settings: Settings) -> "Recipe":
        return cls(settings.min_count, settings.design)


class Cleaned(NamedTuple):
    """A tile after scaling."""

    values: np.ndarray
    status: np.ndarray
    scale: np.ndarray  # in the data's units; 1 for a series that is not used
    coefficients: np.ndarray | None  # (strip, regressor, lane), in the data's units


def _status_of(tile: tiles.Tile, raw: Raw, recipe: Recipe) -> np.ndarray:
    status = np.where(tile.varies, Status.USED, Status.CONSTANT).astype(np.uint8)
    status[tile.observed < recipe.min_count] = Status.TOO_FEW_VALUES
    if raw.scale is not None:
        status[(status == Status.USED) & np.isnan(raw.scale[tile.columns])] = Status.MASKED
    if raw.mask is not None:
        status[~raw.mask[tile.columns]] = Status.MASKED
    return status


def clean(tile: tiles.Tile, raw: Raw, recipe: Recipe) -> Cleaned:
    """Remove the design from `tile` in place, and then scale it."""
    status = _status_of(tile, raw, recipe)
    coefficients = None
    floor = np.zeros(1)
    if recipe.design is not None:
        rough, tied = scales.trim(tile.values, tile.observed, tile.has_gaps)
        # A season's peak stands out from its running median, so only far spikes are clipped.
        target = spikes.despike(tile, rough, 2 * CLIP)
        edges = np.array([0, *recipe.changes, target.shape[1]])
        fitted = regression.coefficients(target, recipe.design, edges)
        regression.subtract_fit(tile.values, recipe.design, fitted, rough)
        coefficients = fitted * tiles.in_strips(rough)[:, None]
        # A fit turns ties into tiny differences, and rounds a perfect fit: neither is the noise.
        floor = np.where(tied > _MANY_TIES, rough, 1e-3 * rough)
    scale = (
        np.maximum(scales.mad_scale(tile), floor) if raw.scale is None else raw.scale[tile.columns]
    )
    scale = np.where((scale > 0) & (status == Status.USED), scale, 1).astype(np.float64)
    values = tiles.divided(tile.values, scale, tile.buffers.get("scaled", tile.values.shape))
    return Cleaned(values, status, scale, coefficients)
