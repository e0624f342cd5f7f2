"""A block's share of the result: each series' means, jumps and part in the changes."""

from typing import NamedTuple

import numpy as np

from .._jit import kernel
from . import contrasts, tiles
from .prepare import Builder, Raw, Recipe, Series, Status, clean, weigh_dates
from .weights import Weighting, weights


class Marking(NamedTuple):
    """All that a block needs to know of a finished analysis."""

    recipe: Recipe
    weighting: Weighting | None
    edges: np.ndarray  # 0, the changes, n
    levels: np.ndarray  # the squared CUSUM above which a series took part in each change


class Maps(NamedTuple):
    jump: np.ndarray  # (change, series)
    changed: np.ndarray
    segment_mean: np.ndarray  # (segment, series)
    scale: np.ndarray  # (series,)
    status: np.ndarray


def blank_maps(n_changes: int, n_series: int) -> Maps:
    return Maps(
        np.full((n_changes, n_series), np.nan),
        np.zeros((n_changes, n_series), bool),
        np.full((n_changes + 1, n_series), np.nan),
        np.full(n_series, np.nan),
        np.full(n_series, Status.MASKED, np.uint8),
    )


def maps(raw: Raw, marking: Marking) -> Maps:
    """Means are of the values as they came, less the fitted design: only the tests are robust."""
    recipe, weighting, edges, levels = marking
    out = blank_maps(len(levels), raw.values.shape[1])
    n_steps, n_series = raw.values.shape
    sums = np.empty((len(edges), n_series), recipe.dtype(n_steps))  # at the edges alone
    counts, known = np.empty(sums.shape, np.uint32), []
    for tile in tiles.tiles_of(raw.values):
        cleaned, columns = clean(tile, raw, recipe), tile.columns
        means = _segment_means(tile.values, edges)
        out.jump[:, columns] = means[1:] - means[:-1]
        out.segment_mean[:, columns] = means + tile.centre
        builder = Builder(tile.values.shape, recipe, tile.buffers)
        builder.add(tile._replace(columns=slice(0, means.shape[1])), cleaned)
        prepared = weigh_dates(builder.finish(), recipe.precision)
        sums[:, columns] = prepared.sums[edges]
        counts[:, columns] = prepared.counts[edges] if len(prepared.counts) else edges[:, None]
        known.append(prepared.series)
    series = Series(*map(np.concatenate, zip(*known, strict=True)))
    meaningless = np.isin(series.status, (Status.MASKED, Status.TOO_FEW_VALUES))
    out.jump[:, meaningless] = out.segment_mean[:, meaningless] = np.nan
    scale = series.unit * np.sqrt(series.variance)
    out.scale[:], out.status[:] = (
        np.where(series.status == Status.USED, scale, np.nan),
        series.status,
    )
    triples = np.arange(len(levels))[:, None] + np.arange(3)
    squares = contrasts.squared_cusums(
        sums, counts, weights(series, weighting, sums.dtype), triples
    )
    out.changed[:] = squares > levels[:, None]
    return out


@kernel
def _segment_means(tile: np.ndarray, edges: np.ndarray) -> np.ndarray:
    means = np.zeros((len(edges) - 1, tile.shape[1]))
    for segment in range(len(means)):
        total, count = means[segment], np.zeros(tile.shape[1])
        for t in range(edges[segment], edges[segment + 1]):
            row = tile[t]
            for j in range(len(row)):
                total[j] += row[j] if row[j] == row[j] else 0.0
                count[j] += row[j] == row[j]
        total /= count
    return means
