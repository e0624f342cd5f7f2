"""What each date does to most series at once: haze, snow, or the angle of the sun."""

import numpy as np

from ...kernels import tiles
from ...kernels.cleaning import Recipe, clean
from ...kernels.raw import Raw


def date_medians(sample: Raw, recipe: Recipe) -> np.ndarray:
    """Each step's median over the series, less their designs and means, in their noise scales.

    A change in under half of the series leaves it alone. NaN where no series has a value.
    """
    parts = []
    for tile in tiles.tiles_of(sample.values):
        unit = clean(tile, sample, recipe).series.unit
        values = tiles.by_series(tile.values, len(unit)).astype(np.float32)
        parts.append((values - np.nanmean(values, axis=0)) / unit.astype(np.float32))
    ordered = np.sort(np.hstack(parts), axis=1)  # with NaN last
    counts, steps = np.isfinite(ordered).sum(axis=1), np.arange(len(ordered))
    return (ordered[steps, (counts - 1) // 2] + ordered[steps, counts // 2]).astype(float) / 2


def _less_fit(values: np.ndarray, columns: np.ndarray) -> np.ndarray:
    seen = np.isfinite(values)
    return np.asarray(values - columns @ np.linalg.lstsq(columns[seen], values[seen])[0])


def between_changes(medians: np.ndarray, edges: np.ndarray, clock: np.ndarray | None) -> np.ndarray:
    """The medians as a regressor: less their own segments, and with a mean square of 1."""
    columns = np.ones((len(medians), 1)) if clock is None else np.vander(clock, 2)
    parts = (np.split(array, edges[1:-1]) for array in (medians, columns))
    segments = list(map(_less_fit, *parts))
    column = np.nan_to_num(np.concatenate(segments))
    return column / max(np.sqrt(np.mean(column**2)), 1e-30)
