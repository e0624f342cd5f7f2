"""What each date does to most series at once: haze, snow, or the angle of the sun."""

import numpy as np

from ..kernels import tiles
from ..kernels.cleaning import Recipe, clean
from ..kernels.raw import Raw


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
    return np.asarray(values - columns @ np.linalg.lstsq(columns, values)[0])


def between_changes(medians: np.ndarray, edges: np.ndarray, recipe: Recipe) -> np.ndarray:
    """The medians less their own segments and the design, fitted together. 0 where unseen.

    Were any of the design left in, the two between them would span a step, and hide it.
    """
    assert recipe.design is not None
    seen, column = np.isfinite(medians), np.zeros(len(medians))
    level = np.ones((len(medians), 1)) if recipe.clock is None else np.vander(recipe.clock, 2)
    cuts = np.flatnonzero(seen).searchsorted(edges[1:-1])
    both = np.column_stack([medians, recipe.design])
    rest = np.vstack(list(map(_less_fit, np.split(both[seen], cuts), np.split(level[seen], cuts))))
    column[seen] = _less_fit(rest[:, 0], rest[:, 1:])
    return column
